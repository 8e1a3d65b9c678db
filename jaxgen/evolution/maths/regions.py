"""A region that holds a whole path at once, from replicate paths (McCulloch, Boudreau and Via 1995)."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxgen.core.dimensions import takes
from jaxgen.core.precision import require_float64
from jaxgen.numerics import small

# A ridge at the level of rounding error acts as a pseudo-inverse within the range of a singular covariance, and puts
# every point off that range far outside.
RIDGE, RESOLUTION = 1e-11, 1e-11
SLACK = 1e-6  # Lets rounding error pass where the region is a single path and its cutoff is zero.


class Region(NamedTuple):
    """The paths x with (x - centre)' covariance^-1 (x - centre) <= cutoff in every generation."""

    centre: Array  # (T, K)
    covariance: Array  # (T, K, K)
    cutoff: Array
    distances: Array  # (B,) of the replicates; NaN for one that failed

    def contains(self, path: Array) -> Array:
        """Return whether each `path` (..., T, K) is inside in every generation."""
        return path_distance(path, self.centre, self.covariance) <= self.cutoff + SLACK


class Moments(NamedTuple):
    """Sums over the finite paths of their deviations from a centre. Those of two sets of paths add up."""

    paths: Array
    first: Array  # (T, K)
    second: Array  # (T, K, K)

    def covariance(self, *, adjusted: bool) -> Array:
        """Return the mean square about the centre if `adjusted`, and otherwise the sample covariance."""
        if adjusted:
            return self.second / self.paths
        return (self.second - self.first[..., :, None] * self.first[..., None, :] / self.paths) / (self.paths - 1)


def path_moments(paths: Array, centre: Array) -> Moments:
    """Return the moments of `paths` (B, T, K) about `centre` (T, K)."""
    finite = jnp.isfinite(paths).all((1, 2))
    deviations = jnp.where(finite[:, None, None], paths - centre, 0.0)
    return Moments(finite.sum(dtype=float), deviations.sum(0), jnp.einsum("bti,btj->tij", deviations, deviations))


@takes(path="* T K", centre="T K | K", covariance="T K K | K K")
def path_distance(path: Array, centre: Array, covariance: Array) -> Array:
    """Return the largest squared Mahalanobis distance over the generations of each `path` (..., T, K)."""
    require_float64(path, centre, covariance)
    ridge = RIDGE * small.diagonal(covariance) + (RESOLUTION * centre) ** 2 + 1e-200
    whiten = small.inverse_cholesky(jnp.asarray(covariance + ridge[..., None] * np.eye(centre.shape[-1])))
    return (jnp.einsum("tij,...tj->...ti", whiten, path - centre) ** 2).sum(-1).max(-1)


@takes(centre="T K", paths="B T K", level="*", distances="B")
def simultaneous_region(
    centre: Array, paths: Array, level: float | Array = 0.95, *, adjusted: bool = True, distances: Array | None = None
) -> Region:
    """Return the region about `centre` (T, K) that holds the share `level` of the replicate `paths` (B, T, K).

    The cutoff is the ceil(level (B + 1))-th smallest distance, or infinite if B is too small. Paths that are not
    finite are left out.

    Args:
        adjusted: shape the region by the replicates' mean square about the centre, which counts their bias, and
            measure each replicate against the others alone. False gives the paper's sample covariance.
        distances: (B,) to use instead, such as those of a nested bootstrap.
    """
    moments = path_moments(jnp.asarray(paths), centre)
    covariance = moments.covariance(adjusted=adjusted)
    if distances is None:
        distances = path_distance(paths, centre, covariance)
        if adjusted:  # The Sherman-Morrison formula takes a replicate out of the mean square.
            distances = distances * (moments.paths - 1) / jnp.maximum(moments.paths - distances, 1e-6)
    distances = jnp.where(jnp.isfinite(paths).all((1, 2)), distances, jnp.nan)
    usable = jnp.isfinite(distances)
    rank = jnp.ceil(level * (usable.sum() + 1) - 1e-9).astype(int)
    ordered = jnp.sort(jnp.append(jnp.where(usable, distances, jnp.inf), jnp.inf))
    return Region(jnp.asarray(centre), covariance, ordered[rank - 1], distances)
