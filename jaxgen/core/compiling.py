"""`jit` for calls from the host, with CPU options that shorten the compile, which is most of a small fit's time."""

import functools
from collections.abc import Callable, Mapping
from typing import TypeVar

import jax
import numpy as np

from jaxgen.core import platforms
from jaxgen.core.tracing.traces import kept

T = TypeVar("T")

# XLA's older emitters compile our kernels 40% sooner, and the code runs as fast.
_SOONER = {"xla_cpu_use_fusion_emitters": False}
_SOONEST = _SOONER | {"xla_backend_optimization_level": 0}
# The newer emitters run loops of gathers a third faster, and XLA's own sums beat its library's on long, thin arrays.
_FASTER = {"xla_cpu_experimental_ynn_fusion_type": ""}
# Lanes fill the widest vectors that a processor has.
_WIDER = _SOONER | {"xla_cpu_prefer_vector_width": 512}
_unknown: set[str] = set()  # options that this version of XLA has refused


def host_jit(function: Callable[..., T]) -> Callable[..., T]:
    """Like `jax.jit`, but it cannot be called inside another JAX transformation. Its trace is kept on disk."""
    return _with_options(kept(function), _SOONER)


def quick_jit(function: Callable[..., T]) -> Callable[..., T]:
    """Like `host_jit`, for small functions: it compiles three times sooner still, and runs a few times slower."""
    return _with_options(kept(function), _SOONEST)


def long_jit(function: Callable[..., T]) -> Callable[..., T]:
    """Like `host_jit`, for iterative solves that run for longer than they take to compile."""
    return _with_options(kept(function), _FASTER)


def lanes_jit(function: Callable[..., T]) -> Callable[..., T]:
    """For a program that works on `lanes`. It must see to keeping its own trace."""
    return _with_options(function, _WIDER)


def fetched(results: T) -> T:
    """Wait for results in a way that hears Ctrl-C, and return NumPy's. On a CPU, `device_get` takes longer."""
    leaves, tree = jax.tree.flatten(results)
    for leaf in leaves[:1]:
        leaf.block_until_ready()
    return jax.tree.unflatten(tree, map(np.asarray, leaves)) if platforms.on_cpu() else jax.device_get(results)


def _with_options(function: Callable[..., T], options: Mapping[str, int | str]) -> Callable[..., T]:
    @functools.cache
    def jitted(names: frozenset[str]) -> Callable[..., T]:
        return jax.jit(function, compiler_options={name: options[name] for name in sorted(names)})

    @functools.wraps(function)
    def call(*args: object) -> T:
        names = frozenset(options.keys() - _unknown if platforms.on_cpu() else ())
        try:
            return jitted(names)(*args)
        except jax.errors.JaxRuntimeError as error:
            if not (refused := {name for name in names if name in str(error)}):
                raise
            _unknown.update(refused)
            return call(*args)

    return call
