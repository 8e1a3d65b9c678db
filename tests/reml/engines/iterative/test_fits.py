"""Whole fits by the iterative engine beside exact ones, and what they say of their own noise."""

import json
from functools import cache

import numpy as np
import pytest

from bench.recipes import as_files, herd_book
from jaxgen import InputError, load, reml
from jaxgen.reml.engines import choice
from jaxgen.reml.engines.iterative import building
from jaxgen.reml.estimation import monte_carlo
from jaxgen.reml.results import predictions
from jaxgen.reml.results.iterative import fixed_effects
from tests.cli import run

FORMULA, GENETIC = "y1 ~ C(herd_year) + genetic(animal)", "genetic(animal)"
RECORDS, PEDIGREE, _ = herd_book(2500, 0.3, 0.7)
REAL = [
    ("gryphon", "bwt + tarsus ~ C(sex) + genetic(animal) + iid(byear) + iid(mother)"),
    ("milk", "milk ~ C(lact) + log_dim + C(herd) + genetic(animal) + iid(animal)"),
    ("blue_tit", "tarsus + back ~ C(sex) + genetic(animal, rank=1) + iid(fosternest)"),
    ("douglas_fir", "H02 + H03 + H04 + C13 + AN + BR ~ C(orig) + genetic(animal, rank=2)"),
]


@cache
def fit(engine="iterative", formula=FORMULA, **options):
    return reml.fit(formula, RECORDS, pedigree=PEDIGREE, engine=engine, **options)


def assert_agrees(ours, exact):
    assert (ours.engine, ours.converged, exact.monte_carlo) == ("iterative", True, None)
    assert ours.monte_carlo.error < 0.1
    assert ours.loglik == pytest.approx(exact.loglik, abs=4 * ours.monte_carlo.loglik_se + 0.05)
    for name, part in exact.components.items():
        known = np.isfinite(part.se)
        assert (abs(ours.components[name].covariance - part.covariance)[known] < 0.35 * part.se[known]).all()
        np.testing.assert_allclose(ours.components[name].se[known], part.se[known], rtol=0.1)
    known = np.isfinite(exact.fixed.se)
    assert (abs(ours.fixed.estimate - exact.fixed.estimate)[known] < 0.1 * exact.fixed.se[known]).all()
    np.testing.assert_allclose(ours.fixed.se[known], exact.fixed.se[known], rtol=0.1)


@pytest.fixture
def as_if_large(monkeypatch):
    """Take the route of millions of animals: "auto" iterates, with few probes, loose solves and a sample of errors."""
    monkeypatch.setattr(choice, "ITERATIVE_FLOPS", -np.inf)
    monkeypatch.setattr(building, "COSTLY_FLOPS", 0)
    monkeypatch.setattr(predictions, "BUDGET_FLOPS", 0)
    monkeypatch.setattr(fixed_effects, "BUDGET_FLOPS", 0)


def test_a_fit_agrees_with_the_exact_one_and_a_seed_repeats_it(tmp_path):
    assert_agrees(fit(), fit("sparse"))
    flags = as_files(tmp_path, data=RECORDS, pedigree=PEDIGREE)
    status, out, _ = run(["reml", FORMULA, *flags, "--engine", "iterative", "--out", tmp_path / "fit", "--json"])
    printed = json.loads(out)
    assert (status, printed["loglik"]) == (0, pytest.approx(fit().loglik, abs=1e-7))
    assert {"probes", "loglik_se", "error"} <= printed["monte_carlo"].keys()
    assert load(tmp_path / "fit").to_dict()["monte_carlo"] == printed["monte_carlo"]
    assert f"Monte Carlo error from {fit().monte_carlo.probes} probes" in str(fit())
    assert fit(seed=1).loglik != fit().loglik
    assert fit("sparse").to_dict()["monte_carlo"] is None


def test_a_solve_that_did_not_converge_is_never_passed_off(monkeypatch):
    good = fit()
    monkeypatch.setenv("JAXGEN_LIMIT_SOLVER_ITERATIONS", "3")
    found = fit.__wrapped__()
    assert not found.converged
    assert np.isnan(found.fixed.estimate).all()
    assert any("JAXGEN_LIMIT_SOLVER_ITERATIONS" in warning for warning in found.warnings)
    with pytest.raises(InputError, match="did not converge"):
        good.predict(engine="iterative")
    assert fit.__wrapped__("sparse").converged


def test_running_out_of_probes_is_a_warning(monkeypatch):
    monkeypatch.setattr(monte_carlo, "MOST_PROBES", 70)
    found = fit.__wrapped__(monte_carlo_error=0.01)
    assert found.monte_carlo.probes == 70
    assert any("Monte Carlo error is still" in warning for warning in found.warnings)


def test_compare_carries_the_noise_and_names_a_verdict_that_it_could_overturn():
    held = reml.fit(FORMULA, RECORDS, pedigree=PEDIGREE, covariances={GENETIC: near_the_limit(fit("sparse"))})
    found = reml.compare(held, fit())
    np.testing.assert_allclose(found.table().loglik_se, [0, fit().monte_carlo.loglik_se])
    assert found.table().statistic_se[1] == pytest.approx(2 * fit().monte_carlo.loglik_se)
    assert "Monte Carlo error leaves it open" in found.warnings[0]
    assert reml.compare(held, fit("sparse")).warnings == ()


def near_the_limit(exact):
    part = exact.components[GENETIC]
    return part.covariance + 2 * part.se


@pytest.mark.parametrize("error", [0, 1.5, "small", True])
def test_the_error_to_reach_is_a_share(error):
    with pytest.raises(InputError, match="share of a standard error"):
        fit.__wrapped__(monte_carlo_error=error)


def test_many_columns_are_refused_the_iterative_engine():
    with pytest.raises(InputError, match="need an exact likelihood"):
        reml.fit_columns("each ~ genetic(animal)", RECORDS, ["y1"], pedigree=PEDIGREE, engine="iterative")


@pytest.mark.slow
@pytest.mark.parametrize(("name", "formula"), REAL, ids=[name for name, _ in REAL])
def test_real_data_give_the_exact_estimates_within_the_noise(shared, name, formula):
    records, pedigree = (shared(f"pedigree/{name}/{table}.csv") for table in ("records", "pedigree"))
    assert_agrees(*(reml.fit(formula, records, pedigree=pedigree, engine=engine) for engine in ("iterative", "auto")))


@pytest.mark.slow
@pytest.mark.parametrize("large", [False, True])
def test_over_seeds_the_stated_errors_match_the_spread(large, request):
    exact = fit("sparse")
    if large:
        request.getfixturevalue("as_if_large")
    fits = [fit.__wrapped__(seed=seed) for seed in range(30)]
    misses = (
        [one.covariances[GENETIC] - exact.covariances[GENETIC] for one in fits],
        [one.loglik - exact.loglik for one in fits],
    )
    stated = [one.monte_carlo.errors[GENETIC] for one in fits], [one.monte_carlo.loglik_se for one in fits]
    for missed, errors in zip(misses, stated, strict=True):
        assert 0.65 < np.sqrt(np.mean(np.square(missed)) / np.mean(np.square(errors))) < 1.4


@pytest.mark.slow
def test_a_large_fit_says_why_it_iterates_and_how_far_its_errors_are_off(request):
    exact = fit("sparse")
    request.getfixturevalue("as_if_large")
    ours = fit.__wrapped__("auto")
    assert_agrees(ours, exact)
    assert "The iterative engine was chosen" in str(ours)
    assert "standard errors of the levels of C(herd_year) are approximate" in " ".join(ours.notes)
    assert ours.fixed.tests[-1].statistic == pytest.approx(exact.fixed.tests[-1].statistic, rel=0.05)
    assert exact.likelihood()._objective.engine.value_noise == 0  # What began exactly goes on exactly.


@pytest.mark.slow
def test_reliabilities_of_fifty_thousand_from_a_few_shared_solves(as_if_large):
    records, pedigree, _ = herd_book(50_000, 0.5, 0.5, seed=5)
    held = reml.fit(FORMULA, records, pedigree=pedigree, covariances={GENETIC: 0.5, "residual": 0.5})
    found, expected = held.predict(), held.predict(engine="sparse")
    np.testing.assert_allclose(found.estimate, expected.estimate, atol=1e-4)
    missed = np.sqrt(np.mean((found.reliability - expected.reliability) ** 2))
    assert np.corrcoef(found.reliability, expected.reliability)[0, 1] > 0.98
    assert missed < min(0.01, 1.5 * found.attrs["reliability_error"]["y1"])
    assert found.attrs["reliability_error"]["y1"] < 0.03
    assert "reliability_error" not in expected.attrs


@pytest.mark.slow
def test_a_variance_of_zero_is_reached_from_probes_of_the_preconditioner(as_if_large):
    rng = np.random.default_rng(0)
    records = RECORDS.assign(y1=np.tile([1.0, -1.0], 1250) + rng.normal(size=2500), pen=np.arange(2500) // 10)
    ours, exact = (
        reml.fit("y1 ~ genetic(animal) + iid(pen)", records, pedigree=PEDIGREE, engine=engine)
        for engine in ("iterative", "sparse")
    )
    assert_agrees(ours, exact)
    assert ours.components["iid(pen)"].boundary
    assert exact.components["iid(pen)"].boundary


@pytest.mark.slow
def test_the_jobs_on_a_fit_give_what_they_do_on_an_exact_engine(monkeypatch):
    def jobs(one):
        interval = reml.profile(one).intervals["heritability(y1)"]
        return np.array([interval.lower, interval.upper]), one.residuals(), reml.influence(one).columns["slope"]

    limits, residuals, slopes = jobs(fit("sparse"))
    monkeypatch.setattr(choice, "ITERATIVE_FLOPS", -np.inf)
    found, se = jobs(fit()), fit("sparse").heritability["y1"].se
    np.testing.assert_allclose(found[0], limits, atol=0.35 * se)
    np.testing.assert_allclose(found[1].residual, residuals.residual, atol=0.1)
    assert np.nanstd(found[1].studentised - residuals.studentised) < 0.07
    assert np.corrcoef(found[2], slopes)[0, 1] > 0.999
    again = reml.bootstrap(fit(), 40, intervals="percentile")
    assert (again.engine, again.converged_replicates) == ("iterative", 40)
    assert again.to_dict()["heritability"]["y1"]["se"] == pytest.approx(se, rel=0.35)


@pytest.mark.slow
def test_rank_carries_the_noise_of_each_likelihood():
    records, pedigree, _ = herd_book(1000, [[0.5, 0.1], [0.1, 0.4]], np.eye(2) / 2)
    ours, exact = (
        reml.choose_rank("y1 + y2 ~ genetic(animal)", records, pedigree=pedigree, engine=engine, replicates=0)
        for engine in ("iterative", "sparse")
    )
    for found, expected in zip(ours.fits[1:], exact.fits[1:], strict=True):
        assert found.loglik == pytest.approx(expected.loglik, abs=4 * found.monte_carlo.loglik_se + 0.05)
        assert found.test.statistic == pytest.approx(expected.test.statistic, abs=4 * found.test.statistic_se + 0.1)
        assert 0 < found.test.statistic_se < 4
    assert "noise of LRT" in str(ours)
