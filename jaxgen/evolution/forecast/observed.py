"""A test of observed means against a predicted path, allowing for their sampling error and for drift."""

from dataclasses import dataclass

import jax
import numpy as np
import pandas as pd
from jax import Array

from jaxgen.core.errors import InputError
from jaxgen.core.timing import Stopwatch
from jaxgen.core.types import PyTree
from jaxgen.evolution.forecast import resampling
from jaxgen.evolution.forecast.resampling import Conditions, Forecast
from jaxgen.evolution.maths.regions import SLACK
from jaxgen.evolution.read.scenario import Observed
from jaxgen.inference.p_values import simulated_p
from jaxgen.numerics import small
from jaxgen.numerics.wishart import normal_deviates, semidefinite_factor
from jaxgen.results.base import Block, Json, Result
from jaxgen.runner.replicates import run_batched


class PathTest(Result):
    """Whether observed means agree with a predicted path.

    Attributes:
        generations: (t,) those observed.
        observed, expected: (t, K) means, seen and predicted.
        lower, upper: (t, K) simultaneous limits for the observed means.
        distance: the largest squared Mahalanobis distance of the observed means from the path.
        cutoff: the distance that the share `level` of replicates stay within.
        p: the share of replicates that lie at least as far out, counting the observation as one.
        inside: whether the distance is within the cutoff.
    """

    characters: tuple[str, ...]
    generations: np.ndarray
    observed: np.ndarray
    expected: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    distance: float
    cutoff: float
    p: float
    inside: bool
    level: float
    ne: float | None
    replicates: int
    failed_replicates: int

    def _summary(self) -> Json:
        names = "characters generations observed expected lower upper distance cutoff p inside level ne replicates"
        return {name: getattr(self, name) for name in (*names.split(), "failed_replicates")}

    def _report(self) -> list[str | Block]:
        index = pd.MultiIndex.from_product([self.generations, self.characters], names=["generation", "character"])
        columns = {name: getattr(self, name).ravel() for name in ("observed", "expected", "lower", "upper")}
        drift = "without drift" if self.ne is None else f"with drift at Ne = {self.ne:g}"
        return [
            Block(f"Observed means, with simultaneous {self.level * 100:g}% limits", pd.DataFrame(columns, index)),
            f"The observed path is {'inside' if self.inside else 'outside'} the region, {drift}: "
            f"distance {self.distance:.4g}, cutoff {self.cutoff:.4g}, p = {self.p:.3g}.",
        ]


@dataclass(frozen=True)
class _Observe:
    """The means that would be seen if one replicate's G and P were true."""

    forecast: Forecast

    def __call__(self, replicate: PyTree, conditions: Conditions, times: Array, errors: Array, per_ne: Array) -> Array:
        index, G, P = replicate
        drift_key, error_key = jax.random.split(conditions.key(resampling.OBSERVATION, index))
        steps = normal_deviates(drift_key, (self.forecast.generations, len(G)))
        drift = small.times_transpose(steps, semidefinite_factor(G * per_ne))
        path = self.forecast.path(G, P, conditions.of_replicate(index), drift)
        normals = normal_deviates(error_key, (len(times), len(G), 1))
        return path[times] + small.times(semidefinite_factor(errors), normals)[..., 0]


def judge_observed(
    observed: Observed,
    characters: tuple[str, ...],
    path: np.ndarray,
    draws: tuple[np.ndarray, np.ndarray],
    forecast: Forecast,
    conditions: Conditions,
    *,
    level: float,
    scale: str,
    method: str,
    notes: tuple[str, ...] = (),
) -> PathTest:
    """Add drift and sampling error to the path of each draw of (G, P), and place the observation among them."""
    watch = Stopwatch()
    if scale == "log" and (observed.means <= 0).any():
        raise InputError("The observed 'means' must be positive on the log scale. Use the raw scale.")
    G, P = draws
    expected, measured = path[observed.generations], np.isfinite(observed.means)
    with watch.solving():
        seen = run_batched(
            _Observe(forecast),
            (np.arange(len(G), dtype=np.uint32), G, P),
            args=(conditions, observed.generations, observed.covariance, 1 / (observed.ne or np.inf)),
            bytes_each=forecast.bytes_each(len(characters)),
            description="Observed paths",
        )
        # A mean that was not measured deviates in no replicate, and so drops out of every distance.
        centre = resampling.on_scale(expected, scale)
        region = resampling.region_of(
            centre, resampling.on_scale(np.where(measured, seen, expected), scale), level, method
        )
        means = resampling.on_scale(np.where(measured, observed.means, expected), scale)
        distance = float(resampling.distance_of(means, centre, region.covariance))
    usable = np.asarray(region.distances)[np.isfinite(region.distances)]
    failed = len(G) - len(usable)
    if not np.isfinite(region.cutoff):
        raise InputError(f"{failed:,} of {len(G):,} replicates gave no usable means, which leaves too few for a test.")
    lower, upper = (np.where(measured, limit, np.nan) for limit in resampling.limits_of(region, scale))
    warnings = [f"{failed:,} of {len(G):,} replicates of the observed means failed and are left out."] * (failed > 0)
    if not observed.covariance.any():
        warnings.append("The observed means have no 'se' or 'covariance', so they are taken as exact.")
    return PathTest(
        characters=characters,
        generations=observed.generations,
        observed=observed.means,
        expected=expected,
        lower=lower,
        upper=upper,
        distance=distance,
        cutoff=float(region.cutoff),
        p=simulated_p(distance, usable, SLACK),
        inside=bool(distance <= region.cutoff + SLACK),
        level=level,
        ne=observed.ne,
        replicates=len(G),
        failed_replicates=failed,
        warnings=(*notes, *warnings),
        seconds=watch.seconds(),
    )
