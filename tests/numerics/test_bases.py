import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.interpolate import BSpline

from jaxgen.core.errors import InputError
from jaxgen.numerics.bases import bspline, legendre


def test_legendre_values_of_kirkpatrick_1990():
    rows = [(0.707107, -1.224745, 1.581139), (0.707107, 0, -0.790569), (0.707107, 1.224745, 1.581139)]
    assert_allclose(legendre(3, (2, 4)).values([2, 3, 4]), rows, atol=5e-7)
    assert_allclose(legendre(5, (-1, 1)).values(0.5), [0.707107, 0.612372, -0.197642, -0.818488, -0.613194], atol=5e-7)


@pytest.mark.parametrize(("size", "condition"), [(10, 24), (20, 8.6e3), (30, 5.4e6)])
def test_condition_at_even_ages(size, condition):
    found = np.linalg.cond(legendre(size, (0, 1)).values(np.linspace(0, 1, size)))
    assert float(f"{found:.2g}") == condition


@pytest.mark.parametrize("degree", [0, 1, 2, 3])
def test_bsplines_match_scipy_inside_and_beyond_the_domain(degree):
    basis = bspline(degree + 4, (5, 305), degree, knots=[20, 90, 200])
    reference = BSpline(np.pad([5.0, 20, 90, 200, 305], degree, mode="edge"), np.eye(basis.size), degree)
    ages = np.r_[np.linspace(5, 305, 61), 0, 320]
    assert_allclose(basis.values(ages, extrapolate=True), reference(ages), atol=1e-12)
    assert_allclose(basis.integral(12, 250), reference.integrate(12, 250), atol=1e-10)


def test_gram_is_on_the_real_age_axis():
    assert_allclose(bspline(3, (2, 4), 1, knots=[2, 3, 4]).gram() * 6, [[2, 1, 0], [1, 4, 1], [0, 1, 2]], atol=1e-12)
    basis = legendre(4, (14, 28))
    ages, weights = basis.quadrature()
    assert_allclose(basis.values(ages).T * weights @ basis.values(ages), basis.gram(), atol=1e-12)
    assert_allclose(basis.integral(), [14 / np.sqrt(2), 0, 0, 0], atol=1e-12)


@pytest.mark.parametrize("basis", [legendre(4, (0, 10)), bspline(6, (0, 10))], ids=str)
def test_traced_form_has_the_same_values_and_their_slopes(basis):
    ages = np.array([0.5, 4.0, 9.0])
    values, slopes = jax.jit(jax.vmap(lambda age: jax.jvp(basis.traced, (age,), (1.0,))))(ages)
    assert_allclose(values, basis.values(ages), atol=1e-12)
    assert_allclose(slopes, (basis.values(ages + 1e-6) - basis.values(ages - 1e-6)) / 2e-6, atol=1e-7)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: legendre(0, (0, 1)), "1 or more"),
        (lambda: legendre(2.5, (0, 1)), "whole number"),
        (lambda: legendre(10**6, (0, 1)), "basis"),
        (lambda: legendre(2, (1, 1)), "lower age to a higher"),
        (lambda: legendre(2, (0, 1)).values([0.5, 1.5]), "1.5 is outside the domain"),
        (lambda: legendre(2, (0, 1)).values([np.nan]), "not a finite"),
        (lambda: legendre(2, (0, 1)).integral(0.5, 2), "outside the domain"),
        (lambda: bspline(3, (0, 1)), "degree 2"),
        (lambda: bspline(4, (0, 1), knots=[0.5]), "there are 5 B-splines"),
        (lambda: bspline(6, (0, 1), knots=[0.5, 0.5]), "rising order"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(InputError, match=message):
        call()
