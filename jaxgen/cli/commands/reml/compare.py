"""`jaxgen compare`."""

import click

import jaxgen.reml as reml
from jaxgen.cli.options.common import finish, json_option
from jaxgen.cli.options.fits import load_fit


@click.command("compare")
@click.argument("fits", metavar="FIT FIT...", nargs=-1, required=True, type=click.Path(readable=False))
@json_option
def command(fits: tuple[str, ...], as_json: bool) -> None:
    """Compare saved fits of the same records and fixed effects, by AIC and likelihood ratio."""
    finish(reml.compare(*map(load_fit, fits)), as_json)
