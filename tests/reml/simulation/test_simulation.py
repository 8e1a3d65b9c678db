"""Simulated records have the stated covariances, and the covariances file is read with care."""

import json

import numpy as np
import pandas as pd
import pytest

from jaxgen.core.errors import InputError
from jaxgen.relatives import relationship_matrix, summarise_pedigree
from jaxgen.reml.simulation.study import simulate
from jaxgen.reml.specification.build import build_model
from jaxgen.reml.specification.covariances import read_covariances
from jaxgen.reml.specification.inputs import read_inputs
from jaxgen.results.archive import load
from tests.cli import run
from tests.reml.dense import covariance_of_records

G, E = np.array([[20.0, 18], [18, 40]]), np.array([[30.0, -5], [-5, 10]])
PLAIN = {"genetic(animal)": G, "residual": E}


def test_half_sib_mean_squares():
    study = simulate(PLAIN, generations=1, sires=20_000, dams=5, offspring=1, means=[100, 7], traits=["a", "b"])
    y = study.records[["a", "b"]].to_numpy().reshape(20_000, 5, 2)
    within = np.cov((y - y.mean(axis=1, keepdims=True)).reshape(-1, 2).T) * 5 / 4
    np.testing.assert_allclose(y.mean(axis=(0, 1)), [100, 7], atol=0.15)
    np.testing.assert_allclose(within, E + 3 * G / 4, atol=0.8)
    np.testing.assert_allclose(4 * (np.cov(y.mean(axis=1).T) - within / 5), G, atol=2.5)


@pytest.mark.parametrize(
    ("covariances", "options"),
    [
        ({"genetic(animal, dam)": np.kron([[1, -0.6], [-0.6, 0.8]], G), "iid(dam)": 2 * E, "residual": E / 9}, {}),
        ({"genetic(line)": np.kron(G, np.diag([1, 2])), "iid(herd:sex)": G, "residual": E}, {"ages": (5, 305)}),
        (
            {"genetic(animal)": 9, "iid(animal)": np.diag([9, 1, 4]), "residual": 0.1},
            {"ages": (0, 1), "basis": "bspline"},
        ),
        (PLAIN, {"markers": 300, "missing": 0.3, "founder_records": True}),
    ],
)
def test_records_whitened_by_the_true_model_are_standard_normal(covariances, options):
    whitened = []
    for seed in range(30):
        study = simulate(covariances, generations=4, sires=2, dams=3, offspring=2, repeats=2, seed=seed, **options)
        model = build_model(read_inputs(study.formula, study.records, pedigree=study.pedigree))
        y = model.y.T[~np.isnan(model.y.T)]
        values, vectors = np.linalg.eigh(covariance_of_records(model, study.covariances))
        whitened += [(part**2).mean() for part in np.array_split(vectors.T @ y / np.sqrt(values), 3)]
    np.testing.assert_allclose(np.reshape(whitened, (-1, 3)).mean(axis=0), 1, atol=0.13)


def test_markers_follow_the_pedigree_and_carry_the_breeding_values():
    study = simulate(PLAIN, generations=3, sires=3, dams=2, offspring=2, markers=20_000)
    a, g = relationship_matrix(pedigree=study.pedigree, ids=study.genotyped), relationship_matrix(markers=study.markers)
    centring = np.eye(len(a)) - 1 / len(a)
    expected = centring @ a.to_numpy() @ centring
    assert np.abs(g.to_numpy() * np.trace(expected) / np.trace(g) - expected).max() < 0.05
    few = simulate(PLAIN, markers=10, genotyped=50)
    x = np.column_stack([np.ones(50), few.counts])
    values = few.breeding_values.set_index("id").loc[few.genotyped, "y1"]
    np.testing.assert_allclose(x @ np.linalg.lstsq(x, values)[0], values, atol=1e-9)


def test_design_seed_and_own_pedigree():
    study = simulate(PLAIN, generations=2, sires=4, dams=3, offspring=2, missing=0.25, repeats=40, seed=5)
    summary = summarise_pedigree(study.pedigree).to_dict()
    assert [summary[key] for key in ("individuals", "sires", "dams", "both_sire_and_dam")] == [64, 8, 24, 0]
    assert study.records.y1.isna().mean() == pytest.approx(0.25, abs=0.04)
    pd.testing.assert_frame_equal(simulate(PLAIN, seed=1).records, simulate(PLAIN, seed=1).records)
    assert not simulate(PLAIN, seed=1).records.y1.equals(simulate(PLAIN, seed=2).records.y1)
    own = simulate({"genetic(animal)": 1, "residual": 0}, pedigree={"id": ["007"], "sire": ["s"], "dam": ["d"]})
    assert own.records.iloc[0, :3].tolist() == ["007", "s", "d"]
    assert own.records.y[0] == own.breeding_values.set_index("id").y["007"]


@pytest.mark.parametrize(
    ("covariances", "options", "message"),
    [
        ({"genetic(animal)": G}, {}, 'need a "residual"'),
        ({"genetic(animal)": G, "residual": 1}, {}, "needs --ages"),
        ({"dominance(animal)": 1, "residual": 1}, {}, "Cannot simulate"),
        (PLAIN, {"traits": ["a"]}, "2 different names"),
        (PLAIN, {"traits": ["a", "sex"]}, "another name"),
        (PLAIN, {"sires": 0}, "--sires"),
        (PLAIN, {"offspring": 1}, "too few females"),
        (PLAIN, {"missing": 1}, "--missing"),
        (PLAIN, {"levels": {"herd": 3}}, "not a factor"),
        (PLAIN, {"sires": 10**12}, "Not enough memory"),
        (PLAIN, {"generations": 10**9}, "limit on generations"),
    ],
)
def test_mistakes_are_named(covariances, options, message):
    with pytest.raises(InputError, match=message):
        simulate(covariances, **options)


def test_command_writes_what_the_call_returns(tmp_path):
    (tmp_path / "c.toml").write_text(
        '"genetic(animal)" = [[20, 18], [18, 40]]\n"iid(herd)" = [[1], [0, 2]]\nresidual = [[9, 0], [0, 9]]\n'
    )
    flags = ["simulate", "--covariances", tmp_path / "c.toml", "--out", tmp_path / "study", "--levels", "herd=3"]
    status, printed, _ = run([*flags, "--markers", 5, "--seed", 4, "--json"])
    study = simulate(tmp_path / "c.toml", levels={"herd": 3}, markers=5, seed=4)
    assert status == 0 and json.loads(printed)["formula"] == "y1 + y2 ~ 1 + genetic(animal) + iid(herd)"
    records = pd.read_csv(tmp_path / "study/records.csv")
    np.testing.assert_allclose(records.y2, study.records.y2)
    assert records.herd.nunique() == 3 and pd.read_csv(tmp_path / "study/markers.csv").shape == (1320, 6)
    assert run([*flags, "--pedigree", tmp_path / "study/pedigree.csv"])[0] == 2
    pd.testing.assert_frame_equal(pd.read_csv(tmp_path / "study/records.csv"), records)
    study.save(tmp_path / "saved")
    pd.testing.assert_frame_equal(load(tmp_path / "saved").records, study.records)


def test_covariances_are_matched_to_terms_in_any_spelling():
    given = {"Genetic( animal,dam, rank=1 )": [[1], [0.5, 2]], "residual(by=sex)": 3, "iid(herd : year)": [[0]]}
    found = read_covariances(given)
    assert list(found) == ["genetic(animal, dam)", "residual", "iid(herd:year)"]
    assert found["genetic(animal, dam)"].tolist() == [[1, 0.5], [0.5, 2]] and found["residual"].tolist() == [[3]]
    assert list(read_covariances({"iid(HERD)": 1}, terms=["iid(Herd)", "residual"])) == ["iid(Herd)"]
    rounded = read_covariances({"residual": [[1, 1.4143], [1.4143, 2]]})["residual"]
    assert np.linalg.eigvalsh(rounded)[0] > -1e-14


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"residul": 1}, "Did you mean 'residual'"),
        ({"residual": 1, "Residual": 2}, "twice"),
        ({"residual": [1, 2]}, "not square"),
        ({"residual": [[1, 2], [3]]}, "different lengths"),
        ({"residual": "1"}, "finite numbers"),
        ({"residual": -1}, "negative variance"),
        ({"residual": [[1, 0.1], [0.2, 1]]}, "not symmetric"),
        ({"residual": [[1e6, 2], [2, 1e-6]]}, "not positive semidefinite"),
        ({}, "no term"),
    ],
)
def test_bad_covariances_are_named(given, message):
    with pytest.raises(InputError, match=message):
        read_covariances(given, terms=["residual"])
