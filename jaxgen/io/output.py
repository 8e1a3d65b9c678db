"""Outputs that are written whole or not at all, and never over an input."""

import contextlib
import gzip
import os
import secrets
import shutil
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import IO, TYPE_CHECKING, Any

from jaxgen.core.errors import InputError
from jaxgen.core.types import FilePath

if TYPE_CHECKING:
    import pandas as pd


def check_output(path: FilePath, inputs: Iterable[object] = ()) -> None:
    """Refuse a path that cannot be written or that is one of `inputs`. Call it before the long work.

    Entries of `inputs` that are not paths, such as frames and None, are ignored.
    """
    target = Path(path).expanduser()
    try:
        if target.is_dir() or os.fspath(path).endswith(("/", os.sep)):
            raise InputError(f"Cannot write {os.fspath(path)!r}: it names a folder. Give a file name.")
        if not target.parent.is_dir():
            raise InputError(f"Cannot write {path}: there is no folder {target.parent}.")
        if _is_stream(target):
            return
        if any(_same_file(target, given) for given in inputs):
            raise InputError(f"Cannot write {path}: it is an input of this run. Choose another name.")
        if target.exists() and not os.access(target, os.W_OK):
            raise InputError(f"Cannot write {path}: the file is read-only.")
        probe = _scratch_beside(target.resolve())
        probe.touch(exist_ok=False)
        probe.unlink()
    except OSError as error:
        raise InputError(f"Cannot write {path}: {_reason(error)}.") from None


@contextlib.contextmanager
def atomic_write(path: FilePath, mode: str = "wb") -> Iterator[IO[Any]]:
    """Open a scratch file that takes the place of `path` only once the block has ended and the data are on disk.

    Mode "w" writes UTF-8 and leaves line ends as they are.
    """
    check_output(path)
    settings: dict[str, Any] = {} if "b" in mode else {"encoding": "utf-8", "newline": ""}
    target = Path(path).expanduser()
    if _is_stream(target):  # A pipe or device must be written to, not replaced.
        try:
            with open(target, mode, **settings) as stream:
                yield stream
        except BrokenPipeError:
            raise
        except OSError as error:
            raise InputError(f"Cannot write {path}: {_reason(error)}.") from None
        return
    target = target.resolve()
    scratch = _scratch_beside(target)
    try:
        with open(scratch, mode, **settings) as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        with contextlib.suppress(OSError):
            shutil.copymode(target, scratch)
        os.replace(scratch, target)
    except OSError as error:
        kept = " The earlier file is intact." if target.exists() else ""
        raise InputError(f"Cannot write {path}: {_reason(error)}.{kept}") from None
    finally:
        with contextlib.suppress(OSError):
            scratch.unlink()


def write_csv(frames: "pd.DataFrame | Iterable[pd.DataFrame]", path: FilePath) -> None:
    """Write one frame, or a stream of frames with the same columns, as CSV without the index.

    Text that a spreadsheet would run gets a leading apostrophe, which our reader takes off again. A missing value
    is an empty cell. A name that ends in `.gz` is compressed, and `.tsv` is separated by tabs.
    """
    import pandas as pd

    from jaxgen.io.parsing.cells import csv_text

    name = os.fspath(path).lower()
    if name.endswith((".xlsx", ".xls")):
        raise InputError(f"Cannot write {path}: tables are written as CSV, which Excel opens. End the name in .csv.")
    separator = "\t" if name.removesuffix(".gz").endswith(".tsv") else ","
    with atomic_write(path) as file, contextlib.ExitStack() as stack:
        sink: Any = file
        if name.endswith(".gz"):
            sink = stack.enter_context(gzip.GzipFile("", "wb", compresslevel=4, fileobj=file, mtime=0))
        for number, frame in enumerate([frames] if isinstance(frames, pd.DataFrame) else frames):
            for text in csv_text(frame, separator, header=number == 0):
                sink.write(text.encode("utf-8", "backslashreplace"))


def _scratch_beside(target: Path) -> Path:
    return target.with_name(f".{target.name[:40]}.{secrets.token_hex(4)}.part")


def _is_stream(target: Path) -> bool:
    return target.is_fifo() or target.is_char_device()


def _same_file(target: Path, given: object) -> bool:
    if not isinstance(given, str | os.PathLike):
        return False
    try:
        source = Path(given).expanduser()
        # A PLINK file is read together with two others that nobody names.
        companions = [source.with_suffix(end) for end in (".bim", ".fam")] if source.suffix == ".bed" else []
        return any(file.exists() and target.samefile(file) for file in (source, *companions))
    except (OSError, ValueError, RuntimeError):
        return False


def _reason(error: OSError) -> str:
    return (error.strerror or str(error)).lower()
