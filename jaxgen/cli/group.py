"""A group of commands, each imported only when it is run."""

import importlib
from typing import Any

import click

from jaxgen.cli import process
from jaxgen.core.messages import nearest, quoted

# Every extra CPU device slows a single fit, so only these commands ask for one a core.
RUN_REPLICATES = {"bootstrap", "rank", "columns", "scan", "alleles", "trajectory", "covfun", "design"}


class LazyGroup(click.Group):
    """A group that lists its commands without importing them, and imports only the one that is run."""

    def __init__(self, *args: Any, modules: dict[str, tuple[str, str]], **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        self._modules = modules

    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(self._modules)

    def format_commands(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        with formatter.section("Commands"):
            formatter.write_dl([(name, summary) for name, (_, summary) in self._modules.items()])

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        if cmd_name not in self._modules:
            if ctx.resilient_parsing:
                return None
            close = nearest(cmd_name, self._modules)
            ctx.fail(f"There is no command {quoted(cmd_name)}." + (f" Did you mean '{close}'?" if close else ""))
        if cmd_name not in self.commands:
            command = importlib.import_module(f"jaxgen.cli.commands.{self._modules[cmd_name][0]}").command
            if not isinstance(command, click.Group):
                command = process.with_set_up(
                    command,
                    runs_replicates=bool({self.name, cmd_name} & RUN_REPLICATES),
                    shares_solves=cmd_name == "reml",
                )
            self.add_command(command, cmd_name)
        return self.commands[cmd_name]
