"""A result that holds every kind of value that the saved format knows."""

from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from jaxgen.numerics.bases import Basis, bspline
from jaxgen.results.base import Result
from jaxgen.results.registry import CLASSES
from jaxgen.results.report import Block

CLASSES |= {"test.part": f"{__name__}:Part", "jaxgen.test/1": f"{__name__}:Example"}


@dataclass(frozen=True)
class Part:
    values: np.ndarray
    basis: Basis


class Example(Result):
    ids: np.ndarray
    estimates: np.ndarray
    parts: dict[str, tuple[Part, ...]]
    scalars: tuple = (None, True, 2**70, -0.0, float("inf"), float("nan"), "é")
    converged: bool = True
    function: object = field(default=None, metadata={"stored": False})

    def _summary(self):
        return {"ids": self.ids, "estimates": self.estimates, "scalars": self.scalars, "n": np.int64(3)}

    def _report(self):
        return [
            f"First id: {self.ids[0]}",
            Block("Estimates", pd.DataFrame({"id": self.ids, "value": self.estimates})),
        ]

    @property
    def _finished(self):
        return self.converged


def example(**changes):
    part = Part(np.asfortranarray(np.arange(6, dtype=np.int32).reshape(2, 3)), bspline(6, (1.0, 9.0)))
    fields = {
        "ids": np.array(["007", None, "<b>[red]\x1b[2J$x$"], object),
        "estimates": np.array([0.1, np.nan, -2.5]),
        "parts": {"kind": (part,), "empty": ()},
        "warnings": ("Take care.",),
    }
    return Example(**fields | changes)
