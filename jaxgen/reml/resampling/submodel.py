"""A smaller model inside a larger one's arrays, so that both run on one engine and one compile."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from jax import Array

from jaxgen.reml.covariance.structures import Chart, Guess, Trapezoid
from jaxgen.reml.estimation.problem import Problem


@dataclass(frozen=True)
class Narrowed:
    """The first `rank` components of `whole`, on the coefficients `rows`; the rest is zero.

    Both travel in the chart and are no part of equality, so compiled code does not depend on them.
    """

    whole: Trapezoid
    rows: tuple[int, ...] = field(compare=False)
    rank: int = field(compare=False)

    @property
    def size(self) -> int:
        return self.whole.size

    @property
    def width(self) -> int:
        return self.whole.width

    def factor(self, theta: Array, chart: Chart) -> Array:
        return self.whole.factor(theta * chart.scale, chart)

    def locate(self, guess: Guess, reference: np.ndarray, least: float) -> tuple[np.ndarray, Chart]:
        rows, order = list(self.rows), self.whole.order
        own, chart = Trapezoid(len(rows), self.rank).locate(self.narrow(guess), reference[np.ix_(rows, rows)], least)
        column, row = np.nonzero(np.tri(order, self.whole.rank).T)
        used = (row < len(rows)) & (column < self.rank)
        theta, frame = np.zeros(self.size), np.zeros((order, order))
        theta[used], frame[rows, : len(rows)] = own, chart.frame
        return theta, Chart(frame, used * 1.0)

    def narrow(self, guess: Guess) -> Guess:
        return Guess(guess.factor[list(self.rows), : max(self.rank, 1)])

    def widen(self, guess: Guess) -> Guess:
        factor = np.zeros((self.whole.order, self.width))
        factor[list(self.rows), : self.rank] = guess.factor[:, : self.rank]
        return Guess(factor)


def can_narrow(structure: object) -> bool:
    return isinstance(structure, Trapezoid) and not structure.specific


def narrowed(problem: Problem, index: int, rows: tuple[int, ...], rank: int) -> Problem:
    """Return the problem with block `index` narrowed. Its points keep the larger model's shape."""
    block: Any = problem.blocks[index]
    block = replace(block, structure=Narrowed(block.structure, rows, rank))
    return replace(problem, blocks=(*problem.blocks[:index], block, *problem.blocks[index + 1 :]))
