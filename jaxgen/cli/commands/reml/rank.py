"""`jaxgen rank`."""

from typing import Any

import click

import jaxgen.reml as reml
from jaxgen.cli.options.common import finish, output_option, output_options
from jaxgen.cli.options.fits import covariances_option, engine_option, monte_carlo_option, starts_option
from jaxgen.cli.options.model import model_options
from jaxgen.cli.options.reading import read_options
from jaxgen.cli.options.replicates import checkpoint_option, resume_advice, seed_option


@click.command("rank")
@model_options
@click.option(
    "--term",
    metavar="TERM",
    help="Such as 'iid(mother)' or residual; for many traits, both.  [default: the genetic term]",
)
@click.option(
    "--compare",
    type=click.Choice(["rank", "order"]),
    default="rank",
    show_default=True,
    help="order: vary the number of the term's basis functions instead.",
)
@click.option("--largest", type=int, metavar="K", help="The last to fit.  [default: full rank, or the formula's order]")
@click.option(
    "--replicates", type=int, metavar="N", help="For each bootstrap test; 0 for none.  [default: 199, if that is quick]"
)
@seed_option
@engine_option
@monte_carlo_option
@covariances_option
@starts_option
@checkpoint_option
@read_options
@output_option("--save-fit", metavar="FIT", help="Save the fit that AIC chooses, as 'jaxgen reml --out' would.")
@output_options
def command(relatives: dict[str, Any], save_fit: str | None, as_json: bool, out: str | None, **options: Any) -> None:
    """Fit one term at ranks 1, 2, ... and compare them by AIC and by bootstrap likelihood-ratio tests.

    \b
    jaxgen rank "a + b + c ~ C(sex) + genetic(animal)" --data records.csv --pedigree pedigree.csv
    """
    with resume_advice(options["checkpoint"]):
        choice = reml.choose_rank(**options, **relatives)
    finish(choice, as_json, out, also=[(save_fit, lambda path: choice.fit(engine=options["engine"]).save(path))])
