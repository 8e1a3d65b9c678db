"""The iterative engine beside the exact ones: estimates on real data, noise over seeds, and reliabilities."""

import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from bench.harness import SHARED, Row
from bench.recipes import genotyped_herd_book, herd_book, unrelated_genotypes, write_bed
from jaxgen import reml

GENETIC, HERDS = "genetic(animal)", "y1 ~ C(herd_year) + genetic(animal)"
FIR = "H02 + H03 + H04 + C13 + AN + BR"
REAL = {
    "gryphon": ("bwt", "bwt + tarsus", 1, "C(sex) + {} + iid(byear) + iid(mother)"),
    "milk": ("milk", "milk + fat + prot", 1, "lact + log_dim + C(herd) + {} + iid(animal)"),
    "blue_tit": ("tarsus", "tarsus + back", 1, "C(sex) + {} + iid(fosternest)"),
    "douglas_fir": ("C13", FIR, 2, "C(orig) + {}"),
}


def largest(values: list[np.ndarray]) -> float:
    return float(np.nanmax(np.abs(np.concatenate([np.ravel(one) for one in values]))))


def real_data(names: list[str]) -> Iterator[Row]:
    for name in names:
        (one, several, rank, effects), folder = REAL[name], SHARED / "pedigree" / name
        cases = {"one trait": (one, GENETIC), f"{several.count('+') + 1} traits": (several, GENETIC)}
        cases[f"{several.count('+') + 1} traits at rank {rank}"] = several, f"genetic(animal, rank={rank})"
        for case, (traits, term) in cases.items() if folder.exists() else ():
            formula, pedigree = f"{traits} ~ {effects.format(term)}", folder / "pedigree.csv"
            ours, exact = (
                reml.fit(formula, folder / "records.csv", pedigree=pedigree, engine=engine)
                for engine in ("iterative", "auto")
            )
            pairs = [(ours.components[term], part) for term, part in exact.components.items()]
            off = largest([(own.covariance - part.covariance) / part.se for own, part in pairs])
            errors = largest([own.se / part.se - 1 for own, part in pairs])
            found = f"estimates within {off:.2f} standard errors, and those within {errors:.1%}"
            stated = f"stated error {ours.monte_carlo.error:.2f}, from {ours.monte_carlo.probes} probes"
            yield Row(f"{name}, {case}", found, stated, "0.35, and a tenth", off < 0.35 and errors < 0.1)


def over_seeds(work: str, seeds: int, formula: str, **data: object) -> Row:
    """Misses are taken from the exact fit, so that a bias of the solves counts as well as the noise."""
    exact = reml.fit(formula, engine="spectral" if "markers" in data else "sparse", **data)
    fits = [reml.fit(formula, engine="iterative", seed=seed, **data) for seed in range(seeds)]
    part, noises = exact.components[GENETIC], [fit.monte_carlo for fit in fits]
    misses = [(fit.covariances[GENETIC] - part.covariance) / part.se for fit in fits]
    errors = [noise.errors[GENETIC] / part.se for noise in noises]
    logliks = [fit.loglik - exact.loglik for fit in fits], [noise.loglik_se for noise in noises]
    found, stated = (
        np.sqrt([np.mean(np.square(one)) for one in pair]) for pair in zip((misses, errors), logliks, strict=True)
    )
    texts = (f"G {one[0]:.3f} standard errors, log-likelihood {one[1]:.2f}" for one in (found, stated))
    met = bool((abs(np.log(found / stated)) < 2.5 / np.sqrt(2 * seeds)).all())
    return Row(f"{work}, {seeds} seeds", f"missed by: {next(texts)}", f"stated: {next(texts)}", "alike", met)


def reliabilities(work: str, formula: str, covariances: dict[str, object], **data: object) -> Row:
    fit = reml.fit(formula, covariances=covariances, engine="iterative", **data)
    ours, exact = fit.predict(engine="iterative"), fit.predict(engine="sparse")
    traits = [ours.trait == trait for trait in fit.traits]
    least = min(np.corrcoef(ours.reliability[own], exact.reliability[own])[0, 1] for own in traits)
    missed = max(np.sqrt(np.mean((ours.reliability - exact.reliability)[own] ** 2)) for own in traits)
    found = f"correlation {least:.4f}, error {missed:.4f}"
    found += f"; breeding values within {largest([ours.estimate - exact.estimate]):.0e}"
    stated = f"stated error {max(ours.attrs.get('reliability_error', {'': 0}).values()):.4f}"
    return Row(f"Reliabilities, {work}", found, stated, "0.98", least > 0.98)


def measure(quick: bool) -> Iterator[Row]:
    yield from real_data(["blue_tit"] if quick else list(REAL))
    animals, seeds = (2500, 5) if quick else (50_000, 30)
    if (folder := SHARED / "pedigree" / "blue_tit").exists():
        data = {"data": folder / "records.csv", "pedigree": folder / "pedigree.csv"}
        yield over_seeds("blue_tit, two traits", seeds, f"tarsus + back ~ C(sex) + {GENETIC} + iid(fosternest)", **data)
    with tempfile.TemporaryDirectory() as name:
        ids, (counts, trait) = np.arange(1, 5201), unrelated_genotypes(5200, 300 if quick else 3000, 0.5)
        data = {"data": {"animal": ids, "y": trait}, "markers": write_bed(Path(name, "markers"), ids, counts)}
        yield over_seeds(f"5,200 individuals at {counts.shape[1]:,} markers", seeds, f"y ~ {GENETIC}", **data)
    for heritability in (0.1, 0.4, 0.8):
        records, pedigree, _ = herd_book(animals, heritability, 1 - heritability, seed=3)
        work, data = f"{animals:,} animals, heritability {heritability}", {"data": records, "pedigree": pedigree}
        if heritability < 0.2:
            yield over_seeds(work, seeds, HERDS, **data)
        yield reliabilities(work, HERDS, {GENETIC: heritability, "residual": 1 - heritability}, **data)
    truth = {GENETIC: [[0.3, 0.2], [0.2, 0.5]], "residual": [[0.7, 0.1], [0.1, 0.5]]}
    records, pedigree, _ = herd_book(animals // 2, *truth.values(), missing=0.3, seed=4)
    work = f"{animals // 2:,} animals, two traits with missing values"
    yield reliabilities(work, HERDS.replace("y1", "y1 + y2"), truth, data=records, pedigree=pedigree)
    records, pedigree, _, ids, counts = genotyped_herd_book(animals // 2, animals // 25, 3000, 0.25)
    markers = {"id": ids} | {f"m{at}": column for at, column in enumerate(counts.T)}
    work, truth = f"single-step, {animals // 2:,} animals, {len(ids):,} genotyped", {GENETIC: 0.25, "residual": 0.75}
    yield reliabilities(work, HERDS, truth, data=records, pedigree=pedigree, markers=markers)
