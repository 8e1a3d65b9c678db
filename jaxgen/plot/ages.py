"""What changes with age: covariance functions, whether from records or from a matrix, and selection on curves."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

import jaxgen.covfun as covfun
import jaxgen.reml as reml
from jaxgen.core.checks import check_whole
from jaxgen.core.errors import InputError
from jaxgen.plot import marks, style

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from jaxgen.covfun import CovarianceFunction, GradientDensity, PointGradient, Response
    from jaxgen.reml import Curves

    ByAge = reml.Fit | reml.Bootstrap | Curves
    WithFunction = ByAge | CovarianceFunction | covfun.MatrixFit

POINTS = 61
MOST_GENERATIONS = 5


class _Subject(NamedTuple):
    function: "CovarianceFunction"
    name: str
    axis: str
    level: float

    @property
    def ages(self) -> np.ndarray:
        return np.linspace(*self.function.basis.domain, POINTS)


def heritability(result: "ByAge", ax: "Axes") -> None:
    report = _curves(result)
    table = report.heritability(np.linspace(*report.axis.domain, POINTS)).dropna(subset="estimate")
    if table.empty:
        raise InputError("This fit has no heritability at any age.")
    style.legend(ax, marks.bands_by_age(ax, table, table["trait"]))
    ax.set_ylim(0, 1)
    style.name_axes(ax, report.axis.column, "Heritability", _pointwise("Heritability", table, report.level))


def variances(result: "ByAge", ax: "Axes", *, trait: str | None = None) -> None:
    report = _curves(result)
    chosen = report.fit.traits[style.place_of(trait, report.fit.traits, "trait")]
    table = report.variances(np.linspace(*report.axis.domain, POINTS))
    table = table[table["trait"] == chosen]
    style.legend(ax, marks.bands_by_age(ax, table, table["term"]))
    ax.set_ylim(bottom=0)
    style.name_axes(ax, report.axis.column, f"Variance of {chosen}", _pointwise("Variances", table, report.level))


def function_variances(result: "WithFunction", ax: "Axes") -> None:
    subject = _subject(result, None)
    table = subject.function.variance(subject.ages, level=subject.level)
    entries = marks.bands_by_age(ax, table, table["trait"])
    if isinstance(result, covfun.MatrixFit):
        points = ax.plot(result.ages, np.diagonal(result.matrix), "o", color="black", markersize=4)[0]
        entries = [(entries[0][0], "fitted"), (points, "the matrix's diagonal")]
    style.legend(ax, entries)
    marks.zero_line(ax)
    style.name_axes(ax, subject.axis, "Variance", _pointwise("Variance", table, subject.level))


def covariance(
    result: "WithFunction", ax: "Axes", *, term: str | None = None, trait: str | None = None, pair: style.Pair = None
) -> None:
    _surface(_subject(result, term), ax, trait, pair, "Covariance")


def correlation(
    result: "WithFunction", ax: "Axes", *, term: str | None = None, trait: str | None = None, pair: style.Pair = None
) -> None:
    _surface(_subject(result, term), ax, trait, pair, "Correlation")


def scree(result: "WithFunction", ax: "Axes", *, term: str | None = None) -> None:
    subject = _subject(result, term)
    table = subject.function.eigenvalues(level=subject.level)
    marks.scree(ax, table["estimate"], table["lower"], table["upper"])
    title = style.with_limits(subject.name, table["lower"], subject.level)
    style.name_axes(ax, "Eigenfunction", f"Eigenvalue, on the axis of {subject.axis}", title)


def eigenfunctions(
    result: "WithFunction", ax: "Axes", *, term: str | None = None, trait: str | None = None, count: int = 3
) -> None:
    subject = _subject(result, term)
    function = subject.function
    shown = min(check_whole("The count", count, 1), len(function.coefficients))
    table = function.eigenfunctions(subject.ages, count=shown, level=subject.level)
    if table.empty:
        raise InputError(f"{subject.name} has no variance, so it has no eigenfunctions.")
    shares = function.eigenvalues().set_index("component")["share"]
    chosen = function.traits[style.place_of(trait, function.traits, "trait")]
    table = table[table["trait"] == chosen]
    names = [f"{number} ({shares[number]:.1%})" for number in table["component"]]
    style.legend(ax, marks.bands_by_age(ax, table, names))
    marks.zero_line(ax)
    up = "Eigenfunction" + f", the part in {chosen}" * (len(function.traits) > 1)
    style.name_axes(ax, subject.axis, up, _pointwise(subject.name, table, subject.level))


def predictions(
    result: "ByAge",
    ax: "Axes",
    *,
    ids: Sequence[object] | None = None,
    term: str | None = None,
    trait: str | None = None,
) -> None:
    report = _curves(result, term)
    chosen = report.function.traits[style.place_of(trait, report.function.traits, "trait")]
    if ids is None:
        totals = report.predict_total(replicates=0)
        ranked = totals[totals["trait"] == chosen].sort_values("estimate", ascending=False)["id"].to_numpy()
        ids = list(dict.fromkeys(ranked[[0, len(ranked) // 2, -1]]))
    ages = np.linspace(*report.axis.domain, POINTS)
    table = report.predict(ages, ids=[ids] if isinstance(ids, str) else ids, replicates=0)
    table = table[table["trait"] == chosen]
    reach = style.Z * table["se"]
    table = table.assign(lower=table["estimate"] - reach, upper=table["estimate"] + reach)
    style.legend(ax, marks.bands_by_age(ax, table, table["id"]))
    marks.zero_line(ax)
    style.name_axes(
        ax, report.axis.column, f"Predicted effect on {chosen}", _pointwise(str(report.term), table, style.LEVEL)
    )


def response(result: "Response", ax: "Axes", *, trait: str | None = None) -> None:
    place, order = style.place_of(trait, result.traits, "trait"), np.argsort(result.ages)
    shown = np.unique(np.linspace(1, result.generations, MOST_GENERATIONS).round().astype(int))
    entries: style.Entries = []
    for number, generation in enumerate(shown):
        change, lower, upper = (part[generation, place, order] for part in (result.change, result.lower, result.upper))
        line = marks.band(ax, result.ages[order], change, lower, upper, number)
        line.set(marker="o" if len(order) < 15 else "", markersize=3)
        entries.append((line, f"generation {generation}"))
    style.legend(ax, entries)
    marks.zero_line(ax)
    title = style.with_limits("Response to selection", result.lower[1:], result.level, "pointwise")
    style.name_axes(ax, "Age", f"Change in the mean of {result.traits[place]}", title)


def selected(result: "Curves | covfun.MatrixFit", ax: "Axes", *, trait: str | None = None) -> None:
    assert result.selection is not None
    response(result.selection, ax, trait=trait)


def point_gradient(result: "PointGradient", ax: "Axes") -> None:
    table = result.table()
    marks.bars(ax, table["age"], table["estimate"], table["lower"], table["upper"])
    marks.zero_line(ax)
    style.name_axes(ax, "Age", "Selection gradient", _pointwise("Selection at each age", table, style.LEVEL))


def gradient_density(result: "GradientDensity", ax: "Axes") -> None:
    table = result.table(np.linspace(*result.basis.domain, POINTS))
    entries: style.Entries = [(marks.bands_by_age(ax, table, np.zeros(POINTS))[0][0], "fitted")]
    if result.observed is not None:
        points = ax.plot(result.observed["age"], result.observed["beta"], "o", color="black", markersize=4)[0]
        entries.append((points, "observed"))
    style.legend(ax, entries)
    marks.zero_line(ax)
    style.name_axes(ax, "Age", "Selection gradient per unit of age", _pointwise("Selection", table, style.LEVEL))


def _surface(subject: _Subject, ax: "Axes", trait: str | None, pair: style.Pair, quantity: str) -> None:
    traits, ages = subject.function.traits, subject.ages
    if trait is not None and pair is not None:
        raise InputError("Give one trait or a pair of them, not both.")
    names = (trait, trait) if pair is None else style.two_of(pair, "traits")
    across, up = (style.place_of(name, traits, "trait") for name in names)
    matrix = subject.function.matrix(ages)
    if quantity == "Correlation":
        scale = np.sqrt(np.where(np.diagonal(matrix) > 0, np.diagonal(matrix), np.nan))
        matrix = matrix / scale / scale[:, None]
    values = matrix.reshape(len(traits), POINTS, len(traits), POINTS)[up, :, across]
    if not np.isfinite(values).any():
        raise InputError(f"{subject.name} has no variance, so it has no correlations.")
    low, high = np.nanmin(values), np.nanmax(values)
    reach = 1.0 if quantity == "Correlation" else max(-low, high)
    colours: dict[str, Any] = {"cmap": style.DIVERGING, "vmin": -reach, "vmax": reach}
    if low >= 0 and high - low > 1e-6 * reach:
        colours = {"cmap": style.RISING}
    mesh = ax.pcolormesh(ages, ages, values, shading="gouraud", rasterized=True, **colours)
    if high - low > 1e-6 * reach:
        lines = ax.contour(ages, ages, values, 6, linewidths=0.6)
        brightness = mesh.to_rgba(np.asarray(lines.levels))[:, :3] @ [0.3, 0.6, 0.1]
        inks = ["black" if light > 0.5 else "white" for light in brightness]
        lines.set_edgecolor(inks)
        ax.clabel(lines, fontsize="x-small", colors=inks)
    ax.set_aspect("equal")
    marks.colour_bar(ax, mesh, quantity)
    x, y = (subject.axis + f", {traits[place]}" * (len(traits) > 1) for place in (across, up))
    style.name_axes(ax, x, y, subject.name)


def _curves(result: "ByAge", term: str | None = None) -> "Curves":
    if not isinstance(result, reml.Curves):
        return reml.curves(result, term=term)
    return result if term in (None, result.term) else reml.curves(result.fit, term=term)


def _subject(result: "WithFunction", term: str | None) -> _Subject:
    if isinstance(result, covfun.CovarianceFunction | covfun.MatrixFit):
        if term is not None:
            raise InputError("This result has one covariance function, so there is no term to choose.")
        function = result.function if isinstance(result, covfun.MatrixFit) else result
        return _Subject(function, "Covariance function", "age", getattr(result, "level", style.LEVEL))
    report = result if isinstance(result, reml.Curves) else _curves(result, term)
    names = list(report.functions)
    name = names[style.place_of(term or report.term, names, "term with a basis")]
    return _Subject(report.functions[name], name, str(report.fit.components[name].age_column), report.level)


def _pointwise(title: str, table: pd.DataFrame, level: float) -> str:
    return style.with_limits(title, table["lower"], level, "pointwise")
