"""The distinct values among many cells or labels, numbered in order of first appearance.

Values are grouped by a hash, which is far quicker than by text, and every match is then confirmed on the text.
"""

from itertools import count

import numpy as np

from jaxgen.io.parsing.grid import Cells

_WIDEST = 64  # bytes of a cell that is compared as whole words
_MASKS = np.array([2 ** (8 * size) - 1 for size in range(9)], "<u8")
_MIXER, _WORD_MIXER = 0x9E3779B97F4A7C15, np.uint64(0xBF58476D1CE4E5B9)


def hashes_of(labels: np.ndarray) -> np.ndarray:
    return np.fromiter(map(hash, labels), np.int64, len(labels))


def first_equal(keys: np.ndarray) -> np.ndarray:
    """Return the place where each 64-bit key first occurs.

    All keys are thrown into a table at once, and those that find their slot taken try again with another hash. Unlike
    the tables of pandas, this keeps its speed when the table is far larger than the processor's cache.
    """
    keys = keys.view(np.uint64)
    index: type[np.signedinteger] = np.int32 if len(keys) < 2**31 else np.int64
    first, pending, own = np.empty(len(keys), index), np.arange(len(keys), dtype=index), keys
    for attempt in count():
        if not len(pending):
            break
        bits = len(pending).bit_length()
        slots = own * np.uint64(pow(_MIXER, attempt + 1, 2**64))
        slots >>= np.uint64(64 - bits)
        table = np.empty(2**bits, index)
        table[slots.view(np.int64)[::-1]] = pending[::-1]
        first[pending] = owners = table.take(slots.view(np.int64))
        del slots, table
        clashes = np.flatnonzero(keys[owners] != own)
        pending, own = pending[clashes], own[clashes]
    return first


def number_labels(labels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return each label's number, with -1 for None, and the distinct labels in order of first appearance."""
    codes, places = _numbers(np.append(hash(None), hashes_of(labels)))
    codes, distinct = codes[1:] - 1, labels[places[1:] - 1]
    if (np.append(distinct, np.array([None]))[codes] == labels).all():
        return codes, distinct
    import pandas as pd

    codes, distinct = pd.factorize(labels)
    return codes, np.asarray(distinct, dtype=object)


def number_cells(cells: Cells) -> tuple[np.ndarray, Cells]:
    """Return the number of each cell in a flat run, and the distinct cells, without making a string of any."""
    widest = int((cells.ends - cells.starts).max(initial=0))
    if len(cells) and widest <= _WIDEST and len(cells.data) >= 8:
        keys, offsets = _word(cells, 0), range(0, widest, 8)
        for offset in offsets[1:]:
            keys *= _WORD_MIXER
            keys ^= (keys >> np.uint64(32)) ^ _word(cells, offset)
        codes, places = _numbers(keys)
        distinct = cells[places]
        # The last word follows from the key and the other words.
        if all((_word(distinct, at)[codes] == _word(cells, at)).all() for at in offsets[:-1]):
            return codes, distinct
    codes, places = _numbers(number_labels(np.array(cells.texts(), object))[0].astype(np.int64))
    return codes, cells[places]


def _numbers(keys: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return each key's number in order of first appearance, and the places of those appearances."""
    first = first_equal(keys)
    is_first = first == np.arange(len(keys), dtype=first.dtype)
    codes = np.cumsum(is_first)[first]
    codes -= 1
    return codes, np.flatnonzero(is_first)


def _word(cells: Cells, offset: int) -> np.ndarray:
    """Return eight bytes from `offset` in each cell, with zeros past its end. No cell holds a zero byte."""
    words = np.ndarray(len(cells.data) - 7, "<u8", cells.data, strides=(1,))
    places = np.minimum(cells.starts + offset, len(words) - 1)
    found = words[places]
    last = np.flatnonzero(places == len(words) - 1)
    found[last] >>= (8 * np.minimum(cells.starts[last] + offset - places[last], 7)).astype(np.uint64)
    found &= _MASKS.take(cells.ends - cells.starts - offset, mode="clip")
    return found
