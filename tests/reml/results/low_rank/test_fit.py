"""Fits of many traits against dense formulas, and against the route that works with whole matrices."""

import functools
import json

import numpy as np
import pandas as pd
import pytest

import jaxgen
from jaxgen import InputError, evolution, reml
from jaxgen.reml.estimation.low_rank import errors, problem
from jaxgen.reml.results import report
from jaxgen.reml.results.low_rank import component
from jaxgen.reml.results.low_rank.result import LowRankFit
from jaxgen.reml.results.ratios import tables
from jaxgen.reml.results.wald import curvature
from tests.cli import run
from tests.reml.many_traits import CASES, EACH_CASE, GENETIC, PLAIN, dense, make_study
from tests.reml.oracle import by_id

MATRICES = "covariance se correlation correlation_se eigenvalues eigenvalue_se"


@functools.cache
def fitted(name):
    case = CASES[name]
    study = make_study(0, case.missing)
    return case, study, reml.fit(case.formula, study.records, pedigree=study.pedigree, engine=case.engine, starts=2)


@pytest.mark.parametrize("name", EACH_CASE)
def test_fixed_effects_and_predictions_match_dense_formulas(name):
    case, study, fit = fitted(name)
    truth, known = dense(case, study, fit.covariances), np.isfinite(fit.fixed.estimate)
    assert isinstance(fit, LowRankFit) and fit.converged and fit.loglik == pytest.approx(truth.loglik, abs=1e-5)
    se = np.sqrt(np.diag(truth.fixed_covariance))
    np.testing.assert_allclose(fit.fixed.estimate[known] / se, truth.fixed / se, atol=1e-5)
    np.testing.assert_allclose(fit.fixed.se[known], se, rtol=1e-5)
    for test in (test for test in fit.fixed.tests if test.term == "C(herd)"):
        own = np.arange(2, 15) * 13 + fit.traits.index(test.trait)
        statistic = truth.fixed[own] @ np.linalg.solve(truth.fixed_covariance[np.ix_(own, own)], truth.fixed[own])
        assert test.statistic == pytest.approx(statistic, rel=1e-4)

    found, r = fit.residuals(), truth.residual
    np.testing.assert_allclose(found.residual, r @ truth.p @ truth.y, atol=1e-4)
    np.testing.assert_allclose(found.residual / found.studentised, np.sqrt((r @ truth.p * r).sum(1)), rtol=1e-4)

    (estimate, error), table = truth.predict(0), by_id(fit.predict())
    np.testing.assert_allclose(table.estimate, estimate, atol=1e-4)
    np.testing.assert_allclose(table.se**2, error, rtol=1e-4)
    scores, part = by_id(fit.predict(scores=True)), next(iter(fit.components.values()))
    axes = np.kron(np.eye(len(study.a)), part.eigenvectors[:, : scores.trait.nunique()])
    z, kinship, g = truth.terms[0]
    shared = z[truth.seen] @ np.kron(kinship, g) @ axes
    np.testing.assert_allclose(scores.estimate, estimate @ axes, atol=1e-4)
    np.testing.assert_allclose(
        scores.se**2, np.diag(axes.T @ np.kron(kinship, g) @ axes - shared.T @ truth.p @ shared), 1e-4
    )


@pytest.mark.parametrize(
    "name", [name if "spec" in name else pytest.param(name, marks=pytest.mark.slow) for name in CASES]
)
def test_standard_errors_are_those_of_the_route_with_whole_matrices(name, monkeypatch):
    case, study, fit = fitted(name)
    monkeypatch.setattr(problem, "LEAST_TRAITS", 100)
    monkeypatch.setattr(curvature, "MOST_DIRECTIONS", 0)  # Many traits never get the observed curvature.
    other = reml.fit(case.formula, study.records, pedigree=study.pedigree, engine=case.engine, start=fit)
    assert type(other) is reml.Fit and other.n_parameters == fit.n_parameters
    assert other.loglik == pytest.approx(fit.loglik, abs=1e-5)

    def same(ours, theirs, what):
        np.testing.assert_allclose(
            ours, theirs, rtol=5e-3, atol=1e-5 * np.nanmax(np.abs(theirs), initial=0), err_msg=what
        )

    same(*([(one.estimate, one.se) for one in each.heritability.values()] for each in (fit, other)), "heritability")
    same(fit.phenotypic.se, other.phenotypic.se, "phenotypic")
    for term, part in fit.components.items():
        for key in MATRICES.split():
            same(getattr(part, key), getattr(other.components[term], key), f"{term} {key}")
        count = 0 if part.loadings is None else part.loadings.estimate.shape[1]
        same(part.eigenvector_se[:, :count], other.components[term].eigenvector_se[:, :count], f"{term} vectors")
        for key, own in fit.parameters[term].items():
            same([own.estimate, own.se], [*vars(other.parameters[term][key]).values()], f"{term} {key}")
    same(fit.residuals().fitted, other.residuals().fitted, "fitted values")
    same(
        *([[*vars(one).values()] for own in each.shares.values() for one in own.values()] for each in (fit, other)),
        "shares",
    )
    same(*([(test.f, test.denominator_df) for test in each.fixed.tests] for each in (fit, other)), "F tests")


def fit_like(name, formula=None, **options):
    case, study, _ = fitted(name)
    return reml.fit(formula or case.formula, study.records, pedigree=study.pedigree, engine=case.engine, **options)


@pytest.mark.parametrize("name", ["missing values", "specific"])
def test_conjugate_gradients_give_the_errors_of_the_inverted_matrix(name, monkeypatch):
    monkeypatch.setattr(errors, "ALWAYS_INVERTED", 0)
    monkeypatch.setattr(errors, "MOST_INVERTED", 0)
    exact, ours = fitted(name)[2], fit_like(name, starts=2)
    assert ours.estimates.error.probes.size and any("Monte Carlo" in note for note in ours.notes)
    np.testing.assert_allclose(*([one.se for one in fit.heritability.values()] for fit in (ours, exact)), rtol=0.1)
    for term, part in exact.components.items():
        np.testing.assert_allclose(ours.components[term].eigenvalue_se[0], part.eigenvalue_se[0], rtol=0.1)
        assert np.median(np.abs(ours.components[term].loadings.se / part.loadings.se - 1)) < 0.03
        assert np.nanmedian(np.abs(ours.components[term].se / part.se - 1)) < 0.03


def test_a_saved_fit_is_whole_and_large_ones_leave_out_their_matrices(tmp_path, monkeypatch):
    fit = fitted("spectral")[2]
    fit.save(tmp_path / "fit")
    whole = jaxgen.load(tmp_path / "fit").to_dict()
    assert whole == fit.to_dict() and whole["format"] == "jaxgen.reml/1"
    loadings, specific = map(np.array, whole["parameters"]["residual"].values())
    np.testing.assert_allclose(loadings @ loadings.T + np.diag(specific), whole["components"]["residual"]["covariance"])

    for module in (report, component):
        monkeypatch.setattr(module, "MOST_WHOLE", 5)
    for module in (report, tables):
        monkeypatch.setattr(module, "MOST_PRINTED", 5)
    large = jaxgen.load(tmp_path / "fit")
    short, text = large.to_dict(), repr(large)
    assert all("covariance" not in vars(part) for part in large.components.values())
    assert short["components"][GENETIC]["covariance"] is None and short["parameters_se"] == whole["parameters_se"]
    assert short["components"]["residual"]["eigenvalues"] == pytest.approx(
        whole["components"]["residual"]["eigenvalues"][:1]
    )
    assert "Heritability, over 13 traits" in text and "largest loadings" in text and len(text.splitlines()) < 67
    assert max(len(table.splitlines()) for table in text.split("\n\n")) < 13, "a table has a row for each trait"


def test_the_leading_components_of_a_large_matrix_need_no_matrix():
    rng = np.random.default_rng(0)
    loadings, specific = rng.normal(size=(300, 2)), rng.uniform(1, 20, 300)
    values, vectors = component.principal_components(loadings, specific, 2)
    matrix = loadings @ loadings.T + np.diag(specific)
    np.testing.assert_allclose(values, np.linalg.eigvalsh(matrix)[:-3:-1])
    np.testing.assert_allclose(matrix @ vectors, vectors * values, atol=1e-9)


def test_any_function_gets_its_error():
    fit = fitted("spectral")[2]
    found = fit.delta(lambda c: c[GENETIC].diagonal() / (c[GENETIC] + c["residual"]).diagonal())
    np.testing.assert_allclose(found.se, [one.se for one in fit.heritability.values()], rtol=1e-6)


def test_a_fit_can_start_from_another_or_hold_its_terms():
    fit = fitted("spectral")[2]
    again, held = fit_like("spectral", start=fit), fit_like("spectral", covariances=fit)
    assert again.evaluations < 5 and again.loglik == pytest.approx(fit.loglik, abs=1e-6)
    assert (
        isinstance(held, LowRankFit) and held.n_parameters == 0 and held.loglik == pytest.approx(fit.loglik, abs=1e-5)
    )
    assert np.isnan(held.heritability["t1"].se) and "given covariances" in repr(held)
    np.testing.assert_allclose(held.predict().estimate, fit.predict().estimate, atol=1e-4)
    half = fit_like("spectral", covariances={GENETIC: {"loadings": fit.components[GENETIC].loadings.estimate}})
    assert half.n_parameters == 26 and half.loglik == pytest.approx(fit.loglik, abs=1e-5)


def test_an_unfinished_fit_says_so_and_its_checkpoint_resumes(tmp_path, monkeypatch):
    assert "did not converge" in fit_like("spectral", max_evaluations=2, starts=1).warnings[0]

    def interrupt(*_):
        raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr("jaxgen.reml.results.low_rank.estimates.loading_estimates", interrupt)
        fit_like("spectral", starts=1, checkpoint=tmp_path / "so-far.toml")
    resumed = fit_like("spectral", start=tmp_path / "so-far.toml")
    assert resumed.evaluations < 5 and resumed.loglik == pytest.approx(fitted("spectral")[2].loglik, abs=1e-6)


@pytest.mark.parametrize("name", ["spectral", "specific"])
def test_terms_that_cannot_be_told_apart_are_refused(name):
    case, study, _ = fitted(name)
    with pytest.raises(InputError, match=r"iid\(row\) and residual are confounded"):
        reml.fit(case.formula.replace("genetic(animal", "iid(row"), study.records.assign(row=range(120)))


def test_traits_that_are_never_recorded_together_are_named():
    case, study, _ = fitted("missing values")

    def fit_with(apart):
        own = study.records.filter(regex=r"^t\d")
        own = own.where((np.arange(120) < 60)[:, None] == (np.arange(13) < apart))
        return reml.fit(case.formula, study.records.assign(**own), pedigree=study.pedigree, engine="sparse", starts=1)

    assert "In residual, the traits fall into 2 sets" in " ".join(fit_with(6).warnings)
    with pytest.raises(InputError, match="nothing links the records of 't1', 't2' to"):
        fit_with(2)


def test_a_component_that_the_levels_cannot_carry_is_on_the_boundary():
    study = fitted("spectral")[1]
    fit = reml.fit(PLAIN.replace("genetic(animal", "iid(side"), study.records.assign(side=study.records.pen % 2))
    part = fit.components["iid(side)"]
    assert fit.converged and part.boundary and part.rank == 1 and "only 1 of its 2" in fit.warnings[0]
    assert np.isfinite(part.loadings.se[:, 0]).all() and np.isnan(part.loadings.se[:, 1]).all()


@pytest.mark.slow
def test_genetic_groups_are_in_the_predictions(monkeypatch):
    case, study, _ = fitted("missing values")
    parents = study.pedigree[["sire", "dam"]].astype(str)
    groups = parents.mask(parents == "0", np.tile("G" + (study.pedigree.id % 3).astype(str), (2, 1)).T)
    options = {"pedigree": study.pedigree.assign(**groups), "groups": "G"}
    fit = reml.fit(case.formula, study.records, starts=1, **options)
    monkeypatch.setattr(problem, "LEAST_TRAITS", 100)
    monkeypatch.setattr(curvature, "MOST_DIRECTIONS", 0)  # Many traits never get the observed curvature.
    other = reml.fit(case.formula, study.records, start=fit, **options)
    for scores in (False, True):
        pd.testing.assert_frame_equal(fit.predict(scores=scores), other.predict(scores=scores), rtol=1e-3, atol=1e-2)


@pytest.mark.slow
def test_a_fit_on_the_boundary_serves_jobs_that_need_whole_matrices():
    fit = fitted("specific")[2]
    environment = {"traits": ["t1", "t3"], "start": [5, 5], "optimum": [6, 6], "width": [[50, 0], [0, 50]]}
    path = evolution.trajectory({"generations": 1, "environment": [environment]}, fit=fit, replicates=100)
    g, p = (matrix[np.ix_([0, 2], [0, 2])] for matrix in (fit.covariances[GENETIC], fit.phenotypic.estimate))
    assert fit.components[GENETIC].boundary
    np.testing.assert_allclose(path.path[1], 5 + g @ np.linalg.solve(p + 50 * np.eye(2), [1, 1]))


def test_an_unstructured_residual_on_many_traits_gets_advice(tmp_path):
    study = make_study(0, traits=120)
    study.records.to_csv(tmp_path / "records.csv", index=False)
    status, _, message = run(["reml", "matching('t*') ~ iid(pen, rank=1)", "--data", tmp_path / "records.csv"])
    assert status == 2 and "residual(rank=2)" in " ".join(message.split())


@pytest.mark.slow
def test_more_traits_than_records_from_the_command_line(tmp_path):
    rng, (families, traits) = np.random.default_rng(1), (100, 600)
    genetic, common = rng.normal(size=(traits, 2)) * [0.6, 0.4], rng.normal(size=(traits, 1)) * 0.4
    y = rng.normal(size=(families, 2)).repeat(4, 0) @ genetic.T + rng.normal(size=(400, 1)) @ common.T
    records = pd.DataFrame(y + rng.normal(size=y.shape), columns=[f"nm{400 + 2 * t}" for t in range(traits)])
    records.assign(family=np.arange(400) // 4).to_csv(tmp_path / "records.csv", index=False)
    formula, path = "matching('nm*') ~ iid(family, rank=2) + residual(rank=1)", tmp_path / "fit"
    status, out, _ = run(["reml", formula, "--data", tmp_path / "records.csv", "--json", "--out", path])
    found = json.loads(out)
    specific, se = (np.array(found[key]["residual"]["specific"]) for key in ("parameters", "parameters_se"))
    assert status == 0 and not found["warnings"] and 0.92 < np.mean(np.abs(specific - 1) < 1.96 * se) < 0.98
    loadings, se = (np.array(found[key]["residual"]["loadings"]) for key in ("parameters", "parameters_se"))
    assert np.mean(np.abs(loadings * np.sign(loadings.T @ common) - common) < 1.96 * se) > 0.9
    assert run(["predict", path, "--scores", "--out", tmp_path / "scores.csv"])[0] == 0
    assert len(pd.read_csv(tmp_path / "scores.csv")) == 2 * families
    for kind in ("loadings", "scree", "scores", "variances"):
        assert run(["plot", path, "--kind", kind, "--out", tmp_path / "picture.png"])[0] == 0
