"""The pure functions behind trajectories, for `jax.jit`, `jax.grad` and `jax.vmap`. They need float64."""

from jaxgen.evolution.maths.gmatrix import (
    autonomy,
    conditional_evolvability,
    evolvability,
    respondability,
    response,
    response_angle,
)
from jaxgen.evolution.maths.halfsib import (
    Strata,
    clip,
    draw_mean_squares,
    estimate_components,
    expected_mean_squares,
    genetic_and_phenotypic,
    halfsib_design,
    halfsib_loglik,
)
from jaxgen.evolution.maths.recursion import Environments, log_mean_fitness, mean_path, selection_gradient
from jaxgen.evolution.maths.regions import Region, path_distance, simultaneous_region
from jaxgen.numerics.wishart import wishart

__all__ = [
    "Environments",
    "Region",
    "Strata",
    "autonomy",
    "clip",
    "conditional_evolvability",
    "draw_mean_squares",
    "estimate_components",
    "evolvability",
    "expected_mean_squares",
    "genetic_and_phenotypic",
    "halfsib_design",
    "halfsib_loglik",
    "log_mean_fitness",
    "mean_path",
    "path_distance",
    "respondability",
    "response",
    "response_angle",
    "selection_gradient",
    "simultaneous_region",
    "wishart",
]
