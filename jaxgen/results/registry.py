"""The classes that a saved result may hold, by the names that its file gives them."""

import dataclasses
from collections.abc import Callable
from typing import TypeVar

C = TypeVar("C", bound=type)

CLASSES: dict[str, type] = {}
KINDS: dict[type, str] = {}


def stored(kind: str) -> Callable[[C], C]:
    """Mark a frozen dataclass as storable under `kind`. That name and the field names become part of the format."""

    def register(cls: C) -> C:
        if not dataclasses.is_dataclass(cls):
            raise TypeError(f"@stored goes above @dataclass, on {cls.__name__}.")
        earlier = CLASSES.get(kind, cls)
        if (earlier.__module__, earlier.__qualname__) != (cls.__module__, cls.__qualname__):
            raise TypeError(f"{earlier.__name__} is already stored as {kind}.")
        CLASSES[kind] = cls
        KINDS[cls] = kind
        return cls

    return register


def stored_fields(cls: type) -> list[dataclasses.Field[object]]:
    """Return the fields that go into a file."""
    return [field for field in dataclasses.fields(cls) if field.init and field.metadata.get("stored", True)]
