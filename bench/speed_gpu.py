"""The same jobs on a GPU and on all the CPU's cores: whether they agree, and the ratio of their times once compiled.

Without a GPU, `--quick` lets one CPU device stand in for it, to show that the benchmark works.
"""

import os
import sys
import tempfile
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np

from bench import recipes
from bench.harness import ROOT, Row, best_of, run_python
from jaxgen import alleles, evolution, reml, show_progress

DEVICE = "import jax; first = jax.devices()[0]; print(first.platform, first.device_kind)"
Work = tuple[str, Callable[[], np.ndarray]]


def _simulated(traits: int, **design: int) -> reml.Simulation:
    lag = np.abs(np.subtract.outer(range(traits), range(traits)))
    return reml.simulate({"genetic(animal)": 2 * 0.6**lag, "residual": 3 * 0.3**lag}, seed=1, **design)


def _bootstrap(traits: int, replicates: int, engine: str, shrink: int) -> Work:
    study, count = _simulated(traits, generations=2, sires=17, offspring=5), replicates // shrink
    fit = reml.fit(study.formula, study.records, pedigree=study.pedigree, engine=engine)
    run = partial(reml.bootstrap, fit, count, engine=engine, intervals="percentile")
    return f"{count:,} {engine} refits of a {traits} x {traits} G", lambda: run().covariances["genetic(animal)"]


def _fit(work: str, formula: str, *args: object, **options: object) -> Work:
    return work, lambda: reml.fit(formula, *args, **options).covariances["genetic(animal)"]


def _pedigree_fit(animals: int, engine: str, shrink: int) -> Work:
    records, pedigree = recipes.ten_generations(animals // shrink, 2)
    work = f"Two traits of {len(records):,} animals, {engine} engine"
    return _fit(work, "y1 + y2 ~ genetic(animal)", records, pedigree=pedigree, engine=engine)


def _many_traits(shrink: int) -> Work:
    records, pedigree, _ = recipes.many_traits(2000, traits := 2000 // shrink)
    formula = "matching('t*') ~ genetic(animal, rank=3) + residual(rank=2)"
    return _fit(f"{traits:,} traits of 2,000 animals", formula, records, pedigree=pedigree, starts=1)


def _alleles(shrink: int) -> Work:
    counts = alleles.simulate([0.97, 1.47, 0.56], start=[0.2, 0.8], generations=range(0, 13, 2), sample_size=300)
    fit, count = alleles.fit(counts), 20_000 // shrink
    return f"{count:,} refits of allele counts", lambda: alleles.bootstrap(fit, count).draws


def _trajectory(shrink: int) -> Work:
    place = {"start": [0, 0], "optimum": [1, 2], "width": [[20, 10], [10, 20]], "P": [[5, 2.5], [2.5, 5]]}
    design, count = {"sires": 50, "dams": 3, "offspring": 4}, 4000 // shrink
    scenario = {"generations": 10, "G": [[2, 1], [1, 2]], "design": design, "environment": [place]}
    run = partial(evolution.trajectory, scenario, replicates=count, nested=1000)
    return f"A region from {count:,} x 1,000 paths", lambda: run().table().to_numpy()


class Job(NamedTuple):
    prepare: Callable[[int], Work]
    tolerance: float  # of the largest result. Deviates are made in float32, and a search stops near the maximum.


JOBS = {
    "two traits": Job(partial(_bootstrap, 2, 200_000, "spectral"), 1e-3),
    "five traits": Job(partial(_bootstrap, 5, 10_000, "spectral"), 1e-3),
    "sparse refits": Job(partial(_bootstrap, 1, 2000, "sparse"), 1e-3),
    "dense": Job(partial(_pedigree_fit, 3000, "dense"), 1e-4),
    "sparse": Job(partial(_pedigree_fit, 50_000, "sparse"), 1e-4),
    "iterative": Job(partial(_pedigree_fit, 200_000, "iterative"), 2e-2),  # It may stop with other probes.
    "many traits": Job(_many_traits, 1e-3),
    "alleles": Job(_alleles, 1e-3),
    "trajectory": Job(_trajectory, 1e-3),
}


def measure(quick: bool) -> Iterator[Row]:
    platform, kind = run_python(["-c", DEVICE])[2].strip().split(" ", 1)
    if platform == "cpu" and not quick:
        yield Row("A GPU beside the CPU", "skipped: JAX finds no GPU", "", "", None)
        return
    device, cores = "one CPU device, for want of a GPU" if platform == "cpu" else kind, os.cpu_count()
    for name, job in JOBS.items():
        ours = _in_worker(name, quick, {"JAX_NUM_CPU_DEVICES": "1"})
        theirs = _in_worker(name, quick, {"JAX_PLATFORMS": "cpu", "JAX_NUM_CPU_DEVICES": str(cores)})
        gap, ratio = disagreement(ours["values"], theirs["values"]), float(theirs["seconds"] / ours["seconds"])
        text = f"{ours['seconds']:.3g} s on {device}, {ratio:.2f} times as fast; results differ by {gap:.1g}"
        baseline = f"{cores} CPU cores: {theirs['seconds']:.3g} s"
        yield Row(str(ours["work"]), text, baseline, f"agree within {job.tolerance:g}", gap <= job.tolerance, ratio < 1)


def disagreement(found: np.ndarray, expected: np.ndarray) -> float:
    """Return the largest difference over the largest value; NaN if only one of them lacks a value."""
    gaps = np.where(np.isnan(found) & np.isnan(expected), 0, np.abs(found - expected))
    return float(gaps.max() / np.nanmax(np.abs(expected)))


def _in_worker(name: str, quick: bool, env: dict[str, str]) -> dict[str, np.ndarray]:
    """The devices are fixed when JAX starts, so each side has a process of its own."""
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "result.npz"
        run_python(["-m", "bench.speed_gpu", name, 20 if quick else 1, path], env={"PYTHONPATH": str(ROOT), **env})
        with np.load(path) as result:
            return dict(result)


def _work(name: str, shrink: str, path: str) -> None:
    with show_progress(False):
        work, run = JOBS[name].prepare(int(shrink))
        np.savez(path, work=work, values=run(), seconds=best_of(run, 1))


if __name__ == "__main__":
    _work(*sys.argv[1:])
