"""The coverage of 95% delta and bootstrap intervals, and the real size of both tests of rank.

The studies of a case share one design, so all of them, and then all their replicates, are each one batch of the kernel
that `bootstrap` and `choose_rank` run. Every search starts from the case's true covariances, not from the study's fit.
"""

from collections.abc import Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy.special import chdtrc

from bench.harness import Row
from jaxgen import reml
from jaxgen.inference.p_values import simulated_p
from jaxgen.numerics import small
from jaxgen.reml.covariance.parameters import Covariances
from jaxgen.reml.covariance.partition import describe
from jaxgen.reml.estimation.problem import Point, RemlProblem, make_problem
from jaxgen.reml.estimation.starts import from_covariances
from jaxgen.reml.resampling import refit
from jaxgen.reml.resampling.intervals import summarise
from jaxgen.reml.resampling.refit import SAME_MAXIMUM, Refitter
from jaxgen.reml.resampling.submodel import submodel
from jaxgen.reml.results.estimates import ZERO_SHARE
from jaxgen.reml.specification.build import build_model
from jaxgen.reml.specification.inputs import read_inputs
from jaxgen.runner.replicates import run_batched

GENETIC = "genetic(animal)"
INTERVAL_REPLICATES, TEST_REPLICATES = 119, 39  # With these, 2.5% and 5% fall exactly on a replicate.
QUANTITIES = ("heritability 1", "heritability 2", "genetic correlation", "eigenvalue 2")


class Case(NamedTuple):
    """Sires with 5 dams each and 2 offspring per dam. Phenotypic variances are 1."""

    name: str
    sires: int
    heritabilities: tuple[float, float]
    correlation: float

    @property
    def genetic(self) -> np.ndarray:
        scale = np.sqrt(self.heritabilities)
        return np.outer(scale, scale) * [[1, self.correlation], [self.correlation, 1]]

    @property
    def residual(self) -> np.ndarray:
        scale = np.sqrt(1 - np.array(self.heritabilities))
        return np.outer(scale, scale) * [[1, 0.3], [0.3, 1]]


INTERVAL_CASES = (
    Case("750 animals", 75, (0.5, 0.3), 0.5),
    Case("120 animals", 12, (0.5, 0.3), 0.5),
    Case("750 animals, a variance near zero", 75, (0.5, 0.02), 0.5),
)
TEST_CASES = (
    Case("750 animals, rank 1 against 2", 75, (0.5, 0.3), 1.0),
    Case("750 animals, rank 1 near zero against 2", 75, (0.03, 0.02), 1.0),
    Case("120 animals, rank 1 against 2", 12, (0.5, 0.3), 1.0),
    Case("120 animals, rank 0 against 1", 12, (0.0, 0.0), 0.0),
)


class Fits(NamedTuple):
    deviance: np.ndarray  # NaN where a fit did not converge
    estimates: Covariances
    values: np.ndarray  # of QUANTITIES
    errors: np.ndarray  # NaN on a boundary, as in a fit


def measure(quick: bool) -> Iterator[Row]:
    studies = 20 if quick else 500
    with jax.enable_x64(True):
        for seed, case in enumerate(INTERVAL_CASES):
            yield from coverage(case, studies, 2 * seed)
        for seed, case in enumerate(TEST_CASES, len(INTERVAL_CASES)):
            yield size(case, studies, 2 * seed)


def coverage(case: Case, studies: int, seed: int) -> Iterator[Row]:
    problem, point = _design(case)
    fits = _fit(problem, point, 2, _repeated(problem, point, studies), seed)
    each = jax.tree.map(lambda leaf: leaf.repeat(INTERVAL_REPLICATES, axis=0), fits.estimates)
    again = _fit(problem, point, 2, each, seed + 1)
    replicates = np.where(np.isfinite(again.deviance)[:, None], again.values, np.nan)
    bounds = summarise(fits.values, replicates.reshape(studies, INTERVAL_REPLICATES, -1).swapaxes(0, 1), 0.95)
    truth = np.array([*case.heritabilities, case.correlation, np.linalg.eigvalsh(case.genetic)[0]])
    by_bootstrap = ((bounds.lower <= truth) & (truth <= bounds.upper)).mean(0)
    exists = np.isfinite(fits.errors).sum(0)
    by_delta = (np.abs(fits.values - truth) <= 1.96 * fits.errors).sum(0) / exists
    for at, name in enumerate(QUANTITIES):
        baseline = f"delta {by_delta[at]:.1%} of the {exists[at] / studies:.0%} that have one"
        yield Row(f"{case.name}: {name}", f"bootstrap {by_bootstrap[at]:.1%}", baseline, "95%", None)
    yield Row(f"{case.name}: fits that failed", _failed(fits.deviance, again.deviance), "", "", None)


def size(case: Case, studies: int, seed: int) -> Row:
    (problem, point), rank = _design(case), int(np.linalg.matrix_rank(case.genetic, 1e-9))

    def statistics(truths: Covariances, seed: int) -> tuple[np.ndarray, Covariances]:
        lower, upper = (_fit(problem, point, own, truths, seed) for own in (rank, rank + 1))
        return np.maximum(lower.deviance - upper.deviance, 0), lower.estimates

    observed, nulls = statistics(_repeated(problem, point, studies), seed)
    simulated, _ = statistics(jax.tree.map(lambda leaf: leaf.repeat(TEST_REPLICATES, axis=0), nulls), seed + 1)
    pairs = zip(observed, simulated.reshape(studies, -1), strict=True)
    by_bootstrap = np.array([simulated_p(*pair, SAME_MAXIMUM) for pair in pairs]) <= 0.05
    ours = f"bootstrap {by_bootstrap.mean():.1%} ({_failed(observed, simulated)} failed)"
    return Row(case.name, ours, f"chi-square {(chdtrc(2 - rank, observed) <= 0.05).mean():.1%}", "5%", None)


def _design(case: Case) -> tuple[RemlProblem, Point]:
    covariances = {GENETIC: case.genetic, "residual": case.residual}
    study = reml.simulate(covariances, generations=1, sires=case.sires, dams=5, offspring=2)
    inputs = read_inputs(f"y1 + y2 ~ 1 + {GENETIC}", study.records, pedigree=study.pedigree)
    problem = make_problem(build_model(inputs), engine="spectral")
    return problem, from_covariances(problem, covariances).point


def _repeated(problem: RemlProblem, point: Point, count: int) -> Covariances:
    return jax.tree.map(lambda leaf: np.stack([leaf] * count), refit.covariances_at(problem, point))


def _fit(problem: RemlProblem, start: Point, rank: int, truths: Covariances, seed: int) -> Fits:
    """Fit this rank to one set of records from each of `truths`. The records depend only on those and the seed."""
    points = [start, *refit.other_points(problem, refit.SPARE_STARTS)]
    refitter = refit.make_refitter(submodel(problem, 0, (0, 1), rank), points, 2 if rank == 1 else 1)
    items = np.arange(len(truths.residual), dtype=np.uint32), truths
    return run_batched(_fit_one, items, args=(np.uint32(seed), refitter), **refit.runner_options(problem))


def _fit_one(item: tuple[jax.Array, Covariances], seed: jax.Array, refitter: Refitter) -> Fits:
    found = refitter.refit(
        refitter.objective.engine.simulate(jax.random.fold_in(jax.random.key(seed), item[0]), item[1])
    )

    def quantities(theta: jax.Array) -> jax.Array:
        named = refitter.named(found._replace(theta=theta))
        shares, own = small.diagonal(named[GENETIC] / sum(named.values())), describe(named[GENETIC])
        return jnp.r_[shares, own["correlation"][0, 1], own["eigenvalues"][1]]

    estimates = refitter.at_start(found.start).parameters.covariances(found.theta)
    slopes = jax.jacfwd(quantities)(found.theta) @ small.inverse_cholesky(found.information).T
    least = small.eigh(jnp.stack([estimates.matrices[0], estimates.residual[0]]))[0].min()
    errors = jnp.where(least < ZERO_SHARE, np.nan, jnp.sqrt(2 * (slopes**2).sum(1)))
    return Fits(jnp.where(found.converged, found.value, np.nan), estimates, quantities(found.theta), errors)


def _failed(*results: np.ndarray) -> str:
    return f"{sum(np.isnan(one).sum() for one in results)} of {sum(map(len, results)):,}"
