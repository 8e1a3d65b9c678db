"""Many tests at once: the loci of a scan, or the columns of a table."""

import re
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy.special import betaincinv

from jaxgen.core.errors import InputError
from jaxgen.plot import marks, style

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from jaxgen.alleles import Scan
    from jaxgen.reml import ColumnFits

FALSE_DISCOVERIES = 0.05
_HEIGHT = "-log10 p"


def manhattan(result: "Scan", ax: "Axes") -> None:
    table = result.manhattan()
    placed = table["position"].notna()
    names = sorted(set(table["chromosome"][placed]), key=_natural)
    x, middles, end = np.zeros(len(table)), [], 0.0
    groups = [np.flatnonzero(placed & (table["chromosome"] == name)) for name in names]
    length = sum(np.ptp(table["position"].to_numpy()[rows]) + 1 for rows in groups)
    if not placed.all():
        loose = sorted(np.flatnonzero(~placed), key=lambda row: _natural(table["locus"].iat[row]))
        spacing = length / placed.sum() if placed.any() else 1
        table.loc[loose, "position"] = spacing * np.arange(1, len(loose) + 1)
        names, groups = [*names, "unplaced"], [*groups, np.array(loose)]
    for number, rows in enumerate(groups):
        positions = table["position"].to_numpy()[rows]
        x[rows] = positions if len(groups) == 1 else end + positions - positions.min()
        middles.append((end + x[rows].max()) / 2)
        end = x[rows].max() + 0.1 * length / len(groups)
        marks.dots(ax, x[rows], table["minus_log10_p"].to_numpy()[rows], (style.BLUE, style.COLOURS[5])[number % 2])
    found = (table["q"] < FALSE_DISCOVERIES).to_numpy()
    entries: style.Entries = [
        (ax.axhline(-np.log10(0.05 / result.tested), color=style.GREY, linestyle="--", linewidth=0.8), "Bonferroni 5%")
    ]
    if found.any():
        hits = marks.dots(ax, x[found], table["minus_log10_p"][found], style.RED, alpha=1)
        hits.set(marker="D")
        entries.append((hits, f"q < {FALSE_DISCOVERIES:g}"))
    style.legend(ax, entries)
    if len(groups) > 1:
        style.name_ticks(ax.xaxis, names, np.array(middles))
    ax.set_ylim(0, 1.15 * ax.get_ylim()[1])
    across = "Chromosome" if len(groups) > 1 else f"Position on {names[0]}" if placed.any() else "Locus, by name"
    thinned = f"; the strongest and a sample, {len(table):,} in all, are drawn" * (len(table) < result.tested)
    style.name_axes(ax, across, _HEIGHT, f"{result.tested:,} tests{thinned}")


def scan_qq(result: "Scan", ax: "Axes") -> None:
    _qq(ax, result.qq["rank"], result.qq["expected"], result.qq["observed"], result.tested)
    title = f"{result.tested:,} tests; inflation factor {result.inflation:.2f}"
    style.name_axes(ax, f"Expected {_HEIGHT}", f"Observed {_HEIGHT}", title)


def column_qq(result: "ColumnFits", ax: "Axes") -> None:
    p = np.sort(result.p[np.isfinite(result.p)])
    if not len(p):
        raise InputError("No column has a test.")
    ranks = np.arange(1, len(p) + 1)
    _qq(ax, ranks, -np.log10((ranks - 0.5) / len(p)), -np.log10(p.clip(1e-300)), len(p))
    style.name_axes(ax, f"Expected {_HEIGHT}", f"Observed {_HEIGHT}", f"Tests of {result.tested} in {len(p):,} columns")


def column_heritability(result: "ColumnFits", ax: "Axes", *, trait: str | None = None) -> None:
    values = result.heritability.estimate[:, style.place_of(trait, result.traits, "trait")]
    values = values[np.isfinite(values)]
    ax.hist(values, 25, range=(0, 1), color=style.BLUE, alpha=0.55, edgecolor="white")
    style.whole_ticks(ax.yaxis)
    style.name_axes(ax, "Heritability", "Columns", f"{len(values):,} columns")


def _qq(ax: "Axes", ranks: np.ndarray, expected: np.ndarray, observed: np.ndarray, tests: int) -> None:
    """The rank-th least of independent uniform p-values has a beta distribution."""
    lower, upper = (-np.log10(betaincinv(ranks, tests + 1 - ranks, tail)) for tail in (0.975, 0.025))
    null = ax.fill_between(expected, lower, upper, color=style.GREY, alpha=0.2, linewidth=0)
    marks.quantiles(ax, expected, observed)
    style.legend(ax, [(null, "95% range of independent null tests")])


def _natural(name: str) -> list[Any]:
    """A key that puts chr2 before chr10."""
    return [(len(piece), piece) if odd % 2 else piece for odd, piece in enumerate(re.split(r"([0-9]+)", name))]
