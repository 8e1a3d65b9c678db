"""G and P from a REML fit, and their samplers: refits to simulated records, or normal draws."""

import os
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxgen.core.errors import InputError
from jaxgen.core.messages import listed, nearest, quoted
from jaxgen.evolution.maths.halfsib import clip
from jaxgen.evolution.read.scenario import Scenario
from jaxgen.evolution.sources.estimates import Estimate, name_characters, unused_keys
from jaxgen.evolution.sources.samplers import Draw, Sampler
from jaxgen.numerics import small
from jaxgen.numerics.wishart import normal_deviates
from jaxgen.reml.covariance.partition import Named, Roles
from jaxgen.reml.engines.base import Covariances
from jaxgen.reml.resampling.interior import just_inside, well_inside
from jaxgen.reml.resampling.samplers import make_sampler
from jaxgen.reml.results.result import Fit
from jaxgen.results.archive import load

DEFAULT_SAMPLER = "refit"


def open_fit(fit: Any) -> Fit:
    """Return a fit that has a G, from itself or from its file."""
    opened = load(fit) if isinstance(fit, str | os.PathLike) else fit
    if not isinstance(opened, Fit):
        raise InputError(
            f"The fit must be a REML fit, not a {type(opened).__name__}. Save one with 'jaxgen reml --out'."
        )
    if not any(part.kind == "genetic" for part in opened.components.values()):
        raise InputError(f"The fit has no G: its formula, {opened.formula}, has no genetic() term.")
    return opened


def find_traits(fit: Fit, names: Sequence[str], where: str) -> list[int]:
    """Return the places of these traits in the fit, in any letter case."""
    genetic = next(part for part in fit.components.values() if part.kind == "genetic")
    places = []
    for name in names:
        alike = [trait for trait in fit.traits if trait.casefold() == name.casefold()]
        if name not in fit.traits and len(alike) != 1:
            close = nearest(name, fit.traits)
            hint = f"Did you mean {quoted(close)}?" if close else f"It has {listed(fit.traits)}."
            raise InputError(f"{where}: 'traits' names {quoted(name)}, which is not in the fit. {hint}")
        places.append(fit.traits.index(name if name in fit.traits else alike[0]))
        if places[-1] not in genetic.traits:
            raise InputError(f"{where}: 'traits' names {quoted(name)}, which has no genetic term in the fit.")
    return places


def _scenario_traits(scenario: Scenario, fit: Fit) -> np.ndarray:
    m, n = scenario.landscape.start.shape
    places = []
    for index, names in enumerate(scenario.traits):
        where = f"{scenario.name}, environment {index + 1}"
        if names is None and (m > 1 or n != len(fit.traits)):
            raise InputError(f"{where}: 'traits' is missing. It must name {n} of the fit's {listed(fit.traits)}.")
        places.append(find_traits(fit, names or fit.traits, where))
    return np.array(places)


def _matrices(named: Named, roles: Roles, places: Any) -> tuple[Array, Array]:
    """Return G and P for the fit's traits at `places` (m, n). P is the sum of all components."""
    flat = places.reshape(-1)
    return roles.genetic(named)[flat[:, None], flat], roles.phenotypic(named)[places[:, :, None], places[:, None, :]]


_matrices_compiled = jax.jit(_matrices)


def _as_draw(named: Named, usable: Array, state: Any, roles: Roles, places: Array) -> Draw:
    G, P = _matrices(named, roles, places)
    return Draw(jnp.where(usable, G, jnp.nan), jnp.where(usable, P, jnp.nan), False, state)


def _refit(key: Array, truth: Covariances, data: Any) -> Draw:
    refitter, roles, places = data
    found = refitter.refit(refitter.objective.engine.simulate(key, truth))
    estimate = refitter.in_chart(found.start).parameters.covariances(found.theta)
    return _as_draw(refitter.named(found), found.converged, estimate, roles, places)


@dataclass(frozen=True)
class _Unnested:
    function: Callable[..., Any]

    def __call__(self, key: Array, args: tuple[Any, ...], data: Any) -> Draw:
        named, usable = self.function(key, *args)
        return _as_draw(named, usable, None, *data)


def _clipped_normal(key: Array, matrices: tuple[Array, Array], directions: tuple[Array, Array]) -> Draw:
    """Draw G and P themselves, and clip them as a refit would stop at the boundary."""
    normals = normal_deviates(key, directions[0].shape[-1:])
    G, P = (matrix + direction @ normals for matrix, direction in zip(matrices, directions, strict=True))
    spread = jnp.sqrt(small.diagonal(matrices[1]))
    scale, block_scale = jnp.outer(spread.ravel(), spread.ravel()), spread[:, :, None] * spread[:, None, :]
    return Draw(clip(G / scale) * scale, clip(P / block_scale) * block_scale, False, None)


@jax.jit
def _directions_of_matrices(named: Named, directions: Named, roles: Roles, places: Array) -> tuple[Array, Array]:
    def change(direction: Named) -> tuple[Array, Array]:
        return jax.jvp(lambda at: _matrices(at, roles, places), (named,), (direction,))[1]

    return jax.vmap(change, -1, -1)(directions)


def _sampler(fit: Fit, places: np.ndarray, matrices: Any, name: str, method: str, draws: int) -> Sampler:
    roles = fit._roles()
    if name == "normal" and method == "adjusted":
        directions = _directions_of_matrices(fit.covariances, just_inside(fit)._directions(), roles, places)
        return Sampler(name, _clipped_normal, matrices, directions, 40 * matrices[0].nbytes, nestable=False)
    made = make_sampler(fit, draws, method=name)
    if name == "normal":
        return Sampler(name, _Unnested(made.function), made.args, (roles, places), nestable=False, **made.options)
    refitter, truth = made.args
    return Sampler(name, _refit, truth, (refitter, roles, places), **made.options)


def estimate_of(
    fit: Fit, places: np.ndarray, characters: tuple[str, ...], sampler: str | None, method: str, draws: int
) -> Estimate:
    """Return the estimate for the traits at `places` (m, n), with a sampler made for about that many `draws`."""
    if sampler not in (None, "refit", "normal"):
        raise InputError(f"'sampler' must be 'refit' or 'normal', not {quoted(sampler)}.")
    G, P = jax.device_get(_matrices_compiled(fit.covariances, fit._roles(), places))
    source = (
        _sampler(fit, places, (G, P), sampler or DEFAULT_SAMPLER, method, draws) if draws and fit.n_parameters else None
    )
    return Estimate(
        characters=characters,
        G=G,
        P=P,
        sampler=source,
        converged=fit.converged,
        notes=(f"G and P are from the fit of {fit.formula}.",),
        warnings=_cautions(fit, source, method),
    )


def estimate_from_fit(
    scenario: Scenario, fit: Any, sampler: str | None, method: str, draws: int, *, planned: bool = False
) -> Estimate:
    """Return the estimate for a scenario's traits. Its `[design]` has a use only if the experiment is `planned`."""
    fit = open_fit(fit)
    places = _scenario_traits(scenario, fit)
    names = tuple(tuple(fit.traits[place] for place in row) for row in places)
    estimate = estimate_of(fit, places, name_characters(scenario, names), sampler, method, draws)
    if estimate.sampler is not None and method == "adjusted" and (inside := well_inside(fit)) is not None:
        estimate = replace(estimate, interior=estimate_of(inside, places, estimate.characters, sampler, method, draws))
    return replace(estimate, warnings=unused_keys(scenario, "the fit", "[design]" * (not planned)) + estimate.warnings)


def _cautions(fit: Fit, sampler: Sampler | None, method: str) -> tuple[str, ...]:
    name, genetic = next((name, part) for name, part in fit.components.items() if part.kind == "genetic")
    drawn = sampler is not None
    cautions = {
        "The fit did not converge, so G and P are not final.": not fit.converged,
        f"G is the direct part of {name}. The response through maternal effects is left out.": genetic.slots > 1,
        f"{name} is a curve, so G and P are averages over the ages of the records.": genetic.basis is not None,
        f"{name} was held at a given value, so G counts as known.": genetic.held,
        "G was fitted at reduced rank. The limits do not cover variance in the directions left out.": (
            drawn and not genetic.held and genetic.factor.shape[1] < len(genetic.labels)
        ),
        "G is on the boundary, where normal draws of its factor give limits that are too narrow.": (
            genetic.boundary and sampler is not None and (sampler.name, method) == ("normal", "paper")
        ),
    }
    return tuple(caution for caution, applies in cautions.items() if applies)
