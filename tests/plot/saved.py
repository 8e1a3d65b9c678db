"""The saved results that the picture tests draw, and a way to draw them with no display."""

import functools
from pathlib import Path

from matplotlib.figure import Figure

import jaxgen

FOLDER = Path(__file__).resolve().parents[1] / "releases" / "saved"


@functools.cache
def saved(name):
    return jaxgen.load(FOLDER / f"{name}.jaxgen")


def drawn(result, kind=None, **options):
    result = saved(result) if isinstance(result, str) else result
    ax = Figure(layout="constrained").subplots()
    assert result.plot(kind, ax=ax, **options) is ax
    return ax


def legend(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]
