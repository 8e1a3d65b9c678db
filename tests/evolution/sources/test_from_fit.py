"""Paths, regions and measures of G from REML fits."""

import json
from dataclasses import replace

import jax
import numpy as np
import pytest

from jaxgen import reml
from jaxgen.core.errors import InputError
from jaxgen.evolution import design_halfsib, evolvability, trajectory
from jaxgen.evolution.forecast.resampling import widened
from jaxgen.evolution.maths.regions import Region
from jaxgen.evolution.read.scenario import read_scenario
from jaxgen.evolution.sources.fitted import estimate_from_fit
from jaxgen.results.archive import load
from tests.cli import run
from tests.evolution.cases import TWO_BY_TWO, arrays, changed, plain_path

G, E = np.array([[2.0, 0.5], [0.5, 1.0]]), np.array([[2.0, 0.5], [0.5, 2.0]])
PLACE = TWO_BY_TWO["environment"][0] | {"share": 1.0}
SCENARIO = {"generations": 10, "environment": [PLACE | {"P": None}]}
ENVIRONMENTS = arrays({"G": G, "environment": [PLACE]})[2]


@pytest.fixture(scope="module")
def fit():
    return fit_of(G)


def fit_of(genetic, seed=1):
    study = reml.simulate(
        {"genetic(animal)": genetic, "residual": E}, traits=["a", "b"], generations=2, sires=15, seed=seed
    )
    return reml.fit("a + b ~ 1 + genetic(animal)", study.records, pedigree=study.pedigree, engine="spectral")


def delta_errors(fit):
    """Standard errors of the end point, from the average information and finite differences of the plain recursion."""
    genetic, residual = (fit.components[name] for name in ("genetic(animal)", "residual"))

    def end(z):
        g, e = ((part.factor + part.spread @ z) @ (part.factor + part.spread @ z).T for part in (genetic, residual))
        return plain_path(g, (g + e)[None], ENVIRONMENTS)[10]

    return np.linalg.norm([(end(step) - end(-step)) / 2e-5 for step in 1e-5 * np.eye(6)], axis=0)


@pytest.mark.parametrize(("sampler", "method"), [("refit", "adjusted"), ("normal", "adjusted"), ("normal", "paper")])
def test_a_large_study_gives_the_region_of_the_delta_method(fit, sampler, method):
    found = trajectory(SCENARIO, fit=fit, sampler=sampler, method=method)
    genetic = fit.covariances["genetic(animal)"]
    np.testing.assert_allclose(
        found.path, plain_path(genetic, (genetic + fit.covariances["residual"])[None], ENVIRONMENTS)
    )
    np.testing.assert_allclose(np.sqrt(np.diag(found.covariance[10])), delta_errors(fit), rtol=0.15)
    assert found.characters == ("a", "b") and found.failed_replicates == 0 and 5.3 < found.cutoff < 8
    assert found.contains(plain_path(G, (G + E)[None], ENVIRONMENTS)) and len(found.notes) == 1
    assert np.corrcoef(found.replicate_G[:, 0, 0], found.replicate_P[:, 0, 0, 0])[0, 1] > 0.3  # They share a draw.


def test_refits_nest_and_normal_draws_do_not(fit):
    sampler = estimate_from_fit(read_scenario(SCENARIO), fit, "refit", "adjusted", 1000).sampler
    outer = sampler.sample(100, seed=0)
    far = outer.G[:, 0, 0].argmax()
    inner = replace(sampler, state=jax.tree.map(lambda leaf: leaf[far], outer.state)).sample(400, seed=1)
    np.testing.assert_allclose(inner.G.mean(0), outer.G[far], atol=0.1)
    assert outer.G[far, 0, 0] > outer.G[:, 0, 0].mean() + 0.5
    with pytest.raises(InputError, match="cannot be nested"):
        trajectory(SCENARIO, fit=fit, sampler="normal", nested=30)


def test_normal_draws_leave_the_boundary_as_refits_do():
    flat = next(one for seed in range(1, 20) if (one := fit_of(0 * G, seed)).components["genetic(animal)"].rank < 2)
    refits, normal = (trajectory(SCENARIO, fit=flat, sampler=sampler) for sampler in ("refit", "normal"))
    least = [np.linalg.eigvalsh(found.covariance[10])[0] ** 0.5 for found in (refits, normal)]
    assert least[1] == pytest.approx(least[0], rel=0.35) and normal.singular_replicates < 1000
    factors = trajectory(SCENARIO, fit=flat, sampler="normal", method="paper")
    assert "on the boundary" in factors.warnings[-1]


def test_a_region_near_the_boundary_holds_the_plain_one_and_is_wider():
    flat = next(one for seed in range(1, 20) if (one := fit_of(0 * G, seed)).components["genetic(animal)"].rank < 2)
    found = trajectory(SCENARIO, fit=flat)
    deviations = found.replicate_paths - found.path
    plain = np.einsum("bti,btj->tij", deviations, deviations) / len(deviations)
    ratios = np.linalg.eigvals(np.linalg.solve(plain[1:], found.covariance[1:])).real
    assert ratios.min() > 1 - 1e-9 and 1.2 < ratios.max() < 10 and not found.covariance[0].any()
    np.testing.assert_allclose(found.upper - found.path, np.sqrt(found.cutoff * np.einsum("tii->ti", found.covariance)))
    assert "near the boundary" in found.notes[-1]


def test_widening_takes_the_longer_of_each_common_axis():
    axes = np.array([[1e3, 2e3, 0.0], [0.5, -1.0, 0.0], [1.0, 2.0, 0.0]])  # Unequal units, and singular.
    own, other = (
        Region(np.zeros((1, 3)), (axes * lengths @ axes.T)[None], cutoff, None)
        for lengths, cutoff in (([4, 1, 0], 2.0), ([1, 3, 0], 4.0))
    )
    np.testing.assert_allclose(widened(own, other).covariance[0], axes * [4, 6, 0] @ axes.T)


def test_traits_may_be_environments_in_any_order(fit):
    places = [{"share": 0.5, "start": 0, "optimum": 2, "width": 30, "traits": [name]} for name in ("B", "a")]
    found = trajectory({"generations": 10, "G": np.eye(2), "environment": places}, fit=fit, replicates=0)
    np.testing.assert_allclose(found.G, fit.covariances["genetic(animal)"][::-1, ::-1])
    np.testing.assert_allclose(found.P.ravel(), np.diag(fit.phenotypic.estimate)[::-1])
    assert found.characters == ("b", "a") and "'G' went unused" in found.warnings[0]


def test_a_scenario_that_does_not_match_the_fit(fit, tmp_path):
    with pytest.raises(InputError, match=r"environment 1: 'traits' names 'bb'.*Did you mean 'b'"):
        trajectory(changed(SCENARIO, first={"traits": ["a", "bb"]}), fit=fit)
    with pytest.raises(InputError, match="'traits' is missing"):
        trajectory(changed(TWO_BY_TWO), fit=fit)
    trajectory(SCENARIO, fit=fit, replicates=0).save(tmp_path / "path.jaxgen")
    with pytest.raises(InputError, match="must be a REML fit, not a Trajectory"):
        trajectory(SCENARIO, fit=tmp_path / "path.jaxgen")


def test_evolvability_along_a_trait_is_its_genetic_variance(fit):
    found, genetic = evolvability(fit, [1, 0], sampler="normal", units=[10, 5]), fit.components["genetic(animal)"]
    assert found.along["evolvability"]["estimate"] == pytest.approx(genetic.covariance[0, 0] / 100)
    assert found.along["evolvability"]["se"] == pytest.approx(genetic.se[0, 0] / 100, rel=0.1)
    assert found.along["autonomy"]["estimate"] == pytest.approx(1 - genetic.correlation[0, 1] ** 2)
    np.testing.assert_allclose(found.response["estimate"], genetic.covariance[0])
    path = trajectory(SCENARIO, fit=fit, sampler="normal")
    assert evolvability(path, [1, 0], units=[10, 5]).along == found.along


def test_the_breeders_equation_for_a_known_g():
    found = evolvability(G, differential=[1, 0.5], P=G + E)
    np.testing.assert_allclose(found.response["estimate"], G @ np.linalg.solve(G + E, [1, 0.5]))
    assert found.to_dict()["response"]["lower"] == [None, None] and "lower" not in repr(found)
    assert evolvability(G).along is None
    with pytest.raises(InputError, match="'P' is missing"):
        evolvability(G, differential=[1, 0.5])


def test_a_pilot_fit_plans_an_experiment(fit):
    stated = changed(SCENARIO, G=fit.covariances["genetic(animal)"], first={"P": fit.phenotypic.estimate})
    found, expected = (
        design_halfsib(s, fit=f, sires=30, replicates=1000) for s, f in ((SCENARIO, fit), (stated, None))
    )
    np.testing.assert_allclose(found.half_width, expected.half_width)


def test_two_commands_lead_from_the_gryphon_records_to_a_region(shared, tmp_path):
    folder, saved, scenario = shared("pedigree/gryphon"), tmp_path / "fit.jaxgen", tmp_path / "scenario.toml"
    scenario.write_text(
        'generations = 10\n[[environment]]\ntraits = ["bwt", "tarsus"]\n'
        "start = [7.4, 20.5]\noptimum = [10, 20]\nwidth = [[100, 0], [0, 500]]\n"
    )
    files = ["--data", folder / "records.csv", "--pedigree", folder / "pedigree.csv"]
    assert run(["reml", "bwt + tarsus ~ 1 + genetic(animal)", *files, "--out", saved])[0] == 0
    status, out, _ = run(["trajectory", scenario, "--fit", saved, "--sampler", "normal", "--json"])
    found, genetic = json.loads(out), load(saved).covariances["genetic(animal)"]
    beta = np.linalg.solve(load(saved).phenotypic.estimate + np.diag([100, 500]), [2.6, -0.5])
    np.testing.assert_allclose(found["path"][1], [7.4, 20.5] + genetic @ beta)
    assert status == 0 and 7.4 < found["lower"][10][0] < found["path"][10][0] < found["upper"][10][0] < 10
