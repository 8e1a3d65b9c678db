import numpy as np
import pytest

from jaxgen.inference import delta

COVARIANCE = np.array([[4e-6, 1e-3], [1e-3, 9.0]])


def test_the_standard_error_of_a_ratio_is_the_textbook_one():
    a, b = 0.02, 50.0
    values, errors = delta.propagate(lambda x: {"ratio": x[0] / x[1]}, np.array([a, b]), np.linalg.cholesky(COVARIANCE))
    variance = (a / b) ** 2 * (COVARIANCE[0, 0] / a**2 + COVARIANCE[1, 1] / b**2 - 2 * COVARIANCE[0, 1] / (a * b))
    assert (values["ratio"], errors["ratio"]) == pytest.approx((a / b, np.sqrt(variance)), rel=1e-12)


def test_directions_rebuild_a_singular_covariance_in_mixed_units_and_mark_the_unknown():
    covariance = np.full((4, 4), np.nan)
    covariance[:3, :3] = (mixing := np.array([[1, 0], [0, 1], [1e3, 1]])) @ COVARIANCE @ mixing.T
    directions = delta.directions_of(covariance)
    np.testing.assert_allclose(directions.T @ directions, covariance, rtol=1e-9)


def test_only_what_the_data_can_show_gets_a_standard_error():
    """In a one-way layout with an intercept, a difference is estimable and a single effect is not."""
    error, condition = delta.from_information_root(np.repeat([[1.0, 1, 0], [1, 0, 1]], [4, 9], axis=0))
    found = error.of(np.array([[0.0, 1, -1], [0, 1, 0], [1, 1, 0]])).se
    np.testing.assert_allclose(found, [np.sqrt(1 / 4 + 1 / 9), np.nan, 1 / 2])
    assert condition > 1e20
