"""Estimated inbreeding against exact coefficients, and what a model says of it."""

import numpy as np
import pandas as pd
import pytest

from jaxgen.relatives import ancestry, estimated_inbreeding
from jaxgen.relatives.estimated_inbreeding import Accuracy, estimate_inbreeding
from jaxgen.relatives.inbreeding import find_parents
from jaxgen.relatives.relationship import PedigreeRelationship
from jaxgen.reml.specification.build import build_model
from jaxgen.reml.specification.inputs import read_inputs
from tests.reml.dense import random_pedigree, tabular


def breeds(generations, width, lines=1, popular=0.0, crossed=0.0, unknown=0.0, selfed=0.0):
    """Closed lines but for a share of `crossed` matings. Two sires of each line have the share `popular`."""
    rng, size, each = np.random.default_rng(5), generations * width, width // lines
    generation, line = np.arange(size) // width, np.arange(size) % width // each
    back = np.maximum(generation - 1 - (rng.random((2, size)) < 0.3), 0) * width
    his = np.where(rng.random(size) < crossed, rng.integers(lines, size=size), line)
    rank = np.where(rng.random(size) < popular, rng.integers(2, size=size), rng.integers(each // 10, size=size))
    sire, dam = back[0] + his * each + 2 * rank, back[1] + line * each + 2 * rng.integers(each // 2, size=size) + 1
    dam = np.where(rng.random(size) < selfed, sire, dam)
    sire, dam = np.where((generation == 0) | (rng.random((2, size)) < unknown), -1, [sire, dam])
    return PedigreeRelationship(sire, dam, rng.integers(4, size=size) * (rng.random(size) < selfed) if selfed else None)


def estimate(pedigree):
    return estimate_inbreeding(find_parents(pedigree.sire, pedigree.dam, pedigree.layers, pedigree.selfing))


@pytest.mark.parametrize(
    "shape",
    [
        {"popular": 0.5},
        {"lines": 8, "crossed": 0.05},
        {"popular": 0.7, "unknown": 0.1},
        {"selfed": 0.1, "unknown": 0.02},
    ],
    ids=str,
)
def test_inbred_pedigrees_are_estimated_closely_and_the_stated_error_is_the_true_one(shape):
    pedigree = breeds(16, 800, **shape)
    found, _, accuracy = estimate(pedigree)
    errors = (found - pedigree.inbreeding)[(pedigree.sire >= 0) & (pedigree.dam >= 0)]
    assert pedigree.inbreeding.mean() > 0.04
    assert abs(errors.mean()) < 0.002 and errors.std() < 0.008
    assert accuracy.error == pytest.approx(np.sqrt(np.mean(errors**2)), rel=0.35)
    assert not accuracy.is_poor


def test_near_paths_are_the_whole_relationship_in_a_shallow_pedigree():
    pedigree = breeds(estimated_inbreeding.NEAR + 1, 40, popular=0.5, unknown=0.1)
    above = np.append([pedigree.sire, pedigree.dam], [[-1], [-1]], axis=1).T
    first, second = np.indices((pedigree.size,) * 2).reshape(2, -1)
    near = estimated_inbreeding._near_paths(above, pedigree.mendelian, first, second)
    np.testing.assert_allclose(near, tabular(pedigree.sire, pedigree.dam).ravel(), atol=1e-14)


def test_small_and_awkward_pedigrees_give_valid_coefficients():
    for seed in range(8):
        rng = np.random.default_rng(seed)
        sire, dam = random_pedigree(rng, rng.integers(20, 120), rng.integers(2, 60), 0.5 * rng.random())
        found = estimate(PedigreeRelationship(sire, dam))[0]
        assert found.min() >= 0 and found.max() <= 1
        np.testing.assert_allclose(found, np.diag(tabular(sire, dam)) - 1, atol=0.08)


def test_a_model_says_when_inbreeding_is_estimated_and_other_uses_stay_exact(monkeypatch):
    exact = breeds(12, 400, popular=0.3)
    ids = np.arange(1, exact.size + 1)
    pedigree = pd.DataFrame({"id": ids, "sire": exact.sire + 1, "dam": exact.dam + 1})
    records = {"animal": ids[-900:], "y": np.random.default_rng(0).normal(size=900)}
    model = build_model(read_inputs("y ~ genetic(animal)", records, pedigree=pedigree), prune=False)
    truth = exact.inbreeding[model.random[0].ids.astype(int) - 1]
    np.testing.assert_allclose(model.random[0].relationship.inbreeding, truth, atol=1e-14)
    assert "Inbreeding" not in " ".join(model.notes + model.warnings)

    monkeypatch.setattr(estimated_inbreeding, "cheapest_method", lambda parents, room: ("indirect", np.inf))
    inputs = read_inputs("y ~ genetic(animal)", records, pedigree=pedigree)
    pruned, whole, again = (build_model(inputs, prune=prune) for prune in (True, False, True))
    assert 1e-4 < (whole.random[0].relationship.inbreeding - truth).std() < 0.008
    assert all("Inbreeding was estimated" in " ".join(one.notes) and not one.warnings for one in (pruned, whole))
    np.testing.assert_array_equal(pruned.random[0].relationship.mendelian, again.random[0].relationship.mendelian)
    assert build_model(inputs, prune=False).random[0].relationship is whole.random[0].relationship
    np.testing.assert_allclose(inputs.pedigree.relationship().inbreeding, truth, atol=1e-14)

    monkeypatch.setattr(estimated_inbreeding, "_accuracy", lambda *_: Accuracy(500, 0.1, -0.01, 0.012))
    assert "can move the genetic variance by about 1.0%" in " ".join(build_model(inputs).warnings)


def test_generations_are_the_same_for_sorted_and_shuffled_rows():
    pedigree = breeds(12, 400, unknown=0.2)
    expected = []
    for parents in zip(pedigree.sire, pedigree.dam, strict=True):
        expected.append(1 + max(expected[one] if one >= 0 else -1 for one in parents))
    order = np.random.default_rng(0).permutation(pedigree.size)
    place = ancestry.renumber(pedigree.size, order)
    assert pedigree.generation.tolist() == expected
    shuffled = ancestry.count_generations(place[pedigree.sire[order]], place[pedigree.dam[order]])
    assert shuffled[place[:-1]].tolist() == expected
