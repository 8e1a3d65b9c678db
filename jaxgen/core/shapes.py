"""Array sizes rounded up to a few classes, so that data sets of about one size share compiled code."""

from dataclasses import dataclass, field, fields, is_dataclass, replace
from typing import Any, TypeVar, dataclass_transform

import jax
import numpy as np
from numpy.typing import DTypeLike

T = TypeVar("T")

# Below this, padding costs less than a compile; above it, classes are an eighth apart.
SMALL = 1 << 14


def size_class(size: int, least: int = 1, weight: float = 1) -> int:
    """Round up an array length whose padding costs little; `weight` says how many times more than usual."""
    size = max(int(size), least, 1)
    return _round_up(size, 0 if size * weight <= SMALL else 3)


def tight_class(size: int, least: int = 1) -> int:
    """Round up a length whose padding is worked on in full, such as the order of a dense matrix."""
    size = max(int(size), least, 1)
    return _round_up(size, 0 if size <= 128 else 1 if size <= 512 else 3 if size <= 2048 else 5)


def _round_up(size: int, bits: int) -> int:
    unit = 1 << max(0, size.bit_length() - 1 - bits)
    return -(-size // unit) * unit


def padded(array: np.ndarray, length: int, fill: float = 0, dtype: DTypeLike | None = None) -> np.ndarray:
    """Return `array` lengthened along its first axis."""
    result = np.full((length, *array.shape[1:]), fill, dtype or array.dtype)
    result[: len(array)] = array
    return result


def static(**options: Any) -> Any:
    """Mark a field of a `pytree` as part of its shape: hashable, and known when compiling."""
    return field(metadata={"static": True}, **options)


def whole(**options: Any) -> Any:
    """Mark a field of a `pytree` that holds a mask or counts. It may be kept in floats, but has no derivative."""
    return field(metadata={"whole": True}, **options)


def with_whole_numbers(tree: Any) -> Any:
    """Return the tree with its `whole` fields as integers, so that every float left in it is a real quantity."""

    def converted(node: Any) -> Any:
        if not is_dataclass(node):
            return node
        parts = {one: getattr(node, one.name) for one in fields(node) if not one.metadata.get("static")}
        changes = {
            one.name: jax.tree.map(lambda leaf: np.asarray(leaf, np.int32), part)
            if one.metadata.get("whole")
            else with_whole_numbers(part)
            for one, part in parts.items()
        }
        return replace(node, **changes)  # type: ignore[type-var]

    return jax.tree.map(converted, tree, is_leaf=is_dataclass)


@dataclass_transform(frozen_default=True, field_specifiers=(static, whole, field))
def pytree(cls: type[T]) -> type[T]:
    """Make a frozen dataclass that passes through `jit` and `vmap` as an argument."""
    return jax.tree_util.register_dataclass(dataclass(frozen=True, eq=False)(cls))
