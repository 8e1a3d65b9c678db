"""Pooled blocks against the spectral engine's whole ones."""

from dataclasses import replace

import jax
import numpy as np
import pytest

from jaxgen.core.compiling import host_jit
from jaxgen.reml.covariance.parameters import Covariances
from jaxgen.reml.engines.pooled import make_pooled
from jaxgen.reml.engines.spectral import Spectral

RNG = np.random.default_rng(0)
EIGENVALUES = {
    "half sibs": np.r_[np.full(40, 3.25), np.full(472, 0.75)] + 1e-15 * RNG.normal(size=512),
    "a pedigree": np.geomspace(0.2, 60, 512),
    "markers and repeats": np.r_[np.zeros(200), np.geomspace(1e-5, 100, 312)],
}


@host_jit
def terms(engine, genetic, residual, y):
    at = Covariances((), (genetic,), residual[None], None)
    slopes = jax.tree.map(lambda leaf: np.random.default_rng(leaf.ndim).normal(size=(*leaf.shape, 3)), at)
    state = engine.factorise(at, y)
    return state.value, jax.grad(engine.envelope)(at, y, state), engine.information(at, slopes, state)


@pytest.mark.parametrize("design", EIGENVALUES)
def test_value_gradient_and_information_at_heritabilities_from_0_to_1(design):
    live = 1.0 * (np.arange(512) % 100 > 0)
    values = np.where(live, EIGENVALUES[design], 1)
    whole = Spectral(np.zeros((0, 512)), values, live, np.zeros((1, 512)), np.float64(7))
    pooled, y = make_pooled(whole), RNG.normal(size=(2, 512)) * np.sqrt(1 + EIGENVALUES[design]) * live
    assert (pooled.live != 0).sum() == 2 if design == "half sibs" else len(pooled.live) < 80
    for share in (0, 1e-4, 0.4, 1 - 1e-6):
        matrices = share * np.array([[1, 0.5], [0.5, 2]]), (1 - share) * np.array([[2, -0.3], [-0.3, 1]])
        found, expected = terms(pooled, *matrices, pooled.pool(y)), terms(whole, *matrices, y)
        for one, other in zip(jax.tree.leaves(found), jax.tree.leaves(expected), strict=True):
            np.testing.assert_allclose(one, other, atol=1e-8 * np.abs(other).max())


def test_a_few_blocks_are_left_as_they_are():
    whole = Spectral(np.zeros((0, 64)), np.geomspace(0.2, 60, 64), np.ones(64), np.zeros((1, 64)), np.float64(0))
    assert make_pooled(whole) is None and make_pooled(replace(whole, eigenvalues=np.zeros(64))).live.max() == 64
