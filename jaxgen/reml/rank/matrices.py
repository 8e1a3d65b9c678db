"""Fit and test the candidates with whole covariance matrices."""

from collections.abc import Mapping
from dataclasses import replace
from itertools import pairwise
from pathlib import Path

import jax
import numpy as np
from jax import Array

from jaxgen.core.errors import InputError
from jaxgen.core.progress import progress
from jaxgen.reml.covariance.parameters import RESIDUAL, Covariances
from jaxgen.reml.covariance.structures import Structure
from jaxgen.reml.engines.base import Engine
from jaxgen.reml.engines.iterative.building import Sampling
from jaxgen.reml.estimation.low_rank.problem import advice_for_many_traits
from jaxgen.reml.estimation.monte_carlo import measure
from jaxgen.reml.estimation.problem import Point, RemlProblem, covariances_at
from jaxgen.reml.estimation.search import Optimum
from jaxgen.reml.rank import candidates as nested
from jaxgen.reml.rank.candidates import Candidate
from jaxgen.reml.rank.likelihood_ratio import FITS_PER_REPLICATE, REPLICATES, Compared, Tests, likelihood_ratio
from jaxgen.reml.rank.result import RankFit
from jaxgen.reml.resampling import refit
from jaxgen.reml.resampling.refit import Refitter
from jaxgen.reml.results.estimates import zero_vanished
from jaxgen.reml.specification.formula.parsing import parse_formula
from jaxgen.reml.specification.inputs import Inputs
from jaxgen.reml.specification.model import Model
from jaxgen.runner.replicates import run_replicates

MOST_RECORDS_FOR_TESTS = 3000  # Past this, no engine is chosen for the sake of tests that were not asked for.
OPTIMISER_FLOPS = 100  # times the cube of the number of parameters, for each evaluation


def compare_matrices(
    inputs: Inputs,
    model: Model,
    term: str,
    largest: int | None,
    tests: Tests,
    structures: Mapping[str, Structure],
    engine: str,
    held: Mapping[str, np.ndarray],
    starts: int | None,
    sampling: Sampling,
) -> Compared:
    by_size = nested.formulas_by_rank if tests.compare == "rank" else nested.formulas_by_order
    formulas, replicates = by_size(inputs.parsed, model, term, largest), tests.replicates

    def count_for(problem: RemlProblem) -> int:
        flops = problem.prepared.flops + OPTIMISER_FLOPS * problem.n_parameters**3
        return tests.count(nested.EVALUATIONS_PER_FIT * flops, len(formulas))

    def fits_each(problem: RemlProblem) -> int:
        return (starts or 8) + FITS_PER_REPLICATE * count_for(problem)

    likely = REPLICATES * (len(model.y) <= MOST_RECORDS_FOR_TESTS) if replicates is None else replicates
    expected = len(formulas) * (8 + FITS_PER_REPLICATE * likely)
    options = {"engine": engine, "held": held, "structures": structures, "simulating": replicates != 0}
    options["sampling"] = sampling
    candidates = nested.make_candidates(inputs, formulas, term, fits_each, fits=expected, **options)
    count, optima = count_for(candidates[-1].own), _fit_in_turn(candidates, tests.compare, starts)
    fits = [_rank_fit(candidate, optimum, term, inputs) for candidate, optimum in zip(candidates, optima, strict=True)]
    for at, (candidate, one) in enumerate(zip(candidates, fits, strict=True)):
        if one.monte_carlo is not None:  # With the fit's own probes, their noise is the same in the replicates.
            candidates[at] = replace(
                candidate, run=candidate.run.with_probes(one.monte_carlo.probes, one.monte_carlo.simulates_records)
            )
    for above, (lower, upper) in enumerate(pairwise(candidates), 1):
        simulated = _simulate(lower, optima[above - 1].point, upper, count, tests.seed, tests.folder(count, upper.size))
        test = likelihood_ratio(fits[above - 1], fits[above], simulated, nested.is_nested(lower, upper))
        fits[above] = replace(fits[above], test=test)
    return (
        fits,
        count,
        candidates[-1].run.prepared,
        list(filter(None, [advice_for_many_traits(candidates[-1].own.model)])),
    )


def simulated_deviance(key: Array, source: Engine, truth: Covariances, refitter: Refitter) -> Array:
    """Return the least deviance of one model on records drawn from another; NaN if the fit does not converge."""
    found = refitter.refit(source.simulate(key, truth))
    return jax.numpy.where(found.converged, found.value, np.nan)


def _fit_in_turn(candidates: list[Candidate], compare: str, starts: int | None) -> list[Optimum]:
    optima: list[Optimum] = []
    below: tuple[Candidate, Point] | None = None
    with progress("REML evaluations") as bar:
        for candidate in candidates:
            note = f"{compare} {candidate.size}"
            try:
                optima.append(nested.fit_candidate(candidate, below, starts, lambda _, note=note: bar.advance(1, note)))  # type: ignore[misc]
            except InputError as error:
                advice = f" Or stop below {note}, with --largest." if len(optima) > 1 else ""
                raise InputError(f"At {note}: {error}{advice}") from None
            below = candidate, candidate.to_own(optima[-1].point)
    return optima


def _rank_fit(candidate: Candidate, optimum: Optimum, term: str, inputs: Inputs) -> RankFit:
    own, point = candidate.own, candidate.to_own(optimum.point)
    pairs = zip(own.blocks, point.blocks, strict=True)
    settled = tuple(factored._replace(factor=zero_vanished(block, factored.factor)[0]) for block, factored in pairs)
    parameters = own.locate(point)[0].parameters
    named = parameters.named(covariances_at(own, point._replace(blocks=settled)))
    covariances = {name: np.asarray(matrix) for name, matrix in named.items()}
    values = np.linalg.eigvalsh(covariances[term])[::-1]
    if term != RESIDUAL:
        values[zero_vanished(candidate.block, point.blocks[candidate.index].factor)[1] :] = 0.0
    curve = None if term == RESIDUAL else own.model.random[candidate.index].curve
    return RankFit(
        rank=getattr(candidate.block.structure, "rank", len(values)) if candidate.size else 0,
        order=curve.basis.size if curve and candidate.size else None,
        formula=own.model.formula
        if candidate.size
        else str(parse_formula(own.model.formula, inputs.matched).with_rank(term, 0)),
        loglik=-float(optimum.details.deviance) / 2,
        n_parameters=own.n_parameters,
        converged=optimum.converged,
        eigenvalues=np.maximum(values, 0),
        covariances=covariances,
        factors=tuple(factored.factor for factored in point.blocks),
        parameters=tuple(factored.parameters for factored in point.blocks),
        test=None,
        monte_carlo=measure(candidate.run, optimum),
    )


def _simulate(
    lower: Candidate, point: Point, upper: Candidate, count: int, seed: int, folder: Path | None = None
) -> np.ndarray:
    """Return the statistics of `count` sets of records drawn from `lower` at `point`. Both models see the same sets."""
    if not count:
        return np.zeros(0)
    source, own, deviances = (
        (refit.lean_engine(lower.run), covariances_at(lower.run, point)),
        lower.to_own(point),
        [],
    )
    for candidate, first in ((lower, own), (upper, nested.warm_start(lower, own, upper))):
        points = [candidate.to_run(one) for one in (first, *refit.other_points(candidate.own, refit.SPARE_STARTS))]
        refitter = refit.make_refitter(candidate.run, points, min(2, refit.default_starts(candidate.own)))
        options = {
            "checkpoint": folder and refit.subfolder(folder, str(candidate.size)),
            "paired": True,
            "description": f"Test of {upper.size} against {lower.size}, refits at {candidate.size}",
            **refit.runner_options(upper.run),
        }
        deviances.append(run_replicates(simulated_deviance, count, seed=seed, args=(*source, refitter), **options))
    return deviances[0] - deviances[1]
