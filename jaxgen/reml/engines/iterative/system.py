"""The mixed-model equations in scores as products, with their preconditioner. No matrix of them is stored.

With S = R^-1 less its projection on the absorbed fixed effects, C = W'SW + Q. W is the design of the scores and of
any further large fixed factors, and Q is their precision. Every array has a last axis over right-hand sides.
"""

from collections.abc import Iterator
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxgen.core.shapes import pytree
from jaxgen.numerics import small
from jaxgen.numerics.iterative.conjugate_gradients import Solution, Vectors, conjugate_gradients
from jaxgen.numerics.sparse.sweep import add_at, take
from jaxgen.relatives.scores.kinds import Scores
from jaxgen.relatives.scores.priors import Pivots, Prior, tile_times
from jaxgen.reml.engines.iterative.absorbed import Absorbed, Elimination, Fixed


@pytree
class Term:
    scores: Scores
    levels: Array  # (n, slots)


class Coefficients(NamedTuple):
    """All that depends on the covariances."""

    precision: Array  # (n, k, k): R^-1, zero where a value is missing
    loadings: tuple[Array, ...]  # per term, (n, slots, m, k)
    pivots: tuple[Pivots, ...]  # of M, per block of scores
    logdet: Array  # log|R| + log|X'R^-1 X| + log|M| - log|Q|


class Solved(NamedTuple):
    solution: Solution
    effects: Vectors  # per term, (levels, m, columns)
    fixed: Fixed
    errors: Array  # (n, k, columns): the records less all their fitted effects


@pytree
class System:
    terms: tuple[Term, ...]
    absorbed: Absorbed
    at: Coefficients
    elimination: Elimination
    known: tuple[Array, ...]  # per term, (levels, m, m): the information of each level's own records

    @property
    def priors(self) -> list[Prior]:
        return [prior for term in self.terms for prior in term.scores.priors]

    def solve(
        self,
        records: Array,
        tolerance: Array,
        most_iterations: Array,
        on_scores: Vectors | None = None,
        on_fixed: Fixed | None = None,
    ) -> Solved:
        """Solve for `records` (n, k, columns), with anything that is added to the equations' right-hand sides."""
        right = self._collect(self._weighted(self._absorb(records, on_fixed)[1]))
        right = right if on_scores is None else tuple(map(jnp.add, right, on_scores))
        solution = conjugate_gradients(self._times, self.precondition, right, tolerance, most_iterations)
        return self.fitted(solution, records, on_fixed)

    def fitted(self, solution: Solution, records: Array | float = 0.0, on_fixed: Fixed | None = None) -> Solved:
        effects = self.effects(solution.x)
        return Solved(solution, effects, *self._absorb(records - self.spread(self.at.loadings, effects), on_fixed))

    def effects(self, x: Vectors) -> Vectors:
        return tuple(term.scores.effects(own) for term, own in zip(self.terms, self.by_term(x), strict=True))

    def transposed(self, sums: Vectors) -> Vectors:
        """From each term's levels to the blocks of scores."""
        return tuple(one for term, own in zip(self.terms, sums, strict=True) for one in term.scores.transposed(own))

    def spread(self, loadings: tuple[Array, ...], effects: Vectors) -> Array:
        parts = [
            tile_times(reach[:, slot].mT, take(own, term.levels[:, slot]))
            for term, reach, own in zip(self.terms, loadings, effects, strict=True)
            for slot in range(term.levels.shape[1])
        ]
        return sum(parts[1:], parts[0])

    def precondition(self, r: Vectors) -> Vectors:
        return tuple(
            prior.solve(pivots, own) for prior, pivots, own in zip(self.priors, self.at.pivots, r, strict=True)
        )

    def prior_times(self, x: Vectors) -> Vectors:
        return tuple(prior.precision_times(own) for prior, own in zip(self.priors, x, strict=True))

    def by_term(self, blocks: tuple) -> Iterator[tuple]:
        first = 0
        for term in self.terms:
            yield blocks[first : (first := first + len(term.scores.priors))]

    def _times(self, x: Vectors) -> Vectors:
        errors = self._absorb(self.spread(self.at.loadings, self.effects(x)))[1]
        return self._collect(self._weighted(errors), self.prior_times(x))

    def _weighted(self, records: Array) -> Array:
        return tile_times(self.at.precision, records)

    def _absorb(self, records: Array, on_fixed: Fixed | None = None) -> tuple[Fixed, Array]:
        sums = self.absorbed.collect(self._weighted(records))
        fixed = self.absorbed.solve(
            self.elimination, sums if on_fixed is None else Fixed(*map(jnp.add, sums, on_fixed))
        )
        return fixed, records - self.absorbed.spread(fixed)

    def _collect(self, w: Array, onto: Vectors | None = None) -> Vectors:
        sums = tuple(
            _by_level(term, reach, w[:, None]) for term, reach in zip(self.terms, self.at.loadings, strict=True)
        )
        blocks = self.transposed(sums)
        return blocks if onto is None else tuple(map(jnp.add, blocks, onto))


def make_system(
    terms: tuple[Term, ...], absorbed: Absorbed, kept: Array, white: Array, logdet: Array, loadings: tuple[Array, ...]
) -> System:
    """`white` (n, k, k) and `logdet` are the residual's. `kept` (n, k) scales a record for what absorption takes."""
    precision = tile_times(white.mT, white)
    elimination, remaining = absorbed.eliminate(precision), kept[:, :, None] * precision * kept[:, None, :]
    known = tuple(
        _by_level(term, reach, tile_times(remaining[:, None], reach.mT))
        for term, reach in zip(terms, loadings, strict=True)
    )
    pivots = tuple(
        prior.factorise(information)
        for term, own in zip(terms, known, strict=True)
        for prior, information in zip(term.scores.priors, term.scores.information(own), strict=True)
    )
    logdet += elimination.logdet + sum(small.logdet(own.matrix).sum() for own in pivots)
    logdet += sum(
        prior.logdet * reach.shape[2]
        for term, reach in zip(terms, loadings, strict=True)
        for prior in term.scores.priors
    )
    return System(terms, absorbed, Coefficients(precision, loadings, pivots, logdet), elimination, known)


def _by_level(term: Term, loadings: Array, w: Array) -> Array:
    rows = tile_times(loadings, w)
    return add_at(jnp.zeros((term.scores.size, *rows.shape[2:])), term.levels, rows)
