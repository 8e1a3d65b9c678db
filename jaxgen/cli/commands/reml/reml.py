"""`jaxgen reml`."""

from pathlib import Path
from typing import Any

import click

import jaxgen.reml as reml
from jaxgen.cli.options.common import finish, output_options
from jaxgen.cli.options.fits import covariances_option, engine_option, monte_carlo_option, not_a_table, starts_option
from jaxgen.cli.options.model import model_options
from jaxgen.cli.options.reading import read_options
from jaxgen.cli.process import is_first_process


@click.command("reml")
@model_options
@engine_option
@monte_carlo_option
@click.option("--seed", type=int, metavar="S", help="Of the iterative engine's probes.  [default: 0]")
@covariances_option
@click.option("--penalty", is_flag=True, help="For small studies: shrink G toward the shape of the phenotypic matrix.")
@click.option("--penalty-strength", type=float, metavar="X", help="Switches the penalty on.  [default with it: 6]")
@click.option(
    "--start",
    type=click.Path(readable=False),
    callback=not_a_table,
    metavar="FILE",
    help="Start from a TOML file or a saved fit.",
)
@starts_option
@click.option(
    "--max-evaluations",
    type=int,
    metavar="N",
    help="Of the likelihood, for each start.  [default: 300; for many traits, 2000]",
)
@read_options
@output_options(
    help="Save the fit, for predict, bootstrap, trajectory, plot and show. A .csv name gets its table.", metavar="FIT"
)
def command(
    relatives: dict[str, Any],
    penalty: bool,
    penalty_strength: float | None,
    as_json: bool,
    out: str | None,
    **options: Any,
) -> None:
    """Estimate covariances, principal components and heritabilities by REML.

    \b
    jaxgen reml "bwt + tarsus ~ C(sex) + genetic(animal, rank=1) + iid(mother)" \\
        --data records.csv --pedigree pedigree.csv --out fit.jaxgen
    """
    given = {name: value for name, value in options.items() if value is not None}
    if out is not None and is_first_process() and (Path(out).is_file() or not Path(out).exists()):
        given["checkpoint"] = f"{out}.unfinished.toml"
    fit = reml.fit(**given, **relatives, penalty=penalty if penalty_strength is None else penalty_strength)
    finish(fit, as_json, out)
