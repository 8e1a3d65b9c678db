"""The deviance as a function of the parameters, and the terms that the optimiser needs. Pure JAX."""

from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxgen.core.shapes import pytree
from jaxgen.numerics import small
from jaxgen.numerics.optimise import newton
from jaxgen.numerics.optimise.newton import Derivatives
from jaxgen.reml.covariance.parameters import Covariances, Parameters
from jaxgen.reml.engines.base import Engine, FixedSolution, Noise
from jaxgen.reml.engines.design import RecordEngine
from jaxgen.reml.estimation import given
from jaxgen.reml.estimation.turning import Signs, information_and_turning

# A pytree that is called with the covariances by term and the random terms' factors, and adds to the deviance.
Penalty = Callable[[Mapping[str, Array], Sequence[Array]], Array]


class Evaluation(NamedTuple):
    """What else an evaluation knows, for the result."""

    deviance: Array  # without any penalty
    information: Array  # (p, p): the inverse of half of it is the parameters' sampling covariance
    factors: list[Array]  # per block
    factor_slopes: list[Array]  # per block, (q, width, p)
    curve: Array | None
    fixed: FixedSolution
    noise: Noise | None


@pytree
class Objective:
    engine: Engine
    parameters: Parameters
    penalty: Penalty | None = None

    def deviance(self, theta: Array, y: Array) -> Array:
        """Return -2 log-likelihood, for `y` in the engine's layout."""
        return self.engine.deviance(self.parameters.covariances(theta), y)

    def named(self, theta: Array) -> dict[str, Array]:
        return self.parameters.named(self.parameters.covariances(theta))

    def penalty_at(self, theta: Array) -> Array:
        if self.penalty is None:
            return jnp.zeros(())
        covariances = self.parameters.covariances(theta)
        return self.penalty(self.parameters.named(covariances), covariances.factors)

    def criterion(self, theta: Array, y: Array) -> Array:
        """Return what a fit minimises: the deviance with any penalty."""
        return self.deviance(theta, y) + self.penalty_at(theta)

    def evaluate(self, theta: Array, y: Array, signs: Signs | None = None) -> tuple[Derivatives, Evaluation]:
        """One factorisation gives the value, the gradient and the average information. See `turning` for `signs`."""
        engine, parameters = self.engine, self.parameters

        def both(at: Array) -> tuple[Covariances, list[Array]]:
            return parameters.covariances(at), parameters.factors(at)

        linearised = jax.vmap(lambda unit: jax.jvp(both, (theta,), (unit,)), out_axes=(None, -1))
        (covariances, factors), (slopes, factor_slopes) = linearised(np.eye(len(theta)))
        state = engine.factorise(covariances, y)
        gradients = jax.grad(engine.envelope)(covariances, y, state)
        flat_slopes = jnp.concatenate([slope.reshape(-1, len(theta)) for slope in jax.tree.leaves(slopes)])
        gradient = jnp.concatenate([gradient.ravel() for gradient in jax.tree.leaves(gradients)]) @ flat_slopes
        rest: Array | float
        if signs and isinstance(engine, RecordEngine):
            information, rest, across = information_and_turning(
                engine, state, covariances, slopes, parameters.slices, signs
            )
        else:
            (information, rest), across = engine.information(covariances, slopes, state), {}
        rest += self._factor_curvature(covariances, gradients, factor_slopes, across)
        terms = Derivatives(state.value, gradient, information, jnp.asarray(rest))
        if self.penalty is not None:
            extra = newton.exact_derivatives(self.penalty_at)(theta)
            terms, information = Derivatives(*map(jnp.add, terms, extra)), information + extra.curvature
        fixed = engine.fixed_effects(covariances, y, state)
        noise = engine.noise(state, flat_slopes)
        deviance = state.value if noise is None else noise.deviance
        return terms, Evaluation(deviance, information, factors, factor_slopes, covariances.curve, fixed, noise)

    def maximum(self, start: Array, y: Array, max_evaluations: int | None) -> Array:
        """Return the parameters at the maximum, to all their digits; NaN if the search did not converge."""
        found = newton.minimise(
            lambda theta: self.evaluate(theta, y)[0],
            start,
            noise=self.engine.value_noise,
            tolerance=1e-12,
            max_evaluations=max_evaluations or 300,
        )
        return jnp.where(found.converged, found.theta, jnp.nan)

    @property
    def terms(self) -> tuple[str, ...]:
        return self.parameters.names

    def readable(self, covariances: given.Given) -> given.Given:
        return given.narrowed(self.parameters, covariances) if self.engine.reads_factors else covariances

    def point_at(self, start: Array, covariances: given.Given) -> Covariances:
        return given.point_at(self.parameters, start, covariances)

    def parameters_of(self, start: np.ndarray, covariances: given.Given) -> np.ndarray:
        return given.parameters_of(jax.device_get(self.parameters), start, covariances)

    def parameter_names(self) -> list[str]:
        return given.parameter_names(self.parameters)

    def _factor_curvature(
        self, covariances: Covariances, gradients: Covariances, factor_slopes: list[Array], across: Mapping[int, Array]
    ) -> Array:
        """Return the curvature that average information leaves out, because a covariance is a square of its factor.

        With S the gradient in L L', it is 2 tr(dL_i' S dL_j), summed over the blocks.
        It is all the curvature there is at a variance of zero, so it lets the search finish on the boundary.
        The blocks are stacked, so that this compiles once however many terms there are.
        """
        slopes, parameters = _stacked(factor_slopes), self.parameters
        weights = list(gradients.matrices)
        if self.engine.reads_factors and weights:
            parts = covariances.factors, gradients.factors, parameters.roots, parameters.inverse_roots
            rough = _stacked([across.get(at, 0 * one) for at, one in enumerate(weights)]) if across else None
            weights = list(_covariance_gradient(rough, *map(_stacked, parts)))
        flat = slopes.reshape(*slopes.shape[:2], -1)
        weighted = small.times(_stacked([*weights, *gradients.residual]), flat).reshape(-1, slopes.shape[-1])
        half = slopes.reshape(weighted.shape).T @ weighted
        return half + half.T


def _stacked(arrays: Sequence[Array]) -> Array:
    """Stack arrays of one rank, each padded with zeros to the largest."""
    shape = np.max([array.shape for array in arrays], axis=0)
    return jnp.stack([jnp.pad(array, [(0, gap) for gap in shape - array.shape]) for array in arrays])


def _covariance_gradient(
    rough: Array | None, factor: Array, gradient: Array, root: Array, inverse_root: Array
) -> Array:
    """Return S, the gradient in the covariance L L', from D = 2 S L, the gradient in its `factor` L.

    With K = D L^+ / 2, S = K + K' - L L^+ K. Off the span of L, where D says nothing, it is `rough` or else zero.
    The work is done in the units of `root`, the Cholesky factor of the phenotypic covariance.
    """
    if rough is not None:
        return rough + _covariance_gradient(None, factor, gradient - 2 * rough @ factor, root, inverse_root)
    factor, gradient = inverse_root @ factor, root.mT @ gradient
    lengths = jnp.sqrt((factor**2).sum(-2, keepdims=True) + 1e-200)
    factor, gradient = factor / lengths, gradient / lengths / 2
    inverse = small.solve(factor.mT @ factor + 1e-9 * np.eye(factor.shape[-1]), factor.mT)
    known = gradient @ inverse
    return inverse_root.mT @ (known + known.mT - (factor @ inverse).mT @ known) @ inverse_root
