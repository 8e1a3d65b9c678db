"""Keep a long fit's latest estimates, so that it can go on from them after an interruption."""

import json
import time
from contextlib import suppress
from pathlib import Path

import numpy as np

from jaxgen.core.errors import InputError
from jaxgen.core.types import FilePath
from jaxgen.io.output import atomic_write
from jaxgen.reml.estimation.problem import RemlProblem
from jaxgen.reml.estimation.search import Optimum

SECONDS_BETWEEN_WRITES = 5.0


class FitCheckpoint:
    """Follows the best point over all starts, and writes it as a covariances file that `start=` reads."""

    def __init__(self, problem: RemlProblem, path: FilePath | None) -> None:
        self._problem, self._path = problem, path
        self._best: Optimum | None = None
        self._written = time.monotonic()

    def observe(self, optimum: Optimum) -> None:
        if np.isfinite(optimum.terms.value) and (self._best is None or optimum.terms.value < self._best.terms.value):
            self._best = optimum
            if time.monotonic() - self._written > SECONDS_BETWEEN_WRITES:
                self._write()

    def advice(self) -> str:
        """Save the estimates if there is a file for them, and say how to go on."""
        if self._best is None:
            return "No estimates had been reached."
        if self._write():
            return f"The last estimates are in {self._path}. To go on from them, add --start {self._path}"
        return f"To go on, save these last estimates as a file and give it to --start:\n{self._text()}"

    def finish(self) -> None:
        if self._path is not None:
            with suppress(OSError):
                Path(self._path).unlink()

    def _write(self) -> bool:
        self._written = time.monotonic()
        if self._path is not None:
            with suppress(OSError, InputError):  # A full disk must not stop the fit.
                with atomic_write(self._path, "wb") as file:
                    file.write(self._text().encode())
                return True
        return False

    def _text(self) -> str:
        assert self._best is not None
        pairs = zip(self._problem.blocks, self._best.point.blocks, strict=True)
        lines = [(block.name, (factored.factor @ factored.factor.T).tolist()) for block, factored in pairs]
        return "".join(f"{json.dumps(name, ensure_ascii=False)} = {matrix}\n" for name, matrix in lines)
