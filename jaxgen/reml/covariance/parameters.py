"""The map from one parameter vector to every covariance of a model. Blocks are the random terms, then the residuals."""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxgen.core.shapes import pytree, static
from jaxgen.core.types import AnyArray, Leaf
from jaxgen.numerics import small
from jaxgen.reml.covariance.own_parameters import Packing
from jaxgen.reml.covariance.structures import AnyStructure, Parameterisation

RESIDUAL, RESIDUAL_CURVE = "residual", "residual.curve"


class Covariances(NamedTuple):
    """A point at which to evaluate. An engine reads each random term from `factors` or from `matrices`."""

    factors: tuple[Array, ...]  # per random term, (q, m)
    matrices: tuple[Array, ...]  # per random term, (q, q): the factor times its transpose
    residual: Array  # (classes, k, k)
    curve: Array | None  # (k, basis size): coefficients of the log of a multiplier on each residual variance
    levels: tuple[Array, ...] = ()  # the parameters of each relationship that has any


@pytree
class Parameters:
    """The vector holds each block's parameters, those of the residual's variance curve, and the relationships'."""

    parameterisations: tuple[Parameterisation, ...]  # of the blocks, and then of the relationships
    roots: tuple[Leaf, ...]  # per random term, the Cholesky factor of its reference scale
    inverse_roots: tuple[Leaf, ...]
    floors: Leaf  # (classes, k, k), added to each residual matrix so that the equations can invert it
    class_shares: Leaf  # (classes, k): the share of each trait's records in each class
    curve_frame: Leaf  # (basis size - 1, basis size) or None
    structures: tuple[AnyStructure, ...] = static()
    names: tuple[str, ...] = static()
    packings: tuple[tuple[str, Packing], ...] = static(default=())  # of each relationship, after its first term

    @property
    def slices(self) -> list[slice]:
        """Each block's parameters."""
        ends = np.cumsum([0, *(structure.size for structure in self.structures)]).tolist()
        return [slice(*ends[block : block + 2]) for block in range(len(self.structures))]

    @property
    def curve_slice(self) -> slice:
        first = self.slices[-1].stop
        return slice(first, first + (0 if self.curve_frame is None else self.floors.shape[-1] * len(self.curve_frame)))

    @property
    def level_slices(self) -> list[slice]:
        ends = np.cumsum([self.curve_slice.stop, *(packing.size for _, packing in self.packings)]).tolist()
        return [slice(*ends[at : at + 2]) for at in range(len(self.packings))]

    def levels(self, theta: AnyArray) -> tuple[AnyArray, ...]:
        """Return each relationship's parameters, in its own units. `theta` may have further axes."""
        pairs = zip(self.level_slices, self.parameterisations[len(self.structures) :], strict=True)
        return tuple((theta[own].T * parameterisation.scale).T for own, parameterisation in pairs)

    def factors(self, theta: Array) -> list[Array]:
        """Return each block's factor."""
        blocks = zip(self.structures, self.slices, self.parameterisations, strict=False)
        return [structure.factor(theta[own], parameterisation) for structure, own, parameterisation in blocks]

    def covariances(self, theta: Array) -> Covariances:
        factors, terms = self.factors(theta), len(self.roots)
        matrices = [small.times_transpose(factor, factor) for factor in factors]
        curve = None
        if self.curve_frame is not None:
            curve = theta[self.curve_slice].reshape(self.floors.shape[-1], -1) @ self.curve_frame
        residual = jnp.stack(matrices[terms:]) + self.floors
        return Covariances(tuple(factors[:terms]), tuple(matrices[:terms]), residual, curve, self.levels(theta))

    def named(self, covariances: Covariances) -> dict[str, Array]:
        """Return term -> matrix. With classes, `residual` is their average over the records."""
        matrices: Sequence[Array] = [*covariances.matrices, *covariances.residual]
        named = dict(zip(self.names, matrices, strict=True))
        if RESIDUAL not in named:
            weights = self.class_shares**0.5
            named[RESIDUAL] = (covariances.residual * weights[:, :, None] * weights[:, None, :]).sum(0)
        if covariances.curve is not None:
            named[RESIDUAL_CURVE] = covariances.curve
        for (term, packing), own in zip(self.packings, covariances.levels, strict=True):
            named |= {parameter_key(term, name): value for name, value in packing.by_name(own).items()}
        return named


def parameter_key(term: str, name: str) -> str:
    """Return the key under which a relationship's parameter stands beside the covariances."""
    return f"{term}.{name}"
