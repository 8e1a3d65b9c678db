"""The likelihood at given covariances and data, the way back to its parameters, and its arguments."""

import inspect
from typing import NamedTuple

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

from jaxgen import InputError, load, reml
from tests.reml import many_traits
from tests.reml.oracle import Dense, design, incidence, make_study

STUDY = make_study(4, animals=40, rows=50)
KINSHIP = pd.DataFrame(STUDY.a, index=STUDY.pedigree.id, columns=STUDY.pedigree.id)
GENETIC, FORMULA = "genetic(animal)", "a + b ~ x + genetic(animal) + iid(pen)"
GIVEN = {
    GENETIC: np.array([[1, 0.3], [0.3, 2]]),
    "iid(pen)": np.array([[0.4, 0.1], [0.1, 0.3]]),
    "residual": np.array([[1.5, -0.2], [-0.2, 1]]),
}
HELD = {"iid(pen)": np.eye(2)}
slow = pytest.mark.slow


def dense(covariances=GIVEN, a=STUDY.a, x=STUDY.records.x, weights=None):
    records, eye = STUDY.records, np.eye(2)
    terms = [
        (design([incidence(records.animal - 1, 40)], eye), a, covariances[GENETIC]),
        (design([incidence(records.pen, 9)], eye), np.eye(9), covariances["iid(pen)"]),
    ]
    residual = covariances["residual"] / (np.ones(50) if weights is None else weights)[:, None, None]
    return Dense(records[["a", "b"]], np.kron(np.c_[np.ones(50), x], eye), terms, residual).loglik


def make(engine="dense", formula=FORMULA, **options):
    return reml.likelihood(formula, STUDY.records, kinship=KINSHIP, engine=engine, **options)


def slope(function, step=1e-6):
    return (function(step) - function(-step)) / (2 * step)


@pytest.mark.parametrize("engine", ["dense", pytest.param("sparse", marks=slow)])
def test_at_gives_dense_v_and_its_slope_in_held_and_singular_covariances(engine):
    loglik, change = make(engine, covariances=HELD), np.array([[0.5, 0.2], [0.2, 1.0]])
    both = jax.jit(jax.value_and_grad(loglik.at))
    value, gradients = both(GIVEN)
    assert float(value) == pytest.approx(dense(), abs=1e-7)
    for name in GIVEN:
        expected = slope(lambda t, name=name: dense(GIVEN | {name: GIVEN[name] + t * change}))
        assert float((gradients[name] * change).sum()) == pytest.approx(expected, rel=1e-5)
    singular = GIVEN | {GENETIC: np.ones((2, 2))}
    expected = slope(lambda t: dense(singular | {GENETIC: singular[GENETIC] + t * change}))
    assert float((both(singular)[1][GENETIC] * change).sum()) == pytest.approx(expected, rel=1e-3)


@pytest.mark.parametrize("engine", ["dense", pytest.param("sparse", marks=slow), pytest.param("iterative", marks=slow)])
def test_other_weights_covariates_and_relationships_give_dense_v_and_its_slopes(engine):
    rng, is_exact = np.random.default_rng(0), engine != "iterative"
    scores = rng.normal(size=(40, 50))
    data = {"weights": rng.uniform(0.5, 2, 50), "x": 3 + rng.normal(size=50), "a": scores @ scores.T / 50}
    data["a"] = data["a"] if is_exact else STUDY.a
    # Equations have room for the whole inverse only if no two families are unrelated.
    loglik = reml.likelihood(FORMULA, STUDY.records, kinship=KINSHIP + 0.1 * is_exact, engine=engine, start=GIVEN)

    def function(own):
        first = loglik.with_data(
            covariates={"x": own["x"] ** 2}, relationships={GENETIC: 2 * own["a"]} if is_exact else {}
        )
        other = {"covariates": {"x": own["x"]}, "relationships": {GENETIC: own["a"]} if is_exact else {}}
        return first.with_data(weights=own["weights"], **other)(loglik.start)

    value, gradients = jax.jit(jax.value_and_grad(function))(data)
    assert float(value) == pytest.approx(dense(**data), abs=1e-5 if is_exact else 1.0)
    for name in data.keys() - {"a"} if engine == "iterative" else data:
        change = data[name] * (data[name] if name == "a" else rng.uniform(0.5, 1.5, 50))
        expected = slope(lambda t, name=name, change=change: dense(**data | {name: data[name] + t * change}))
        assert abs(expected) > 1
        assert float((gradients[name] * change).sum()) == pytest.approx(expected, rel=1e-5, abs=0.6 * (not is_exact))


def test_an_engine_that_cannot_carry_a_tangent_raises():
    complete = STUDY.records.dropna(subset=["a", "b"])
    spectral = reml.likelihood("a + b ~ x + genetic(animal)", complete, kinship=KINSHIP, engine="spectral")
    with pytest.raises(InputError, match="engine='dense'"):
        spectral.with_data(weights=np.ones(len(complete)))
    with pytest.raises(InputError, match="cannot be replaced here"):
        make("iterative").with_data(relationships={GENETIC: STUDY.a})
    narrow = make("sparse", FORMULA.replace("animal", "animal, rank=1"))
    with pytest.raises(InputError, match="at rank 1, so its whole matrix cannot be traced"):
        jax.grad(narrow.at)(GIVEN)
    with pytest.raises(InputError, match="not of that form"):
        narrow.at(GIVEN)


@slow
def test_loadings_stand_for_a_term_of_reduced_rank():
    loglik, loadings = make("sparse", FORMULA.replace("animal", "animal, rank=1")), np.array([[1.0], [-0.5]])
    value, gradient = jax.value_and_grad(lambda own: loglik.at(GIVEN | {GENETIC: {"loadings": own}}))(loadings)
    expected = [dense(GIVEN | {GENETIC: np.outer(*[loadings + t] * 2)}) for t in (0, 1e-6, -1e-6)]
    np.testing.assert_allclose([value, loglik.at(GIVEN | {GENETIC: loadings @ loadings.T})], expected[0], atol=1e-5)
    assert float(gradient.sum()) == pytest.approx((expected[1] - expected[2]) / 2e-6, rel=1e-5)


class Compound(NamedTuple):
    deviations: np.ndarray
    angle: float


def compound(own):
    return own.deviations[:, None] * jnp.array([[1, 0], [jnp.sin(own.angle), jnp.cos(own.angle)]])


FOUR = make_study(2, animals=40, rows=60, traits=4, missing=0)
APART = FOUR.records.assign(
    a=FOUR.records.a.where(FOUR.records.sex == "F"), b=FOUR.records.b.where(FOUR.records.sex == "M")
)
MODELS = {
    "specific": ("a + b + c + d ~ genetic(animal, rank=1, specific=True) + iid(pen, rank=2)", FOUR.records, {}),
    "classes and a curve": (
        "a + b ~ iid(pen, diagonal=True) + residual(by=sex, basis=legendre(age, 3))",
        FOUR.records,
        {},
    ),
    "zeros": ("a + b + c ~ genetic(animal)", APART, {}),
    "a structure": (
        FORMULA,
        FOUR.records,
        {"structures": {GENETIC: reml.Structure(compound, Compound(np.ones(2), 0.2))}},
    ),
}


@pytest.mark.parametrize("case", MODELS)
def test_parameters_undo_covariances_and_each_has_a_name(case):
    formula, records, options = MODELS[case]
    loglik = reml.likelihood(formula, records, pedigree=FOUR.pedigree, **options)
    theta = loglik.start * np.random.default_rng(0).uniform(0.8, 1.2, len(loglik.start)) + 0.02
    named = jax.device_get(jax.jit(reml.Likelihood.covariances)(loglik, theta))
    np.testing.assert_allclose(loglik.parameters(named), theta, atol=1e-5)

    slopes = jax.jit(jax.jacfwd(reml.Likelihood.covariances, 1))(loglik, theta)
    assert len(set(loglik.names)) == len(theta)
    for at, name in enumerate(loglik.names):
        assert any(name.startswith(term) for term, own in slopes.items() if np.any(own[..., at]))
    if case == "zeros":
        with pytest.raises(InputError, match="No parameters of this model give that value of residual"):
            loglik.parameters({"residual": np.eye(3) + 0.3})


@slow
def test_many_traits_take_loadings_or_matrices():
    case, study = many_traits.CASES["specific"], many_traits.make_study(1)
    loglik = reml.likelihood(case.formula, study.records, pedigree=study.pedigree)
    rng, scale = np.random.default_rng(0), np.geomspace(0.3, 30, 13)
    parts = {
        name: {"loadings": scale[:, None] * rng.normal(size=(13, rank)), "specific": scale**2 * rng.uniform(1, 2, 13)}
        for name, rank in ((GENETIC, 2), ("residual", 1))
    }
    matrices = {name: own["loadings"] @ own["loadings"].T + np.diag(own["specific"]) for name, own in parts.items()}
    found = jax.jit(loglik.at)(parts), loglik.at(matrices), loglik(loglik.parameters(parts))
    np.testing.assert_allclose(found, many_traits.dense(case, study, matrices).loglik, atol=1e-6)
    assert loglik.names[0] == f"{GENETIC}.loadings[0, 0]" and loglik.names[-1] == "residual.specific[12]"


@slow
def test_a_structure_of_a_pytree_has_its_estimates_by_name(tmp_path):
    records, start = make_study(11, animals=90, rows=120, missing=0), Compound(np.ones(2), 0.2)
    options = {"pedigree": records.pedigree, "engine": "spectral"}
    plain = reml.fit("a + b ~ genetic(animal)", records.records, **options)
    fit = reml.fit(plain.formula, records.records, structures={GENETIC: reml.Structure(compound, start)}, **options)
    fit.save(tmp_path / "fit.jaxgen")
    own, part = load(tmp_path / "fit.jaxgen").components[GENETIC].parameters, plain.components[GENETIC]
    np.testing.assert_allclose(own.estimate["deviations"] ** 2, np.diag(part.covariance), rtol=1e-4)
    assert np.cos(own.estimate["angle"]) * own.se["angle"] == pytest.approx(part.correlation_se[0, 1], rel=1e-3)
    assert "deviations[1]" in str(fit) and float(fit.likelihood()(fit.likelihood().start)) == pytest.approx(fit.loglik)


def test_likelihood_takes_every_argument_of_fit():
    defaults = {name: own.default for name, own in inspect.signature(reml.fit).parameters.items()}
    loglik = reml.likelihood(**defaults | {"formula": FORMULA, "data": STUDY.records, "kinship": KINSHIP})
    np.testing.assert_array_equal(loglik.start, make("auto").start)
    for options in ({"starts": 3}, {"checkpoint": "fit.toml"}):
        with pytest.raises(InputError, match="makes no search yet"):
            make(**options)
    first, second = (make("iterative", seed=seed, monte_carlo_error=0.2)._objective.engine for seed in (1, 2))
    assert first.probes == 35 and not np.array_equal(first.key, second.key)


@slow
def test_the_penalty_and_the_limit_on_evaluations_govern_maximise():
    loglik, fit = make(penalty=True), reml.fit(FORMULA, STUDY.records, kinship=KINSHIP, penalty=True, starts=1)
    top = loglik.maximise()
    chex.assert_trees_all_close(loglik.covariances(top), fit.covariances, atol=1e-4)
    assert float(loglik(top)) == pytest.approx(fit.loglik, abs=1e-4) and loglik.penalty(top) > 1e-3
    np.testing.assert_allclose(jax.grad(lambda theta: loglik(theta) - loglik.penalty(theta))(top), 0, atol=1e-4)
    assert np.isnan(make(penalty=True, max_evaluations=2).maximise()).all()


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda own: own(own.start[1:]), r"parameters must have the shape \(9,\), not \(8,\)"),
        (lambda own: own.covariances(np.ones((2, 9))), r"parameters must have the shape \(9,\)"),
        (lambda own: own(own.start, own.records.T), r"records must have the shape \(50, 2\), not \(2, 50\)"),
        (lambda own: jax.jit(own.maximise)(own.records[1:]), "records must have the shape"),
        (lambda own: own.at({GENETIC: np.eye(3)}), r"must have the shape \(2, 2\), not \(3, 3\)"),
        (lambda own: own.at({GENETIC: {"loadings": np.ones((3, 1))}}), r"loadings of genetic\(animal\) must have"),
        (lambda own: own.at({"iid(herd)": np.eye(2)}), "no part of the model"),
        (lambda own: own.at({GENETIC: [[1, 2], [2, 1]]}), "not positive semidefinite"),
        (lambda own: own.at(own.start), "as a dict by term"),
        (lambda own: jax.jit(own.parameters)(GIVEN), "cannot be traced"),
        (lambda own: own.with_data(weights=np.ones(49)), "weights must have the shape"),
        (lambda own: own.with_data(weights=np.zeros(50)), "positive number"),
        (lambda own: own.with_data(covariates={"age": np.ones(50)}), "Those are 'Intercept', 'x'"),
        (lambda own: own.with_data(relationships={GENETIC: np.eye(3)}), r"must have the shape \(40, 40\)"),
    ],
)
def test_bad_arguments_are_input_errors(call, words):
    with pytest.raises(InputError, match=words):
        call(make())
