import jax
import numpy as np
import pytest
import scipy.sparse as sp

from jaxgen.numerics import dense
from jaxgen.numerics.sparse import factor, plan
from jaxgen.numerics.sparse.sweep import NOWHERE


@jax.jit
def everything(steps, tiles, rhs):
    lower = factor.factorise(steps, tiles)
    solution = factor.finish_solve(steps, lower, factor.whiten(steps, lower, rhs))
    return lower.logdet, solution, factor.selected_inverse(steps, lower)


@pytest.mark.parametrize(("nodes", "tile"), [(700, 1), (300, 3)])
def test_matches_a_dense_inverse(nodes, tile):
    rng = np.random.default_rng(nodes)
    links = sp.random_array((nodes, nodes), density=1.6 / nodes, rng=rng)
    graph = sp.csr_array(links + links.T + sp.eye_array(nodes)).astype(bool)
    matrix = np.kron(graph.toarray(), np.ones((tile, tile))) * rng.normal(size=(nodes * tile,) * 2)
    matrix = matrix + matrix.T
    matrix += np.diag(np.abs(matrix).sum(1) + 0.1)
    rhs = rng.normal(size=(nodes, tile, 2))

    def as_tiles(full):
        return full.reshape(nodes, tile, nodes, tile).transpose(0, 2, 1, 3)

    rows, columns = graph.nonzero()
    ordering = plan.order(nodes, tile, graph)
    steps, slots = ordering.plan(), ordering.slot(ordering.place[rows], ordering.place[columns])
    rows, columns, slots = (side[slots != NOWHERE] for side in (rows, columns, slots))
    tiles = np.zeros((steps.slots, tile, tile))
    tiles[: steps.places] = np.eye(tile)
    tiles[slots] = as_tiles(matrix)[rows, columns]
    logdet, solution, selected = map(np.asarray, everything(steps, tiles, ordering.spread(rhs, 0)))

    inverse = np.linalg.inv(matrix)
    assert len(ordering.rounds) > 3
    np.testing.assert_allclose(logdet, np.linalg.slogdet(matrix)[1], rtol=1e-12)
    np.testing.assert_allclose(solution[ordering.place].reshape(-1, 2), inverse @ rhs.reshape(-1, 2), atol=1e-11)
    np.testing.assert_allclose(selected[slots], as_tiles(inverse)[rows, columns], atol=1e-11)


def test_blocked_dense_inverse():
    root = np.random.default_rng(0).normal(size=(801, 900))
    inverse = jax.jit(lambda a: dense.inverse(dense.cholesky(a)))(root @ root.T)
    np.testing.assert_allclose(inverse @ (root @ root.T), np.eye(801), atol=1e-9)
