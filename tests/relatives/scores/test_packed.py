"""Products with packed genotypes against G and H from their textbook formulas."""

import contextlib
import json

import numpy as np
import pandas as pd
import pytest

from jaxgen.relatives import matrices
from jaxgen.relatives.read.markers.files import read_markers
from jaxgen.relatives.relationship import MarkerRelationship, PedigreeRelationship
from tests.cli import run
from tests.reml.dense import random_pedigree, tabular
from tests.reml.oracle import Dense


@pytest.fixture(autouse=True)
def always_packed(monkeypatch):
    monkeypatch.setattr(matrices, "MOST_UNPACKED", 0)


def counts_and_g(ploidy, individuals=37):
    rng = np.random.default_rng(ploidy)
    counts = rng.binomial(ploidy, rng.uniform(0.1, 0.9, 150), (individuals, 150)) * 1.0
    counts[rng.random(counts.shape) < 0.05], counts[:, 3] = np.nan, ploidy
    means = np.nanmean(counts, 0)
    centred = np.nan_to_num(counts - means)
    return counts, centred @ centred.T / (means * (1 - means / ploidy)).sum()


def read(counts, ploidy=2):
    table = pd.DataFrame(counts).add_prefix("m").set_axis(pd.Index(np.arange(len(counts)) + 1, name="id"))
    return matrices.additive_from_markers(read_markers(table.reset_index(), None, ploidy=ploidy, coding="counts"))


@pytest.mark.parametrize("ploidy", [2, 4, 20])
def test_products_the_diagonal_and_the_matrix_are_those_of_g(ploidy):
    counts, g = counts_and_g(ploidy)
    found = read(np.insert(counts, 5, np.nan, 0), ploidy)
    assert (found.matrix, "6" in found.ids, "no counts at all" in found.warnings[-1]) == (None, False, True)
    some, v = np.arange(2, 30), np.random.default_rng(0).normal(size=(28, 3))
    among, expected = found.among(some)[1], g[np.ix_(some, some)]
    np.testing.assert_allclose(among.times(v), expected @ v, atol=1e-5)
    assert among.mean == pytest.approx(expected.mean(), abs=1e-6)
    np.testing.assert_allclose(among.diagonal, np.diag(expected), atol=1e-6)
    assert "matrix" not in vars(among)
    np.testing.assert_allclose(among.matrix, expected, atol=1e-12)


def test_dosages_are_not_rounded_into_bits():
    counts = counts_and_g(2)[0]
    counts[-1, -1] = 0.4
    assert read(counts).genotypes is None


def test_a_product_with_tuned_h_forms_no_dense_matrix():
    rng = np.random.default_rng(1)
    (counts, g), (sire, dam) = counts_and_g(2), random_pedigree(rng, 120)
    a, genotyped, v = tabular(sire, dam), rng.permutation(120)[:37], rng.normal(size=(120, 2))
    a22 = a[np.ix_(genotyped, genotyped)]
    blended = 0.9 * g + 0.1 * a22
    shift, slope = np.linalg.solve(
        [[1, np.diag(blended).mean()], [1, blended.mean()]], [np.diag(a22).mean(), a22.mean()]
    )
    inverse = np.linalg.inv(a)
    inverse[np.ix_(genotyped, genotyped)] += np.linalg.inv(shift + slope * blended) - np.linalg.inv(a22)
    markers = MarkerRelationship(read(counts).genotypes, np.arange(37))
    h = matrices.single_step(PedigreeRelationship(sire, dam), genotyped, markers, blend=0.1, tune=True)[0]
    np.testing.assert_allclose(h.times(v), np.linalg.solve(inverse, v), atol=1e-4)
    assert not {"a22", "genomic", "matrix"} & {*vars(h), *vars(markers)}


def test_named_sets_of_markers_are_terms_whose_files_join(tmp_path):
    (counts, g), rng = counts_and_g(2), np.random.default_rng(2)
    table = pd.DataFrame(counts).add_prefix("m").set_axis(pd.Index(np.arange(37) + 1, name="id"))
    for name, part in {"first": table.iloc[:, :60], "second": table.iloc[:, 60:], "a=b": table.iloc[:, ::2]}.items():
        part.to_csv(tmp_path / f"{name}.csv")
    pd.DataFrame({"animal": table.index, "y": (y := rng.normal(size=37))}).to_csv(tmp_path / "y.csv", index=False)
    (tmp_path / "held.toml").write_text('"related(animal, chip)" = 0.3\n"genetic(animal)" = 0.2\nresidual = 0.5\n')
    flags = ["--markers=chip=first.csv", "--markers=a=b.csv", "--markers=chip=second.csv", "--covariances=held.toml"]
    with contextlib.chdir(tmp_path):
        status, out, err = run(
            ["reml", "y ~ related(animal, chip) + genetic(animal)", "--data=y.csv", *flags, "--json"]
        )
    assert status == 0, err
    means = np.nanmean(counts[:, ::2], 0)
    half = np.nan_to_num(counts[:, ::2] - means)
    terms = [(np.eye(37), g, [[0.3]]), (np.eye(37), half @ half.T / (means * (1 - means / 2)).sum(), [[0.2]])]
    assert json.loads(out)["loglik"] == pytest.approx(Dense(y[:, None], np.ones((37, 1)), terms, [[0.5]]).loglik)
