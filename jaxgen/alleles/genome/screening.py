"""Which sites a scan tests, and with which two alleles."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from jaxgen.alleles.maths.drift_filter import DriftFit, drift_loglik, effective_counts, search_selection
from jaxgen.alleles.read.samples import Samples
from jaxgen.alleles.read.sites import Sites
from jaxgen.core.errors import InputError
from jaxgen.core.messages import quoted
from jaxgen.core.progress import show_progress
from jaxgen.core.types import PyTree
from jaxgen.runner.replicates import run_batched

TESTED = ("ok", "edge", "not_converged")
SKIPPED = ("filtered", "multiallelic", "no_data", "monomorphic", "indel", "one_time", "rare")
STATUSES = TESTED + SKIPPED
OK, EDGE, NOT_CONVERGED, RARE = (STATUSES.index(name) for name in (*TESTED, "rare"))


class Loci(NamedTuple):
    """Sites reduced to two alleles. `counts` and `depths` are (loci, samples), and the rest (loci,)."""

    names: np.ndarray
    focal: np.ndarray
    counts: np.ndarray
    depths: np.ndarray
    status: np.ndarray  # places in STATUSES


@dataclass(frozen=True)
class Schedule:
    """When each replicate was sampled. It is static: one compile serves every locus of an experiment."""

    replicates: tuple[int, ...]
    generations: tuple[int, ...]
    pool_sizes: tuple[float, ...]

    def columns(self) -> list[np.ndarray]:
        """The samples of each replicate, in order of time."""
        order, replicates = np.argsort(self.generations, kind="stable"), np.array(self.replicates)
        return [order[replicates[order] == replicate] for replicate in sorted(set(self.replicates))]

    def starts(self, counts: np.ndarray, depths: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The focal count and the depth (loci,), summed over each replicate's first sample with reads."""
        firsts = np.stack([own[(depths[:, own] > 0).argmax(1)] for own in self.columns()], axis=1)
        return np.take_along_axis(counts, firsts, 1).sum(1), np.take_along_axis(depths, firsts, 1).sum(1)

    def rarity(self, counts: np.ndarray, depths: np.ndarray) -> np.ndarray:
        """The starting frequency of whichever allele was then the rarer."""
        count, depth = self.starts(counts, depths)
        return np.minimum(count, depth - count) / np.maximum(depth, 1)

    def fit(
        self, counts: np.ndarray, depths: np.ndarray, ne: np.ndarray | float, h: float, checkpoint: Path | None = None
    ) -> DriftFit:
        return self._run(search_selection, counts, depths, ne, h, checkpoint=checkpoint)

    def score(self, counts: np.ndarray, depths: np.ndarray, ne: float) -> tuple[np.ndarray, np.ndarray]:
        """Each locus's neutral log-likelihood, and its slope in log Ne."""
        return self._run(_score_locus, counts, depths, ne, 0.5)

    def _run(
        self,
        kernel: Callable[..., PyTree],
        counts: np.ndarray,
        depths: np.ndarray,
        ne: ArrayLike,
        h: float,
        **options: Any,
    ) -> PyTree:
        items = counts.astype(np.int32), depths.astype(np.int32), np.broadcast_to(np.asarray(ne, float), len(counts))
        function = _OnSchedule(kernel, self.replicates, self.generations)
        with show_progress(False):
            args = (np.array(self.pool_sizes), np.float64(h))
            return run_batched(
                function, items, args=args, bytes_each=200 * len(self.replicates), chunk=2**16, **options
            )


@dataclass(frozen=True)
class _OnSchedule:
    kernel: Callable[..., PyTree]
    replicates: tuple[int, ...]
    generations: tuple[int, ...]

    def __call__(self, item: tuple[Array, Array, Array], pool_sizes: Array, h: Array) -> PyTree:
        counts, depths = effective_counts(item[0], item[1], pool_sizes)
        return self.kernel(item[2], counts, depths, replicates=self.replicates, generations=self.generations, h=h)


def _score_locus(ne: Array, counts: Array, depths: Array, **design: PyTree) -> tuple[Array, Array]:
    return jax.jvp(lambda size: drift_loglik(0.0, size, counts, depths, **design), (ne,), (ne,))


def schedule_of(samples: Samples, pool_size: float | None) -> tuple[Schedule, np.ndarray, list[str]]:
    """Return the schedule, the order of the samples in it, and warnings. That order does not depend on the file's."""
    if (fractional := samples.generations % 1 > 0).any():
        raise InputError(
            f"{samples.source} has generation {samples.generations[fractional][0]:g}, but the scan needs whole "
            "generations. Round them."
        )
    names, replicates = np.unique(samples.replicates, return_inverse=True)
    order = np.lexsort((samples.generations, replicates))
    pools = np.where(np.isinf(samples.pool_sizes), pool_size or np.inf, samples.pool_sizes)
    columns = (replicates, samples.generations.astype(int), pools)
    schedule = Schedule(*(tuple(column[order].tolist()) for column in columns))
    still = [name for place, name in enumerate(names) if np.ptp(samples.generations[replicates == place]) == 0]
    if len(still) == len(names):
        raise InputError(f"No replicate in {samples.source} was sampled in two generations, so no change can be seen.")
    warnings = [f"Replicate {quoted(name)} was sampled in one generation only, and adds nothing." for name in still]
    return schedule, order, warnings[:5]


def two_alleles(sites: Sites, order: np.ndarray, schedule: Schedule, min_frequency: float, max_other: float) -> Loci:
    """Keep each site's two commonest alleles. The rarer of them is focal; in a tie, the later in the alphabet."""
    totals = np.einsum("lsa->la", sites.counts, dtype=np.int64)
    rows, ranked = np.arange(len(totals)), np.argsort(-totals, axis=1, kind="stable")
    major, minor = ranked[:, 0], ranked[:, 1]
    counts = sites.counts[rows, :, minor][:, order]
    depths = counts + sites.counts[rows, :, major][:, order]
    reads, varies = totals.sum(1), totals[rows, minor] > 0
    focal = np.where(varies, sites.alleles[rows, minor], "")

    times, changes = np.array(schedule.generations), np.zeros(len(rows), bool)
    for own in schedule.columns():
        seen = depths[:, own] > 0
        changes |= np.where(seen, times[own], -1).max(1) > np.where(seen, times[own], np.inf).min(1)
    faults = np.array("") if sites.faults is None else sites.faults
    reasons = {
        "filtered": faults == "filtered",
        "multiallelic": (faults == "multiallelic") | (reads - depths.sum(1) > max_other * reads),
        "no_data": reads == 0,
        "monomorphic": ~varies,
        "indel": sites.sequences and np.array(list(map(_is_indel, focal, sites.alleles[rows, major]))),
        "one_time": ~changes,
        "rare": schedule.rarity(counts, depths) < min_frequency,
    }
    status = np.select([np.asarray(reasons[name]) for name in SKIPPED], list(map(STATUSES.index, SKIPPED)), OK)
    narrow = np.min_scalar_type(depths.max())
    return Loci(sites.loci, focal, counts.astype(narrow), depths.astype(narrow), status.astype(np.int8))


def _is_indel(first: str, second: str) -> bool:
    return len(first) != len(second) or not (first + second).isalpha()
