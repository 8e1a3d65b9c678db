"""Bootstrap refits beside GEMMA and lme4, and how they scale with devices and replicates."""

import json
import sys
from collections.abc import Callable, Iterator
from functools import partial

import pandas as pd

from bench import peers
from bench.harness import ROOT, SHARED, Row, best_of, one_core, run_python
from jaxgen import reml
from jaxgen.reml.specification.build import build_model

COVARIANCES = {"genetic(animal)": [[3, 2], [2, 12]], "residual": [[3, 3.5], [3.5, 18]]}
GRYPHON = "bwt ~ C(sex) + genetic(animal) + iid(byear) + iid(mother)"
WHEAT = "env1 + env2 + env4 + env5 ~ 1 + genetic(line)"
# A worker is a process of its own, since the number of devices is fixed when JAX starts.
WORKER = "from bench.speed_refits import work; work()"


def measure(quick: bool) -> Iterator[Row]:
    count = 1000 if quick else 10_000
    with one_core():
        yield _against_gemma(count, _in_worker("two traits", 1, count)[0])
        yield _against_lme4(count // 10)
        yield _against_gemma_on_wheat()

    default, percentile = (_in_worker("two traits", 2, count // 10, kind)[0] for kind in ("inverted", "percentile"))
    work = f"{count // 10:,} two-trait refits, with the default limits of the eigenvalues"
    yield Row(work, f"{default['seconds']:.2f} s", f"percentiles: {percentile['seconds']:.2f} s", "", None)

    (two, memory), (more, more_memory) = (_in_worker("two traits", 2, size) for size in (count, 10 * count))
    yield _two_cores(count, two)
    yield _two_cores(10 * count, more)
    ratio, growth = more["seconds"] / two["seconds"], more_memory - memory - (more["bytes"] - two["bytes"]) / 2**30
    yield Row(
        f"{10 * count:,} two-trait refits",
        f"{more['seconds']:.1f} s ({ratio:.1f} times), {more_memory:.2f} GiB",
        f"{count:,}: {two['seconds']:.2f} s, {memory:.2f} GiB",
        "ten times the time and the same memory, within a tenth",
        ratio <= 11 and growth <= 0.1 * memory,
    )


def _two_cores(count: int, two: dict[str, float]) -> Row:
    with one_core():
        one = _in_worker("two traits", 1, count)[0]
    work, ratio = f"{count:,} two-trait refits on two cores", one["seconds"] / two["seconds"]
    ours = f"{two['seconds']:.2f} s, {ratio:.2f} times faster"
    return Row(work, ours, f"one: {one['seconds']:.2f} s", "1.6 times", ratio >= 1.6)


def work() -> None:
    """Time a whole `bootstrap` call, intervals included, or the fit of the wheat, once it is compiled."""
    name, count = sys.argv[1], int(sys.argv[2])
    if name == "wheat":
        print(json.dumps({"seconds": best_of(_wheat(), count + 1)}))
        return
    fit, results = _two_traits() if name == "two traits" else _gryphon(), []
    bootstrap = partial(reml.bootstrap, fit, intervals=sys.argv[3])
    bootstrap(min(count, 1000))
    seconds = best_of(lambda: results.append(_sizes(bootstrap(count, seed=1))), 5 if count <= 10_000 else 2)
    print(json.dumps({"seconds": seconds, **results[0]}))


def _sizes(boot: reml.Bootstrap) -> dict[str, float]:
    size = sum(stack.nbytes for stack in boot.covariances.values())
    return {"bytes": size, "failed": boot.replicates - boot.converged_replicates}


def _in_worker(name: str, devices: int, count: int, intervals: str = "percentile") -> tuple[dict[str, float], float]:
    env = {"JAX_NUM_CPU_DEVICES": str(devices), "OPENBLAS_NUM_THREADS": "1", "PYTHONPATH": str(ROOT)}
    _, peak, output = run_python(["-c", WORKER, name, count, intervals], env=env)
    return json.loads(output), peak


def _two_traits() -> reml.Fit:
    study = reml.simulate(COVARIANCES, generations=2, sires=17, dams=5, offspring=5, seed=1)
    return reml.fit(study.formula, study.records, pedigree=study.pedigree, engine="spectral")


def _gryphon() -> reml.Fit:
    folder = SHARED / "pedigree" / "gryphon"
    return reml.fit(GRYPHON, folder / "records.csv", pedigree=folder / "pedigree.csv")


def _wheat() -> Callable[[], reml.Fit]:
    records, kinship = (pd.read_csv(SHARED / "pedigree" / "wheat" / name) for name in ("records.csv", "kinship.csv.gz"))
    return partial(reml.fit, WHEAT, records, kinship=kinship)


def _gemma(fit: reml.Fit, **options: int) -> peers.Timing:
    model = build_model(fit.inputs)
    term = model.random[0]
    timing = peers.gemma(
        model.y, term.relationship.submatrix(term.levels[:, 0]), model.fixed.matrix.toarray(), **options
    )
    _check_same(fit, timing, "GEMMA")
    return timing


def _check_same(fit: reml.Fit, timing: peers.Timing, peer: str) -> None:
    if abs(timing.loglik - fit.loglik) > 0.05:  # GEMMA prints six digits.
        raise RuntimeError(f"{peer} reached a log-likelihood of {timing.loglik}, and jaxgen {fit.loglik}.")


def _compared(work: str, ours: float, peer: float, name: str, times: float, unit: str = "") -> Row:
    target = f"{times:g} times faster" if times > 1 else "faster"
    text = f"{1000 * ours:.3g} ms{unit}, {peer / ours:.1f} times faster"
    return Row(work, text, f"{name}: {1000 * peer:.3g} ms{unit}", target, peer >= times * ours, peer < ours)


def _against_gemma(count: int, ours: dict[str, float]) -> Row:
    work = f"{count:,} two-trait refits of 850 animals ({ours['seconds']:.2f} s in all, {ours['failed']} failed)"
    if absent := peers.missing("GEMMA"):
        return Row(work, f"{1000 * ours['seconds'] / count:.3g} ms each", absent, "23 times faster", None)
    peer = _gemma(_two_traits(), refits=count // 10).refit_seconds
    return _compared(work, ours["seconds"] / count, peer, "GEMMA", 23, " each")


def _against_lme4(count: int) -> Row:
    work = f"{count:,} refits of gryphon's birth weight, with three random terms"
    if not (SHARED / "pedigree" / "gryphon").exists():
        return Row(work, "the data set is absent", "", "60 times faster", None)
    ours = _in_worker("gryphon", 1, count)[0]
    work += f" ({ours['seconds']:.1f} s in all, {ours['failed']} failed)"
    if absent := peers.missing("lme4"):
        return Row(work, f"{1000 * ours['seconds'] / count:.3g} ms each", absent, "60 times faster", None)
    fit = _gryphon()
    timing = peers.lme4(build_model(fit.inputs), refits=max(3, count // 50))
    _check_same(fit, timing, "lme4")
    return _compared(work, ours["seconds"] / count, timing.refit_seconds, "lme4's refit", 60, " each")


def _against_gemma_on_wheat() -> Row:
    work, folder = "wheat, four traits, from the kinship matrix in memory to estimates", SHARED / "pedigree" / "wheat"
    if not folder.exists():
        return Row(work, "the data set is absent", "", "faster", None)
    ours = _in_worker("wheat", 1, 5)[0]["seconds"]
    if absent := peers.missing("GEMMA"):
        return Row(work, f"{1000 * ours:.3g} ms", absent, "faster", None)
    return _compared(work, ours, _gemma(_wheat()(), repeats=5).fit_seconds, "GEMMA, less its reading", 1)
