"""The delta method. To first order an estimate's error is D z, for directions D and standard normal z.

A function f of it then has the directions f'(estimate) D, which forward autodiff gives without forming f'. Directions
lie along the last axis unless `axis` says otherwise, and quantities that are combined must share the same z.
"""

from collections.abc import Callable
from dataclasses import dataclass

import jax
import numpy as np

from jaxgen.core.types import AnyArray, PyTree

FLAT = 1e-7  # a singular value of the scaled root of the information, beside the largest
LEAK = 1e-5  # how much of a gradient may lie along a flat direction


def linearise(
    function: Callable[..., PyTree], at: PyTree, directions: PyTree, args: tuple[PyTree, ...] = (), axis: int = -1
) -> tuple[PyTree, PyTree]:
    """Return `function(at, *args)` and its directions."""

    def along(direction: PyTree) -> tuple[PyTree, PyTree]:
        return jax.jvp(lambda point: function(point, *args), (at,), (direction,))

    return jax.vmap(along, axis, (None, axis))(directions)


def standard_error(directions: AnyArray, axis: int = -1) -> AnyArray:
    return (directions**2).sum(axis) ** 0.5


def propagate(function: Callable[[PyTree], PyTree], at: PyTree, directions: PyTree) -> tuple[PyTree, PyTree]:
    """Return the function's value and its standard error, as pytrees of one shape."""
    values, changes = linearise(function, at, directions)
    return values, jax.tree.map(standard_error, changes)


def square_directions(factor: np.ndarray, spread: np.ndarray) -> np.ndarray:
    """Return the directions (q, q, p) of factor @ factor', from those of the factor (q, m, p)."""
    half = np.einsum("imp,jm->ijp", spread, factor)
    return half + half.swapaxes(0, 1)


def directions_of(covariance: np.ndarray) -> np.ndarray:
    """Rows D with D'D = `covariance`, which may be singular. An entry without a variance gets NaN."""
    known = np.isfinite(np.diag(covariance))
    scale = np.sqrt(np.where(known, np.abs(np.diag(covariance)), 0.0))
    unit = np.where(scale > 0, scale, 1.0)
    values, vectors = np.linalg.eigh(np.nan_to_num(covariance) * np.outer(known, known) / unit / unit[:, None])
    return np.where(known, (vectors * np.sqrt(np.maximum(values, 0.0))).T * scale, np.nan)


@dataclass(frozen=True, eq=False)
class SamplingError:
    """The directions `factor` of m quantities, where the data may also say nothing along the columns of `flat`."""

    factor: np.ndarray
    flat: np.ndarray
    scale: np.ndarray  # (m, parameters): the quantities' slopes, against which a leak into `flat` is judged

    def of(self, slopes: np.ndarray) -> "SamplingError":
        """Return the sampling error of functions of these quantities, from their Jacobian."""
        with np.errstate(invalid="ignore", over="ignore"):
            return SamplingError(slopes @ self.factor, slopes @ self.flat, slopes @ self.scale)

    @property
    def covariance(self) -> np.ndarray:
        with np.errstate(invalid="ignore", over="ignore"):
            known = np.linalg.norm(self.flat, axis=1) <= LEAK * np.linalg.norm(self.scale, axis=1)
            return np.where(known & known[:, None], self.factor @ self.factor.T, np.nan)

    @property
    def se(self) -> np.ndarray:
        return np.sqrt(np.diag(self.covariance))


def from_information_root(root: np.ndarray) -> tuple[SamplingError, float]:
    """From R with information R'R, return the parameters' sampling error and the condition number."""
    size = root.shape[1]
    lengths = np.linalg.norm(root, axis=0)
    lengths = np.where(lengths > 1e-12 * lengths.max(), lengths, max(lengths.max(), 1.0))
    _, values, vectors = np.linalg.svd(np.vstack([root / lengths, np.zeros((size, size))]), full_matrices=False)
    seen, directions = values > FLAT * max(values[0], 1.0), vectors.T / lengths[:, None]
    condition = float(values[0] / values[-1]) ** 2 if values[-1] > 1e-100 else np.inf
    return SamplingError(directions[:, seen] / values[seen], directions[:, ~seen], np.diag(1 / lengths)), condition
