"""Seeded studies for the benchmarks."""

from pathlib import Path

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from jaxgen.relatives.inheritance import drop_markers
from jaxgen.relatives.relationship import PedigreeRelationship


def ten_generations(
    animals: int, traits: int, *, missing: float = 0.2, seed: int = 1
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Return records and a pedigree: ten generations, a sire per 50 offspring, and half of each generation as dams.

    Heritabilities are 0.2, genetic correlations 0.7 to the power of the traits' distance, and residuals independent.
    """
    rng, size = np.random.default_rng(seed), animals // 10
    sire, dam = np.full(animals, -1), np.full(animals, -1)
    distance = np.abs(np.arange(traits)[:, None] - np.arange(traits))
    merit = rng.normal(size=(animals, traits)) @ np.linalg.cholesky(0.2 * 0.7**distance).T
    for first in range(size, 10 * size, size):
        born = slice(first, first + size)
        sire[born] = first - size + rng.integers(max(5, size // 50), size=size)
        dam[born] = first - size + size // 2 + rng.integers(size // 2, size=size)
        merit[born] = np.sqrt(0.5) * merit[born] + (merit[sire[born]] + merit[dam[born]]) / 2
    observed = rng.random((animals, traits)) > missing
    observed[np.arange(animals), rng.integers(traits, size=animals)] = True
    values = np.where(observed, merit + np.sqrt(0.8) * rng.normal(size=merit.shape), np.nan)
    ids = np.arange(1, animals + 1)
    records = {"animal": ids, "generation": np.arange(animals) // size}
    records |= {f"y{trait + 1}": values[:, trait] for trait in range(traits)}
    return pd.DataFrame(records), pd.DataFrame({"id": ids, "sire": sire + 1, "dam": dam + 1})


def many_traits(
    animals: int, traits: int, *, missing: float = 0.0, own: float = 0.0, seed: int = 1
) -> tuple[pd.DataFrame, pd.DataFrame, np.ndarray]:
    """Return records, a pedigree and the genetic loadings: five generations, with a sire per 20 offspring.

    There are three genetic components and two residual ones. `own` is each trait's specific genetic variance.
    """
    rng, size = np.random.default_rng(seed), animals // 5
    parents, scores = np.full((animals, 2), -1), rng.normal(size=(animals, 3 + traits * (own > 0)))
    for first in range(size, 5 * size, size):
        born = slice(first, first + size)
        parents[born] = first - size + np.c_[rng.integers(size // 20, size=size), rng.integers(size // 2, size, size)]
        scores[born] = scores[parents[born]].mean(1) + scores[born] * 0.5**0.5
    genetic, common = rng.normal(size=(traits, 3)) * [0.5, 0.35, 0.25], rng.normal(size=(traits, 2)) * 0.3
    values = scores[:, :3] @ genetic.T + rng.normal(size=(animals, 2)) @ common.T
    values += rng.normal(size=values.shape) * rng.uniform(0.6, 1, traits) + (own**0.5 * scores[:, 3:] if own else 0)
    values[rng.random(values.shape) < missing] = np.nan
    ids, names = np.arange(1, animals + 1), [f"t{trait + 1}" for trait in range(traits)]
    records = pd.concat([pd.DataFrame({"animal": ids}), pd.DataFrame(values.round(5), columns=names)], axis=1)
    return records, pd.DataFrame({"id": ids, "sire": parents[:, 0] + 1, "dam": parents[:, 1] + 1}), genetic


def trait_sum(traits: int) -> str:
    return " + ".join(f"y{trait + 1}" for trait in range(traits))


def as_files(folder: str | Path, **tables: pd.DataFrame) -> list[str]:
    """Write each table, and return the flags that name them: `data=...` gives `--data FILE`."""
    flags = []
    for name, table in tables.items():
        table.to_csv(Path(folder) / f"{name}.csv", index=False)
        flags += [f"--{name}", str(Path(folder) / f"{name}.csv")]
    return flags


def herd_book(
    animals: int, genetic: ArrayLike, residual: ArrayLike, *, missing: float = 0.0, seed: int = 1
) -> tuple[pd.DataFrame, pd.DataFrame, np.ndarray]:
    """Return records, a pedigree and the true breeding values of a deep herd book, for these covariances.

    There are 25 generations. Dams stay in their herd, and a herd-year has about 25 animals. A sire has 20 offspring in
    any herds. Parents come from the last two generations. Inbreeding, about a thousandth, is left out of the truth.
    """
    rng, size = np.random.default_rng(seed), animals // 25
    herds, count = max(1, size // 25), 25 * size
    values, vectors = np.linalg.eigh(np.atleast_2d(genetic))
    merit = rng.normal(size=(count, len(values))) @ (vectors * np.sqrt(np.maximum(values, 0))).T
    parents, herd = np.full((count, 2), -1), rng.integers(herds, size=count)
    for first in range(size, count, size):
        born, oldest = slice(first, first + size), max(0, first - 2 * size)
        males, females = (np.arange(oldest + (oldest + sex) % 2, first, 2) for sex in (0, 1))
        sires = rng.choice(males, max(1, size // 20), replace=False)
        parents[born] = np.c_[rng.choice(sires, size), rng.choice(females, size)]
        herd[born] = herd[parents[born, 1]]
        merit[born] = merit[parents[born]].mean(1) + merit[born] * 0.5**0.5
    herd_year = herd + herds * (np.arange(count) // size)
    values = merit + rng.normal(size=(25 * herds, len(values)))[herd_year]
    values += rng.normal(size=merit.shape) @ np.linalg.cholesky(np.atleast_2d(residual)).T
    unseen = rng.random(values.shape) < missing
    unseen[np.arange(count), rng.integers(values.shape[1], size=count)] = False
    ids = np.arange(1, count + 1)
    records = {"animal": ids, "herd_year": herd_year}
    records |= {f"y{trait + 1}": own for trait, own in enumerate(np.where(unseen, np.nan, values).round(5).T)}
    pedigree = {"id": ids, "sire": parents[:, 0] + 1, "dam": parents[:, 1] + 1}
    return pd.DataFrame(records), pd.DataFrame(pedigree), merit


def write_bed(prefix: Path, ids: np.ndarray, counts: np.ndarray) -> Path:
    """Write counts (individuals, markers) as PLINK's files, on 20 chromosomes. Return the .bed."""
    from bed_reader import to_bed

    places = np.arange(counts.shape[1])
    properties = {"fid": ids.astype(str), "iid": ids.astype(str), "sid": np.char.add("m", places.astype(str))}
    properties |= {"chromosome": (1 + 20 * places // len(places)).astype(str), "bp_position": 1000 * (1 + places)}
    properties |= {"allele_1": np.full(len(places), "A"), "allele_2": np.full(len(places), "G")}
    to_bed(prefix.with_suffix(".bed"), counts.view(np.int8), properties=properties)
    return prefix.with_suffix(".bed")


def unrelated_genotypes(
    individuals: int, markers: int, heritability: float, *, seed: int = 1
) -> tuple[np.ndarray, np.ndarray]:
    """Return counts (individuals, markers) of independent markers, and a trait that all of them affect."""
    rng = np.random.default_rng(seed)
    frequencies = rng.uniform(0.05, 0.95, markers).astype(np.float32)
    effects = rng.normal(size=markers) * np.sqrt(heritability / (2 * frequencies * (1 - frequencies)).sum())
    counts, trait = np.zeros((individuals, markers), np.uint8), rng.normal(0, (1 - heritability) ** 0.5, individuals)
    for rows in np.array_split(np.arange(individuals), -(-individuals // 500)):
        counts[rows] = (rng.random((2, len(rows), markers), np.float32) < frequencies).sum(0)
        trait[rows] += (counts[rows] - 2 * frequencies) @ effects
    return counts, trait


def genotyped_herd_book(
    animals: int, genotyped: int, markers: int, heritability: float, *, seed: int = 1
) -> tuple[pd.DataFrame, pd.DataFrame, np.ndarray, np.ndarray, np.ndarray]:
    """Return a herd book's records, pedigree and breeding values, and the ids and counts of those with genotypes.

    Those are the sires of the last five generations, and others of those generations at random. Markers drop through
    the pedigree, and make the breeding values.
    """
    records, pedigree, _ = herd_book(animals, 0.0, 1 - heritability, seed=seed)
    rng, sire, dam = np.random.default_rng(seed), pedigree["sire"].to_numpy() - 1, pedigree["dam"].to_numpy() - 1
    young = rng.permutation(np.arange(len(sire) * 4 // 5, len(sire)))
    chosen = np.sort(young[np.argsort(~np.isin(young, sire), kind="stable")[:genotyped]])
    counts, scores = drop_markers(rng, PedigreeRelationship(sire, dam), markers, 1, chosen)
    merit = scores * heritability**0.5
    return records.assign(y1=(records["y1"] + merit[:, 0]).round(5)), pedigree, merit, chosen + 1, counts
