"""`jaxgen curves`: a saved random regression, reported by age."""

import dataclasses
import functools
from collections.abc import Mapping
from typing import Any

import click

import jaxgen.reml as reml
from jaxgen.cli.options.common import finish, output_option, output_options
from jaxgen.cli.options.curves import Numbers, SelectionFlags, selection_options
from jaxgen.cli.options.fits import fit_argument
from jaxgen.cli.options.reading import read_options
from jaxgen.core.errors import InputError
from jaxgen.io.options import ReadOptions
from jaxgen.io.output import write_csv


@click.command("curves")
@fit_argument
@click.option("--at", "ages", type=Numbers(), metavar="A1,A2,...", help="The ages to report.")
@click.option("--term", metavar="TERM", help="The term to decompose and predict.  [default: the genetic one]")
@click.option("--total", "span", type=Numbers(count=2), metavar="LO,HI", help="The ages of the total.  [default: all]")
@click.option("--step", type=float, default=1.0, show_default=True, help="Age between the records summed in the total.")
@click.option("--residual-class", metavar="CLASS", help="Use this class of residual(by=...) at every age.")
@click.option("--level", type=float, help="Coverage of the limits.  [default: the bootstrap's, or 0.95]")
@output_option("--predictions", metavar="CSV", help="Write each individual's curve at the ages.")
@output_option("--total-predictions", metavar="CSV", help="Write each individual's total.")
@click.option("--id", "ids", metavar="ID", multiple=True, help="Write only this individual. Repeatable.")
@click.option(
    "--replicates", type=int, metavar="N", help="Of a bootstrap, to widen individuals' bands.  [default: 100]"
)
@selection_options
@click.option("--selected", metavar="TRAIT", help="The trait that a gradient without a trait column acts on.")
@click.option("--seed", type=int, default=0, show_default=True, help="For a gradient's error in bootstrap bands.")
@read_options
@output_options
def command(
    fit_file: str,
    predictions: str | None,
    total_predictions: str | None,
    ids: tuple[str, ...],
    replicates: int | None,
    selection: SelectionFlags | None,
    selected: str | None,
    seed: int,
    read: ReadOptions,
    as_json: bool,
    out: str | None,
    **options: Any,
) -> None:
    """Report a saved FIT with basis= terms by age: variances, heritability, eigenfunctions and totals.

    If FIT is a saved bootstrap, its replicates give the bands. With a gradient, the response to selection follows.

    \b
      jaxgen curves fit.jaxgen --at 30,150,270 --total 5,305 --total-predictions yields.csv
      jaxgen curves bootstrap.jaxgen --gradient b.csv --generations 10
    """
    from jaxgen.results.archive import load

    if (ids or replicates is not None) and predictions is None and total_predictions is None:
        raise InputError("--id and --replicates go with --predictions or --total-predictions.")
    gradient = None if selection is None else selection.gradient(read)
    if selected is not None:
        if gradient is None or isinstance(gradient, Mapping):
            raise InputError("--selected names the trait of a gradient that does not name its own.")
        gradient = {selected: gradient}
    result = reml.curves(load(fit_file), **options)  # type: ignore[arg-type]
    if selection is not None and gradient is not None:
        found = result.response(gradient, generations=selection.generations, mean=selection.mean, seed=seed)
        result = dataclasses.replace(result, selection=found, warnings=(*result.warnings, *found.warnings))
    wanted: dict[str, Any] = {"ids": ids or None} | ({} if replicates is None else {"replicates": replicates})
    asked = ((predictions, result.predict), (total_predictions, result.predict_total))
    tables = [(path, predict(**wanted)) for path, predict in asked if path is not None]
    if errors := [error for _, table in tables for error in table.attrs.get("reliability_error", {}).values()]:
        warning = (
            f"The iterative engine's reliabilities are approximate. One typically errs by up to {max(errors):.2g}."
        )
        result = dataclasses.replace(result, warnings=(*result.warnings, warning))
    finish(result, as_json, out, also=[(path, functools.partial(write_csv, table)) for path, table in tables])
