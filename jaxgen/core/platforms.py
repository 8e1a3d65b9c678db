"""The kind of device that a job will run on."""

import jax


def local_devices() -> list[jax.Device]:
    """Return this process's devices, or the one that `jax.default_device` has picked."""
    chosen = jax.config.jax_default_device  # type: ignore[attr-defined]
    return jax.local_devices(backend=chosen) if chosen is None or isinstance(chosen, str) else [chosen]


def on_cpu() -> bool:
    return local_devices()[0].platform == "cpu"


def accelerator_memory() -> int | None:
    """Return the bytes of one device; None on a CPU."""
    return None if on_cpu() else (local_devices()[0].memory_stats() or {}).get("bytes_limit", 2**32)
