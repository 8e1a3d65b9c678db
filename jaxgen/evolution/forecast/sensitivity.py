"""How the end of a path depends on each entry of G and P, by automatic differentiation."""

import functools
from dataclasses import dataclass

import jax
import numpy as np
import pandas as pd
from jax import Array

from jaxgen.core.limits import check_memory
from jaxgen.core.types import PyTree
from jaxgen.evolution.forecast.resampling import Forecast
from jaxgen.evolution.maths.recursion import Environments
from jaxgen.results.report import Block

ROWS_SHOWN = 10


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Sensitivity:
    """The means of the last generation against the E distinct entries of G and P. A covariance moves with its mirror.

    Attributes:
        entries: (E,) names, such as "G[a, b]".
        values: (E,) the estimates.
        derivative: (K, E) of each end point by each entry.
        elasticity: (K, E) the relative change in the total response, per relative change in the entry.
        share: (K, E) of the end point's sampling variance, in the linear approximation. A row sums to 1. An entry
            whose error offsets another's has a negative share. None without replicates.
        explained: (K,) the squared correlation of the replicates' end points with that approximation.
    """

    characters: tuple[str, ...]
    entries: tuple[str, ...]
    values: np.ndarray
    derivative: np.ndarray
    elasticity: np.ndarray
    share: np.ndarray | None
    explained: np.ndarray | None

    def table(self) -> pd.DataFrame:
        """Return a row per character and entry."""
        index = pd.MultiIndex.from_product([self.characters, self.entries], names=["character", "entry"])
        columns = {"derivative": self.derivative, "elasticity": self.elasticity, "share": self.share}
        filled = {name: values.ravel() for name, values in columns.items() if values is not None}
        return pd.DataFrame({"value": np.tile(self.values, len(self.characters)), **filled}, index)

    def _report(self) -> list[str | Block]:
        table, parts = self.table(), []
        for place, character in enumerate(self.characters):
            rows = table.loc[character].sort_values("elasticity", key=np.abs, ascending=False, kind="stable")
            title = f"Sensitivity of the end point of {character}"
            if self.explained is not None:
                top = rows["share"].abs().nlargest(ROWS_SHOWN // 2).index.union(rows.index[: ROWS_SHOWN // 2])
                rows = rows[rows.index.isin(top)] if len(rows) > ROWS_SHOWN else rows
                if np.isfinite(self.explained[place]):
                    title += f" (the shares explain {self.explained[place]:.0%} of its variance)"
            parts.append(Block(title, rows, digits=3, max_rows=ROWS_SHOWN))
        return list(parts)

    def __repr__(self) -> str:
        return repr(self.table())


@functools.partial(jax.jit, static_argnums=0)
def _jacobians(forecast: Forecast, G: Array, P: Array, environments: Environments) -> PyTree:
    return jax.jacrev(lambda G, P: forecast.path(G, P, environments)[-1], argnums=(0, 1))(G, P)


def _distinct(G: np.ndarray, P: np.ndarray) -> np.ndarray:
    """Return the upper triangles of G (..., K, K) and of each block of P (..., m, n, n), in one row."""
    blocks = P[..., *np.triu_indices(P.shape[-1])]
    return np.concatenate([G[..., *np.triu_indices(G.shape[-1])], blocks.reshape(*P.shape[:-3], -1)], axis=-1)


def end_point_sensitivity(
    characters: tuple[str, ...],
    G: np.ndarray,
    P: np.ndarray,
    path: np.ndarray,
    forecast: Forecast,
    environments: Environments,
    replicates: tuple[np.ndarray, np.ndarray, np.ndarray] | None,
) -> Sensitivity:
    """Differentiate the end of `path`. `replicates` are the draws of G and P with their paths."""
    check_memory(32 * G.size * (len(path) + len(G)), "the sensitivities", "Use fewer characters or generations.")
    slopes = jax.device_get(_jacobians(forecast, G, P, environments))
    derivative = _distinct(*((slope + slope.mT) * (1 - np.eye(slope.shape[-1]) / 2) for slope in slopes))
    values = _distinct(G, P)
    pairs = np.array([[f"[{first}, {second}]" for second in characters] for first in characters], object)
    blocks = np.stack([pairs[i : i + P.shape[-1], i : i + P.shape[-1]] for i in range(0, len(G), P.shape[-1])])
    share = explained = None
    with np.errstate(invalid="ignore", divide="ignore"):
        elasticity = derivative * values / (path[-1] - path[0])[:, None]
        if replicates is not None:
            usable = np.isfinite(replicates[2]).all((1, 2))
            errors, ends = _distinct(replicates[0][usable], replicates[1][usable]), replicates[2][usable, -1]
            errors, ends = errors - errors.mean(0), ends - ends.mean(0)
            linear = errors @ derivative.T
            share = derivative * (linear.T @ errors) / (linear**2).sum(0)[:, None]
            explained = (linear * ends).sum(0) ** 2 / ((linear**2).sum(0) * (ends**2).sum(0))
    return Sensitivity(
        characters=characters,
        entries=tuple(_distinct("G" + pairs, "P" + blocks)),
        values=values,
        derivative=derivative,
        elasticity=elasticity,
        share=share,
        explained=explained,
    )
