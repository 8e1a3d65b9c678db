"""Selection gradients, the response of the mean curve, and prediction from early records.

After Kirkpatrick, Lofsvold & Bulmer (1990) and Kirkpatrick, Hill & Thompson (1994).
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxgen.core.dimensions import takes
from jaxgen.core.precision import require_float64
from jaxgen.core.types import AnyArray, Leaf
from jaxgen.covfun.maths.least_squares import surface
from jaxgen.numerics.algebra import orthogonalise, whiten


class Rates(NamedTuple):
    """A life table, with one entry for each interval between censuses. Slopes are with respect to mean size."""

    survivorship: Array  # at the interval's midpoint
    birth_rate: Array
    birth_slope: Array
    death_slope: Array


@takes(sizes="N n", fitness="N")
def regression_gradient(sizes: Array, fitness: Array) -> tuple[Array, Array]:
    """The direct method: regress relative fitness (N,) on the sizes (N, n) at all ages jointly.

    Returns the weights b (n,) and their sandwich covariance (n, n), which does not assume normal fitness and allows
    for the error in mean fitness. Each b_j is the whole weight on age j, not a rate per unit of age.
    """
    require_float64(sizes, fitness)
    count, n = sizes.shape
    centred, relative = sizes - sizes.mean(0), fitness / fitness.mean() - 1
    inverse_r, projected = orthogonalise(centred, relative[:, None])
    weights = inverse_r @ projected[:, 0]
    residuals = relative - centred @ weights
    influence = (centred @ inverse_r @ inverse_r.T) * residuals[:, None] - relative[:, None] * weights / count
    return weights, influence.T @ influence * count / (count - n - 1)


@takes(ages="n", sizes="N n", births="N n-1", weights="N")
def census_rates(ages: Array, sizes: Array, births: Array, weights: Array | None = None) -> Rates:
    """The life table of one cohort, counted at n `ages`.

    `sizes` (N, n) is NaN once an individual has died. `births` (N, n - 1) counts its offspring in each interval; only
    those of the interval's survivors are used. `weights` (N,) counts each individual, as a bootstrap needs.
    The death slope is the mean of all less that of the survivors; the paper's Eq 14 has the opposite sign.
    """
    require_float64(ages, sizes, births, weights)
    widths, alive = jnp.diff(ages), ~jnp.isnan(sizes)
    counted = alive * (1.0 if weights is None else weights[:, None])
    sizes, births = jnp.where(alive, sizes, 0.0), jnp.where(alive[:, 1:], births, 0.0)
    start, end, entrants, survivors = sizes[:, :-1], sizes[:, 1:], counted[:, :-1], counted[:, 1:]

    def mean(values: Array, among: Array) -> Array:
        return (among * values).sum(0) / among.sum(0)

    def covariance(a: Array, b: Array, among: Array) -> Array:
        return mean((a - mean(a, among)) * (b - mean(b, among)), among)

    spread = covariance(start, start, survivors) + covariance(end, end, survivors)
    return Rates(
        (entrants + survivors).sum(0) / (2 * counted[:, 0].sum()),
        mean(births, survivors) / widths,
        covariance(births, start + end, survivors) / (widths * spread),
        (mean(start, entrants) - mean(start, survivors)) / (widths * covariance(start, start, entrants)),
    )


@takes(
    ages="n", rates={"survivorship": "n-1 |", "birth_rate": "n-1 |", "birth_slope": "* n-1 |", "death_slope": "* n-1 |"}
)
def gradient_density(ages: Array, rates: Rates) -> tuple[Array, Array]:
    """The indirect method: beta at the n - 1 midpoints of `ages`, and mean fitness W.

    beta(t) = [l(t) m'(t) - mu'(t) (integral of l m after t)] / W is the functional derivative of log W with respect
    to the mean curve. It is a rate per unit of age.
    """
    require_float64(ages, rates)
    offspring = rates.survivorship * rates.birth_rate * jnp.diff(ages)
    still_to_come = jnp.cumsum(offspring[::-1])[::-1] - offspring / 2
    fitness = offspring.sum()
    return (rates.survivorship * rates.birth_slope - rates.death_slope * still_to_come) / fitness, fitness


@takes(coefficients="* k k", rows="* k", columns="J k", masses="J | * J c")
def response(
    coefficients: AnyArray, rows: AnyArray, columns: AnyArray, masses: AnyArray, later: Leaf | None = None
) -> AnyArray:
    """One generation's change in the mean at S ages: the sum over j of G(s, t_j) masses[j].

    `rows` (S, k) and `columns` (J, k) are the basis at s and at t; `later` is as in `surface`. For a density, each
    mass is beta(t_j) times a quadrature weight, such as those of `Basis.quadrature()`.
    """
    return surface(coefficients, rows, columns, later) @ masses


@takes(between="S o", phenotypic="o o", deviations="o")
def early_prediction(between: Array, phenotypic: Array, deviations: Array) -> tuple[Array, Array]:
    """Predict values at S ages from one individual's `deviations` (o,) from the mean, NaN where not recorded.

    `between` (S, o) is G(t, o) for breeding values, or P(t, o) for later records. `phenotypic` (o, o) includes the
    error variances. Returns the predictions (S,) and the variance (S,) that they explain.
    """
    require_float64(between, phenotypic, deviations)
    seen = ~jnp.isnan(deviations)
    matrix = jnp.where(seen[:, None] & seen, phenotypic, jnp.eye(len(seen)))
    whitened = whiten(matrix, jnp.where(seen[:, None], jnp.column_stack([deviations, between.T]), 0.0))
    return whitened[:, 0] @ whitened[:, 1:], (whitened[:, 1:] ** 2).sum(0)
