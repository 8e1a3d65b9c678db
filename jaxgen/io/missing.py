"""Codes for missing values: those that were declared, and those that a column seems to hold all the same."""

import math
import re
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from jaxgen.io.options import MISSING, ReadOptions
from jaxgen.io.parsing.cells import number

_USUAL_CODES = (-9, -99, -999, -9999, -99999, -9.9, -99.9, -999.9, -9.99, -99.99, -999.99, 999, 9999, 99999)
# Words in the name of a column that is coded 1 and 2, and in that of one whose 0 is an amount or a control.
_ONE_OR_TWO = re.compile(r"pheno|status|case|affect|disease|diagnos|sick|sex|gender|(?<![a-z])(aff|cc)(?![a-z])", re.I)
_AMOUNTS = re.compile(
    r"score|grade|count|number|num_|dos(e|age)|treat|trt|fert|nitro|geno|snp|marker|allele|copies|qtl|^rs\d|^n[_.]"
    r"|litter|born|weaned|lambs|kids|calves|eggs|offspring|parity|generation|stage|severity",
    re.I,
)


@dataclass(frozen=True)
class Codes:
    """What means missing in a column. A code that is a number matches however it is written."""

    texts: frozenset[str]
    numbers: tuple[float, ...]

    def blank(self, values: np.ndarray) -> np.ndarray:
        """Turn the codes among `values` into NaN, in place."""
        if self.numbers:
            values[np.isin(values, self.numbers)] = np.nan
        return values


def declared_codes(options: ReadOptions) -> tuple[Codes, dict[str, Codes]]:
    """Return the codes of every column, and those of columns named as in `weight=0`, by name in lower case."""
    added: dict[str, list[str]] = {"": []}
    for entry in options.na:
        column, _, code = str(entry).rpartition("=")
        added.setdefault(column.strip().casefold(), []).append(code.strip())
    shared, usual = added.pop(""), frozenset(MISSING) - (set(options.not_na) - {""})

    def codes(texts: list[str]) -> Codes:
        values = (number(text.replace(",", "."), ".") for text in texts)
        return Codes(usual | set(texts), tuple(value for value in values if not np.isnan(value)))

    return codes(shared), {column: codes(shared + own) for column, own in added.items()}


@np.errstate(over="ignore", invalid="ignore")
def suspect_codes(values: np.ndarray, column: str) -> tuple[dict[float, int], np.ndarray]:
    """Return the values of a trait or covariate that look like codes, with their counts, and its other values."""
    is_code = np.isin(values, _USUAL_CODES)
    others, found = values[~is_code & ~np.isnan(values)], {}
    if zeros := int(np.count_nonzero(others == 0)):
        rest = others[others != 0]
        if _zero_stands_apart(zeros, rest) or _zero_beside_one_and_two(zeros, rest, column):
            found[0.0], others = zeros, rest
    if not is_code.any() or not len(others):
        return found, others
    distinct, counts = np.unique(others, return_counts=True)
    low, high, spread = distinct[0], distinct[-1], others.std()
    for code, count in zip(*np.unique(values[is_code], return_counts=True), strict=True):
        gap, place = max(low - code, code - high), int(np.searchsorted(distinct, code))
        has_wrong_sign = code < 0 <= low and (count > 2 or (len(others) >= 30 and (count > 1 or gap > spread)))
        is_remote = gap > (3 if count > 1 else 8) * spread or has_wrong_sign
        # Inside the range, a code shows as a spike among neighbours that hardly repeat.
        if (gap > 0 and is_remote) or count > 4 * counts[max(0, place - 10) : place + 10].max():
            found[float(code)] = int(count)
    return found, others


@np.errstate(over="ignore", invalid="ignore")
def suspect_levels(counts: Mapping[str, int], column: str) -> dict[str, int]:
    """Return the levels of a factor that look like codes, given the number of rows at each level."""
    if not any(level == "0" or level.startswith(("-9", "999")) for level in counts):
        return {}
    values = {level: _value_of(level) for level in counts}
    codes = [level for level, value in values.items() if level == "0" or value in _USUAL_CODES]
    sizes = [count for level, count in counts.items() if level not in codes]
    if not codes or not sizes:
        return {}
    numbers = np.sort([value for level, value in values.items() if level not in codes and not math.isnan(value)])
    steps = np.diff(numbers)

    def is_code(level: str) -> bool:
        value = values[level]
        if value == 0 and _AMOUNTS.search(column):
            return False
        if not len(numbers):  # A number among words.
            return value != 0 or len(sizes) > 1
        if value == 0 and numbers.tolist() == [1, 2]:
            return bool(_ONE_OR_TWO.search(column))
        if value < 0 <= numbers[0]:
            return True
        if value == 0 and len(numbers) < 2:
            return False
        step, gap = steps.max(initial=1), max(numbers[0] - value, value - numbers[-1])
        is_spike = len(sizes) >= 10 and counts[level] > 5 * max(sizes)
        return bool(gap > 10 * step) or is_spike

    return {level: counts[level] for level in codes if is_code(level)}


def _value_of(level: str) -> float:
    is_count = level.isascii() and level.isdecimal() and len(level) < 20
    return float(level) if is_count else number(level.replace(",", "."), ".")


def _zero_stands_apart(zeros: int, rest: np.ndarray) -> bool:
    """Real zeros have neighbours: a count has ones and twos, and a centred covariate has values on both sides."""
    distinct = np.unique(rest)
    if len(distinct) < 8:
        return False
    middle = float(np.median(rest))
    sizes = rest * np.sign(middle)
    if sizes.min() > 3 * sizes.std():
        return True
    # A small count or a score is only a few steps from 0, and may well have more zeros than its shape suggests.
    if abs(middle) < 20 * np.diff(distinct).min() or zeros < 2:
        return False
    near = np.count_nonzero(sizes <= abs(middle) / 4)
    is_count = bool((distinct % 1 == 0).all())
    # In a small sample, a gap below the least value may be chance.
    has_gap = len(rest) >= 50 or sizes.min() > sizes.std()
    return bool(has_gap and 3 * near < zeros and near < (0.01 if is_count else 0.04) * len(rest))


def _zero_beside_one_and_two(zeros: int, rest: np.ndarray, column: str) -> bool:
    """PLINK and LINKAGE write 1 for a control, 2 for a case and 0 for unknown. Only hints tell that from a score."""
    ones, twos = np.count_nonzero(rest == 1), np.count_nonzero(rest == 2)
    if not ones or not twos or ones + twos < len(rest) or _AMOUNTS.search(column):
        return False
    if _ONE_OR_TWO.search(column):
        return True
    return bool(len(rest) >= 30 and zeros < min(ones, twos) and zeros < 0.15 * (zeros + len(rest)))
