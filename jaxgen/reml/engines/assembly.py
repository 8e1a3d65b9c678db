"""Cut a model's equations into tiles, order them, and make the arrays of `Equations`. Host work, done once."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp

from jaxgen.core.shapes import SMALL, padded, size_class
from jaxgen.numerics.sparse.plan import Ordering, order
from jaxgen.numerics.sparse.sweep import NOWHERE
from jaxgen.reml.engines.border import Border, dense_columns
from jaxgen.reml.engines.design import Design
from jaxgen.reml.engines.equations import Equations, Prior
from jaxgen.reml.specification.model import Model

# Larger tiles waste more on padding than they save in indexing.
MOST_TILE = 24


@dataclass(frozen=True, eq=False)
class EquationLayout:
    """Nodes are numbered: the large fixed factors first, then each random term by level and piece."""

    ordering: Ordering
    sparse_columns: np.ndarray  # columns of the fixed design that are inside C
    stride: int  # column j of those and trait t make equation j * stride + t
    first_node: np.ndarray  # (terms + 1,) of each random term, and the end
    pieces: tuple[int, ...]  # tiles per level
    row_nodes: np.ndarray  # (n, nodes per row); -1 for none
    fixed_rows: np.ndarray  # (n, fixed nodes per row, tile, k); with the traits apart, (n, entries per row, k)
    prior: sp.coo_array
    ridge: np.ndarray  # (nodes, tile)
    logdets: tuple[float, ...]  # of each random term's scores

    @property
    def prior_logdet(self) -> float:
        return sum(self.logdets, 0.0)

    def term_places(self, term: int) -> np.ndarray:
        """Return the places of a random term's nodes, (levels, pieces)."""
        return self.ordering.place[self.first_node[term] : self.first_node[term + 1]].reshape(-1, self.pieces[term])

    def fixed_equations(self, columns: np.ndarray, trait: int) -> np.ndarray:
        return np.searchsorted(self.sparse_columns, columns) * self.stride + trait


def make_layout(
    model: Model,
    widths: tuple[int, ...],
    *,
    sparse: bool = True,
    whole_levels: bool = False,
    traits_apart: bool = False,
    border: np.ndarray | None = None,
) -> EquationLayout:
    """`widths` are the terms' ranks. `whole_levels` keeps each pair of a level's tiles, for predictions.

    With `traits_apart`, no residual covariance links the fixed effects of two traits. `border` lists the fixed columns
    that stay outside C; by default those that are not worth keeping sparse.
    """
    tile, k = _tile(model, widths), len(model.traits)
    columns = np.setdiff1d(np.arange(len(model.fixed.names)), dense_columns(model) if border is None else border)
    stride = k if tile % k == 0 and not traits_apart else -(-k // tile) * tile
    fixed_nodes, fixed_rows, fixed_ridge = _fixed_tiles(model, columns, stride, tile, traits_apart)
    pieces = tuple(-(-width // tile) for width in widths)
    first_node = np.cumsum([len(fixed_ridge), *(len(t.ids) * p for t, p in zip(model.random, pieces, strict=True))])
    nodes = int(first_node[-1])

    row_nodes, ridges, logdets = [fixed_nodes], [fixed_ridge], [0.0] * len(pieces)
    priors = [(np.zeros(0), np.zeros(0, int), np.zeros(0, int))]
    for at, (term, count, first) in enumerate(zip(model.random, pieces, first_node, strict=False)):
        own = first + term.levels[:, :, None] * count + np.arange(count)
        row_nodes.append(np.where(term.levels[:, :, None] < 0, -1, own).reshape(len(own), -1))
        ridges.append(np.full((len(term.ids) * count, tile), float(term.relationship is None)))
        if term.relationship is not None:
            precision, own_logdet = term.relationship.precision()
            entries, logdets[at] = precision.tocoo(), count * tile * own_logdet
            priors += [
                (entries.data, first + entries.row * count + j, first + entries.col * count + j) for j in range(count)
            ]
    values, rows, others = map(np.concatenate, zip(*priors, strict=True))
    prior, touched = sp.coo_array((values, (rows, others)), (nodes, nodes)), np.concatenate(row_nodes, axis=1)

    graph = None
    if sparse:
        cliques = [touched]
        if traits_apart and fixed_nodes.size:
            by_piece = fixed_nodes.reshape(len(touched), -1, stride // tile).transpose(2, 0, 1)
            cliques = [np.concatenate([np.c_[piece, touched[:, fixed_nodes.shape[1] :]] for piece in by_piece])]
        if whole_levels:
            cliques += [np.arange(*first_node[i : i + 2]).reshape(-1, count) for i, count in enumerate(pieces)]
        graph = _graph(prior, cliques)
    ordering, ridge = order(nodes, tile, graph), np.concatenate(ridges)
    return EquationLayout(
        ordering, columns, stride, first_node, pieces, touched, fixed_rows, prior, ridge, tuple(logdets)
    )


def _tile(model: Model, widths: tuple[int, ...]) -> int:
    """Fit the tile to the term with most of the work: a related one, else the one with most levels."""
    sizes = [(term.relationship is not None, len(term.ids)) for term in model.random]
    width = widths[sizes.index(max(sizes))] if sizes else len(model.traits)
    return -(-width // -(-width // MOST_TILE))


def _fixed_tiles(
    model: Model, columns: np.ndarray, stride: int, tile: int, traits_apart: bool
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return each row's fixed nodes, their design, and a ridge for the equations that nothing touches."""
    (n, k), matrix, active = model.y.shape, model.fixed.matrix[:, columns].tocsr(), model.fixed.active[columns]
    counts, pieces = np.diff(matrix.indptr), -(-stride // tile)
    row = np.repeat(np.arange(n), counts)
    position = np.arange(matrix.nnz) - matrix.indptr[row]
    nodes = np.full((n, counts.max(initial=0), pieces), -1)
    nodes[row, position] = matrix.indices[:, None] * stride // tile + np.arange(pieces)
    ridge = np.ones(-(-len(columns) * stride // tile) * tile)
    ridge[np.argwhere(active) @ (stride, 1)] = 0
    values, per_row = matrix.data[:, None] * active[matrix.indices], nodes.shape[1] * pieces
    if traits_apart:
        design = np.zeros((*nodes.shape[:2], k))
        design[row, position] = values
    else:
        design = np.zeros((*nodes.shape[:2], pieces * tile, k))
        for trait in range(k):
            design[row, position, matrix.indices * stride % tile + trait, trait] = values[:, trait]
        design = design.reshape(n, per_row, tile, k)
    return nodes.reshape(n, per_row), design, ridge.reshape(-1, tile)


def _graph(prior: sp.coo_array, cliques: list[np.ndarray]) -> sp.csr_array:
    nodes = prior.shape[0]
    rows, columns = np.r_[prior.row, np.arange(nodes)], np.r_[prior.col, np.arange(nodes)]
    graph = sp.csr_array((np.ones(len(rows), bool), (rows.astype(np.int32), columns.astype(np.int32))), prior.shape)
    for members in cliques:
        if members.shape[1] > 1:
            present = members >= 0
            starts = np.r_[0, np.cumsum(present.sum(1))].astype(np.int32)
            entries = np.ones(starts[-1], bool), members[present].astype(np.int32), starts
            incidence = sp.csr_array(entries, (len(members), nodes))
            graph = graph + incidence.T.tocsr() @ incidence
    return graph


def make_equations(layout: EquationLayout, design: Design, border: Border) -> Equations:
    ordering, rows = layout.ordering, len(design.residual.observed)
    places = np.r_[ordering.place, -1][layout.row_nodes]
    slots = ordering.slot(np.maximum(places, 0)[:, :, None], np.maximum(places, 0)[:, None, :])
    slots[(places[:, :, None] < 0) | (places[:, None, :] < 0)] = NOWHERE

    fixed_places = ordering.place[: layout.first_node[0]]
    arrays: tuple[Any, ...] = (
        padded(np.maximum(places, 0), rows, 0, np.int32),
        padded(slots, rows, NOWHERE),
        padded(layout.fixed_rows, rows),
        padded(fixed_places, size_class(len(fixed_places), 256), 0, np.int32),
        make_prior(layout),
        ordering.spread(layout.ridge, 1.0),
        padded(border.values, rows),
        border.unused,
        np.float64(border.constant + layout.prior_logdet),
    )
    return Equations(design, ordering.plan(), *arrays, tile=ordering.tile)  # type: ignore[misc]


def make_prior(layout: EquationLayout) -> Prior:
    ordering = layout.ordering
    first, second = ordering.place[layout.prior.row], ordering.place[layout.prior.col]
    lower = first >= second
    first, second = first[lower], second[lower]
    room = size_class(len(first), min(ordering.entry_room, SMALL))
    prior: tuple[Any, ...] = (
        padded(first, room, 0, np.int32),
        padded(second, room, 0, np.int32),
        padded(ordering.slot(first, second), room, NOWHERE),
        padded(layout.prior.data[lower], room),
    )
    return Prior(*prior)
