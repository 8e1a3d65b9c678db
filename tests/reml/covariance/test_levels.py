"""Relationships with parameters of their own, against fits of fixed matrices and dense V."""

import json

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pandas as pd
import pytest
from scipy import optimize, stats

from jaxgen import InputError, load, reml
from tests.reml.oracle import Dense, incidence, make_study

GENETIC, FORMULA = "genetic(line)", "y ~ x + genetic(line)"
LINES, BANDWIDTH = 60, 2.0
IDS = [f"L{line}" for line in range(LINES)]
PLACES = np.random.default_rng(0).uniform(0, 3, (LINES, 2))
DISTANCES = np.linalg.norm(PLACES[:, None] - PLACES, axis=-1)


def exponential(own, distances):
    return jnp.exp(-jnp.exp(own["log_bandwidth"]) * distances)


def kernel(function=exponential, start=None, ids=IDS):
    return reml.Relationship(function, start or {"log_bandwidth": -0.5}, ids, (DISTANCES,))


def labelled(matrix):
    return pd.DataFrame(np.asarray(matrix), index=IDS, columns=IDS)


def records(seed=1, rows=110):
    """The last five lines have no records."""
    rng = np.random.default_rng(seed)
    merit, line = np.linalg.cholesky(np.exp(-BANDWIDTH * DISTANCES)) @ rng.normal(size=LINES), np.arange(rows) % 55
    x = rng.normal(size=rows)
    return pd.DataFrame({"line": np.array(IDS)[line], "x": x, "y": x + 1.5 * merit[line] + rng.normal(size=rows) / 2})


def dense(table, genetic, residual, log_bandwidth):
    z = incidence([IDS.index(line) for line in table.line], LINES)
    term = z, np.exp(-np.exp(log_bandwidth) * DISTANCES), np.array([[genetic]])
    return Dense(table[["y"]], np.c_[np.ones(len(table)), table.x], [term], np.array([[residual]]))


def dense_maximum(table, log_bandwidth=None):
    def deviance(at):
        return -2 * dense(table, *np.exp(at[:2]), at[2] if log_bandwidth is None else log_bandwidth).loglik

    return optimize.minimize(deviance, np.zeros(3), method="Nelder-Mead", options={"xatol": 1e-7, "fatol": 1e-11})


@pytest.fixture(scope="module")
def fit():
    return reml.fit(FORMULA, records(), kinship=kernel())


def estimates(fit):
    named = fit.covariances
    return named[GENETIC][0, 0], named["residual"][0, 0], float(named[f"{GENETIC}.log_bandwidth"])


def test_a_bandwidth_is_the_maximum_of_dense_v_with_its_average_information(fit):
    best, (genetic, residual, width) = dense_maximum(records()), estimates(fit)
    assert (fit.converged, fit.n_parameters, fit.engine) == (True, 3, "dense")
    assert fit.loglik == pytest.approx(-best.fun / 2, abs=1e-7)
    np.testing.assert_allclose([np.log(genetic), np.log(residual), width], best.x, atol=1e-4)

    model = dense(records(), genetic, residual, width)
    z, matrix, _ = model.terms[0]
    slopes = z @ matrix @ z.T, np.eye(len(z)), -genetic * np.exp(width) * z @ (matrix * DISTANCES) @ z.T
    variates = np.stack([slope @ model.p @ model.y for slope in slopes], 1)
    expected = np.sqrt(np.diag(np.linalg.inv(variates.T @ model.p @ variates / 2)))
    own = fit.parameters[GENETIC]["log_bandwidth"]
    np.testing.assert_allclose([fit.components[GENETIC].se[0, 0], own.se], expected[[0, 2]], rtol=1e-4)
    scaled = fit.delta(lambda c: jnp.exp(c[f"{GENETIC}.log_bandwidth"]))
    assert (scaled.estimate, scaled.se) == pytest.approx((np.exp(width), np.exp(width) * own.se))


def test_a_saved_fit_keeps_the_estimate_and_predicts_lines_without_records(fit, tmp_path):
    fit.save(tmp_path / "fit.jaxgen")
    saved, own = load(tmp_path / "fit.jaxgen"), fit.parameters[GENETIC]["log_bandwidth"]
    whole = json.loads(json.dumps(saved.to_dict()))
    assert whole["parameters"] == {GENETIC: {"log_bandwidth": own.estimate}}
    assert whole["parameters_se"] == {GENETIC: {"log_bandwidth": own.se}} and "log_bandwidth" in str(saved)
    model, table = dense(records(), *estimates(fit)), saved.predict().set_index("id").loc[IDS]
    np.testing.assert_allclose([table.estimate, table.se**2], model.predict(0), atol=1e-6)
    np.testing.assert_allclose(saved.fixed.estimate[:, 0], model.fixed, atol=1e-6)
    row = saved._main_table().query("quantity == 'log_bandwidth'")
    assert (row.estimate.item(), row.se.item()) == (own.estimate, own.se)
    with pytest.raises(InputError, match=r"relationship function of your own.*holds no code"):
        reml.bootstrap(saved, 10)


def test_the_profile_of_a_bandwidth_is_that_of_dense_v(fit):
    result = reml.profile(fit, "log_bandwidth")
    found = result.intervals[f"{GENETIC}.log_bandwidth"]
    assert result.converged and len(result.intervals) == 1
    drop = dense_maximum(records(), found.upper).fun + 2 * fit.loglik
    assert drop == pytest.approx(stats.chi2.ppf(0.95, 1), abs=1e-2)
    with pytest.raises(InputError, match=r"no parameter: 'y', 'genetic\(line\).log_bandwidth'"):
        reml.profile(fit, "bandwidth")


@pytest.mark.slow
def test_the_bootstrap_simulates_at_the_estimate_and_fits_the_bandwidth_again(fit):
    boot, own = reml.bootstrap(fit, 300), fit.parameters[GENETIC]["log_bandwidth"]
    found = boot.parameters[GENETIC]["log_bandwidth"]
    drawn = boot.covariances[f"{GENETIC}.log_bandwidth"][boot.converged]
    assert boot.converged.mean() > 0.97 and found.lower < own.estimate < found.upper
    assert np.median(drawn) == pytest.approx(own.estimate, abs=0.15)
    assert stats.iqr(drawn, scale="normal") == pytest.approx(own.se, rel=0.3)
    assert boot.to_dict()["parameters"][GENETIC]["log_bandwidth"]["lower"] == found.lower
    assert boot.table().query("quantity == 'parameter'").upper.item() == found.upper and "log_bandwidth" in str(boot)
    normal = reml.bootstrap(fit, 4000, method="normal").parameters[GENETIC]["log_bandwidth"]
    assert normal.se == pytest.approx(own.se, rel=0.05)


@pytest.mark.slow
@pytest.mark.parametrize("engine", ["dense", "sparse"])
def test_many_records_of_each_line_take_the_equations(engine):
    table = records(2, rows=330).assign(herd=np.arange(330) % 23)
    fit = reml.fit(f"{FORMULA} + C(herd)", table, kinship=kernel(), engine=engine)
    width = fit.parameters[GENETIC]["log_bandwidth"].estimate

    def fixed(log_bandwidth):
        matrix = labelled(np.exp(-np.exp(log_bandwidth) * DISTANCES))
        return reml.fit(f"{FORMULA} + C(herd)", table, kinship=matrix, engine="spectral")

    behind, here, ahead = map(fixed, width + np.array([-0.02, 0, 0.02]))
    assert fit.converged and fit.loglik == pytest.approx(here.loglik, abs=1e-5)
    assert abs(ahead.loglik - behind.loglik) < 0.05 * (2 * here.loglik - ahead.loglik - behind.loglik)
    np.testing.assert_allclose(*([test.statistic for test in one.fixed.tests] for one in (fit, here)), rtol=1e-3)


@pytest.mark.slow
def test_a_smooth_kernel_that_is_singular_to_rounding_gives_one_fit_on_both_routes():
    smooth = kernel(lambda own, d: exponential(own, d**2), {"log_bandwidth": -2.0})
    rng = np.random.default_rng(5)
    table = records(rows=200).assign(y=np.sin(PLACES).sum(1)[np.arange(200) % 55] + rng.normal(size=200) / 3)
    first, second = (reml.fit(FORMULA, table, kinship=smooth, engine=engine) for engine in ("dense", "sparse"))
    assert first.converged and second.converged and any("singular" in warning for warning in second.warnings)
    errors = [first.components[GENETIC].se[0, 0], first.components["residual"].se[0, 0]]
    errors.append(first.parameters[GENETIC]["log_bandwidth"].se)
    assert (np.abs(np.subtract(estimates(second), estimates(first))) < 0.02 * np.array(errors)).all()
    assert second.loglik == pytest.approx(first.loglik, abs=5e-3)


@pytest.mark.slow
def test_an_inverse_and_a_named_relationship_give_the_same_fit(fit):
    inverse = kernel(lambda own, d: jnp.linalg.inv(exponential(own, d)))
    other = reml.fit("y ~ x + related(line, space)", records(), inverse_relationships={"space": inverse})
    assert other.loglik == pytest.approx(fit.loglik, abs=1e-7)
    found, expected = (
        other.parameters["related(line, space)"]["log_bandwidth"],
        fit.parameters[GENETIC]["log_bandwidth"],
    )
    assert (found.estimate, found.se) == pytest.approx((expected.estimate, expected.se), abs=1e-4)


def blend_study(share, seed):
    study, rng = make_study(seed, animals=150), np.random.default_rng(seed)
    scores = rng.normal(size=(150, 12))
    g = scores @ scores.T / 12
    root = np.linalg.cholesky((1 - share) * study.a + share * g + 1e-9 * np.eye(150))
    animal = np.arange(300) % 150
    y = (root @ rng.normal(size=(150, 2)) @ [[1, 0.5], [0, 1]])[animal] + 0.7 * rng.normal(size=(300, 2))
    return pd.DataFrame({"animal": animal + 1, "a": y[:, 0], "b": y[:, 1]}), study.a, g


def blend(own, a, g):
    share = jnp.sin(own[0]) ** 2
    return (1 - share) * a + share * g


@pytest.mark.slow
@pytest.mark.parametrize("share", [0.5, 0.0])
def test_a_blend_of_a_and_g_is_the_model_with_a_term_for_each(share):
    table, a, g = blend_study(share, seed=4 if share else 5)
    ids = np.arange(150) + 1
    fit = reml.fit("a ~ genetic(animal)", table, kinship=reml.Relationship(blend, [0.7], ids, (a, g)))
    both = reml.fit("a ~ related(animal, A) + related(animal, G)", table, relationships={"A": (ids, a), "G": (ids, g)})
    expected = both.delta(
        lambda c: c["related(animal, G)"][0, 0] / (c["related(animal, A)"] + c["related(animal, G)"])[0, 0]
    )
    found = fit.delta(lambda c: jnp.sin(c["genetic(animal).parameters"][0]) ** 2)
    assert fit.converged and fit.loglik == pytest.approx(both.loglik, abs=1e-6)
    assert found.estimate == pytest.approx(expected.estimate, abs=1e-4)
    if share:
        assert found.se == pytest.approx(expected.se, rel=1e-3)
    else:
        assert both.components["related(animal, G)"].boundary
        assert any("likelihood is flat in 'parameters[0]'" in warning for warning in fit.warnings)


@pytest.mark.slow
def test_two_traits_of_reduced_rank_get_inverted_limits_beside_a_blend():
    table, a, g = blend_study(0.5, seed=4)
    fit = reml.fit(
        "a + b ~ genetic(animal)", table[:150], kinship=reml.Relationship(blend, [0.7], np.arange(150) + 1, (a, g))
    )
    boot = reml.bootstrap(fit, 20)
    values = boot.components["genetic(animal)"].eigenvalues
    assert boot.converged.all() and (values.lower <= values.estimate).all() and (values.estimate <= values.upper).all()
    assert reml.influence(fit, "parameters").records().slope.abs().max() > 0


@pytest.mark.slow
def test_optax_trains_a_network_of_marker_weights_through_the_likelihood():
    rng = np.random.default_rng(0)
    markers, features = rng.normal(size=(200, 300)), rng.normal(size=(300, 2))
    effects = rng.normal(size=300) * (features[:, 0] > 0.8)
    table = pd.DataFrame({"line": range(200), "y": markers @ effects / effects.std() / 12 + rng.normal(size=200) / 2})

    def weights(net):
        return jax.nn.softmax(jnp.tanh(features @ net["hidden"]) @ net["out"])

    start = {"hidden": rng.normal(size=(2, 4)) / 2, "out": np.zeros(4)}
    weighted = reml.Relationship(lambda net, z: z * weights(net) @ z.T, start, range(200), markers)
    loglik, method = reml.likelihood("y ~ genetic(line)", table, kinship=weighted), optax.adam(0.05)

    def step(carry, _):
        updates, state = method.update(-jax.grad(loglik)(carry[0]), carry[1])
        return (optax.apply_updates(carry[0], updates), state), None

    theta = jax.lax.scan(step, (loglik.start, method.init(loglik.start)), length=150)[0][0]
    learned = weights({name: loglik.covariances(theta)[f"genetic(line).{name}"] for name in start})
    assert learned[features[:, 0] > 0.8].sum() > 0.6 > 2 * (features[:, 0] > 0.8).mean()
    assert loglik.names[-1] == "genetic(line).out[3]"


def asymmetric(own, d):
    return exponential(own, d).at[0, 1].add(0.1)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"kinship": kernel(ids=IDS[:-1])}, r"returns the shape \(60, 60\). With 59 ids"),
        ({"kinship": kernel(ids=[IDS[0], *IDS[:-1]])}, "'L0' stands twice"),
        ({"kinship": kernel(asymmetric)}, "not symmetric"),
        ({"kinship": kernel(lambda own, d: exponential(own, d) / d)}, "not finite"),
        ({"kinship": kernel(lambda own, d: exponential(own, d) - 0.9 * np.eye(LINES))}, "not positive semidefinite"),
        ({"inverse_kinship": kernel(lambda own, d: -exponential(own, d))}, "no inverse of one"),
        ({"kinship": kernel(), "engine": "spectral"}, "relationship that has no parameters"),
        ({"kinship": kernel(), "engine": "iterative"}, "relationships that have no parameters"),
        ({"kinship": kernel(), "kinship_ids": IDS}, "has its own ids"),
        ({"kinship": kernel(), "pedigree": {"id": IDS, "sire": [0] * LINES, "dam": [0] * LINES}}, "To blend the two"),
        ({"kinship": exponential}, r"as reml.Relationship\(function"),
    ],
)
def test_bad_functions_are_refused(options, words):
    with pytest.raises(InputError, match=words):
        reml.fit(FORMULA, records(), **options)


@pytest.mark.slow
def test_a_parameter_that_only_scales_the_matrix_is_refused():
    scaled = kernel(lambda own, d: own["scale"] * exponential(own, d), {"log_bandwidth": 0.0, "scale": 1.0})
    with pytest.raises(InputError, match=r"'scale' cannot be estimated apart from genetic\(line\)"):
        reml.fit(FORMULA, records(), kinship=scaled)


def test_jobs_that_cannot_take_a_function_say_so():
    with pytest.raises(InputError, match=r"only in `reml.fit`"):
        reml.choose_rank("y + x ~ genetic(line)", records(), kinship=kernel())
    with pytest.raises(InputError, match="vector of finite numbers, or a pytree"):
        kernel(start={"log_bandwidth": np.nan})
