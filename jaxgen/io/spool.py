"""Scratch space on disk, which lets a genome pass through several stages in bounded memory."""

import contextlib
import pickle
import tempfile
from array import array
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from jaxgen.core.errors import InputError


class Spool:
    """Numbered shelves of objects, in a nameless file that the system removes however the process ends.

    Only this process can reach the file, so unpickling it runs nothing foreign.
    """

    def __init__(self, folder: Path | None = None) -> None:
        self._folder = folder or Path(tempfile.gettempdir())
        self._shelves: dict[int, array[int]] = defaultdict(lambda: array("q"))
        with self._plain_errors():
            self._file = tempfile.TemporaryFile(dir=self._folder)  # noqa: SIM115

    def __enter__(self) -> "Spool":
        return self

    def __exit__(self, *_: object) -> None:
        with contextlib.suppress(OSError):
            self._file.close()

    @property
    def shelves(self) -> list[int]:
        return sorted(self._shelves)

    def add(self, item: object, shelf: int = 0) -> None:
        with self._plain_errors():
            self._shelves[shelf].append(self._file.seek(0, 2))
            pickle.dump(item, self._file, pickle.HIGHEST_PROTOCOL)
            self._file.flush()

    def items(self, shelf: int = 0) -> Iterator[Any]:
        for offset in self._shelves.get(shelf, ()):
            self._file.seek(offset)
            yield pickle.load(self._file)

    @contextlib.contextmanager
    def _plain_errors(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            reason = (error.strerror or str(error)).lower()
            raise InputError(f"Cannot keep scratch data in {self._folder}: {reason}.") from None
