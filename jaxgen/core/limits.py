"""Stated limits on the size of a job, and a check of memory before a large allocation."""

import os
import sys
from pathlib import Path

from jaxgen.core.errors import InputError

# Name -> (largest value allowed, what is counted).
LIMITS: dict[str, tuple[int, str]] = {
    "traits": (100_000, "traits"),
    "parameters": (5_000, "parameters"),
    "basis size": (100, "basis functions"),
    "generations": (100_000, "generations"),
    "replicates": (10_000_000, "replicates"),
    "formula size": (1_000_000, "characters"),
    "unpacked size": (4 * 2**30, "bytes"),
    "alleles": (50, "alleles"),
    "solver iterations": (3_000, "iterations"),
}

# Any machine that has loaded JAX can spare this much, so small jobs never pay for asking the system.
_ALWAYS_FITS = 16 * 2**20


def limit(name: str) -> int:
    """Return the limit of that name, as moved by its environment variable if that is set."""
    setting = os.environ.get(_variable(name), "").strip()
    if not setting:
        return LIMITS[name][0]
    if not setting.isdecimal():
        raise InputError(f"{_variable(name)} must be a whole number, not {setting!r}.")
    return int(setting)


def check_limit(name: str, value: int, *, source: str = "") -> None:
    """Refuse a `value` past the limit of that name. `source` names the file or term that asked for it."""
    if value > (largest := limit(name)):
        raise InputError(
            f"{source + ': ' if source else ''}{value:,} {LIMITS[name][1]} is past the limit on {name}, {largest:,}. "
            f"If that is meant, raise the limit with the environment variable {_variable(name)}."
        )


def check_memory(n_bytes: float, what: str, advice: str) -> None:
    """Refuse an allocation that cannot fit. `what` is a noun phrase; `advice` is a sentence that gives a remedy."""
    if n_bytes > _ALWAYS_FITS and n_bytes > (free := available_memory()):
        raise InputError(
            f"Not enough memory for {what}: about {size_text(n_bytes)} needed, {size_text(free)} available. "
            f"{advice}".strip()
        )


def available_memory() -> int:
    """Return the bytes this process can still take: the least that the machine, its container and `ulimit` allow.

    The environment variable JAXGEN_MEMORY_GIB replaces the estimate.
    """
    if setting := os.environ.get("JAXGEN_MEMORY_GIB", "").strip():
        try:
            return int(float(setting) * 2**30)
        except (ValueError, OverflowError):
            raise InputError(f"JAXGEN_MEMORY_GIB must be a number, not {setting!r}.") from None
    return max(0, min([_free_on_machine(), *_free_in_control_groups(), *_free_under_ulimit()]))


def size_text(n_bytes: float) -> str:
    """Write a number of bytes for a person."""
    for power, unit in ((40, "TiB"), (30, "GiB"), (20, "MiB")):
        if n_bytes >= 2**power:
            return f"{n_bytes / 2**power:,.1f} {unit}"
    return f"{n_bytes / 2**10:.0f} KiB"


def _variable(name: str) -> str:
    return "JAXGEN_LIMIT_" + name.upper().replace(" ", "_")


def _lines(path: str | Path) -> list[str]:
    try:
        return Path(path).read_text().splitlines()
    except OSError:
        return []


def _figure(path: str | Path, key: str) -> int | None:
    """Return the number after `key` in one of Linux's tables of figures."""
    return next((int(line.split()[1]) for line in _lines(path) if line.split()[:1] == [key]), None)


def _free_on_machine() -> int:
    if (kibibytes := _figure("/proc/meminfo", "MemAvailable:")) is not None:
        return kibibytes * 1024
    try:
        return int(0.8 * os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    except (AttributeError, ValueError, OSError):
        return 16 * 2**30  # Windows has no portable way to ask.


def _free_in_control_groups() -> list[int]:
    """Containers and cluster schedulers cap a group of processes, or one of its ancestors."""
    free = []
    for entry in _lines("/proc/self/cgroup"):
        _, controllers, place = entry.split(":", 2)
        if controllers == "":
            root, cap_file, held_key = Path("/sys/fs/cgroup"), "memory.max", "anon"
        elif "memory" in controllers.split(","):
            root, cap_file, held_key = Path("/sys/fs/cgroup/memory"), "memory.limit_in_bytes", "total_rss"
        else:
            continue
        group = Path(place.lstrip("/"))
        for folder in (root / ancestor for ancestor in (group, *group.parents)):
            if (cap := "".join(_lines(folder / cap_file))).isdecimal():
                free.append(int(cap) - (_figure(folder / "memory.stat", held_key) or 0))
    return free


def _free_under_ulimit() -> list[int]:
    if sys.platform == "win32":
        return []
    import resource

    free = []
    for kind, key in ((resource.RLIMIT_AS, "VmSize:"), (resource.RLIMIT_DATA, "VmData:")):
        if (cap := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
            free.append(cap - 1024 * (_figure("/proc/self/status", key) or 0))
    return free
