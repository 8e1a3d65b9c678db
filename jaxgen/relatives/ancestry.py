"""Walks over a pedigree held as two arrays of parents, with -1 for unknown. Loops run over generations only."""

from itertools import pairwise

import numpy as np
import scipy.sparse as sp


def count_generations(sire: np.ndarray, dam: np.ndarray) -> np.ndarray:
    """Return 0 for a founder, else 1 + the parents' larger; -1 in or below a loop. Any order of rows will do."""
    size = len(sire)
    if (generation := _count_in_order(sire, dam)) is not None:
        return generation
    parent, child = np.concatenate([sire, dam]), np.tile(np.arange(size), 2)
    parent, child = parent[parent >= 0], child[parent >= 0]
    offspring = sp.csr_array((np.ones(len(child), np.int8), (parent, child)), (size, size))
    waiting = np.bincount(offspring.indices, minlength=size)
    generation = np.full(size, -1)
    ready, step = np.flatnonzero(waiting == 0), 0
    while len(ready):
        generation[ready] = step
        first, count = offspring.indptr[ready], offspring.indptr[ready + 1] - offspring.indptr[ready]
        ends = np.cumsum(count)
        reached, times = np.unique(
            offspring.indices[np.arange(ends[-1]) + np.repeat(first - ends + count, count)], return_counts=True
        )
        waiting[reached] -= times
        ready, step = reached[waiting[reached] == 0], step + 1
    return generation


def _count_in_order(sire: np.ndarray, dam: np.ndarray) -> np.ndarray | None:
    """Count by runs of rows whose parents all come before the run. Give up unless the runs are long."""
    latest, generation = np.maximum.accumulate(np.maximum(sire, dam)), np.full(len(sire) + 1, -1)
    start = 0
    for _ in range(20 + len(sire) // 200):
        if (stop := int(latest.searchsorted(latest.dtype.type(start)))) <= start:
            break
        generation[start:stop] = 1 + np.maximum(generation[sire[start:stop]], generation[dam[start:stop]])
        start = stop
    return generation[:-1] if start == len(sire) else None


def find_loop(sire: np.ndarray, dam: np.ndarray, generation: np.ndarray) -> list[int]:
    """Return one loop, each member followed by a parent of it, given that some generation is -1."""
    place: dict[int, int] = {}
    member = int(np.argmax(generation < 0))
    while member not in place:
        place[member] = len(place)
        member = int(sire[member] if sire[member] >= 0 and generation[sire[member]] < 0 else dam[member])
    return list(place)[place[member] :]


def split_generations(generation: np.ndarray) -> list[np.ndarray]:
    """Return the members of each generation, oldest first."""
    order = np.argsort(generation, kind="stable")
    return [order[lo:hi] for lo, hi in pairwise([0, *np.cumsum(np.bincount(generation))])]


def with_ancestors(sire: np.ndarray, dam: np.ndarray, layers: list[np.ndarray], wanted: np.ndarray) -> np.ndarray:
    """Return a mask of the individuals indexed by `wanted` and all their ancestors."""
    keep = np.zeros(len(sire) + 1, bool)  # The spare last cell absorbs unknown parents.
    keep[wanted] = True
    for layer in reversed(layers[1:]):
        kept = layer[keep[layer]]
        keep[sire[kept]] = keep[dam[kept]] = True
    return keep[:-1]


def informative(sire: np.ndarray, dam: np.ndarray, layers: list[np.ndarray], wanted: np.ndarray) -> np.ndarray:
    """Return a mask of `wanted` and the ancestors that the relationships among them depend on.

    A founder who passes on a single gamete is the same as an unknown parent. Removing one can make another.
    """
    keep = np.append(with_ancestors(sire, dam, layers, wanted), False)
    parents = np.concatenate([sire[keep[:-1]], dam[keep[:-1]]])
    idle = np.bincount(parents[parents >= 0], minlength=len(sire)) == 1
    idle[wanted] = False
    for layer in layers:
        unsure = layer[idle[layer]]
        keep[unsure] = keep[sire[unsure]] | keep[dam[unsure]]
    return keep[:-1]


def renumber(size: int, kept: np.ndarray) -> np.ndarray:
    """Return each old index's place in `kept`, or -1. The table has one more cell, so that -1 maps to -1."""
    place = np.full(size + 1, -1)
    place[kept] = np.arange(len(kept))
    return place


def parent_means(sire: np.ndarray, dam: np.ndarray, columns: int) -> sp.csr_array:
    """Return the matrix whose row i has 1/2 at each known parent of i. A selfed parent is stored twice."""
    parents = np.stack([sire, dam], axis=1)
    known = parents >= 0
    starts = np.concatenate([[0], np.cumsum(known)[1::2]])
    return sp.csr_array((np.full(starts[-1], 0.5), parents[known], starts), (len(sire), columns))


class GeneFlow:
    """Products with T = (I - P)^-1, where P takes parent means, so that A = T diag(d) T'. Both work in place."""

    def __init__(self, sire: np.ndarray, dam: np.ndarray, layers: list[np.ndarray]) -> None:
        self._steps = []
        place = np.empty(len(sire), int)
        for layer in layers[1:]:
            means = parent_means(sire[layer], dam[layer], len(sire))
            parents = np.sort(means.indices)
            parents = parents[np.diff(parents, prepend=-1) > 0]
            place[parents] = np.arange(len(parents))
            back = sp.csc_array((means.data, place[means.indices], means.indptr), (len(parents), len(layer))).tocsr()
            is_run = layer[-1] - layer[0] + 1 == len(layer)
            self._steps.append((slice(layer[0], layer[-1] + 1) if is_run else layer, means, parents, back))

    def down(self, x: np.ndarray, last: int | None = None) -> np.ndarray:
        """T x for x of shape (N, c), as far as generation `last`."""
        for layer, means, _, _ in self._steps[:last]:
            x[layer] += means @ x
        return x

    def up(self, x: np.ndarray, last: int | None = None) -> np.ndarray:
        """T' x for x of shape (N, c) that is zero after generation `last`."""
        for layer, _, parents, back in reversed(self._steps[:last]):
            x[parents] += back @ x[layer]
        return x
