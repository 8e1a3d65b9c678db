"""The response to one generation of selection, and the measures of Hansen and Houle (2008), with intervals."""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from jaxgen.core.errors import InputError
from jaxgen.core.timing import Stopwatch
from jaxgen.evolution.maths import gmatrix
from jaxgen.evolution.maths.recursion import Environments, selection_gradient
from jaxgen.inference.intervals import percentile_interval
from jaxgen.numerics import small
from jaxgen.numerics.definite import least_eigenvalue
from jaxgen.results.base import Block, Json, Result
from jaxgen.runner.replicates import run_batched

MEASURES = {
    "evolvability": gmatrix.evolvability,
    "conditional_evolvability": gmatrix.conditional_evolvability,
    "respondability": gmatrix.respondability,
    "autonomy": gmatrix.autonomy,
    "angle": gmatrix.response_angle,
}
DIRECTIONS = 512  # at least, for the averages
FIELDS = ("estimate", "se", "lower", "upper")


class Evolvability(Result):
    """What G does with one direction of selection, and with all directions on average.

    Each quantity is a dict of `estimate`, `se`, `lower` and `upper`: a percentile interval at `level`. All but the
    estimate are NaN without replicates.

    Attributes:
        gradient: (K,) the selection gradient; None if only averages were asked for.
        response: of each character to it, in the character's own units.
        along: measure -> its value in the direction of the gradient. The measures are `evolvability`,
            `conditional_evolvability`, `respondability`, `autonomy` and `angle` (in degrees).
        average: measure -> its mean over all directions.
        units: (K,) each character was divided by this before the measures were taken.
        draws: "response", and each measure along the gradient -> its value in every replicate.
    """

    characters: tuple[str, ...]
    gradient: np.ndarray | None
    response: dict[str, np.ndarray] | None
    along: dict[str, dict[str, float]] | None
    average: dict[str, dict[str, float]]
    units: np.ndarray
    level: float
    replicates: int
    failed_replicates: int
    draws: dict[str, np.ndarray]

    def _summary(self) -> Json:
        names = "characters gradient response along average units level replicates failed_replicates"
        return {name: getattr(self, name) for name in names.split()}

    def _report(self) -> list[str | Block]:
        shown = list(FIELDS if self.replicates else FIELDS[:1])
        ending = f", with {self.level * 100:g}% intervals" if self.replicates else ""
        parts: list[str | Block] = []
        if self.response is not None:
            table = pd.DataFrame({"gradient": self.gradient, **self.response}, list(self.characters))
            parts.append(Block(f"Response to one generation of selection{ending}", table[["gradient", *shown]]))
        for title, measures in (("In the direction of selection", self.along), ("Over all directions", self.average)):
            if measures is not None:
                table = pd.DataFrame(measures).T.rename(index={"angle": "angle (degrees)"})
                parts.append(Block(title + ending, table[shown].rename(index=lambda name: name.replace("_", " "))))
        return parts


@dataclass(frozen=True)
class _Measure:
    """`pressure` is a "gradient", a "differential", or the environments of "hard" or "soft" selection."""

    kind: str

    def __call__(
        self, matrices: tuple[Array, Array], pressure: Any, units: Array, directions: Array
    ) -> dict[str, Array]:
        G, P = matrices
        if self.kind == "gradient":
            gradient = pressure
        elif self.kind == "differential":
            gradient = small.solve(P, pressure.reshape(P.shape[:2])).reshape(-1)
        else:
            gradient = selection_gradient(pressure.start.reshape(-1), P, pressure, selection=self.kind)
        aims = jnp.concatenate([(gradient * units)[None], directions])
        values = jnp.stack([measure(G / jnp.outer(units, units), aims) for measure in MEASURES.values()])
        found = {"gradient": gradient, "response": gmatrix.response(G, gradient)}
        return found | {"along": values[:, 0], "average": values[:, 1:].mean(1)}


def _even_directions(size: int) -> np.ndarray:
    """Return fixed directions in whole orthonormal frames, over which the mean evolvability is exact."""
    if size == 2:
        angles = (np.arange(DIRECTIONS) + 0.5) * np.pi / DIRECTIONS
        return np.column_stack([np.cos(angles), np.sin(angles)])
    frames = np.random.default_rng(0).standard_normal((-(-DIRECTIONS // size), size, size))
    return np.linalg.qr(frames)[0].reshape(-1, size)


def _interval(values: np.ndarray, level: float) -> dict[str, np.ndarray]:
    """Summarise the estimate in row 0 by the replicates below it, where a value that does not exist is left out."""
    lower, upper, se = percentile_interval(values[1:], level)
    return {"estimate": values[0], "se": se, "lower": lower, "upper": upper}


def measure_evolvability(
    characters: tuple[str, ...],
    estimate: tuple[np.ndarray, np.ndarray],
    draws: tuple[np.ndarray, np.ndarray] | None,
    kind: str | None,
    pressure: np.ndarray | Environments | None,
    *,
    level: float,
    units: np.ndarray | None = None,
) -> Evolvability:
    """Measure the `estimate` of (G, P), and its `draws`. `kind` is as in `_Measure`, or None for averages alone."""
    watch = Stopwatch()
    size = len(characters)
    if kind == "differential" and min(map(least_eigenvalue, estimate[1])) < 1e-12:
        raise InputError("A 'differential' needs the inverse of 'P', which is singular. Give the 'gradient' instead.")
    G, P = (matrix[None] for matrix in estimate)
    if draws is not None:
        G, P = np.concatenate([G, draws[0]]), np.concatenate([P, draws[1]])
    units, directions = np.ones(size) if units is None else units, _even_directions(size)
    with watch.solving():
        found = run_batched(
            _Measure(kind or "gradient"),
            (G, P),
            args=(np.ones(size) if pressure is None else pressure, units, directions),
            bytes_each=8 * directions.nbytes,
            description="Evolvability",
        )
    failed = ~np.isfinite(G).all((1, 2))
    found = jax.tree.map(lambda values: np.where(failed[:, None], np.nan, values), found)

    def by_measure(values: np.ndarray) -> dict[str, dict[str, float]]:
        summary = _interval(values, level)
        return {name: {field: float(summary[field][place]) for field in FIELDS} for place, name in enumerate(MEASURES)}

    warnings = []
    if undefined := int((np.isnan(found["average"][1:]).any(1) & ~failed[1:]).sum()):
        warnings.append(
            f"G is 0 in {undefined:,} replicates. They have no autonomy or angle, and are left out of those."
        )
    kept = {"response": found["response"][1:], **dict(zip(MEASURES, found["along"][1:].T, strict=True))}
    return Evolvability(
        characters=characters,
        gradient=found["gradient"][0] if kind else None,
        response=_interval(found["response"], level) if kind else None,
        along=by_measure(found["along"]) if kind else None,
        average=by_measure(found["average"]),
        units=units,
        level=level,
        replicates=len(G) - 1,
        failed_replicates=int(failed.sum()),
        draws=kept if kind else {},
        warnings=tuple(warnings),
        seconds=watch.seconds(),
    )
