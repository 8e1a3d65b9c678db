"""Each hand-written stand-in for a library function, beside the library's, in a whole command that leans on it.

A stand-in earns its place only while the command takes at least 1.3 times as long without it.
"""

import importlib
import sys
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from bench.allele_data import Plan, append_sync, simulate, write_sheet
from bench.harness import ROOT, Row, run_python
from jaxgen import reml
from jaxgen.cli.main import main
from jaxgen.evolution.maths import halfsib
from jaxgen.io.parsing.grid import Cells
from jaxgen.numerics import small, wishart

LEAST_GAIN = 1.3


def _normal(key: Array, shape: tuple[int, ...]) -> Array:
    return jax.random.normal(key, shape, jnp.float32).astype(float)


def _mean_squares(key: Array, components: halfsib.Strata, design: halfsib.HalfSibDesign) -> halfsib.Strata:
    """Bartlett's construction, with all its chi-square deviates from one call of `jax.random.chisquare`."""
    m, n = design.shape
    column = np.arange(m * n)
    df = design.df[:, None] - np.stack([column, column, column % n])
    below = np.tri(m * n, k=-1) * np.stack([np.ones((m * n, m * n))] * 2 + [np.kron(np.eye(m), np.ones((n, n)))])
    diagonal = jnp.sqrt(jax.random.chisquare(key, df))[..., None] * np.eye(m * n)
    factors = (diagonal + below * wishart.normal_deviates(key, below.shape)) / jnp.sqrt(design.df)[:, None, None]
    pairs = zip(halfsib.expected_mean_squares(components, design), factors, strict=True)
    roots = [small.times(wishart.semidefinite_factor(expected), factor) for expected, factor in pairs]
    return halfsib.Strata(*(small.times_transpose(root, root) for root in roots))


def _numbers(cells: Cells, mark: str) -> np.ndarray:
    """NumPy's conversion from bytes. It is spared the cells that are not numbers, which would cost it more."""
    values, sizes = np.empty(len(cells)), cells.ends - cells.starts
    for first in range(0, len(cells), 2**14):
        block = slice(first, first + 2**14)
        places = np.arange(max(1, sizes[block].max()))
        text = cells.bytes.take(cells.starts[block, None] + places, mode="clip") * (places < sizes[block, None])
        try:
            values[block] = text.view(f"S{len(places)}")[:, 0].astype(float)
        except ValueError:
            values[block] = pd.to_numeric(cells[block].texts(), errors="coerce")
    return values


def _eigh(a: Array) -> tuple[Array, Array]:
    return jnp.vectorize(small._falling_eigh, signature="(k,k)->(k),(k,k)")(a)


def _bootstrap(folder: Path, shrink: int) -> tuple[str, list[object]]:
    truth, count = {"genetic(animal)": [[3, 2], [2, 12]], "residual": [[3, 3.5], [3.5, 18]]}, 500_000 // shrink
    study = reml.simulate(truth, generations=2, sires=10, seed=1)
    reml.fit(study.formula, study.records, pedigree=study.pedigree).save(folder / "fit.jaxgen")
    command = ["bootstrap", folder / "fit.jaxgen", "--replicates", count, "--intervals", "percentile"]
    return f"{count:,} two-trait refits with percentile intervals", command


def _scan(folder: Path, shrink: int) -> tuple[str, list[object]]:
    plan, loci, sync = Plan(), 400_000 // shrink, folder / "pools.sync"
    if not sync.exists():
        write_sheet(folder / "samples.csv", plan)
        append_sync(sync, *simulate(plan, np.zeros(loci), np.random.default_rng(1)), 1)
    flags = ["--samples", folder / "samples.csv", "--out", folder / "scan.csv", "--min-frequency", 0]
    return f"a scan of {loci:,} loci", ["scan", sync, *flags]


def _nested_region(folder: Path, shrink: int) -> tuple[str, list[object]]:
    (folder / "scenario.toml").write_text(
        "generations = 10\nG = [[2, 1], [1, 2]]\ndesign = {sires = 50, dams = 3, offspring = 4}\n[[environment]]\n"
        "start = [0, 0]\noptimum = [1, 2]\nwidth = [[20, 10], [10, 20]]\nP = [[5, 2.5], [2.5, 5]]\n"
    )
    outer, inner = 10_000 // shrink, 5000
    command = ["trajectory", folder / "scenario.toml", "--replicates", outer, "--nested", inner]
    return f"a region for two traits from {outer:,} x {inner:,} paths", command


def _genomic_fit(folder: Path, shrink: int) -> tuple[str, list[object]]:
    truth, markers = {"genetic(animal)": 0.4, "residual": 0.6}, 50_000 // shrink
    study = reml.simulate(truth, generations=1, sires=60, dams=5, offspring=5, markers=markers, seed=1)
    study.write(folder)
    command = ["reml", study.formula, "--data", folder / "records.csv", "--markers", folder / "markers.csv"]
    return f"a fit of {len(study.records):,} animals with {markers:,} markers in a CSV", command


class StandIn(NamedTuple):
    module: str
    name: str
    library: str
    replacement: Callable[..., object]
    job: Callable[[Path, int], tuple[str, list[object]]]


STAND_INS = {
    "normal deviates": StandIn("numerics.wishart", "normal_deviates", "jax.random.normal", _normal, _nested_region),
    "chi-square quantile": StandIn(
        "evolution.maths.halfsib", "draw_mean_squares", "jax.random.chisquare", _mean_squares, _nested_region
    ),
    "2 x 2 eigenproblem": StandIn("numerics.small", "_eigh_of_two", "LAPACK", _eigh, _bootstrap),
    "log-gamma": StandIn("numerics.special", "log_gamma", "gammaln", jax.scipy.special.gammaln, _scan),
    "decimal parser": StandIn("io.parsing.floats", "plain_numbers", "NumPy's astype", _numbers, _genomic_fit),
}


def measure(quick: bool) -> Iterator[Row]:
    with tempfile.TemporaryDirectory() as folder:

        def seconds(replaced: str, command: list[object]) -> float:
            """A kept trace is named by the package's source, which a replacement leaves as it is."""
            env = {"JAXGEN_CACHE_DIR": str(Path(folder) / f"cache {replaced}"), "PYTHONPATH": str(ROOT)}
            return run_python(["-m", __name__, replaced, *command], env=env)[0]

        for name, stand_in in STAND_INS.items():
            work, command = stand_in.job(Path(folder), 10 if quick else 1)
            # The two take turns, so that a busy spell slows both. The first turn fills the compile cache.
            turns = [[seconds(which, command) for which in ("", name)] for _ in range(2 if quick else 3)]
            ours, theirs = np.min(turns[1:], axis=0)
            baseline = f"with {stand_in.library}: {theirs:.1f} s, {theirs / ours:.2f} times as long"
            met = None if quick else theirs >= LEAST_GAIN * ours
            yield Row(f"Our {name}, in {work}", f"{ours:.1f} s", baseline, f"{LEAST_GAIN} times", met)


def _replace(stand_in: StandIn) -> None:
    """Put the library's function in every module that holds ours."""
    ours = getattr(importlib.import_module(f"jaxgen.{stand_in.module}"), stand_in.name)
    for name, module in list(sys.modules.items()):
        if name.startswith("jaxgen.") and vars(module).get(stand_in.name) is ours:
            setattr(module, stand_in.name, stand_in.replacement)


if __name__ == "__main__":
    if replaced := sys.argv.pop(1):
        _replace(STAND_INS[replaced])
    main()
