"""`jaxgen demo`."""

import click

import jaxgen.reml as reml
from jaxgen.cli.options.common import finish, output_options

FORMULA = "weight + length + fat ~ C(sex) + genetic(animal, rank=2) + iid(dam)"
TRAITS = ("weight", "length", "fat")
COVARIANCES = {
    "genetic(animal)": [[4.0, 2.4, 1.0], [2.4, 2.08, -0.2], [1.0, -0.2, 1.25]],
    "iid(dam)": [[1.2, 0.3, 0.1], [0.3, 0.8, 0.0], [0.1, 0.0, 0.6]],
    "residual": [[4.8, 1.0, 0.8], [1.0, 3.12, 0.2], [0.8, 0.2, 3.15]],
}


@click.command("demo")
@output_options(help="Save the fit, to try predict, bootstrap and plot on it.", metavar="FIT")
def command(as_json: bool, out: str | None) -> None:
    """Simulate three traits with two genetic components on a pedigree, and recover them by REML."""
    study = reml.simulate(COVARIANCES, traits=TRAITS, means=[50, 30, 12], sires=40, missing=0.1, seed=1)
    if not as_json:
        click.echo("A simulated study: three generations, with a tenth of the values missing.\n")
    finish(reml.fit(FORMULA, study.records, pedigree=study.pedigree), as_json, out)
    if not as_json:
        truth = [
            f"{trait} {COVARIANCES['genetic(animal)'][t][t] / sum(m[t][t] for m in COVARIANCES.values()):.2f}"
            for t, trait in enumerate(TRAITS)
        ]
        click.echo(f"\nThe true heritabilities are: {', '.join(truth)}. For your own data:\n")
        click.echo(f'  jaxgen reml "{FORMULA}" \\\n      --data records.csv --pedigree pedigree.csv --out fit.jaxgen')
