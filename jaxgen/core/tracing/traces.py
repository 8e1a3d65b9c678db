"""Keep traced programs on disk with `jax.export`. JAX's own cache spares the compile, but not the tracing before it.

They go in a folder inside that cache, so they are kept only where it is switched on. An entry is named by all that
could change it. It holds a checksum, the nesting of the results as JSON, and the program; nothing in it is a pickle.
"""

import contextlib
import functools
import hashlib
import importlib.metadata
import json
import os
import time
import uuid
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

import jax
import numpy as np

from jaxgen.core.platforms import local_devices
from jaxgen.core.tracing.descriptions import Undescribed, describe, from_outline, outline
from jaxgen.core.types import PyTree

T = TypeVar("T")

FOLDER, ENDING = "jaxgen-traces", ".trace"
MOST_BYTES = 2**28
_LOADED = time.time()
_NO_EFFECT = ("cache", "device", "platform", "log", "dump", "coordinator", "process")  # in the names of JAX's settings


def kept(function: Callable[..., T], identity: object = None) -> Callable[..., T]:
    """Return the same function for use directly under `jit`, where it is then traced once and for all.

    `identity` stands for a function that is a closure: it must hold everything that it closes over.
    """

    @functools.wraps(function)
    def call(*args: PyTree) -> T:
        leaves, tree = jax.tree.flatten(args)
        shapes = [
            jax.ShapeDtypeStruct(one.shape, one.dtype, weak_type=one.weak_type) for one in map(jax.typeof, leaves)
        ]
        path = _path(function if identity is None else identity, tree, shapes)
        found = path and (_read(path) or _make(path, function, tree, shapes))
        if not found:
            return function(*args)
        program, results = found
        return jax.tree.unflatten(jax.tree.structure(results), program.call(*leaves))

    return call


def _path(identity: object, tree: Any, shapes: list[jax.ShapeDtypeStruct]) -> Path | None:
    settings = jax.config.values
    folder = settings["jax_enable_compilation_cache"] and settings["jax_compilation_cache_dir"]
    if not folder or "://" in str(folder) or not (source := _source()):
        return None
    relevant = {name: repr(value) for name, value in settings.items() if not any(map(name.__contains__, _NO_EFFECT))}
    arrays = [(one.shape, str(one.dtype), one.weak_type) for one in shapes]
    try:
        key = json.dumps(
            [source, local_devices()[0].platform, relevant, describe((identity, tree)), arrays], sort_keys=True
        )
    except Undescribed:
        return None
    return Path(folder).expanduser() / FOLDER / f"{hashlib.sha256(key.encode()).hexdigest()}{ENDING}"


@functools.cache
def _source() -> str | None:
    """Return a hash of the package and of the versions that it traces with; None if it has changed since it loaded."""
    try:
        versions = [jax.__version__, jax.lib.__version__, np.__version__, importlib.metadata.version("optax")]
        digest, package = hashlib.sha256(repr(versions).encode()), Path(__file__).parents[2]
        files = sorted(
            os.path.join(folder, name)
            for folder, _, names in os.walk(package)
            for name in names
            if name.endswith(".py")
        )
        for name in files:
            with open(name, "rb") as file:
                if os.fstat(file.fileno()).st_mtime > _LOADED:
                    return None
                digest.update(file.read())
    except (OSError, importlib.metadata.PackageNotFoundError):
        return None
    return digest.hexdigest() if files else None


def _read(path: Path) -> tuple[jax.export.Exported, PyTree] | None:
    """Return None for an entry that is absent or damaged."""
    try:
        checksum, content = path.read_bytes().split(b"\n", 1)
        if checksum != _checksum(path, content):
            return None
        with contextlib.suppress(OSError):
            path.touch()
        return _decoded(content)
    except Exception:  # Whatever is wrong with it, it can be made again.
        return None


def _make(
    path: Path, function: Callable[..., PyTree], tree: Any, shapes: list[jax.ShapeDtypeStruct]
) -> tuple[jax.export.Exported, PyTree] | None:
    """Return None for a program that cannot be stored. If the fault is its own, tracing it in place will say so."""
    nesting = []

    def flat(*leaves: jax.Array) -> list[jax.Array]:
        results = function(*tree.unflatten(leaves))
        nesting.append(outline(results))
        return jax.tree.leaves(results)

    flat.__name__ = getattr(function, "__name__", "program")
    try:
        program = jax.export.export(jax.jit(flat))(*shapes)
        content = json.dumps(nesting[0]).encode() + b"\n" + program.serialize()
        found = _decoded(content)  # As a later process will have it, so that both ask for the same compiled code.
    except Exception:
        return None
    with contextlib.suppress(OSError):  # A full disk costs only time.
        _write(path, _checksum(path, content) + b"\n" + content)
        _trim(path.parent)
    return found


def _checksum(path: Path, content: bytes) -> bytes:
    return hashlib.sha256(path.name.encode() + content).hexdigest().encode()


def _decoded(content: bytes) -> tuple[jax.export.Exported, PyTree]:
    nesting, program = content.split(b"\n", 1)
    return jax.export.deserialize(bytearray(program)), from_outline(json.loads(nesting))


def _write(path: Path, content: bytes) -> None:
    path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
    unfinished = path.with_name(f"{uuid.uuid4().hex}{ENDING}")  # If it is left behind, `_trim` drops it in its turn.
    try:
        unfinished.write_bytes(content)
        os.replace(unfinished, path)
    finally:
        unfinished.unlink(missing_ok=True)


def _trim(folder: Path) -> None:
    """Drop the entries that have been longest unused."""
    entries, total = [(entry.stat(), entry) for entry in folder.glob(f"*{ENDING}")], 0
    for facts, entry in sorted(entries, key=lambda pair: -pair[0].st_mtime):
        if (total := total + facts.st_size) > MOST_BYTES:
            entry.unlink(missing_ok=True)
