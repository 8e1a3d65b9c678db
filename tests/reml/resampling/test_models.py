"""Refits on the other engines, of models with every kind of part."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxgen import reml
from jaxgen.reml.resampling.bootstrap import bootstrap
from jaxgen.reml.resampling.samplers import draw_normal, make_sampler
from jaxgen.reml.specification.build import build_model
from tests.lowering import assert_batched_on_a_gpu
from tests.reml.dense import covariance_of_records

MATERNAL = "genetic(animal, dam)"
PENALTY = {"penalty": True}
STRUCTURE = {"structures": {"iid(herd)": reml.Structure(lambda t: t[0] * jnp.array([[1.0], [0.5]]), [0.5])}}
CASES = {
    "sparse": (f"y1 ~ 1 + {MATERNAL} + iid(herd) + residual(by=sex)", {"covariances": {"iid(herd)": [[0.4]]}}),
    "dense": ("y1 + y2 ~ 1 + genetic(animal) + iid(herd) + residual(basis=legendre(x, 2))", PENALTY | STRUCTURE),
}


@pytest.fixture(scope="module")
def herds():
    covariances = {MATERNAL: 2 * np.eye(4) + 0.4, "iid(herd)": [[4, 2], [2, 1]], "residual": 6 * np.eye(2)}
    study = reml.simulate(
        covariances, generations=2, sires=4, dams=2, offspring=2, repeats=3, levels={"herd": 6}, missing=0.1
    )
    return study.records.assign(x=np.linspace(0, 1, len(study.records))), study.pedigree


@pytest.mark.slow
@pytest.mark.parametrize("engine", CASES)
def test_refits_equal_single_fits_of_records_with_the_fitted_covariance(herds, engine):
    (records, pedigree), (formula, options) = herds, CASES[engine]
    fit = reml.fit(formula, records, pedigree=pedigree, engine=engine, **options)
    boot, model = bootstrap(fit, 8, seed=2, engine=engine), build_model(fit.inputs)
    assert boot.converged.all() and boot.engine == engine and list(boot.covariances) == list(fit.covariances)

    refitter, truth = make_sampler(fit, 8, engine=engine).args
    keys = jax.vmap(jax.random.fold_in, (None, 0))(jax.random.key(2), np.arange(4000, dtype=np.uint32))
    drawn = np.asarray(jax.jit(jax.vmap(lambda key: refitter.objective.engine.simulate(key, truth)))(keys))
    drawn, seen = drawn[:, : len(model.y)], np.isfinite(model.y)
    assert not drawn[:, ~seen].any()
    for replicate in range(3):
        again = records.copy()
        again.loc[model.rows, list(model.traits)] = np.where(seen, drawn[replicate], np.nan)
        alone = reml.fit(formula, again, pedigree=pedigree, engine=engine, **options)
        for name, matrix in alone.covariances.items():
            np.testing.assert_allclose(boot.covariances[name][replicate], matrix, atol=5e-3)

    if engine == "sparse":
        own = [fit.covariances[f"residual[{name}]"][0, 0] for name in model.residual.class_names]
        expected = covariance_of_records(model, fit.covariances | {"residual": 0.0})
        expected += np.diag(np.array(own)[model.residual.classes])
        scale = np.sqrt(np.outer(*[np.diag(expected)] * 2))
        np.testing.assert_allclose(np.cov(drawn[:, :, 0].T) / scale, expected / scale, atol=0.09)
        assert boot.components["iid(herd)"].covariance.se == pytest.approx(0, abs=1e-12)
    else:
        assert boot.interval(lambda c: c["residual.curve"]).se[0, 1] > 0
        assert bootstrap(fit, 8, method="normal").covariances["residual.curve"].std(0)[0, 1] > 0


def test_normal_draws_need_no_loop_on_a_gpu(fit):
    keys, args = jax.random.split(jax.random.key(0), 37), make_sampler(fit, 1, method="normal").args
    assert assert_batched_on_a_gpu(draw_normal, keys, *args).loops == 0
