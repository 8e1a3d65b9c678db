"""The response of the mean curve to selection, over one generation or many."""

from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from jaxgen.core.checks import check_whole, finite_array
from jaxgen.core.errors import InputError
from jaxgen.core.limits import check_limit, check_memory
from jaxgen.core.messages import listed
from jaxgen.covfun.gradients.functions import Gradient, GradientDensity
from jaxgen.covfun.maths.selection import response
from jaxgen.inference.uncertain import Uncertain, normal_draws
from jaxgen.numerics.bases import checked_ages
from jaxgen.results.base import Block, Json, Result
from jaxgen.results.tables import Columns, for_reading, tidy

if TYPE_CHECKING:
    from jaxgen.covfun.function.covariance_function import CovarianceFunction

Step = Gradient | Mapping[str, Gradient]
Selection = Step | Sequence[Step] | Callable[[int, np.ndarray], Step]


class Response(Result):
    """How far the mean curve has moved after each generation of selection.

    It assumes normal breeding values, autosomal genes, discrete generations, no drift and a constant covariance
    function. It does not correct for earlier deaths in the cohort.

    Attributes:
        change: (generations + 1, traits, ages), from generation 0, where it is zero.
        se, lower, upper: Its errors and pointwise limits, of the same shape; NaN where not known.
        start: (traits, ages) the mean in generation 0, if it was given.
        gradients: The first generation's gradient for each trait under selection.
    """

    traits: tuple[str, ...]
    ages: np.ndarray
    change: np.ndarray
    se: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    level: float
    start: np.ndarray | None
    gradients: dict[str, Gradient]

    @property
    def generations(self) -> int:
        return len(self.change) - 1

    @property
    def mean(self) -> np.ndarray | None:
        """The mean curve in each generation, if the starting mean was given."""
        return None if self.start is None else self.start + self.change

    def table(self) -> pd.DataFrame:
        """`change`, `se`, `lower`, `upper` and `mean`, by `generation`, `trait` and `age`."""
        return self._table(np.arange(len(self.change)))

    def _table(self, generations: np.ndarray) -> pd.DataFrame:
        columns = {name: getattr(self, name)[generations] for name in ("change", "se", "lower", "upper")}
        columns["mean"] = columns["change"] + (np.nan if self.start is None else self.start)
        return tidy({"generation": generations, "trait": self.traits, "age": self.ages}, columns)

    def _summary(self) -> Json:
        arrays = {name: getattr(self, name) for name in ("change", "se", "lower", "upper", "mean")}
        gradients = {trait: gradient._summary() for trait, gradient in self.gradients.items()}
        heading = {"traits": self.traits, "ages": self.ages, "generations": self.generations, "level": self.level}
        return heading | arrays | {"gradients": gradients}

    def _report(self) -> list[str | Block]:
        parts: list[str | Block] = []
        for trait, gradient in self.gradients.items():
            parts += [f"Selection on {trait}:"] * (len(self.traits) > 1) + gradient._report()
        shown = for_reading(self._table(np.unique([1, self.generations])))
        limits = f", with {100 * self.level:g}% limits" if "lower" in shown else ""
        return [*parts, Block(f"Response to selection: change in the mean since generation 0{limits}", shown)]


def follow(
    function: "CovarianceFunction",
    selection: Selection,
    generations: int | None,
    ages: np.ndarray,
    mean: ArrayLike | None,
    level: float,
    seed: int,
) -> Response:
    """See `CovarianceFunction.response`."""
    steps = list(selection) if isinstance(selection, list | tuple) else None
    generations = generations if generations is not None else 1 if steps is None else len(steps)
    check_whole("The number of generations", generations, 1)
    check_limit("generations", generations)
    if steps is not None and len(steps) != generations:
        raise InputError(f"There are {len(steps)} gradients for {generations} generations.")
    shape = (len(function.traits), len(ages))
    check_memory(64 * generations * shape[0] * shape[1], "the response", "Ask for fewer ages or generations.")
    start = None if mean is None else finite_array("The starting mean", mean)
    if start is not None:
        if start.shape not in (shape, (shape[0] * shape[1],)):
            raise InputError(f"The starting mean needs a value for each of {shape[0]} trait(s) at {shape[1]} ages.")
        start = start.reshape(shape)

    if steps is not None:
        by_trait = [_by_trait(function, step) for step in steps]
        columns = _changing(function, by_trait, ages, level, seed)
    elif isinstance(selection, Gradient | Mapping) or not callable(selection):
        by_trait = [_by_trait(function, selection)]
        once = _changing(function, by_trait, ages, level, seed)
        columns = {name: np.arange(generations + 1)[:, None] * values[1] for name, values in once.items()}
    else:
        by_trait, columns = _with_feedback(function, selection, generations, ages, start)

    warnings = list(dict.fromkeys(text for step in by_trait for one in step.values() for text in one.warnings))
    if not function.psd:
        warnings.append("The covariance function is not positive semidefinite, so this response may oppose selection.")
    if function.sampling_covariance is None and function.draws is None and np.isfinite(columns["se"]).all():
        warnings.append("The errors of the response are the gradient's alone: the covariance function has none.")
    change, se, lower, upper = (columns[name].reshape(-1, *shape) for name in ("estimate", "se", "lower", "upper"))
    return Response(
        traits=function.traits,
        ages=ages.copy(),
        change=change + 0.0,  # Turns the -0.0 of generation 0 into 0.0.
        se=se,
        lower=lower + 0.0,
        upper=upper + 0.0,
        level=float(level),
        start=start,
        gradients=by_trait[0],
        warnings=tuple(warnings),
    )


def _by_trait(function: "CovarianceFunction", step: object) -> dict[str, Gradient]:
    if isinstance(step, Gradient):
        if len(function.traits) > 1:
            raise InputError(
                "Say which trait each gradient acts on: by a dict, a column `trait`, or --selected. "
                f"The traits are {listed(function.traits)}."
            )
        step = {function.traits[0]: step}
    if not isinstance(step, Mapping) or not step or not all(isinstance(one, Gradient) for one in step.values()):
        raise InputError(
            "A gradient must be a PointGradient (the whole weight on each age) or a GradientDensity (weight per unit "
            "of age). Bare numbers could be either, and the two give different responses."
        )
    for trait, gradient in step.items():
        function._place(trait)
        reach = gradient.basis.domain if isinstance(gradient, GradientDensity) else gradient.ages
        checked_ages(reach, function.basis.domain, "Selection at age")
    return dict(step)


def _effect(
    function: "CovarianceFunction", trait: str, gradient: Gradient, ages: np.ndarray
) -> tuple[Callable[[np.ndarray, np.ndarray], np.ndarray], Uncertain]:
    """The gradient as point masses, and the bilinear map from coefficients and masses to the change at `ages`."""
    # The crease of an asymmetric function lies at each of the ages, so integrals are split there.
    at, masses = gradient._masses(function.basis.degree, [*function.basis.knots, *([] if function.symmetric else ages)])
    rows, later = function._rows(ages), function._later(ages, at)
    columns = function._rows(at).reshape(len(function.traits), len(at), -1)[function._place(trait)]
    return lambda c, weights: response(c, rows, columns, weights[..., None], later)[..., 0], masses


def _changing(
    function: "CovarianceFunction", steps: list[dict[str, Gradient]], ages: np.ndarray, level: float, seed: int
) -> Columns:
    """Sum the changes. A gradient that acts again repeats its error; different gradients have independent errors."""
    c = function._uncertain
    distinct = list({id(gradient): gradient for step in steps for gradient in step.values()}.values())
    sizes = [0 if one.sampling_covariance is None else len(one.sampling_covariance) for one in distinct]
    edges = np.cumsum([0 if c.directions is None else len(c.directions), *sizes])
    places = {id(gradient): slice(*edges[i : i + 2]) for i, gradient in enumerate(distinct)}
    has_directions = edges[-1] > 0 and (c.directions is not None or c.draws is None)
    noise = None
    if c.draws is not None and any(sizes):
        # Another stream than that of the coefficients' own draws, which may have come from the same seed.
        noise = normal_draws(np.zeros(edges[-1]), np.eye(edges[-1]), len(c.draws), seed, stream=1)

    def once(trait: str, gradient: Gradient) -> Uncertain:
        change, masses = _effect(function, trait, gradient, ages)
        estimate, own = change(c.estimate, masses.estimate), places[id(gradient)]
        directions, drawn = np.zeros((edges[-1], len(estimate))), masses.estimate
        if c.directions is not None:
            directions[: edges[0]] = change(c.directions, masses.estimate)
        if masses.directions is not None:
            directions[own] = change(c.estimate, masses.directions)
            drawn = drawn if noise is None else drawn + noise[:, own] @ masses.directions
        draws = None
        if c.draws is not None:
            pieces = np.array_split(np.arange(len(c.draws)), len(c.draws) // 500 + 1)  # Bounds the memory.
            drawn = np.broadcast_to(drawn, (len(c.draws), len(masses.estimate)))
            draws = np.concatenate([change(c.draws[piece], drawn[piece]) for piece in pieces])
        return Uncertain(estimate, directions if has_directions else None, draws)

    totals: list[Columns] = []
    total = None
    for step in steps:
        for trait, gradient in step.items():
            total = once(trait, gradient) if total is None else total.plus(once(trait, gradient))
        assert total is not None
        totals.append(total.columns(level))
    return {name: np.stack([0 * totals[0][name], *(each[name] for each in totals)]) for name in totals[0]}


def _with_feedback(
    function: "CovarianceFunction",
    rule: Callable[..., Step],
    generations: int,
    ages: np.ndarray,
    start: np.ndarray | None,
) -> tuple[list[dict[str, Gradient]], Columns]:
    """Ask `rule` for each generation's gradient, given the mean that has been reached."""
    if start is None:
        raise InputError("A gradient that depends on the mean needs the starting mean.")
    path, steps = np.zeros((generations + 1, start.size)), []
    for generation in range(generations):
        mean = start + path[generation].reshape(start.shape)
        steps.append(_by_trait(function, rule(generation, mean[0] if len(mean) == 1 else mean)))
        effects = [_effect(function, trait, gradient, ages) for trait, gradient in steps[-1].items()]
        moves = [change(function.coefficients, masses.estimate) for change, masses in effects]
        path[generation + 1] = path[generation] + sum(moves)
    return steps, Uncertain(path).columns(0.95)
