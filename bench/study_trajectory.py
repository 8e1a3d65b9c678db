"""Coverage of nominal 95% regions from half-sib designs and REML fits, and the size of the test of an observed path.

`python -m bench.study_trajectory [halfsib] [observed] [reml]` runs single parts.
"""

import sys
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from bench.harness import Row
from bench.trajectory_cases import BEETLES, TWO_TRAITS
from jaxgen import reml
from jaxgen.core.progress import show_progress
from jaxgen.evolution import kernels, trajectory
from jaxgen.evolution.forecast import resampling
from jaxgen.evolution.forecast.observed import judge_observed
from jaxgen.evolution.read.scenario import Observed, read_scenario
from jaxgen.evolution.sources.estimates import design_of, implied_components, stated_estimate
from jaxgen.evolution.sources.samplers import halfsib_sampler

SIRES = (10, 20, 100)
REPLICATES = {"refit": 159, "normal": 499}
TARGET = "93% to 97%"
_contains = jax.jit(kernels.Region.contains)


def percent(hits: list[bool]) -> str:
    share = np.mean(hits)
    return f"{share:.1%} (+/- {100 * np.sqrt(share * (1 - share) / len(hits)):.1f}, {len(hits):,} experiments)"


class Experiments:
    """Repeats of a half-sib experiment at a scenario's G and P, each analysed by the steps of `trajectory`."""

    def __init__(self, scenario: dict[str, Any], sires: int, method: str, count: int) -> None:
        self.scenario, self.method = read_scenario(scenario), method
        self.truth, self.design = stated_estimate(self.scenario), design_of(self.scenario, sires, 2, 2)
        self.forecast = resampling.Forecast(self.scenario.generations, "hard")
        self.conditions = resampling.conditions_of(self.scenario.landscape)
        sampler = halfsib_sampler(implied_components(self.scenario, self.truth), self.design, method)
        self.estimates = sampler.sample(count, seed=10**6 + sires)
        self.paths = self.paths_of(self.estimates.G, self.estimates.P)
        self.true_path = self.paths_of(self.truth.G[None], self.truth.P[None])[0]

    def paths_of(self, G: np.ndarray, P: np.ndarray) -> np.ndarray:
        return resampling.replicate_paths(self.forecast, G, P, self.conditions)

    def resample(self, index: int, replicates: int) -> tuple[Any, Any]:
        estimate = jax.tree.map(lambda leaf: leaf[index], self.estimates.state)
        sampler = halfsib_sampler(estimate, self.design, self.method)
        return sampler, sampler.sample(replicates, seed=index)

    def covers(self, index: int, replicates: int, nested: int = 0) -> bool:
        scale, (sampler, draws) = self.scenario.scale, self.resample(index, replicates)
        centre, paths, truth = (
            resampling.on_scale(path, scale)
            for path in (self.paths[index], self.paths_of(draws.G, draws.P), self.true_path)
        )
        distances = None
        if nested:
            inputs = sampler, draws, self.forecast, self.conditions._replace(seed=np.int64(index)), centre, paths
            distances = resampling.nested_distances(*inputs, count=nested, scale=scale, method=self.method)[0]
        return bool(_contains(resampling.region_of(centre, paths, 0.95, self.method, distances), truth))


def halfsib(count: int) -> Iterator[Row]:
    for name, scenario in (("beetles", BEETLES), ("two traits", TWO_TRAITS)):
        for sires in SIRES:
            ours, paper = (Experiments(scenario, sires, method, 3 * count) for method in ("adjusted", "paper"))
            hits = [ours.covers(index, 999) for index in range(3 * count if scenario is BEETLES else count)]
            baseline = f"paper: {percent([paper.covers(index, 999) for index in range(count)])}"
            if scenario is BEETLES:
                baseline += f"; nested: {percent([paper.covers(index, 199, 50) for index in range(count)])}"
            yield Row(
                f"Coverage, {name}, {sires} sires", percent(hits), baseline, TARGET, 0.93 <= np.mean(hits) <= 0.97
            )


def observed(count: int) -> Iterator[Row]:
    """A population of Ne = 50 drifts under the true G, and its means are seen three times with an error of 0.3."""
    times, errors = np.array([2, 5, 10]), np.tile(0.09 * np.eye(2), (3, 1, 1))
    drifting = jax.jit(lambda steps, *inputs: kernels.mean_path(*inputs, 10, drift=steps))
    for sires in SIRES:
        study, rng, rejected, naive = (
            Experiments(BEETLES, sires, "adjusted", count),
            np.random.default_rng(sires),
            [],
            [],
        )
        for index in range(count):
            steps = rng.multivariate_normal([0, 0], study.truth.G / 50, 10)
            path = np.asarray(drifting(steps, study.truth.G, study.truth.P, study.conditions.environments))
            means, draws = path[times] + rng.normal(0, 0.3, (3, 2)), study.resample(index, 499)[1]
            conditions = study.conditions._replace(seed=np.int64(index))
            inputs = study.truth.characters, study.paths[index], (draws.G, draws.P), study.forecast, conditions
            for seen, outcomes in (
                (Observed(times, means, errors, 50), rejected),
                (Observed(times, means, 0 * errors, None), naive),
            ):
                outcomes.append(not judge_observed(seen, *inputs, level=0.95, scale="log", method="adjusted").inside)
        baseline = f"ignoring error and drift: {np.mean(naive):.1%}"
        yield Row(f"Size of the 5% test, beetles, {sires} sires", percent(rejected), baseline, "", None)


def half_sib_fits(sires: int, count: int) -> Iterator[reml.Fit]:
    """Fit records of 2 dams per sire and 3 offspring per dam, simulated here from their sire, dam and own parts."""
    G, P = np.array(TWO_TRAITS["G"]), np.array(TWO_TRAITS["environment"][0]["P"])
    rng, animals = np.random.default_rng(1000 + sires), np.arange(6 * sires)
    pedigree = {
        role: np.char.add(role, (animals // each).astype(str)) for role, each in (("id", 1), ("sire", 6), ("dam", 3))
    }
    for _ in range(count):
        parts = ((G / 4, 6), (G / 4, 3), (P - G / 2, 1))
        y = sum(rng.multivariate_normal([0, 0], part, len(animals) // each).repeat(each, 0) for part, each in parts)
        records = {"animal": pedigree["id"], "a": y[:, 0], "b": y[:, 1]}
        yield reml.fit(
            "a + b ~ 1 + genetic(animal)", records, pedigree=pedigree, engine="spectral" if sires < 50 else "sparse"
        )


def reml_fits(count: int) -> Iterator[Row]:
    scenario = TWO_TRAITS | {"design": None}
    truth = trajectory(scenario).path
    for sires in SIRES:
        hits: dict[tuple[str, str], list[bool]] = {(s, m): [] for s in REPLICATES for m in resampling.METHODS}
        for index, fit in enumerate(half_sib_fits(sires, count)):
            for (sampler, method), outcomes in hits.items():
                options = {"sampler": sampler, "method": method, "replicates": REPLICATES[sampler], "seed": index}
                outcomes.append(trajectory(scenario, fit=fit, **options).contains(truth))
        for sampler in REPLICATES:
            ours, paper = hits[sampler, "adjusted"], hits[sampler, "paper"]
            work = f"Coverage, REML, sampler {sampler}, {sires} sires"
            yield Row(work, percent(ours), f"paper: {percent(paper)}", TARGET, 0.93 <= np.mean(ours) <= 0.97)


PARTS = {"halfsib": halfsib, "observed": observed, "reml": reml_fits}


def measure(quick: bool, parts: tuple[str, ...] = tuple(PARTS)) -> Iterator[Row]:
    with jax.enable_x64(True), show_progress(False):
        for name in parts:
            yield from PARTS[name](10 if quick else 1000)


if __name__ == "__main__":
    for row in measure(False, tuple(sys.argv[1:] or PARTS)):
        print(*row[:3], sep=" | ", flush=True)
