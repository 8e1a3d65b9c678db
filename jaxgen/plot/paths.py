"""Evolutionary trajectories, with their regions."""

from typing import TYPE_CHECKING

import numpy as np

from jaxgen.core.checks import check_whole
from jaxgen.plot import marks, style

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from jaxgen.evolution import HalfSibPlan, PathTest, Trajectory

MOST_ELLIPSES = 5


def path(result: "Trajectory", ax: "Axes", *, trait: str | None = None) -> None:
    generations, entries = np.arange(len(result.path)), []
    for place in _shown(result.characters, trait):
        lower, upper = (None if ends is None else ends[:, place] for ends in (result.lower, result.upper))
        line = marks.band(ax, generations, result.path[:, place], lower, upper, place)
        entries.append((line, result.characters[place]))
        if (seen := result.observed) is not None:
            ax.plot(seen.generations, seen.observed[:, place], style.marker(place), color=style.colour(place))
    style.legend(ax, list(entries))
    style.whole_ticks(ax.xaxis)
    title = style.with_limits("Expected path", result.lower, result.level, "simultaneous")
    style.name_axes(ax, "Generation", "Mean", title)


def ellipses(result: "Trajectory", ax: "Axes", *, pair: style.Pair = None) -> None:
    names = result.characters[:2] if pair is None else style.two_of(pair, "characters")
    i, j = (style.place_of(name, result.characters, "character") for name in names)
    last, steps = len(result.path) - 1, np.diff(result.path, axis=0, prepend=result.path[:1])
    shown = np.unique(np.linspace(0, last, MOST_ELLIPSES + 1).round().astype(int))
    entries: style.Entries = [(ax.plot(*result.path[:, [i, j]].T, color="black", zorder=3)[0], "path, by generation")]
    for generation in shown:
        point = result.path[generation, [i, j]]
        ax.plot(*point, "o", color="black", markersize=4, zorder=3)
        clear_of_the_line = (4, -10) if steps[generation, i] * steps[generation, j] >= 0 else (3, 5)
        ax.annotate(str(generation), tuple(point), clear_of_the_line, textcoords="offset points", fontsize="small")
        if result.cutoff is not None:
            outline = result.ellipse(generation, (i, j)).T
            region = ax.fill(*outline, facecolor=(style.BLUE, 0.1), edgecolor=style.BLUE, linewidth=0.8)[0]
    if result.cutoff is not None:
        entries.append((region, f"{100 * result.level:g}% region for the whole path"))
    if result.likelihood is not None and result.likelihood.outline is not None and (i, j) == (0, 1):
        hull = ax.fill(*result.likelihood.outline.T, fill=False, edgecolor=style.GREEN, linestyle="--")[0]
        entries.append((hull, f"likelihood region, generation {last}"))
    if result.observed is not None:
        entries.append((ax.plot(*result.observed.observed[:, [i, j]].T, "s", color=style.GREEN)[0], "observed"))
    optimum = result.landscape.optimum.ravel()[[i, j]]
    # A far optimum would shrink the path to a speck.
    near = (np.abs(optimum - ax.dataLim.get_points().mean(0)) <= 1.25 * np.asarray(ax.dataLim.size)).all()
    star = ax.plot(*(optimum if near else ([], [])), "*", color=style.RED, markersize=11)[0]
    star.set_data(optimum[:1], optimum[1:])
    entries.append((star, f"optimum, at ({optimum[0]:.4g}, {optimum[1]:.4g})"))
    style.legend(ax, entries)
    style.name_axes(ax, f"Mean of {result.characters[i]}", f"Mean of {result.characters[j]}", "Expected path")


def tested_path(result: "PathTest", ax: "Axes", *, trait: str | None = None) -> None:
    entries: style.Entries = []
    for place in _shown(result.characters, trait):
        mean, lower, upper = (values[:, place] for values in (result.expected, result.lower, result.upper))
        expected = marks.bars(ax, result.generations, mean, lower, upper, place)
        expected.set(marker="_", markersize=12, linestyle=style.dashes(place), linewidth=0.6)
        seen = ax.plot(result.generations, result.observed[:, place], style.marker(place), color=style.colour(place))
        entries += [(seen[0], f"{result.characters[place]}, observed"), (expected, "expected")]
    style.legend(ax, entries)
    style.whole_ticks(ax.xaxis)
    title = style.with_limits(f"Observed means (p = {result.p:.2g})", result.lower, result.level, "simultaneous")
    style.name_axes(ax, "Generation", "Mean", title)


def sensitivity(result: "Trajectory", ax: "Axes", *, trait: str | None = None, count: int = 12) -> None:
    found = result.sensitivity
    assert found is not None
    place = style.place_of(trait, found.characters, "character")
    values = (found.elasticity if found.share is None else found.share)[place]
    order = np.argsort(-np.abs(values))[: check_whole("The count", count, 1)]
    marks.ranked_bars(ax, [found.entries[entry] for entry in order], values[order])
    across = "Elasticity of the total response" if found.share is None else "Share of its sampling variance"
    style.name_axes(ax, across, "Entry", f"The last mean of {found.characters[place]}")


def designs(result: "HalfSibPlan", ax: "Axes", *, count: int = 12) -> None:
    order = np.argsort(result.size)[: check_whole("The count", count, 1)]
    names = [f"{result.sires[one]} x {result.dams[one]} x {result.offspring[one]}" for one in order]
    drawn = marks.ranked_bars(ax, names, result.size[order])
    ax.bar_label(drawn, [f"{number:,} measured" for number in result.individuals[order]], padding=3, fontsize="small")
    ax.margins(x=0.25)
    across = "Half-width, in phenotypic standard deviations"
    style.name_axes(ax, across, "Sires x dams x offspring", f"The region in generation {result.generations}")


def _shown(characters: tuple[str, ...], trait: str | None) -> list[int]:
    return list(range(len(characters))) if trait is None else [style.place_of(trait, characters, "character")]
