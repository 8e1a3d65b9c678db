"""The distinct values among many cells or labels, numbered in order of first appearance.

Values are grouped by a hash, which is far quicker than by text, and every match is then confirmed on the text.
"""

import numpy as np

from jaxgen.io.parsing.grid import Cells

_WIDEST = 64  # bytes of a cell that is compared as whole words
_MASKS = np.array([2 ** (8 * size) - 1 for size in range(9)], "<u8")
_MIXER = np.uint64(0x9E3779B97F4A7C15)


def hashes_of(labels: np.ndarray) -> np.ndarray:
    return np.fromiter(map(hash, labels), np.int64, len(labels))


def number_labels(labels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return each label's number, with -1 for None, and the distinct labels in order of first appearance."""
    import pandas as pd

    hashes = hashes_of(labels)
    known = np.flatnonzero(hashes != hash(None))
    codes = np.full(len(labels), -1)
    codes[known] = pd.factorize(hashes[known])[0]
    distinct = labels[_first_places(codes)]
    if (np.append(distinct, np.array([None]))[codes] == labels).all():
        return codes, distinct
    codes, distinct = pd.factorize(labels)
    return codes, np.asarray(distinct, dtype=object)


def number_cells(cells: Cells) -> tuple[np.ndarray, Cells]:
    """Return the number of each cell in a flat run, and the distinct cells, without making a string of any."""
    import pandas as pd

    widest = int((cells.ends - cells.starts).max(initial=0))
    if len(cells) and widest <= _WIDEST and len(cells.data) >= 8:
        offsets, keys = range(0, widest, 8), np.zeros(len(cells), np.uint64)
        for offset in offsets:  # Each step is one to one, so cells of a single word never clash.
            keys ^= _word(cells, offset)
            keys *= _MIXER
            keys ^= keys >> np.uint64(32)
        codes = pd.factorize(keys)[0]
        distinct = cells[_first_places(codes)]
        if widest <= 8 or all((_word(distinct, at)[codes] == _word(cells, at)).all() for at in offsets):
            return codes, distinct
    codes = number_labels(np.array(cells.texts(), object))[0]
    return codes, cells[_first_places(codes)]


def _word(cells: Cells, offset: int) -> np.ndarray:
    """Return eight bytes from `offset` in each cell, with zeros past its end. No cell holds a zero byte."""
    words = np.ndarray(len(cells.data) - 7, "<u8", cells.data, strides=(1,))
    places = np.minimum(cells.starts + offset, len(words) - 1)
    found = words[places]
    last = np.flatnonzero(places == len(words) - 1)
    found[last] >>= (8 * np.minimum(cells.starts[last] + offset - places[last], 7)).astype(np.uint64)
    found &= _MASKS.take(cells.ends - cells.starts - offset, mode="clip")
    return found


def _first_places(codes: np.ndarray) -> np.ndarray:
    highest = np.maximum.accumulate(codes)
    return np.flatnonzero(np.append(highest[:1] >= 0, highest[1:] > highest[:-1]))
