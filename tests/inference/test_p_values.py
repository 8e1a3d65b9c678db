import numpy as np
from scipy.stats import false_discovery_control

from jaxgen.inference.p_values import q_values, simulated_p

P = np.random.default_rng(0).beta(0.3, 1, 50).round(3)  # with ties


def test_q_values_match_scipy_and_leave_out_what_was_not_tested():
    found = q_values(np.insert(P, 7, np.nan))
    np.testing.assert_allclose(np.delete(found, 7), false_discovery_control(P))
    assert np.isnan(found[7]) and np.isnan(q_values(np.full(2, np.nan))).all() and len(q_values(P[:0])) == 0


def test_a_histogram_stands_for_its_tests():
    counts = np.random.default_rng(1).integers(1, 9, len(P))
    np.testing.assert_allclose(q_values(P, counts).repeat(counts), false_discovery_control(P.repeat(counts)))


def test_the_data_and_ties_count_towards_a_simulated_p_value():
    simulated = np.array([0, 0, 1, 2 - 1e-9, 3, np.nan])
    assert [simulated_p(statistic, simulated) for statistic in (1e-9, 2, 9)] == [1, 3 / 6, 1 / 6]
    assert np.isnan(simulated_p(1, simulated[-1:]))
