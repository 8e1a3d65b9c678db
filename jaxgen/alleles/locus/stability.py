"""Equilibria of constant selection, and their stability."""

import itertools
from dataclasses import dataclass, replace

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike
from scipy.linalg import null_space

from jaxgen.alleles.maths.likelihood import genotype_index
from jaxgen.alleles.read import arguments
from jaxgen.core.errors import InputError
from jaxgen.inference.delta import SamplingError

MOST_ALLELES = 14  # every subset of the alleles is tried
TIE = 1e-9


@dataclass(frozen=True, eq=False)
class Equilibrium:
    """Frequencies that selection leaves unchanged. `stability` is `stable`, `unstable` or `neutral`."""

    frequencies: np.ndarray
    mean_fitness: float
    stability: str
    interior: bool
    se: np.ndarray | None = None


def equilibria(fitness: ArrayLike) -> tuple[Equilibrium, ...]:
    """Every equilibrium of a fitness matrix, or of its upper triangle, from most alleles to fewest.

    One that is not unique, or that ties with an absent allele, is `neutral`.
    """
    matrix = arguments.symmetric("Fitnesses", fitness)
    k = len(matrix)
    if k > MOST_ALLELES:
        raise InputError(f"Equilibria are listed for up to {MOST_ALLELES} alleles, not {k}.")
    subsets = (subset for size in range(k, 0, -1) for subset in itertools.combinations(range(k), size))
    return tuple(filter(None, (_on(matrix, list(subset)) for subset in subsets)))


def _on(matrix: np.ndarray, present: list[int]) -> Equilibrium | None:
    """Solve W p = wbar 1 and sum p = 1 among the alleles present. This also serves a singular W."""
    size, scaled = len(present), matrix / matrix.max()
    own, ones = scaled[np.ix_(present, present)], np.ones((size, 1))
    system, target = np.block([[own, -ones], [ones.T, np.zeros((1, 1))]]), np.eye(size + 1)[-1]
    solution = np.linalg.lstsq(system, target, rcond=TIE)[0]
    if np.abs(system @ solution - target).max() > TIE or solution[:-1].min() <= TIE:
        return None
    frequencies = np.zeros(len(matrix))
    frequencies[present] = solution[:-1] / solution[:-1].sum()
    # Selection climbs mean fitness, so a stable point is a peak of it that no absent allele can invade.
    tangent = null_space(ones.T)
    gains = np.r_[
        np.linalg.eigvalsh(tangent.T @ own @ tangent), np.delete(scaled @ frequencies - solution[-1], present)
    ]
    stability = "unstable" if gains.max() > TIE else "stable" if gains.max() < -TIE else "neutral"
    return Equilibrium(frequencies, float(frequencies @ matrix @ frequencies), stability, size == len(matrix))


def with_errors(matrix: np.ndarray, spread: SamplingError) -> tuple[Equilibrium, ...]:
    """The interior equilibrium and all that are not unstable, with errors from the spread of the triangle."""
    if len(matrix) > MOST_ALLELES:
        return ()
    kept = [point for point in equilibria(matrix) if point.interior or point.stability != "unstable"]
    triangle = matrix[np.triu_indices(len(matrix))]
    for place, point in enumerate(kept):
        if np.count_nonzero(point.frequencies) > 1 and point.stability != "neutral":
            slopes = np.asarray(_slopes(triangle, point.frequencies > 0))
            kept[place] = replace(point, se=np.where(point.frequencies > 0, spread.of(slopes).se, np.nan))
    return tuple(sorted(kept, key=lambda point: (not point.interior, point.stability != "stable", -point.mean_fitness)))


@jax.jit
@jax.jacfwd
def _slopes(triangle: Array, present: Array) -> Array:
    k = len(present)
    own = jnp.where(present & present[:, None], triangle[genotype_index(k)], np.eye(k))
    system = jnp.block([[own, -1.0 * present[:, None]], [1.0 * present, jnp.zeros(1)]])
    return jnp.linalg.solve(system, np.eye(k + 1)[-1])[:k]
