"""Each kind of model against dense V: likelihood, fixed effects, predictions and their errors, at given covariances."""

import dataclasses

import numpy as np
import pandas as pd
import pytest

from jaxgen import reml
from jaxgen.relatives import matrices
from tests.reml.oracle import Dense, by_id, definite, design, incidence, legendre, make_study

EYE = np.eye(2)
ITERATIVE = pytest.param("iterative", marks=pytest.mark.slow)


def close(engine):
    """The iterative engine stops its solves short of rounding."""
    return {"atol": 1e-4 if engine == "iterative" else 1e-8}


def assert_loglik(fit, expected):
    assert fit.loglik == pytest.approx(expected, abs=4 * fit.monte_carlo.loglik_se if fit.monte_carlo else 1e-8)


def assert_predictions(table, expected, engine=None):
    table = by_id(table)
    np.testing.assert_allclose(table.estimate, expected[0], **close(engine))
    np.testing.assert_allclose(table.se**2, expected[1], **close(engine))


def labelled(matrix):
    ids = [str(number + 1) for number in range(len(matrix))]
    return pd.DataFrame(matrix, index=ids, columns=ids)


@pytest.mark.slow
@pytest.mark.parametrize("engine", ["sparse", "iterative"])
def test_maternal_effects_groups_classes_and_weights_at_reduced_rank(engine):
    study, rng = make_study(1), np.random.default_rng(1)
    records, size = study.records, len(study.a)
    group = rng.integers(3, size=(2, size))
    shares = np.zeros((size, 3))
    for animal in range(size):
        for parent, own in zip((study.sire[animal], study.dam[animal]), group[:, animal], strict=True):
            shares[animal] += (shares[parent] if parent >= 0 else np.eye(3)[own]) / 2
    pedigree = study.pedigree.assign(
        sire=np.where(study.sire < 0, np.char.add("G", group[0].astype(str)), study.pedigree.sire.astype(str)),
        dam=np.where(study.dam < 0, np.char.add("G", group[1].astype(str)), study.pedigree.dam.astype(str)),
    )
    given = {"genetic(animal, dam)": definite(rng, 4, rank=3), "iid(dam)": definite(rng, 1)}
    given |= {"residual[F]": definite(rng, 2), "residual[M]": definite(rng, 2)}
    formula = (
        "a + b ~ C(herd) + only(x, a) + genetic(animal, dam) + only(iid(dam), b) + residual(by=sex, weights=weight)"
    )
    fit = reml.fit(formula, records, pedigree=pedigree, groups="G", covariances=given, engine=engine)

    own, mother = incidence(records.animal - 1, size), incidence(records.dam.astype(float) - 1, size)
    # Shares sum to 1, so one direct group goes with the intercept: the one that the fit says it dropped.
    direct = [name for name in fit.fixed.names if "G" in name and "dam" not in name]
    kept = [group for group, name in enumerate(sorted(direct)) if name not in fit.fixed.aliased["a"]]
    herds = np.c_[np.ones(len(records)), incidence(records.herd, 15)[:, 1:]]
    x = np.c_[np.kron(np.c_[own @ shares[:, kept], mother @ shares, herds], EYE), np.kron(records[["x"]], EYE[:, :1])]
    terms = [
        (design([own, mother], EYE), study.a, given["genetic(animal, dam)"]),
        (design([mother], EYE[:, 1:]), np.eye(size), given["iid(dam)"]),
    ]
    residual = np.stack([given[f"residual[{sex}]"] / w for sex, w in zip(records.sex, records.weight, strict=True)])
    dense = Dense(records[["a", "b"]], x, terms, residual)
    assert_loglik(fit, dense.loglik)

    with_groups = np.zeros((size, 2, 2, x.shape[1]))
    with_groups[:, 0, :, :4] = np.kron(shares[:, kept], EYE).reshape(size, 2, 4)
    with_groups[:, 1, :, 4:10] = np.kron(shares, EYE).reshape(size, 2, 6)
    assert_predictions(fit.predict(engine=engine), dense.predict(0, with_groups.reshape(4 * size, -1)), engine)

    ours = [fit.fixed.names.index(f"C(herd)[T.{level}]") for level in range(1, 15)]
    theirs = np.arange(12, 40).reshape(14, 2)
    np.testing.assert_allclose(fit.fixed.estimate[ours], dense.fixed[theirs], **close(engine))
    np.testing.assert_allclose(fit.fixed.se[ours] ** 2, np.diag(dense.fixed_covariance)[theirs], **close(engine))
    effects, covariance = dense.fixed[theirs[:, 1]], dense.fixed_covariance[np.ix_(theirs[:, 1], theirs[:, 1])]
    (test,) = (test for test in fit.fixed.tests if (test.term, test.trait) == ("C(herd)", "b"))
    assert (test.statistic, test.df) == (pytest.approx(effects @ np.linalg.solve(covariance, effects)), 14)
    blocks = np.einsum("nm,nab->namb", np.eye(len(records)), residual).reshape(len(x), -1)[
        np.ix_(dense.seen, dense.seen)
    ]
    found, errors = fit.residuals(), blocks @ dense.p @ dense.y
    np.testing.assert_allclose(found.residual, errors, atol=1e-8)
    np.testing.assert_allclose(found.studentised, errors / np.sqrt(np.diag(blocks @ dense.p @ blocks)), atol=1e-7)


@pytest.mark.parametrize("engine", ["sparse", "dense", ITERATIVE])
def test_reduced_rank_curves_at_irregular_ages_with_a_variance_curve(engine):
    study, rng = make_study(2, animals=100, rows=190), np.random.default_rng(2)
    records, own = study.records, incidence(study.records.animal - 1, 100)
    given = {"genetic(animal)": definite(rng, 6, rank=2), "iid(animal)": definite(rng, 4), "residual": definite(rng, 2)}
    formula = (
        "a + b ~ legendre(age, 3) + genetic(animal, basis=legendre(age, 3)) + iid(animal, basis=legendre(age, 2))"
        " + residual(basis=legendre(age, 2))"
    )
    fit = reml.fit(formula, records, pedigree=study.pedigree, covariances=given, engine=engine)
    terms = [
        (design([own], EYE, legendre(records.age, 3)), study.a, given["genetic(animal)"]),
        (design([own], EYE, legendre(records.age, 2)), np.eye(100), given["iid(animal)"]),
    ]

    def dense(curve):
        scales = np.exp(legendre(records.age, 2) @ curve.T / 2)
        residual = given["residual"] * scales[:, :, None] * scales[:, None, :]
        return Dense(records[["a", "b"]], np.kron(legendre(records.age, 3), EYE), terms, residual)

    curve, tilt = fit.variance_curve.coefficients, 0.01 * fit.variance_curve.spread.sum(-1)
    assert (fit.converged, fit.n_parameters) == (True, 2)
    assert_loglik(fit, dense(curve).loglik)
    tilt *= 50 if engine == "iterative" else 1
    assert max(dense(curve + tilt).loglik, dense(curve - tilt).loglik) < dense(curve).loglik
    if engine != "dense":
        assert_predictions(fit.predict(engine=engine), dense(curve).predict(0), engine)
        scores = dense(curve).predict(0)[0].reshape(100, 6) @ fit.components["genetic(animal)"].eigenvectors[:, :2]
        np.testing.assert_allclose(by_id(fit.predict(scores=True)).estimate, scores.ravel(), atol=1e-8)


@pytest.mark.parametrize(
    ("engine", "packed"), [("sparse", False), ("sparse", True), pytest.param("iterative", True, marks=pytest.mark.slow)]
)
def test_single_step_beside_a_second_relationship(engine, packed, monkeypatch):
    monkeypatch.setattr(matrices, "MOST_UNPACKED", 0 if packed else 100)
    study, rng = make_study(3, animals=260, rows=420), np.random.default_rng(3)
    a, genotyped = study.a, np.arange(220, 260)
    counts = rng.binomial(2, 0.4, (40, 90))
    centred = counts - counts.mean(0)
    a22 = a[np.ix_(genotyped, genotyped)]
    genomic = 0.9 * centred @ centred.T / (counts.mean(0) * (1 - counts.mean(0) / 2)).sum() + 0.1 * a22
    inverse = np.linalg.inv(a)
    inverse[np.ix_(genotyped, genotyped)] += np.linalg.inv(genomic) - np.linalg.inv(a22)
    nests = np.kron(np.eye(52), 0.7 * np.eye(5) + 0.3)
    given = {"genetic(animal)": definite(rng, 2, rank=1), "related(animal, nest)": definite(rng, 2), "residual": EYE}
    fit = reml.fit(
        "a + b ~ x + genetic(animal) + related(animal, nest)",
        study.records,
        pedigree=study.pedigree,
        markers=pd.DataFrame(counts).add_prefix("m").set_axis(pd.Index(genotyped + 1, name="id")).reset_index(),
        relationships={"nest": labelled(nests)},
        blend=0.1,
        tune=False,
        covariances=given,
        engine=engine,
    )
    z = design([incidence(study.records.animal - 1, 260)], EYE)
    terms = [(z, np.linalg.inv(inverse), given["genetic(animal)"]), (z, nests, given["related(animal, nest)"])]
    dense = Dense(study.records[["a", "b"]], np.kron(np.c_[np.ones(420), study.records.x], EYE), terms, EYE)
    assert_loglik(fit, dense.loglik)
    assert_predictions(fit.predict(engine=engine), dense.predict(0), engine)
    assert_predictions(fit.predict("related(animal,nest)", engine=engine), dense.predict(1), engine)


@pytest.mark.parametrize(("missing", "engine"), [(0.0, "spectral"), (0.2, "dense")])
def test_singular_kinship_predicts_individuals_without_records(missing, engine):
    study, rng = make_study(4, rows=120, missing=missing), np.random.default_rng(4)
    kinship, given = definite(rng, 150, rank=60), {"genetic(animal)": definite(rng, 2), "residual": definite(rng, 2)}
    fit = reml.fit("a + b ~ x + genetic(animal)", study.records, kinship=labelled(kinship), covariances=given)
    terms = [(design([incidence(study.records.animal - 1, 150)], EYE), kinship, given["genetic(animal)"])]
    dense = Dense(
        study.records[["a", "b"]], np.kron(np.c_[np.ones(120), study.records.x], EYE), terms, given["residual"]
    )
    table = by_id(fit.predict())
    assert (fit.engine, fit.loglik) == (engine, pytest.approx(dense.loglik, abs=1e-8))
    assert_predictions(table, dense.predict(0))
    prior = np.kron(np.diag(kinship), np.diag(given["genetic(animal)"]))
    np.testing.assert_allclose(table.reliability, 1 - dense.predict(0)[1] / prior, atol=1e-8)
    np.testing.assert_allclose(fit.fixed.estimate.ravel(), dense.fixed, atol=1e-8)
    np.testing.assert_allclose(fit.fixed.se.ravel() ** 2, np.diag(dense.fixed_covariance), atol=1e-8)
    with pytest.raises(dataclasses.FrozenInstanceError):
        fit.loglik = 0
