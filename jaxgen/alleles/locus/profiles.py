"""Profile likelihoods: intervals for single quantities, and the surface over two."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from jaxgen.alleles.locus import search
from jaxgen.alleles.locus.result import AlleleFit
from jaxgen.core.checks import check_number, check_whole
from jaxgen.core.errors import InputError
from jaxgen.core.messages import listed, quoted
from jaxgen.core.precision import in_float64
from jaxgen.core.timing import Stopwatch
from jaxgen.inference.intervals import normal_quantile
from jaxgen.inference.profile import LimitSearch, ProfilePoint
from jaxgen.results.base import Block, Json, Result

FAR = 1e3  # an interval that reaches this far from its estimate has no end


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

    def _summary(self) -> Json:
        return {"level": self.level, "intervals": self.table().to_dict("index")}

    def _report(self) -> list[str | Block]:
        return [Block(f"{100 * self.level:g}% profile intervals (without drift)", self.table(), digits=5)]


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

    def _summary(self) -> Json:
        return {name: getattr(self, name) for name in ("names", "x", "y", "loglik", "estimate", "maximum")}

    def _report(self) -> list[str | Block]:
        return [
            f"Likelihood surface of {self.loglik.size:,} points: {self.names[0]} from {self.x[0]:.4g} to "
            f"{self.x[-1]:.4g}, {self.names[1]} from {self.y[0]:.4g} to {self.y[-1]:.4g}."
        ]


@in_float64
def profile(fit: AlleleFit, names: Sequence[str] | None = None, *, level: float = 0.95) -> Profile:
    """Intervals for the named genotypes and parameters, by default all. A warning names any that is in doubt."""
    watch, refitter = Stopwatch(), _ConstrainedRefits(fit)
    level = check_number("The level", level, 0.5, 0.9999)
    if names is None:
        names = list(fit._estimates if fit.function is None else fit.parameters)
    places = [refitter.place(name) for name in ([names] if isinstance(names, str) else names)]
    searches = [(place, refitter.limit_search(place, side, level)) for place in places for side in (-1, 1)]
    highest = fit.loglik
    with watch.solving():
        while going := [(place, one) for place, one in searches if not one.done]:
            targets, near = np.array([[one.target] for _, one in going]), [one.inside.start for _, one in going]
            maxima = refitter.maximise([[place] for place, _ in going], targets, np.array(near))
            highest = max(highest, maxima.loglik.max())
            refits = zip(2 * (fit.loglik - maxima.loglik), maxima.point, maxima.converged, strict=True)
            for (_, one), refit in zip(going, refits, strict=True):
                one.record(ProfilePoint(one.target, one.target, *refit))
    unsure = {refitter.names[place] for place, one in searches if not (one.points[-1].converged or np.isnan(one.limit))}
    ends = np.reshape(
        [one.limit * (np.inf if one.at_edge and abs(one.limit) >= FAR else 1) for _, one in searches], (-1, 2)
    )
    warnings = ["Some ends of the profile intervals were not found."] * bool(np.isnan(ends).any())
    if unsure:
        warnings.append(f"A refit did not converge at an end for {listed(sorted(unsure))}, so it may lie further out.")
    if highest > fit.loglik + 0.01:
        warnings.append(f"The profile met a higher log-likelihood, {highest:.4f}. Fit again with more --searches.")
    return Profile(
        level=level,
        names=tuple(refitter.names[place] for place in places),
        estimate=refitter.estimates[places],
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
    watch, refitter = Stopwatch(), _ConstrainedRefits(fit)
    if refitter.problem.model.free < 2:
        raise InputError("This model has one free parameter, so it has a profile but no surface.")
    points = check_whole("The number of points", points, 2, 500)
    defaults = fit.genotypes if fit.function is None else tuple(fit.parameters)
    places = [refitter.place(x or defaults[y == defaults[0]]), refitter.place(y or defaults[x != defaults[1]])]
    if places[0] == places[1]:
        raise InputError("A surface needs two different quantities.")
    axes = []
    for place, given in zip(places, (x_range, y_range), strict=True):
        reach = refitter.reach(place, 4) * np.array([-1, 1])
        low, high = np.clip(refitter.estimates[place] + reach, *refitter.bounds(place)) if given is None else given
        axes.append(
            np.linspace(
                check_number("A range's start", low, -1e9, 1e9), check_number("Its end", high, low, 1e9), points
            )
        )
    targets = np.stack(np.meshgrid(*axes), axis=-1).reshape(-1, 2)
    with watch.solving():
        maxima = refitter.maximise([places] * len(targets), targets, np.tile(refitter.point, (len(targets), 1)))
    missed = np.abs(maxima.quantities[:, places] - targets) > 0.5 * np.array([axis[1] - axis[0] for axis in axes])
    return Surface(
        names=(refitter.names[places[0]], refitter.names[places[1]]),
        x=axes[0],
        y=axes[1],
        loglik=np.where(missed.any(1) | np.isinf(maxima.loglik), np.nan, maxima.loglik).reshape(points, points),
        estimate=refitter.estimates[places],
        maximum=fit.loglik,
        seconds=watch.seconds(),
    )


class _ConstrainedRefits:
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

    def limit_search(self, place: int, side: int, level: float) -> LimitSearch[np.ndarray]:
        first, cutoff = (
            float(np.clip(np.nan_to_num(self.estimates[place]), *self.bounds(place))),
            normal_quantile(level),
        )
        top = ProfilePoint(first, first, 0.0, self.point)
        return LimitSearch(top, side * self.reach(place, cutoff), cutoff, self.bounds(place)[side > 0])

    def maximise(self, places: list[list[int]], targets: np.ndarray, near: np.ndarray) -> search.Maximum:
        fresh = np.broadcast_to(self._fresh, (len(near), *self._fresh.shape))
        points = np.concatenate([self.problem.off_boundary(near)[:, None], fresh], axis=1)
        # A stiff penalty makes a narrow valley, so soft ones find the place first.
        for softness in (1e-4, 1e-2, 1.0):
            constraints = search.SoftConstraint(
                np.array(places), targets, np.full(targets.shape, softness * self._stiffness)
            )
            maxima = search.best_of(self.problem, points, self._counts, constraints)
            points = maxima.point[:, None]
        return maxima
