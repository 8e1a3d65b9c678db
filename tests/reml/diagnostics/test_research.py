"""The likelihood as a JAX function, structures of one's own, influence, profiles and the penalty."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from scipy import optimize, stats

from jaxgen import InputError, load, reml
from tests.reml.oracle import Dense, design, incidence, make_study
from tests.reml.test_worked_examples import half_sibs

STUDY = make_study(11, animals=90, rows=120, missing=0)
GENETIC = "genetic(animal)"


def heritability(covariances):
    return covariances[GENETIC][0, 0] / (covariances[GENETIC] + covariances["residual"])[0, 0]


def fit_study(records=STUDY.records, formula="a + b ~ genetic(animal)", **options):
    return reml.fit(formula, records, pedigree=STUDY.pedigree, **options)


@pytest.fixture(scope="module")
def fit():
    return fit_study(engine="spectral")


@pytest.mark.parametrize("engine", ["sparse", "dense", "spectral"])
def test_hessian_and_vmap_on_every_engine(engine):
    formula = "a + b ~ genetic(animal, rank=1)"
    likelihood = reml.likelihood(formula, STUDY.records[:70], pedigree=STUDY.pedigree, engine=engine)
    steps = 1e-5 * np.eye(len(likelihood.start))
    hessian = jax.jit(jax.hessian(likelihood))(likelihood.start)
    ahead, behind = np.split(jax.jit(jax.vmap(jax.grad(likelihood)))(likelihood.start + np.r_[steps, -steps]), 2)
    np.testing.assert_allclose(hessian, (ahead - behind) / 2e-5, rtol=1e-5, atol=1e-5)


class TestLikelihood(chex.TestCase):
    @chex.variants(with_jit=True, without_jit=True)
    def test_starts_where_it_is_told(self):
        given = {GENETIC: np.array([[1, 0.3], [0.3, 2]]), "residual": np.array([[1.5, -0.2], [-0.2, 1]])}
        likelihood = reml.likelihood("a + b ~ genetic(animal)", STUDY.records, pedigree=STUDY.pedigree, start=given)
        value, named = self.variant(lambda own: (own(own.start), own.covariances(own.start)))(likelihood)
        terms = [(design([incidence(STUDY.records.animal - 1, 90)], np.eye(2)), STUDY.a, given[GENETIC])]
        dense = Dense(STUDY.records[["a", "b"]], np.tile(np.eye(2), (120, 1)), terms, given["residual"])
        np.testing.assert_allclose(value, dense.loglik, atol=1e-8)
        chex.assert_trees_all_close(named, given, atol=1e-12)


def test_single_precision_says_what_to_do(fit):
    likelihood = fit.likelihood()
    with jax.enable_x64(False), pytest.raises(InputError, match="jax_enable_x64"):
        likelihood(likelihood.start)


def test_optax_finds_the_same_maximum(fit):
    likelihood = reml.likelihood(fit.formula, STUDY.records, pedigree=STUDY.pedigree, engine="spectral")
    method = optax.adam(0.02)

    def step(carry, _):
        theta, state = carry
        updates, state = method.update(-jax.grad(likelihood)(theta), state)
        return (optax.apply_updates(theta, updates), state), None

    theta = jax.lax.scan(step, (likelihood.start, method.init(likelihood.start)), length=600)[0][0]
    np.testing.assert_allclose(likelihood(theta), fit.loglik, atol=1e-5)


def test_blackjax_posterior_matches_quadrature():
    blackjax = pytest.importorskip("blackjax")
    likelihood = reml.likelihood("a ~ genetic(animal)", STUDY.records, pedigree=STUDY.pedigree, engine="spectral")
    sampler = blackjax.hmc(likelihood, 0.04, np.ones(2), 5)

    def step(state, key):
        state, _ = sampler.step(key, state)
        return state, heritability(likelihood.covariances(state.position))

    draws = jax.lax.scan(step, sampler.init(jnp.asarray(likelihood.start)), jax.random.split(jax.random.key(0), 3000))[
        1
    ]
    grid = np.stack(np.meshgrid(*[np.linspace(0.01, 1.6, 80)] * 2), -1).reshape(-1, 2)
    values, shares = jax.jit(jax.vmap(lambda t: (likelihood(t), heritability(likelihood.covariances(t)))))(grid)
    np.testing.assert_allclose(draws[200:].mean(), jax.nn.softmax(values) @ shares, atol=0.015)


def test_influence_and_the_implicit_derivative_match_refitting(fit):
    table = reml.influence(fit, "a").records()
    row, trait, slope = table.iloc[0][["row", "trait", "slope"]]

    def refitted(change):
        records = STUDY.records.copy()
        records.loc[row, trait] += change
        return fit_study(records, engine="spectral").heritability["a"].estimate

    assert slope == pytest.approx((refitted(0.02) - refitted(-0.02)) / 0.04, rel=2e-3)
    assert table.influence.sum() == pytest.approx(0, abs=1e-6)  # Stretching every record changes no ratio.
    family = reml.influence(fit).families().iloc[0]
    members = table[(table.sire.fillna("") == family.fillna("").sire) & (table.dam.fillna("") == family.fillna("").dam)]
    assert (family.observations, family.influence) == (len(members), pytest.approx(members.influence.sum()))

    likelihood = fit.likelihood(engine="spectral")
    through_fit = jax.jit(jax.grad(lambda y: heritability(likelihood.covariances(likelihood.maximise(y)))))
    np.testing.assert_allclose(through_fit(likelihood.records)[row, fit.traits.index(trait)], slope, rtol=1e-4)


def autoregressive(theta):
    lag = np.abs(np.subtract.outer(range(4), range(4)))
    return theta[0] * jnp.linalg.cholesky(jnp.tanh(theta[1]) ** lag)


def test_an_autoregressive_structure_recovers_its_parameters(tmp_path):
    root = np.asarray(autoregressive(np.array([1.5, np.arctanh(0.7)])))
    study = reml.simulate({GENETIC: root @ root.T, "residual": np.eye(4)}, generations=2, sires=20, seed=2)
    formula = "y1 + y2 + y3 + y4 ~ genetic(animal) + residual(diagonal=True)"
    structures = {GENETIC: reml.Structure(autoregressive, [1.0, 0.3])}
    fit = reml.fit(formula, study.records, pedigree=study.pedigree, structures=structures, engine="spectral")
    own = fit.components[GENETIC].parameters
    assert (fit.converged, fit.n_parameters) == (True, 6)
    assert (np.abs(own.estimate - [1.5, np.arctanh(0.7)]) < 3 * own.se).all()
    lag_one = fit.delta(lambda c: c[GENETIC][0, 1] / c[GENETIC][0, 0])
    assert lag_one.se == pytest.approx((1 - lag_one.estimate**2) * own.se[1], rel=1e-6)

    fit.save(tmp_path / "fit.jaxgen")
    with pytest.raises(InputError, match="holds no code"):
        reml.profile(load(tmp_path / "fit.jaxgen"))


@pytest.mark.parametrize("between", [2.2, 1.15, 0.7])
def test_profile_of_a_heritability_matches_the_closed_form(between):
    """In a balanced half-sib design the profile depends only on the ratio of the two mean squares."""
    records, pedigree = half_sibs([between], [1.0], sires=40, offspring=8)

    def deviance(share):
        ratio = 1 + 8 * share / (4 - share)
        return 39 * np.log(ratio) + 319 * np.log(39 * between / ratio + 280)

    fit = reml.fit("a ~ genetic(animal)", records, pedigree=pedigree, engine="spectral")
    best = fit.heritability["a"].estimate

    def excess(share):
        return deviance(share) - deviance(best) - stats.chi2.ppf(0.95, 1)

    lower = optimize.brentq(excess, 0, best) if excess(0) > 0 else 0
    upper = optimize.brentq(excess, best, 1) if excess(1) > 0 else 1
    result = reml.profile(fit)
    found = result.intervals["heritability(a)"]
    assert result.converged
    assert (found.lower, found.upper) == pytest.approx((lower, upper), abs=5e-4)
    assert found.at_edge == (lower == 0, upper == 1)


def test_profile_of_a_correlation_matches_a_constrained_fit(fit):
    found = reml.profile(fit, ("a", "b")).intervals[f"correlation(a, b) in {GENETIC}"]
    fixed = np.linalg.cholesky([[1, found.lower], [found.lower, 1]])
    held = fit_study(structures={GENETIC: reml.Structure(lambda t: t[:, None] * fixed, [1, 1])}, engine="spectral")
    assert 2 * (fit.loglik - held.loglik) == pytest.approx(stats.chi2.ppf(0.95, 1), abs=5e-3)


def test_profile_of_a_vanished_eigenvalue_matches_a_constrained_fit():
    records, pedigree = half_sibs([2.4, 0.8], [1, 1], sires=30, offspring=6)
    records, options = records.assign(b=0.4 * records.a + records.b), {"pedigree": pedigree, "engine": "spectral"}
    plain = reml.fit("a + b ~ genetic(animal)", records, **options)
    result = reml.profile(plain, lambda c: jnp.linalg.eigvalsh(c[GENETIC])[0])
    found = result.intervals["function"]
    assert result.converged and found.at_edge == (True, False) and abs(found.lower) < 1e-12
    least = reml.Structure(lambda t: jnp.c_[t, found.upper**0.5 * np.eye(2)], [1, 0.4])
    held = reml.fit("a + b ~ genetic(animal)", records, structures={GENETIC: least}, **options)
    assert 2 * (plain.loglik - held.loglik) == pytest.approx(stats.chi2.ppf(0.95, 1), abs=5e-3)


def test_the_penalty_maximises_its_stated_objective_and_leaves_the_boundary():
    records, pedigree = half_sibs([2.4, 0.8], [1, 1], sires=30, offspring=6)
    options = {"pedigree": pedigree, "engine": "spectral"}
    plain, shrunk = (reml.fit("a + b ~ genetic(animal)", records, penalty=on, **options) for on in (False, True))

    def objective(logs):
        genetic, residual = np.exp(logs).reshape(2, 2)
        within, between, shares = residual + 0.75 * genetic, residual + 2.25 * genetic, genetic / (genetic + residual)
        deviance = 29 * (np.log(between) + [2.4, 0.8] / between) + 150 * (np.log(within) + 1 / within)
        prior = stats.beta(1 + 6 * shares.mean(), 1 + 6 * (1 - shares.mean()))
        return deviance.sum() - 2 * (prior.logpdf(shares) - prior.logpdf(shares.mean())).sum()

    expected = np.exp(optimize.minimize(objective, np.log([0.5, 0.2, 0.6, 0.8]), tol=1e-10).x)
    assert (plain.components[GENETIC].boundary, shrunk.components[GENETIC].boundary) == (True, False)
    np.testing.assert_allclose(
        [np.diag(matrix) for matrix in shrunk.covariances.values()], expected.reshape(2, 2), atol=1e-4
    )
    assert shrunk.loglik < plain.loglik
