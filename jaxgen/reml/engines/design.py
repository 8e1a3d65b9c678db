"""How random effects and residuals reach the records, on the device. Rows are padded; padding is never observed."""

from abc import abstractmethod
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxgen.core.shapes import SMALL, padded, pytree, size_class, static, tight_class, whole
from jaxgen.core.types import AnyArray
from jaxgen.numerics import small
from jaxgen.numerics.sparse.sweep import NOWHERE, add_at, take
from jaxgen.relatives.relationship import MatrixRelationship
from jaxgen.relatives.scores.kinds import Scores
from jaxgen.reml.covariance.parameters import Covariances
from jaxgen.reml.engines.base import Engine, State, pad_rows
from jaxgen.reml.engines.relationships import Operator, on_device
from jaxgen.reml.specification.model import Model, RandomTerm


@pytree
class Effect:
    """One random term. Its q coefficients run by slot, then trait, then basis function."""

    levels: Array  # (n, slots); 0 where there is no effect
    weights: Array  # (n, slots, basis size); 0 where there is no effect
    relationship: Operator | Scores
    size: int = static()  # levels, padded
    traits: tuple[int, ...] = static()
    n_traits: int = static()

    def loadings(self, factor: Array) -> Array:
        """Return how a level's m scores act on each row, (n, slots, m, k), for a factor (q, m)."""
        _, slots, functions = self.weights.shape
        parts = self._all_traits(factor.reshape(slots, len(self.traits), functions, -1).transpose(0, 2, 3, 1))
        flat = jnp.einsum("nsb,sbx->nsx", self.weights, parts.reshape(slots, functions, -1))
        return flat.reshape(*self.levels.shape, -1, self.n_traits)

    def spread(self, effects: Array) -> Array:
        """Return Z u, (n, k), for effects (levels, q)."""
        own = take(effects.reshape(-1, len(self.traits), self.weights.shape[-1]), self._cells)
        return self._all_traits((own * self.weights[:, :, None, :]).sum((1, 3)))

    def collect(self, w: Array) -> Array:
        """Return Z'w, (levels, q), for w (n, k)."""
        if len(self.traits) < self.n_traits:
            w = w @ self._selection.T
        parts = w[:, None, :, None] * self.weights[:, :, None, :]
        empty = jnp.zeros((self.size * parts.shape[1], *parts.shape[2:]))
        return add_at(empty, self._cells, parts).reshape(self.size, -1)

    def features(self, effects: Array) -> Array:
        """Return F, with `F @ coefficients(G)` equal to `spread(effects @ G)`. Then each new G costs one product."""
        return (self.weights[..., None] * take(effects, self.levels)[:, :, None, :]).reshape(len(self.levels), -1)

    def coefficients(self, matrix: Array) -> Array:
        _, slots, functions = self.weights.shape
        cells = matrix.reshape(slots, len(self.traits), functions, -1).transpose(0, 2, 3, 1)
        return self._all_traits(cells).reshape(-1, self.n_traits)

    @property
    def _cells(self) -> Array:
        slots = self.levels.shape[1]
        return self.levels * slots + np.arange(slots, dtype=np.int32)

    @property
    def _selection(self) -> np.ndarray:
        return np.eye(self.n_traits)[list(self.traits)]

    def _all_traits(self, values: Array) -> Array:
        return values if self.traits == tuple(range(self.n_traits)) else values @ self._selection


@pytree
class Residual:
    """Row r has covariance s_r R s_r, with R its class's matrix and s_r from its weight and the variance curve."""

    observed: Array = whole()  # (n, k), 1 or 0
    classes: Array  # (n,)
    log_weights: Array | None  # (n,)
    basis: Array | None  # (n, basis size)
    pattern: Array  # (n,) rows of one class with the same traits observed share a factorisation
    pattern_observed: Array = whole()  # (patterns, k)
    pattern_class: Array  # (patterns,)
    pattern_count: Array = whole()  # (patterns,)

    def log_scales(self, covariances: Covariances) -> Array:
        """Return log s, (n, k)."""
        logs = jnp.zeros(self.observed.shape)
        if self.log_weights is not None:
            logs -= self.log_weights[:, None] / 2
        if self.basis is not None and covariances.curve is not None:
            logs += small.times_transpose(self.basis, covariances.curve) / 2
        return logs

    def whitening(self, covariances: Covariances) -> tuple[Array, Array]:
        """Return W (n, k, k) with W'W the inverse of each row's observed block, and log|R|."""
        seen = self.pattern_observed
        both = seen[:, :, None] * seen[:, None, :] > 0
        w = small.inverse_cholesky(jnp.where(both, covariances.residual[self.pattern_class], np.eye(seen.shape[1])))
        logs = self.log_scales(covariances)
        logdet = (self.pattern_count * small.logdet_from_inverse_factor(w)).sum() + 2 * (logs * self.observed).sum()
        w = w if len(w) == 1 else take(w, self.pattern)
        return w * (jnp.exp(-logs) * self.observed)[:, None, :], logdet

    def by_class(self, v: Array, matrices: Array) -> Array:
        """Return each row of v (n, k) times its class's matrix."""
        if len(matrices) > 1:
            v = (jax.nn.one_hot(self.classes, len(matrices))[:, :, None] * v[:, None, :]).reshape(len(v), -1)
        return v @ matrices.reshape(-1, matrices.shape[-1])

    def colour(self, covariances: Covariances, noise: Array) -> Array:
        """Turn white noise (n, k) into residuals."""
        return self.by_class(noise, small.cholesky(covariances.residual).mT) * jnp.exp(self.log_scales(covariances))

    def inner(self, covariances: Covariances, weights: Array) -> Array:
        """Return the sum over rows of their covariances' entries times `weights` (n, k, k)."""
        scales, classes = jnp.exp(self.log_scales(covariances)), len(covariances.residual)
        scaled = (weights * scales[:, :, None] * scales[:, None, :]).reshape(len(weights), -1)
        return ((jax.nn.one_hot(self.classes, classes).T @ scaled) * covariances.residual.reshape(classes, -1)).sum()


@pytree
class Design:
    effects: tuple[Effect, ...]
    residual: Residual

    def working_variates(self, covariances: Covariances, slopes: Covariances, py: Array) -> Array:
        """Return d(V Py)/d theta with Py held constant, (n, k, p) (Gilmour, Thompson & Cullis 1995)."""
        features = [effect.features(effect.relationship.times(effect.collect(py))) for effect in self.effects]

        def v_times_py(now: Covariances) -> Array:
            scales = jnp.exp(self.residual.log_scales(now))
            total = scales * self.residual.by_class(scales * py, now.residual)
            if not features:
                return total
            pairs = zip(self.effects, now.matrices, strict=True)
            return total + jnp.concatenate(features, 1) @ jnp.concatenate(
                [e.coefficients(matrix) for e, matrix in pairs]
            )

        return jax.vmap(lambda slope: jax.jvp(v_times_py, (covariances,), (slope,))[1], -1, -1)(slopes)

    def simulate(self, key: Array, covariances: Covariances) -> Array:
        """Draw records (n, k) with a mean of zero."""
        own, *keys = jax.random.split(key, len(self.effects) + 1)
        total = self.residual.colour(covariances, jax.random.normal(own, self.residual.observed.shape))
        for effect, factor, effect_key in zip(self.effects, covariances.factors, keys, strict=True):
            total += effect.spread(small.times_transpose(effect.relationship.draw(effect_key, factor.shape[1]), factor))
        return total * self.residual.observed


class RecordEngine(Engine[State]):
    """An engine whose `y` is the records themselves, padded to the rows of its design."""

    design: Design

    @abstractmethod
    def py(self, state: State) -> Array:
        """Return Py, (n, k)."""

    @abstractmethod
    def gram(self, state: State, columns: Array) -> Array:
        """Return columns' P columns, for columns (n, k, c)."""

    @abstractmethod
    def border_by_row(self) -> Array:
        """Return the dense columns of the fixed design, (n, width, k)."""

    @abstractmethod
    def with_border(self, border: Array) -> "RecordEngine": ...

    def information(self, covariances: Covariances, slopes: Covariances, state: State) -> tuple[Array, Array | float]:
        return self.gram(state, self.design.working_variates(covariances, slopes, self.py(state))), 0.0

    def arrange(self, records: AnyArray) -> AnyArray:
        return pad_rows(records, len(self.design.residual.observed))

    def simulate(self, key: Array, covariances: Covariances) -> Array:
        return self.design.simulate(key, covariances)


def make_design(model: Model, *, simulating: bool = False) -> Design:
    rows = size_class(len(model.y), 32, max(1, len(model.traits) / 2) ** 2)
    effects = tuple(make_effect(term, rows, len(model.traits), simulating) for term in model.random)
    return Design(effects, make_residual(model, rows))


def row_weights(term: RandomTerm) -> np.ndarray:
    """Return the weight of each slot's basis functions in each row, (n, slots, basis size)."""
    present = (term.levels >= 0)[:, :, None] * 1.0
    return present if term.curve is None else present * term.curve.values[:, None, :]


def make_effect(term: RandomTerm, rows: int, n_traits: int, simulating: bool) -> Effect:
    if isinstance(term.relationship, MatrixRelationship):
        size = tight_class(len(term.ids))
    else:
        size = size_class(len(term.ids), min(rows if term.relationship is None else 2 * rows, SMALL // 8))
    levels = padded(np.maximum(term.levels, 0), rows, 0, np.int32)
    operator = on_device(term.relationship, size, simulating=simulating)
    return Effect(levels, padded(row_weights(term), rows), operator, size, term.traits, n_traits)  # type: ignore[arg-type]


def missing_patterns(observed: np.ndarray, classes: np.ndarray | None = None) -> tuple[np.ndarray, np.ndarray]:
    """Return one row of each pattern of observed traits (within a class), and each row's pattern."""
    code = np.zeros(len(observed), np.int64) if classes is None else classes.astype(np.int64)
    for block in np.array_split(observed, range(24, observed.shape[1], 24), axis=1):
        code = (code << 24) + block @ (1 << np.arange(block.shape[1]))
        _, first, code = np.unique(code, return_index=True, return_inverse=True)
    return first, code


def make_residual(model: Model, rows: int) -> Residual:
    observed, term = np.isfinite(model.y), model.residual
    first, pattern = missing_patterns(observed, term.classes)
    room = 1 if len(first) == 1 else size_class(len(first), 8, observed.shape[1] ** 2)
    fields: tuple[Any, ...] = (
        padded(observed, rows, 0, float),
        padded(term.classes, rows, 0, np.int32),
        None if (term.weights == 1).all() else padded(np.log(term.weights), rows),
        None if term.curve is None else padded(term.curve.values, rows),
        padded(pattern, rows, NOWHERE, np.int32),
        padded(observed[first], room, 0, float),
        padded(term.classes[first], room, 0, np.int32),
        padded(np.bincount(pattern), room, 0, float),
    )
    return Residual(*fields)
