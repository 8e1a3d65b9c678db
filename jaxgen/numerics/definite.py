"""Whether a small symmetric matrix, on the host, is positive definite or semidefinite."""

import numpy as np

# An eigenvalue below this share of the largest counts as zero.
NEGLIGIBLE = 1e-8


def is_psd(matrix: np.ndarray) -> bool:
    values = np.linalg.eigvalsh(matrix)
    return bool(values[0] >= -NEGLIGIBLE * max(values[-1], 0.0))


def is_definite(matrix: np.ndarray) -> bool:
    """Judged on correlations, so that the units of the rows do not matter."""
    variances = np.diag(matrix)
    if not (variances > 0).all():
        return False
    values = np.linalg.eigvalsh(matrix / np.sqrt(variances) / np.sqrt(variances)[:, None])
    return bool(values[0] > 1e-14 * values[-1])


def least_eigenvalue(matrix: np.ndarray, variances: np.ndarray | None = None) -> float:
    """Return the least eigenvalue with each character in units of its standard deviation."""
    variances = np.abs(np.diag(matrix)) if variances is None else variances
    spread = np.sqrt(np.where(variances > 0, variances, variances.max() * 1e-12 or 1.0))
    return float(np.linalg.eigvalsh(matrix / np.outer(spread, spread))[0])
