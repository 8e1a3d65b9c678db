"""Inbreeding in time that is linear in the animals, for pedigrees too wide and deep for exact coefficients.

The relationship of two mates is a sum over their common ancestors. The paths through their nearest generations are
summed exactly. The remainder comes from gene dropping (MacCluer et al. 1986), which is unbiased for any structure of
breeds, lines and popular sires, and is shrunk toward its generation's mean as far as its noise calls for.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from jaxgen.relatives.inbreeding import METHODS, Parents, cheapest_method, find_parents, pass_down

NEAR = 3  # generations above each mate
_EXACT_WORK, _EXACT_WORK_EACH = 1.5e9, 1.5e3  # in all, or for each individual: about 3 s, or 3 s a million
_LOCI, _ALLELES = 64, 256  # of one drop; a founder's allele is a random byte
_FEWEST_DROPS, _MOST_DROPS, _INBRED = 2, 8, 0.01
_SAMPLED_SIRES, _SAMPLED_MATES = 16, 25
_BLOCK = 2048  # Keeps the work on a block in the processor's cache.


@dataclass(frozen=True)
class Accuracy:
    """Estimated F against F summed over all paths, in a random sample of matings."""

    matings: int
    mean: float  # of F in the sample
    bias: float
    error: float  # root mean square

    @property
    def is_poor(self) -> bool:
        """A bias in F moves the genetic variance by about the same share. Errors about zero largely cancel."""
        return abs(self.bias) > 0.005 or self.error > 0.02

    def __str__(self) -> str:
        effect = f" That can move the genetic variance by about {max(abs(self.bias), 0.001):.1%}." * self.is_poor
        return (
            f"Inbreeding was estimated, since exact coefficients would be slow for this pedigree: paths within {NEAR} "
            f"generations of each parent are exact, and the rest comes from gene dropping. In a sample of "
            f"{self.matings:,} matings with mean F {self.mean:.4f}, the error was {self.bias:z.4f} on average, with "
            f"root mean square {self.error:.4f}.{effect}"
        )


def affordable_inbreeding(
    sire: np.ndarray, dam: np.ndarray, layers: list[np.ndarray], selfing: np.ndarray | None
) -> tuple[np.ndarray, np.ndarray, Accuracy | None]:
    """Return F, its part from `selfing`, and their accuracy, which is None if they are exact.

    The choice rests on a count of operations, so a pedigree gets the same one on every machine.
    """
    parents = find_parents(sire, dam, layers, selfing)
    allowed = max(_EXACT_WORK, _EXACT_WORK_EACH * len(sire)) + 1e6 * len(layers)
    if cheapest_method(parents, room=max(2**30, 400 * len(sire)))[1] <= allowed:
        return *pass_down(parents, METHODS[cheapest_method(parents)[0]](parents)), None
    return estimate_inbreeding(parents)


def estimate_inbreeding(parents: Parents) -> tuple[np.ndarray, np.ndarray, Accuracy]:
    """Return F and its part from selfing, each (N,), and their accuracy. The seed is fixed."""
    rng = np.random.default_rng(0)
    coefficients, gained = pass_down(parents, _relationships(parents, rng))
    return coefficients, gained, _accuracy(parents, coefficients - gained, rng)


def _relationships(parents: Parents, rng: np.random.Generator) -> Iterator[np.ndarray]:
    halves = _dropped_relationships(parents, rng)
    above = np.append(np.stack([parents.sire, parents.dam], axis=1), [[-1, -1]], axis=0).astype(np.int32)
    depth, mendelian = np.full(len(parents.sire) + 1, -1.0), np.zeros(len(parents.sire))
    for g, ((sires, dams), dropped) in enumerate(zip(parents.matings, halves, strict=True)):
        own = parents.generation(g)
        depth[own] = 1 + (depth[parents.sire[own]] + depth[parents.dam[own]]) / 2  # equivalent complete generations
        mendelian[own] = parents.mendelian(own)
        related, crossed = 1 + parents.inbreeding[sires], np.flatnonzero(sires != dams)
        if len(crossed):
            sires, dams = sires[crossed], dams[crossed]
            near = _near_paths(above, mendelian, sires, dams)
            remote = _remote_paths(dropped[:, crossed], near, depth[sires] * depth[dams])
            related[crossed] = np.clip(near + remote, 0, 1 + (parents.inbreeding[sires] + parents.inbreeding[dams]) / 2)
        yield related


def _near_paths(above: np.ndarray, mendelian: np.ndarray, sires: np.ndarray, dams: np.ndarray) -> np.ndarray:
    """Return the sum of t_sj t_dj d_j over the ancestors j and paths within `NEAR` generations of both mates."""
    shares = np.repeat(0.5 ** np.arange(NEAR + 1), 2 ** np.arange(NEAR + 1))
    weights = np.outer(shares, shares).ravel()

    def ancestors(who: np.ndarray) -> np.ndarray:
        found = [who[None].astype(np.int32)]
        for _ in range(NEAR):
            found.append(above.take(found[-1], axis=0).swapaxes(1, 2).reshape(-1, len(who)))
        return np.concatenate(found)

    related = np.zeros(len(sires))
    for first in range(0, len(sires), _BLOCK):
        part = slice(first, first + _BLOCK)
        paternal, maternal = ancestors(sires[part]), ancestors(dams[part])
        maternal[maternal < 0] = -2  # Two unknown ancestors must not match.
        pair, mating = np.divmod(np.flatnonzero(paternal[:, None] == maternal), paternal.shape[1])
        terms = weights[pair] * mendelian[paternal[pair // len(shares), mating]]
        related[part] = np.bincount(mating, terms, paternal.shape[1])
    return related


def _remote_paths(dropped: np.ndarray, near: np.ndarray, depth: np.ndarray) -> np.ndarray:
    """Return the best linear prediction of what `near` lacks, from two independent estimates (2, matings) of the whole.

    Its expectation is in proportion to `depth`. The two estimates' difference shows their noise, whose variance is in
    proportion to the chance that two alleles match.
    """
    left = dropped.mean(axis=0) - near
    expected = depth * max(left.sum(), 0) / max(depth.sum(), 1e-300)
    matching = near + expected + 2 / _ALLELES
    noise = matching * np.mean((dropped[0] - dropped[1]) ** 2) / 4 / matching.mean()
    spread = max(np.mean((left - expected) ** 2 - noise), 0)
    return expected + spread / (spread + noise + 1e-300) * (left - expected)


def _dropped_relationships(parents: Parents, rng: np.random.Generator) -> list[np.ndarray]:
    """Return two independent, unbiased estimates (2, matings) of the relationships in each generation's matings."""
    sires, dams = (np.concatenate(mates) for mates in zip(*parents.matings, strict=True))
    gametes, matches = _aligned(len(parents.sire)), np.zeros((2, len(sires)), np.float32)
    for drops in range(1, _MOST_DROPS + 1):
        _drop_genes(parents, gametes, rng)
        for first in range(0, len(sires), _BLOCK):
            part = slice(first, first + _BLOCK)
            (a, b), (c, d) = gametes.take(sires[part], axis=1), gametes.take(dams[part], axis=1)
            same = (a == c).view(np.uint8) + (a == d).view(np.uint8) + (b == c).view(np.uint8) + (b == d).view(np.uint8)
            matches[drops % 2, part] += np.einsum("ij->i", same, dtype=np.uint16)
        # The noise grows with inbreeding, so an inbred pedigree gets more loci.
        if drops == _FEWEST_DROPS and matches.mean() / (4 * _LOCI) < 1 / _ALLELES + _INBRED:
            break
    related = 2 * (matches / (2 * _LOCI * drops) - 1 / _ALLELES) / (1 - 1 / _ALLELES)
    return np.split(related, np.cumsum([len(own) for own, _ in parents.matings])[:-1], axis=1)


def _aligned(size: int) -> np.ndarray:
    """Return room for gametes (2, size, loci), each on one line of the processor's cache and not across two."""
    room = np.empty((2 * size + 1) * _LOCI, np.uint8)
    return room[-room.ctypes.data % _LOCI :][: 2 * size * _LOCI].reshape(2, size, _LOCI)


def _drop_genes(parents: Parents, gametes: np.ndarray, rng: np.random.Generator) -> None:
    """Fill `gametes` (2, parents, loci) with alleles that have come down from the founders at unlinked loci."""
    coins = rng.integers(2, size=(4096, _LOCI), dtype=np.uint8) * np.uint8(255)  # Drawing one of these is cheaper.
    lost = parents.lost[parents.members]

    def gamete(pair: np.ndarray) -> np.ndarray:
        return pair[0] ^ ((pair[0] ^ pair[1]) & coins.take(rng.integers(len(coins), size=pair.shape[1]), axis=0))

    for start, stop in zip(parents.starts, parents.starts[1:], strict=False):
        for first in range(start, stop, _BLOCK):
            part = slice(first, min(first + _BLOCK, stop))
            for own, parent in zip(gametes[:, part], (parents.sire[part], parents.dam[part]), strict=True):
                own[:] = gamete(gametes.take(parent, axis=1))
                if len(new := np.flatnonzero(parent < 0)):
                    own[new] = rng.integers(_ALLELES, size=(len(new), _LOCI), dtype=np.uint8)
            if len(lines := first + np.flatnonzero(lost[part])):
                pair = gametes[:, lines]
                gametes[:, lines] = np.where(rng.random(pair.shape[1:]) < lost[lines, None], gamete(pair), pair)


def _accuracy(parents: Parents, of_cross: np.ndarray, rng: np.random.Generator) -> Accuracy:
    """Compare with columns of A (Colleau 2002) for the sires of random matings, each against some of his mates.

    The columns use the ancestors' estimated Mendelian variances, which changes them only to second order.
    """
    sires, dams = (np.concatenate(mates) for mates in zip(*parents.matings, strict=True))
    if not len(sires):
        return Accuracy(0, 0.0, 0.0, 0.0)
    estimated, first = np.empty(len(sires)), 0
    for (born, mating), (own, _) in zip(parents.offspring, parents.matings, strict=True):
        estimated[first + mating], first = of_cross[born], first + len(own)
    flow, mendelian = parents.flow(), parents.mendelian(slice(0, len(parents.sire)))[:, None]
    count, moments = 0, []
    for block in np.split(np.sort(sires[rng.integers(len(sires), size=_SAMPLED_SIRES)]), 2):
        theirs = np.flatnonzero(np.isin(sires, block, kind="table"))
        chosen = [rng.permutation(theirs[sires[theirs] == one])[:_SAMPLED_MATES] for one in block]
        last = parents.starts.searchsorted(max(block[-1], dams[np.concatenate(chosen)].max()), side="right") - 1
        columns = np.zeros((len(parents.sire), len(block)))
        columns[block, np.arange(len(block))] = 1
        older = slice(0, parents.starts[last + 1])
        flow.up(columns, last)[older] *= mendelian[older]
        flow.down(columns, last)
        for column, some in enumerate(chosen):
            exact = columns[dams[some], column] / 2
            moments.append([exact.mean(), np.mean(estimated[some] - exact), np.mean((estimated[some] - exact) ** 2)])
            count += len(some)
    mean, bias, square = np.mean(moments, axis=0).tolist()
    return Accuracy(count, mean, bias, square**0.5)
