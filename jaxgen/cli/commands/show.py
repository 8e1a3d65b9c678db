"""`jaxgen show`."""

import click

from jaxgen.cli.options.common import finish, json_option


@click.command("show")
@click.argument("result", type=click.Path(readable=False))
@json_option
def command(result: str, as_json: bool) -> None:
    """Print a saved RESULT of any kind, as the command that made it did."""
    from jaxgen.results.archive import load

    finish(load(result), as_json)
