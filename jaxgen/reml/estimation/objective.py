"""The deviance as a function of the parameters, and the terms that the optimiser needs. Pure JAX."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxgen.core.shapes import pytree
from jaxgen.numerics import small
from jaxgen.numerics.optimise import newton
from jaxgen.numerics.optimise.newton import Derivatives, Minimum
from jaxgen.reml.covariance.parameters import Covariances, Parameters
from jaxgen.reml.engines.base import Engine, FixedSolution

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


@pytree
class Objective:
    engine: Engine
    parameters: Parameters
    penalty: Penalty | None = None

    def deviance(self, theta: Array, y: Array) -> Array:
        """Return -2 log-likelihood, for `y` in the engine's layout."""
        return self.engine.deviance(self.parameters.covariances(theta), y)

    def penalty_at(self, theta: Array) -> Array:
        assert self.penalty is not None
        covariances = self.parameters.covariances(theta)
        return self.penalty(self.parameters.named(covariances), covariances.factors)

    def criterion(self, theta: Array, y: Array) -> Array:
        """Return what a fit minimises: the deviance with any penalty."""
        return self.deviance(theta, y) + (0.0 if self.penalty is None else self.penalty_at(theta))

    def evaluate(self, theta: Array, y: Array) -> tuple[Derivatives, Evaluation]:
        """One factorisation gives the value, the gradient and the average information."""
        engine, parameters = self.engine, self.parameters

        def both(at: Array) -> tuple[Covariances, list[Array]]:
            return parameters.covariances(at), parameters.factors(at)

        linearised = jax.vmap(lambda unit: jax.jvp(both, (theta,), (unit,)), out_axes=(None, -1))
        (covariances, factors), (slopes, factor_slopes) = linearised(np.eye(len(theta)))
        state = engine.factorise(covariances, y)
        gradients = jax.grad(engine.envelope)(covariances, y, state)
        flat_slopes = jnp.concatenate([slope.reshape(-1, len(theta)) for slope in jax.tree.leaves(slopes)])
        gradient = jnp.concatenate([gradient.ravel() for gradient in jax.tree.leaves(gradients)]) @ flat_slopes
        information, rest = engine.information(covariances, slopes, state)
        terms = Derivatives(
            state.value, gradient, information, rest + self._factor_curvature(covariances, gradients, factor_slopes)
        )
        if self.penalty is not None:
            extra = newton.exact_derivatives(self.penalty_at)(theta)
            terms, information = Derivatives(*map(jnp.add, terms, extra)), information + extra.curvature
        fixed = engine.fixed_effects(covariances, y, state)
        return terms, Evaluation(state.value, information, factors, factor_slopes, covariances.curve, fixed)

    def maximise(self, start: Array, y: Array, **options: Any) -> Minimum:
        """Fit from one start, wholly on the device, for use under `jit` and `vmap`. Options are the optimiser's."""
        return newton.minimise(lambda theta: self.evaluate(theta, y)[0], start, **options)

    def _factor_curvature(self, covariances: Covariances, gradients: Covariances, factor_slopes: list[Array]) -> Array:
        """Return the curvature that average information leaves out, because a covariance is a square of its factor.

        With S the gradient in L L', it is 2 tr(dL_i' S dL_j), summed over the blocks.
        It is all the curvature there is at a variance of zero, so it lets the search finish on the boundary.
        The blocks are stacked, so that this compiles once however many terms there are.
        """
        slopes, parameters = _stacked(factor_slopes), self.parameters
        weights = list(gradients.matrices)
        if self.engine.reads_factors and weights:
            parts = covariances.factors, gradients.factors, parameters.roots, parameters.inverse_roots
            weights = list(_covariance_gradient(*map(_stacked, parts)))
        flat = slopes.reshape(*slopes.shape[:2], -1)
        weighted = small.times(_stacked([*weights, *gradients.residual]), flat).reshape(-1, slopes.shape[-1])
        half = slopes.reshape(weighted.shape).T @ weighted
        return half + half.T


def _stacked(arrays: Sequence[Array]) -> Array:
    """Stack arrays of one rank, each padded with zeros to the largest."""
    shape = np.max([array.shape for array in arrays], axis=0)
    return jnp.stack([jnp.pad(array, [(0, gap) for gap in shape - array.shape]) for array in arrays])


def _covariance_gradient(factor: Array, gradient: Array, root: Array, inverse_root: Array) -> Array:
    """Return S, the gradient in the covariance L L', from D = 2 S L, the gradient in its `factor` L.

    With K = D L^+ / 2, S = K + K' - L L^+ K. It is zero off the span of L, where D says nothing. The work is done in
    the units of `root`, the Cholesky factor of the phenotypic covariance.
    """
    factor, gradient = inverse_root @ factor, root.mT @ gradient
    lengths = jnp.sqrt((factor**2).sum(-2, keepdims=True) + 1e-200)
    factor, gradient = factor / lengths, gradient / lengths / 2
    inverse = small.solve(factor.mT @ factor + 1e-9 * np.eye(factor.shape[-1]), factor.mT)
    known = gradient @ inverse
    return inverse_root.mT @ (known + known.mT - (factor @ inverse).mT @ known) @ inverse_root
