"""The mixed-model equations in scores as products, with their preconditioner. No matrix of them is stored.

With S = R^-1 less its projection on the absorbed fixed effects, C = W'SW + Q. W is the design of the scores and of
any further large fixed factors, and Q is their precision. Every array has a last axis over right-hand sides.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxgen.core.shapes import pytree
from jaxgen.core.types import PyTree
from jaxgen.numerics import small
from jaxgen.numerics.iterative.conjugate_gradients import Solution, Vectors, conjugate_gradients, dots
from jaxgen.numerics.sparse.sweep import add_at, take
from jaxgen.relatives.scores.kinds import LevelScores, Scores
from jaxgen.relatives.scores.priors import Pivots, Prior, tile_times
from jaxgen.reml.engines.iterative.absorbed import Absorbed, Elimination, Fixed, FixedRows

BLOCK = 2048  # records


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


class _Rows(NamedTuple):
    """Some records, with all that multiplies them."""

    levels: tuple[Array, ...]
    loadings: tuple[Array, ...]
    precision: Array
    fixed: FixedRows
    records: Array | None

    def left(self, effects: Vectors | None) -> Array:
        """Return the records less these effects. None stands for zeros."""
        parts = [] if self.records is None else [self.records]
        parts += [] if effects is None else [-spread(self.levels, self.loadings, effects)]
        return sum(parts[1:], parts[0])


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
        fixed = self._absorb(records, None, on_fixed)
        right = self._collect(records, None, fixed, on_scores, 1.0)
        solution = conjugate_gradients(self._times, self.precondition, right, tolerance, most_iterations)
        return self.fitted(solution, records, on_fixed)

    def fitted(self, solution: Solution, records: Array | None = None, on_fixed: Fixed | None = None) -> Solved:
        effects = self.effects(solution.x)
        fixed = self._absorb(records, effects, on_fixed)
        return Solved(solution, effects, fixed, self._rows(records).left(effects) - self.absorbed.rows.spread(fixed))

    def squares(self, records: Array | None, solved: Solved) -> Array:
        """Return what a solve minimises, at the effects of `solved`, summed over the columns."""
        x = solved.solution.x
        errors = self._rows(records).left(self.effects(x)) - self.absorbed.rows.spread(solved.fixed)
        return dots((errors, *x), (tile_times(self.at.precision, errors), *self.prior_times(x))).sum()

    @property
    def prior_logdet(self) -> Array | float:
        return _prior_logdet(self.terms, self.at.loadings)

    def effects(self, x: Vectors) -> Vectors:
        return tuple(term.scores.effects(own) for term, own in zip(self.terms, self.by_term(x), strict=True))

    def transposed(self, sums: Vectors) -> Vectors:
        """From each term's levels to the blocks of scores."""
        return tuple(one for term, own in zip(self.terms, sums, strict=True) for one in term.scores.transposed(own))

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
        effects = self.effects(x)
        return self._collect(None, effects, self._absorb(None, effects, None), self.prior_times(x), -1.0)

    def _rows(self, records: Array | None) -> _Rows:
        levels = tuple(term.levels for term in self.terms)
        return _Rows(levels, self.at.loadings, self.at.precision, self.absorbed.rows, records)

    def _over_records(self, add: Callable[[PyTree, _Rows], PyTree], start: PyTree, records: Array | None) -> PyTree:
        """A block at a time stays in the cache, and needs no array as long as the records."""
        rows, n = self._rows(records), len(self.at.precision)
        if n % BLOCK or n == BLOCK:
            return add(start, rows)
        blocks = jax.tree.map(lambda array: array.reshape(-1, BLOCK, *array.shape[1:]), rows)
        return lax.scan(lambda sums, block: (add(sums, block), None), start, blocks)[0]

    def _absorb(self, records: Array | None, effects: Vectors | None, on_fixed: Fixed | None) -> Fixed:
        """Return the absorbed effects that best fit the records less the other `effects`."""

        def add(sums: Fixed, rows: _Rows) -> Fixed:
            return rows.fixed.collect(tile_times(rows.precision, rows.left(effects)), sums)

        start = on_fixed or self.absorbed.nothing(_columns(records, effects))
        return self.elimination.solve(self._over_records(add, start, records))

    def _collect(
        self, records: Array | None, effects: Vectors | None, fixed: Fixed, onto: Vectors | None, sign: float
    ) -> Vectors:
        """Add `sign` times W'R^-1 times the records less all their effects."""

        def add(sums: Vectors, rows: _Rows) -> Vectors:
            w = sign * tile_times(rows.precision, rows.left(effects) - rows.fixed.spread(fixed))
            each = zip(sums, rows.levels, rows.loadings, strict=True)
            return tuple(add_at(own, levels, tile_times(reach, w[:, None])) for own, levels, reach in each)

        columns = _columns(records, effects)
        onto = onto or tuple(jnp.zeros((*pivots.matrix.shape[:2], columns)) for pivots in self.at.pivots)
        # Where the scores are the effects, the sums go straight onto them.
        each = [
            (term.scores, own, isinstance(term.scores, LevelScores))
            for term, own in zip(self.terms, self.by_term(onto), strict=True)
        ]
        start = tuple(own[0] if direct else jnp.zeros((scores.size, *own[0].shape[1:])) for scores, own, direct in each)
        blocks: list[Array] = []
        for (scores, own, direct), sums in zip(each, self._over_records(add, start, records), strict=True):
            blocks += [sums] if direct else map(jnp.add, own, scores.transposed(sums))
        return tuple(blocks)


def spread(levels: Sequence[Array], loadings: Sequence[Array], effects: Vectors) -> Array:
    """Return what each term's effects add to the records, (n, k, columns)."""
    parts = [
        tile_times(reach[:, slot].mT, take(own, index[:, slot]))
        for index, reach, own in zip(levels, loadings, effects, strict=True)
        for slot in range(index.shape[1])
    ]
    return sum(parts[1:], parts[0])


def _columns(records: Array | None, effects: Vectors | None) -> int:
    return jax.tree.leaves((records, effects))[0].shape[-1]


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
    logdet += _prior_logdet(terms, loadings)
    return System(terms, absorbed, Coefficients(precision, loadings, pivots, logdet), elimination, known)


def _prior_logdet(terms: Sequence[Term], loadings: Sequence[Array]) -> Array | float:
    pairs = zip(terms, loadings, strict=True)
    return sum(prior.logdet * reach.shape[2] for term, reach in pairs for prior in term.scores.priors)


def _by_level(term: Term, loadings: Array, w: Array) -> Array:
    rows = tile_times(loadings, w)
    return add_at(jnp.zeros((term.scores.size, *rows.shape[2:])), term.levels, rows)
