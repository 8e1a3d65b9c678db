"""An exact engine whose relationship matrices are arguments: given anew, or functions of parameters."""

from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from jaxgen.core.shapes import pytree, static
from jaxgen.core.types import Leaf, PyTree
from jaxgen.numerics import dense
from jaxgen.numerics.sparse.sweep import NOWHERE, take
from jaxgen.relatives.relationship import RIDGE
from jaxgen.reml.covariance.levels import MatrixFunction, varying_terms
from jaxgen.reml.covariance.parameters import Covariances
from jaxgen.reml.engines.assembly import EquationLayout
from jaxgen.reml.engines.base import Engine, FixedSolution
from jaxgen.reml.engines.equations import Equations
from jaxgen.reml.engines.marginal import Marginal
from jaxgen.reml.engines.relationships import MatrixOperator
from jaxgen.reml.specification.model import Model

Exact = Marginal | Equations
# Of the mean diagonal. The derivative of an inverse has the square of its condition, and must keep digits.
FLOOR = 1e-6


@pytree
class MatrixPlaces:
    """Where one term's relationship stands in an engine."""

    rows: Leaf  # (levels,) of the whole matrix
    nodes: Leaf | None  # (places,) of the equations: the level that each stands for; -1 in another term
    logdet: Leaf  # what the matrix that they were made with adds to their constant
    term: int = static()
    size: int = static()  # of the whole matrix
    copies: int = static()  # the scores of each level, padding included

    def put(self, engine: Exact, whole: Array) -> tuple[Exact, "MatrixPlaces"]:
        """Return the engine with the symmetric matrix `whole` in place of the term's own, and the places in that."""
        matrix, effects = whole[self.rows][:, self.rows], list(engine.design.effects)
        padded = jnp.pad(matrix, (0, effects[self.term].size - len(matrix)))
        effects[self.term] = replace(effects[self.term], relationship=MatrixOperator(padded, None))
        design = replace(engine.design, effects=tuple(effects))
        if isinstance(engine, Marginal):
            kinships = (*engine.kinships[: self.term], padded, *engine.kinships[self.term + 1 :])
            return replace(engine, design=design, kinships=kinships), self
        prior, nodes = engine.prior, jnp.asarray(self.nodes)
        first, second = take(nodes, prior.rows), take(nodes, prior.columns)
        is_own = (first >= 0) & (prior.slots != NOWHERE)
        inverse, logdet = dense.inverse_and_logdet(_invertible(matrix))
        prior = replace(prior, values=jnp.where(is_own, inverse[first, second], prior.values))
        constant = engine.constant + self.copies * logdet - self.logdet
        return replace(engine, design=design, prior=prior, constant=constant), replace(
            self, logdet=self.copies * logdet
        )


def _with_ridge(matrix: Array, share: float = RIDGE) -> Array:
    return matrix + share * jnp.diagonal(matrix).mean() * jnp.eye(len(matrix))


def _invertible(matrix: Array) -> Array:
    """Lift each eigenvalue d by r^2 / (d + r). That is a smooth floor at r, which leaves large ones as they are."""
    floor = FLOOR * jnp.diagonal(matrix).mean()
    return matrix + floor**2 * dense.inverse_and_logdet(_with_ridge(matrix, FLOOR))[0]


def matrix_places(model: Model, layout: EquationLayout | None, term: int) -> MatrixPlaces | None:
    """Return None if the term has no matrix, or if the equations have no room for some of its inverse."""
    if (source := model.random[term].source) is None:
        return None
    if layout is None:
        return MatrixPlaces(source.rows, None, None, term, source.size, 0)
    places, nodes = layout.term_places(term), np.full(layout.ordering.places, -1, np.int32)
    nodes[places] = np.arange(len(places))[:, None]
    if (nodes[layout.ordering.place[layout.prior.row]] >= 0).sum() < places.size * len(places):
        return None
    copies = places.shape[1] * layout.ordering.tile
    return MatrixPlaces(source.rows, nodes, np.float64(layout.logdets[term]), term, source.size, copies)


class State(NamedTuple):
    value: Array
    engine: Exact  # with the matrices in place
    own: PyTree  # its state
    gradients: list[Array]  # of the deviance, in each function's matrix


@pytree
class Varying(Engine[State]):
    """Function i has the parameters `covariances.levels[i]`, and gives its matrix to each of `places[i]`."""

    engine: Exact
    functions: tuple[MatrixFunction, ...]
    places: tuple[tuple[MatrixPlaces, ...], ...]

    @property
    def reads_factors(self) -> bool:  # type: ignore[override]
        return self.engine.reads_factors

    def arrange(self, records: Any) -> Any:
        return self.engine.arrange(records)

    def factorise(self, covariances: Covariances, y: Array) -> State:
        matrices = self._matrices(covariances)
        engine: Any = self._with_matrices(matrices)
        own = engine.factorise(covariances, y)
        gradients = jax.grad(lambda moved: self._with_matrices(moved).own_envelope(covariances, y, own))(matrices)
        return State(own.value, engine, own, gradients)

    def envelope(self, covariances: Covariances, y: Array, state: State) -> Array:
        return state.engine.envelope(covariances, y, state.own) + self._through_matrices(covariances, state)

    def own_envelope(self, covariances: Covariances, y: Array, state: State) -> Array:
        return self._with_matrices(self._matrices(covariances)).own_envelope(covariances, y, state.own)

    def information(self, covariances: Covariances, slopes: Covariances, state: State) -> tuple[Array, Array | float]:
        """The rest is the curvature of the matrices themselves, which is all there is where a parameter turns back."""
        design, py = state.engine.design, state.engine.py(state.own)

        def variate_and_gradient(levels: Array) -> tuple[Array, Array]:
            now = covariances._replace(levels=unflatten(levels))
            effects = self._with_matrices(self._matrices(now)).design.effects
            variates = [
                effects[at].spread(effects[at].relationship.times(effects[at].collect(py)) @ covariances.matrices[at])
                for at in (one.term for own in self.places for one in own)
            ]
            gradient = jax.grad(lambda at: self._through_matrices(now._replace(levels=unflatten(at)), state))(levels)
            return sum(variates[1:], variates[0]), gradient

        (levels, unflatten), change = ravel_pytree(covariances.levels), jnp.concatenate(slopes.levels)
        # One parameter at a time, since each has a derivative as large as the matrix.
        variates, curvature = lax.map(
            lambda unit: jax.jvp(variate_and_gradient, (levels,), (unit,))[1], jnp.eye(len(levels))
        )
        columns = design.working_variates(covariances, slopes, py) + jnp.tensordot(variates, change, (0, 0))
        return state.engine.gram(state.own, columns), change.T @ curvature @ change

    def fixed_effects(self, covariances: Covariances, y: Array, state: State) -> FixedSolution:
        return state.engine.fixed_effects(covariances, y, state.own)

    def by_record(self, state: State) -> tuple[Array, Array]:
        return state.engine.by_record(state.own)

    def simulate(self, key: Array, covariances: Covariances) -> Array:
        design = self._with_matrices(self._matrices(covariances)).design
        effects: list[Any] = list(design.effects)
        for at in (one.term for own in self.places for one in own):
            matrix = effects[at].relationship.matrix
            effects[at] = replace(effects[at], relationship=MatrixOperator(matrix, dense.cholesky(_with_ridge(matrix))))
        return replace(design, effects=tuple(effects)).simulate(key, covariances)

    def _matrices(self, covariances: Covariances) -> list[Array]:
        return [function.matrix(own) for function, own in zip(self.functions, covariances.levels, strict=True)]

    def _with_matrices(self, matrices: list[Array]) -> Exact:
        engine = self.engine
        for matrix, places in zip(matrices, self.places, strict=True):
            for one in places:
                engine = one.put(engine, matrix)[0]
        return engine

    def _through_matrices(self, covariances: Covariances, state: State) -> Array:
        pairs = zip(state.gradients, self._matrices(covariances), strict=True)
        return jnp.stack([(gradient * matrix).sum() for gradient, matrix in pairs]).sum()


def inner_engine(engine: Any) -> Any:
    """Return the engine that holds the records, whether or not its relationships vary."""
    return engine.engine if isinstance(engine, Varying) else engine


def with_inner_engine(engine: Any, inner: Any) -> Any:
    return replace(engine, engine=inner) if isinstance(engine, Varying) else inner


def make_varying(model: Model, engine: Exact, layout: EquationLayout | None) -> Varying:
    found = varying_terms(model)
    places: Any = tuple(tuple(matrix_places(model, layout, term) for term in terms) for terms in found.values())
    return Varying(engine, tuple(varying.function for varying in found), places)
