"""Fitness models: from a vector of values to the matrix W.

A built-in model's values are non-negative, are all 1 without selection, and matter only in ratio. Its structure is
data, so models of one size share a compiled program.
"""

from collections.abc import Callable, Mapping, Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxgen.alleles.maths.likelihood import genotype_index
from jaxgen.alleles.read import arguments
from jaxgen.core.checks import check_number
from jaxgen.core.errors import InputError
from jaxgen.core.messages import listed, quoted
from jaxgen.core.shapes import pytree, static

NAMES = ("general", "additive", "multiplicative", "dominant", "recessive")
FIXED_H, CUSTOM = "fixed h", "custom"
FitnessFunction = Callable[[dict[str, Array], Array, Array], Array]


@pytree
class FitnessModel:
    """W = basis @ values, or their outer product, or a user's `function` of the parameters called `names`.

    `contrast` (2, 2, K) writes s and h as ratios of sums over the K genotypes.
    """

    basis: np.ndarray
    is_product: np.ndarray
    contrast: np.ndarray
    function: FitnessFunction | None = static(default=None)
    names: tuple[str, ...] = static(default=())

    @property
    def k(self) -> int:
        return self.basis.shape[0]

    @property
    def size(self) -> int:
        return self.basis.shape[2]

    @property
    def is_custom(self) -> bool:
        return self.function is not None

    @property
    def free(self) -> int:
        return self.size - (not self.is_custom)

    def matrix(self, values: Array, frequencies: Array | None = None, generation: Array | None = None) -> Array:
        if self.function is not None:
            matrix = jnp.asarray(self.function(dict(zip(self.names, values, strict=True)), frequencies, generation))  # type: ignore[arg-type]
            return jnp.where(matrix >= 0, matrix, jnp.nan)
        if self.size == self.k * (self.k + 1) // 2:
            return values[genotype_index(self.k)]
        linear = (self.basis * values).sum(-1)
        return jnp.where(self.is_product, values[:, None] * values, linear) if self.size == self.k else linear

    def fitness(self, values: Array) -> Array | Callable[[Array, Array], Array]:
        """What `frequency_path` takes."""
        if self.is_custom:
            return lambda frequencies, generation: self.matrix(values, frequencies, generation)
        return self.matrix(values)

    def values_near(self, matrix: np.ndarray) -> np.ndarray:
        """The values, averaging 1, whose matrix is closest to this one."""
        if self.is_product:
            values = np.sqrt(np.diag(matrix))
        else:
            values = np.maximum(np.linalg.lstsq(self.basis.reshape(-1, self.size), matrix.ravel())[0], 0)
        return values / max(values.mean(), 1e-300)


def model_name(model: object, h: float | None) -> str:
    if callable(model):
        name = CUSTOM
    elif (name := "general" if model is None else str(model).lower()) not in NAMES:
        raise InputError(f"There is no model {quoted(model)}. Choose among {listed(NAMES)}, or fix the dominance h.")
    if h is not None and model is not None:
        raise InputError("Give a model or a fixed dominance h, not both.")
    return name if h is None else FIXED_H


def built_in(name: str, k: int, focal: int, h: float | None = None) -> FitnessModel:
    """Dominance models set the focal allele against all others together."""
    if name == "general":
        basis = np.eye(k * (k + 1) // 2)[genotype_index(k)]
    elif name in ("additive", "multiplicative"):
        basis = (np.eye(k)[:, None] + np.eye(k)) / 2
    else:
        h = check_number("h", {"dominant": 1.0, "recessive": 0.0}.get(name, h), -100, 100)
        # By copies of the focal allele. The two values are the extreme fitnesses, so the third is never negative.
        if h > 1:
            by_copies = [[0, 1], [1, 0], [1 / h, 1 - 1 / h]]
        elif h < 0:
            by_copies = [[-h / (1 - h), 1 / (1 - h)], [0, 1], [1, 0]]
        else:
            by_copies = [[0, 1], [h, 1 - h], [1, 0]]
        is_focal = (np.arange(k) == focal).astype(int)
        basis = np.array(by_copies, float)[is_focal[:, None] + is_focal]
    return FitnessModel(basis, np.array(name == "multiplicative"), _contrast(k, focal))


def custom(
    function: FitnessFunction, parameters: Mapping[str, float] | None, k: int
) -> tuple[FitnessModel, np.ndarray]:
    """Return a user's model and its first values, after trying it once."""
    if not isinstance(parameters, Mapping) or not parameters:
        raise InputError("A model of your own needs `parameters`: a dict from each name to a starting value.")
    first = np.array([check_number(f"Parameter {name!r}", value, -1e9, 1e9) for name, value in parameters.items()])
    names, frequencies = tuple(map(str, parameters)), np.arange(1, k + 1) / (k * (k + 1) / 2)
    trial = function(dict(zip(names, jnp.asarray(first), strict=True)), jnp.asarray(frequencies), jnp.array(0))
    if np.shape(trial) != (k, k):
        raise InputError(f"The fitness function must return a {k} x {k} matrix, not one of shape {np.shape(trial)}.")
    arguments.symmetric("The fitnesses at the starting parameters", trial)
    return unchecked(function, names, k), first


def unchecked(function: FitnessFunction, names: tuple[str, ...], k: int) -> FitnessModel:
    return FitnessModel(np.zeros((k, k, len(names))), np.array(False), _contrast(k, 0), function, names)


def genotypes(alleles: Sequence[str]) -> tuple[str, ...]:
    return tuple(f"{alleles[i]}/{alleles[j]}" for i, j in np.transpose(np.triu_indices(len(alleles))).tolist())


def selection_names(name: str, k: int) -> tuple[str, ...]:
    """Which of s and h this model estimates."""
    if name == CUSTOM or (k > 2 and name in ("general", "additive", "multiplicative")):
        return ()
    return ("s", "h") if name == "general" else ("s",)


def _contrast(k: int, focal: int) -> np.ndarray:
    other, pick = int(focal == 0), np.eye(k * (k + 1) // 2)[genotype_index(k)]
    none, one, two = pick[other, other], pick[focal, other], pick[focal, focal]
    return np.array([[two - none, none], [one - none, two - none]])
