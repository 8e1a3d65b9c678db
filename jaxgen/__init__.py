"""Differentiable estimation for quantitative and population genetics.

The subjects are `jaxgen.reml`, `jaxgen.relatives`, `jaxgen.covfun`, `jaxgen.alleles` and `jaxgen.evolution`. Each is
imported when it is first used, so `import jaxgen` is instant and changes no setting of JAX.
"""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from jaxgen import alleles, covfun, evolution, plot, relatives, reml
    from jaxgen.core.errors import InputError
    from jaxgen.core.progress import show_progress
    from jaxgen.io.options import ReadOptions
    from jaxgen.results.archive import load

__version__ = "0.1.0"
__all__ = [
    "InputError",
    "ReadOptions",
    "alleles",
    "covfun",
    "evolution",
    "load",
    "plot",
    "relatives",
    "reml",
    "show_progress",
]

_HOMES = {
    "InputError": "core.errors",
    "ReadOptions": "io.options",
    "load": "results.archive",
    "show_progress": "core.progress",
}


def __getattr__(name: str) -> Any:
    if name in _HOMES:
        return getattr(importlib.import_module(f"jaxgen.{_HOMES[name]}"), name)
    if name in __all__:
        return importlib.import_module(f"jaxgen.{name}")
    raise AttributeError(f"module 'jaxgen' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
