"""The shapes that a kernel takes. A wrong one is an `InputError`, where broadcasting might give a wrong number."""

import functools
import inspect
from collections.abc import Callable, Iterator, Mapping
from typing import Any, ParamSpec, TypeVar

import numpy as np

from jaxgen.core.errors import InputError

P = ParamSpec("P")
T = TypeVar("T")
Pattern = str | Mapping[str, str]


def takes(**patterns: Pattern) -> Callable[[Callable[P, T]], Callable[P, T]]:
    """Check a function's arguments, in this order, when it is called or traced.

    A pattern is like "m n n". A letter keeps one size throughout, and "m*n" is arithmetic on sizes that are known.
    Leading axes "..." must broadcast together, and "*" may be any. "n |" allows one number too. A named tuple takes one
    pattern for all its fields, or a dict of them. None and functions are passed over.
    """

    def decorate(function: Callable[P, T]) -> Callable[P, T]:
        signature = inspect.signature(function)

        @functools.wraps(function)
        def checked(*args: P.args, **kwargs: P.kwargs) -> T:
            given, sizes = signature.bind(*args, **kwargs).arguments, Sizes(function.__name__)
            for name, pattern in patterns.items():
                for part in _parts(name, given.get(name), pattern):
                    sizes.check(*part)
            return function(*args, **kwargs)

        return checked

    return decorate


def _parts(name: str, value: Any, pattern: Pattern) -> Iterator[tuple[str, Any, str]]:
    if value is None or callable(value):
        return
    if isinstance(pattern, str) and not hasattr(value, "_fields"):
        yield name, value, pattern
        return
    for field, own in (dict.fromkeys(value._fields, pattern) if isinstance(pattern, str) else pattern).items():
        if not hasattr(value, field):
            raise InputError(f"`{name}` must have the fields {', '.join(pattern)}; it is a {type(value).__name__}.")
        yield f"{name}.{field}", getattr(value, field), own


class Sizes:
    """The sizes that one call's arguments have shown so far."""

    def __init__(self, function: str, **known: int) -> None:
        self._function, self._known, self._leading = function, known, tuple[int, ...]()

    def check(self, name: str, value: Any, pattern: str) -> None:
        try:
            shape = _shape(value)
        except ValueError:
            raise InputError(f"In {self._function}, `{name}` must be an array, with rows of one length.") from None
        if any(self._fits(shape, one.split()) for one in pattern.split("|")):
            return
        axes = pattern.split("|")[0].split()
        known = [f"{letter} = {size}" for letter, size in self._known.items() if letter in pattern]
        known += [f"... broadcasts with {self._leading}"] * bool("..." in axes and self._leading)
        wanted = f"({', '.join(axes).replace('*,', '...,')})" + (f", where {' and '.join(known)}" if known else "")
        raise InputError(f"In {self._function}, `{name}` must have the shape {wanted}; it has {shape}.")

    def _fits(self, shape: tuple[int, ...], axes: list[str]) -> bool:
        kind, known, leading = axes.pop(0) if axes[:1] in (["..."], ["*"]) else "", dict(self._known), self._leading
        if (extra := len(shape) - len(axes)) < 0 or (extra and not kind):
            return False
        for axis, size in zip(axes, shape[extra:], strict=True):
            if size != (known.setdefault(axis, size) if axis.isidentifier() else eval(axis, {}, known)):
                return False
        try:
            leading = np.broadcast_shapes(leading, shape[:extra]) if kind == "..." else leading
        except ValueError:
            return False
        self._known, self._leading = known, leading
        return True


def _shape(value: Any) -> tuple[int, ...]:
    """A list may hold traced numbers, which NumPy cannot take."""
    if not isinstance(value, list | tuple):
        return tuple(np.shape(value))
    if len(shapes := set(map(_shape, value))) > 1:
        raise ValueError
    return (len(value), *next(iter(shapes), ()))
