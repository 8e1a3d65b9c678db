"""Estimates that carry their sampling error through a calculation, by the delta method and by replicates at once."""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import jax
import numpy as np

from jaxgen.core.checks import check_level
from jaxgen.core.limits import check_memory
from jaxgen.core.types import AnyArray, PyTree
from jaxgen.inference.delta import linearise, standard_error
from jaxgen.inference.intervals import normal_quantile, percentile_interval
from jaxgen.results.tables import Columns
from jaxgen.runner.replicates import run_batched, run_replicates


@dataclass(frozen=True, eq=False)
class Uncertain:
    """An array, with or without each of two accounts of its error. Both have one more axis than it, in front.

    To first order, the error is a sum of `directions` with independent standard normal weights. Quantities that are
    combined must share those weights, and their `draws` must come from the same replicates.
    """

    estimate: np.ndarray
    directions: np.ndarray | None = None
    draws: np.ndarray | None = None

    def linear(self, function: Callable[[np.ndarray], np.ndarray]) -> "Uncertain":
        """Apply a linear map that leaves leading axes alone."""
        estimate = np.asarray(function(self.estimate))
        copies = sum(len(part) for part in (self.directions, self.draws) if part is not None)
        check_memory(3 * copies * estimate.nbytes, "the errors and bands", "Ask for fewer ages or fewer replicates.")
        return Uncertain(
            estimate, *(None if part is None else function(part) for part in (self.directions, self.draws))
        )

    def plus(self, other: "Uncertain") -> "Uncertain":
        def added(a: np.ndarray | None, b: np.ndarray | None) -> np.ndarray | None:
            return None if a is None or b is None else a + b

        return Uncertain(
            self.estimate + other.estimate, added(self.directions, other.directions), added(self.draws, other.draws)
        )

    def columns(self, level: float) -> Columns:
        """`estimate`, `se`, `lower` and `upper`, with NaN for what is not known.

        `se` is the delta method's, and failing that the draws'. The limits are quantiles of the draws if there are
        any, and otherwise normal.
        """
        check_level(level)
        se = np.full(self.estimate.shape, np.nan)
        if self.directions is not None:
            se = standard_error(self.directions, 0)
        if self.draws is None or len(self.draws) < 2:
            reach = normal_quantile(level) * se
            lower, upper = self.estimate - reach, self.estimate + reach
        else:
            lower, upper, spread = percentile_interval(self.draws, level)
            se = spread if self.directions is None else se
        exists = np.isfinite(self.estimate)
        named = {"estimate": self.estimate, "se": se, "lower": lower, "upper": upper}
        return {name: np.where(exists & np.isfinite(values), values, np.nan) for name, values in named.items()}


def normal_draws(mean: np.ndarray, directions: np.ndarray, count: int, seed: int, *, stream: int = 0) -> np.ndarray:
    """`count` draws from the normal distribution that `mean` and `directions` describe. Streams are independent."""
    check_memory(4 * count * mean.nbytes, f"{count:,} draws", "Ask for fewer replicates.")
    args = (np.zeros(len(directions)), np.uint32(stream))
    weights = run_replicates(_normal, count, seed=seed, args=args, description="Drawing")
    return mean + np.tensordot(weights, directions, 1)


def transformed(
    function: Callable[..., Sequence[PyTree]],
    value: Uncertain,
    args: tuple[PyTree, ...] = (),
    **running: int,
) -> list[Uncertain]:
    """Apply a hashable JAX function of `value` and `args` that returns several arrays. `running` is for the runner."""
    estimates, directions = _with_directions(function, (value.estimate,), _all_or_none([value.directions]), args)
    draws = None
    if value.draws is not None:
        draws = run_batched(function, value.draws, args=args, description="Limits", **running)
    return [
        Uncertain(
            np.asarray(estimate), *(None if part is None else np.asarray(part[i]) for part in (directions, draws))
        )
        for i, estimate in enumerate(estimates)
    ]


def elementwise(function: Callable[..., PyTree], *values: Uncertain) -> Uncertain:
    """Apply a function that uses arithmetic operators alone, so that NumPy and JAX both run it."""
    estimates = tuple(value.estimate for value in values)
    directions, draws = (_all_or_none([getattr(value, part) for value in values]) for part in ("directions", "draws"))
    with np.errstate(all="ignore"):
        return Uncertain(
            function(*estimates),
            None if directions is None else np.asarray(_with_directions(function, estimates, directions, ())[1]),
            None if draws is None else np.nan_to_num(function(*draws), nan=np.nan, posinf=np.nan, neginf=np.nan),
        )


def ratio(part: AnyArray, whole: AnyArray) -> AnyArray:
    return part / whole


def _normal(key: jax.Array, like: jax.Array, stream: jax.Array) -> jax.Array:
    return jax.random.normal(jax.random.fold_in(key, stream), like.shape)


def _all_or_none(parts: list[np.ndarray | None]) -> tuple[np.ndarray, ...] | None:
    return None if any(part is None for part in parts) else tuple(parts)  # type: ignore[arg-type]


@functools.partial(jax.jit, static_argnums=0)
def _with_directions(
    function: Callable[..., PyTree], at: tuple, directions: tuple | None, args: tuple
) -> tuple[PyTree, PyTree]:
    if directions is None:
        return function(*at, *args), None
    return linearise(lambda inputs: function(*inputs, *args), at, directions, axis=0)
