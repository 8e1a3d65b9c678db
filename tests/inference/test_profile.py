import numpy as np
import pytest
from scipy.optimize import brentq

from jaxgen.inference.profile import MOST_REFITS, LimitSearch, ProfilePoint

CUTOFF = 1.959964


def search(statistic, estimate, step, reach=lambda target: target, **options):
    found = LimitSearch(ProfilePoint(estimate, estimate, 0.0, None), step, CUTOFF, **options)
    while not found.done:
        value = reach(found.target)
        found.record(ProfilePoint(found.target, value, statistic(value), None))
    return found


def poisson(rate):
    """The likelihood ratio of a count of 3, which is far from quadratic."""
    return 2 * (rate - 3 - 3 * np.log(rate / 3)) if rate > 0 else np.inf


@pytest.mark.parametrize("step", [-10, -3.4, -0.01, 0.01, 3.4, 100])
def test_limits_of_a_skewed_profile_from_good_and_bad_first_steps(step):
    expected = brentq(lambda rate: poisson(rate) - CUTOFF**2, 3, 50 if step > 0 else 1e-9)
    found = search(poisson, 3.0, step)
    assert found.limit == pytest.approx(expected, abs=2e-3) and not found.at_edge


def test_a_quadratic_profile_takes_one_refit():
    found = search(lambda value: (value - 1) ** 2, 1.0, CUTOFF)
    assert (found.limit, len(found.points)) == (pytest.approx(1 + CUTOFF), 1)


@pytest.mark.parametrize("edge", [{"bound": 0.0}, {"reach": lambda target: max(target, 0.0)}])
def test_a_profile_that_stays_high_ends_at_the_edge_whether_or_not_that_is_known(edge):
    found = search(lambda value: (value - 1) ** 2, 1.0, -0.3, **edge)
    assert (found.limit, found.at_edge) == (0, True)


def test_a_flat_profile_has_no_limit():
    found = search(lambda value: 0.0, 1.0, 1.0)
    assert np.isnan(found.limit) and len(found.points) == MOST_REFITS
