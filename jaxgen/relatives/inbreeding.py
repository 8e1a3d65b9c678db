"""Inbreeding coefficients by whichever of three exact methods is cheapest for the pedigree's shape.

F is half the relationship between an individual's parents, so each method works on parents alone and answers,
generation by generation, for the pairs that were mated.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
import scipy.sparse as sp

from jaxgen.core.limits import available_memory
from jaxgen.relatives.ancestry import GeneFlow, parent_means, renumber

_BLOCK_ENTRIES = 2**23
_MOST_SELFING = 20  # F is then 1 to six places. At exactly 1 a hybrid has no variance of its own, and A no inverse.


@dataclass(frozen=True, eq=False)
class Parents:
    """Everyone who has offspring, sorted by generation, and the matings among them."""

    sire: np.ndarray
    dam: np.ndarray
    starts: np.ndarray  # generation g is starts[g]:starts[g + 1]
    last_kept: np.ndarray  # the last generation whose matings look each one up
    matings: list[tuple[np.ndarray, np.ndarray]]  # of each generation after the first, where both are known
    inbreeding: np.ndarray  # filled in as generations finish; a spare last cell holds -1 for an unknown parent
    gained: np.ndarray  # the part of `inbreeding` that generations of selfing added
    members: np.ndarray  # each one's place in the whole pedigree
    offspring: list[tuple[np.ndarray, np.ndarray]]  # beside `matings`: places in the whole pedigree, and their mating
    lost: np.ndarray  # (N,) the share of heterozygosity that each individual's own generations of selfing took

    def generation(self, g: int) -> slice:
        return slice(self.starts[g], self.starts[g + 1])

    @property
    def is_kept(self) -> np.ndarray:
        """Who is looked up after their own generation."""
        return self.last_kept > np.repeat(np.arange(len(self.starts) - 1), np.diff(self.starts))

    def sources(self, who: np.ndarray, g: int) -> tuple[np.ndarray, np.ndarray]:
        """Two from before generation g whose mean relationship to others is each one's: its parents, or itself twice.

        So one that is mated once and has no grandchildren, as most are, is never stored.
        """
        is_older = who < self.starts[g]
        return np.where(is_older, who, self.sire[who]), np.where(is_older, who, self.dam[who])

    def kept_after(self, live: np.ndarray, g: int) -> np.ndarray:
        candidates = np.concatenate([live, np.arange(self.starts[g], self.starts[g + 1])])
        return candidates[self.last_kept[candidates] > g]

    def flow(self) -> GeneFlow:
        return GeneFlow(self.sire, self.dam, [np.arange(lo, hi) for lo, hi in pairwise(self.starts[:-1])])

    def mendelian(self, who: slice | np.ndarray) -> np.ndarray:
        return 0.5 - (self.inbreeding[self.sire[who]] + self.inbreeding[self.dam[who]]) / 4 + self.gained[who]


def inbreeding_coefficients(
    sire: np.ndarray, dam: np.ndarray, layers: list[np.ndarray], method: str | None = None
) -> np.ndarray:
    """Return F, shape (N,), given the members of each generation. `method` is a key of `METHODS`, for tests."""
    return inbreeding_with_selfing(sire, dam, layers, None, method)[0]


def inbreeding_with_selfing(
    sire: np.ndarray, dam: np.ndarray, layers: list[np.ndarray], selfing: np.ndarray | None, method: str | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """Return F, and the part of it that is due to each one's own generations of `selfing`. All are (N,).

    A line that was selfed k times after a cross with inbreeding F0 has F = 1 - (1 - F0) / 2^k.
    """
    parents = find_parents(sire, dam, layers, selfing)
    return pass_down(parents, METHODS[method or cheapest_method(parents)[0]](parents))


def find_parents(sire: np.ndarray, dam: np.ndarray, layers: list[np.ndarray], selfing: np.ndarray | None) -> Parents:
    size, layers = len(sire), layers or [np.zeros(0, int)]
    lost = np.zeros(size) if selfing is None else heterozygosity_lost(selfing)
    is_parent, last_kept = np.zeros(size + 1, bool), np.zeros(size + 1, int)
    is_parent[sire] = is_parent[dam] = True
    breeders = [layer[is_parent[layer]] for layer in layers]
    for g, layer in enumerate(layers[1:]):
        for who in (breeders[g], layer):
            last_kept[sire[who]] = last_kept[dam[who]] = g
    order = np.concatenate(breeders)
    place = renumber(size, order)
    bred = [layer[(sire[layer] >= 0) & (dam[layer] >= 0)] for layer in layers[1:]]
    pairs = [np.unique(place[sire[who]] * len(order) + place[dam[who]], return_inverse=True) for who in bred]
    return Parents(
        sire=place[sire[order]],
        dam=place[dam[order]],
        starts=np.cumsum([0, *map(len, breeders)]),
        last_kept=last_kept[order],
        matings=[np.divmod(codes, len(order)) for codes, _ in pairs],
        inbreeding=np.append(lost[order], -1.0),
        gained=lost[order],
        members=order,
        offspring=[(who, mating) for who, (_, mating) in zip(bred, pairs, strict=True)],
        lost=lost,
    )


def pass_down(parents: Parents, relationships: Iterator[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """Return everyone's F and its part from selfing, given the relationship of each generation's mates in turn."""
    coefficients, gained = parents.lost.copy(), parents.lost.copy()
    for g, (born, mating) in enumerate(parents.offspring, start=1):
        of_cross, own = next(relationships)[mating] / 2, parents.generation(g)
        gained[born] *= 1 - of_cross
        coefficients[born] = of_cross + gained[born]
        parents.inbreeding[own], parents.gained[own] = coefficients[parents.members[own]], gained[parents.members[own]]
    return coefficients, gained


def heterozygosity_lost(selfing: np.ndarray) -> np.ndarray:
    """Return 1 - 2^-k for k generations of selfing."""
    return 1 - 0.5 ** np.minimum(selfing, _MOST_SELFING)


def cheapest_method(parents: Parents, room: float | None = None) -> tuple[str, float]:
    """Return a key of `METHODS` that fits in `room` bytes, and its work in nanoseconds, right to a small factor."""
    generations, starts = len(parents.matings), parents.starts
    kept = parents.is_kept
    retired = np.cumsum(np.bincount(parents.last_kept[kept], minlength=generations + 1))
    window = (np.cumsum(np.append(0, kept))[starts[1:]] - retired).astype(float)
    window_cost = 3 * (window**2).sum() + 3e5 * generations
    if window_cost < 2e7:
        return "window", window_cost
    room = room or max(2**28, available_memory() // 3)
    costs = {"indirect": 0.0} | ({"window": window_cost} if 16 * window.max() ** 2 < room else {})
    ancestors = np.zeros(len(parents.sire) + 1)  # an upper bound, each counting itself
    merged = 0.0
    for g, (sires, dams) in enumerate(parents.matings):
        who = parents.generation(g)
        ancestors[who] = 1 + np.minimum(ancestors[parents.sire[who]] + ancestors[parents.dam[who]], starts[g])
        merged += ancestors[dams].sum() + 3 * ancestors[who][kept[who]].sum()
        columns = min(_distinct(sires), _distinct(dams))
        costs["indirect"] += 6.0 * columns * starts[g + 1] + 3e4 * (g + 1) * (1 + columns / _width(parents))
    if 24 * ancestors[:-1][kept].sum() < room:
        costs["lists"] = 8 * merged + 2e6 * generations
    return min(costs.items(), key=lambda method: method[1])


def _by_window(parents: Parents) -> Iterator[np.ndarray]:
    """The tabular method, over only those parents who are still needed. For deep, narrow pedigrees."""
    live, place = np.zeros(0, int), np.full(len(parents.sire) + 1, -1)
    related = np.zeros((1, 1))  # The last row and column are zero, for an unknown parent.
    stores = [np.empty(0), np.empty(0)]  # Reused in turn, since fresh memory costs more than the arithmetic.
    for g, (sires, dams) in enumerate(parents.matings):
        a, b = (place[source] for source in parents.sources(sires, g))
        c, d = (place[source] for source in parents.sources(dams, g))
        between = (related[a, c] + related[a, d] + related[b, c] + related[b, d]) / 4
        yield np.where(sires == dams, 1 + parents.inbreeding[sires], between)

        older, live = len(live), parents.kept_after(live, g)
        first, second = (np.append(place[source], -1) for source in parents.sources(live, g))
        size = len(live) + 1
        if len(stores[g % 2]) < size**2:
            stores[g % 2] = np.empty(size**2 * 9 // 8)
        step = parent_means(first, second, older + 1) / 2
        before, related = related, stores[g % 2][: size**2].reshape(size, size)
        rows = max(32, 2**15 // size)
        for top in range(0, size, rows):
            part = slice(top, top + rows)
            related[:, part] = step @ (before[first[part]] + before[second[part]]).T
        place[live] = np.arange(len(live))
        np.fill_diagonal(related[:-1, :-1], 1 + parents.inbreeding[live])


def _by_ancestor_lists(parents: Parents) -> Iterator[np.ndarray]:
    """Sparse rows of T sqrt(d), whose inner products are relationships (Meuwissen and Luo 1992). For shallow ones."""
    size = len(parents.sire)
    rows = sp.csr_array((1, size))  # The last row is empty, for an unknown parent.
    live, place = np.zeros(0, int), np.full(size + 1, -1)
    for g, mates in enumerate(parents.matings):
        fewer, others = sorted(mates, key=_distinct)
        chosen, which = np.unique(fewer, return_inverse=True)
        order = np.argsort(which, kind="stable")
        a, b = (place[source] for source in parents.sources(fewer[order], g))
        c, d = (place[source] for source in parents.sources(others[order], g))
        related = np.zeros(len(fewer))
        lengths = np.diff(rows.indptr)
        slots = max(1, min(len(chosen), _BLOCK_ENTRIES // size))
        spread = np.zeros(slots * size)
        for part in _runs(which[order] // slots, lengths[c] + lengths[d]):
            # The rows of a few sires are spread out side by side, and each mate's two parents are read against them.
            offset = which[order[part]] % slots * size
            leads = np.flatnonzero(np.diff(offset, prepend=-1))
            own = rows[a[part][leads]] + rows[b[part][leads]]
            cells = own.indices + np.repeat(offset[leads], np.diff(own.indptr))
            spread[cells] = own.data / 4
            theirs = rows[np.stack([c[part], d[part]], axis=1).ravel()]
            starts = theirs.indptr[::2].copy()
            theirs.indices += np.repeat(offset.astype(theirs.indices.dtype), np.diff(starts))
            pairs = sp.csr_array((theirs.data, theirs.indices, starts), (len(offset), len(spread)))
            related[order[part]] = pairs @ spread
            spread[cells] = 0
        yield np.where(fewer == others, 1 + parents.inbreeding[fewer], related)

        staying, live = live[parents.last_kept[live] > g], parents.kept_after(live, g)
        born = live[len(staying) :].astype(np.int32)
        roots = 2 * np.sqrt(parents.mendelian(born))
        own = sp.csr_array((roots, born, np.arange(len(born) + 1, dtype=np.int32)), (len(born), size))
        pieces = [rows[place[staying]]]
        a, b = place[parents.sire[born]], place[parents.dam[born]]
        for part in _runs(np.zeros(len(born), int), lengths[a] + lengths[b]):
            pieces.append(rows[a[part]] + (rows[b[part]] + own[part]))
            pieces[-1].data *= 0.5
        rows = sp.csr_array((1, size))  # This frees the old rows before the pieces are copied.
        rows = sp.vstack([*pieces, rows], format="csr")
        del pieces
        place[live] = np.arange(len(live))


def _runs(group: np.ndarray, lengths: np.ndarray) -> list[slice]:
    """Cut items into runs that lie in one group and have a bounded total length."""
    block = np.cumsum(lengths, dtype=np.int64) // (_BLOCK_ENTRIES // 8) + group
    return [slice(lo, hi) for lo, hi in pairwise([*np.flatnonzero(np.diff(block, prepend=-1)), len(block)])]


def _by_indirect_method(parents: Parents) -> Iterator[np.ndarray]:
    """Columns of A for a block of sires at a time (Colleau 2002). Its memory is linear for any pedigree."""
    size, width = len(parents.sire), _width(parents)
    flow = parents.flow()
    for g, mates in enumerate(parents.matings):
        fewer, others = sorted(mates, key=_distinct)
        chosen, column = np.unique(fewer, return_inverse=True)
        older = slice(0, parents.starts[g + 1])
        mendelian = parents.mendelian(older)[:, None]
        related = np.zeros(len(fewer))
        for first in range(0, len(chosen), width):
            block = chosen[first : first + width]
            x = np.zeros((size, len(block)))
            x[block, np.arange(len(block))] = 1
            flow.up(x, g)[older] *= mendelian
            here = (column >= first) & (column < first + width)
            related[here] = flow.down(x, g)[others[here], column[here] - first]
        yield related


def _distinct(who: np.ndarray) -> int:
    return int(np.count_nonzero(np.bincount(who - who.min()))) if len(who) else 0


def _width(parents: Parents) -> int:
    return max(16, _BLOCK_ENTRIES // len(parents.sire))


METHODS: dict[str, Callable[[Parents], Iterator[np.ndarray]]] = {
    "window": _by_window,
    "lists": _by_ancestor_lists,
    "indirect": _by_indirect_method,
}
