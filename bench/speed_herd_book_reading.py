"""All that comes before the likelihood for a deep herd book, and the error of its estimated inbreeding."""

import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd

from bench.harness import Row, run_python
from bench.recipes import as_files, herd_book
from jaxgen.relatives.estimated_inbreeding import estimate_inbreeding
from jaxgen.relatives.inbreeding import find_parents
from jaxgen.relatives.relationship import PedigreeRelationship
from jaxgen.reml.estimation.moment_estimates import moment_estimates
from jaxgen.reml.results.ratios.population import describe_population
from jaxgen.reml.specification.build import build_model
from jaxgen.reml.specification.inputs import read_inputs

FORMULA = "y1 ~ C(herd_year) + genetic(animal)"


def prepare(folder: Path) -> None:
    """Print the seconds to the checked inputs, the model with its inbreeding, and the starting values."""
    times = [time.perf_counter()]
    inputs = read_inputs(FORMULA, folder / "data.csv", pedigree=folder / "pedigree.csv")
    times.append(time.perf_counter())
    model = build_model(inputs)
    times.append(time.perf_counter())
    describe_population(model, inputs.parsed), moment_estimates(model)
    print(*np.diff([*times, time.perf_counter()]))


def run_case(animals: int) -> tuple[float, str, str]:
    """Return the seconds after imports, and the texts for us and the baseline."""
    with tempfile.TemporaryDirectory() as name:
        records, pedigree, _ = herd_book(animals, 0.3, 0.7)
        as_files(name, data=records, pedigree=pedigree)
        _, peak, printed = run_python(["-m", "bench.speed_herd_book_reading", name])
        started = time.perf_counter()
        pd.read_csv(Path(name, "pedigree.csv"), dtype=str), pd.read_csv(Path(name, "data.csv"), dtype={"animal": str})
        baseline = f"pandas.read_csv alone, with ids as text, {time.perf_counter() - started:.1f} s"
    parts = list(map(float, printed.split()))
    stages = "read {:.1f} s, model and inbreeding {:.1f} s, starting values {:.1f} s".format(*parts)
    return sum(parts), f"{sum(parts):.1f} s, {peak:.2f} GiB ({stages})", baseline


def with_popular_sires(sire: np.ndarray, stars: int, share: float) -> np.ndarray:
    """Give a `share` of each of the 25 generations to a few of its sires."""
    rng, sire = np.random.default_rng(2), sire.reshape(25, -1).copy()
    for born in sire:
        born[:] = np.where(rng.random(len(born)) < share, rng.choice(born[:stars], len(born)), born)
    return sire.ravel()


def inbreeding_rows(animals: int) -> Iterator[Row]:
    sire, dam = herd_book(animals, 0.3, 0.7, seed=7)[1][["sire", "dam"]].to_numpy().T - 1
    for name, sires in {"": sire, ", two sires with 45% of each generation": with_popular_sires(sire, 2, 0.45)}.items():
        pedigree = PedigreeRelationship(sires, dam)
        layers, started = pedigree.layers, time.perf_counter()
        estimated, _, stated = estimate_inbreeding(find_parents(sires, dam, layers, None))
        between = time.perf_counter()
        errors = (estimated - pedigree.inbreeding)[sires >= 0]
        baseline = f"exact {time.perf_counter() - between:.1f} s, mean F {pedigree.inbreeding[sires >= 0].mean():.4f}"
        ours = (
            f"{between - started:.1f} s; mean error {errors.mean():z.4f}, root mean square "
            f"{np.sqrt(np.mean(errors**2)):.4f} (stated {stated.error:.4f})"
        )
        met = bool(abs(errors.mean()) < 0.002)
        yield Row(f"Estimate inbreeding of {animals:,} animals{name}", ours, baseline, "mean error under 0.002", met)


def crossed_rows(records: int) -> Iterator[Row]:
    rng, levels = np.random.default_rng(0), records // 25
    data = {name: rng.integers(levels, size=records) for name in "abc"} | {"y": rng.normal(size=records)}
    times = []
    for effects in ("C(a)", "C(a) + C(b)", "C(a) + C(b) + C(c)"):
        inputs, started = read_inputs(f"y ~ {effects}", data), time.perf_counter()
        moment_estimates(build_model(inputs))
        times.append(time.perf_counter() - started)
    work = f"Aliasing and least squares, {records:,} records in crossed factors of {levels:,} levels"
    yield Row(work, f"two factors {times[1]:.1f} s, three {times[2]:.1f} s", f"one factor {times[0]:.1f} s", "", None)


def measure(quick: bool) -> Iterator[Row]:
    size = 50_000 if quick else 1_000_000
    seconds, ours, baseline = run_case(size)
    yield Row(f"Prepare a herd book of {size:,}", ours, baseline, "5 s", None if quick else seconds <= 5)
    if not quick:
        longer, ours, baseline = run_case(10 * size)
        ours += f"; {longer / seconds:.1f} times as long"
        yield Row(f"Prepare a herd book of {10 * size:,}", ours, baseline, "12 times as long", longer <= 12 * seconds)
    yield from inbreeding_rows(size // 5)
    yield from crossed_rows(size)


if __name__ == "__main__":
    prepare(Path(sys.argv[1]))
