"""Factor, solve and invert one large symmetric matrix.

Factors and solves have forward derivatives only, which is all that `envelope` needs of them.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxgen.numerics import blas
from jaxgen.numerics.batching import library_call

INVERSE_BLOCK, MOST_BLOCKS = 80, 8


@jax.custom_jvp
@library_call
def cholesky(a: Array) -> Array:
    """Return the lower factor of symmetric `a` (n, n); NaN if it is not positive definite."""
    if len(a) <= blas.SAFE_ORDER:
        return lax.linalg.cholesky(a, symmetrize_input=False)
    return _cholesky_by_panels(a, blas.SAFE_ORDER // 4)


def _cholesky_by_panels(a: Array, width: int) -> Array:
    """LAPACK sees only the diagonal blocks, since OpenBLAS can crash on the whole matrix; see `blas`."""
    panels: list[Array] = []
    for start in range(0, len(a), width):
        column = a[start:, start : start + width]
        rows, size = column.shape
        for earlier in panels:
            column -= earlier[-rows:] @ earlier[-rows:][:size].T
        corner = lax.linalg.cholesky(column[:size], symmetrize_input=False)
        below = lax.linalg.triangular_solve(corner, column[size:], left_side=False, lower=True, transpose_a=True)
        panels.append(jnp.concatenate([corner, below]))
    return jnp.concatenate([jnp.pad(panel, ((len(a) - len(panel), 0), (0, 0))) for panel in panels], axis=1)


def _solver(transpose: bool) -> Callable[[Array, Array], Array]:
    @jax.custom_jvp
    @library_call
    def solve(factor: Array, b: Array) -> Array:
        return lax.linalg.triangular_solve(factor, b, left_side=True, lower=True, transpose_a=transpose)

    @solve.defjvp
    def _(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
        x, change = solve(*primals), tangents[0].T if transpose else tangents[0]
        return x, solve(primals[0], tangents[1] - change @ x)

    return solve


solve_lower, solve_upper = _solver(False), _solver(True)  # L^-1 b and L^-T b, for the factor L and b (n, c)


@cholesky.defjvp
def _cholesky_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    factor = cholesky(primals[0])
    change = solve_lower(factor, solve_lower(factor, tangents[0]).T)
    return factor, factor @ (jnp.tril(change) + jnp.tril(change, -1)) / 2


def logdet(factor: Array) -> Array:
    """Return log|L L'|."""
    return 2 * jnp.log(jnp.diagonal(factor)).sum()


@jax.custom_jvp
@library_call
def inverse(factor: Array) -> Array:
    """Return (L L')^-1, growing it block by block from the last corner (Takahashi, Fagan & Chen 1973).

    This takes about a third of the arithmetic of two solves against the identity.
    """
    n = len(factor)
    width = -(-n // min(MOST_BLOCKS, -(-n // INVERSE_BLOCK)))
    known = jnp.zeros((0, 0))
    for end in range(n, 0, -width):
        start = max(0, end - width)
        # No left operand is transposed: XLA's product is then three times as quick on a CPU.
        root = solve_upper(factor[start:end, start:end], jnp.eye(end - start))
        if end == n:
            known = root @ root.T
            continue
        multipliers = root @ factor[end:, start:end].T
        side = -(multipliers @ known)
        known = jnp.block([[root @ root.T - side @ multipliers.T, side], [side.T, known]])
    return known


@inverse.defjvp
def _inverse_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    found = inverse(*primals)
    half = found @ tangents[0] @ solve_lower(primals[0], jnp.eye(len(found)))
    return found, -half - half.T


@jax.custom_jvp
def inverse_and_logdet(a: Array) -> tuple[Array, Array]:
    """Return the inverse and log|a|, with derivatives in both modes."""
    factor = cholesky(a)
    return inverse(factor), logdet(factor)


@inverse_and_logdet.defjvp
def _inverse_and_logdet_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[tuple, tuple]:
    found, change = inverse_and_logdet(*primals), tangents[0]
    return found, (-found[0] @ change @ found[0], (found[0] * change).sum())
