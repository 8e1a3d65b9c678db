"""Solves of the whole mixed-model equations at given covariances, for the host.

Effects are numbered in one run: the border, the absorbed factor, the levels of each random term by score, and the
other large fixed factors.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp
from jax import Array

from jaxgen.core.compiling import host_jit, long_jit
from jaxgen.core.errors import InputError
from jaxgen.core.progress import progress
from jaxgen.numerics.iterative.conjugate_gradients import dots
from jaxgen.relatives.scores.priors import tile_times
from jaxgen.reml.covariance.parameters import Covariances
from jaxgen.reml.engines.iterative.absorbed import Fixed
from jaxgen.reml.engines.iterative.engine import Iterative
from jaxgen.reml.engines.iterative.system import System

BORDER, ABSORBED, FIRST_TERM, CROSSED = 0, 1, 2, -1  # the parts of the run
UNSOLVED_ADVICE = (
    "A residual variance near zero, or terms that are nearly confounded, can cause that. Use an exact engine if one "
    "fits, or raise the limit with the environment variable JAXGEN_LIMIT_SOLVER_ITERATIONS."
)
COLUMN_TOLERANCE = 3e-4  # of the solves for error variances


class Unsolved(InputError):
    def __init__(self) -> None:
        super().__init__(f"An iterative solve did not converge. {UNSOLVED_ADVICE}")


@dataclass(frozen=True, eq=False)
class Solver:
    engine: Iterative
    covariances: Covariances
    column_flops: float  # of one right-hand side

    @cached_property
    def _prepared(self) -> tuple[System, list[tuple[Array, ...]]]:
        return _prepare(self.engine, self.covariances)

    @cached_property
    def shapes(self) -> list[tuple[int, int]]:
        """Each part's levels, and effects for a level."""
        return _shapes(self._prepared[0])

    def rows(self, part: int) -> slice:
        ends = np.cumsum([0, *map(np.prod, self.shapes)])
        return slice(ends[:-1][part], ends[1:][part])

    def rough_variances(self, part: int) -> list[np.ndarray]:
        """Stacks of tiles, in which a part's error variances given the border are about linear."""
        return list(map(np.asarray, self._prepared[1][part]))

    def solve(self, y: np.ndarray, tolerance: float) -> tuple[np.ndarray, float]:
        """Return all the effects for records `y`, in the engine's layout, and y'Py."""
        found, quadratic = self._solved(y[..., None], None, tolerance)
        return found[:, 0], float(quadratic[0])

    def columns_of_inverse(self, right: sp.csc_array) -> Iterator[np.ndarray]:
        """Yield the covariance of the effects' errors times each column of `right`."""
        count = right.shape[1]
        width = min(self.engine.width, count)
        with progress("Solves for standard errors", count) as bar:
            for first in range(0, count, width):
                part = right[:, first : first + width].tocoo()
                dense = np.zeros((right.shape[0], width))
                dense[part.row, part.col] = part.data
                tolerance = min(COLUMN_TOLERANCE, float(self.engine.loose_tolerance))
                yield from self._solved(None, dense, tolerance)[0].T[: part.shape[1]]
                bar.advance(part.shape[1])

    def with_engine(self, engine: Iterative) -> "Solver":
        return replace(self, engine=engine)

    def _solved(self, y: np.ndarray | None, right: np.ndarray | None, tolerance: float) -> tuple[np.ndarray, Array]:
        limits = np.float64(tolerance), self.engine.most_iterations
        program = _solve_long if self.engine.is_costly else _solve_soon
        found, quadratic, converged = program(self._prepared[0], y, right, *limits)
        if not jax.block_until_ready(converged):
            raise Unsolved
        return np.asarray(found), quadratic


def _shapes(system: System) -> list[tuple[int, int]]:
    terms = [known.shape[:2] for known in system.known]
    return [(len(system.absorbed.unused), 1), system.absorbed.unused_levels.shape, *terms]  # type: ignore[list-item]


@host_jit
def _prepare(engine: Iterative, covariances: Covariances) -> tuple[System, list[tuple[Array, ...]]]:
    system = engine.system(covariances)
    each = zip(system.terms, system.known, system.by_term(system.at.pivots), strict=True)
    return system, [
        (),
        (system.elimination.inverse,),
        *(term.scores.rough_variances(known, pivots) for term, known, pivots in each),
    ]


def _solve(
    system: System, y: Array | None, right: Array | None, tolerance: Array, most: Array
) -> tuple[Array, Array, Array]:
    if right is None:
        assert y is not None
        solved = system.solve(y, tolerance, most)
    else:
        shapes, width = _shapes(system), right.shape[-1]
        parts = jnp.split(right, np.cumsum([np.prod(shape) for shape in shapes])[:-1])
        border, factor, *levels = (part.reshape(*shape, width) for part, shape in zip(parts, shapes, strict=True))
        nothing = jnp.zeros((*system.absorbed.rows.values.shape, width))
        solved = system.solve(nothing, tolerance, most, system.transposed(tuple(levels)), Fixed(factor, border[:, 0]))
    x, errors, effects = solved.solution.x, solved.errors, (solved.fixed.border, solved.fixed.factor, *solved.effects)
    quadratic = dots((errors, *x), (tile_times(system.at.precision, errors), *system.prior_times(x)))
    return jnp.concatenate([one.reshape(-1, one.shape[-1]) for one in effects]), quadratic, solved.solution.converged


_solve_soon, _solve_long = host_jit(_solve), long_jit(_solve)
