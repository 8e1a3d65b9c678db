"""Covariance structures: each maps unconstrained parameters to a factor, so every covariance is semidefinite.

The host centres each parameterisation on a current estimate. The parameters then have no units and are of order 1,
and the estimate's principal components come first, which keeps a trapezoidal factor well conditioned.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxgen.core.errors import InputError
from jaxgen.core.types import Leaf, PyTree
from jaxgen.numerics import small
from jaxgen.reml.covariance.own_parameters import Packing, own_scale, pack


class Factored(NamedTuple):
    """One covariance as its factor, on the host."""

    factor: np.ndarray  # (q, width)
    parameters: np.ndarray | None = None  # of a user's structure


class Parameterisation(NamedTuple):
    """The units of one block's parameters: the axes (q, q) of its factor, and a scale for each row or parameter."""

    frame: Leaf
    scale: Leaf


def principal_factor(covariance: np.ndarray, reference: np.ndarray) -> np.ndarray:
    """Return a square factor whose columns carry falling shares of the positive definite `reference`."""
    root = np.linalg.cholesky(reference)
    white = np.linalg.inv(root)
    shares, axes = np.linalg.eigh(white @ covariance @ white.T)
    return (root @ axes * np.sqrt(np.maximum(shares, 0)))[:, ::-1]


@dataclass(frozen=True)
class FactorAnalytic:
    """`rank` principal components (Kirkpatrick & Meyer 2004), with a diagonal added if `specific`."""

    order: int
    rank: int
    specific: bool = False

    @property
    def size(self) -> int:
        return self.rank * (2 * self.order - self.rank + 1) // 2 + self.specific * self.order

    @property
    def width(self) -> int:
        return self.rank + self.specific * self.order

    @property
    def columns(self) -> np.ndarray:
        """The component that each parameter belongs to; -1 for a specific variance."""
        return np.r_[np.nonzero(self._mask.T)[0], np.full(self.specific * self.order, -1)]

    @property
    def _mask(self) -> np.ndarray:
        return np.tri(self.order, self.rank, dtype=bool)

    def factor(self, theta: Array, parameterisation: Parameterisation) -> Array:
        common = self.size - self.specific * self.order
        parts = [small.times(parameterisation.frame, small.filled(theta[:common], self._mask.T).T)] if self.rank else []
        if self.specific:
            parts.append(np.eye(self.order) * (parameterisation.scale * theta[common:]))
        return jnp.concatenate(parts, axis=1)

    def approximate(self, covariance: np.ndarray, reference: np.ndarray) -> Factored:
        return self.completed(principal_factor(covariance, reference)[:, : self.rank], covariance)

    def completed(self, common: np.ndarray, covariance: np.ndarray) -> Factored:
        """Return a covariance with these common columns; specific variances take what those leave of `covariance`."""
        if not self.specific:
            return Factored(common)
        rest = np.maximum(np.diag(covariance) - (common**2).sum(1), 0.1 * np.diag(covariance))
        return Factored(np.c_[common, np.diag(np.sqrt(rest))])

    def locate(self, factored: Factored, reference: np.ndarray, least: float) -> tuple[np.ndarray, Parameterisation]:
        """Return parameters for a covariance, on axes centred on it. No column is shorter than `least`."""
        root, scale = np.linalg.cholesky(reference), np.sqrt(np.diag(reference))
        axes, lengths = np.eye(self.order), np.zeros(0)
        if self.rank:
            axes, lengths, _ = np.linalg.svd(np.linalg.solve(root, factored.factor[:, : self.rank]))
            axes = axes * np.sign(axes[np.abs(axes).argmax(0), np.arange(self.order)])
        theta = (np.eye(self.order, self.rank) * np.maximum(lengths, least)).T[self._mask.T]
        if self.specific:
            theta = np.r_[theta, np.maximum(np.abs(np.diag(factored.factor[:, self.rank :])) / scale, least)]
        return theta, Parameterisation(root @ axes, scale)


@dataclass(frozen=True)
class ZeroPattern:
    """Full rank, but with some entries held at zero. A false diagonal cell of `free` removes a whole coefficient."""

    free: tuple[tuple[bool, ...], ...]

    @property
    def order(self) -> int:
        return len(self.free)

    @property
    def width(self) -> int:
        return self.order

    @property
    def size(self) -> int:
        return int(np.tril(self.free).sum())

    @property
    def cells(self) -> list[tuple[int, int]]:
        """The entry of the factor that each parameter is."""
        order, free, _ = self._elimination
        return [(int(order[row]), int(column)) for column, row in np.argwhere(free.T)]

    @cached_property
    def _elimination(self) -> tuple[np.ndarray, np.ndarray, list[tuple[int, int]]]:
        """An order with least fill, the free cells of the Cholesky factor in it, and the cells that fill in."""
        linked, left, order = np.array(self.free), list(range(self.order)), []

        def missing_links(node: int) -> int:
            near = [other for other in left if linked[node, other]]
            return int((~linked[np.ix_(near, near)]).sum())

        while left:
            node = min(left, key=missing_links)
            near = [other for other in left if linked[node, other]]
            linked[np.ix_(near, near)] = True
            order.append(node)
            left.remove(node)
        free, filled = (np.tril(cells[np.ix_(order, order)]) for cells in (np.array(self.free), linked))
        return np.array(order), free, [(row, column) for column, row in np.argwhere((filled & ~free).T)]

    def factor(self, theta: Array, parameterisation: Parameterisation) -> Array:
        order, free, fill = self._elimination
        lower = small.filled(theta, free.T).T
        for row, column in fill:
            lower = lower.at[row, column].set(-(lower[row, :column] @ lower[column, :column]) / lower[column, column])
        return parameterisation.scale[:, None] * lower[np.argsort(order)]

    def approximate(self, covariance: np.ndarray, reference: np.ndarray) -> Factored:
        order, present = self._elimination[0], np.diag(self.free)
        variances = np.diag(np.maximum(np.diag(covariance), 1e-4 * np.diag(reference)))
        between = (covariance - np.diag(np.diag(covariance))) * self.free
        scale = np.diag(variances) ** -0.5
        between /= max(1.0, -1.05 * np.linalg.eigvalsh(between * scale * scale[:, None])[0])
        lower = np.linalg.cholesky((variances + between)[np.ix_(order, order)])
        return Factored(lower[np.argsort(order)] * present[:, None])

    def locate(self, factored: Factored, reference: np.ndarray, least: float) -> tuple[np.ndarray, Parameterisation]:
        (order, free, _), scale = self._elimination, np.sqrt(np.diag(reference))
        lower = (factored.factor / scale[:, None])[order]
        np.fill_diagonal(lower, np.where(np.abs(np.diag(lower)) < least, least, np.diag(lower)))
        return lower.T[free.T], Parameterisation(None, scale)


@dataclass(frozen=True)
class HeldCovariance:
    """A given covariance. It has no parameters; its factor is the frame of its parameterisation."""

    order: int
    width: int
    size = 0

    def factor(self, theta: Array, parameterisation: Parameterisation) -> Array:
        return jnp.asarray(parameterisation.frame)

    def locate(self, factored: Factored, reference: np.ndarray, least: float) -> tuple[np.ndarray, Parameterisation]:
        return np.zeros(0), Parameterisation(factored.factor, None)


@dataclass(frozen=True)
class Structure:
    """A covariance structure of your own, for one term. Fitting, errors and the bootstrap need no derivative of it.

    Attributes:
        function: A JAX function from unconstrained parameters to a factor L (q, m). The covariance is L L'.
        start: The starting parameters: a vector, or a pytree such as a dict, whose estimates then have its names.
            Each moves by at most its own size, or by 1 if that is more, in one step.
    """

    function: Callable[[PyTree], Array]
    start: PyTree

    def __post_init__(self) -> None:
        start, packing = pack(self.start, "a structure")
        if packing.tree is None:
            object.__setattr__(self, "start", tuple(start.tolist()))


@dataclass(frozen=True)
class UserStructure:
    """A user's `Structure`, bound to a term."""

    function: Callable[[PyTree], Array]
    order: int
    width: int
    packing: Packing

    @property
    def size(self) -> int:
        return self.packing.size

    @classmethod
    def bind(cls, structure: Structure, name: str, order: int) -> tuple["UserStructure", Factored]:
        """Return it with its start."""
        start, packing = pack(structure.start, "a structure")
        shape = jax.eval_shape(structure.function, packing.unpack(start)).shape
        if len(shape) != 2 or shape[0] != order or shape[1] < 1:
            raise InputError(f"The structure of {name} must return a factor with {order} rows; its shape is {shape}.")
        return cls(structure.function, order, shape[1], packing), Factored(np.zeros(shape), start)

    def factor(self, theta: Array, parameterisation: Parameterisation) -> Array:
        return self.function(self.packing.unpack(theta * parameterisation.scale))

    def locate(self, factored: Factored, reference: np.ndarray, least: float) -> tuple[np.ndarray, Parameterisation]:
        assert factored.parameters is not None
        scale = own_scale(factored.parameters)
        return factored.parameters / scale, Parameterisation(None, scale)


AnyStructure = FactorAnalytic | ZeroPattern | HeldCovariance | UserStructure
