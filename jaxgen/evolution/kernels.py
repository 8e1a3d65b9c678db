"""The pure functions behind trajectories, for `jax.jit`, `jax.grad` and `jax.vmap`. They need float64."""

from jaxgen.evolution.maths.gmatrix import (
    autonomy as autonomy,
    conditional_evolvability as conditional_evolvability,
    evolvability as evolvability,
    respondability as respondability,
    response as response,
    response_angle as response_angle,
)
from jaxgen.evolution.maths.halfsib import (
    Strata as Strata,
    clip as clip,
    draw_mean_squares as draw_mean_squares,
    estimate_components as estimate_components,
    expected_mean_squares as expected_mean_squares,
    genetic_and_phenotypic as genetic_and_phenotypic,
    halfsib_design as halfsib_design,
    halfsib_loglik as halfsib_loglik,
)
from jaxgen.evolution.maths.recursion import (
    Environments as Environments,
    log_mean_fitness as log_mean_fitness,
    mean_path as mean_path,
    selection_gradient as selection_gradient,
)
from jaxgen.evolution.maths.regions import (
    Region as Region,
    path_distance as path_distance,
    simultaneous_region as simultaneous_region,
)
from jaxgen.numerics.wishart import wishart as wishart

__all__ = [name for name in dir() if not name.startswith("_")]
