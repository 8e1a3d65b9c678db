"""A fit's G and P with their sampling distribution: all that other subjects import from `reml`.

`places` (m, n) picks n of the fit's traits for each of m environments. G is (m n, m n), and P is (m, n, n).
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxgen.core.types import PyTree
from jaxgen.inference.delta import linearise
from jaxgen.reml.covariance.parameters import Covariances
from jaxgen.reml.covariance.partition import ByTerm, VariancePartition
from jaxgen.reml.resampling.interior import just_inside, well_inside
from jaxgen.reml.resampling.refit import Refitter
from jaxgen.reml.resampling.samplers import Sampler, draw_normal, make_sampler
from jaxgen.reml.results.result import Fit

__all__ = ["Fit", "error_directions", "estimates", "sampler", "well_inside"]


def estimates(fit: Fit, places: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return G, the direct additive covariance, and P, the sum of all components."""
    return jax.device_get(jax.jit(_matrices)(fit.covariances, fit._partition(), places))


def error_directions(fit: Fit, places: np.ndarray) -> tuple[Array, Array]:
    """Return independent directions of the sampling error of G and P, on a last axis, found inside any boundary."""
    directions = just_inside(fit)._directions()
    return _linearised(_matrices, fit.covariances, directions, (fit._partition(), places))[1]


def sampler(fit: Fit, places: np.ndarray, method: str, draws: int) -> Sampler:
    """Prepare for about that many `draws`, by the bootstrap's `method`.

    `function(key, state, data)` returns G and P, NaN if it failed, and the `state` from which to draw again.
    """
    made = make_sampler(fit, draws, method=method)
    if method == "normal":
        return made._replace(function=_normal, args=(made.args, (fit._partition(), places)))
    refitter, truth = made.args
    return made._replace(function=_refit, args=(truth, (refitter, fit._partition(), places)))


_linearised = jax.jit(linearise, static_argnums=0)


def _matrices(named: ByTerm, partition: VariancePartition, places: Array) -> tuple[Array, Array]:
    flat = places.reshape(-1)
    return partition.genetic(named)[flat[:, None], flat], partition.phenotypic(named)[
        places[:, :, None], places[:, None, :]
    ]


def _refit(
    key: Array, truth: Covariances, data: tuple[Refitter, VariancePartition, Array]
) -> tuple[Array, Array, Covariances]:
    refitter, partition, places = data
    found = refitter.refit_simulated(key, truth)
    G, P = (jnp.where(found.converged, one, jnp.nan) for one in _matrices(refitter.named(found), partition, places))
    return G, P, refitter.at_start(found.start).parameters.covariances(found.theta)


def _normal(key: Array, args: PyTree, data: tuple[VariancePartition, Array]) -> tuple[Array, Array, None]:
    return *_matrices(draw_normal(key, *args)[0], *data), None
