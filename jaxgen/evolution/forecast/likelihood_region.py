"""The paths of all parameters that a likelihood-ratio test accepts, for a balanced half-sib design.

The dam covariance is a nuisance. Some value of it is accepted exactly when its profile is, so it is profiled out by
searching all components at once. The search pushes the path as far as it goes in one direction, behind a
logarithmic barrier that keeps every trial accepted.
"""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from jaxgen.core.errors import InputError
from jaxgen.evolution.forecast.resampling import Forecast
from jaxgen.evolution.maths.halfsib import HalfSibDesign, Strata, genetic_and_phenotypic, halfsib_loglik
from jaxgen.evolution.maths.recursion import Environments
from jaxgen.evolution.sources.estimates import HalfSibs
from jaxgen.numerics import small
from jaxgen.numerics.definite import least_eigenvalue
from jaxgen.numerics.optimise.newton import exact_derivatives, minimise
from jaxgen.results.report import Block
from jaxgen.runner.replicates import run_batched

MOST_GENERATIONS = 10
MOST_CHARACTERS = 8
OUTLINE_DIRECTIONS = 24
BARRIERS = (1.0, 0.1, 0.01, 1e-3)  # The last is the gap left to the true limit, in about standard errors.
NO_CEILING = 1e6


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class LikelihoodRegion:
    """How far the accepted paths reach. It is conservative, and meant as a check on the bootstrap region.

    Attributes:
        generations: (t,) up to ten, evenly spread.
        lower, upper: (t, K) the extremes of each mean.
        outline: (directions, 2) the convex hull of the first two characters in the last generation; None if K is 1.
        cutoff, df: a parameter is accepted if its deviance is within `cutoff`, a quantile of chi-square(df).
        G, P: at the constrained maximum of the likelihood.
        estimate_deviance: how far the clipped estimate falls short of that maximum.
        unconverged: the number of searches that stopped early, which leaves the region too small.
    """

    characters: tuple[str, ...]
    generations: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    outline: np.ndarray | None
    cutoff: float
    df: int
    G: np.ndarray
    P: np.ndarray
    estimate_deviance: float
    unconverged: int

    def table(self) -> pd.DataFrame:
        """Return a row per generation, with the limits of each character."""
        columns = pd.MultiIndex.from_product([self.characters, ["lower", "upper"]])
        limits = np.stack([self.lower, self.upper], -1).reshape(len(self.generations), -1)
        return pd.DataFrame(limits, pd.Index(self.generations, name="generation"), columns)

    def _report(self) -> list[str | Block]:
        title = f"Likelihood-based limits, a conservative check (deviance within {self.cutoff:.4g} on {self.df} df)"
        return [Block(title, self.table())]

    def __repr__(self) -> str:
        return repr(self.table())


class _AcceptedSet(NamedTuple):
    mean_squares: Strata
    design: HalfSibDesign
    environments: Environments
    spread: np.ndarray  # (K,) phenotypic standard deviations, the units of the parameters
    start: np.ndarray
    floor: float  # -2 log-likelihood at the maximum
    ceiling: float  # the largest deviance accepted


def _free_entries(design: HalfSibDesign) -> np.ndarray:
    """Mark the entries (3, K, K) of the three components' lower-triangular factors."""
    m, n = design.shape
    lower = np.tri(m * n, dtype=bool)
    return np.stack([lower, lower, lower & np.kron(np.eye(m), np.ones((n, n))).astype(bool)])


def _components(theta: Array, accepted: _AcceptedSet) -> Strata:
    factors = small.filled(theta, _free_entries(accepted.design)) * accepted.spread[:, None]
    return Strata(*small.times_transpose(factors, factors))


@dataclass(frozen=True)
class _ExtremePath:
    """Maximise sum(direction * path) over the accepted parameters. With no direction, maximise the likelihood."""

    forecast: Forecast

    def __call__(self, direction: Array, accepted: _AcceptedSet) -> dict[str, Array]:
        def path(theta: Array) -> Array:
            G, P = genetic_and_phenotypic(_components(theta, accepted), accepted.design)
            return self.forecast.path(G, P, accepted.environments)

        def deviance(theta: Array) -> Array:
            return (
                -2 * halfsib_loglik(_components(theta, accepted), accepted.mean_squares, accepted.design)
                - accepted.floor
            )

        origin = path(jnp.asarray(accepted.start))

        def tighten(theta: Array, barrier: Array) -> tuple[Array, Array]:
            def objective(at: Array) -> Array:
                room = accepted.ceiling * jnp.log1p(-deviance(at) / accepted.ceiling)
                return -(direction * (path(at) - origin)).sum() / barrier - room

            found = minimise(exact_derivatives(objective), theta, tolerance=1e-5, max_evaluations=400, max_step=0.3)
            return found.theta, found.converged

        theta, converged = jax.lax.scan(tighten, jnp.asarray(accepted.start), jnp.array(BARRIERS))
        G, P = genetic_and_phenotypic(_components(theta, accepted), accepted.design)
        found = {"theta": theta, "path": path(theta), "deviance": deviance(theta), "converged": converged[-1]}
        return found | {"G": G, "P": P}


_loglik = jax.jit(halfsib_loglik)


def likelihood_region(
    characters: tuple[str, ...], halfsibs: HalfSibs, forecast: Forecast, environments: Environments, level: float
) -> LikelihoodRegion:
    """Return the limits of the paths whose G and P a likelihood-ratio test at `level` accepts."""
    from scipy.special import chdtri

    design, size = halfsibs.design, len(characters)
    m, n = design.shape
    if size > MOST_CHARACTERS:
        raise InputError(f"The likelihood-based region takes up to {MOST_CHARACTERS} characters, not {size}.")
    if least_eigenvalue(np.asarray(halfsibs.mean_squares.within)) < 1e-9:
        raise InputError("The likelihood has no maximum, because the within-family mean square is singular.")
    df = size * (size + 1) // 2 + m * n * (n + 1) // 2
    cutoff = float(chdtri(df, 1 - level))
    spread = np.sqrt(np.diag(sum(halfsibs.components)))
    factors = np.linalg.cholesky(np.stack(halfsibs.components) / np.outer(spread, spread) + 1e-6 * np.eye(size))
    at_estimate = -2 * float(_loglik(halfsibs.components, halfsibs.mean_squares, design))
    accepted = _AcceptedSet(
        halfsibs.mean_squares, design, environments, spread, factors[_free_entries(design)], at_estimate, NO_CEILING
    )

    def extremes(directions: np.ndarray, accepted: _AcceptedSet) -> dict[str, np.ndarray]:
        return run_batched(
            _ExtremePath(forecast), directions, args=(accepted,), batch=1, description="Likelihood region"
        )

    best = extremes(np.zeros((1, forecast.generations + 1, size)), accepted)
    gain = -float(best["deviance"][0])
    accepted = accepted._replace(start=best["theta"][0], floor=at_estimate - gain, ceiling=cutoff)
    times = np.unique(np.linspace(0, forecast.generations, MOST_GENERATIONS + 1).round().astype(int))[1:]
    times = times[times > 0]
    units = _typical_errors(accepted, halfsibs, forecast)
    axes = np.concatenate([np.eye(size), -np.eye(size)])
    aims = [(time, axis) for time in times for axis in axes]
    angles = np.linspace(0, 2 * np.pi, OUTLINE_DIRECTIONS * (size > 1), endpoint=False)
    aims += [(times[-1], np.cos(angle) * axes[0] + np.sin(angle) * axes[1]) for angle in angles]
    directions = np.zeros((len(aims), *units.shape))
    for direction, (time, aim) in zip(directions, aims, strict=True):
        direction[time] = aim / units[time]
    found = extremes(directions, accepted)
    # Every path found is an accepted one, so each can only improve on a search that met a local extreme.
    paths = np.concatenate([found["path"], best["path"]])[:, times]
    return LikelihoodRegion(
        characters=characters,
        generations=times,
        lower=paths.min(0),
        upper=paths.max(0),
        outline=found["path"][-len(angles) :, -1, :2] if size > 1 else None,
        cutoff=cutoff,
        df=df,
        G=best["G"][0],
        P=best["P"][0],
        estimate_deviance=max(gain, 0.0),
        unconverged=int((~found["converged"]).sum() + (~best["converged"]).sum()),
    )


def _typical_errors(accepted: _AcceptedSet, halfsibs: HalfSibs, forecast: Forecast) -> np.ndarray:
    """Return the order of size (T + 1, K) of each mean's standard error, to make every search of order 1."""
    environments = jax.device_get(accepted.environments)
    P = np.asarray(genetic_and_phenotypic(halfsibs.components, accepted.design)[1])
    gap = (environments.optimum - environments.start)[..., None]
    gradient = environments.share[:, None] * np.linalg.solve(P + environments.width, gap)[..., 0]
    step = np.linalg.norm(gradient.ravel() * accepted.spread) / np.sqrt(accepted.design.df[0])
    farthest = np.linalg.norm(gap.ravel() / accepted.spread)
    return np.minimum(step * np.arange(forecast.generations + 1), farthest)[:, None] * accepted.spread + 1e-100
