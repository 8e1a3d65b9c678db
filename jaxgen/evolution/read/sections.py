"""Checked values from one table of a scenario. Every error names the key."""

from collections.abc import Mapping, Sequence
from typing import Any, NoReturn

import numpy as np

from jaxgen.core.errors import InputError
from jaxgen.core.messages import listed, nearest, quoted
from jaxgen.numerics.definite import least_eigenvalue

ASYMMETRY = 1e-6  # on the correlation scale
NEGATIVE_BY_ROUNDING = 1e-3  # the same; a singular matrix printed to four digits stays within it
LARGEST = 1e100


class Section:
    """One table. Keys may be in any letter case, and a key that is not among `known` is refused."""

    def __init__(self, values: object, where: str, known: Sequence[str], warnings: list[str]) -> None:
        if not isinstance(values, Mapping):
            raise InputError(f"{where} must be a table of keys and values, not {quoted(values)}.")
        self.where, self._warnings = where, warnings
        spelling = {key.casefold(): key for key in known}
        self._values: dict[str, Any] = {}
        for given, value in values.items():
            key = spelling.get(str(given).strip().casefold())
            if key is None:
                close = nearest(str(given), known)
                advice = f"Did you mean '{close}'?" if close else f"Its keys are {listed(known, 20)}."
                if str(given).casefold() in ("g", "generations", "selection", "scale"):
                    advice = "In TOML, a key for the whole scenario stands above the first [table]."
                raise InputError(f"{where} has no key {quoted(given)}. {advice}")
            if key in self._values:
                self.refuse(key, "is given twice")
            if value is not None:
                self._values[key] = value

    def __contains__(self, key: str) -> bool:
        return key in self._values

    def __getitem__(self, key: str) -> Any:
        if key not in self._values:
            self.refuse(key, "is missing")
        return self._values[key]

    def refuse(self, key: str, fault: str) -> NoReturn:
        raise InputError(f"{self.where}: '{key}' {fault}.")

    def array(self, key: str, *, missing: bool = False) -> np.ndarray:
        """Return numbers of any shape. With `missing`, NaN is allowed."""
        try:
            cells = np.array(self[key], dtype=object)
        except InputError:
            raise
        except ValueError:
            self.refuse(key, "has rows of different lengths")
        for cell in cells.ravel():
            if isinstance(cell, list | tuple | np.ndarray):
                self.refuse(key, "has rows of different lengths")
            if isinstance(cell, bool | np.bool_) or not isinstance(cell, int | float | np.integer | np.floating):
                self.refuse(key, f"must hold numbers, without quotes, not {quoted(cell)}")
            if not (-LARGEST < cell < LARGEST or (missing and cell != cell)):
                self.refuse(key, f"must hold finite numbers, not {quoted(cell)}")
        return cells.astype(float)

    def number(self, key: str, lowest: float = 0.0) -> float:
        value = self.array(key)
        if value.size != 1:
            self.refuse(key, "must be one number")
        if value.item() < lowest:
            self.refuse(key, f"must be at least {lowest:g}, not {value.item():g}")
        return float(value.item())

    def whole(self, key: str, lowest: int) -> int:
        value = self.number(key, lowest)
        if value != int(value) or value > 1e15:
            self.refuse(key, f"must be a whole number of a usable size, not {value:g}")
        return int(value)

    def vector(self, key: str, size: int | None = None, per: str = "trait") -> np.ndarray:
        value = np.atleast_1d(self.array(key))
        if value.ndim != 1 or value.size == 0 or size not in (None, value.size):
            self.refuse(key, f"must be a list of {size or 'some'} numbers, one per {per}, but {shape_text(value)}")
        return value

    def errors(self, key: str, size: int) -> np.ndarray:
        """Return standard errors, zero by default. One number serves every trait."""
        if key not in self:
            return np.zeros(size)
        value = np.full(size, self.number(key)) if self.array(key).size == 1 else self.vector(key, size)
        if (value < 0).any():
            self.refuse(key, "must not be negative")
        return value

    def covariance(self, key: str, size: int, per: str, *, definite: bool = False) -> np.ndarray:
        value = self.array(key)
        return self.checked_covariance(key, value.reshape(1, 1) if value.size == 1 else value, size, per, definite)

    def checked_covariance(self, key: str, value: np.ndarray, size: int, per: str, definite: bool) -> np.ndarray:
        if value.shape != (size, size):
            self.refuse(key, f"must be a {size} x {size} matrix, with a row per {per}, but {shape_text(value)}")
        variances = np.diag(value)
        if (variances < 0).any():
            self.refuse(key, f"has the negative variance {variances.min():g} on its diagonal")
        scale = np.sqrt(np.outer(variances, variances))
        if (uneven := np.argwhere(np.abs(value - value.T) > ASYMMETRY * scale)).size:
            i, j = uneven[0]
            self.refuse(
                key,
                f"is not symmetric: row {i + 1}, column {j + 1} is {value[i, j]:g}, "
                f"but row {j + 1}, column {i + 1} is {value[j, i]:g}",
            )
        value = (value + value.T) / 2
        least = least_eigenvalue(value)
        if least < (1e-12 if definite else -NEGATIVE_BY_ROUNDING):
            kind = "definite" if definite else "semidefinite"
            self.refuse(key, f"is not positive {kind}: its least eigenvalue is {np.linalg.eigvalsh(value)[0]:.4g}")
        if least < -1e-13:
            if least < -1e-9:
                self._warnings.append(f"{self.where}: '{key}' has a slightly negative eigenvalue, which was set to 0.")
            values, vectors = np.linalg.eigh(value / np.where(scale > 0, scale, np.inf))
            value = (vectors * np.maximum(values, 0)) @ vectors.T * scale
        return value

    def text(self, key: str, default: str) -> str:
        return self._text(key, self[key]) if key in self else default

    def texts(self, key: str) -> tuple[str, ...]:
        value = self[key]
        names = tuple(self._text(key, item) for item in ([value] if np.ndim(np.array(value, object)) == 0 else value))
        if not names or len(set(names)) < len(names):
            self.refuse(key, "must list one or more different names")
        return names

    def choice(self, key: str, choices: Sequence[str]) -> str:
        """Return one of `choices`, the first by default."""
        value = self.text(key, choices[0])
        if value.casefold() not in choices:
            self.refuse(key, f"must be {' or '.join(map(quoted, choices))}, not {quoted(value)}")
        return value.casefold()

    def _text(self, key: str, value: object) -> str:
        if isinstance(value, bool) or not isinstance(value, str | int) or not str(value).strip():
            self.refuse(key, f"must be a name in quotes, not {quoted(value)}")
        return str(value).strip()


def shape_text(value: np.ndarray) -> str:
    if value.ndim > 1:
        return "it is " + " x ".join(map(str, value.shape))
    return "it is one number" if value.size == 1 else f"it is a list of {value.size}"
