"""From a formula and tables to a `Fit`, or to the likelihood as a function."""

import os
import zipfile
from collections.abc import Mapping
from itertools import islice
from typing import Any

import numpy as np

from jaxgen.core.checks import check_whole
from jaxgen.core.errors import InputError
from jaxgen.core.precision import in_float64
from jaxgen.core.progress import progress
from jaxgen.core.timing import Stopwatch
from jaxgen.core.types import FilePath
from jaxgen.io.output import check_output
from jaxgen.io.tables import ReadOptions, Source
from jaxgen.numerics.optimise import newton
from jaxgen.relatives.matrices import BLEND
from jaxgen.reml.covariance.structures import Structure
from jaxgen.reml.estimation import starts as starting
from jaxgen.reml.estimation.blocks import block_names
from jaxgen.reml.estimation.checkpoint import FitCheckpoint
from jaxgen.reml.estimation.estimability import check_estimable
from jaxgen.reml.estimation.likelihood import Likelihood, likelihood_at
from jaxgen.reml.estimation.penalty import penalty_strength
from jaxgen.reml.estimation.problem import LEAST_COLUMN, RemlProblem, make_problem
from jaxgen.reml.estimation.search import MAX_EVALUATIONS, Optimum, best_optimum, maximise
from jaxgen.reml.estimation.starts import Start
from jaxgen.reml.results.estimates import estimates
from jaxgen.reml.results.fixed_effects import fixed_effects
from jaxgen.reml.results.result import Fit
from jaxgen.reml.specification.build import build_model
from jaxgen.reml.specification.covariances import CovarianceSource, read_covariances
from jaxgen.reml.specification.inputs import Inputs, read_inputs
from jaxgen.reml.specification.model import Model
from jaxgen.results.archive import load


@in_float64
def fit(
    formula: str,
    data: Source,
    *,
    pedigree: Source | None = None,
    kinship: Source | None = None,
    markers: Source | None = None,
    relationships: Mapping[str, Source] | None = None,
    groups: str | None = None,
    blend: float = BLEND,
    tune: bool = True,
    covariances: CovarianceSource | Fit | None = None,
    structures: Mapping[str, Structure] | None = None,
    penalty: bool | float = False,
    engine: str = "auto",
    start: CovarianceSource | Fit | None = None,
    starts: int | None = None,
    max_evaluations: int = MAX_EVALUATIONS,
    checkpoint: FilePath | None = None,
    read: ReadOptions | None = None,
) -> Fit:
    """Estimate a mixed model's covariances by restricted maximum likelihood (Patterson & Thompson 1971).

        fit("bwt + tarsus ~ C(sex) + genetic(animal, rank=1) + iid(mother)", records, pedigree=pedigree)

    Args:
        formula: The traits, the fixed effects and the random terms.
        data: The records: a path, a pandas or polars frame, or a dict of arrays. So are the other tables.
        pedigree: Individual, sire and dam. With `kinship` or `markers` beside it, the model is single-step.
        kinship: A square matrix labelled by id, or rows of id, id, value.
        markers: Ids and allele counts, or the path of a PLINK .bed file.
        relationships: More matrices like `kinship`, by the name that `related(animal, NAME)` uses.
        groups: The text that the names of genetic groups start with, where they stand as parents.
        blend: For single-step, the share of the pedigree's relationships mixed into the genomic ones.
        tune: For single-step, whether to scale the genomic relationships to the pedigree's.
        covariances: Terms to hold at given values: a TOML file, a dict of matrices, or an earlier fit.
        structures: Term -> a covariance `Structure` of your own.
        penalty: True, or a strength, to shrink the genetic covariance toward the shape of the phenotypic one.
        engine: "auto", "sparse", "dense" or "spectral". All give the same likelihood.
        start: Starting values, in any form that `covariances` takes.
        starts: How many starts to try. By default one, or below full rank up to eight while they are cheap.
        max_evaluations: The most evaluations of the likelihood for each start.
        checkpoint: A file that holds the latest estimates while the fit runs, for `start` after an interruption.
        read: How to read the files, where that cannot be told from them.
    """
    watch, strength = Stopwatch(), penalty_strength(penalty)
    starting.check_starts(starts)
    check_whole("max_evaluations", max_evaluations, 1, 10**6)
    if checkpoint is not None:
        check_output(checkpoint, [data, pedigree, kinship, markers, covariances, *(relationships or {}).values()])
    relatives: dict[str, Any] = {"pedigree": pedigree, "kinship": kinship, "markers": markers, "groups": groups}
    inputs = read_inputs(formula, data, relationships=relationships, blend=blend, tune=tune, read=read, **relatives)
    model = build_model(inputs)
    held, first = (given_covariances(source, model, read) for source in (covariances, start))
    problem = make_problem(model, engine=engine, held=held, structures=structures, penalty=strength)
    given = starting.from_covariances(problem, first) if first else None
    count = starts or (1 if given else starting.default_count(problem))
    chosen = list(islice(starting.starts(problem, given), count))
    return solve(inputs, problem, chosen, watch, max_evaluations=max_evaluations, checkpoint=checkpoint)


@in_float64
def likelihood(
    formula: str,
    data: Source,
    *,
    covariances: CovarianceSource | Fit | None = None,
    structures: Mapping[str, Structure] | None = None,
    engine: str = "auto",
    start: CovarianceSource | Fit | None = None,
    read: ReadOptions | None = None,
    **relatives: Any,
) -> Likelihood:
    """Return a model's likelihood as a JAX function, without fitting it. The arguments are those of `fit`.

    `relatives` are `pedigree`, `kinship`, `markers`, `relationships`, `groups`, `blend` and `tune`.
    """
    model = build_model(read_inputs(formula, data, read=read, **relatives))
    held, first = (given_covariances(source, model, read) for source in (covariances, start))
    problem = make_problem(model, engine=engine, held=held, structures=structures)
    if first:
        return likelihood_at(problem, starting.from_covariances(problem, first).point)
    return likelihood_at(problem, next(starting.starts(problem)).point, LEAST_COLUMN)


def solve(
    inputs: Inputs,
    problem: RemlProblem,
    starts: list[Start],
    watch: Stopwatch,
    *,
    max_evaluations: int = MAX_EVALUATIONS,
    checkpoint: FilePath | None = None,
) -> Fit:
    """Search from each start, and make a `Fit` of the best."""
    model, latest = problem.model, FitCheckpoint(problem, checkpoint)
    optima: dict[str, Optimum] = {}
    with watch.solving(), progress("REML evaluations") as bar:

        def observe(optimum: Optimum) -> None:
            if not optima and optimum.evaluations == 1 and not starts[0].stepwise:
                check_estimable(problem, optimum)
            latest.observe(optimum)
            which = f"start {len(optima) + 1} of {len(starts)}, " if len(starts) > 1 else ""
            bar.advance(1, f"{which}log-likelihood {-optimum.details.deviance / 2:.4f}")

        try:
            for start in starts:
                optima[start.name] = maximise(problem, start, max_evaluations=max_evaluations, observe=observe)
            best = best_optimum(list(optima.values()))
            found, fixed = estimates(problem, best), fixed_effects(problem, best)
        except KeyboardInterrupt as stop:
            stop.add_note(latest.advice())
            raise
    latest.finish()
    return Fit(
        formula=model.formula,
        traits=model.traits,
        engine=problem.prepared.name,
        converged=best.converged,
        iterations=best.iterations,
        evaluations=sum(optimum.evaluations for optimum in optima.values()),
        loglik=-float(best.details.deviance) / 2,
        n_parameters=problem.n_parameters,
        n_observations=int(np.isfinite(model.y).sum()),
        n_fixed=int(model.fixed.active.sum()),
        components=found.components,
        heritability=found.heritability,
        phenotypic=found.phenotypic,
        fixed=fixed,
        variance_curve=found.variance_curve,
        penalty=float(getattr(problem.penalty, "strength", 0.0)),
        starts={name: -float(optimum.details.deviance) / 2 for name, optimum in optima.items()},
        notes=(*model.notes, *_notes(problem, starts)),
        signature=_signature(problem),
        inputs=inputs,
        structures=dict(problem.structures),
        warnings=(*model.warnings, *problem.prepared.warnings, *_warnings(problem, best), *found.warnings),
        seconds=watch.seconds(),
    )


def given_covariances(
    source: CovarianceSource | Fit | None, model: Model, read: ReadOptions | None
) -> dict[str, np.ndarray]:
    """Return term -> matrix from a TOML file, a dict, a fit or a saved fit. A fit's other terms are ignored."""
    if source is None:
        return {}
    if isinstance(source, str | os.PathLike) and zipfile.is_zipfile(source):
        if not isinstance(saved := load(source), Fit):
            raise InputError(f"Covariances can come from a saved REML fit, but not from a {type(saved).__name__}.")
        source = saved
    if isinstance(source, Fit):
        source = {name: matrix for name, matrix in source.covariances.items() if name in block_names(model)}
    return read_covariances(source, terms=block_names(model), read=read)


def _notes(problem: RemlProblem, starts: list[Start]) -> list[str]:
    if len(starts) == 1 and starts[0].name != "given" and any(block.reduced for block in problem.blocks):
        return ["One start was tried. Below full rank there may be other maxima; --starts N looks for them."]
    return []


def _warnings(problem: RemlProblem, best: Optimum) -> list[str]:
    warnings, records = [], len(problem.model.y)
    if not best.converged:
        warnings.append(
            f"The fit did not converge: {newton.STATUS_TEXT[best.status]}. These are the last estimates. "
            "Go on from them with --start, raise --max-evaluations, or fit a lower rank."
        )
    if problem.n_parameters > max(10, records / 2):
        warnings.append(
            f"There are {problem.n_parameters} covariance parameters for {records:,} records, so each is poorly "
            "determined. Consider fewer traits, a lower rank or --penalty."
        )
    return warnings


def _signature(problem: RemlProblem) -> np.ndarray:
    """Sums that do not depend on the order of the rows."""
    model, observed = problem.model, np.isfinite(problem.model.y)
    squares = (model.fixed.matrix.multiply(model.fixed.matrix).T @ (observed * 1.0) * model.fixed.active).sum(0)
    return np.r_[observed.sum(0), model.fixed.active.sum(0), (problem.moments.residuals**2).sum(0), squares]
