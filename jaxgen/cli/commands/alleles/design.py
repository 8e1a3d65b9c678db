"""`jaxgen design alleles`."""

from typing import Any

import click

from jaxgen.cli.options.alleles import model_options, numbers
from jaxgen.cli.options.common import finish, output_options


@click.command("alleles")
@click.option("--fitness", required=True, metavar="W11,W12,...", help="The guessed fitnesses: 1/1, 1/2, ..., k/k.")
@click.option(
    "--start",
    required=True,
    multiple=True,
    metavar="P1,P2,...",
    help="A population's frequencies at generation 0. Repeatable.",
)
@click.option("--generations", required=True, metavar="T1,T2,...", help="When to sample: 2,4,8 or 1..10 or 0..60:10.")
@click.option("--sample-size", required=True, metavar="N", help="Gene copies per sample, or a list by generation.")
@click.option("--replicates", type=int, default=1, show_default=True, help="Copies of each population.")
@click.option("--estimate-start", is_flag=True, help="The analysis will estimate the starts, instead of knowing them.")
@model_options
@click.option("--alleles", metavar="A,B,...", help="Names for the alleles.")
@click.option("--alpha", type=float, default=0.05, show_default=True, help="The level of the test.")
@click.option("--ne", type=float, help="Simulate drift at this effective size.")
@click.option("--simulations", type=int, metavar="N", help="Experiments to simulate.  [default: 1000 with --ne]")
@click.option("--seed", type=int, default=0, show_default=True, help="For the simulations.")
@output_options
def command(
    *,
    fitness: str,
    start: tuple[str, ...],
    generations: str,
    sample_size: str,
    alleles: str | None,
    as_json: bool,
    out: str | None,
    **settings: Any,
) -> None:
    """Find the expected errors and power of an experiment that follows alleles over generations."""
    from jaxgen.alleles import design

    result = design(
        numbers("--fitness", fitness),
        start=[numbers("--start", text) for text in start],
        generations=numbers("--generations", generations),
        sample_size=numbers("--sample-size", sample_size),
        alleles=None if alleles is None else [name.strip() for name in alleles.split(",")],
        **settings,
    )
    finish(result, as_json, out)
