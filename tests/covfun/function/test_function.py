import dataclasses

import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose
from scipy.integrate import simpson

from jaxgen import covfun
from jaxgen.core.errors import InputError
from jaxgen.covfun.kernels import eigen, unvech, vech
from tests.covfun.examples import MOUSE, TWO, WEEKS, assert_digits, half_sibs


@pytest.fixture(scope="module")
def mouse():
    return covfun.fit(half_sibs(), order=3, replicates=0).function


@pytest.fixture(scope="module")
def two_traits():
    rng = np.random.default_rng(0)
    loadings, noise = rng.normal(size=(6, 6)), rng.normal(size=(21, 21))
    return covfun.CovarianceFunction(
        coefficients=loadings @ loadings.T,
        basis=covfun.bspline(3, (5, 305), degree=1, knots=[105]),
        traits=("milk", "fat"),
        sampling_covariance=1e-8 * noise @ noise.T,
    )


def test_eigenvalues_and_vectors_of_the_mouse(mouse):
    values, vectors = eigen(mouse.coefficients, np.eye(3))
    assert_digits(values, [1360.829, 24.543, 1.535], 3)
    printed = [(0.995266, 0.050427, -0.083087), (-0.079342, 0.915290, -0.394903), (0.056135, 0.399625, 0.914958)]
    assert_digits(vectors.T, printed, 6)
    assert_digits(mouse.eigenvalues().share[0], 0.981197, 6)
    first = mouse.eigenfunctions(WEEKS, count=1).estimate
    assert_digits(np.polynomial.polynomial.polyfit([-1, 0, 1], first, 2), [0.769445, 0.061760, -0.197058], 6)
    assert_digits(eigen(MOUSE, np.eye(3))[0], [1713.671, 82.187, 6.141], 3)


def test_weeks_to_days(mouse):
    days = covfun.fit(MOUSE, [14, 21, 28])
    assert_digits(days.eigenvalues, [9525.802, 171.802, 10.743], 3)
    assert_digits(days.function.eigenvalues(axis="scaled").estimate, [1360.829, 24.543, 1.535], 3)
    assert_allclose(days.function.eigenfunctions(axis="scaled").estimate, mouse.eigenfunctions().estimate)
    assert_allclose(days.function.eigenfunctions().estimate * 7**0.5, mouse.eigenfunctions().estimate)
    assert_allclose(days.function.total().estimate, 49 * mouse.total().estimate)


def test_eigenfunctions_of_two_traits_solve_the_integral_equation(two_traits):
    ages = np.linspace(5, 305, 301)
    functions = two_traits.eigenfunctions(ages).estimate.to_numpy().reshape(6, 2, -1)
    surface = two_traits.matrix(ages).reshape(2, 301, 2, 301)
    for value, psi in zip(two_traits.eigenvalues().estimate, functions, strict=True):
        assert_allclose(simpson(surface * psi, x=ages).sum(-1), value * psi, atol=1e-8)
        assert simpson(psi**2, x=ages).sum() == pytest.approx(1)


def test_eigenanalysis_on_a_grid(mouse):
    assert_digits(mouse.eigenvalues(grid=201).estimate, [1360.8187, 24.5452, 1.5351], 4)
    creased = covfun.fit(TWO, [10, 11], method="asymmetric").function
    coarse, fine = creased.eigenvalues(grid=31), creased.eigenvalues()
    assert_digits([coarse.estimate, fine.estimate], [[2.668625, 0.202828], [2.668783, 0.202647]], 6)
    assert_allclose(fine.estimate / fine.share, 3)
    u = scipy.optimize.brentq(lambda u: u * np.tan(u / 2) - 0.4, 0.1, 3)
    assert_digits([2 / u**2, 2 / np.pi**2], [2.668786, 0.202642], 6)
    ages = np.array([10.0, 10.3337, 10.9001])
    exact = np.cos(u * (ages - 10.5)) / np.sqrt(0.5 + np.sin(u) / (2 * u))
    assert_allclose(creased.eigenfunctions(ages, count=1).estimate, exact, atol=1e-5)
    assert_allclose(creased.total().estimate, 3 - 1 / 3)
    assert_allclose(creased.total(10.5, 11).estimate, 3 / 4 - 1 / 24)


def test_a_psd_matrix_can_give_an_asymmetric_function_that_is_not():
    result = covfun.fit(MOUSE, WEEKS, method="asymmetric")
    lowest = np.linalg.eigvalsh(result.function.matrix(np.linspace(2, 4, 9)))[0]
    assert lowest < -1
    assert not result.function.psd
    assert "not positive semidefinite" in result.warnings[0]


TABLES = {
    "variance": lambda f: f.variance([5, 60]),
    "covariance": lambda f: f.covariance([5, 200]),
    "correlation": lambda f: f.correlation([5, 200]),
    "total": lambda f: f.total(20, 250),
    "eigenvalues": lambda f: f.eigenvalues(),
    "eigenfunctions": lambda f: f.eigenfunctions([5, 200]),
}


@pytest.mark.parametrize("table", TABLES.values(), ids=TABLES)
def test_delta_errors_match_finite_differences_and_draws(two_traits, table):
    bare = dataclasses.replace(two_traits, sampling_covariance=None)
    assert table(bare).se.isna().all()

    def moved(step):
        return table(dataclasses.replace(bare, coefficients=unvech(vech(bare.coefficients) + step))).estimate

    slopes = np.array([(moved(step) - moved(-step)) / 2e-5 for step in 1e-5 * np.eye(21)])
    found = table(two_traits)
    assert_allclose(found.se**2, np.diag(slopes.T @ two_traits.sampling_covariance @ slopes), rtol=1e-4, atol=1e-20)
    drawn = table(two_traits.with_draws(4000))
    for limit in ("lower", "upper"):
        assert (np.abs(drawn[limit] - found[limit]) < 0.25 * found.se + 1e-12).all()


def test_values_totals_and_correlations_of_two_traits(two_traits):
    ages = np.linspace(25, 205, 181)
    surface = two_traits(ages[:, None], ages, traits=("milk", "fat"))
    assert_allclose(surface, two_traits.matrix(ages)[:181, 181:])
    totals = two_traits.total(25, 205).set_index(["trait", "other_trait"]).estimate
    assert totals["milk", "fat"] == pytest.approx(simpson(simpson(surface, x=ages), x=ages))
    matrix = two_traits.matrix([5, 200])
    expected = matrix / np.sqrt(np.outer(np.diag(matrix), np.diag(matrix)))
    assert_allclose(two_traits.correlation([5, 200]).estimate, expected.ravel())


def test_bands_of_eigenfunctions_follow_the_sign_of_the_estimate():
    # The leading vector's two largest entries tie, so half the draws come out with the opposite sign.
    function = covfun.CovarianceFunction(
        coefficients=[[5, -4, 0], [-4, 5, 0], [0, 0, 0.1]],
        basis=covfun.legendre(3, (2, 4)),
        sampling_covariance=1e-4 * np.eye(6),
    )
    bands = function.with_draws(500).eigenfunctions(count=1)
    assert (bands.upper - bands.lower).max() < 0.05


def test_draws_depend_on_the_seed_alone(mouse):
    assert np.array_equal(mouse.with_draws(10, seed=3).draws, mouse.with_draws(500, seed=3).draws[:10])
    assert not np.allclose(mouse.with_draws(10, seed=3).draws, mouse.with_draws(10, seed=4).draws)


def test_tied_and_zero_eigenvalues_have_no_errors():
    basis = covfun.legendre(3, (2, 4))
    tied = covfun.CovarianceFunction(coefficients=np.diag([2.0, 1, 1]), basis=basis, sampling_covariance=np.eye(6))
    assert tied.eigenvalues().se.isna().tolist() == [False, True, True]
    assert tied.eigenfunctions([3]).se.isna().tolist() == [False, True, True]
    single = covfun.CovarianceFunction(coefficients=np.ones((3, 3)), basis=basis)
    assert_allclose(single.eigenvalues().estimate, [3, 0, 0])
    assert single.eigenfunctions().component.unique().tolist() == [1]


def test_ages_outside_the_domain_need_consent(mouse, two_traits):
    for call in (
        lambda: mouse(1, 3),
        lambda: mouse.matrix([5]),
        lambda: mouse.total(2, 5),
        lambda: mouse.variance([0]),
    ):
        with pytest.raises(InputError, match="outside the domain"):
            call()
    assert mouse(5, 3, extrapolate=True) == pytest.approx(808 + 71.2 * 2 - 214.5 * 4)
    with pytest.raises(InputError, match="Say which two traits"):
        two_traits(5, 5)
