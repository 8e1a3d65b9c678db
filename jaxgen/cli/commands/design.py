"""`jaxgen design`."""

import click

from jaxgen.cli.group import LazyGroup

EXPERIMENTS = {
    "alleles": ("alleles.design", "Population cages or pools, sampled over generations."),
    "halfsib": ("evolution.design", "A half-sib breeding design."),
}


@click.group("design", cls=LazyGroup, modules=EXPERIMENTS)
def command() -> None:
    """Find the precision and power of a planned experiment."""
