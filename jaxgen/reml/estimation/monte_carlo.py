"""Measure the noise of a simulated fit from the spread of its probes, and add probes until it is small."""

from dataclasses import dataclass, replace
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxgen.core.compiling import quick_jit
from jaxgen.inference.delta import linearise, square_directions, standard_error
from jaxgen.numerics.optimise.newton import TOO_NOISY
from jaxgen.reml.covariance.parameters import Parameters
from jaxgen.reml.engines.iterative.building import LEAST_PROBES, Sampling
from jaxgen.reml.engines.iterative.engine import MOST_PROBES, Iterative
from jaxgen.reml.estimation.estimability import sampling_root
from jaxgen.reml.estimation.problem import RemlProblem
from jaxgen.reml.estimation.search import Observer, Optimum, maximise
from jaxgen.reml.estimation.starts import Start

AIM = 0.85  # of the error that is allowed, so that one more round is seldom needed
LEAST_ERROR = 1e-5  # of the phenotypic covariance; an entry with a smaller standard error is not estimated
# Decrements. Where evaluations are costly, the last step may be half a standard error for each parameter. Below full
# rank the curvature is less sure, and the step is half as long.
TIGHT, LOOSE = 1e-4, 0.5
SHORT_STEP = 0.05  # of a component's length


@dataclass(frozen=True, eq=False, kw_only=True)
class MonteCarlo:
    """The noise of a fit by the iterative engine.

    Attributes:
        probes: The number of independent random probes behind each trace.
        simulates_records: Whether those are simulated studies, or else probes of the preconditioner.
        error: The largest Monte Carlo error of a covariance, over its standard error.
        errors: Term -> the Monte Carlo error of each of its covariances.
        iterations: Of conjugate gradients, in the last solve for the records.
        logliks: (probes,) the log-likelihood by each probe alone.
    """

    probes: int
    simulates_records: bool
    seed: int
    error: float
    errors: dict[str, np.ndarray]
    iterations: int
    logliks: np.ndarray

    @property
    def loglik_se(self) -> float:
        return float(self.logliks.std(ddof=1) / self.probes**0.5)

    @property
    def sampling(self) -> Sampling:
        """What draws the same probes again."""
        return Sampling(self.seed, probes=self.probes, simulates_records=self.simulates_records)

    def summary(self) -> dict[str, object]:
        return {key: getattr(self, key) for key in ("probes", "loglik_se", "error", "errors", "seed", "iterations")}


def difference_se(first: MonteCarlo | None, second: MonteCarlo | None) -> float:
    """Return the Monte Carlo error of a difference in log-likelihood. Probes from one seed cancel part of it."""
    noisy = [one for one in (first, second) if one is not None]
    if len(noisy) < 2 or noisy[0].seed != noisy[1].seed:
        return float(np.sqrt(sum(one.loglik_se**2 for one in noisy)))
    fewer, more = sorted(noisy, key=lambda one: one.probes)
    shared = fewer.logliks / fewer.probes - more.logliks[: fewer.probes] / more.probes
    return float(np.sqrt(fewer.probes * shared.var(ddof=1) + (1 - fewer.probes / more.probes) * more.loglik_se**2))


def measure(problem: RemlProblem, optimum: Optimum) -> MonteCarlo | None:
    """Return None for an exact engine. A probe's error in the gradient moves the maximum by the inverse Hessian."""
    engine, details = optimum.objective.engine, optimum.details
    if not isinstance(engine, Iterative) or details.noise is None:
        return None
    probes = int(engine.probes)
    gradients, deviances = np.asarray(details.noise.gradients)[:probes], np.asarray(details.noise.deviances)[:probes]
    hessian = np.nan_to_num(optimum.terms.information + optimum.terms.curvature)
    moves = np.linalg.pinv(hessian, 1e-12, hermitian=True) @ (gradients - gradients.mean(0)).T
    root, errors, ratios = sampling_root(np.asarray(details.information), True), {}, [np.zeros(1)]
    moves = np.nan_to_num(moves) / np.sqrt(probes * (probes - 1))
    for block, factor, slopes in zip(problem.blocks, details.factors, details.factor_slopes, strict=True):
        noise, se = (
            standard_error(square_directions(np.asarray(factor), np.dot(slopes, one))) for one in (moves, root)
        )
        estimated = se > LEAST_ERROR * np.sqrt(np.outer(*[np.diag(block.reference)] * 2))
        errors[block.name] = noise
        ratios.append(noise[estimated] / se[estimated])
    return MonteCarlo(
        probes=probes,
        simulates_records=engine.simulates_records,
        seed=problem.prepared.sampling.seed,
        error=float(np.concatenate(ratios).max()),
        errors=errors,
        iterations=int(details.noise.iterations),
        logliks=-(deviances - deviances.mean() + optimum.deviance) / 2,
    )


def noise_warnings(problem: RemlProblem, noise: MonteCarlo) -> list[str]:
    if noise.probes < MOST_PROBES or noise.error < problem.prepared.sampling.error:
        return []
    return [
        f"With {noise.probes:,} probes, the most that are used, the Monte Carlo error is still {noise.error:.2g} of a "
        "standard error. Use an exact engine if one fits, or average the estimates from several seeds."
    ]


def refine(problem: RemlProblem, optimum: Optimum, max_evaluations: int, observe: Observer) -> Optimum:
    """Go on from a search with few probes, until the Monte Carlo error is small enough or the probes run out."""
    loose, tolerance = TIGHT, np.inf
    if getattr(problem.prepared.engine, "is_costly", False):
        loose = problem.n_parameters * (LOOSE / 4 if any(block.reduced for block in problem.blocks) else LOOSE)
    while problem.n_parameters and (optimum.converged or optimum.status == TOO_NOISY):
        if (noise := measure(problem, optimum)) is None:
            break
        ahead, probes = _stepped(problem, optimum), _enough(optimum, noise, problem.prepared.sampling.error)
        if probes != (noise.probes, noise.simulates_records) or tolerance > loose:
            tolerance = loose
        elif tolerance == TIGHT or _is_near(problem, optimum, ahead):
            return ahead
        else:
            tolerance = TIGHT
        options: Any = {"max_evaluations": max_evaluations - optimum.evaluations, "tolerance": tolerance}
        found = maximise(
            problem.with_probes(*probes), Start("refined", ahead.point), least=0.0, observe=observe, **options
        )
        counts = {key: getattr(optimum, key) + getattr(found, key) for key in ("iterations", "evaluations")}
        optimum = replace(found, **counts)
    return optimum


def _enough(optimum: Optimum, noise: MonteCarlo, allowed: float) -> tuple[int, bool]:
    """Return the count of probes to use next, which fills the last chunk, and whether they simulate records."""
    engine, of_records = optimum.objective.engine, (AIM * allowed) ** -2
    assert isinstance(engine, Iterative)
    if noise.probes >= LEAST_PROBES and noise.error < allowed and optimum.converged:
        return noise.probes, noise.simulates_records
    each, simulates = engine.columns_per_probe, noise.simulates_records
    wanted = noise.probes * noise.error**2 * of_records
    if not simulates and (wanted * each > of_records or not optimum.converged):
        wanted, each, simulates = of_records, 1, True
    elif simulates and noise.probes < of_records:  # Their error is known beforehand better than a few can tell it.
        wanted = min(wanted, of_records)
    room = -(-int(np.ceil(max(wanted, LEAST_PROBES))) * each // (engine.width - 1)) * (engine.width - 1)
    return min(room // each, MOST_PROBES), simulates


def _stepped(problem: RemlProblem, optimum: Optimum) -> Optimum:
    """Take the search's next step without evaluating it."""
    objective, theta = optimum.objective, np.asarray(optimum.trial)
    (factors, curve), (slopes, _) = jax.device_get(_factors_at(objective.parameters, theta))
    change = float(optimum.terms.gradient @ (theta - optimum.theta)) / 2
    details = optimum.details._replace(factors=factors, factor_slopes=slopes, curve=curve)
    return replace(
        optimum,
        theta=theta,
        terms=optimum.terms._replace(value=optimum.terms.value + change),
        details=details._replace(deviance=details.deviance + change * (objective.penalty is None)),
        point=problem.point(objective, theta, factors, curve),
    )


@quick_jit
def _factors_at(parameters: Parameters, theta: Array) -> tuple:
    return linearise(lambda at: (parameters.factors(at), parameters.covariances(at).curve), theta, np.eye(len(theta)))


def _is_near(problem: RemlProblem, here: Optimum, there: Optimum) -> bool:
    """The deviance is quadratic over a step that changes no component much. Toward the boundary it is not."""
    for block, *factors in zip(problem.blocks, here.details.factors, there.details.factors, strict=True):
        first, second = np.linalg.solve(np.linalg.cholesky(block.reference), np.stack(factors))
        if (np.linalg.norm(second - first, axis=0) > SHORT_STEP * np.linalg.norm(first, axis=0) + 1e-4).any():
            return False
    return True
