"""`jaxgen bootstrap`."""

from typing import Any

import click

from jaxgen.cli.options.common import finish, output_options
from jaxgen.cli.options.fits import engine_option, fit_argument
from jaxgen.core.errors import InputError

checkpoint_option = click.option(
    "--checkpoint",
    type=click.Path(readable=False),
    metavar="FOLDER",
    help="Keep finished work here, so that the same command goes on after an interruption.",
)
seed_option = click.option("--seed", type=int, default=0, show_default=True, metavar="S", help="Of the simulations.")


def way_on(checkpoint: str | None) -> str:
    """Return what to tell a user who has interrupted a run."""
    return "Run the same command to go on." if checkpoint else "With --checkpoint FOLDER, a run can be resumed."


@click.command("bootstrap")
@fit_argument
@click.option("--replicates", type=int, default=1000, show_default=True, metavar="N", help="How many to simulate.")
@seed_option
@click.option("--level", type=float, default=0.95, show_default=True, metavar="SHARE", help="Of the intervals.")
@click.option(
    "--method",
    type=click.Choice(["refit", "normal"]),
    default="refit",
    show_default=True,
    help="normal: for fits too big to refit, draw the factor parameters from their large-sample distribution.",
)
@engine_option
@click.option("--starts", type=int, metavar="N", help="Starts for each refit.  [default: 1; below full rank, 3]")
@checkpoint_option
@output_options(help="Save the intervals and every replicate, for show, plot and jaxgen.load.")
def command(fit_file: str, as_json: bool, out: str | None, **options: Any) -> None:
    """Get intervals and bias by simulating from a saved fit and refitting each set of records.

    \b
    jaxgen bootstrap fit.jaxgen --replicates 2000 --seed 1 --out boot.jaxgen
    """
    from jaxgen.reml.resampling.bootstrap import bootstrap
    from jaxgen.reml.results.result import Fit
    from jaxgen.results.archive import load

    if not isinstance(fit := load(fit_file), Fit):
        is_alleles = type(fit).__module__.startswith("jaxgen.alleles")
        advice = "Use 'jaxgen alleles --bootstrap N'." if is_alleles else "Save one with 'jaxgen reml --out'."
        raise InputError(f"{fit_file} holds a {type(fit).__name__}, not a REML fit. {advice}")
    try:
        result = bootstrap(fit, **options)
    except KeyboardInterrupt as stop:
        stop.add_note(way_on(options["checkpoint"]))
        raise
    finish(result, as_json, out)
