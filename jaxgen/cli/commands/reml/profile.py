"""`jaxgen profile`."""

import click

import jaxgen.reml as reml
from jaxgen.cli.options.common import finish, output_options
from jaxgen.cli.options.fits import fit_argument, load_fit, quantity_options


@click.command("profile")
@fit_argument
@quantity_options
@click.option("--level", type=float, default=0.95, show_default=True, help="The confidence level.")
@output_options
def command(
    fit_file: str,
    quantity: str | tuple[str, str] | None,
    term: str | None,
    level: float,
    as_json: bool,
    out: str | None,
) -> None:
    """Get profile-likelihood intervals from a saved FIT: by default, for every heritability."""
    finish(reml.profile(load_fit(fit_file), quantity, term=term, level=level), as_json, out)
