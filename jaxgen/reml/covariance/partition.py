"""What the terms' covariances add up to: phenotypic covariance, heritability, correlations, components. Pure JAX."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxgen.core.shapes import pytree, static
from jaxgen.core.types import Leaf, PyTree
from jaxgen.numerics import small
from jaxgen.reml.covariance.parameters import RESIDUAL, RESIDUAL_CURVE
from jaxgen.reml.specification.model import Curve, Model, Roles

ByTerm = Mapping[str, Array]  # term -> covariance, as in `Fit.covariances`
TYPICAL_AGES = 64


class PartitionTerm(NamedTuple):
    name: str
    kind: str
    traits: tuple[int, ...]
    roles: Roles

    @property
    def slots(self) -> int:
        return len(self.roles.slots)


@pytree
class VariancePartition:
    """How each random term reaches an average record. Curves are averaged over the ages of the records."""

    moments: tuple[Leaf, ...]  # per term, the mean of phi phi'
    residual_basis: Leaf | None  # (ages, basis size)
    terms: tuple[PartitionTerm, ...] = static()
    n_traits: int = static()

    def among_traits(self, term: int, named: ByTerm, *, additive: bool = False) -> Array:
        """Return what a term adds to the covariance of a record's traits, or to the `additive` one, (k, k)."""
        entry, moments = self.terms[term], self.moments[term]
        matrix, slots = named[entry.name], entry.roles.weights(additive=additive)
        if entry.slots > 1 or len(moments) > 1:
            cells = matrix.reshape((entry.slots, len(entry.traits), len(moments)) * 2)
            matrix = jnp.einsum("satubv,su,tv->ab", cells, slots, moments)
        else:
            matrix = matrix * moments * slots
        selection = jnp.asarray(np.eye(self.n_traits)[list(entry.traits)])
        return matrix if entry.traits == tuple(range(self.n_traits)) else selection.T @ matrix @ selection

    def residual(self, named: ByTerm) -> Array:
        if self.residual_basis is None:
            return named[RESIDUAL]
        scales = jnp.exp(self.residual_basis @ named[RESIDUAL_CURVE].T / 2)
        return named[RESIDUAL] * (scales.T @ scales) / len(scales)

    def phenotypic(self, named: ByTerm) -> Array:
        return sum((self.among_traits(term, named) for term in range(len(self.terms))), self.residual(named))

    def genetic(self, named: ByTerm) -> Array:
        """Return the direct additive covariance among the traits; NaN for those that have none."""
        direct = [term for term, entry in enumerate(self.terms) if entry.roles.multiplier]
        has = np.isin(range(self.n_traits), [t for term in direct for t in self.terms[term].traits])
        absent = np.where(has & has[:, None], 0.0, np.nan)
        return sum((self.among_traits(term, named, additive=True) for term in direct), jnp.asarray(absent))

    def heritability(self, named: ByTerm) -> Array:
        return small.diagonal(self.genetic(named)) / small.diagonal(self.phenotypic(named))

    def quantities(self, named: ByTerm) -> dict[str, PyTree]:
        """Return the matrices that a result reports: `phenotypic`, and `components` (term -> `describe`)."""
        components: dict[str, PyTree] = {}
        terms = {RESIDUAL, *(term.name for term in self.terms)}
        matrices = {name: matrix for name, matrix in named.items() if name in terms or name.startswith(f"{RESIDUAL}[")}
        for order in {len(matrix) for matrix in matrices.values()}:  # Matrices of one size share their compiled code.
            names = [name for name, matrix in matrices.items() if len(matrix) == order]
            together = jax.vmap(describe)(jnp.stack([matrices[name] for name in names]))
            components |= {name: {key: stack[at] for key, stack in together.items()} for at, name in enumerate(names)}
        return {"phenotypic": self.phenotypic(named), "components": components}


def describe(covariance: Array) -> dict[str, Array]:
    """Return the matrix with its correlations (NaN at a variance of zero) and its principal components."""
    variances = small.diagonal(covariance)
    scale = jnp.where(variances > 0, jnp.where(variances > 0, variances, 1.0) ** -0.5, jnp.nan)
    values, vectors = small.eigh(covariance)
    correlation = covariance * scale * scale[:, None]
    return {"covariance": covariance, "correlation": correlation, "eigenvalues": values, "eigenvectors": vectors}


def typical_ages(curve: Curve) -> np.ndarray:
    """Return evenly spaced quantiles of the records' ages, which stand for them in averages."""
    return np.quantile(curve.ages, (np.arange(TYPICAL_AGES) + 0.5) / TYPICAL_AGES, method="inverted_cdf")


def make_partition(
    terms: Sequence[PartitionTerm], bases: Sequence[np.ndarray | None], residual_basis: np.ndarray | None, n_traits: int
) -> VariancePartition:
    """`bases` hold each term's basis functions at its typical ages."""
    moments = tuple(np.ones((1, 1)) if values is None else values.T @ values / len(values) for values in bases)
    return VariancePartition(moments, residual_basis, tuple(terms), n_traits)


def partition_of_model(model: Model) -> VariancePartition:
    def values(curve: Curve | None) -> np.ndarray | None:
        return None if curve is None else curve.basis.values(typical_ages(curve))

    terms = [PartitionTerm(term.name, term.kind, term.traits, term.roles) for term in model.random]
    return make_partition(
        terms, [values(t.curve) for t in model.random], values(model.residual.curve), len(model.traits)
    )
