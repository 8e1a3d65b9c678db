"""The map from one parameter vector to every covariance of a model. Blocks are the random terms, then the residuals."""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxgen.core.shapes import pytree, static
from jaxgen.core.types import Leaf
from jaxgen.numerics import small
from jaxgen.reml.covariance.structures import AnyStructure, Parameterisation

RESIDUAL, RESIDUAL_CURVE = "residual", "residual.curve"


class Covariances(NamedTuple):
    """A point at which to evaluate. An engine reads each random term from `factors` or from `matrices`."""

    factors: tuple[Array, ...]  # per random term, (q, m)
    matrices: tuple[Array, ...]  # per random term, (q, q): the factor times its transpose
    residual: Array  # (classes, k, k)
    curve: Array | None  # (k, basis size): coefficients of the log of a multiplier on each residual variance


@pytree
class Parameters:
    parameterisations: tuple[Parameterisation, ...]
    roots: tuple[Leaf, ...]  # per random term, the Cholesky factor of its reference scale
    inverse_roots: tuple[Leaf, ...]
    floors: Leaf  # (classes, k, k), added to each residual matrix so that the equations can invert it
    class_shares: Leaf  # (classes, k): the share of each trait's records in each class
    curve_frame: Leaf  # (basis size - 1, basis size) or None
    structures: tuple[AnyStructure, ...] = static()
    names: tuple[str, ...] = static()

    @property
    def slices(self) -> list[slice]:
        """Each block's parameters; those of the residual's variance curve follow."""
        ends = np.cumsum([0, *(structure.size for structure in self.structures)]).tolist()
        return [slice(*ends[block : block + 2]) for block in range(len(self.structures))]

    def factors(self, theta: Array) -> list[Array]:
        """Return each block's factor."""
        blocks = zip(self.structures, self.slices, self.parameterisations, strict=True)
        return [structure.factor(theta[own], parameterisation) for structure, own, parameterisation in blocks]

    def covariances(self, theta: Array) -> Covariances:
        factors, terms = self.factors(theta), len(self.roots)
        matrices = [small.times_transpose(factor, factor) for factor in factors]
        curve = None
        if self.curve_frame is not None:
            curve = theta[self.slices[-1].stop :].reshape(self.floors.shape[-1], -1) @ self.curve_frame
        residual = jnp.stack(matrices[terms:]) + self.floors
        return Covariances(tuple(factors[:terms]), tuple(matrices[:terms]), residual, curve)

    def named(self, covariances: Covariances) -> dict[str, Array]:
        """Return term -> matrix. With classes, `residual` is their average over the records."""
        matrices: Sequence[Array] = [*covariances.matrices, *covariances.residual]
        named = dict(zip(self.names, matrices, strict=True))
        if RESIDUAL not in named:
            weights = self.class_shares**0.5
            named[RESIDUAL] = (covariances.residual * weights[:, :, None] * weights[:, None, :]).sum(0)
        if covariances.curve is not None:
            named[RESIDUAL_CURVE] = covariances.curve
        return named
