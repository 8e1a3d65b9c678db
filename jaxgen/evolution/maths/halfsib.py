"""The balanced half-sib design: its mean squares, their sampling distribution, and the estimates that they give.

There are s sires, d dams per sire, and r offspring per dam in each of m environments. Matrices are K x K, for the
K = m n characters. No individual lives in two environments, so within-family matrices are block diagonal.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxgen.core.dimensions import Sizes, takes
from jaxgen.core.errors import InputError
from jaxgen.core.precision import require_float64
from jaxgen.core.types import AnyArray, Leaf
from jaxgen.numerics import small
from jaxgen.numerics.wishart import Bartlett, bartlett, bartlett_factor, normal_deviates, semidefinite_factor


class Strata(NamedTuple):
    """One K x K matrix for each level of the design: covariance components, or mean squares."""

    sire: Leaf
    dam: Leaf
    within: Leaf


class HalfSibDesign(NamedTuple):
    """The sizes of a design, as data: another design compiles nothing. Make one with `halfsib_design`."""

    dams: float
    offspring: float
    df: np.ndarray  # (3,) of the sire, dam and each within-family mean square
    tables: tuple[Bartlett, Bartlett, Bartlett]

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers of environments and of traits in each."""
        traits = self.tables[2].weights.shape[-1]
        return self.tables[0].weights.shape[-1] // traits, traits


def halfsib_design(sires: int, dams: int, offspring: int, *, environments: int, traits: int) -> HalfSibDesign:
    """Describe `sires` sires, `dams` dams per sire, and `offspring` per dam in each environment, with `traits` each."""
    if min(sires, dams, offspring) < 2:
        raise InputError(f"A half-sib design needs at least 2 sires, dams and offspring, not {sires, dams, offspring}.")
    df = sires - 1, sires * (dams - 1), sires * dams * (offspring - 1)
    size = environments * traits
    tables = bartlett(df[0], size), bartlett(df[1], size), bartlett(df[2], traits)
    return HalfSibDesign(float(dams), float(offspring), np.array(df, float), tables)


def _check_strata(function: str, design: HalfSibDesign, **strata: Strata) -> None:
    sizes = Sizes(function, K=design.shape[0] * design.shape[1])
    for name, own in strata.items():
        for level, matrix in zip(Strata._fields, own, strict=True):
            sizes.check(f"{name}.{level}", matrix, "... K K |")  # A level that is absent may be 0.


def diagonal_blocks(matrix: AnyArray, traits: int) -> AnyArray:
    """Return the (..., m, n, n) blocks on the diagonal of (..., K, K)."""
    blocks = [matrix[..., i : i + traits, i : i + traits] for i in range(0, matrix.shape[-1], traits)]
    return (np if isinstance(matrix, np.ndarray) else jnp).stack(blocks, axis=-3)


def block_diagonal(blocks: Array) -> Array:
    """Return the (..., K, K) matrix with these (..., m, n, n) blocks on its diagonal."""
    *stack, m, n, _ = blocks.shape
    return (blocks[..., :, :, None, :] * np.eye(m)[:, None, :, None]).reshape(*stack, m * n, m * n)


def genetic_and_phenotypic(components: Strata, design: HalfSibDesign) -> tuple[Array, Array]:
    """Return G = 4 Sigma_sire (K, K), and P (m, n, n), the diagonal blocks of the sum of the components."""
    _check_strata("genetic_and_phenotypic", design, components=components)
    return 4 * components.sire, diagonal_blocks(components.sire + components.dam + components.within, design.shape[1])


def expected_mean_squares(components: Strata, design: HalfSibDesign) -> Strata:
    """Return the expectations of the sire, dam and within-family mean squares."""
    _check_strata("expected_mean_squares", design, components=components)
    dam = components.within + design.offspring * components.dam
    return Strata(dam + design.offspring * design.dams * components.sire, dam, components.within)


def draw_mean_squares(key: Array, components: Strata, design: HalfSibDesign) -> Strata:
    """Draw the mean squares of one experiment. They are independent Wishart matrices, so no records are needed."""
    _check_strata("draw_mean_squares", design, components=components)
    require_float64(components)
    m, n = design.shape
    whole, block = m * n * (m * n + 1) // 2, n * (n + 1) // 2
    normals = normal_deviates(key, (2 * whole + m * block,))
    factors = (
        bartlett_factor(normals[:whole], design.tables[0]),
        bartlett_factor(normals[whole : 2 * whole], design.tables[1]),
        block_diagonal(bartlett_factor(normals[2 * whole :].reshape(m, block), design.tables[2])),
    )
    expectations = expected_mean_squares(components, design)
    roots = [small.times(semidefinite_factor(e), u) for e, u in zip(expectations, factors, strict=True)]
    return Strata(*(small.times_transpose(root, root) for root in roots))


@takes(matrix="* k k")
def clip(matrix: Array) -> Array:
    """Return the symmetric `matrix` (..., k, k) with its negative eigenvalues set to zero."""
    require_float64(matrix)
    matrix = jnp.asarray(matrix, float)
    if matrix.shape[-1] == 1:
        return jnp.maximum(matrix, 0.0)
    if matrix.shape[-1] > 2:
        # As (M + sign(M) M) / 2, which keeps its derivative where eigenvalues tie.
        values, vectors = small.eigh(matrix)
        product = small.times(small.times_transpose(vectors * jnp.sign(values)[..., None, :], vectors), matrix)
        return matrix / 2 + (product + product.mT) / 4
    # The eigenvalues are middle +/- radius, and the result is linear in the matrix.
    first, second, cross = matrix[..., :1, :1], matrix[..., 1:, 1:], matrix[..., :1, 1:]
    middle, squared = (first + second) / 2, ((first - second) / 2) ** 2 + cross**2
    radius = jnp.sqrt(jnp.where(squared > 0, squared, 1.0))
    rank_one = (middle + radius) / (2 * radius) * (matrix + (radius - middle) * np.eye(2))
    return jnp.where(middle**2 >= squared, jnp.where(middle > 0, matrix, 0.0), rank_one)


def estimate_components(mean_squares: Strata, design: HalfSibDesign, *, standardised: bool = True) -> Strata:
    """Return the moment estimates of the components, each with its negative eigenvalues set to zero.

    With `standardised`, characters are first divided by the root of their dam mean square, so that the estimates do
    not depend on units. Without it, they are clipped as measured, as by McCulloch, Boudreau and Via (1995).
    """
    _check_strata("estimate_components", design, mean_squares=mean_squares)
    variances = small.diagonal(jnp.asarray(mean_squares.dam))
    spread = jnp.sqrt(jnp.where(variances > 0, variances, 1.0))
    scale = spread[..., :, None] * spread[..., None, :] if standardised else 1.0
    sire = (mean_squares.sire - mean_squares.dam) / (design.offspring * design.dams)
    dam = (mean_squares.dam - mean_squares.within) / design.offspring
    return Strata(clip(sire / scale) * scale, clip(dam / scale) * scale, mean_squares.within)


def halfsib_loglik(components: Strata, mean_squares: Strata, design: HalfSibDesign) -> Array:
    """Return the restricted log-likelihood, without its constant: -1/2 sum of df (log|E| + tr(E^-1 M))."""
    _check_strata("halfsib_loglik", design, components=components, mean_squares=mean_squares)
    require_float64(components, mean_squares)
    whiten = small.inverse_cholesky(jnp.stack(expected_mean_squares(components, design)))
    traces = (small.times(whiten, jnp.stack(mean_squares)) * whiten).sum((-2, -1))
    return -(design.df * (small.logdet_from_inverse_factor(whiten) + traces)).sum() / 2
