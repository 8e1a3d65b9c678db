"""Files that are read beside a named one. The command line asks for them early, so nothing heavy is imported here."""

import os
from collections.abc import Iterable, Mapping

_PACKED = (".gz", ".bgz", ".bz2", ".xz", ".zip")
_MARKER_SETS = {".bed": (".bim", ".fam"), ".ped": (".map",), ".tped": (".tfam",)}
_MATRIX_PREFIXES = (".grm.bin", ".grm.gz", ".grm.sp", ".rel.bin", ".rel.gz", ".rel")


def unpacked_name(path: str | os.PathLike[str]) -> str:
    """Return a path without any ending that only says how the file is compressed."""
    stem, ending = os.path.splitext(path)
    return stem if ending.lower() in _PACKED else os.fspath(path)


def ending_of(path: str | os.PathLike[str]) -> str:
    return os.path.splitext(unpacked_name(path))[1].lower()


def is_file(path: str | os.PathLike[str]) -> bool:
    """A pipe is not one: it can be read only once, so nothing may look into it first."""
    return os.path.isfile(os.path.expanduser(path))


def with_ending(path: str | os.PathLike[str], ending: str) -> str:
    """Name the file of the same set with another ending, compressed if only that one exists."""
    other = os.path.splitext(unpacked_name(path))[0] + ending
    return f"{other}.gz" if not is_file(other) and is_file(f"{other}.gz") else other


def marker_file(path: str | os.PathLike[str]) -> str:
    """Complete a PLINK prefix to the name of its genotypes."""
    return _completed(path, _MARKER_SETS)


def matrix_file(path: str | os.PathLike[str]) -> str:
    """Complete a GCTA or PLINK prefix to the name of its matrix."""
    return _completed(path, _MATRIX_PREFIXES)


def id_file(path: str | os.PathLike[str]) -> str:
    """Name the file in which the program that wrote a matrix would list its ids."""
    if ending_of(path) == ".gin":
        return with_ending(path, ".codes")
    return with_ending(path, ".id") if ending_of(path) in (".bin", ".sp") else f"{unpacked_name(path)}.id"


def files_read(sources: Iterable[object]) -> list[str]:
    """List the paths among marker and matrix arguments, however nested, with every file that is read beside them."""
    found: list[str] = []
    for source in sources:
        if isinstance(source, str | os.PathLike):
            markers, matrix = marker_file(source), matrix_file(source)
            found += [markers, *(with_ending(markers, ending) for ending in _MARKER_SETS.get(ending_of(markers), ()))]
            found += [matrix, id_file(matrix)]
        elif isinstance(source, Mapping):
            found += files_read(value for value in source.values() if isinstance(value, str | os.PathLike | list))
        elif isinstance(source, list | tuple) and len(source) < 10_000:
            found += files_read(source)
    return found


def _completed(path: str | os.PathLike[str], endings: Iterable[str]) -> str:
    name = os.fspath(path)
    if os.path.exists(os.path.expanduser(name)):
        return name
    return next((name + ending for ending in endings if is_file(name + ending)), name)
