import json

import numpy as np
import pytest
from scipy.special import chdtrc

import jaxgen
from jaxgen import reml
from jaxgen.core.errors import InputError
from jaxgen.reml.rank.choice import choose_rank
from jaxgen.reml.specification.build import build_model
from tests.cli import run
from tests.reml.dense import loglik
from tests.reml.halfsibs import FORMULA, GENETIC, OFFSPRING, SIRES, closed_form


@pytest.fixture(scope="module")
def choice(study):
    return choose_rank(FORMULA, study.records, pedigree=study.pedigree, replicates=799, seed=1)


def test_each_rank_reaches_the_closed_form(study, choice):
    for rank, one in enumerate((choice.baseline, *choice.fits)):
        genetic, _, expected = closed_form(study.records[["a", "b"]].to_numpy(), rank)
        assert (one.rank, one.n_parameters, one.converged) == (rank, (3, 5, 6)[rank], True)
        assert one.loglik == pytest.approx(expected, abs=1e-6)
        np.testing.assert_allclose(one.eigenvalues, np.linalg.eigvalsh(genetic)[::-1], rtol=1e-4, atol=1e-9)
    assert choice.chosen == 1 + np.argmin([one.aic for one in choice.fits])
    assert "does not show that the other directions have no variance" in choice.warnings[-1]


def test_simulated_statistics_follow_those_of_independent_studies(choice):
    rng = np.random.default_rng(0)
    for null, one in zip((choice.baseline, *choice.fits), choice.fits, strict=False):
        genetic, residual, expected = null.covariances[GENETIC], null.covariances["residual"], []
        for _ in range(1500):
            y = rng.multivariate_normal([0, 0], genetic / 4, SIRES).repeat(OFFSPRING, axis=0)
            y += rng.multivariate_normal([0, 0], residual + 0.75 * genetic, len(y))
            expected.append(2 * (closed_form(y, one.rank)[2] - closed_form(y, null.rank)[2]))
        test = one.test
        assert np.isfinite(test.simulated).all()
        for cut in (1e-3, 0.5, 3.0):
            assert (test.simulated > cut).mean() == pytest.approx((np.array(expected) > cut).mean(), abs=0.06)
        assert test.p_bootstrap == pytest.approx((np.array(expected) >= test.statistic).mean(), abs=0.06)
        assert test.p_chi_square == pytest.approx(chdtrc(3 - one.rank, 2 * (one.loglik - null.loglik)))


def test_a_saved_choice_gives_the_whole_fit(fit, choice, tmp_path):
    choice.save(tmp_path / "rank")
    loaded = jaxgen.load(tmp_path / "rank")
    assert repr(loaded) == repr(choice)
    np.testing.assert_allclose(
        loaded.fit(2, engine="spectral").components[GENETIC].se, fit.components[GENETIC].se, 1e-3
    )


def test_the_command_resumes_and_prints_the_promised_keys(study, choice, tmp_path):
    study.records.to_csv(tmp_path / "records.csv", index=False)
    study.pedigree.to_csv(tmp_path / "pedigree.csv", index=False)
    command = [
        "rank",
        FORMULA,
        "--data",
        tmp_path / "records.csv",
        "--pedigree",
        tmp_path / "pedigree.csv",
        "--seed",
        1,
    ]
    for count in (300, 799):
        status, out, error = run([*command, "--replicates", count, "--checkpoint", tmp_path / "run", "--json"])
    printed = json.loads(out)
    assert status == 0 and "does not show" in error and printed["chosen"] == choice.chosen
    assert [one["rank"] for one in printed["fits"]] == [1, 2]
    assert {"loglik", "n_parameters", "aic", "converged"} <= set(printed["fits"][0])
    assert printed["fits"][1]["test"]["p_bootstrap"] == choice.fits[1].test.p_bootstrap


def test_orders_of_a_basis_are_maxima_of_their_own_models():
    covariances = {"iid(animal)": [[3, 0.5], [0.5, 1.5]], "residual": [[1.0]]}
    study = reml.simulate(covariances, generations=1, sires=4, dams=2, offspring=3, repeats=5, ages=(1, 9))
    formula = "y ~ 1 + iid(animal, basis=legendre(age, 3))"
    choice = choose_rank(formula, study.records, compare="order", replicates=0, engine="dense")
    assert [(one.order, one.n_parameters) for one in choice.fits] == [(1, 2), (2, 4), (3, 7)]
    assert choice.chosen == 2 and choice.chosen_by_test is None
    rng = np.random.default_rng(0)
    for one in choice.fits:
        model = build_model(choice.inputs.with_formula(one.formula))
        assert one.loglik == pytest.approx(loglik(model, one.covariances), abs=1e-6)
        for _ in range(10):
            factor = one.factors[0] + 0.01 * rng.normal(size=one.factors[0].shape)
            assert loglik(model, one.covariances | {"iid(animal)": factor @ factor.T}) < one.loglik


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"term": "iid(dam)"}, "no term"),
        ({"largest": 3}, "cannot reach 3"),
        ({"compare": "order"}, "basis="),
        ({"replicates": -1}, "replicates"),
        ({"covariances": {GENETIC: np.eye(2)}}, "is held"),
    ],
)
def test_bad_options_are_named(study, options, message):
    with pytest.raises(InputError, match=message):
        choose_rank(FORMULA, study.records, pedigree=study.pedigree, **options)
