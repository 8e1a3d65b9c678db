"""Evolvability and its kin for a fit, a path or a plain G, without a scenario."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from jaxgen.core.errors import InputError
from jaxgen.core.limits import check_limit
from jaxgen.core.precision import in_float64
from jaxgen.core.timing import Stopwatch
from jaxgen.evolution.forecast.measures import Evolvability, measure_evolvability
from jaxgen.evolution.forecast.resampling import check_counts
from jaxgen.evolution.forecast.result import Trajectory
from jaxgen.evolution.forecast.trajectory import DEFAULT_REPLICATES
from jaxgen.evolution.read.sections import Section
from jaxgen.evolution.sources.estimates import GeneticEstimate


@in_float64
def evolvability(
    source: Any,
    gradient: ArrayLike | None = None,
    *,
    differential: ArrayLike | None = None,
    units: ArrayLike | None = None,
    P: ArrayLike | None = None,
    traits: Sequence[str] | None = None,
    sampler: str | None = None,
    replicates: int = DEFAULT_REPLICATES,
    level: float = 0.95,
    seed: int = 0,
) -> Evolvability:
    """Return the response G beta (Lande 1979) and the measures of Hansen and Houle (2008), with intervals.

    Args:
        source: a REML fit or its file; a `Trajectory`, whose replicates are used; or a matrix G, taken as known.
        gradient: (K,) beta. With neither it nor `differential`, only the averages over all directions are given.
        differential: (K,) the selection differential s instead, so that beta = P^-1 s in each replicate.
        units: (K,) divide each character by this before measuring. Trait means give mean-standardised measures.
            Characters in different units need it, or the one with the largest numbers decides everything.
        P: for a matrix G with a `differential`, the phenotypic covariance (K, K).
        traits: for a fit, those to use; all by default.
        sampler: for a fit, "refit" (the default) or the faster "normal".
        replicates: for a fit; 0 gives the estimates alone.
    """
    watch = Stopwatch()
    warnings: list[str] = []
    is_matrix = isinstance(source, list | tuple | int | float) or hasattr(source, "__array__")
    given = {"gradient": gradient, "differential": differential, "units": units, "P": P, "traits": traits}
    stated = Section(given | {"G": source if is_matrix else None}, "evolvability", (*given, "G"), warnings)
    if gradient is not None and differential is not None:
        stated.refuse("gradient", "and 'differential' say the same thing. Give one of them")
    if P is not None and not is_matrix:
        stated.refuse("P", "goes with a matrix G only")
    if (is_matrix or isinstance(source, Trajectory)) and (traits is not None or sampler is not None):
        raise InputError("'traits' and 'sampler' go with a REML fit only.")
    check_counts(replicates, 0, level, 1, 0)
    estimate = _of_matrix(stated) if is_matrix else _of_result(source, stated, sampler, replicates)
    size = len(estimate.G)
    kind = next((key for key in ("gradient", "differential") if key in stated), None)
    pressure = None if kind is None else stated.vector(kind, size, "character")
    scales = None if units is None else stated.vector("units", size, "character")
    if scales is not None and (scales <= 0).any():
        stated.refuse("units", "must be positive")
    with watch.solving():
        draws = source._draws if isinstance(source, Trajectory) else None
        if estimate.sampler is not None:
            drawn = estimate.sampler.sample(replicates, seed)
            draws = drawn.G, drawn.P
        matrices = estimate.G, estimate.P
        found = measure_evolvability(estimate.characters, matrices, draws, kind, pressure, level=level, units=scales)
    if found.failed_replicates:
        warnings.append(f"{found.failed_replicates:,} of {found.replicates:,} replicates failed and are left out.")
    return replace(found, warnings=(*estimate.warnings, *warnings, *found.warnings), seconds=watch.seconds())


def _of_matrix(stated: Section) -> GeneticEstimate:
    size = len(np.atleast_1d(stated.array("G")))
    check_limit("traits", size)
    G = stated.covariance("G", size, "character")
    P = stated.covariance("P", size, "character") if "P" in stated or "differential" in stated else G
    names = getattr(stated["G"], "columns", [f"trait {place + 1}" for place in range(size)])
    return GeneticEstimate(characters=tuple(map(str, names)), G=G, P=P[None])


def _of_result(source: Any, stated: Section, sampler: str | None, replicates: int) -> GeneticEstimate:
    if isinstance(source, Trajectory):
        return GeneticEstimate(characters=source.characters, G=source.G, P=source.P)
    from jaxgen.evolution.sources import fitted

    fit = fitted.open_fit(source)
    places = fitted.find_traits(fit, stated.texts("traits") if "traits" in stated else fit.traits, "evolvability")
    names = tuple(fit.traits[place] for place in places)
    return fitted.estimate_of(fit, np.array([places]), names, sampler, "adjusted", replicates)
