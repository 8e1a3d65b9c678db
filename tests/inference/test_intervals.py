import numpy as np
import pytest

from jaxgen.inference.intervals import normal_quantile, percentile_interval


@pytest.mark.parametrize(("count", "level"), [(2, 0.5), (10, 0.95), (40, 0.9), (999, 0.95)])
def test_limits_are_weibull_quantiles_of_the_draws_that_exist(count, level):
    draws = np.random.default_rng(count).normal(size=(count + 3, 2, 3))
    draws[-3:, 0] = np.nan
    lower, upper, spread = percentile_interval(draws, level)
    expected = np.nanquantile(draws, [(1 - level) / 2, (1 + level) / 2], axis=0, method="weibull")
    np.testing.assert_allclose([lower, upper], expected, atol=1e-8)
    np.testing.assert_allclose(spread[0], draws[:-3, 0].std(0, ddof=1))


def test_a_further_draw_falls_inside_as_often_as_stated():
    draws = np.random.default_rng(0).exponential(size=(40, 20_000))
    lower, upper, _ = percentile_interval(draws[1:], 0.9)
    assert ((lower < draws[0]) & (draws[0] < upper)).mean() == pytest.approx(0.9, abs=0.007)


def test_an_infinite_draw_is_an_extreme_one():
    assert percentile_interval(np.r_[1.0:39, np.inf], 0.9)[:2] == (2, 38)
    assert percentile_interval(np.r_[1.0:37, [np.inf] * 3], 0.9)[:2] == (2, np.inf)


@pytest.mark.parametrize("draws", [[], [1.0], [1.0, np.nan], [np.nan, np.nan]])
def test_fewer_than_two_draws_give_no_interval(draws):
    assert np.isnan(percentile_interval(np.array(draws), 0.95)).all()


def test_the_normal_quantile_of_the_tables():
    assert normal_quantile(0.95) == pytest.approx(1.959964, abs=1e-6)
