"""Draws from the sampling distribution of a fit's covariances, as pure functions of a key."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxgen.core.checks import check_choice
from jaxgen.core.errors import InputError
from jaxgen.core.types import PyTree
from jaxgen.numerics import small
from jaxgen.reml.covariance.parameters import RESIDUAL_CURVE, Covariances, Parameters
from jaxgen.reml.covariance.structures import FactorAnalytic, Factored, ZeroPattern
from jaxgen.reml.estimation.problem import Point, RemlProblem, covariances_at
from jaxgen.reml.estimation.starts import check_starts
from jaxgen.reml.resampling import refit
from jaxgen.reml.resampling.paths import symmetric_root
from jaxgen.reml.resampling.refit import Refitter
from jaxgen.reml.results.restore import restore
from jaxgen.reml.results.result import Fit

METHODS = ("refit", "normal")

Draw = tuple[dict[str, Array], Array]  # term -> matrix, like `Fit.covariances`, and whether it can be used


@dataclass(frozen=True, eq=False)
class MatrixSimulator:
    """What it takes to simulate at other truths than the fit's."""

    problem: RemlProblem
    point: Point

    @property
    def linear(self) -> list[str]:
        """The terms whose free entries may take any values that leave them semidefinite."""
        return [
            block.name
            for block in self.problem.blocks
            if isinstance(block.structure, FactorAnalytic | ZeroPattern) and not block.reduced
        ]

    @property
    def reduced(self) -> dict[str, int]:
        """Each term that is a few principal components alone -> its rank."""
        return {block.name: block.structure.width for block in self.problem.blocks if block.components_alone}

    @property
    def unstructured(self) -> dict[str, np.ndarray]:
        """Each term with no constraint -> the phenotypic variances of its coefficients."""
        blocks = (block for block in self.problem.blocks if block.structure == FactorAnalytic(*block.reference.shape))
        return {block.name: np.diag(block.reference) for block in blocks}

    def truth(self, factors: Mapping[str, np.ndarray]) -> Covariances:
        """Return what an engine simulates from, with these terms' factors in place of the fit's."""
        blocks = [
            _as_wide(factors[block.name], own.factor.shape[1]) if block.name in factors else own
            for block, own in zip(self.problem.blocks, self.point.blocks, strict=True)
        ]
        return covariances_at(self.problem, self.point._replace(blocks=tuple(blocks)))

    def named(self, truth: Covariances) -> dict[str, np.ndarray]:
        return {name: np.asarray(matrix) for name, matrix in self._parameters.named(truth).items()}

    @cached_property
    def _parameters(self) -> Parameters:
        return self.problem.locate(self.point)[0].parameters


def _as_wide(factor: np.ndarray, width: int) -> Factored:
    """Columns past the rank are zero. One past the order is folded into the others."""
    if factor.shape[1] > len(factor):
        factor = symmetric_root(factor @ factor.T, (factor**2).sum(1))
    return Factored(factor[:, :width])


class Sampler(NamedTuple):
    """`function(key, *args)` makes one draw."""

    function: Callable[..., PyTree]
    args: tuple[PyTree, ...]
    options: dict[str, Any]  # for the replicate runner
    engine: str | None
    simulator: MatrixSimulator | None = None


def draw_refit(key: Array, refitter: Refitter, truth: Covariances) -> Draw:
    """Simulate records with the fit's design and missing values, and fit them."""
    found = refitter.refit_simulated(key, truth)
    return refitter.named(found), found.converged


def draw_normal(key: Array, factors: dict[str, Array], spreads: dict[str, Array], floors: dict[str, Array]) -> Draw:
    """Draw the factors from their asymptotic normal distribution (Meyer & Houle 2013). Each draw is semidefinite."""
    z = jax.random.normal(key, next(iter(spreads.values())).shape[-1:])
    named = {name: factor + spreads[name] @ z for name, factor in factors.items()}
    for name, floor in floors.items():
        named[name] = small.times_transpose(named[name], named[name]) + floor
    return named, jax.numpy.isfinite(z.sum())


def check_sampling(fit: Fit, method: str, starts: int | None) -> None:
    check_choice("The bootstrap method", method, METHODS)
    check_starts(starts)
    if fit.n_parameters == 0:
        raise InputError("Every covariance of this fit was held at a given value, so there is nothing to resample.")


def make_sampler(
    fit: Fit,
    replicates: int,
    *,
    method: str = "refit",
    engine: str = "auto",
    starts: int | None = None,
) -> Sampler:
    """Prepare for about `replicates` draws. Call it, and run the sampler, in float64."""
    check_sampling(fit, method, starts)
    if method == "normal":
        return _normal(fit)
    problem, point = restore(fit, engine=engine, fits=replicates, simulating=True, records=False)
    always = starts or refit.default_starts(problem)
    points = [point, *refit.other_points(problem, max(always - 1, refit.SPARE_STARTS))]
    args = refit.make_refitter(problem, points, always), covariances_at(problem, point)
    simulator = MatrixSimulator(problem, point)
    return Sampler(draw_refit, args, refit.runner_options(problem), problem.prepared.name, simulator)


def _normal(fit: Fit) -> Sampler:
    factors = {name: part.factor for name, part in fit.components.items()}
    spreads = {name: part.spread for name, part in fit.components.items()}
    floors = {name: part.covariance - part.factor @ part.factor.T for name, part in fit.components.items()}
    if fit.variance_curve is not None:
        factors[RESIDUAL_CURVE], spreads[RESIDUAL_CURVE] = fit.variance_curve.coefficients, fit.variance_curve.spread
    for key, own in fit._own_parameters.items():
        factors[key], spreads[key] = np.asarray(own.estimate), own.spread
    size = 32 * sum(np.size(matrix) for matrix in fit.covariances.values())
    return Sampler(draw_normal, (factors, spreads, floors), {"bytes_each": size}, None)
