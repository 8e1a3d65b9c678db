"""Finished replicates on disk, so that a killed run can go on.

A checkpoint is a folder. `job.json` describes the job, and each `FIRST-STOP.npz` holds the leaves of those rows.
Every file appears whole or not at all, and none holds code.
"""

import hashlib
import json
import os
import re
import uuid
import warnings
import zipfile
from collections.abc import Callable
from pathlib import Path
from typing import BinaryIO, NamedTuple

import jax
import numpy as np

from jaxgen.core.errors import InputError
from jaxgen.core.scratch import ScratchFile, clear_abandoned
from jaxgen.core.types import FilePath, PyTree

FORMAT = "jaxgen.checkpoint/1"
PART = re.compile(r"(\d+)-(\d+)\.npz")
UNFINISHED = ".unfinished"
ROUNDING = 1e-10  # Inputs that another machine prepared differ in their last digits.
FIRST_RELEASE_ROUNDING = 1e-6  # Its fits end a rounding error away, which a start at tied eigenvalues magnifies.
BLOCK = 2**16


class Derived(NamedTuple):
    """An argument that follows from the others, such as a table that saves time. It is no part of a job's identity."""

    value: PyTree


class Checkpoint:
    """The checkpoint of the job with these `inputs`. Opening makes it, or checks that it is this job's."""

    def __init__(self, path: FilePath, inputs: PyTree, may_redraw: bool = False) -> None:
        self.path, self._may_redraw = Path(path), may_redraw
        exact, sketches = _fingerprint(inputs)
        job = self.path / "job.json"
        try:
            if not self.path.is_file():
                self.path.mkdir(exist_ok=True)
                if all(name.endswith(UNFINISHED) for name in os.listdir(self.path)):
                    text = json.dumps({"format": FORMAT, "exact": exact, "sketches": sketches, "repeatable": True})
                    _write_whole(job, lambda file: file.write(text.encode()))
        except OSError as error:
            raise InputError(f"The checkpoint {self.path} cannot be written: {error.strerror}.") from None
        try:
            stored = json.loads(job.read_bytes())
            known = stored["format"] == FORMAT
            self._repeatable = stored.get("repeatable", False)
            rounding = ROUNDING if self._repeatable else FIRST_RELEASE_ROUNDING
            same = (
                known
                and stored["exact"] == exact
                and all(
                    np.allclose(old, new, rtol=0, atol=rounding * new[0])
                    for old, new in zip(stored["sketches"], sketches, strict=True)
                )
            )
        except (OSError, ValueError, KeyError, TypeError):
            raise InputError(f"{self.path} exists and is not a jaxgen checkpoint. Choose a new name.") from None
        if not known:
            raise InputError(f"The checkpoint {self.path} is from a newer jaxgen. Upgrade, or choose a new name.")
        if not same:
            raise self.other_job()
        if jax.process_count() == 1:  # A lock may not be seen from another machine.
            clear_abandoned(self.path, r"[0-9a-f]{32}" + re.escape(UNFINISHED))

    def not_repeated(self) -> None:
        """Act on a saved batch that came out differently. The first release let rounding pick some draws."""
        if self._repeatable or not self._may_redraw:
            raise self.other_job()
        warnings.warn(
            f"The checkpoint {self.path} is from an earlier jaxgen, which drew other replicates from this seed. They "
            "are kept, since the data and settings match. Choose a new name for a run that the seed alone repeats.",
            stacklevel=2,
        )

    def other_job(self) -> InputError:
        return InputError(
            f"The checkpoint {self.path} belongs to another job: its data, settings, seed or version differ. "
            "Give the same ones to resume it, or choose a new name to start afresh."
        )

    def restore(self, into: list[np.ndarray], first: int, stop: int) -> np.ndarray:
        """Copy what is saved of rows `first` to `stop` into `into`, and return a mask of the rows found."""
        found = np.zeros(stop, bool)
        for name in sorted(os.listdir(self.path)):
            if not (match := PART.fullmatch(name)):
                continue
            begin, end = int(match[1]), int(match[2])
            low, high = max(begin, first), min(end, stop)
            if low >= high:
                continue
            try:
                with open(self.path / name, "rb") as file, np.load(file, allow_pickle=False) as part:
                    leaves = [part[f"arr_{index}"] for index in range(len(part.files))]
            except (OSError, ValueError, KeyError, EOFError, TypeError, zipfile.BadZipFile):
                continue  # A damaged part is computed again.
            expected = [((end - begin, *target.shape[1:]), target.dtype) for target in into]
            if [(leaf.shape, leaf.dtype) for leaf in leaves] != expected:
                raise self.other_job()
            for leaf, target in zip(leaves, into, strict=True):
                target[low:high] = leaf[low - begin : high - begin]
            found[low:high] = True
        return found

    def save(self, leaves: list[np.ndarray], first: int, stop: int) -> None:
        """Store rows `first` to `stop`. A full disk costs the checkpoint, never the run."""
        try:
            part = self.path / f"{first}-{stop}.npz"
            _write_whole(part, lambda file: np.savez(file, *(leaf[first:stop] for leaf in leaves)))
        except OSError as error:
            warnings.warn(f"The checkpoint {self.path} is falling behind: {error.strerror}.", stacklevel=2)


def check_folder(path: FilePath) -> None:
    """Refuse what cannot be a checkpoint, for a job that has long work to do before it can open one."""
    try:
        if not Path(path).is_file():
            Path(path).mkdir(exist_ok=True)
            if (Path(path) / "job.json").is_file() or all(name.endswith(UNFINISHED) for name in os.listdir(path)):
                return
    except OSError as error:
        raise InputError(f"The checkpoint {path} cannot be written: {error.strerror}.") from None
    raise InputError(f"{path} exists and is not a jaxgen checkpoint. Choose a new name.")


def _write_whole(path: Path, write: Callable[[BinaryIO], object]) -> None:
    temporary = ScratchFile(path.with_name(uuid.uuid4().hex + UNFINISHED))
    try:
        with open(temporary.path, "wb") as file:
            write(file)
            file.flush()
            os.fsync(file.fileno())
        os.replace(temporary.path, path)
    finally:
        temporary.discard()


def _fingerprint(inputs: PyTree) -> tuple[str, list[list[float]]]:
    """Return a hash of all that is discrete, and for each real array its length and two projections."""
    digest = hashlib.sha256()
    sketches = []
    for leaf in jax.tree.leaves(inputs, is_leaf=lambda node: isinstance(node, Derived)):
        if isinstance(leaf, Derived):
            continue
        is_key = isinstance(leaf, jax.Array) and jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.prng_key)
        array = np.asarray(jax.random.key_data(leaf) if is_key else leaf)
        digest.update(f"{array.dtype}{array.shape}".encode())
        if array.dtype.kind != "f":
            digest.update(array.tobytes())
            continue
        sums = np.zeros(3)
        for start in range(0, array.size, BLOCK):
            block = array.flat[start : start + BLOCK].astype(np.float64)
            finite = np.isfinite(block)
            digest.update(np.packbits(finite).tobytes())
            block = np.arcsinh(np.where(finite, block, 0.0))  # So that one huge entry hides no other.
            angles = np.arange(start, start + block.size) ** 1.5
            sums += [block @ block, block @ np.cos(angles), block @ np.sin(angles)]
        sketches.append([float(np.sqrt(sums[0])), float(sums[1]), float(sums[2])])
    return digest.hexdigest(), sketches
