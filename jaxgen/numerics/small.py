"""Linear algebra on stacks of small matrices, shaped (..., k, k).

On a CPU, products and factors are elementwise, so they batch freely: batched LAPACK is slow at these sizes and can
deadlock on few cores. A matrix that is not positive definite gives NaN.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxgen.numerics.batching import library_call

# Past these sizes, written-out arithmetic costs more to compile than it saves.
UNROLLED_FACTOR = 3
UNROLLED_PRODUCT = 4


def times_transpose(a: Array, b: Array) -> Array:
    """Return a @ b' for a (..., i, k) and b (..., j, k)."""
    if not 0 < a.shape[-1] <= UNROLLED_PRODUCT:
        return a @ b.mT
    products = [a[..., :, j : j + 1] * b[..., None, :, j] for j in range(a.shape[-1])]
    return sum(products[1:], products[0])


def times(a: Array, b: Array, *, unroll: int = UNROLLED_PRODUCT) -> Array:
    """Return a @ b for a (..., i, k) and b (..., k, j)."""
    if not 0 < a.shape[-1] <= unroll:
        return a @ b
    products = [a[..., :, j : j + 1] * b[..., j : j + 1, :] for j in range(a.shape[-1])]
    return sum(products[1:], products[0])


def diagonal(a: Array) -> Array:
    """Return the diagonals (..., k), without the gather that `jnp.diagonal` may need."""
    return (a * np.eye(a.shape[-1])).sum(-1)


def eliminate(a: Array, *, floor: float | None = None) -> tuple[Array, Array]:
    """Return lower-triangular W and the pivots (..., k) of symmetric elimination; W a W' = I if all are positive.

    With a `floor`, each pivot acts as its size, and at least that. W'W is then positive definite whatever `a` is.
    """
    k = a.shape[-1]
    index = np.arange(k)

    def pivot_on(j: int | Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        rest, w = carry
        pivot = rest[..., j, j, None]
        scale = lax.rsqrt(pivot if floor is None else jnp.maximum(jnp.abs(pivot), floor))
        column = jnp.where(index > j, rest[..., :, j] * scale, 0.0)
        row = w[..., j, :] * scale
        w = jnp.where(index[:, None] == j, row[..., None, :], w - column[..., :, None] * row[..., None, :])
        return rest - column[..., :, None] * column[..., None, :], w

    carry = a, jnp.zeros_like(a) + np.eye(k)
    if k <= UNROLLED_FACTOR:
        for j in range(k):
            carry = pivot_on(j, carry)
    else:  # `fori_loop` would be a scan, for which `runner/lanes_last.py` has no rule.
        carry = lax.while_loop(lambda now: now[0] < k, lambda now: (now[0] + 1, pivot_on(*now)), (0, carry))[1]
    return carry[1], diagonal(carry[0])


@jax.custom_jvp
def inverse_cholesky(a: Array) -> Array:
    """Return the inverse W of the lower Cholesky factor, so that W a W' = I."""
    if a.shape[-1] <= UNROLLED_FACTOR:
        return lax.rsqrt(a) if a.shape[-1] == 1 else eliminate(a)[0]
    return lax.platform_dependent(a, cpu=lambda a: eliminate(a)[0], default=_by_library)


def _by_library(a: Array) -> Array:
    """On a GPU each pivot of a loop would be a launch of its own."""
    eye = jnp.broadcast_to(jnp.eye(a.shape[-1]), a.shape)
    return lax.linalg.triangular_solve(lax.linalg.cholesky(a), eye, left_side=True, lower=True)


@inverse_cholesky.defjvp
def _inverse_cholesky_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    # Differentiating through the loop would store every intermediate matrix.
    w, k = inverse_cholesky(primals[0]), primals[0].shape[-1]
    change = times_transpose(times(w, (tangents[0] + tangents[0].mT) / 2), w)
    return w, -times(change * (np.tri(k) - np.eye(k) / 2), w)


def cholesky(a: Array) -> Array:
    """Return the lower factor L, with L L' = a."""
    return times_transpose(a, inverse_cholesky(a)) * np.tri(a.shape[-1])


def logdet_from_inverse_factor(w: Array) -> Array:
    """Return log|a| from W = inverse_cholesky(a)."""
    return -2 * jnp.log(diagonal(w)).sum(-1)


def logdet(a: Array) -> Array:
    """Return log|a| for positive definite a."""
    return logdet_from_inverse_factor(inverse_cholesky(a))


def solve(a: Array, b: Array) -> Array:
    """Return a^-1 b for positive definite a. `b` is (..., k) if it has fewer axes than `a`, else (..., k, c)."""
    if b.ndim < a.ndim:
        return solve(a, jnp.broadcast_to(b, jnp.broadcast_shapes(b.shape, a.shape[:-1]))[..., None])[..., 0]
    w = inverse_cholesky(a)
    return times(w.mT, times(w, b))


@jax.custom_jvp
def eigh(a: Array) -> tuple[Array, Array]:
    """Return eigenvalues in falling order, and eigenvectors in columns with their largest entries positive.

    At tied eigenvalues the vectors' derivative leaves out the tied pair, where JAX's own is not finite.
    """
    if a.shape[-1] == 1:
        return a[..., 0], jnp.ones_like(a)
    if a.shape[-1] == 2:
        return _eigh_of_two(a)
    return jnp.vectorize(_falling_eigh, signature="(k,k)->(k),(k,k)")(a)


def _eigh_of_two(a: Array) -> tuple[Array, Array]:
    """One Jacobi rotation (Golub & Van Loan 2013, 8.5.2). A call to LAPACK for each matrix slows two-trait refits."""
    first, second, cross = a[..., 0, 0], a[..., 1, 1], (a[..., 0, 1] + a[..., 1, 0]) / 2
    gap = (first - second) / 2
    span = jnp.abs(gap) + jnp.hypot(gap, cross)
    tangent = jnp.where(gap < 0, -cross, cross) / jnp.where(span > 0, span, 1.0)
    cosine = lax.rsqrt(1 + tangent**2)
    values = jnp.stack([first + tangent * cross, second - tangent * cross], -1)
    vectors = cosine[..., None, None] * (np.eye(2) + tangent[..., None, None] * np.array([[0, -1], [1, 0]]))
    is_rising = (gap < 0)[..., None]
    return jnp.where(is_rising, values[..., ::-1], values), jnp.where(is_rising[..., None], vectors[..., ::-1], vectors)


@library_call
def _falling_eigh(a: Array) -> tuple[Array, Array]:
    """With the largest variances first, LAPACK keeps the digits of traits in small units, up to order 25."""
    order = jnp.argsort(-jnp.abs(diagonal(a)))
    values, vectors = jnp.linalg.eigh(a[order][:, order])
    vectors = vectors[jnp.argsort(order)]
    largest = jnp.take_along_axis(vectors, jnp.abs(vectors).argmax(0, keepdims=True), axis=0)
    return values[::-1], (vectors * jnp.sign(largest))[:, ::-1]


@eigh.defjvp
def _eigh_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
    values, vectors = eigh(primals[0])
    change = times(vectors.mT, times((tangents[0] + tangents[0].mT) / 2, vectors))
    gap = values[..., None, :] - values[..., :, None]
    tied = jnp.abs(gap) <= 1e-14 * jnp.abs(values).max(-1)[..., None, None]
    weights = jnp.where(tied, 0.0, 1 / jnp.where(tied, 1.0, gap))
    return (values, vectors), (diagonal(change), times(vectors, change * weights))


def filled(entries: Array, mask: np.ndarray) -> Array:
    """Return an array of zeros with `entries` in the true cells of `mask`, row by row."""
    return jnp.concatenate([np.zeros(1), entries])[np.cumsum(mask, dtype=np.int32).reshape(mask.shape) * mask]
