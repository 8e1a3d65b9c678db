"""A smaller model inside a larger one's arrays, so that both run on one engine and one compile."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from jax import Array

from jaxgen.reml.covariance.structures import FactorAnalytic, Factored, Parameterisation
from jaxgen.reml.estimation.problem import RemlProblem


@dataclass(frozen=True)
class Submodel:
    """The first `rank` components of `whole`, on the coefficients `rows`; the rest is zero.

    Both are data in the parameterisation and no part of equality, so compiled code does not depend on them.
    """

    whole: FactorAnalytic
    rows: tuple[int, ...] = field(compare=False)
    rank: int = field(compare=False)

    @property
    def size(self) -> int:
        return self.whole.size

    @property
    def width(self) -> int:
        return self.whole.width

    def factor(self, theta: Array, parameterisation: Parameterisation) -> Array:
        return self.whole.factor(theta * parameterisation.scale, parameterisation)

    def locate(self, factored: Factored, reference: np.ndarray, least: float) -> tuple[np.ndarray, Parameterisation]:
        rows, order = list(self.rows), self.whole.order
        own, parameterisation = FactorAnalytic(len(rows), self.rank).locate(
            self.narrow(factored), reference[np.ix_(rows, rows)], least
        )
        column, row = np.nonzero(np.tri(order, self.whole.rank).T)
        used = (row < len(rows)) & (column < self.rank)
        theta, frame = np.zeros(self.size), np.zeros((order, order))
        theta[used], frame[rows, : len(rows)] = own, parameterisation.frame
        return theta, Parameterisation(frame, used * 1.0)

    def narrow(self, factored: Factored) -> Factored:
        return Factored(factored.factor[list(self.rows), : max(self.rank, 1)])

    def widen(self, factored: Factored) -> Factored:
        factor = np.zeros((self.whole.order, self.width))
        factor[list(self.rows), : self.rank] = factored.factor[:, : self.rank]
        return Factored(factor)


def has_submodels(structure: object) -> bool:
    return isinstance(structure, FactorAnalytic) and not structure.specific


def submodel(problem: RemlProblem, index: int, rows: tuple[int, ...], rank: int) -> RemlProblem:
    """Return the problem with block `index` made a submodel. Its points keep the larger model's shape."""
    block: Any = problem.blocks[index]
    block = replace(block, structure=Submodel(block.structure, rows, rank))
    return replace(problem, blocks=(*problem.blocks[:index], block, *problem.blocks[index + 1 :]))
