"""Factor, solve and invert one large symmetric matrix.

Under `vmap` the LAPACK calls run one after another, because their batched forms can deadlock on few cores.
They have forward derivatives only, which is all that a Hessian needs of them.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import sequential_vmap

from jaxgen.numerics import blas

INVERSE_BLOCK, MOST_BLOCKS = 384, 8


@jax.custom_jvp
@sequential_vmap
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
    @sequential_vmap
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


def inverse(factor: Array) -> Array:
    """Return (L L')^-1, growing it block by block from the last corner (Takahashi, Fagan & Chen 1973).

    This takes about a third of the arithmetic of two solves against the identity.
    """
    n = len(factor)
    width = -(-n // min(MOST_BLOCKS, -(-n // INVERSE_BLOCK)))
    known = jnp.zeros((0, 0))
    for end in range(n, 0, -width):
        start = max(0, end - width)
        w = solve_lower(factor[start:end, start:end], jnp.eye(end - start))
        if end == n:
            known = w.T @ w
            continue
        multipliers = factor[end:, start:end] @ w
        side = -(known @ multipliers)
        known = jnp.block([[w.T @ w - multipliers.T @ side, side.T], [side, known]])
    return known
