"""Order a graph for elimination: rounds of independent low-degree nodes, then a dense tail (after Liu 1985)."""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

# Eliminating a node of degree d costs d^2 scattered updates; leaving it costs tail^2 dense flops, which are far faster.
TAIL_RATIO = 18
LEAST_DEGREE_LIMIT = 8


class Round(NamedTuple):
    """Nodes that share no edge, with the neighbours that each has when it is eliminated."""

    pivots: np.ndarray
    degrees: np.ndarray
    neighbours: np.ndarray


def eliminate(graph: sp.csr_array, tile: int, max_degree: int, free_tail: int) -> tuple[list[Round], np.ndarray]:
    """Return the rounds and the nodes left over. `graph` is symmetric and boolean, with a full diagonal.

    A tail of `free_tail` nodes costs nothing, so the rounds stop there.
    """
    n = graph.shape[0]
    tie_break = np.random.default_rng(0).random(n)
    candidates, left, rounds = np.arange(n), np.ones(n, bool), []
    remaining = n
    while remaining > free_tail and len(candidates):
        degree = np.diff(graph.indptr) - 1
        least = int(degree.min())
        worthwhile = max(LEAST_DEGREE_LIMIT, int(remaining * tile**0.5 / TAIL_RATIO))
        eligible = np.flatnonzero(degree <= min(max_degree, worthwhile, max(2 * least, least + 4)))
        if len(eligible) == 0:
            break
        key = np.full(n, np.inf)
        key[candidates[eligible]] = degree[eligible] + tie_break[candidates[eligible]]
        chosen = _local_minima(graph, candidates, eligible, key)
        pivots = candidates[chosen]
        left[pivots] = False
        remaining -= len(pivots)
        below = _keep_columns(graph[chosen], left)
        rounds.append(Round(pivots, np.diff(below.indptr), below.indices))

        # Hubs end in the tail anyway. Forgetting their rows keeps the fill among them out of every later round.
        stay = left[candidates] & ((degree <= 3 * max_degree) | (least < LEAST_DEGREE_LIMIT // 2))
        candidates = candidates[stay]
        graph = _keep_columns(graph[np.flatnonzero(stay)], left) + below.T.tocsr()[candidates] @ below
    return rounds, np.flatnonzero(left)


def _local_minima(graph: sp.csr_array, candidates: np.ndarray, eligible: np.ndarray, key: np.ndarray) -> np.ndarray:
    """Return the eligible rows whose key is below that of every neighbour."""
    rows = graph[eligible]
    return eligible[key[candidates[eligible]] <= np.minimum.reduceat(key[rows.indices], rows.indptr[:-1])]


def _keep_columns(graph: sp.csr_array, keep: np.ndarray) -> sp.csr_array:
    """Empty the other columns, in place and without renumbering."""
    graph.data = keep[graph.indices]
    graph.eliminate_zeros()
    return graph
