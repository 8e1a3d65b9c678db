"""Expected errors and power of a planned experiment on one locus."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import jax
import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy.special import chdtri, chndtr, xlogy

from jaxgen.alleles.locus import identifiability as information, models, search, simulation
from jaxgen.alleles.locus.experiment import Experiment
from jaxgen.alleles.locus.fitting import PATH_POINTS
from jaxgen.alleles.locus.result import Estimate
from jaxgen.alleles.maths.likelihood import genotype_index
from jaxgen.alleles.read import arguments
from jaxgen.core.checks import check_number, check_replicates
from jaxgen.core.errors import InputError
from jaxgen.core.precision import in_float64
from jaxgen.core.timing import Stopwatch
from jaxgen.inference.delta import from_information_root
from jaxgen.inference.intervals import percentile_interval
from jaxgen.results.base import Block, Json, Result


@dataclass(frozen=True, eq=False)
class Simulated:
    """What simulated experiments gave, for each genotype and then each parameter.

    `power` is that of a test whose cutoff comes from neutral simulations. `false_positives` is the share of those
    that the plain chi-square test rejects.
    """

    simulations: int
    converged: int
    seed: int
    ne: float | None
    power: float
    false_positives: float
    se: np.ndarray
    lower: np.ndarray
    upper: np.ndarray


class Design(Result):
    """Expected errors, and the power of the test of no selection, without drift; `simulated` may include it.

    Fitnesses are scaled to average 1. `path` is (starts, times, k), at `path_generations`.
    """

    alleles: tuple[str, ...]
    model: str
    populations: int
    generations: np.ndarray
    gene_copies: int
    fitness: np.ndarray
    se: np.ndarray
    covariance: np.ndarray
    parameters: dict[str, Estimate]
    identifiability: information.Identifiability
    alpha: float
    noncentrality: float
    power: float
    simulated: Simulated | None
    path_generations: np.ndarray
    path: np.ndarray

    def table(self) -> pd.DataFrame:
        upper = np.triu_indices(len(self.alleles))
        rows = [*map(Estimate, self.fitness[upper], self.se[upper]), *self.parameters.values()]
        table = pd.DataFrame(rows, [*models.genotypes(self.alleles), *self.parameters]).rename(
            columns={"estimate": "value"}
        )
        if found := self.simulated:
            table[["simulated se", "2.5%", "97.5%"]] = np.column_stack([found.se, found.lower, found.upper])
        return table

    def _summary(self) -> Json:
        names = ("alleles", "model", "fitness", "se", "covariance", "parameters", "identifiability", "alpha")
        summary = {name: getattr(self, name) for name in (*names, "noncentrality", "power", "simulated")}
        return summary | {"genotypes": models.genotypes(self.alleles)}

    def _report(self) -> list[str | Block]:
        parts: list[str | Block] = [
            f"Populations: {self.populations}, each sampled {len(self.generations)} times up to generation "
            f"{self.generations.max():g}; {self.gene_copies:,} gene copies in all. Model: {self.model}.",
            Block("Expected errors (fitnesses average 1)", self.table()),
            f"Power to find selection at level {self.alpha:g}, without drift: {self.power:.1%}.",
        ]
        if found := self.simulated:
            drift = "without drift" if found.ne is None else f"with drift at Ne = {found.ne:g}"
            parts.append(
                f"In {found.simulations:,} simulations {drift}, the bootstrap test has power {found.power:.1%}. "
                f"The chi-square test rejects {found.false_positives:.1%} of neutral experiments."
            )
        return parts


@in_float64
def design(
    fitness: ArrayLike,
    *,
    start: ArrayLike,
    generations: ArrayLike,
    sample_size: ArrayLike,
    replicates: int = 1,
    estimate_start: bool = False,
    model: str | None = None,
    h: float | None = None,
    alleles: Sequence[str] | None = None,
    alpha: float = 0.05,
    ne: float | None = None,
    simulations: int | None = None,
    seed: int = 0,
) -> Design:
    """Find what an experiment would tell if `fitness` were true. The first arguments are those of `simulate`.

    Args:
        estimate_start: The analysis will estimate each start, instead of knowing it.
        model, h: The model that will be fitted, with the first allele focal. `fitness` must obey it.
        alpha: The level of the test.
        ne: Simulate with drift at this size.
        simulations: How many experiments to simulate: by default 1,000 with `ne`, and none without.
    """
    watch, matrix = Stopwatch(), arguments.symmetric("Fitnesses", fitness)
    if (name := models.model_name(model, h)) == models.CUSTOM:
        raise InputError("`design` takes a built-in model. For one of your own, use `kernels.information`.")
    alpha, ne, k = check_number("alpha", alpha, 1e-12, 0.5), arguments.effective_size(ne), len(matrix)
    simulations = 1000 * (ne is not None) if simulations is None else simulations
    simulations = check_replicates(simulations, 0, "The number of simulations")
    if simulations < 1 / alpha and (simulations or ne is not None):
        raise InputError(f"Power at level {alpha:g} needs at least {np.ceil(1 / alpha):,.0f} simulations.")
    known = simulation.planned(matrix, start, generations, sample_size, replicates, alleles)
    data = replace(known, known_starts=None) if estimate_start else known
    form = models.built_in(name, k, 0, h)
    problem, genotypes = data.problem(form), models.genotypes(data.alleles)
    point = problem.point(form.values_near(matrix), np.asarray(known.known_starts))
    path_times, triangle = np.linspace(0, data.times[-1], PATH_POINTS), matrix[np.triu_indices(k)]
    with watch.solving():
        local = jax.device_get(search.linearised(problem, point, data.pooled().sum(-1), path_times))
    if not np.allclose(local.quantities[: len(triangle)], triangle / triangle.mean(), atol=1e-3):
        raise InputError(f"These fitnesses do not obey the {name} model. Use the general one, or change them.")
    data = replace(data, counts=data.counts.sum(1, keepdims=True) * data.at_samples(local.frequencies))
    noncentrality = max(0.0, 2 * float(xlogy(data.pooled(), local.frequencies).sum() - data.neutral(data.pooled())[1]))
    spread, condition = from_information_root(local.root)
    own, errors = spread.of(local.quantity_slopes[: len(triangle)]), spread.of(local.quantity_slopes).se
    estimates = list(map(Estimate, local.quantities.tolist(), errors.tolist()))[len(triangle) :]
    parameters = dict(zip(models.selection_names(name, k), estimates, strict=False))
    found, simulated = information.assess(own, condition), None
    warnings = information.warnings_about(found, genotypes)
    if simulations:
        with watch.solving():
            simulated = _simulate(data, problem, point, len(triangle) + len(parameters), simulations, seed, ne, alpha)
        if failed := simulations - simulated.converged:
            warnings.append(f"{failed:,} simulated fits did not converge. They count at the best point reached.")
    if ne is None:
        warnings.append("These errors and this power ignore drift. Give --ne to simulate it.")
    return Design(
        alleles=data.alleles,
        model=name,
        populations=len(set(data.replicates)),
        generations=data.times,
        gene_copies=round(data.counts.sum()),
        fitness=matrix / triangle.mean(),
        se=own.se[genotype_index(k)],
        covariance=own.covariance,
        parameters=parameters,
        identifiability=found,
        alpha=alpha,
        noncentrality=noncentrality,
        power=float(1 - chndtr(chdtri(form.free, alpha), form.free, min(noncentrality, 1e6))),
        simulated=simulated,
        path_generations=path_times,
        path=local.path,
        warnings=tuple(warnings),
        seconds=watch.seconds(),
    )


def _simulate(
    data: Experiment,
    problem: search.LocusProblem,
    point: np.ndarray,
    quantities: int,
    count: int,
    seed: int,
    ne: float | None,
    alpha: float,
) -> Simulated:
    scattered = search.starting_points(problem, data.pooled(), simulation.NEUTRAL_SEARCHES - 1, 0)
    points = np.vstack([problem.off_boundary(point), scattered])
    refits = simulation.refit(data, problem, simulation.draw(data, problem, point, count, seed, ne), points)
    neutral = simulation.neutral_ratios(data, problem, count, seed, ne)
    lower, upper, se = percentile_interval(refits.quantities[:, :quantities], 0.95)
    power = float((refits.likelihood_ratio > np.quantile(neutral, 1 - alpha)).mean())
    rejected = float((neutral > chdtri(problem.model.free, alpha)).mean())
    return Simulated(count, int(refits.converged.sum()), int(seed), ne, power, rejected, se, lower, upper)
