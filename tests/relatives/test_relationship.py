"""Each kind of relationship against its dense definition."""

import numpy as np
import pytest

from jaxgen.core.errors import InputError
from jaxgen.relatives import ancestry, ids, inbreeding
from jaxgen.relatives.definite import semidefinite
from jaxgen.relatives.matrices import pedigree_dominance, single_step
from jaxgen.relatives.relationship import RIDGE, MatrixRelationship, PedigreeRelationship
from tests.reml.dense import random_pedigree, tabular


def assert_behaves_as(relationship, matrix, rng):
    size = len(matrix)
    inverse, logdet = relationship.precision()
    v, index = rng.normal(size=(size, 3)), rng.integers(size, size=size // 2 + 1)
    assert relationship.size == size and not relationship.singular
    np.testing.assert_allclose(relationship.diagonal, np.diag(matrix), atol=1e-10)
    np.testing.assert_allclose(inverse @ matrix, np.eye(size), atol=1e-7)
    assert logdet == pytest.approx(np.linalg.slogdet(matrix)[1], abs=1e-7)
    np.testing.assert_allclose(relationship.times(v), matrix @ v, atol=1e-9)
    np.testing.assert_allclose(relationship.submatrix(index), matrix[np.ix_(index, index)], atol=1e-10)


def test_worked_example():
    pedigree = PedigreeRelationship(np.array([0, 0, 1, 1, 4, 5, 5]) - 1, np.array([0, 0, 2, 0, 3, 2, 6]) - 1)
    inverse, logdet = pedigree.precision()
    assert pedigree.inbreeding.tolist() == [0, 0, 0, 0, 0.125, 0.125, 0.34375]
    assert pedigree.mendelian.tolist() == [1, 1, 0.5, 0.75, 0.5, 0.46875, 0.4375]
    assert pedigree.generation.tolist() == [0, 0, 1, 1, 2, 3, 4]
    assert logdet == pytest.approx(-3.25834071)
    np.testing.assert_allclose(210 * inverse.toarray()[4], [0, 112, -210, -210, 652, -104, -240], atol=1e-10)
    np.testing.assert_allclose(32 * pedigree.submatrix(np.arange(7))[6], [12, 14, 19, 15, 29, 29, 43])


@pytest.mark.parametrize("method", inbreeding.METHODS)
@pytest.mark.parametrize("block", [64, 2**23])
def test_each_inbreeding_method_is_exact(method, block, monkeypatch):
    monkeypatch.setattr(inbreeding, "_BLOCK_ENTRIES", block)
    for seed in range(12):
        rng = np.random.default_rng(seed)
        sire, dam = random_pedigree(rng, rng.integers(2, 250), rng.integers(2, 90), 0.5 * rng.random())
        found = inbreeding.inbreeding_coefficients(sire, dam, PedigreeRelationship(sire, dam).layers, method)
        np.testing.assert_allclose(found, np.diag(tabular(sire, dam)) - 1, atol=1e-13)


def test_methods_agree_on_a_wide_pedigree():
    sire, dam = random_pedigree(np.random.default_rng(0), 6000, reach=1500, unknown=0.05)
    pedigree = PedigreeRelationship(sire, dam)
    assert pedigree.inbreeding.max() > 0.1
    for method in inbreeding.METHODS:
        found = inbreeding.inbreeding_coefficients(sire, dam, pedigree.layers, method)
        np.testing.assert_allclose(found, pedigree.inbreeding, atol=1e-13)


def test_two_hundred_generations_of_full_sib_mating_follow_wrights_recurrence():
    first = np.repeat(np.arange(-2, 398, 2), 2)
    pedigree = PedigreeRelationship(np.maximum(first, -1), np.maximum(first + 1, -1))
    expected = [0.0, 0.0]
    while len(expected) < 200:
        expected.append((1 + 2 * expected[-1] + expected[-2]) / 4)
    np.testing.assert_allclose(pedigree.inbreeding[::2], expected, atol=1e-14)
    assert np.isfinite(pedigree.precision()[0].data).all()


def test_a_sire_with_fifty_thousand_offspring_mated_to_his_daughters():
    sire = np.r_[-1, np.zeros(50_000, int)]
    dam = np.r_[np.full(25_001, -1), np.arange(1, 25_001)]
    pedigree = PedigreeRelationship(sire, dam)
    assert pedigree.inbreeding.tolist() == [0] * 25_001 + [0.25] * 25_000
    assert pedigree.precision()[0][0, 0] == pytest.approx(1 + 25_000 / 3 + 25_000 / 2)


@pytest.mark.parametrize("seed", range(6))
def test_pedigree_and_its_pruning(seed):
    rng = np.random.default_rng(seed)
    sire, dam = random_pedigree(rng, 90, reach=25, unknown=0.3)
    a = tabular(sire, dam)
    wanted = rng.choice(90, 8, replace=False)
    kept, smaller = PedigreeRelationship(sire, dam).pruned(wanted)
    assert set(wanted) <= set(kept) and len(kept) < 90
    np.testing.assert_allclose(tabular(smaller.sire, smaller.dam), a[np.ix_(kept, kept)], atol=1e-14)
    assert_behaves_as(smaller, a[np.ix_(kept, kept)], rng)
    assert_behaves_as(PedigreeRelationship(sire, dam), a, rng)


def test_a_chain_of_lone_ancestors_is_pruned_but_a_selfed_one_stays():
    sire, dam = np.array([-1, 0, 1, -1, 3, 2]), np.array([-1, -1, -1, -1, 3, 4])
    assert PedigreeRelationship(sire, dam).pruned(np.array([5]))[0].tolist() == [3, 4, 5]


def test_generations_in_any_order_mark_loops_and_their_descendants():
    generation = ancestry.count_generations(np.array([1, 2, -1, 4, 3, 3]), np.array([2, -1, -1, -1, -1, 2]))
    assert generation.tolist() == [2, 1, 0, -1, -1, -1]


def test_a_block_matrix_has_a_sparse_inverse():
    rng = np.random.default_rng(0)
    family = rng.integers(8, size=40)
    matrix = np.eye(40) + 0.5 * (family[:, None] == family)
    assert_behaves_as(MatrixRelationship(matrix), matrix, rng)
    assert MatrixRelationship(matrix).precision()[0].nnz == np.count_nonzero(matrix)


def test_a_singular_matrix_is_inverted_with_a_ridge():
    z = np.random.default_rng(0).normal(size=(30, 100))
    z -= z.mean(axis=0)
    relationship = MatrixRelationship(z @ z.T)
    ridged = z @ z.T + RIDGE * relationship.diagonal.mean() * np.eye(30)
    inverse, logdet = relationship.precision()
    assert relationship.singular
    np.testing.assert_allclose(inverse @ ridged, np.eye(30), atol=1e-6)
    assert logdet == pytest.approx(np.linalg.slogdet(ridged)[1], abs=1e-6)


def test_indefinite_by_rounding_is_repaired_and_grossly_so_is_refused():
    z = np.random.default_rng(0).normal(size=(60, 20))
    exact = z @ z.T / 20
    unchanged, warnings = semidefinite(exact, "K")
    assert unchanged is exact and not warnings
    repaired, warnings = semidefinite(exact.round(3), "K")
    assert "slightly indefinite" in warnings[0]
    assert np.linalg.eigvalsh(repaired)[0] > -1e-12 and np.abs(repaired - exact).max() < 0.003
    with pytest.raises(InputError, match="not positive semidefinite"):
        semidefinite(np.array([[1, 1.5], [1.5, 1]]), "K")


@pytest.mark.parametrize("tune", [False, True])
def test_single_step_is_the_inverse_of_its_published_precision(tune):
    rng = np.random.default_rng(1)
    sire, dam = random_pedigree(rng, 70, reach=25)
    a, genotyped = tabular(sire, dam), rng.choice(70, 20, replace=False)
    z = rng.normal(size=(20, 50))
    block = np.ix_(genotyped, genotyped)
    joined, _ = single_step(
        PedigreeRelationship(sire, dam), genotyped, MatrixRelationship(z @ z.T / 50), blend=0.1, tune=tune
    )
    g = 0.9 * z @ z.T / 50 + 0.1 * a[block]
    if tune:
        shift, slope = np.linalg.solve(
            [[1, np.trace(g) / 20], [1, g.mean()]], [np.trace(a[block]) / 20, a[block].mean()]
        )
        g = shift + slope * g
    precision = np.linalg.inv(a)
    precision[block] += np.linalg.inv(g) - np.linalg.inv(a[block])
    assert_behaves_as(joined, np.linalg.inv(precision), rng)


def test_dominance_of_full_sibs_half_sibs_and_double_first_cousins():
    sire = np.array([-1, -1, -1, -1, 0, 0, 2, 2, 4, 7, 0])
    dam = np.array([-1, -1, -1, -1, 1, 1, 3, 3, 6, 5, 3])
    expected = np.eye(11)
    for i, j, value in [(4, 5, 1 / 4), (6, 7, 1 / 4), (8, 9, 1 / 16), (8, 10, 1 / 16), (9, 10, 1 / 16)]:
        expected[i, j] = expected[j, i] = value
    np.testing.assert_allclose(pedigree_dominance(PedigreeRelationship(sire, dam), np.arange(11))[0], expected)


@pytest.mark.parametrize("clashing", [False, True])
def test_ids_are_told_apart_even_when_their_hashes_clash(clashing, monkeypatch):
    if clashing:
        for module in ("jaxgen.relatives.ids", "jaxgen.io.parsing.distinct"):
            monkeypatch.setattr(f"{module}.hashes_of", lambda labels: np.array([len(one or "") for one in labels]))
    codes, distinct = ids.number_labels(np.array([None, "b", "a", None, "b", "007"], dtype=object))
    assert codes.tolist() == [-1, 0, 1, -1, 0, 2] and distinct.tolist() == ["b", "a", "007"]
    assert ids.IdIndex(distinct).find(np.array(["7", "a", "007"], dtype=object)).tolist() == [-1, 1, 2]
    assert ids.IdIndex(distinct[1:]).find(np.array(["7", "a"], dtype=object)).tolist() == [-1, 0]
