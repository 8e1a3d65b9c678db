"""What each fixed term's test asks: that it explains nothing after all the terms that do not contain it.

That is a hypothesis about spaces of columns, so no name or order of levels can change it (Nelder 1977). Its contrasts
come from the unweighted design, as in the type II tests of SAS and lmerTest.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp
from scipy.linalg import qr, solve_triangular

from jaxgen.reml.results.wald.span import Span
from jaxgen.reml.specification.model import FixedDesign

INTERCEPT = "Intercept"
MOST_CELLS = 1 << 23  # records times the columns of one term, for a test that needs them dense
CHEAP_CELLS, PROBES = 1 << 19, 6  # A larger term's degrees of freedom come from a few of its contrasts.
PROBE_CELLS, LEAST_PROBES = 1 << 21, 2  # and from fewer among so many records that they hardly matter
NEGLIGIBLE = 1e-8


@dataclass(frozen=True, eq=False)
class Hypothesis:
    """That `contrasts` @ the effects of `columns` is zero. Least squares would give the rows variance 1, independently.

    Attributes:
        df: The number of contrasts. `contrasts` may hold only a random few of them, or none if there is no test.
        is_plain: Whether this says simply that the effects of `columns` are zero.
    """

    term: str
    df: int
    columns: np.ndarray
    contrasts: np.ndarray
    is_plain: bool


class TraitDesign:
    """The fixed design on the `rows` of one trait."""

    def __init__(self, design: FixedDesign, rows: np.ndarray, active: np.ndarray, aliased: tuple[str, ...]) -> None:
        self.rows, self.columns = rows, np.flatnonzero(active)
        self._x = design.matrix if len(rows) == design.matrix.shape[0] else design.matrix[rows]
        names = set(aliased)
        self._dropped = ~active & (np.array([name in names for name in design.names]) if names else False)
        own = {term: columns[(active | self._dropped)[columns]] for term, columns in design.terms.items()}
        self._terms = {term: columns for term, columns in own.items() if len(columns)}
        self._variables = {term: design.variables.get(term, frozenset([term])) for term in self._terms}
        self._active, self._rng = active, np.random.default_rng(0)
        self.span = self._span_of(list(self._terms), aliased=False)
        self._factors = [] if INTERCEPT in self._terms else [t for t in self._terms if self._is_factor(t)]

    def hypotheses(self) -> Iterator[Hypothesis]:
        leaned_on = self._leaned_on()
        for term, columns in self._terms.items():
            if self._active[columns].any():
                others = [other for other in self._terms if not self._variables[term] <= self._variables[other]]
                is_plain = len(others) == len(self._terms) - 1 and not leaned_on.get(term, set()) & set(others)
                yield self._plain(term, others) if is_plain else self._after(term, others)

    def weights(self, hypothesis: Hypothesis) -> np.ndarray:
        """Return the weights on the records (n, contrasts) with which least squares estimates the contrasts."""
        return self.span.x @ self.span.solve(self._placed(hypothesis.columns, hypothesis.contrasts.T))

    def _plain(self, term: str, others: list[str]) -> Hypothesis:
        columns = self._terms[term][self._active[self._terms[term]]]
        if len(columns) == 1:
            contrasts = np.ones((1, 1))  # One contrast needs no scale.
        elif len(columns) <= 2 * PROBES or len(self.rows) * len(columns) <= CHEAP_CELLS:
            unit = np.eye(len(columns))
            covariance = self.span.solve(self._placed(columns, unit))[np.searchsorted(self.columns, columns)]
            contrasts = solve_triangular(np.linalg.cholesky(covariance), unit, lower=True)
        else:
            noise = self._rng.normal(
                size=(len(self.rows), np.clip(PROBE_CELLS // len(self.rows), LEAST_PROBES, PROBES))
            )
            inside = self._span_of(others, aliased=False).residuals(noise) - self.span.residuals(noise)
            contrasts = (self._x[:, columns].T @ np.linalg.qr(inside)[0]).T
        return Hypothesis(term, len(columns), columns, contrasts, True)

    def _after(self, term: str, others: list[str]) -> Hypothesis:
        columns = self._terms[term]
        if len(columns) > 2 * PROBES and len(self.rows) * len(columns) > MOST_CELLS:
            return Hypothesis(term, int(self._active[columns].sum()), columns, np.zeros((0, len(columns))), False)
        own = self._x[:, columns].toarray()
        own /= np.maximum(np.linalg.norm(own, axis=0), 1e-300)
        basis = self._added(own, others)
        if not basis.shape[1]:  # Such as regions, when the herds within them are fitted too.
            mixed = own @ self._rng.normal(size=(len(columns), 1))
            others = [o for o in others if o == INTERCEPT or self._added(mixed, [o], constant=True).shape[1]]
            basis = self._added(own, others)
        contrasts = (self.span.x.T @ basis).T
        involved = (np.abs(contrasts) > NEGLIGIBLE / 100 * self.span.lengths).any(0)
        return Hypothesis(term, len(contrasts), self.columns[involved], contrasts[:, involved], False)

    def _added(self, own: np.ndarray, others: list[str], constant: bool = False) -> np.ndarray:
        """Return an orthonormal basis of what columns of unit length add to these terms."""
        if others:
            constant = constant or bool(set(others) & set(self._factors))
            own = self._span_of(others, aliased=True, constant=constant).residuals(own)
        basis, upper, _ = qr(own, mode="economic", pivoting=True)
        return basis[:, np.abs(np.diagonal(upper)) > NEGLIGIBLE]

    def _leaned_on(self) -> dict[str, set[str]]:
        """Return term -> the terms that lost a column as aliased with its own, and so span more than they keep.

        A factor's reference level is such a column, where some other term stands in for the intercept.
        """
        lost = [(term, np.ones(len(self.rows))) for term in self._factors]
        for term, columns in self._terms.items():
            if len(dropped := columns[self._dropped[columns]]):
                x = self._x[:, dropped]
                lost.append((term, x @ (self._rng.uniform(1, 2, len(dropped)) / (abs(x).sum(0) + 1e-300))))
        found: dict[str, set[str]] = {}
        for loser, column in lost:
            sizes = np.zeros(len(self._active))
            sizes[self.columns] = np.abs(self.span.solve(self.span.x.T @ column[:, None])[:, 0]) * self.span.lengths
            for term, columns in self._terms.items():
                if sizes[columns].max() > 1e-6 * np.linalg.norm(column):
                    found.setdefault(term, set()).add(loser)
        return found

    def _span_of(self, terms: list[str], *, aliased: bool, constant: bool = False) -> Span:
        parts = [self._terms[term][self._active[self._terms[term]] | aliased] for term in terms]
        columns = np.sort(np.concatenate([np.zeros(0, int), *parts]))
        x = self._x if len(columns) == self._x.shape[1] else self._x[:, columns]
        if constant:
            x = sp.hstack([x, sp.csr_array(np.ones((len(self.rows), 1)))], format="csr")
        factors = [np.searchsorted(columns, part) for part in parts]
        return Span(x, factors, dependent=constant or bool(self._dropped[columns].any()))

    def _placed(self, columns: np.ndarray, values: np.ndarray) -> np.ndarray:
        whole = np.zeros((len(self.columns), values.shape[1]))
        whole[np.searchsorted(self.columns, columns)] = values
        return whole

    def _is_factor(self, term: str) -> bool:
        return bool((self._x[:, self._terms[term]].data == 1).all())
