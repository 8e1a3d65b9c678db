"""The largest jobs, from files to the printed result, on the iterative engine. No truth is a starting value.

`python -m bench.speed_scale NAME` runs one of `PARTS`. The sketch in `../shared` and BOLT-REML are timed if present.
"""

import json
import re
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd

from bench.harness import SHARED, Row, run_command, run_python
from bench.recipes import as_files, genotyped_herd_book, herd_book, trait_sum, unrelated_genotypes, write_bed
from bench.whole_fits import WholeFit, whole_fit

EFFECTS = "C(herd_year) + genetic(animal)"
GENETIC = "genetic(animal)"
SKETCH = SHARED.parent / "sketch" / "iterative_reml.py"
LOADINGS = np.array([[0.5, 0.1], [0.3, -0.35], [0.15, 0.3]])
RESIDUAL = np.array([[0.75, 0.2, 0.1], [0.2, 0.8, -0.1], [0.1, -0.1, 0.9]])


def described(fit: WholeFit, truth: np.ndarray | float) -> str:
    noise, part = fit.result["monte_carlo"], fit.result["components"][GENETIC]
    off = np.abs((np.array(part["covariance"]) - truth) / np.array(part["se"])).max()
    probes = f"{noise['probes']} probes, Monte Carlo error {noise['error']:.2f}" if noise else fit.result["engine"]
    return f"{fit}; {probes}; {off:.1f} standard errors from the truth"


def herd_fit(animals: int, heritability: float, *flags: str) -> WholeFit:
    records, pedigree, _ = herd_book(animals, heritability, 1 - heritability)
    return whole_fit(f"y1 ~ {EFFECTS}", *flags, data=records, pedigree=pedigree)


def one_trait(scale: float) -> Iterator[Row]:
    animals, flags, fits = int(1e6 * scale), ("--engine", "iterative") * (scale < 1), {}
    for heritability in (0.15, 0.6):
        ours = fits[heritability] = herd_fit(animals, heritability, *flags)
        baseline, met = "the sketch is absent", None
        if SKETCH.exists():
            seconds = float(re.findall(r"([\d.]+) s, compiling", run_python([SKETCH, animals])[2])[0])
            baseline = f"the sketch, which reads no files, {seconds:.0f} s; {ours.seconds / seconds:.1f} times as long"
            met = ours.within(3 * seconds, 3)
        work = f"REML, {animals:,} animals, heritability {heritability}"
        yield Row(work, described(ours, heritability), baseline, "3 times, 3 GiB", met)
    tenth = herd_fit(animals // 10, 0.15, "--engine", "iterative")
    ratio = fits[0.15].seconds / tenth.seconds
    yield Row(f"Ten times {animals // 10:,} animals", f"{ratio:.1f} times as long", str(tenth), "12 times", ratio <= 12)


def ten_million(scale: float) -> Iterator[Row]:
    tenth, ours = (herd_fit(int(animals * scale), 0.15, "--engine", "iterative") for animals in (1e6, 1e7))
    ratio, work = ours.seconds / tenth.seconds, f"REML, {int(1e7 * scale):,} animals"
    yield Row(work, described(ours, 0.15), f"a tenth of them: {tenth}; {ratio:.1f} times", "12 times", ratio <= 12)


def three_traits(scale: float) -> Iterator[Row]:
    animals, truth = int(1e6 * scale), LOADINGS @ LOADINGS.T
    records, pedigree, _ = herd_book(animals, truth, RESIDUAL, missing=0.2)
    formula = f"{trait_sum(3)} ~ {EFFECTS.replace('(animal)', '(animal, rank=2)')}"
    ours = whole_fit(formula, *("--engine", "iterative") * (scale < 1), data=records, pedigree=pedigree)
    work = f"REML, {animals:,} animals, three traits at rank 2, a fifth missing"
    yield Row(work, described(ours, truth), "", "900 s, 8 GiB", ours.within(900, 8))


def predicted(folder: str, flags: list[str], merit: np.ndarray, target: tuple[int, int]) -> tuple[str, str, str, bool]:
    """Run `reml` at given covariances and then `predict`. Return a row's cells but the first."""
    held, fit, values = (Path(folder, name) for name in ("held.toml", "fit.jaxgen", "values.csv"))
    held.write_text(f'"{GENETIC}" = 0.25\nresidual = 0.75\n')
    first = run_command(["reml", f"y1 ~ {EFFECTS}", *flags, "--covariances", held, "--out", fit], cold=True)
    second = run_command(["predict", fit, "--out", values, "--json"], cold=True)
    seconds, gib, error = first[0] + second[0], max(first[1], second[1]), json.loads(second[2])["reliability_error"]
    table = pd.read_csv(values, usecols=["id", "estimate", "se"])
    misses = table.estimate.to_numpy() - merit[table.id.to_numpy() - 1, 0]
    ours = f"{seconds:.0f} s, {gib:.1f} GiB (reml {first[0]:.0f} s, predict {second[0]:.0f} s)"
    ours += f"; stated error of a reliability {error['y1']:.3f}" if error else ""
    truth = (
        f"against the truth, the mean squared error is {np.mean(misses**2) / np.mean(table.se**2):.3f} of the stated"
    )
    return ours, truth, "{} s, {} GiB".format(*target), seconds <= target[0] and gib <= target[1]


def breeding_values(scale: float) -> Iterator[Row]:
    records, pedigree, merit = herd_book(int(1e7 * scale), 0.25, 0.75)
    with tempfile.TemporaryDirectory() as folder:
        flags = as_files(folder, data=records, pedigree=pedigree)
        del records, pedigree
        yield Row(f"Breeding values, {len(merit):,} animals", *predicted(folder, flags, merit, (600, 12)))


def single_step(scale: float) -> Iterator[Row]:
    count = int(20_000 * scale**0.5)
    records, pedigree, merit, ids, counts = genotyped_herd_book(int(5e5 * scale**0.5), count, count, 0.25)
    with tempfile.TemporaryDirectory() as folder:
        flags = as_files(folder, data=records, pedigree=pedigree)
        flags += ["--markers", str(write_bed(Path(folder, "markers"), ids, counts))]
        work = f"Single-step breeding values, {len(merit):,} animals, {count:,} with {count:,} markers"
        yield Row(work, *predicted(folder, flags, merit, (600, 8)))


def genomic(scale: float) -> Iterator[Row]:
    count = int(20_000 * scale**0.5)
    ids, (counts, trait) = np.arange(1, count + 1), unrelated_genotypes(count, count, 0.25)
    with tempfile.TemporaryDirectory() as folder:
        bed = write_bed(Path(folder, "markers"), ids, counts)
        records = pd.DataFrame({"FID": ids, "IID": ids, "y": trait.round(5)})
        ours = whole_fit("y ~ genetic(animal)", "--markers", str(bed), data=records.rename(columns={"IID": "animal"}))
        baseline, met = "BOLT-REML is not installed", None
        if shutil.which("bolt"):
            records.to_csv(phenotypes := Path(folder, "y.txt"), sep=" ", index=False)
            flags = f"--bfile={bed.with_suffix('')}", f"--phenoFile={phenotypes}", "--phenoCol=y", "--numThreads=2"
            started = time.perf_counter()
            printed = subprocess.run(["bolt", "--reml", *flags], capture_output=True, text=True, check=True).stdout
            seconds, found = time.perf_counter() - started, re.findall(r"h2g \(1,1\): (\S+)", printed)[-1]
            baseline = f"BOLT-REML {seconds:.0f} s, heritability {float(found):.3f}; {seconds / ours.seconds:.1f} times"
            met = ours.within(seconds / 2, 3)
    found = ours.result["heritability"]["y"]["estimate"]
    work = f"Genomic REML, {count:,} individuals x {count:,} markers"
    yield Row(work, f"{described(ours, 0.25)}; heritability {found:.3f}", baseline, "twice as fast, 3 GiB", met)


PARTS = {part.__name__: part for part in (one_trait, three_traits, ten_million, breeding_values, genomic, single_step)}


def measure(quick: bool) -> Iterator[Row]:
    for part in PARTS.values():
        yield from part(0.005 if quick else 1)


if __name__ == "__main__":
    for row in PARTS[sys.argv[1]](1):
        print(" | ".join(map(str, row[:5])), flush=True)
