"""The covariance components of a REML fit or its bootstrap. A term that is a curve is drawn by age."""

from typing import TYPE_CHECKING, Any, cast

import numpy as np

from jaxgen.core.checks import check_whole
from jaxgen.core.errors import InputError
from jaxgen.plot import ages, marks, style

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from jaxgen.reml import Bootstrap, Curves, Fit

MOST_NUMBERED = 10
_ERRORS = {"covariance": "se", "eigenvalues": "eigenvalue_se", "eigenvectors": "eigenvector_se"}


def fit_of(result: "Fit | Bootstrap | Curves") -> "Fit":
    return cast("Fit", getattr(result, "fit", result))


def variances(result: "Fit | Bootstrap", ax: "Axes", *, trait: str | None = None) -> None:
    fit = fit_of(result)
    if _follows_age(fit):
        return ages.variances(result, ax, trait=trait)
    shown = list(fit.traits if trait is None else [fit.traits[style.place_of(trait, fit.traits, "trait")]])
    series = {}
    for name, part in fit.components.items():
        diagonals = np.array([np.diagonal(matrix) for matrix in _limits(result, name, "covariance")]).clip(0)
        for slot, own in enumerate(np.split(diagonals, part.slots, axis=1)):
            values = np.full((3, len(fit.traits)), np.nan)
            values[:, list(part.traits)] = own
            role = f": {part.labels[slot * len(part.traits)].rpartition(':')[2]}" if part.slots > 1 else ""
            series[name + role] = values[:, [fit.traits.index(one) for one in shown]]
    stacked = np.array(list(series.values()))
    if len(shown) == 1:
        marks.grouped_bars(ax, list(series), stacked.transpose(2, 1, 0))
    else:
        style.legend(ax, list(zip(marks.grouped_bars(ax, shown, stacked), series, strict=True)))
    marks.zero_line(ax)
    across, up = ("Term", f"Variance of {shown[0]}") if len(shown) == 1 else ("Trait", "Variance")
    style.name_axes(ax, across, up, _title("Variance components", result, stacked[:, 1]))


def heritability(result: "Fit | Bootstrap", ax: "Axes") -> None:
    if _follows_age(fit_of(result)):
        return ages.heritability(result, ax)
    found: list[Any] = list(result.heritability.values())
    if fit_of(result) is result:
        values = np.array([_normal(one.estimate, one.se) for one in found]).clip(0, 1).T
    else:
        values = np.array([(one.estimate, one.lower, one.upper) for one in found]).T
    marks.grouped_bars(ax, list(result.heritability), values[None])
    ax.set_ylim(-0.02, 1.02)
    style.name_axes(ax, "Trait", "Heritability", _title("Heritability", result, values[1]))


def correlation(
    result: "Fit | Bootstrap", ax: "Axes", *, term: str | None = None, trait: str | None = None, pair: style.Pair = None
) -> None:
    name = term_of(result, term)
    part = fit_of(result).components[name]
    if part.basis is not None:
        return ages.correlation(result, ax, term=name, trait=trait, pair=pair)
    if trait is not None or pair is not None:
        raise InputError(f"{name} is not a curve, so its picture shows all traits at once.")
    image = ax.imshow(part.correlation, cmap=style.DIVERGING, vmin=-1, vmax=1)
    size, cells = len(part.labels), part.correlation
    for row, column in np.ndindex(size, size) if size <= MOST_NUMBERED else ():
        value = cells[row, column]
        held = (row, column) in part.zeros or (column, row) in part.zeros
        text = "held" if held else "none" if np.isnan(value) else f"{value:.2f}"
        ink = "white" if abs(value) > 0.6 else "black"
        ax.text(column, row, text, ha="center", va="center", color=ink, fontsize="small" if size < 7 else "xx-small")
    for axis in (ax.xaxis, ax.yaxis):
        style.name_ticks(axis, part.labels)
    marks.colour_bar(ax, image, "Correlation")
    style.name_axes(ax, "Trait", "Trait", f"Correlations in {name}")


def scree(result: "Fit | Bootstrap", ax: "Axes", *, term: str | None = None) -> None:
    name = term_of(result, term)
    if fit_of(result).components[name].basis is not None:
        return ages.scree(result, ax, term=name)
    estimate, lower, upper = _limits(result, name, "eigenvalues")
    marks.scree(ax, estimate, lower.clip(0), upper)
    style.name_axes(ax, "Principal component", "Eigenvalue", _title(name, result, lower))


def loadings(result: "Fit | Bootstrap", ax: "Axes", *, term: str | None = None, count: int = 2) -> None:
    name = term_of(result, term)
    part = fit_of(result).components[name]
    if part.rank == 0:
        raise InputError(f"{name} has no variance, so it has no principal components.")
    shown = min(check_whole("The count", count, 1), part.rank)
    values = np.array(_limits(result, name, "eigenvectors")).clip(-1, 1).transpose(2, 0, 1)[:shown]
    names = [f"PC{j + 1} ({part.eigenvalues[j] / part.eigenvalues.sum():.0%})" for j in range(shown)]
    style.legend(ax, list(zip(marks.grouped_bars(ax, part.labels, values), names, strict=True)))
    marks.zero_line(ax)
    style.name_axes(ax, "Coefficient" if part.basis else "Trait", "Loading", _title(name, result, values[:, 1]))


def term_of(result: "Fit | Bootstrap", term: str | None) -> str:
    """By default a term with a whole matrix: the genetic one, or else the first."""
    parts = fit_of(result).components
    names = sorted(parts, key=lambda name: (len(parts[name].labels) == 1, parts[name].kind != "genetic"))
    return names[style.place_of(term, names, "term")]


def _follows_age(fit: "Fit") -> bool:
    return fit.variance_curve is not None or any(part.basis for part in fit.components.values())


def _limits(result: "Fit | Bootstrap", term: str, quantity: str) -> tuple[np.ndarray, ...]:
    if fit_of(result) is result:
        part = result.components[term]
        return _normal(getattr(part, quantity), getattr(part, _ERRORS[quantity]))
    interval = getattr(result.components[term], quantity)
    return interval.estimate, interval.lower, interval.upper


def _normal(estimate: np.ndarray, se: np.ndarray) -> tuple[np.ndarray, ...]:
    return estimate, estimate - style.Z * se, estimate + style.Z * se


def _title(title: str, result: "Fit | Bootstrap", limits: np.ndarray) -> str:
    method = getattr(result, "method", "delta")
    how = {"delta": "delta-method", "refit": "bootstrap", "normal": "normal-draw"}[method]
    return style.with_limits(title, limits, getattr(result, "level", style.LEVEL), how)
