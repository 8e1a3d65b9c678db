import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxgen import covfun
from jaxgen.core.errors import InputError
from jaxgen.covfun.kernels import mean_square_covariance, vech
from tests.covfun.examples import MOUSE, PHENOTYPIC, WEEKS, assert_digits, half_sibs

SUMMARIES = {"genetic": MOUSE, "phenotypic": PHENOTYPIC, "ages": WEEKS}
SETS = 20_000


def test_half_sib_sampling_covariance():
    design = half_sibs()
    assert_allclose(design.matrix, MOUSE)
    assert_allclose(design.phenotypic, PHENOTYPIC)
    errors = design.sampling_covariance
    assert_digits(np.diag(errors), [12715.262, 17207.175, 12333.651, 37707.929, 24952.104, 21168.734], 3)
    assert_digits(errors[0], [12715.262, 12608.662, 10242.168, 12519.588, 10169.799, 8261.040], 3)
    assert_digits(half_sibs(divisor="f").sampling_covariance[0, 0], 12967.072, 3)


def test_mean_squares_give_what_summaries_give_and_df_can_be_replaced():
    squares = PHENOTYPIC + 9 * MOUSE / 4, PHENOTYPIC - MOUSE / 4
    design = covfun.half_sibs(sires=100, offspring=10, mean_squares=squares, ages=WEEKS)
    assert_allclose(design.sampling_covariance, half_sibs().sampling_covariance)
    expected = 0.16 * 2 * (squares[0][0, 0] ** 2 / 701 + squares[1][0, 0] ** 2 / 16002)
    assert_allclose(half_sibs(df=(699, 16000)).sampling_covariance[0, 0], expected)


def test_only_the_unbiased_divisor_is_unbiased_off_the_diagonal():
    records = np.random.default_rng(1).normal(size=(400_000, 5, 2))
    squares = records.mT @ records / 5
    for divisor, expected in (("f+2", 0.172), ("unbiased", 0.200)):
        estimate = jax.jit(jax.vmap(lambda square, divisor=divisor: mean_square_covariance(square, 5, divisor=divisor)))
        assert np.asarray(estimate(squares))[:, 1, 1].mean() == pytest.approx(expected, abs=0.002)


def normal(rng, covariance, *shape):
    return rng.normal(size=(SETS, *shape, 3)) @ np.linalg.cholesky(covariance).T


def products(a, b):
    a, b = (x.reshape(SETS, -1, 3) for x in (a, b))
    return a.mT @ b


def assert_sampling(design, estimates, variance):
    assert_digits(design.sampling_covariance[0, 0], variance, 0)
    assert_allclose(design.matrix, MOUSE)
    spread = np.sqrt(np.diag(design.sampling_covariance))
    assert np.abs((np.cov(vech(estimates).T) - design.sampling_covariance) / np.outer(spread, spread)).max() < 0.04
    assert np.abs(vech(estimates.mean(0) - MOUSE) / spread).max() < 4 / SETS**0.5


def test_half_sibs_against_simulated_records():
    rng = np.random.default_rng(2)
    y = normal(rng, MOUSE / 4, 30, 1) + normal(rng, PHENOTYPIC - MOUSE / 4, 30, 4)
    means = y.mean(2, keepdims=True)
    among = means - means.mean(1, keepdims=True)
    estimates = 4 * products(among, among) / 29 - products(y - means, y - means) / 90
    assert_sampling(covfun.half_sibs(sires=30, offspring=4, divisor="f", **SUMMARIES), estimates, 139085)


def test_full_sibs_against_simulated_records():
    rng = np.random.default_rng(3)
    y = (
        normal(rng, MOUSE / 4, 20, 1, 1)
        + normal(rng, MOUSE / 4, 20, 3, 1)
        + normal(rng, PHENOTYPIC - MOUSE / 2, 20, 3, 3)
    )
    dams, sires, grand = (y.mean(axes, keepdims=True) for axes in (3, (2, 3), (1, 2, 3)))
    m_s, m_d, m_e = (
        size * products(d, d) for size, d in ((9 / 19, sires - grand), (3 / 40, dams - sires), (1 / 120, y - dams))
    )
    by_sire, by_dam = 4 * (m_s - m_d) / 9, 4 * (m_d - m_e) / 3
    for name, estimates, variance in (
        ("sire", by_sire, 102972),
        ("dam", by_dam, 127442),
        ("mean", (by_sire + by_dam) / 2, 39383),
    ):
        design = covfun.full_sibs(sires=20, dams=3, offspring=3, estimate=name, divisor="f", **SUMMARIES)
        assert_sampling(design, estimates, variance)
        assert_allclose(design.phenotypic, PHENOTYPIC)


def test_full_sibs_keep_a_different_dam_estimate():
    options = {"sires": 20, "dams": 3, "offspring": 3, "dam_genetic": 1.5 * MOUSE, **SUMMARIES}
    for name, times in (("sire", 1), ("dam", 1.5), ("mean", 1.25)):
        assert_allclose(covfun.full_sibs(estimate=name, **options).matrix, times * MOUSE)


@pytest.mark.parametrize(("parents", "variance"), [("midparent", 19448), ("single", 35674)])
def test_parent_offspring_against_simulated_records(parents, variance):
    rng = np.random.default_rng(4)
    values = normal(rng, MOUSE, 60, 2)
    records = values + normal(rng, PHENOTYPIC - MOUSE, 60, 2)
    x = records.mean(2) if parents == "midparent" else records[:, :, 0]
    y = values.mean(2) + normal(rng, (PHENOTYPIC - MOUSE / 2) / 3, 60)
    cross = products(y - y.mean(1, keepdims=True), x) / 59
    design = covfun.parent_offspring(families=60, offspring=3, parents=parents, **SUMMARIES)
    assert_sampling(design, cross + cross.mT, variance)

    given = covfun.parent_offspring(families=60, covariances=(cross[0], np.cov(y[0].T), np.cov(x[0].T)), ages=WEEKS)
    equal = covfun.unequal_families(x[0], y[0], np.full(60, 3), ages=WEEKS, parents=parents)
    assert_allclose(given.matrix, cross[0] + cross[0].T)
    assert_allclose(equal.matrix, given.matrix)
    assert_allclose(equal.sampling_covariance, given.sampling_covariance)


def test_weights_make_unequal_families_more_precise_without_bias():
    rng, sizes = np.random.default_rng(5), np.repeat([1, 30], 30)
    values = normal(rng, MOUSE, 60)[:600] / 2**0.5
    x = values + normal(rng, (PHENOTYPIC - MOUSE) / 2, 60)[:600]
    y = values + normal(rng, PHENOTYPIC - MOUSE / 2, 60)[:600] / np.sqrt(sizes)[:, None]
    designs = [covfun.unequal_families(a, b, sizes, ages=WEEKS, heritability=0.45) for a, b in zip(x, y, strict=True)]
    weighted = np.array([design.matrix[0, 0] for design in designs])
    plain = np.array([2 * np.cov(a[:, 0], b[:, 0])[0, 1] for a, b in zip(x, y, strict=True)])
    assert weighted.mean() == pytest.approx(436, abs=3 * weighted.std() / 600**0.5)
    assert weighted.var() < 0.8 * plain.var()
    assert np.mean([design.sampling_covariance[0, 0] for design in designs]) == pytest.approx(weighted.var(), rel=0.15)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"sires": 1}, "number of sires"),
        ({"offspring": 1}, "within sires has 0 degrees"),
        ({"sires": 2, "divisor": "unbiased"}, "needs at least 2"),
        ({"genetic": 10 * MOUSE}, "within sires has a negative eigenvalue"),
        ({"phenotypic": None}, "both the genetic and the phenotypic"),
        ({"phenotypic": np.eye(2)}, "2 rows and columns, but 3 ages"),
        ({"mean_squares": [MOUSE, MOUSE]}, "not both"),
        ({"df": [10]}, "2 degrees of freedom, in the order"),
    ],
)
def test_impossible_designs_are_refused(options, message):
    with pytest.raises(InputError, match=message):
        covfun.half_sibs(**{"sires": 100, "offspring": 10, **SUMMARIES} | options)
