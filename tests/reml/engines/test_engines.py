"""Every engine against dense V on random inbred pedigrees. Seeds share their compiled code."""

import jax
import numpy as np
import pytest

from jaxgen import reml
from jaxgen.reml.covariance.parameters import Covariances
from jaxgen.reml.results.restore import restore
from tests.reml.oracle import Dense, design, incidence, make_study

CASES = {
    "sparse": ("sparse", "a + b + c ~ x + C(herd) + genetic(animal, rank=2) + iid(pen, diagonal=True)", 300, 0.2),
    "dense V": ("dense", "a + b + c ~ x + C(herd) + genetic(animal, rank=2) + iid(pen, diagonal=True)", 90, 0.2),
    "dense equations": ("dense", "a + b + c ~ x + C(herd) + genetic(animal, rank=1)", 300, 0.2),
    "spectral": ("spectral", "a + b + c ~ x + C(herd) + genetic(animal, rank=2)", 200, 0.0),
}


def dense_loglik(study, covariances, y=None):
    records, eye = study.records, np.eye(3)
    terms = [(design([incidence(records.animal - 1, len(study.a))], eye), study.a, covariances["genetic(animal)"])]
    if "iid(pen)" in covariances:
        terms.append((design([incidence(records.pen, 9)], eye), np.eye(9), covariances["iid(pen)"]))
    x = np.kron(np.c_[np.ones(len(records)), records.x, incidence(records.herd, 15)[:, 1:]], eye)
    return Dense(records[["a", "b", "c"]] if y is None else y, x, terms, covariances["residual"]).loglik


@jax.jit
def value_and_gradients(likelihood, theta, records):
    return jax.value_and_grad(likelihood, (0, 1))(theta, records)


@pytest.mark.parametrize("case", CASES)
def test_value_and_gradient_match_dense_v(case):
    engine, formula, rows, missing = CASES[case]
    covariances = jax.jit(lambda likelihood, theta: likelihood.covariances(theta))
    for seed in range(3):
        study, rng = make_study(seed, rows=rows, traits=3, missing=missing), np.random.default_rng(seed)
        likelihood = reml.likelihood(formula, study.records, pedigree=study.pedigree, engine=engine)
        theta = likelihood.start + 0.1 * rng.normal(size=len(likelihood.start))
        value, (gradient, by_records) = jax.device_get(value_and_gradients(likelihood, theta, likelihood.records))
        move, shift = 1e-5 * rng.normal(size=len(theta)), 1e-5 * rng.normal(size=by_records.shape)
        here, ahead, behind = (
            dense_loglik(
                study, jax.device_get(covariances(likelihood, theta + t * move)), likelihood.records + t * shift
            )
            for t in (0, 1, -1)
        )
        assert value == pytest.approx(here, abs=1e-8)
        assert gradient @ move + (by_records * shift).sum() == pytest.approx((ahead - behind) / 2, rel=1e-5)


def test_engines_reach_one_fit():
    study = make_study(5, rows=240, missing=0)
    first, *others = (
        reml.fit("a + b ~ x + C(herd) + genetic(animal)", study.records, pedigree=study.pedigree, engine=engine)
        for engine in ("spectral", "sparse", "dense")
    )
    for other in others:
        assert other.converged
        assert other.loglik == pytest.approx(first.loglik, abs=1e-8)
        for name, part in first.components.items():
            np.testing.assert_allclose(other.components[name].covariance, part.covariance, atol=1e-5)
            np.testing.assert_allclose(other.components[name].se, part.se, rtol=1e-4)
        np.testing.assert_allclose(other.fixed.estimate, first.fixed.estimate, atol=1e-5)
        np.testing.assert_allclose(other.fixed.se, first.fixed.se, rtol=1e-4)
        np.testing.assert_allclose(*([test.statistic for test in fit.fixed.tests] for fit in (first, other)), rtol=1e-3)


def test_rounding_does_not_change_the_records_that_a_seed_draws_at_low_rank():
    study = reml.simulate({"genetic(animal)": np.eye(4), "residual": np.eye(4)}, generations=1, sires=4, seed=1)
    fit = reml.fit(study.formula, study.records, pedigree=study.pedigree, covariances=study.covariances)
    engine = restore(fit, engine="spectral")[0].engine
    loadings = np.array([[1], [2], [-1], [1.5]])

    @jax.jit
    def draw(factor):
        truth = Covariances((factor,), (factor @ factor.T,), np.eye(4)[None] + 0.5, np.zeros(0))
        return engine.simulate(jax.random.key(0), truth)

    np.testing.assert_allclose(draw(loadings * (1 + 3e-15)), draw(loadings), atol=1e-5)
