"""Replicate paths, and the region that they give, on the replicate runner."""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxgen.core.checks import check_level, check_seed
from jaxgen.core.errors import InputError
from jaxgen.core.limits import check_limit, check_memory
from jaxgen.core.types import AnyArray, FilePath, PyTree
from jaxgen.evolution.maths.recursion import Environments, log_mean_fitness, mean_path
from jaxgen.evolution.maths.regions import Moments, Region, path_distance, path_moments, simultaneous_region
from jaxgen.evolution.read.scenario import Landscape
from jaxgen.evolution.sources.samplers import Draw, Sampler
from jaxgen.numerics.wishart import normal_deviates
from jaxgen.runner.chunks import plan_chunks
from jaxgen.runner.replicates import run_batched

METHODS = ("adjusted", "paper")
# Streams of random numbers, folded into the seed far from the indices that the replicates of G and P use.
INPUT_ERRORS, NESTING, OBSERVATION = 2**32 - 1, 2**32 - 2, 2**32 - 3


class Conditions(NamedTuple):
    """The traced part of a forecast."""

    environments: Environments
    errors: tuple[np.ndarray, np.ndarray, np.ndarray] | None  # of start, optimum and log width; None if all are known
    seed: np.int64

    def key(self, stream: int, index: Array) -> Array:
        return jax.random.fold_in(jax.random.fold_in(jax.random.key(self.seed), np.uint32(stream)), index)

    def perturbed(self, key: Array, about: Environments) -> Environments:
        """Draw the inputs that have a stated error."""
        if self.errors is None:
            return about
        start, optimum, width = self.errors
        normals = normal_deviates(key, (3, *start.shape))
        return about._replace(
            start=about.start + start * normals[0],
            optimum=about.optimum + optimum * normals[1],
            width=about.width * jnp.exp(width * normals[2, :, 0] - width**2 / 2)[:, None, None],
        )

    def of_replicate(self, index: Array) -> Environments:
        return self.perturbed(self.key(INPUT_ERRORS, index), self.environments)


def conditions_of(landscape: Landscape, seed: int = 0) -> Conditions:
    environments = Environments(landscape.start, landscape.optimum, landscape.width, landscape.share)  # type: ignore[arg-type]
    errors = landscape.start_se, landscape.optimum_se, np.sqrt(np.log1p(landscape.width_cv**2))
    return Conditions(environments, errors if landscape.uncertain else None, np.int64(check_seed(seed)))


@dataclass(frozen=True)
class Forecast:
    """The static part of a forecast. Called on a replicate, it returns that replicate's path (T + 1, K)."""

    generations: int
    selection: str

    def path(self, G: Array, P: Array, environments: Environments, drift: Array | None = None) -> Array:
        return mean_path(G, P, environments, self.generations, selection=self.selection, drift=drift)

    def __call__(self, replicate: tuple[Array, Array, Array], conditions: Conditions) -> Array:
        index, G, P = replicate
        return self.path(G, P, conditions.of_replicate(index))

    def bytes_each(self, size: int) -> int:
        return 8 * size * (4 * (self.generations + 1) + 4 * size)


@functools.partial(jax.jit, static_argnums=0)
def path_and_fitness(forecast: Forecast, G: Array, P: Array, environments: Environments) -> tuple[Array, Array]:
    path = forecast.path(G, P, environments)
    return path, jnp.exp(log_mean_fitness(path, P, environments))


def check_counts(replicates: int, nested: int, level: float, size: int, generations: int) -> None:
    """Refuse counts that give no region for `size` characters, or that cannot fit in memory."""
    check_level(level)
    for what, count, least in (
        ("replicates", replicates, fewest_replicates(level, size)),
        ("nested", nested, size + 1),
    ):
        if isinstance(count, bool) or not isinstance(count, int | np.integer) or (count != 0 and count < least):
            raise InputError(
                f"'{what}' must be 0, or a whole number of at least {least:,} for a {level * 100:g}% region of "
                f"{size} characters, not {count!r}."
            )
        check_limit("replicates", count)
    kept = 4 * replicates * (generations + 1 + 2 * size) + 6 * (generations + 1) * size
    check_memory(8 * size * kept, "the replicate paths", "Ask for fewer replicates or generations.")


def fewest_replicates(level: float, size: int) -> int:
    return max(size + 2, int(np.ceil(level / (1 - level) - 1e-9)))


def on_scale(paths: AnyArray, scale: str) -> AnyArray:
    """Return paths on the scale of the region. On the log scale, a mean that is not positive gives NaN."""
    if scale == "raw":
        return paths
    module = jnp if isinstance(paths, jax.Array) else np
    return module.log(module.where(paths > 0, paths, np.nan))


def limits_of(region: Region, scale: str) -> tuple[np.ndarray, np.ndarray]:
    """Return the shadow of the region on each character, on the original scale."""
    reach = np.sqrt(region.cutoff * np.maximum(np.einsum("tii->ti", region.covariance), 0))
    lower, upper = region.centre - reach, region.centre + reach
    return (lower, upper) if scale == "raw" else (np.exp(lower), np.exp(upper))


def replicate_paths(forecast: Forecast, G: np.ndarray, P: np.ndarray, conditions: Conditions) -> np.ndarray:
    """Return the path (B, T + 1, K) of each draw of G and P."""
    replicates = np.arange(len(G), dtype=np.uint32), G, P
    return run_batched(
        forecast, replicates, args=(conditions,), bytes_each=forecast.bytes_each(G.shape[-1]), description="Paths"
    )


distance_of = jax.jit(path_distance)
_region = jax.jit(simultaneous_region, static_argnames="adjusted")


def region_of(
    centre: np.ndarray, paths: np.ndarray, level: float, method: str, distances: np.ndarray | None = None
) -> Region:
    """Return `simultaneous_region` in NumPy arrays."""
    return jax.device_get(_region(centre, paths, level, adjusted=method == "adjusted", distances=distances))


def widened(region: Region, other: Region) -> Region:
    """Return `region`, with the same centre and cutoff, stretched just where the shape of `other` is the wider."""
    own, wanted = region.covariance, other.covariance * other.cutoff / region.cutoff
    spread = np.sqrt(np.einsum("tii->ti", own + wanted) + 1e-300)[:, :, None]
    values, axes = np.linalg.eigh((own + wanted) / spread / spread.mT)
    lengths = np.sqrt(np.where(values > 1e-12, values, 0.0))[:, None, :]
    root, white = spread * axes * lengths, axes / spread / np.where(lengths > 0, lengths, np.inf)
    # In this basis both shapes are diagonal.
    gaps, turn = np.linalg.eigh(white.mT @ (wanted - own) @ white)
    extra = root @ turn * np.sqrt(np.maximum(gaps, 0))[:, None, :]
    return region._replace(covariance=own + extra @ extra.mT)


@dataclass(frozen=True)
class _Studentise:
    """The distance of one replicate from the estimate, scaled by the spread of its own replicates."""

    draw: Callable[..., Draw]
    forecast: Forecast
    scale: str
    adjusted: bool
    count: int
    width: int

    def __call__(self, replicate: PyTree, centre: Array, data: PyTree, conditions: Conditions) -> tuple[Array, Array]:
        index, state, own = replicate
        key, about = conditions.key(NESTING, index), conditions.of_replicate(index)

        def inner_path(number: Array) -> Array:
            # Neighbouring keys give independent streams, and `fold_in` would cost a sixth of a Wishart replicate.
            inner = jax.random.wrap_key_data(jax.random.key_data(key) ^ number)
            draw = self.draw(inner, state, data)
            environments = conditions.perturbed(jax.random.fold_in(inner, np.uint32(INPUT_ERRORS)), about)
            path = on_scale(self.forecast.path(draw.G, draw.P, environments), self.scale)
            return jnp.where(number < self.count, path, jnp.nan)

        def add_batch(first: Array, sums: Moments) -> Moments:
            numbers = (first * self.width + jnp.arange(self.width)).astype(jnp.uint32)
            paths = inner_path(numbers[0])[None] if self.width == 1 else jax.vmap(inner_path)(numbers)
            return jax.tree.map(jnp.add, sums, path_moments(paths, own))

        # Only sums are kept, so memory grows with neither count.
        empty = Moments(jnp.zeros(()), jnp.zeros_like(own), jnp.zeros((*own.shape, own.shape[-1])))
        sums = jax.lax.fori_loop(0, -(-self.count // self.width), add_batch, empty)
        distance = path_distance(own, centre, sums.covariance(adjusted=self.adjusted))
        return jnp.where(sums.paths > own.shape[-1], distance, jnp.nan), self.count - sums.paths


def nested_distances(
    sampler: Sampler,
    draws: Draw,
    forecast: Forecast,
    conditions: Conditions,
    centre: np.ndarray,
    paths: np.ndarray,
    *,
    count: int,
    scale: str,
    method: str,
    chunk: int | None = None,
    checkpoint: FilePath | None = None,
) -> tuple[np.ndarray, int]:
    """Return each replicate's distance as scaled by `count` inner replicates, and how many of those failed.

    `centre` (T + 1, K) and `paths` (B, T + 1, K) are on the scale of the region.
    """
    bytes_each = sampler.bytes_each + forecast.bytes_each(centre.shape[-1])
    lanes = plan_chunks(bytes_each, sampler.batch, count).batch
    width = -(-count // -(-count // lanes))  # Equal batches, with the fewest spare lanes.
    usable = np.flatnonzero(np.isfinite(paths).all((1, 2)))
    found, failed = run_batched(
        _Studentise(sampler.draw, forecast, scale, method == "adjusted", count, width),
        (usable.astype(np.uint32), jax.tree.map(lambda leaf: leaf[usable], draws.state), paths[usable]),
        args=(centre, sampler.data, conditions),
        bytes_each=width * bytes_each,
        batch=4 * lanes // width if sampler.name == "wishart" else 1,  # Those draws are so cheap that wider is faster.
        in_lanes=sampler.in_lanes,
        chunk=chunk,
        checkpoint=checkpoint,
        description="Nested replicates",
    )
    distances = np.full(len(paths), np.nan)
    distances[usable] = found
    return distances, int(failed.sum())
