"""The restricted likelihood, and its maximum, as ordinary JAX functions."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxgen.core.errors import InputError
from jaxgen.core.limits import check_limit
from jaxgen.core.precision import require_float64
from jaxgen.core.shapes import pytree, static, with_whole_numbers
from jaxgen.core.types import Leaf, PyTree
from jaxgen.numerics.optimise.implicit import optimum_tangent
from jaxgen.numerics.tangents import moving, replaced
from jaxgen.reml.engines.base import Likelihoods
from jaxgen.reml.estimation.given import Given, as_matrix, checked, is_same, is_traced, shaped
from jaxgen.reml.estimation.other_data import DataPlaces, data_places
from jaxgen.reml.estimation.problem import Point, RemlProblem


class AnyObjective(Protocol):
    """A pytree, such as `Objective`. `y` is in its engine's layout."""

    @property
    def engine(self) -> Likelihoods: ...

    @property
    def terms(self) -> tuple[str, ...]:
        """The names of the covariance matrices."""

    def deviance(self, theta: Array, y: Array) -> Array: ...

    def criterion(self, theta: Array, y: Array) -> Array: ...

    def penalty_at(self, theta: Array) -> Array: ...

    def named(self, theta: Array) -> dict[str, Array]: ...

    def maximum(self, start: Array, y: Array, max_evaluations: int | None) -> Array: ...

    def readable(self, covariances: Given) -> Given:
        """Return the covariances in the form that `point_at` takes. It works on the host, where they are not traced."""

    def point_at(self, start: Array, covariances: Given) -> PyTree:
        """Return the engine's first argument."""

    def parameters_of(self, start: np.ndarray, covariances: Given) -> np.ndarray: ...

    def parameter_names(self) -> list[str]: ...


@pytree
class Likelihood:
    """The restricted log-likelihood of one model. Call it with parameters, and optionally with other records.

    It is a pytree of arrays. Pass it to a jitted function as an argument, and other data of the same size will reuse
    the compiled code. Its methods need float64. All but `parameters` are pure, and have derivatives of any order in
    both modes, in their arguments and in the arrays of the pytree.

    Attributes:
        start: (p,) parameters to start from. They are unconstrained, have no units, and are of order 1.
        records: (n, k) the trait values that were used, NaN where missing.
        rows: (n,) the position of each in the table of records, from 0.
        traits: The k names.
    """

    start: Leaf
    records: Leaf
    rows: Leaf
    _objective: AnyObjective
    _offset: Leaf  # the least-squares fit, which the likelihood does not see and rounding would
    traits: tuple[str, ...] = static()
    _places: DataPlaces | None = None
    _max_evaluations: int | None = static(default=None)

    def __call__(self, parameters: Array, records: Array | None = None) -> Array:
        """Return the log-likelihood, with its full constant and without any penalty.

        `records` (n, k) are read only where the model's own were observed.
        """
        return -_deviance(self._objective, self._checked(parameters), self._arranged(records)) / 2

    def at(self, covariances: Mapping[str, Any], records: Array | None = None) -> Array:
        """Return the log-likelihood at these covariances, held ones included. A term left out stays as at `start`.

        Each is a matrix, or a dict of `loadings` and `specific` variances, under a key that `covariances` returns.
        """
        given = self._objective.readable(self._given(covariances))
        return -_deviance_at(self._objective, self._checked(self.start), given, self._arranged(records)) / 2

    def covariances(self, parameters: Array) -> dict[str, Array]:
        """Return term -> covariance matrix, named as in `Fit.covariances`."""
        return self._objective.named(self._checked(parameters))

    def parameters(self, covariances: Mapping[str, Any]) -> np.ndarray:
        """Return the parameters that give these covariances, in any form that `at` takes. It works on the host."""
        if is_traced((self, given := self._given(covariances))):
            raise InputError("`parameters` cannot be traced. For a likelihood of traced covariances, use `at`.")
        theta = self._objective.parameters_of(np.asarray(self.start), given)
        found = jax.device_get(self.covariances(theta))  # type: ignore[arg-type]
        for name, value in given.items():
            is_term = name in self._objective.terms
            if not (is_same(found[name], as_matrix(value)) if is_term else np.allclose(found[name], value)):
                raise InputError(
                    f"No parameters of this model give that value of {name}. Its rank, its structure or a held value "
                    "rules it out."
                )
        return theta

    @property
    def names(self) -> tuple[str, ...]:
        """The name of each parameter: its term, and what it is in that term."""
        return tuple(self._objective.parameter_names())

    def penalty(self, parameters: Array) -> Array:
        """Return what `maximise` takes from the log-likelihood. It is zero unless the model has a `penalty`."""
        return self._objective.penalty_at(self._checked(parameters)) / 2

    def maximise(self, records: Array | None = None, start: Array | None = None) -> Array:
        """Return the parameters at the maximum reached from `start`; all NaN if the search did not converge.

        Its derivatives come from the implicit function theorem, and not from the steps of the search.
        """
        start = self._checked(self.start if start is None else start)
        if self._places is not None:
            check_limit("parameters", len(start))
        return _maximise(self._objective, start, self._arranged(records), self._max_evaluations)

    def with_data(
        self,
        *,
        weights: Array | None = None,
        covariates: Mapping[str, Array] | None = None,
        relationships: Mapping[str, Array] | None = None,
    ) -> "Likelihood":
        """Return the likelihood of other data, with the same parameters. It is differentiable in each argument.

        Args:
            weights: (n,) by which each record's residual variance is divided.
            covariates: The name of a column of the fixed design -> its values (n,). An interaction is its own column.
            relationships: Term -> a matrix, in the order of the kinship or markers that it replaces.
        """
        require_float64([one for one in jax.tree.leaves((weights, covariates, relationships)) if hasattr(one, "dtype")])
        engine, offset, places = self._objective.engine, self._offset, self._places
        if places is None:
            raise InputError(
                "This engine has built the data into a form that cannot take others. Make the likelihood with "
                "engine='dense', or with 'sparse' if there are few traits."
            )
        for what, given in (("covariates", covariates), ("relationships", relationships)):
            if not isinstance(given, Mapping | None):
                raise InputError(f"Give `{what}` as a dict by name, not as a {type(given).__name__}.")
        if weights is not None:
            engine = places.with_weights(engine, weights, len(self.records))
        for name, values in (covariates or {}).items():
            engine, change = places.with_covariate(engine, name, values, ~jnp.isnan(self.records))
            offset = offset + change
        for term, matrix in (relationships or {}).items():
            engine, places = places.with_relationship(engine, term, matrix)
        objective = replace(self._objective, engine=engine)  # type: ignore[type-var]
        return replace(self, _objective=objective, _offset=offset, _places=places)

    def __repr__(self) -> str:
        return f"Likelihood(traits={self.traits}, records={np.shape(self.records)}, parameters={np.shape(self.start)})"

    def _given(self, covariances: Mapping[str, Any]) -> Given:
        named = jax.eval_shape(_named, self._objective, self._checked(self.start))
        return checked(covariances, {name: one.shape for name, one in named.items()}, self._objective.terms)

    def _checked(self, parameters: Array) -> Array:
        require_float64(parameters)
        return jnp.asarray(shaped("The parameters", parameters, np.shape(self.start)))

    def _arranged(self, records: Array | None) -> Array:
        records = self.records if records is None else records
        require_float64(records if hasattr(records, "dtype") else ())
        records = jnp.asarray(shaped("The records", records, np.shape(self.records)))
        return self._objective.engine.arrange(jnp.where(jnp.isnan(self.records), 0.0, records - self._offset))


def likelihood_at(problem: RemlProblem, point: Point, least: float = 0.0) -> Likelihood:
    model, (objective, theta) = problem.model, problem.locate(point, least)
    objective = replace(objective, engine=with_whole_numbers(objective.engine))
    offset = model.fixed.matrix @ problem.moments.fixed
    return Likelihood(theta, model.y, model.rows, objective, offset, model.traits, data_places(problem))


@jax.jit
def _deviance(objective: AnyObjective, theta: Array, y: Array) -> Array:
    return objective.deviance(theta, y)


@jax.jit
def _deviance_at(objective: AnyObjective, start: Array, given: Given, y: Array) -> Array:
    return objective.engine.deviance(objective.point_at(start, given), y)


@jax.jit
def _named(objective: AnyObjective, theta: Array) -> dict[str, Array]:
    return objective.named(theta)


@partial(jax.jit, static_argnums=3)
def _maximise(objective: AnyObjective, start: Array, y: Array, max_evaluations: int | None) -> Array:
    leaves, tree = jax.tree.flatten((objective, y))
    return _implicit_maximum(tree, max_evaluations, start, *leaves)


@partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _implicit_maximum(tree: Any, max_evaluations: int | None, start: Array, *leaves: Array) -> Array:
    objective, y = tree.unflatten(leaves)
    return objective.maximum(start, y, max_evaluations)


@partial(_implicit_maximum.defjvp, symbolic_zeros=True)
def _implicit_maximum_jvp(
    tree: Any, max_evaluations: int | None, primals: tuple, tangents: tuple
) -> tuple[Array, Array]:
    """The maximum does not move with the start."""
    theta, leaves, places = _implicit_maximum(tree, max_evaluations, *primals), primals[1:], moving(tangents[1:])

    def criterion(at: Array, moved: list[Array]) -> Array:
        objective, y = tree.unflatten(replaced(leaves, places, moved))
        return objective.criterion(at, y)

    if not places:
        return theta, 0 * theta
    return theta, optimum_tangent(criterion, theta, *([each[at] for at in places] for each in (leaves, tangents[1:])))
