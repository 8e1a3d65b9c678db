"""Decimal text to float64, many cells at once.

NumPy's own conversion gives the same values, but a fit from a marker file then takes over 1.3 times as long
(`bench/speed_stand_ins.py`). It also stops at the first cell that is not a number.
"""

import contextlib

import numpy as np

from jaxgen.io.parsing.grid import Cells

_BLOCK = 2**14  # Keeps the work on a block in the processor's cache.
_WIDEST = 32
_POWERS = np.array([float(10**power) for power in range(23)])  # The powers of ten that float64 holds exactly.
_PLACES = np.arange(_WIDEST, dtype=np.uint8)[:, None]


def plain_numbers(cells: Cells, mark: str) -> np.ndarray:
    """Read a flat run of cells with this decimal mark. Any cell that is not an ordinary finite number gives NaN."""
    values = np.empty(len(cells))
    for first in range(0, len(cells), _BLOCK):
        values[first : first + _BLOCK] = _read_block(cells[first : first + _BLOCK], ord(mark))
    return values


def _read_block(cells: Cells, mark: int) -> np.ndarray:
    sizes = np.minimum(cells.ends - cells.starts, _WIDEST + 1).astype(np.uint8)
    places = _PLACES[: max(1, sizes.max())]
    chars = _characters(cells, len(places))
    chars *= places < sizes
    digits = chars - np.uint8(ord("0"))
    is_digit, is_mark, is_e = digits < 10, chars == mark, (chars | 32) == ord("e")
    is_negative = chars[0] == ord("-")
    n_read = _total(is_digit) + (n_marks := _total(is_mark)) + (is_negative | (chars[0] == ord("+")))

    end, exponent, is_number = sizes, np.zeros(len(sizes), np.int16), n_marks <= 1
    if len(scientific := np.flatnonzero(n_e := _total(is_e))):
        end = np.where(n_e == 1, _total(is_e * places), sizes)
        n_valid, exponent[scientific] = _exponents(chars, end[scientific], sizes[scientific], scientific)
        n_read[scientific] += n_valid
        is_digit &= places < end
    mark_place = _total(is_mark * places)
    is_number &= (n_read == sizes) & is_digit.any(0) & (mark_place < end)
    power = np.where(n_marks, end - mark_place - np.uint8(1), 0) - exponent

    whole, fits = _whole_numbers(digits * is_digit, is_digit * np.uint8(9) + np.uint8(1))
    values = _divide(whole, _POWERS.take(power, mode="clip"))
    values *= 1 - 2 * is_negative.view(np.int8)
    values[~is_number] = np.nan
    if len(rest := np.flatnonzero(is_number & ~(fits & (power >= 0) & (power < len(_POWERS))))):
        text = np.where(is_mark[:, rest], np.uint8(ord(".")), chars[:, rest])
        with contextlib.suppress(ValueError), np.errstate(over="ignore"):
            values[rest] = np.nan
            read = np.ascontiguousarray(text.T).view(f"S{len(places)}")[:, 0].astype(float)
            values[rest] = np.where(np.isfinite(read), read, np.nan)
    return values


def _total(counts: np.ndarray) -> np.ndarray:
    return counts.view(np.uint8).sum(0, dtype=np.uint8)


def _characters(cells: Cells, width: int) -> np.ndarray:
    """Return (width, cells) bytes from each cell's start."""
    if width <= 2 or cells.starts.max() + width > len(cells.data):
        return cells.bytes.take(cells.starts + np.arange(width)[:, None], mode="clip")
    windows = np.ndarray(len(cells.data) - width + 1, f"V{width}", cells.data, strides=(1,))
    return np.ascontiguousarray(windows[cells.starts].view(np.uint8).reshape(-1, width).T)


def _exponents(
    chars: np.ndarray, e_places: np.ndarray, sizes: np.ndarray, which: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return how many characters other than digits each exponent rightly has, and its value."""
    e_places, sizes = e_places.astype(np.int16), sizes.astype(np.int16)

    def at(places: np.ndarray) -> np.ndarray:
        return chars[np.clip(places, 0, len(chars) - 1), which].astype(np.int16)

    sign = at(e_places + 1)
    is_signed = (sign == ord("-")) | (sign == ord("+"))
    n_digits = sizes - e_places - 1 - is_signed
    value = at(sizes - 1) - ord("0") + (n_digits > 1) * 10 * (at(sizes - 2) - ord("0"))
    value[n_digits > 2] = 999  # Sends the cell to NumPy's own conversion.
    return ((n_digits > 0) * (1 + is_signed)).astype(np.uint8), np.where(sign == ord("-"), -value, value)


def _whole_numbers(digits: np.ndarray, factors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Join (places, cells) digits into uint64, and say which fit. A factor is 10 at a digit and 1 elsewhere."""
    for kind in (np.uint8, np.uint16, np.uint32):  # Joining pairs keeps most of the work in narrow types.
        digits, factors, odd = digits.astype(kind, copy=False), factors.astype(kind, copy=False), len(digits) % 2
        joined, scales = digits[::2].copy(), factors[::2].copy()
        paired = slice(len(joined) - odd)
        joined[paired] = joined[paired] * factors[1::2] + digits[1::2]
        scales[paired] *= factors[1::2]
        digits, factors = joined, scales
    whole, fits = digits[0].astype(np.uint64), np.ones(digits.shape[1], bool)
    for place in range(1, len(digits)):
        if place > 1:
            fits &= whole.astype(float) * factors[place] < 1.8e19
        whole = whole * factors[place] + digits[place]
    return whole * fits, fits


def _divide(whole: np.ndarray, power: np.ndarray) -> np.ndarray:
    """Round whole / power once. Past 2^53 the quotient is corrected by its exact remainder (Dekker 1971)."""
    high = whole.astype(float)
    quotient = high / power
    if high.max() < 2**53:
        return quotient
    low = (whole - high.astype(np.uint64)).view(np.int64)
    (q1, q2), (p1, p2), product = _halves(quotient), _halves(power), quotient * power
    product_error = ((q1 * p1 - product) + q1 * p2 + q2 * p1) + q2 * p2
    return quotient + (((high - product) - product_error) + low) / power


def _halves(value: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    scaled = value * (2.0**27 + 1)
    high = scaled - (scaled - value)
    return high, value - high
