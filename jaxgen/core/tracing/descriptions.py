"""Functions and pytrees written as JSON, so that another process can tell whether it has the same ones."""

import dataclasses
import functools
import hashlib
import sys
import types
from typing import Any

import jax
import numpy as np

from jaxgen.core.types import PyTree


class Undescribed(Exception):
    """It holds something that the package's source does not fix, such as a user's function."""


def describe(value: Any) -> Any:
    """Return what identifies a static value, given the package's source."""
    if value is None or type(value) in (bool, int, float, str) or isinstance(value, np.generic | np.dtype):
        return repr(value)
    if isinstance(value, jax.tree_util.PyTreeDef):
        return ["tree", describe(value.node_data()), *map(describe, value.children())]
    if isinstance(value, np.ndarray) and value.dtype.kind in "biuf":
        return [str(value.dtype), value.shape, hashlib.sha256(value.tobytes()).hexdigest()]
    if isinstance(value, functools.partial):
        return ["partial", *map(describe, (value.func, value.args, value.keywords))]
    if isinstance(value, tuple | list | dict):
        return [_name(type(value)), *map(describe, value.items() if isinstance(value, dict) else value)]
    if dataclasses.is_dataclass(value) and not isinstance(value, type):
        fields = (getattr(value, field.name) for field in dataclasses.fields(value) if field.compare)
        return [_name(type(value)), *map(describe, fields)]
    return _name(value)


def _name(value: Any) -> str:
    module, name = getattr(value, "__module__", None) or "", getattr(value, "__qualname__", "")
    if any(value is kind for kind in (tuple, list, dict, type(None))):
        return name
    if module.startswith("jaxgen."):
        if _find(module, name) is value:
            return f"{module}:{name}"
        if isinstance(value, types.FunctionType) and "<locals>" not in name and not value.__closure__:
            return f"{module}:{name}:{value.__code__.co_firstlineno}"  # A decorator has taken its name.
    raise Undescribed


def _find(module: str, name: str) -> Any:
    return functools.reduce(lambda owner, part: getattr(owner, part, None), name.split("."), sys.modules.get(module))


def outline(tree: PyTree) -> Any:
    """Return the nesting of tuples, lists, dicts and named tuples, with 0 for each array."""
    if tree is None or jax.tree_util.all_leaves([tree]):
        return None if tree is None else 0
    if type(tree) is dict and all(type(key) in (str, int) for key in tree):
        return ["dict", *([key, outline(part)] for key, part in tree.items())]
    if isinstance(tree, tuple | list):
        return [_name(type(tree)), *map(outline, tree)]
    raise Undescribed


def from_outline(node: Any) -> PyTree:
    """It makes nothing but those containers, whatever `node` says."""
    if not isinstance(node, list):
        return node
    kind, *parts = node
    if kind == "dict":
        return {key: from_outline(part) for key, part in parts}
    if kind in ("tuple", "list"):
        return (tuple if kind == "tuple" else list)(map(from_outline, parts))
    cls = _find(*kind.split(":"))
    if not (kind.startswith("jaxgen.") and isinstance(cls, type) and issubclass(cls, tuple)):
        raise Undescribed
    return tuple.__new__(cls, map(from_outline, parts))
