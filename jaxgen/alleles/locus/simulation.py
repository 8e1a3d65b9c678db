"""Simulated experiments, with sampling alone or with Wright-Fisher drift too, and their refits."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np
import pandas as pd
from jax import Array
from numpy.typing import ArrayLike

from jaxgen.alleles.locus import models, search
from jaxgen.alleles.locus.experiment import Experiment
from jaxgen.alleles.locus.goodness_of_fit import pearson
from jaxgen.alleles.maths.recursion import sample_counts, wright_fisher
from jaxgen.alleles.read import arguments
from jaxgen.core.checks import check_replicates, check_whole
from jaxgen.core.errors import InputError
from jaxgen.core.limits import check_memory
from jaxgen.core.precision import in_float64
from jaxgen.runner.replicates import run_replicates

NEUTRAL_SEARCHES = 4


class Refits(NamedTuple):
    quantities: np.ndarray
    converged: np.ndarray
    likelihood_ratio: np.ndarray
    pearson: np.ndarray


@in_float64
def simulate(
    fitness: ArrayLike,
    *,
    start: ArrayLike,
    generations: ArrayLike,
    sample_size: ArrayLike,
    replicates: int = 1,
    ne: float | None = None,
    loci: int = 1,
    alleles: Sequence[str] | None = None,
    seed: int = 0,
) -> pd.DataFrame:
    """Simulate a long count table, for `fit` or `scan`.

    Args:
        fitness: W, or its upper triangle row by row.
        start: Frequencies at generation 0. Several rows are several populations.
        generations: When each population is sampled.
        sample_size: Gene copies in a sample: one number, or one for each generation.
        replicates: Copies of each population.
        ne: The size of each Wright-Fisher population. Without it there is no drift.
        loci: Independent loci to simulate.
    """
    matrix = arguments.symmetric("Fitnesses", fitness)
    data = planned(matrix, start, generations, sample_size, replicates, alleles)
    model, loci = models.built_in("general", len(matrix), 0), check_replicates(loci, 1, "The number of loci")
    check_memory(80.0 * loci * data.counts.size, "the simulated table", "Simulate fewer loci.")
    counts = draw(
        data, data.problem(model), matrix[np.triu_indices(len(matrix))], loci, seed, arguments.effective_size(ne)
    )
    locus, sample, allele = np.indices(counts.shape).reshape(3, -1)
    columns = {
        "locus": np.array([f"locus{number + 1}" for number in range(loci)], object)[locus],
        "replicate": data.replicates[sample],
        "generation": data.generations[sample],
        "allele": np.array(data.alleles, object)[allele],
    }
    return pd.DataFrame(columns | {"count": counts.ravel().astype(np.int64)})


def planned(
    matrix: np.ndarray,
    start: ArrayLike,
    generations: ArrayLike,
    sample_size: ArrayLike,
    replicates: int,
    alleles: Sequence[str] | None,
) -> Experiment:
    """An experiment with known starts. Its counts only carry the sample sizes."""
    k, times = len(matrix), arguments.times(generations)
    starts, sizes = arguments.starts(start, k), arguments.floats("Sample sizes", sample_size).ravel()
    if len(sizes) not in (1, len(times)) or (sizes % 1 > 0).any() or not 1 <= sizes.min() <= sizes.max() <= 1e9:
        raise InputError(f"Give one whole, positive sample size, or one for each of the {len(times)} generations.")
    if len(set(times)) < len(times):
        raise InputError("A generation is listed twice. Give it once, with the sum of its sample sizes.")
    if (((starts @ matrix) * starts).sum(1) == 0).any():
        raise InputError("The mean fitness at the start is 0, so the population leaves no offspring.")
    names = tuple(map(str, range(1, k + 1) if alleles is None else alleles))
    if len(names) != k or len(set(names)) != k:
        raise InputError(f"The fitnesses are for {k} alleles, so they need {k} different names.")
    copies = check_whole("The number of replicates", replicates, 1, 10_000)
    populations = np.arange(len(starts) * copies).repeat(len(times))
    counts = np.zeros((len(populations), k))
    counts[:, 0] = np.resize(sizes, len(populations))
    labels = np.array([str(number + 1) for number in populations], object)
    return Experiment(names, labels, np.resize(times, len(populations)), counts, populations // copies, starts)


def draw(
    data: Experiment, problem: search.LocusProblem, point: np.ndarray, count: int, seed: int, ne: float | None
) -> np.ndarray:
    """Counts (count, samples, k) under the model at `point`. With `ne`, each replicate drifts on its own."""
    populations, names = pd.factorize(data.replicates)
    origins = np.zeros(len(names), int)
    origins[populations] = data.paths
    plan = _SamplingPlan(data.counts.sum(1).round(), data.paths if ne is None else populations, data.steps, origins)
    bytes_each = 64 * data.counts.size + (
        0 if ne is None else 16 * problem.generations * len(names) * len(data.alleles)
    )
    counts = run_replicates(
        _draw, count, seed=seed, args=(problem, point, plan, ne), bytes_each=bytes_each, description="Simulating"
    )
    if not np.isfinite(counts).all():
        raise InputError("A simulated population died out: drift left it only genotypes of fitness 0.")
    return counts


class _SamplingPlan(NamedTuple):
    sizes: np.ndarray
    rows: np.ndarray  # each sample's path or, with drift, its population
    steps: np.ndarray
    origins: np.ndarray  # each population's path


def _draw(key: Array, problem: search.LocusProblem, point: Array, plan: _SamplingPlan, ne: Array | None) -> Array:
    drifting, sampling = jax.random.split(key)
    if ne is None:
        frequencies = problem.frequencies(point)
    else:
        fitness = problem.model.fitness(point[: problem.model.size])
        frequencies = jax.vmap(
            lambda own, start: wright_fisher(own, fitness, start, problem.times, ne, generations=problem.generations)
        )(jax.random.split(drifting, len(plan.origins)), problem.starts_at(point)[plan.origins])
    return sample_counts(sampling, frequencies[plan.rows, plan.steps], plan.sizes)


def refit(data: Experiment, problem: search.LocusProblem, counts: np.ndarray, points: np.ndarray) -> Refits:
    """Fit each set of `counts` (n, samples, k) from all `points` (tries, P)."""
    parts = []
    block = max(1, 2**22 // (len(points) * data.pooled().size))
    for own in np.split(counts, range(block, len(counts), block)):
        pooled = data.pooled(own)
        maxima = search.best_of(problem, np.broadcast_to(points, (len(own), *points.shape)), pooled)
        ratios = np.maximum(2 * (maxima.loglik - data.neutral(pooled)[1]), 0)
        misfit = pearson(own, data.at_samples(maxima.frequencies))[:, data.tested].sum((1, 2))
        parts.append((maxima.quantities, maxima.converged, ratios, misfit))
    return Refits(*map(np.concatenate, zip(*parts, strict=True)))


def neutral_ratios(
    data: Experiment,
    problem: search.LocusProblem,
    count: int,
    seed: int,
    ne: float | None,
    centre: np.ndarray | None = None,
) -> np.ndarray:
    """Likelihood ratios of experiments like this one, but without selection."""
    pooled, k = data.pooled(), len(data.alleles)
    starts = data.neutral(pooled)[0]
    neutral = data.problem(models.built_in("general", k, 0)) if problem.model.is_custom else problem
    counts = draw(data, neutral, neutral.point(np.ones(neutral.model.size), starts), count, seed ^ 0x5EED, ne)
    points = search.starting_points(
        problem, np.broadcast_to(1e3 * starts[:, None], pooled.shape), NEUTRAL_SEARCHES, 0, centre
    )
    return refit(data, problem, counts, points).likelihood_ratio
