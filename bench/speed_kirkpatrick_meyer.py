"""The simulation of Kirkpatrick & Meyer (2004), Genetics 168:2295, with every fit made by the project's optimiser.

Each replicate has 100 unrelated individuals at five ages, from the mouse covariance function plus an error variance of
625 (inferred from the paper's range of error shares). It is fitted at ranks 1 to 3 from one fixed start that knows
nothing of the answer. The model also has a closed-form maximum, which serves only as the check.
"""

import os
import time
from collections.abc import Iterator

import jax
import numpy as np

from bench.harness import Row
from jaxgen.core.precision import in_float64
from jaxgen.covfun import kernels
from jaxgen.numerics.bases import gauss_legendre, legendre
from jaxgen.runner.replicates import run_replicates

BASIS = legendre(3, (2, 4))
MOUSE = np.array([[436.0, 522.3, 424.2], [522.3, 808.0, 664.7], [424.2, 664.7, 558.0]])
TRUTH = np.linalg.solve(BASIS.values([2, 3, 4]), np.linalg.solve(BASIS.values([2, 3, 4]), MOUSE).T)
PHI = BASIS.values(np.linspace(2, 4, 5))
INDIVIDUALS, ERROR_VARIANCE, RANKS = 100, 625.0, (1, 2, 3)
BLIND_START = np.diag([400.0, 200.0, 100.0])
BATCH = 32  # A batch waits for its slowest fit, so a wide one gains nothing.

PRINTED = {
    "function error, %": "15",
    "PC 1 angle, degrees": "2.7",
    "eigenvalue 1 error, %": "14",
    "eigenvalue 1 bias, %": "-1 to 0",
    "PC 2 angle, degrees": "28",
    "eigenvalue 2 error, %": "83 to 90",
    "PC 3 angle, degrees": "29",
    "eigenvalue 3 error, %": "190 (the closed form does not give it either)",
    "error variance error, %": "not given",
}


def replicate(key: jax.Array, root: jax.Array, phi: jax.Array, rank: jax.Array) -> dict[str, jax.Array]:
    """Simulate one data set and fit it. Equal keys give equal data at every rank."""
    records = jax.random.normal(key, (INDIVIDUALS, len(phi))) @ root.T
    sample, df = records.T @ records / INDIVIDUALS, np.array([float(INDIVIDUALS)])
    found = kernels.wishart_fit(
        sample[None], df, np.ones(1), phi, BLIND_START, rank=rank, residual="constant", tolerance=1e-9
    )
    return {
        "sample": sample,
        "coefficients": found.coefficients,
        "error": found.residual[0, 0],
        "deviance": found.deviance,
        "converged": found.converged,
    }


@in_float64
def simulate(rank: int, count: int, phi: np.ndarray = PHI) -> dict[str, np.ndarray]:
    root = np.linalg.cholesky(phi @ TRUTH @ phi.T + ERROR_VARIANCE * np.eye(len(phi)))
    args = (root, phi, np.array(rank))
    return run_replicates(replicate, count, seed=2004, args=args, batch=BATCH, description=f"Rank {rank}")


def closed_form(samples: np.ndarray, rank: int) -> tuple[np.ndarray, np.ndarray]:
    """The exact coefficients and deviance: the leading axes of the sample, within the span of the basis."""
    n = len(PHI)
    q, r = np.linalg.qr(PHI)
    values, vectors = np.linalg.eigh(q.T @ samples @ q)
    values, vectors, trace = values[:, ::-1], vectors[:, :, ::-1], np.trace(samples, axis1=1, axis2=2)
    error, kept = trace / n, np.zeros(len(samples), int)
    for j in range(1, rank + 1):
        rest = (trace - values[:, :j].sum(1)) / (n - j)
        error, kept = np.where(values[:, j - 1] > rest, rest, error), np.where(values[:, j - 1] > rest, j, kept)
    signal = np.where(np.arange(len(r)) < kept[:, None], values - error[:, None], 0.0)
    axes = np.linalg.solve(r, vectors)
    coefficients = (axes * signal[:, None]) @ axes.mT
    ratio = np.linalg.solve(PHI @ coefficients @ PHI.T + error[:, None, None] * np.eye(n), samples)
    return coefficients, INDIVIDUALS * (np.trace(ratio, axis1=1, axis2=2) - np.linalg.slogdet(ratio)[1] - n)


def errors(coefficients: np.ndarray, error: np.ndarray, rank: int) -> dict[str, float]:
    """The paper's measures, averaged over replicates."""
    ages, weights = gauss_legendre(2, 4, 20)
    phi = BASIS.values(ages)
    relative = np.abs(phi @ coefficients @ phi.T / (phi @ TRUTH @ phi.T) - 1)
    found = {"function error, %": 100 * (weights @ relative @ weights).mean() / weights.sum() ** 2}
    (values, vectors), (true_values, true_vectors) = np.linalg.eigh(coefficients), np.linalg.eigh(TRUTH)
    for j in range(1, rank + 1):
        cosines = np.abs(vectors[:, :, -j] @ true_vectors[:, -j]).clip(max=1)
        found[f"PC {j} angle, degrees"] = np.degrees(np.arccos(cosines)).mean()
        found[f"eigenvalue {j} error, %"] = 100 * np.abs(values[:, -j] / true_values[-j] - 1).mean()
    found["eigenvalue 1 bias, %"] = 100 * (values[:, -1] / true_values[-1] - 1).mean()
    found["error variance error, %"] = 100 * np.abs(error / ERROR_VARIANCE - 1).mean()
    return found


def multivariate_errors(samples: np.ndarray) -> list[float]:
    """The errors of the matrix, of PC 1 and of eigenvalue 1, and its bias, if the ages are taken as separate traits."""
    truth, estimates = PHI @ TRUTH @ PHI.T, samples - ERROR_VARIANCE * np.eye(len(PHI))
    (values, vectors), (true_values, true_vectors) = np.linalg.eigh(estimates), np.linalg.eigh(truth)
    angle = np.degrees(np.arccos(np.abs(vectors[:, :, -1] @ true_vectors[:, -1]).clip(max=1))).mean()
    excess = 100 * (values[:, -1] / true_values[-1] - 1)
    return [100 * np.abs(estimates / truth - 1).mean(), angle, np.abs(excess).mean(), excess.mean()]


def measure(quick: bool) -> Iterator[Row]:
    count = 500 if quick else 10_000
    jax.config.update("jax_enable_compilation_cache", False)
    jax.config.update("jax_num_cpu_devices", os.cpu_count() or 1)  # As the command line does.
    started = time.perf_counter()
    fits = {rank: simulate(rank, count) for rank in RANKS}
    seconds, started = time.perf_counter() - started, time.perf_counter()
    exact = {rank: closed_form(fits[rank]["sample"], rank) for rank in RANKS}
    baseline = f"closed form in NumPy, {time.perf_counter() - started:.2f} s"
    work = f"Kirkpatrick & Meyer 2004: {count:,} replicates at ranks 1 to 3, compiles included"
    yield Row(work, f"{seconds:.1f} s", baseline, "30 s", None if quick else seconds < 30)

    failed = sum(int((~fits[rank]["converged"]).sum()) for rank in RANKS)
    gap = max(np.abs(fits[rank]["deviance"] - exact[rank][1]).max() for rank in RANKS) / 2
    ours = f"within {gap:.1e}; {failed} not converged"
    yield Row("  log-likelihood of every fit", ours, "closed form", "0.001", bool(gap < 1e-3 and not failed))

    measures = [errors(fits[rank]["coefficients"], fits[rank]["error"], rank) for rank in RANKS]
    for name, printed in PRINTED.items():
        ours = " / ".join(f"{found[name]:.2f}" if name in found else "-" for found in measures)
        yield Row(f"  {name}, at ranks 1 / 2 / 3", ours, f"printed: {printed}", "", None)

    ours = " / ".join(f"{value:.2f}" for value in multivariate_errors(fits[1]["sample"]))
    work = "  ages as separate traits: matrix error / PC 1 angle / eigenvalue 1 error / its bias"
    yield Row(work, ours, "printed: 20 / 5.5 / 14 / 3.8", "", None)
    more = simulate(1, count, BASIS.values(np.linspace(2, 4, 9)))
    nine, names = (
        errors(more["coefficients"], more["error"], 1),
        ("function error, %", "eigenvalue 1 error, %", "PC 1 angle, degrees"),
    )
    ours = " / ".join(f"{100 * (1 - nine[name] / measures[0][name]):.0f}" for name in names)
    yield Row(
        "  nine ages, rank 1: % less error in function / eigenvalue 1 / angle", ours, "printed: 11 / 10 / 18", "", None
    )
