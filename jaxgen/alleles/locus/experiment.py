"""The samples of one locus, and how they share starting frequencies."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import xlogy

from jaxgen.alleles.locus.models import FitnessModel
from jaxgen.alleles.locus.search import LocusProblem
from jaxgen.alleles.read import arguments
from jaxgen.alleles.read.counts import Locus
from jaxgen.core.errors import InputError
from jaxgen.core.limits import check_limit
from jaxgen.core.messages import listed, quoted


@dataclass(frozen=True, eq=False)
class Experiment:
    """Samples and their starts.

    Attributes:
        replicates, generations: (samples,).
        counts: (samples, k).
        paths: (samples,) which starting frequencies each sample descends from.
        known_starts: (paths, k), or None where they are estimated.
        origin: The generation of the start.
    """

    alleles: tuple[str, ...]
    replicates: np.ndarray
    generations: np.ndarray
    counts: np.ndarray
    paths: np.ndarray
    known_starts: np.ndarray | None
    origin: float = 0.0

    @property
    def times(self) -> np.ndarray:
        """The distinct times since the start."""
        return np.unique(self.generations) - self.origin

    @property
    def steps(self) -> np.ndarray:
        """Each sample's place in `times`."""
        return np.unique(self.generations, return_inverse=True)[1]

    @property
    def path_count(self) -> int:
        return int(self.paths.max()) + 1

    @property
    def path_names(self) -> list[str]:
        return (
            ["all"]
            if self.path_count == 1
            else [self.replicates[self.paths == path][0] for path in range(self.path_count)]
        )

    @property
    def tested(self) -> np.ndarray:
        """The samples that count in the goodness of fit: at a known start, a sample tests nothing."""
        return (self.counts.sum(1) > 0) & ((self.generations > self.origin) | (self.known_starts is None))

    def problem(self, model: FitnessModel) -> LocusProblem:
        k, known = len(self.alleles), self.known_starts
        starts = np.full((self.path_count, k), 1 / k) if known is None else np.array(known)
        problem = LocusProblem(model, self.times, starts, max(1, math.ceil(self.times[-1])), known is None)
        check_limit("parameters", model.free + problem.start_size)
        return problem

    def pooled(self, counts: np.ndarray | None = None) -> np.ndarray:
        """Add counts (..., samples, k) by path and time, to (..., G, T, k). The likelihood needs no more."""
        counts = self.counts if counts is None else counts
        pooled = np.zeros((*counts.shape[:-2], self.path_count, len(self.times), counts.shape[-1]))
        for sample, (path, step) in enumerate(zip(self.paths, self.steps, strict=True)):
            pooled[..., path, step, :] += counts[..., sample, :]
        return pooled

    def at_samples(self, frequencies: np.ndarray) -> np.ndarray:
        return frequencies[..., self.paths, self.steps, :]

    def neutral(self, pooled: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The starts and the log-likelihood without selection."""
        totals = pooled.sum(-2)
        starts = totals / totals.sum(-1, keepdims=True) if self.known_starts is None else self.known_starts
        return starts, xlogy(totals, starts).sum((-1, -2))

    def only(self, samples: np.ndarray) -> "Experiment":
        """Keep some samples. The others stay as empty ones, so that every subset shares one compiled program."""
        kept, paths = np.unique(self.paths[samples], return_inverse=True)
        renumbered = np.zeros_like(self.paths)
        renumbered[samples] = paths
        known = None if self.known_starts is None else self.known_starts[kept]
        return replace(self, counts=self.counts * samples[:, None], paths=renumbered, known_starts=known)

    def merged(self, groups: Sequence[Sequence[str]]) -> tuple["Experiment", np.ndarray]:
        """Add up the counts and starts of each group of alleles. Also return each allele's new place."""
        leaders, named = np.arange(len(self.alleles)), [self.place(name) for group in groups for name in group]
        if len(set(named)) < len(named) or any(isinstance(group, str) or len(group) < 2 for group in groups):
            raise InputError("Each group to merge needs two or more alleles, and no allele may be named twice.")
        for group in groups:
            places = [self.place(name) for name in group]
            leaders[places] = min(places)
        classes = np.unique(leaders, return_inverse=True)[1]
        if not classes.any():
            raise InputError("Merging all alleles leaves nothing to fit.")
        members = np.eye(classes.max() + 1)[classes]
        alleles = tuple("+".join(np.array(self.alleles)[column > 0]) for column in members.T)
        known = None if self.known_starts is None else self.known_starts @ members
        return replace(self, alleles=alleles, counts=self.counts @ members, known_starts=known), classes

    def place(self, allele: object) -> int:
        if str(allele) not in self.alleles:
            raise InputError(f"There is no allele {quoted(allele)}. The alleles are {listed(self.alleles)}.")
        return self.alleles.index(str(allele))


def experiment_of(locus: Locus, start: Any, origin: float) -> tuple[Experiment, list[str]]:
    """Check the counts against the start, and leave out alleles that were never seen."""
    if not len(locus.counts):
        raise InputError(f"Locus {quoted(locus.name)} has no counts in any sample.")
    groups, replicates = pd.factorize(locus.replicates)
    if isinstance(start, str):
        if start not in ("estimate", "each"):
            raise InputError(f"The start is 'estimate', 'each' or a frequency for each allele, not {quoted(start)}.")
        known, separate, seen = None, start == "each", locus.counts.any(0)
    else:
        known = _known_starts(start, locus.alleles, list(replicates))
        separate, seen = len(known) > 1, known.any(0)
    paths = groups if separate else np.zeros_like(groups)
    if known is not None and (impossible := ((known[paths] == 0) & (locus.counts > 0)).any(0)).any():
        raise InputError(
            f"Allele {quoted(locus.alleles[impossible.argmax()])} was counted, but its known start is 0. Starting "
            f"frequencies follow the order {listed(locus.alleles)}."
        )
    if seen.sum() < 2:
        raise InputError(f"Locus {quoted(locus.name)} does not vary: fitnesses need at least two alleles.")
    first, last = locus.generations.min(), locus.generations.max()
    if first < origin:
        raise InputError(f"There is a sample at generation {first:g}, before the start at {origin:g}.")
    if last == (first if known is None else origin):
        raise InputError(
            f"Every sample of {quoted(locus.name)} is from generation {last:g}, so no change can be seen. "
            "Add other generations, or give the known frequencies at an earlier start."
        )
    warnings = [f"Allele {quoted(name)} was never seen, and is left out." for name in np.array(locus.alleles)[~seen]]
    if known is None and first - origin > 2 * (last - first):
        warnings.append(
            f"The start is estimated at generation {origin:g}, long before the first sample at {first:g}. "
            f"If selection did not act all that time, move it with --origin {first:g}."
        )
    alleles = tuple(name for name, kept in zip(locus.alleles, np.ravel(seen), strict=True) if kept)
    known = None if known is None else known[:, seen]
    return Experiment(
        alleles, locus.replicates, locus.generations, locus.counts[:, seen], paths, known, origin
    ), warnings


def _known_starts(start: Any, alleles: tuple[str, ...], replicates: list[str]) -> np.ndarray:
    if isinstance(start, Mapping):
        given = {str(name): value for name, value in start.items()}
        if set(given) == set(replicates) and not all(map(np.isscalar, given.values())):
            return np.vstack([_known_starts(given[name], alleles, [""]) for name in replicates])
        if set(given) != set(alleles):
            raise InputError(
                f"The start names {listed(list(given))}. It must name every allele ({listed(alleles)}), or give "
                "frequencies for every replicate."
            )
        start = [given[name] for name in alleles]
    try:
        known = arguments.starts(start, len(alleles))
    except InputError as error:
        raise InputError(f"{error} The alleles are {listed(alleles)}.") from None
    if len(known) not in (1, len(replicates)):
        raise InputError(f"There are {len(known)} starts for {len(replicates)} replicates. Give one, or one for each.")
    return known
