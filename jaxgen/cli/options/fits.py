"""Options of the commands that run a REML search, and the opening of a saved fit."""

import contextlib
import functools
import os
from typing import TYPE_CHECKING, Any

import click

from jaxgen.cli.options.common import Callback
from jaxgen.core.errors import InputError

if TYPE_CHECKING:
    from jaxgen.reml.results.result import Fit


def not_a_table(context: click.Context, parameter: click.Parameter, path: str | None) -> str | None:
    """Tell the table of a fit from the saved fit, or the TOML file, that the option needs."""
    opening = b""
    if path is not None and os.path.isfile(path):
        with contextlib.suppress(OSError), open(path, "rb") as file:
            opening = file.read(9)
    if opening in (b"quantity,", b"quantity\t"):
        raise InputError(
            f"{path} is a table, not a saved jaxgen result. Give {parameter.opts[0]} a TOML file, or a fit that was "
            "saved under a name that ends in .jaxgen."
        )
    return path


engine_option = click.option(
    "--engine",
    type=click.Choice(["auto", "dense", "spectral", "sparse", "iterative"]),
    default="auto",
    show_default=True,
    help="All give the same likelihood, iterative with a stated noise; auto takes the cheapest.",
)
monte_carlo_option = click.option(
    "--monte-carlo-error",
    type=float,
    default=0.1,
    show_default=True,
    metavar="SHARE",
    help="Iterative engine: add probes until the noise is below this share of each standard error.",
)
covariances_option = click.option(
    "--covariances",
    type=click.Path(readable=False),
    callback=not_a_table,
    metavar="FILE",
    help="Hold the terms named in this TOML file, or in this saved fit, at its values.",
)
starts_option = click.option(
    "--starts",
    type=int,
    metavar="N",
    help="Starts to try.  [default: 1; below full rank or on the boundary, several while they are cheap]",
)
fit_argument = click.argument("fit_file", metavar="FIT", type=click.Path(readable=False))


def quantity_options(callback: Callback) -> Callback:
    """Add the flags that name one estimate. The command receives `quantity` and `term`."""

    @click.option("--heritability", metavar="TRAIT", help="The heritability of this trait.")
    @click.option("--correlation", nargs=2, metavar="A B", help="The correlation between these two traits.")
    @click.option("--term", metavar="TERM", help="The term of that correlation.  [default: the genetic one]")
    @functools.wraps(callback)
    def with_quantity(*args: Any, heritability: str | None, correlation: tuple[str, str] | None, **values: Any) -> Any:
        if heritability and correlation:
            raise InputError("Give --heritability or --correlation, not both.")
        return callback(*args, quantity=heritability or correlation, **values)

    return with_quantity


def load_fit(path: str, for_alleles: str = "") -> "Fit":
    from jaxgen.reml.results.result import Fit
    from jaxgen.results.archive import load

    if not isinstance(result := load(path), Fit):
        advice = for_alleles if type(result).__module__.startswith("jaxgen.alleles") else ""
        advice = advice or "Save one with 'jaxgen reml --out'."
        raise InputError(f"{path} holds a {type(result).__name__}, not a REML fit. {advice}")
    return result
