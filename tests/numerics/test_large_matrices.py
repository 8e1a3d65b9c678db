"""Past `blas.SAFE_ORDER`, made small here, Cholesky factors keep away from threaded LAPACK."""

import jax
import numpy as np
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

from jaxgen.numerics import blas, dense


@pytest.mark.parametrize("order", [40, 43])
def test_panels_give_the_factor_of_lapack(monkeypatch, order):
    monkeypatch.setattr(blas, "SAFE_ORDER", 32)
    root = np.random.default_rng(0).normal(size=(2, order, order + 3))
    matrices = root @ root.mT
    matrices[1, -1, -1] = 0
    with jax.enable_x64(True):
        assert str(jax.make_jaxpr(dense.cholesky)(matrices[0])).count("triangular_solve") >= 4
        good, indefinite = np.asarray(jax.jit(jax.vmap(dense.cholesky))(matrices))
    np.testing.assert_allclose(good, np.linalg.cholesky(matrices[0]), atol=1e-12)
    assert np.isnan(indefinite[-1, -1])


def test_a_large_order_gets_one_thread_for_a_while():
    def threads():
        return {one["num_threads"] for one in threadpool_info() if one["internal_api"] == "openblas"}

    with threadpool_limits(2):
        if threads() != {2}:
            pytest.skip("NumPy does not use a threaded OpenBLAS here")
        with blas.safe_threads(blas.SAFE_ORDER):
            assert threads() == {2}
        with blas.safe_threads(17_000):
            assert threads() == {1}
        assert threads() == {2}
