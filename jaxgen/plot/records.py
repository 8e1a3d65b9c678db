"""Checks on the data behind a fit: residuals, influence and inbreeding."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from scipy.special import ndtri

from jaxgen.core.checks import check_whole
from jaxgen.plot import marks, style
from jaxgen.plot.components import fit_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from jaxgen.relatives import PedigreeSummary
    from jaxgen.reml import Bootstrap, Fit, Influence


def residuals(result: "Fit | Bootstrap", ax: "Axes", *, trait: str | None = None) -> None:
    name, table = _residuals(result, trait)
    marks.dots(ax, table["fitted"], table["residual"])
    marks.zero_line(ax)
    style.name_axes(ax, f"Fitted {name}, with predicted random effects", "Residual", f"{len(table):,} residuals")


def residual_qq(result: "Fit | Bootstrap", ax: "Axes", *, trait: str | None = None) -> None:
    name, table = _residuals(result, trait)
    values = np.sort(table["residual"])
    marks.quantiles(ax, ndtri((np.arange(len(values)) + 0.5) / len(values)), values / (values.std() or 1))
    style.name_axes(ax, "Normal quantile", "Residual over their standard deviation", f"Residuals of {name}")


def influence(result: "Influence", ax: "Axes", *, by: str | None = None, count: int = 12) -> None:
    by = by or ("family" if "sire" in result.columns else "id")
    if by == "record":
        table = result.records().head(check_whole("The count", count, 1))
        names = [f"row {row.row}: {row.id}, {row.trait}" for row in table.itertuples()]
    else:
        table = result.families(by).head(check_whole("The count", count, 1))
        keys = table.drop(columns=["observations", "influence"]).fillna("unknown")
        names = [" x ".join(row) for row in keys.to_numpy(str)]
    marks.ranked_bars(ax, names, table["influence"])
    up = "Family (sire x dam)" if by == "family" else by.capitalize()
    style.name_axes(ax, "Influence", up, f"Influence on {result.quantity} = {result.estimate:.3g}")


def inbreeding(result: "PedigreeSummary", ax: "Axes") -> None:
    groups = pd.Series(result.inbreeding).groupby(result.generation)
    mean = groups.mean()
    line = marks.band(ax, mean.index, mean, groups.quantile(0.05), groups.quantile(0.95))
    highest = ax.plot(mean.index, groups.max(), "^", color=style.RED, markersize=4)[0]
    style.legend(ax, [(line, "mean, within the middle 90%"), (highest, "highest")])
    top = max(0.05, 1.05 * result.inbreeding.max())
    ax.set_ylim(-0.02 * top, top)
    style.whole_ticks(ax.xaxis)
    style.name_axes(ax, "Generation", "Inbreeding coefficient", f"{len(result.ids):,} individuals")


def _residuals(result: "Fit | Bootstrap", trait: str | None) -> tuple[str, pd.DataFrame]:
    fit = fit_of(result)
    name = fit.traits[style.place_of(trait, fit.traits, "trait")]
    table = fit.residuals()
    return name, table[table["trait"] == name]
