"""The checks on the arguments of public calls. `what` starts the sentence of a message."""

import numbers
from collections.abc import Collection

import numpy as np

from jaxgen.core.errors import InputError
from jaxgen.core.limits import check_limit

LARGEST_WHOLE = 2**63 - 1


def check_whole(what: str, value: object, lowest: int, highest: int = LARGEST_WHOLE) -> int:
    whole = int(value) if isinstance(value, numbers.Integral) and not isinstance(value, bool) else lowest - 1
    if not lowest <= whole <= highest:
        allowed = f", {lowest} or more" if whole <= highest == LARGEST_WHOLE else f" from {lowest} to {highest:,}"
        raise InputError(f"{what} must be a whole number{allowed}, not {value!r}.")
    return whole


def check_seed(seed: object) -> int:
    return check_whole("The seed", seed, 0)


def check_replicates(count: object, lowest: int, what: str = "The number of replicates") -> int:
    check_limit("replicates", whole := check_whole(what, count, lowest))
    return whole


def check_number(what: str, value: object, low: float, high: float) -> float:
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or not low <= float(value) <= high:
        raise InputError(f"{what} must be a number from {low:g} to {high:g}, not {value!r}.")
    return float(value)


def check_share(what: str, value: object) -> float:
    if not isinstance(value, numbers.Real) or not 0 < float(value) < 1:
        raise InputError(f"{what} must lie between 0 and 1, not {value!r}.")
    return float(value)


def check_level(level: object) -> float:
    return check_share("The level", level)


def check_choice(what: str, value: object, choices: Collection[str]) -> None:
    if not isinstance(value, str) or value not in choices:
        raise InputError(f"{what} must be one of {', '.join(choices)}; not {value!r}.")


def finite_array(what: str, values: object, shape: tuple[int, ...] | None = None) -> np.ndarray:
    """Return a float64 copy, of the given shape if there is one."""
    try:
        array = np.array(values, dtype=np.float64)
    except (TypeError, ValueError):
        raise InputError(f"{what} must be an array of numbers, with rows of one length.") from None
    if shape is not None and array.shape != shape:
        raise InputError(f"{what} must have the shape {shape}, not {array.shape}.")
    if not np.isfinite(array).all():
        raise InputError(f"{what} must hold finite numbers only.")
    return array
