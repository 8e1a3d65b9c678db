import dataclasses

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import quad

from jaxgen import covfun
from jaxgen.core.errors import InputError
from jaxgen.covfun.kernels import Rates, census_rates, gradient_density, vech
from jaxgen.results.archive import load
from tests.covfun.examples import MOUSE, WEEKS, assert_digits, half_sibs

B = np.array([0.001, 0.002, -0.001])
POINTS = covfun.PointGradient(ages=WEEKS, weights=B)
COHORT = {
    "id": list("abcdbcd"),
    "age": [0] * 4 + [2] * 3,
    "size": [1, 2, 3, 4, 3, 5, 7],
    "births": [0, 0, 0, 0, 0, 1, 2],
}


@pytest.fixture(scope="module")
def mouse():
    return covfun.fit(half_sibs(), order=3, replicates=0)


def test_point_masses_and_densities_in_weeks_and_days(mouse):
    days = covfun.fit(MOUSE, [14, 21, 28])
    assert_digits(mouse.response(POINTS).change[1, 0], [1.0564, 1.4736, 1.1956], 4)
    assert_allclose(days.response(covfun.PointGradient(ages=days.ages, weights=B)).change[1, 0], MOUSE @ B)
    assert_digits(mouse.response(POINTS, ages=[2.5]).change[1], [[1.3519]], 4)
    assert_digits(mouse.response(covfun.GradientDensity.through(WEEKS, B)).change[1, 0], [1.34756, 1.99280, 1.63535], 5)
    per_day = days.response(covfun.GradientDensity.through(days.ages, B))
    assert_digits(per_day.change[1, 0], [9.43292, 13.94960, 11.44743], 5)


@pytest.mark.parametrize("options", [{}, {"order": 1}, {"method": "asymmetric"}, {"knots": WEEKS, "spline_degree": 1}])
def test_a_density_on_another_domain_against_adaptive_quadrature(options):
    function = covfun.fit(MOUSE, WEEKS, **options).function
    density = covfun.GradientDensity.through([2.2, 2.6, 3.1, 3.5, 3.7], [1, -2, 0.5, 3, 1])
    ages = [2, 2.7, 3.9]
    expected = [quad(lambda t, s=s: function(s, t) * density(t), 2.2, 3.7, points=[2.7, 3])[0] for s in ages]
    assert_allclose(function.response(density, ages=ages).change[1, 0], expected, rtol=1e-10)


def test_the_error_of_a_response_has_both_sources(mouse, tmp_path):
    gradient = dataclasses.replace(POINTS, sampling_covariance=np.diag([1e-7, 2e-7, 1e-7]))
    slopes = np.array([[1, 2, -1, 0, 0, 0], [0, 1, 0, 2, -1, 0], [0, 0, 1, 0, 2, -1]]) / 1000
    assert_allclose(slopes @ vech(MOUSE), MOUSE @ B)
    from_g = np.diag(slopes @ half_sibs().sampling_covariance @ slopes.T)
    from_b = np.diag(MOUSE @ gradient.sampling_covariance @ MOUSE)
    found = mouse.response(gradient, generations=5, mean=[10, 20, 30])
    assert_allclose(found.se[5, 0], 5 * np.sqrt(from_g + from_b))
    assert_allclose(found.mean[5, 0], [10, 20, 30] + 5 * MOUSE @ B)
    assert_allclose(mouse.response([gradient] * 5).se, found.se)
    assert_allclose(
        mouse.response([gradient, dataclasses.replace(gradient)]).se[2, 0], np.sqrt(4 * from_g + 2 * from_b)
    )

    drawn = mouse.function.with_draws(4000).response(gradient, ages=WEEKS)
    assert_allclose(drawn.upper[1] - drawn.lower[1], 3.92 * found.se[1], rtol=0.08)
    alone = covfun.fit(MOUSE, WEEKS).response(gradient)
    assert_allclose(alone.se[1, 0] ** 2, from_b)
    assert "gradient's alone" in alone.warnings[0]
    found.save(tmp_path / "response.jaxgen")
    assert load(tmp_path / "response.jaxgen").table().equals(found.table())


def test_selection_that_depends_on_the_mean(mouse):
    def toward_optimum(generation, mean):
        return covfun.PointGradient(ages=WEEKS, weights=(50 - mean) / 5000)

    found = mouse.response(toward_optimum, generations=20, mean=[10, 20, 30])
    expected = 50 - np.linalg.matrix_power(np.eye(3) - MOUSE / 5000, 20) @ [40, 30, 20]
    assert_allclose(found.mean[20, 0], expected)


def test_selection_on_one_trait_moves_the_other(mouse):
    between = np.array([[1, -0.5], [-0.5, 2]])
    function = covfun.CovarianceFunction(
        coefficients=np.kron(between, mouse.coefficients), basis=mouse.function.basis, traits=("weight", "fat")
    )
    assert_allclose(function.response({"fat": POINTS}, ages=WEEKS).change[1], np.outer(between[1], MOUSE @ B))
    both = function.response({"fat": POINTS, "weight": POINTS}, ages=WEEKS)
    assert_allclose(both.change[1], np.outer(between.sum(0), MOUSE @ B))
    with pytest.raises(InputError, match="which trait"):
        function.response(POINTS)


def test_direct_gradient_and_its_robust_errors():
    rng, found = np.random.default_rng(0), []
    for _ in range(400):
        sizes = rng.normal(size=(500, 3)) @ np.linalg.cholesky(MOUSE).T
        fitness = rng.poisson(3 * np.exp(sizes @ (10 * B)))
        records = {
            "id": np.arange(500),
            "day4": sizes[:, 2],
            "day2": sizes[:, 0],
            "day3": sizes[:, 1],
            "fitness": fitness,
        }
        found.append(covfun.direct_gradient(records))
    joint = np.cov(sizes.T, fitness / fitness.mean())
    assert_allclose(found[-1].weights, np.linalg.solve(joint[:3, :3], joint[:3, 3]))
    weights = np.array([gradient.weights for gradient in found])
    assert_allclose(weights.mean(0), 10 * B, atol=0.001)
    assert_allclose(
        np.mean([gradient.sampling_covariance for gradient in found], 0).diagonal(), weights.var(0), rtol=0.2
    )


def test_slopes_of_births_and_deaths_in_one_interval():
    observed = covfun.indirect_gradient(COHORT).observed
    assert_allclose([observed["death_slope"], observed["birth_slope"]], [[-0.2], [0.3]])
    assert_allclose(observed["beta"], 0.3 / (0.5 * 2) + 0.2 / 2)


def test_the_density_is_the_derivative_of_log_mean_fitness():
    ages = np.linspace(0, 2, 2002)
    middle, ones = (ages[:-1] + ages[1:]) / 2, np.ones(2001)
    beta, fitness = gradient_density(ages, Rates(np.exp(-0.5 * middle), 2 * ones, 0.3 * ones, -0.05 * ones))
    assert_digits([fitness, beta[1000]], [2.528482, 0.090841], 6)

    def log_fitness(bump):
        def offspring(t):
            inside = np.clip(t - 0.995, 0, 0.01)
            return np.exp(-0.5 * t + 0.05 * bump * inside) * (2 + 0.3 * bump * (0.995 < t < 1.005))

        return np.log(quad(offspring, 0, 2, points=[0.995, 1.005])[0])

    assert (log_fitness(0.01) - log_fitness(-0.01)) / (0.02 * 0.01) == pytest.approx(float(beta[1000]), rel=1e-4)


def simulated_cohort(rng, count):
    ages, start = np.linspace(0, 2, 5), rng.normal(size=(count, 1))
    alive = ages < rng.exponential(1 / (0.5 - 0.05 * start))
    births = rng.poisson(0.5 * (2 + 0.3 * start), size=(count, 5)) * (ages > 0)
    return ages, np.where(alive, start + 0.01 * ages, np.nan), births


def test_simulated_deaths_give_the_slope_with_its_true_sign():
    ages, sizes, births = simulated_cohort(np.random.default_rng(1), 400_000)
    rates = census_rates(ages, sizes, births[:, 1:].astype(float))
    assert np.mean(rates.death_slope) == pytest.approx(-0.05, abs=0.002)
    assert np.mean(rates.birth_slope) == pytest.approx(0.3, abs=0.006)


def test_errors_of_the_indirect_gradient_match_its_spread_over_cohorts():
    rng, found = np.random.default_rng(2), []
    for _ in range(300):
        ages, sizes, births = simulated_cohort(rng, 600)
        long = {
            "id": np.repeat(np.arange(600), 5),
            "age": np.tile(ages, 600),
            "size": sizes.ravel(),
            "births": births.ravel(),
        }
        found.append(covfun.indirect_gradient(long, order=2))
    values = np.array([gradient(1.0) for gradient in found])
    assert values.mean() == pytest.approx(0.0908, abs=0.008)
    assert np.mean([gradient.table([1.0]).se for gradient in found]) == pytest.approx(values.std(), rel=0.12)
    assert found[0].basis == covfun.legendre(2, (0, 2))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"births": [0] * 7}, "no births"),
        ({"births": [1] * 7}, "births at the first census"),
        ({"births": [0, 0, 0, 0, np.nan, 1, 2]}, "births is empty"),
        ({"size": [1] * 7}, "does not vary"),
        ({"size": [1, 2, 3, 4] + [np.nan] * 3}, "no individual survives"),
        ({"id": list("abcdbce")}, "'e' has no size at age 0"),
        ({"id": list("abcdbcc")}, "'c' appears twice at age 2"),
    ],
)
def test_bad_censuses_are_named(change, message):
    with pytest.raises(InputError, match=message):
        covfun.indirect_gradient(COHORT | change)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"fitness": [0] * 5}, "above zero"),
        ({"fitness": [1, 2, -9, 1, 1]}, "cannot be negative"),
        ({3: [2, 4, 6, 8, 10]}, "follows exactly"),
        ({3: [2, 4, np.nan, 8, 1]}, "needs complete records"),
    ],
)
def test_bad_fitness_records_are_named(change, message):
    with pytest.raises(InputError, match=message):
        covfun.direct_gradient({2: [1, 2, 3, 4, 5], 3: [2, 1, 5, 3, 3], "fitness": [0, 1, 1, 2, 4]} | change)


def test_bare_numbers_and_selection_outside_the_domain_are_refused(mouse):
    for bare in (B, B.tolist()):
        with pytest.raises(InputError, match="Bare numbers could be either"):
            mouse.response(bare)
    with pytest.raises(InputError, match="Selection at age 5 is outside"):
        mouse.response(covfun.PointGradient(ages=[5], weights=[1]))
    with pytest.raises(InputError, match="limit on generations"):
        mouse.response(POINTS, generations=10**9)


def test_a_column_that_names_no_age_is_never_dropped_in_silence(mouse):
    records = {2: [1, 2, 3, 4, 5], "three": [2, 1, 5, 3, 3]}
    assert "'three' did not name an age" in covfun.direct_gradient(records | {"fitness": [0, 1, 1, 2, 4]}).warnings[0]
    with pytest.raises(InputError, match="but has 'three'"):
        mouse.predict(records)
