"""The result of fitting one model to many columns."""

from collections import Counter
from itertools import combinations

import numpy as np
import pandas as pd

from jaxgen.reml.results.component import Estimate
from jaxgen.results.base import Block, Json, Result

CONVERGED, BOUNDARY, NOT_CONVERGED, SKIPPED = "converged", "boundary", "not converged", "skipped"
PRINTED_ROWS = 10


class ColumnFits(Result):
    """One fit for each column. Every array has a first axis over `columns`, and NaN where there is no value.

    Attributes:
        status: "converged"; "boundary" (converged, with a singular covariance); "not converged"; or "skipped".
        reason: Why a column was skipped, or else "".
        labels: Term -> the names of its coefficients.
        covariances, correlations: Term -> estimates (columns, q, q) with their delta-method errors.
        heritability: Estimates (columns, traits) with their errors.
        tested: The term whose variance was tested against zero, if the model has one with a single variance.
        statistic, p: That likelihood-ratio test, against an equal mixture of 0 and chi-square(1) (Self & Liang 1987).
        q: `p` adjusted for the false discovery rate (Benjamini & Hochberg 1995).
    """

    formula: str
    traits: tuple[str, ...]
    columns: np.ndarray
    status: np.ndarray
    reason: np.ndarray
    n_observations: np.ndarray
    loglik: np.ndarray
    labels: dict[str, tuple[str, ...]]
    covariances: dict[str, Estimate]
    correlations: dict[str, Estimate]
    heritability: Estimate
    tested: str | None
    statistic: np.ndarray
    p: np.ndarray
    q: np.ndarray
    engines: tuple[str, ...]
    notes: tuple[str, ...]

    def table(self) -> pd.DataFrame:
        """Return one row for each column asked for, in order: heritabilities, variances, correlations and the test."""
        cells = {"column": self.columns, "status": self.status, "n": self.n_observations, "loglik": self.loglik}

        def add(name: str, values: Estimate, *index: int) -> None:
            cells[name], cells[f"{name} se"] = values.estimate[:, *index], values.se[:, *index]

        for t, trait in enumerate(self.traits):
            if np.isfinite(self.heritability.estimate[:, t]).any():
                add("heritability" + f" {trait}" * (len(self.traits) > 1), self.heritability, t)
        for term, labels in self.labels.items():
            for i, label in enumerate(labels):
                add(term + f" {label}" * (len(labels) > 1), self.covariances[term], i, i)
            for i, j in combinations(range(len(labels)), 2):
                add(f"{term} correlation {labels[i]}:{labels[j]}", self.correlations[term], i, j)
        if self.tested is not None:
            cells |= {"statistic": self.statistic, "p": self.p, "q": self.q}
        return pd.DataFrame(cells | {"reason": self.reason})

    @property
    def _finished(self) -> bool:
        return NOT_CONVERGED not in self.status

    def _summary(self) -> Json:
        return {
            **{key: getattr(self, key) for key in ("formula", "traits", "engines", "tested", "notes")},
            "columns": len(self.columns),
            "status": {
                name: int((self.status == name).sum()) for name in (CONVERGED, BOUNDARY, NOT_CONVERGED, SKIPPED)
            },
            "fits": self.table().to_dict("records"),
        }

    def _report(self) -> list[str | Block]:
        counts = ", ".join(f"{count:,} {status}" for status, count in Counter(self.status).most_common())
        parts: list[str | Block] = [
            f"REML for each of {len(self.columns):,} columns: {self.formula}",
            *self.notes,
            f"{counts} ({' and '.join(self.engines)} engine).",
        ]
        table = self.table().set_index("column").rename_axis(None)
        shown = [name for name in table if name.startswith("heritability")] or [
            name for name in table if name.startswith(next(iter(self.labels)))
        ]
        frame, title = table[["status", "n", *shown[:4]]], "The first columns"
        if self.tested is not None:
            parts.append(
                f"{int((self.q < 0.05).sum()):,} have variance in {self.tested}, at a 5% false discovery rate."
            )
            tests = {name: [f"{value:.2g}".replace("nan", "") for value in table[name]] for name in ("p", "q")}
            frame, title = frame.assign(**tests).iloc[np.argsort(self.p, kind="stable")], "The strongest evidence"
        return [*parts, Block(title, frame.head(PRINTED_ROWS), digits=3)]
