"""Fitnesses, frequencies, generations and effective sizes, as users pass them."""

import math

import numpy as np

from jaxgen.core.checks import check_number, finite_array
from jaxgen.core.errors import InputError
from jaxgen.core.limits import check_limit
from jaxgen.core.messages import quoted
from jaxgen.numerics.algebra import unvech

LARGEST_NE = 1e12


def effective_size(ne: object) -> float | None:
    return None if ne is None else check_number("Ne", ne, 1, LARGEST_NE)


def floats(what: str, values: object) -> np.ndarray:
    """Return a new array of finite numbers, none negative."""
    array = finite_array(what, values)
    if not array.size or (array < 0).any():
        raise InputError(f"{what} must be finite numbers, none negative, not {quoted(array.tolist())}.")
    return array


def symmetric(what: str, values: object) -> np.ndarray:
    """Read a value for each genotype: a symmetric matrix, or its upper triangle row by row."""
    array = floats(what, values)
    k = len(array) if array.ndim == 2 else (math.isqrt(8 * array.size + 1) - 1) // 2
    if k < 2 or array.shape not in ((k, k), (k * (k + 1) // 2,)):
        raise InputError(
            f"{what} must be a square matrix for two or more alleles, or its upper triangle row by row (3 values for "
            f"two alleles, 6 for three), not {array.size} values."
        )
    check_limit("alleles", k)
    array = unvech(array) if array.ndim == 1 else array
    if not np.allclose(array, array.T, rtol=1e-9, atol=0):
        raise InputError(f"{what} must be symmetric, since genotypes A/B and B/A are the same.")
    if not array.any():
        raise InputError(f"{what} cannot all be 0.")
    return array


def starts(values: object, k: int) -> np.ndarray:
    """Read starting frequencies as rows (n, k). The last allele's may be left out."""
    array = np.atleast_2d(floats("Starting frequencies", values))
    if array.ndim == 2 and array.shape[1] == k - 1 and (array.sum(1) <= 1 + 1e-9).all():
        array = np.column_stack([array, np.maximum(1 - array.sum(1), 0)])
    if array.ndim != 2 or array.shape[1] != k or (abs(array.sum(1) - 1) > 0.011).any():
        raise InputError(f"A start needs {k} frequencies, one per allele, that sum to 1, not {quoted(array.tolist())}.")
    return array / array.sum(1, keepdims=True)


def times(values: object) -> np.ndarray:
    array = floats("Generations", values).ravel()
    check_limit("generations", math.ceil(array.max()))
    return array
