"""Selection at one locus: allele paths over their counts, fitnesses and likelihood ridges."""

from typing import TYPE_CHECKING, Any

import numpy as np
from scipy.special import chdtri

import jaxgen.alleles as alleles
from jaxgen.core.errors import InputError
from jaxgen.plot import marks, style

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from jaxgen.alleles import AlleleFit, Bootstrap, Design, Profile, Surface

REGIONS = (0.5, 0.95, 0.999)
DEEPEST = 15  # in log-likelihood; all below has one colour


def path(result: "AlleleFit", ax: "Axes", *, replicate: str | None = None) -> None:
    samples, paths = result.samples(), result.path
    replicates = list(dict.fromkeys(samples["replicate"]))
    if replicate is not None:
        replicates = [replicates[style.place_of(replicate, replicates, "replicate")]]
        paths = paths[np.unique(result.data.paths[result.data.replicates == replicates[0]])]
    entries = _paths(ax, result.alleles, result.path_generations, paths)
    step = np.ptp(result.path_generations) * min(0.008, 0.04 / len(replicates))
    for place, name in enumerate(replicates):
        for number, allele in enumerate(result.alleles):
            rows = samples[(samples["replicate"] == name) & (samples["allele"] == allele)]
            x = rows["generation"] + step * (place - (len(replicates) - 1) / 2)
            marks.bars(ax, x, rows["observed"], *_wilson(rows["observed"], rows["size"]), number).set_markersize(4)
    style.legend(ax, entries)
    style.name_axes(ax, "Generation", "Allele frequency", f"{result.locus}: fitted paths, and samples with 95% limits")


def planned_path(result: "Design", ax: "Axes") -> None:
    entries = _paths(ax, result.alleles, result.path_generations, result.path)
    lines = [ax.axvline(when, color=style.GREY, linestyle=":", linewidth=0.8) for when in np.unique(result.generations)]
    style.legend(ax, [*entries, (lines[0], "sampled")])
    style.name_axes(ax, "Generation", "Allele frequency", "Expected paths")


def fitness(result: "AlleleFit", ax: "Axes") -> None:
    estimate, se = (values[np.triu_indices(len(result.alleles))] for values in (result.fitness, result.se))
    marks.grouped_bars(ax, result.genotypes, [(estimate, (estimate - style.Z * se).clip(0), estimate + style.Z * se)])
    ax.axhline(1, color=style.GREY, linewidth=0.6)
    title = style.with_limits(result.locus, se, style.LEVEL, "drift-free")
    style.name_axes(ax, "Genotype", "Fitness (they average 1)", title)


def intervals(result: "Profile", ax: "Axes") -> None:
    ends = np.array([result.estimate, result.lower, result.upper])
    finite = ends[np.isfinite(ends)]
    margin = 0.1 * (np.ptp(finite) or 1)
    low, high = finite.min() - margin, finite.max() + margin
    marks.grouped_bars(ax, result.names, [list(ends.clip(low, high))])
    ax.set_ylim(low, high)
    style.name_axes(ax, "Quantity", "Value", style.with_limits("Estimates", ends, result.level, "profile"))


def ridge(result: "AlleleFit", ax: "Axes", *, pair: style.Pair = None) -> None:
    kept: Any = result.analyses.get("surface")
    if pair is not None or kept is None:
        kept = alleles.surface(result, *(() if pair is None else style.two_of(pair, "quantities")))
    surface(kept, ax)


def surface(result: "Surface", ax: "Axes") -> None:
    drop = np.maximum(result.maximum - result.loglik, 0)
    if not np.isfinite(drop).any():
        raise InputError("No point of this surface has a likelihood. Give it other ranges.")
    levels = np.linspace(0, DEEPEST, 16)
    shaded = ax.contourf(result.x, result.y, drop, levels, cmap=f"{style.RISING}_r", extend="max")
    regions = {chdtri(2, 1 - share) / 2: f"{100 * share:g}%" for share in REGIONS}
    lines = ax.contour(result.x, result.y, drop, list(regions), colors="black", linewidths=0.7)
    ax.clabel(lines, fmt=regions, fontsize="x-small")
    style.legend(ax, [(ax.plot(*result.estimate, "+", color="black", markersize=9)[0], "estimate")])
    marks.colour_bar(ax, shaded, "Log-likelihood below the maximum")
    x, y = (f"Fitness of {name}" if "/" in name else name for name in result.names)
    style.name_axes(ax, x, y, "Profile likelihood, with joint regions")


def distribution(result: "Bootstrap", ax: "Axes", *, quantity: str | None = None) -> None:
    place = style.place_of(quantity or ("s" if "s" in result.names else None), result.names, "quantity")
    ends = (result.estimate[place], result.lower[place], result.upper[place])
    marks.histogram(ax, result.draws[:, place], *ends, result.level)
    drift = "without drift" if result.ne is None else f"with drift at Ne = {result.ne:g}"
    name = result.names[place]
    title = f"{len(result.draws):,} bootstrap refits, {drift}"
    style.name_axes(ax, f"Fitness of {name}" if "/" in name else name, "Replicates", title)


def kept_distribution(result: Any, ax: "Axes", *, quantity: str | None = None) -> None:
    distribution(result.analyses["bootstrap"], ax, quantity=quantity)


def _paths(ax: "Axes", alleles: tuple[str, ...], generations: np.ndarray, paths: np.ndarray) -> style.Entries:
    entries: style.Entries = []
    for number, allele in enumerate(alleles):
        lines = [marks.band(ax, generations, one[:, number], None, None, number) for one in paths]
        entries.append((lines[0], f"allele {allele}"))
    ax.set_ylim(-0.02, 1.02)
    style.whole_ticks(ax.xaxis)
    return entries


def _wilson(share: np.ndarray, size: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Binomial limits that stay within 0 and 1 (Wilson 1927)."""
    weight = style.Z**2 / size
    centre, reach = share + weight / 2, np.sqrt(weight * share * (1 - share) + weight**2 / 4)
    return (centre - reach) / (1 + weight), (centre + reach) / (1 + weight)
