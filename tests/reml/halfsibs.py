"""Balanced half-sibs, whose maximum at every rank has a closed form (Amemiya 1985)."""

from typing import NamedTuple

import jax
import numpy as np
import pandas as pd
import scipy.linalg

FORMULA = "a + b ~ 1 + genetic(animal)"
GENETIC = "genetic(animal)"
SIRES, OFFSPRING = 30, 8


class Study(NamedTuple):
    records: pd.DataFrame
    pedigree: pd.DataFrame


def halfsib_study(seed=3):
    rng, n = np.random.default_rng(seed), SIRES * OFFSPRING
    genetic, residual = np.array([[4.0, 20.0], [20.0, 160.0]]), np.array([[8.0, 10.0], [10.0, 600.0]])
    y = rng.multivariate_normal([5, 50], genetic / 4, SIRES).repeat(OFFSPRING, axis=0)
    y += rng.multivariate_normal([0, 0], residual + 3 * genetic / 4, n)
    animals, sires = [f"a{i}" for i in range(n)], [f"s{i // OFFSPRING}" for i in range(n)]
    return Study(
        pd.DataFrame({"animal": animals, "a": y[:, 0], "b": y[:, 1]}),
        pd.DataFrame({"id": animals, "sire": sires, "dam": "0"}),
    )


def closed_form(y, rank):
    """Return G, E and the restricted log-likelihood. They hold if that E is positive definite."""
    k, families = y.shape[1], y.reshape(SIRES, OFFSPRING, -1)
    free_between, free_within = SIRES - 1, SIRES * (OFFSPRING - 1)
    within = (families - families.mean(1, keepdims=True)).reshape(-1, k)
    m_between, m_within = OFFSPRING * np.atleast_2d(np.cov(families.mean(1).T)), within.T @ within / free_within
    roots, vectors = scipy.linalg.eigh(m_between, m_within)
    roots, axes = roots[::-1], np.linalg.inv(vectors).T[:, ::-1]
    kept = (np.arange(k) < rank) & (roots > 1)
    pooled = (free_between * roots + free_within) / (free_between + free_within)
    s_within, s_between = (axes * np.where(kept, own, pooled) @ axes.T for own in (1.0, roots))
    deviance = k * (len(y) - 1) * np.log(2 * np.pi) + k * np.log(len(y))
    for free, s, m in ((free_between, s_between, m_between), (free_within, s_within, m_within)):
        deviance += free * (np.linalg.slogdet(s)[1] + np.trace(np.linalg.solve(s, m)))
    genetic = 4 / OFFSPRING * (s_between - s_within)
    return genetic, s_within - 3 * genetic / 4, -deviance / 2


def simulated_records(engine, truth, seed, replicate):
    """Return the records (n, k) behind one replicate of the spectral engine, turned back from its layout."""
    y = jax.jit(type(engine).simulate)(engine, jax.random.fold_in(jax.random.key(seed), replicate), truth)
    return (np.asarray(engine.rotation) @ np.asarray(y).T)[: SIRES * OFFSPRING]
