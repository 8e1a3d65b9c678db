"""The Wishart likelihood fit that Kirkpatrick, Hill & Thompson (1994) propose. It keeps C positive semidefinite."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxgen.core.checks import check_choice
from jaxgen.core.dimensions import takes
from jaxgen.core.precision import require_float64
from jaxgen.numerics import small
from jaxgen.numerics.algebra import orthogonalise, vech
from jaxgen.numerics.optimise.implicit import optimum_tangent
from jaxgen.numerics.optimise.newton import CONVERGED, NOT_FINITE, RUNNING, Derivatives, minimise

RESIDUALS = ("unstructured", "constant", "none")
# A column of the factor that starts at zero has no gradient, so starting eigenvalues are lifted to this share.
SMALLEST_START = 0.01
FIRST_ROUND, MOST_EVALUATIONS = 30, 400


class WishartFit(NamedTuple):
    """C (k, k), the residual matrix (n, n), the deviance, and the Fisher covariance of vech(C) inside the boundary."""

    coefficients: Array
    residual: Array
    deviance: Array
    covariance: Array
    converged: Array
    evaluations: Array


class _ScaledData(NamedTuple):
    """The fit in units that make every parameter of order 1."""

    mean_squares: Array
    df: Array
    shares: Array
    columns: Array  # (n, k), orthonormal or zero

    def turned(self, axes: Array) -> "_ScaledData":
        return self._replace(columns=small.times(self.columns, axes))


class _Parameterisation(NamedTuple):
    """The parameters are the lower trapezoid of a (k, rank) factor of C, and then a factor of the residual."""

    n: int
    k: int
    rank: int
    residual: str

    def pack(self, factor: Array | np.ndarray, residual_factor: np.ndarray) -> Array:
        tail = residual_factor[np.tril_indices(self.n)]
        kept = {"unstructured": len(tail), "constant": 1, "none": 0}[self.residual]
        return jnp.concatenate([factor[np.tril_indices(self.k, 0, self.rank)], tail[:kept]])

    def unpack(self, theta: Array) -> tuple[Array, Array]:
        """Return the factor of C, and the residual matrix."""
        split = int(np.tri(self.k, self.rank).sum())
        factor = small.filled(theta[:split], np.tri(self.k, self.rank, dtype=bool))
        if self.residual != "unstructured":
            return factor, (theta[split:] ** 2).sum() * np.eye(self.n)
        root = small.filled(theta[split:], np.tri(self.n, dtype=bool))
        return factor, small.times_transpose(root, root)

    def expected(self, theta: Array, problem: _ScaledData) -> Array:
        factor, residual = self.unpack(theta)
        loadings = small.times(problem.columns, factor)
        return residual + problem.shares[:, None, None] * small.times_transpose(loadings, loadings)


@takes(expected="... n n", mean_squares="... n n", df="...")
def wishart_deviance(expected: Array, mean_squares: Array, df: Array) -> Array:
    """Sum of df [log|S| - log|M| + tr(S^-1 M) - n] over independent mean squares M (levels, n, n) with means S."""
    require_float64(expected, mean_squares, df)
    root = small.inverse_cholesky(expected)
    trace = (small.times(root, mean_squares) * root).sum((-2, -1))
    gap = small.logdet_from_inverse_factor(root) - small.logdet(mean_squares) + trace - expected.shape[-1]
    return (df * gap).sum()


@takes(mean_squares="levels n n", df="levels", shares="levels", phi="n k", start="k k")
def wishart_fit(
    mean_squares: Array,
    df: Array,
    shares: Array,
    phi: Array,
    start: Array,
    *,
    rank: Array | int | None = None,
    residual: str = "unstructured",
    tolerance: float = 1e-12,
) -> WishartFit:
    """Minimise `wishart_deviance`, where mean square i has the mean E + shares[i] phi C phi'.

    Args:
        mean_squares: (levels, n, n), independent, with `df` (levels,) of at least n each.
        shares: (levels,). For half sibs with r offspring per sire they are (r / 4, 0); for one sample matrix, (1,).
        phi: (n, k). Trailing columns of zeros are left out of the fit.
        start: (k, k), a guess at C. It may be indefinite.
        rank: the largest rank of C; by default k. A Python int makes the problem smaller, whereas an array lets all
            ranks share one compile.
        residual: E is "unstructured", "constant" (one variance for all ages) or "none".

    Derivatives with respect to the data come from the implicit function theorem, not through the iterations.
    """
    require_float64(mean_squares, df, shares, phi, start)
    n, k = phi.shape
    check_choice("The residual", residual, RESIDUALS)
    parameters = _Parameterisation(n, k, min(rank, k) if isinstance(rank, int) else k, residual)

    last = lax.stop_gradient(mean_squares[-1])
    scaling = jnp.eye(n) * lax.rsqrt(jnp.trace(last) / n) if residual == "constant" else small.inverse_cholesky(last)
    size, scaled_phi = jnp.max(shares), scaling @ phi
    inverse_r, r = lax.stop_gradient(orthogonalise(scaled_phi, scaled_phi))
    whitened = small.times_transpose(small.times(scaling, mean_squares), scaling)
    problem = _ScaledData(whitened, jnp.asarray(df, float), shares / size, scaled_phi @ inverse_r)
    loads = (phi != 0).any(0)[:, None] & (np.arange(k) < (k if rank is None else rank))
    free = parameters.pack(loads, np.ones((n, n)))
    theta, axes, (status, evaluations) = _minimum(parameters, tolerance, problem, size * r @ start @ r.T, free)
    problem, to_coefficients = problem.turned(axes), inverse_r @ axes

    def coefficients(at: Array) -> Array:
        root = small.times(to_coefficients, parameters.unpack(at)[0])
        return small.times_transpose(root, root) / size

    information = _held(_terms(parameters, problem, theta).information, free)
    spread = small.inverse_cholesky(information / 2) @ (
        vech(jax.vmap(jax.linearize(coefficients, theta)[1])(jnp.diag(free)))
    )
    unscaling = last @ scaling.T if residual != "constant" else jnp.eye(n) / scaling[0, 0]
    return WishartFit(
        coefficients(theta),
        unscaling @ parameters.unpack(theta)[1] @ unscaling.T,
        _deviance(theta, problem, parameters),
        spread.T @ spread,
        status == CONVERGED,
        evaluations.astype(int),
    )


def _held(matrix: Array, free: Array) -> Array:
    """Put the identity in the rows and columns of parameters that are not free."""
    return jnp.where(free[:, None] * free > 0, matrix, np.eye(len(free)))


def _deviance(theta: Array, problem: _ScaledData, parameters: _Parameterisation) -> Array:
    return wishart_deviance(parameters.expected(theta, problem), problem.mean_squares, problem.df)


def _terms(parameters: _Parameterisation, problem: _ScaledData, theta: Array) -> Derivatives:
    """Fisher's information, and the curvature that comes from writing C and E as squares."""
    expected, jvp = jax.linearize(lambda at: parameters.expected(at, problem), theta)
    value, slope = jax.value_and_grad(wishart_deviance)(expected, problem.mean_squares, problem.df)
    changes = jax.vmap(jvp)(jnp.eye(len(theta)))
    root = small.inverse_cholesky(expected)
    whitened = small.times_transpose(small.times(root, changes), root) * jnp.sqrt(problem.df)[:, None, None]
    whitened = whitened.reshape(len(theta), -1)
    curvature = jax.hessian(lambda at: (parameters.expected(at, problem) * slope).sum())(theta)
    return Derivatives(value, (changes * slope).sum((1, 2, 3)), whitened @ whitened.T, curvature)


class _Round(NamedTuple):
    """Where a round of the search ended. `theta` is on the `axes`; `guess` is C on the problem's own columns."""

    guess: Array
    axes: Array
    theta: Array
    status: Array
    evaluations: Array


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _minimum(
    parameters: _Parameterisation, tolerance: float, problem: _ScaledData, guess: Array, free: Array
) -> tuple[Array, ...]:
    """Return the parameters at the minimum, the axes that they are on, and the status and count of evaluations.

    A triangular factor is ill conditioned where a leading diagonal entry nears zero. So each round starts on the
    principal axes of the best C so far, and a slow round gives way to the next.
    """
    n, k = parameters.n, parameters.k
    unused = ~(problem.columns != 0).any(0)
    in_factor = parameters.pack(np.ones((k, k)), np.zeros((n, n))) > 0

    def search(last: _Round) -> _Round:
        values, axes = small.eigh(last.guess - jnp.diag(unused * (1 + jnp.abs(last.guess).sum())))
        factor = jnp.diag(jnp.sqrt(jnp.maximum(values, SMALLEST_START / (1 + last.evaluations))))
        start = free * jnp.where(in_factor, parameters.pack(factor, np.zeros((n, n))), last.theta)
        terms = functools.partial(_terms, parameters, problem.turned(axes))
        allowed = FIRST_ROUND + last.evaluations
        found = minimise(terms, start, free=free > 0, tolerance=tolerance, max_evaluations=allowed)
        root = small.times(axes, parameters.unpack(found.theta)[0])
        return _Round(root @ root.T, axes, found.theta, found.status, last.evaluations + found.evaluations)

    def unfinished(last: _Round) -> Array:
        return (last.status != CONVERGED) & (last.status != NOT_FINITE) & (last.evaluations < MOST_EVALUATIONS)

    theta = parameters.pack(np.zeros((k, k)), np.eye(n) * (0.7 if parameters.residual == "constant" else 1.0))
    end = lax.while_loop(unfinished, search, _Round(guess, jnp.eye(k), theta, jnp.int32(RUNNING), jnp.int32(0)))
    return end.theta, end.axes, jnp.stack([end.status, end.evaluations]).astype(float)


@_minimum.defjvp
def _minimum_jvp(
    parameters: _Parameterisation, tolerance: float, primals: tuple, tangents: tuple
) -> tuple[tuple, tuple]:
    problem, _, free = primals
    theta, axes, search = _minimum(parameters, tolerance, *primals)
    moved = optimum_tangent(
        lambda at, data: _deviance(at * free, data.turned(axes), parameters), theta, problem, tangents[0]
    )
    return (theta, axes, search), (moved, jnp.zeros_like(axes), jnp.zeros_like(search))
