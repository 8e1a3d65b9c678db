"""Small public studies: fits beside lme4 once compiled, and whole commands with and without the compile cache."""

import json
import os
import sys
import tempfile
from collections.abc import Iterator

import numpy as np
import pandas as pd

from bench import peers
from bench.harness import ROOT, SHARED, Row, best_of, one_core, run_command, run_python
from bench.recipes import as_files
from jaxgen import reml
from jaxgen.reml.specification.build import build_model

GRYPHON = "bwt ~ C(sex) + genetic(animal)"
TWO_TRAITS = "bwt + tarsus ~ C(sex) + genetic(animal) + iid(byear) + iid(mother)"
TRIBOLIUM = (
    "log_mass ~ legendre(age, 4) + genetic(animal, basis=legendre(age, 3)) + iid(animal, basis=legendre(age, 3))"
)


def measure(quick: bool) -> Iterator[Row]:
    if not (SHARED / "pedigree").exists():
        yield Row("gryphon and tribolium", "skipped: the public data sets are absent", "", "", None)
        return
    yield _against_lme4("gryphon, one trait, once compiled", "gryphon", GRYPHON, 6, repeats=10)
    yield from _whole_commands()
    if not quick:
        yield _against_lme4("tribolium, quadratic curves, once compiled", "tribolium", TRIBOLIUM, 10, repeats=1)


def _tables(name: str) -> tuple[pd.DataFrame, pd.DataFrame]:
    return pd.read_csv(SHARED / "pedigree" / name / "records.csv"), pd.read_csv(
        SHARED / "pedigree" / name / "pedigree.csv"
    )


def _against_lme4(work: str, name: str, formula: str, factor: int, repeats: int) -> Row:
    """Ours runs from data frames to a full result. lme4 is handed its matrices, the factor of A among them."""
    (records, pedigree), target = _tables(name), f"{factor} times faster"
    fit = reml.fit(formula, records, pedigree=pedigree)
    with one_core():
        ours = float(run_python(["-m", __name__, name, formula, 4 * repeats], env={"PYTHONPATH": str(ROOT)})[2])
        if absent := peers.missing("lme4"):
            return Row(work, f"{ours * 1000:.0f} ms", absent, target, None)
        theirs = peers.lme4(build_model(fit.inputs), repeats=repeats)
    ratio, same = theirs.fit_seconds / ours, theirs.loglik < fit.loglik + 1e-3
    text = f"{ours * 1000:.0f} ms, {ratio:.1f} times faster"
    return Row(work, text, f"lme4 {theirs.fit_seconds:.3g} s", target, same and ratio >= factor, ratio < 1)


def _whole_commands() -> Iterator[Row]:
    records, pedigree = _tables("gryphon")
    with tempfile.TemporaryDirectory() as folder, tempfile.TemporaryDirectory() as cache, one_core():

        def run(data: pd.DataFrame) -> tuple[float, float, str]:
            flags = as_files(folder, data=data, pedigree=pedigree)
            return run_command(["reml", TWO_TRAITS, *flags, "--json"], env={"JAXGEN_CACHE_DIR": cache})

        def entries() -> int:
            return sum(len(names) for _, _, names in os.walk(cache))

        first = run(records)[0]
        # The two take turns, so that a busy spell slows both.
        turns = [(run(records)[0], run_python(["-c", "import jax, pandas, scipy.sparse"])[0]) for _ in range(9)]
        second, imports = np.median(turns, axis=0)
        baseline, ratio = f"importing JAX, pandas and SciPy: {imports:.2f} s", second / imports
        yield Row("gryphon, two traits, whole command, first run", f"{first:.1f} s", baseline, "12 s", first <= 12)
        ours = f"{second:.2f} s, {ratio:.2f} times as long"
        yield Row("The same, second run", ours, baseline, "1.5 times", ratio <= 1.5)
        before = entries()
        seconds, _, out = run(records.sample(frac=0.9, random_state=0))
        new = entries() - before
        ours, met = f"{seconds:.1f} s, {new} new programs", new == 0 and json.loads(out)["converged"]
        yield Row("The same model on a random nine tenths of the records", ours, baseline, "no new program", met)


def _time_once_compiled(name: str, formula: str, repeats: str) -> None:
    records, pedigree = _tables(name)
    print(best_of(lambda: reml.fit(formula, records, pedigree=pedigree), int(repeats) + 1))


if __name__ == "__main__":
    _time_once_compiled(*sys.argv[1:])
