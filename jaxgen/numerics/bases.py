"""Bases of functions of age: normalised Legendre polynomials and B-splines."""

import numbers
from collections.abc import Sequence
from dataclasses import dataclass
from types import ModuleType
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from jaxgen.core.checks import check_whole
from jaxgen.core.errors import InputError
from jaxgen.core.limits import check_limit
from jaxgen.core.types import AnyArray

if TYPE_CHECKING:
    import jax


@dataclass(frozen=True)
class Basis:
    """`size` functions on `domain`. Make one with `legendre` or `bspline`. Hashable, so it can be static under jit."""

    kind: str  # "legendre" or "bspline"
    size: int
    domain: tuple[float, float]
    degree: int  # of the polynomial pieces
    knots: tuple[float, ...] = ()  # where the pieces meet, strictly inside the domain

    def __str__(self) -> str:
        name = "Legendre polynomial" if self.kind == "legendre" else f"degree-{self.degree} B-spline"
        return f"{self.size} {name}{'' if self.size == 1 else 's'} on [{self.domain[0]:g}, {self.domain[1]:g}]"

    def values(self, ages: ArrayLike, *, extrapolate: bool = False) -> np.ndarray:
        """Each function at each age: shape (*ages.shape, size). Ages outside the domain need `extrapolate`."""
        return self._evaluate(np, checked_ages(ages, None if extrapolate else self.domain))

    def traced(self, ages: "jax.typing.ArrayLike") -> "jax.Array":
        """`values` for jit, grad and vmap. It cannot check the domain, and extends the end pieces beyond it."""
        import jax.numpy as jnp

        return self._evaluate(jnp, jnp.asarray(ages, float))

    def quadrature(self, lo: float | None = None, hi: float | None = None) -> tuple[np.ndarray, np.ndarray]:
        """Ages and weights that integrate a product of two of the functions exactly; by default over the domain."""
        lo, hi = checked_span(self.domain[0] if lo is None else lo, self.domain[1] if hi is None else hi, self.domain)
        return gauss_legendre(lo, hi, self.degree + 1, self.knots)

    def gram(self) -> np.ndarray:
        """The integral of phi(t) phi(t)' over the domain, on the real age axis: shape (size, size)."""
        if self.kind == "legendre":
            return np.eye(self.size) * (self.domain[1] - self.domain[0]) / 2
        ages, weights = self.quadrature()
        rooted = self.values(ages) * np.sqrt(weights)[:, None]
        return rooted.T @ rooted

    def integral(self, lo: float | None = None, hi: float | None = None) -> np.ndarray:
        """The integral of phi(t) from `lo` to `hi`, on the real age axis: shape (size,)."""
        ages, weights = self.quadrature(lo, hi)
        return weights @ self.values(ages)

    def _evaluate(self, xp: ModuleType, ages: AnyArray) -> AnyArray:
        lo, hi = self.domain
        if self.kind == "legendre":
            return _legendre_values(xp, 2 * (ages - lo) / (hi - lo) - 1, self.size)
        return _bspline_values(xp, ages, np.array([lo, *self.knots, hi]), self.degree)


def legendre(size: int, domain: Sequence[float]) -> Basis:
    """The first `size` Legendre polynomials, orthonormal once `domain` is scaled to [-1, 1]."""
    size = _checked_size(size)
    return Basis("legendre", size, checked_domain(domain), size - 1)


def bspline(size: int, domain: Sequence[float], degree: int = 3, knots: Sequence[float] | None = None) -> Basis:
    """`size` B-splines that sum to 1 on `domain`.

    They have `size - degree - 1` knots inside the domain, evenly spaced unless given. `knots` may also list its ends.
    """
    size, (lo, hi) = _checked_size(size), checked_domain(domain)
    degree = check_whole("The degree of a B-spline", _as_int(degree), 0)
    if size <= degree:
        raise InputError(
            f"B-splines of degree {degree} need at least {degree + 1} functions, not {size}. "
            f"Use more functions, or degree {size - 1}."
        )
    if knots is None:
        inner = np.linspace(lo, hi, size - degree + 1)[1:-1]
    else:
        given = checked_ages(knots, (lo, hi), "Knot").ravel()
        if np.any(np.diff(given) <= 0):
            raise InputError("The knots of a B-spline must be in rising order, with none repeated.")
        inner = given[(given > lo) & (given < hi)]
        if len(inner) != size - degree - 1:
            raise InputError(
                f"With {len(inner)} knots inside the domain there are {len(inner) + degree + 1} B-splines "
                f"of degree {degree}, not {size}."
            )
    return Basis("bspline", size, (lo, hi), degree, tuple(inner.tolist()))


def gauss_legendre(lo: float, hi: float, points: int, breaks: Sequence[float] = ()) -> tuple[np.ndarray, np.ndarray]:
    """Ages and weights on [lo, hi] that are exact for pieces of degree 2 `points` - 1 that meet at `breaks`."""
    edges = np.unique([lo, *(age for age in breaks if lo < age < hi), hi])
    nodes, weights = np.polynomial.legendre.leggauss(points)
    half = np.diff(edges)[:, None] / 2
    return (edges[:-1, None] + half * (nodes + 1)).ravel(), (half * weights).ravel()


def checked_domain(domain: Sequence[float]) -> tuple[float, float]:
    """Two finite ages in rising order."""
    ends = checked_ages(domain, None, "End of the domain")
    if ends.shape != (2,):
        raise InputError(f"A domain is two ages, the lowest and the highest, not {domain!r}.")
    if not ends[0] < ends[1]:
        raise InputError(f"A domain must run from a lower age to a higher one, not from {ends[0]:g} to {ends[1]:g}.")
    return float(ends[0]), float(ends[1])


def checked_span(lo: float, hi: float, domain: tuple[float, float]) -> tuple[float, float]:
    """A range of ages that lies in `domain`."""
    checked_ages([lo, hi], domain)
    if not lo < hi:
        raise InputError(f"A range of ages must run from a lower age to a higher one, not from {lo:g} to {hi:g}.")
    return float(lo), float(hi)


def checked_ages(ages: ArrayLike, domain: tuple[float, float] | None, what: str = "Age") -> np.ndarray:
    """Finite ages as float64, inside `domain` (to rounding) if there is one."""
    try:
        array = np.asarray(ages, dtype=np.float64)
    except (TypeError, ValueError) as error:
        raise InputError(f"{what} is not a number: {error}.") from None
    if not np.isfinite(array).all():
        raise InputError(f"{what} {array[~np.isfinite(array)].flat[0]} is not a finite number.")
    if domain is not None:
        lo, hi = domain
        slack = 1e-12 * max(abs(lo), abs(hi))
        outside = (array < lo - slack) | (array > hi + slack)
        if outside.any():
            raise InputError(f"{what} {array[outside].flat[0]:.12g} is outside the domain [{lo:.12g}, {hi:.12g}].")
    return array


def _as_int(value: object) -> object:
    """A basis takes 3.0 for 3."""
    is_whole = isinstance(value, numbers.Real) and not isinstance(value, bool) and value % 1 == 0
    return int(value) if is_whole else value  # type: ignore[call-overload]


def _checked_size(size: int) -> int:
    check_limit("basis size", whole := check_whole("The number of basis functions", _as_int(size), 1))
    return whole


def _legendre_values(xp: ModuleType, x: AnyArray, size: int) -> AnyArray:
    """Bonnet's recurrence; the power series loses digits at high degree."""
    terms = [xp.ones_like(x), x]
    for j in range(1, size - 1):
        terms.append(((2 * j + 1) * x * terms[j] - j * terms[j - 1]) / (j + 1))
    return xp.stack(terms[:size], axis=-1) * np.sqrt(np.arange(size) + 0.5)


def _bspline_values(xp: ModuleType, ages: AnyArray, edges: np.ndarray, degree: int) -> AnyArray:
    """The Cox-de Boor recurrence. The two end pieces are open, so the highest age belongs to the last."""
    t = ages[..., None]
    inner = edges[1:-1]
    values = xp.where((t >= np.r_[-np.inf, inner]) & (t < np.r_[inner, np.inf]), 1.0, 0.0)
    edge = xp.zeros_like(t)
    for d in range(1, degree + 1):
        knots = np.pad(edges, d - 1, mode="edge")
        rising = (t - knots[:-d]) / (knots[d:] - knots[:-d]) * values
        values = xp.concatenate([values - rising, edge], axis=-1) + xp.concatenate([edge, rising], axis=-1)
    return values
