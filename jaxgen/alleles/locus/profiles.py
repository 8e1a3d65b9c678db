"""Profile likelihoods: intervals for single quantities, and the surface over two."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtri

from jaxgen.alleles.locus import search
from jaxgen.alleles.locus.result import AlleleFit
from jaxgen.alleles.read import arguments as options
from jaxgen.core.checks import check_whole
from jaxgen.core.errors import InputError
from jaxgen.core.messages import listed, quoted
from jaxgen.core.precision import in_float64
from jaxgen.core.timing import Stopwatch
from jaxgen.results.base import Block, Result, stored

FAR = 1e3  # an interval that reaches this far from its estimate has no end
MOST_TRIALS = 40


@stored("jaxgen.alleles_profile/1")
@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Profile(Result):
    """Likelihood-ratio intervals. An end is infinite where the data set none, and NaN where it was not found."""

    level: float
    names: tuple[str, ...]
    estimate: np.ndarray
    lower: np.ndarray
    upper: np.ndarray

    def table(self) -> pd.DataFrame:
        return pd.DataFrame({"estimate": self.estimate, "lower": self.lower, "upper": self.upper}, self.names)

    @property
    def _finished(self) -> bool:
        return not np.isnan([self.lower, self.upper]).any()

    def _summary(self) -> dict[str, Any]:
        return {"level": self.level, "intervals": self.table().to_dict("index")}

    def _report(self) -> list[str | Block]:
        return [Block(f"{100 * self.level:g}% profile intervals (without drift)", self.table(), digits=5)]


@stored("jaxgen.alleles_surface/1")
@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Surface(Result):
    """`loglik[i, j]` is the most that the other parameters reach at `y[i]` and `x[j]`; NaN where no W has those.

    `names` are those of x and y, and the fit's `maximum` lies at `estimate`.
    """

    names: tuple[str, str]
    x: np.ndarray
    y: np.ndarray
    loglik: np.ndarray
    estimate: np.ndarray
    maximum: float

    def _summary(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in ("names", "x", "y", "loglik", "estimate", "maximum")}

    def _report(self) -> list[str | Block]:
        return [
            f"Likelihood surface of {self.loglik.size:,} points: {self.names[0]} from {self.x[0]:.4g} to "
            f"{self.x[-1]:.4g}, {self.names[1]} from {self.y[0]:.4g} to {self.y[-1]:.4g}."
        ]


@in_float64
def profile(fit: AlleleFit, names: Sequence[str] | None = None, *, level: float = 0.95) -> Profile:
    """Intervals for the named genotypes and parameters, by default all. A warning names any that is in doubt."""
    watch, held = Stopwatch(), _Held(fit)
    level = options.number("The level", level, 0.5, 0.9999)
    if names is None:
        names = list(fit._estimates if fit.function is None else fit.parameters)
    places = [held.place(name) for name in ([names] if isinstance(names, str) else names)]
    cutoff = ndtri((1 + level) / 2)
    walks = [held.walk(place, side, cutoff) for place in places for side in (-1, 1)]
    highest, unsure = fit.loglik, set()
    with watch.solving():
        for _ in range(MOST_TRIALS):
            if not (going := [walk for walk in walks if np.isnan(walk.end)]):
                break
            targets = np.array([[walk.propose()] for walk in going])
            peaks = held.climb([[walk.place] for walk in going], targets, np.array([walk.point for walk in going]))
            highest = max(highest, peaks.loglik.max())
            for walk, target, loglik, point in zip(going, targets, peaks.loglik, peaks.point, strict=True):
                walk.learn(target[0], np.sqrt(2 * np.clip(fit.loglik - loglik, 0, 1e6)), point)
            stuck = [walk for walk, converged in zip(going, peaks.converged, strict=True) if not converged]
            unsure |= {held.names[walk.place] for walk in stuck if not np.isnan(walk.end)}
    ends = np.array([walk.end for walk in walks]).reshape(-1, 2)
    warnings = ["Some ends of the profile intervals were not found."] * bool(np.isnan(ends).any())
    if unsure:
        warnings.append(f"A refit did not converge at an end for {listed(sorted(unsure))}, so it may lie further out.")
    if highest > fit.loglik + 0.01:
        warnings.append(f"The profile met a higher log-likelihood, {highest:.4f}. Fit again with more --searches.")
    return Profile(
        level=level,
        names=tuple(held.names[place] for place in places),
        estimate=held.estimates[places],
        lower=ends[:, 0],
        upper=ends[:, 1],
        warnings=tuple(warnings),
        seconds=watch.seconds(),
    )


@in_float64
def surface(
    fit: AlleleFit,
    x: str | None = None,
    y: str | None = None,
    *,
    points: int = 31,
    x_range: tuple[float, float] | None = None,
    y_range: tuple[float, float] | None = None,
) -> Surface:
    """The profile log-likelihood on a grid over two genotypes or parameters, by default the first two.

    The default ranges reach four standard errors each way, so that a ridge shows whole.
    """
    watch, held = Stopwatch(), _Held(fit)
    if held.problem.model.free < 2:
        raise InputError("This model has one free parameter, so it has a profile but no surface.")
    points = check_whole("The number of points", points, 2, 500)
    defaults = fit.genotypes if fit.function is None else tuple(fit.parameters)
    places = [held.place(x or defaults[y == defaults[0]]), held.place(y or defaults[x != defaults[1]])]
    if places[0] == places[1]:
        raise InputError("A surface needs two different quantities.")
    axes = []
    for place, given in zip(places, (x_range, y_range), strict=True):
        reach = held.reach(place, 4) * np.array([-1, 1])
        low, high = np.clip(held.estimates[place] + reach, *held.bounds(place)) if given is None else given
        axes.append(
            np.linspace(
                options.number("A range's start", low, -1e9, 1e9), options.number("Its end", high, low, 1e9), points
            )
        )
    targets = np.stack(np.meshgrid(*axes), axis=-1).reshape(-1, 2)
    with watch.solving():
        peaks = held.climb([places] * len(targets), targets, np.tile(held.point, (len(targets), 1)))
    missed = np.abs(peaks.quantities[:, places] - targets) > 0.5 * np.array([axis[1] - axis[0] for axis in axes])
    return Surface(
        names=(held.names[places[0]], held.names[places[1]]),
        x=axes[0],
        y=axes[1],
        loglik=np.where(missed.any(1) | np.isinf(peaks.loglik), np.nan, peaks.loglik).reshape(points, points),
        estimate=held.estimates[places],
        maximum=fit.loglik,
        seconds=watch.seconds(),
    )


@dataclass
class _Walk:
    """The search for one end of an interval, on the root of the likelihood ratio, which is nearly linear."""

    place: int
    step: float
    bound: float
    cutoff: float
    point: np.ndarray
    inside: tuple[float, float]
    outside: tuple[float, float] | None = None
    end: float = np.nan
    sides: list[bool] = field(default_factory=list)

    def propose(self) -> float:
        near, low = self.inside
        if self.outside is None:
            return (min if self.step > 0 else max)(near + self.step, self.bound)
        far, high = self.outside
        share = (self.cutoff - low) / (high - low)
        return near + (far - near) * (0.5 if self.sides[-3:] in ([True] * 3, [False] * 3) else max(share, 0.02))

    def learn(self, target: float, root: float, point: np.ndarray) -> None:
        self.sides.append(bool(root < self.cutoff))
        if root < self.cutoff:
            self.inside, self.point, self.step = (target, root), point, 2 * self.step
        else:
            self.outside = (target, root)
        if abs(root - self.cutoff) < 1e-3 or (
            self.outside and abs(self.outside[0] - self.inside[0]) < 1e-5 * abs(self.step)
        ):
            self.end = target
        elif root < self.cutoff and target == self.bound:
            self.end = target if abs(target) < FAR else np.sign(target) * np.inf


class _Held:
    """Refits of a model with some of its quantities held."""

    def __init__(self, fit: AlleleFit) -> None:
        self._fit, self._counts = fit, fit.data.pooled()
        self.problem, self.point = fit._problem()
        self.names = list(fit._estimates)
        self.estimates = np.array([value.estimate for value in fit._estimates.values()])
        centre = None if fit.function is None else fit.values
        self._fresh = search.starting_points(self.problem, self._counts, 3, 0, centre)[1:]
        # Far stiffer than the likelihood, whose own curvature is at most the trace of the information.
        self._stiffness = 5000 * (np.trace(fit.information) + self._counts.sum())

    def place(self, name: str) -> int:
        if name in self.names:
            return self.names.index(name)
        if "/" in str(name):
            return self._fit._genotype(name)
        raise InputError(f"The fit has no quantity {quoted(name)}. It has {listed(self.names)}.")

    def bounds(self, place: int) -> tuple[float, float]:
        if place < len(self._fit.genotypes):
            return 0.0, float(len(self._fit.genotypes))
        far = FAR * (1 + abs(np.nan_to_num(self.estimates[place], posinf=0, neginf=0)))
        return (-1.0 if self.names[place] == "s" and self._fit.function is None else -far), far

    def reach(self, place: int, errors: float) -> float:
        """That many standard errors, within reason."""
        longest = max(1.0, abs(self.estimates[place]))
        se = self._fit._estimates[self.names[place]].se
        return min(errors * se, longest) if se > 0 else min(longest, 20 * errors / self.problem.generations)

    def walk(self, place: int, side: int, cutoff: float) -> _Walk:
        first = float(np.clip(np.nan_to_num(self.estimates[place]), *self.bounds(place)))
        return _Walk(
            place, side * self.reach(place, cutoff), self.bounds(place)[side > 0], cutoff, self.point, (first, 0.0)
        )

    def climb(self, places: list[list[int]], targets: np.ndarray, near: np.ndarray) -> search.Peak:
        fresh = np.broadcast_to(self._fresh, (len(near), *self._fresh.shape))
        points = np.concatenate([self.problem.off_boundary(near)[:, None], fresh], axis=1)
        # A stiff spring makes a narrow valley, so soft ones find the place first.
        for softness in (1e-4, 1e-2, 1.0):
            holds = search.Hold(np.array(places), targets, np.full(targets.shape, softness * self._stiffness))
            peaks = search.best_of(self.problem, points, self._counts, holds)
            points = peaks.point[:, None]
        return peaks
