"""Wald F tests with the denominator degrees of freedom of Satterthwaite (1946), joined as by Fai & Cornelius (1996).

A term's contrasts are turned to be independent both under the model and under least squares. Unlike the usual choice
of eigenvectors, that does not depend on how its factors are coded.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
from scipy.special import chdtrc, fdtrc

from jaxgen.reml.engines.border import Border, dense_columns
from jaxgen.reml.results.component import WaldTest
from jaxgen.reml.results.wald.hypotheses import Hypothesis, TraitDesign
from jaxgen.reml.results.wald.weights import MOST_STEPS, RecordCovariance
from jaxgen.reml.results.within_traits import WithinTraits
from jaxgen.reml.specification.model import Model

CELLS_AT_ONCE = 1 << 19

Found = dict[tuple[int, str], tuple[float, float]]  # (trait, term) -> a statistic and its denominator df


@dataclass(frozen=True, eq=False)
class Solved:
    """What an engine found. A border of one trait serves for all."""

    effects: np.ndarray  # (p, k), zero where a trait lacks one
    border: Border
    covariance: Callable[[int], np.ndarray]  # trait -> that of its effects in the border, in the border's coordinates
    large_statistic: Callable[[str, int], float]  # tests that a term outside the border has no effect on a trait
    slopes: np.ndarray | None = None  # (c, c, r): directions of error of the whole border's covariance, if known
    most_steps: int = MOST_STEPS  # of the search for weights, where they give only the degrees of freedom


def f_tests(model: Model, solved: Solved, within: WithinTraits) -> tuple[WaldTest, ...]:
    tests: dict[int, list[WaldTest]] = {}
    # Engines differ in their borders, and with several traits that would change which records a test draws on.
    small = solved.border.columns
    small = small if len(model.traits) == 1 else np.intersect1d(small, dense_columns(model))
    for design, traits in _alike(model):
        hypotheses = [one for one in design.hypotheses() if one.df]
        testable = [one for one in hypotheses if len(one.contrasts)]
        in_border = [
            one for one in testable if np.isin(one.columns, solved.border.columns if one.is_plain else small).all()
        ]
        rest = [one for one in testable if solved.slopes is None or one not in in_border]
        steps = solved.most_steps if all(one.is_plain or one in in_border for one in rest) else MOST_STEPS
        certain = [one for one in rest if within.is_certain and (one.is_plain or one in in_border)]
        by_weights = _from_weights(model, design, traits, [one for one in rest if one not in certain], within, steps)
        by_weights |= {(trait, one.term): (np.nan, np.inf) for trait in traits.tolist() for one in certain}
        for trait in traits.tolist():
            tests[trait] = []
            for one in hypotheses:
                statistic, freedom = by_weights.get((trait, one.term), (np.nan, np.nan))
                if one in in_border:
                    statistic = _statistic(one, solved, trait)
                    freedom = freedom if one in rest else _freedom_from_slopes(one, solved, trait, len(model.traits))
                elif one.is_plain:
                    statistic = solved.large_statistic(one.term, trait)
                tests[trait].append(_test(model.traits[trait], one, statistic, freedom))
    return tuple(test for trait in sorted(tests) for test in tests[trait])


def untested(tests: tuple[WaldTest, ...]) -> list[str]:
    """Return a note on each term that has no test."""
    return [
        f"{term} has no test. It has too many levels to be tested apart from the terms that contain it."
        for term in dict.fromkeys(test.term for test in tests if np.isnan(test.denominator_df or 0))
    ]


def denominator_df(variances: np.ndarray) -> float:
    """From independent contrasts' variances, each followed by the directions of its error, (contrasts, 1 + r)."""
    with np.errstate(divide="ignore"):
        each = 2 / ((variances[:, 1:] / variances[:, :1]) ** 2).sum(1)
        return float(each.min() if each.min() <= 2 else 2 + len(each) / (1 / (each - 2)).sum())


def _test(trait: str, hypothesis: Hypothesis, statistic: float, freedom: float) -> WaldTest:
    df, statistic = hypothesis.df, float(statistic)
    p = chdtrc(df, statistic) if freedom > 1e12 else fdtrc(df, freedom, statistic / df)
    return WaldTest(trait, hypothesis.term, statistic, df, float(p), statistic / df, freedom)


def _alike(model: Model) -> Iterator[tuple[TraitDesign, np.ndarray]]:
    """Yield each design with the traits that share it."""
    observed, fixed = np.isfinite(model.y), model.fixed
    groups: dict[tuple[bytes, bytes, tuple[str, ...]], list[int]] = {}
    for t, name in enumerate(model.traits):
        key = np.packbits(observed[:, t]).tobytes(), fixed.active[:, t].tobytes(), fixed.aliased.get(name, ())
        groups.setdefault(key, []).append(t)
    for (_, _, aliased), (first, *others) in groups.items():
        if fixed.active[:, first].any():
            rows = np.flatnonzero(observed[:, first])
            yield TraitDesign(fixed, rows, fixed.active[:, first], aliased), np.array([first, *others])


def _in_border(columns: np.ndarray, solved: Solved, trait: int) -> np.ndarray:
    transform = solved.border.transform
    return transform[trait % len(transform)][np.searchsorted(solved.border.columns, columns)]


def _statistic(hypothesis: Hypothesis, solved: Solved, trait: int) -> float:
    estimate, rows = solved.effects[hypothesis.columns, trait], _in_border(hypothesis.columns, solved, trait)
    if not hypothesis.is_plain:
        estimate, rows = hypothesis.contrasts @ estimate, hypothesis.contrasts @ rows
    return _quadratic(estimate, rows @ solved.covariance(trait) @ rows.T)


def _quadratic(estimate: np.ndarray, covariance: np.ndarray) -> float:
    scale = np.sqrt(np.diag(covariance))
    return float((estimate / scale) @ np.linalg.solve(covariance / scale / scale[:, None], estimate / scale))


def _freedom_from_slopes(hypothesis: Hypothesis, solved: Solved, trait: int, k: int) -> float:
    assert solved.slopes is not None
    rows = hypothesis.contrasts @ _in_border(hypothesis.columns, solved, trait)
    values, vectors = np.linalg.eigh(rows @ solved.covariance(trait) @ rows.T)
    rows = vectors.T @ rows
    moved = (np.tensordot(rows, solved.slopes[trait::k, trait::k], 1) * rows[:, :, None]).sum(1)
    return denominator_df(np.c_[values, moved])


def _from_weights(
    model: Model,
    design: TraitDesign,
    traits: np.ndarray,
    hypotheses: list[Hypothesis],
    within: WithinTraits,
    steps: int,
) -> Found:
    """Test each trait on its own records. A statistic has a meaning only if its hypothesis holds all its contrasts."""
    found: Found = {}
    n = len(design.rows)
    for batch in _batches(hypotheses, max(16, CELLS_AT_ONCE // n)):
        start = np.concatenate([design.weights(one) for one in batch], axis=1)
        ends = np.cumsum([0, *(len(one.contrasts) for one in batch)])
        parts = {one.term: slice(*ends[at : at + 2]) for at, one in enumerate(batch)}
        for some in np.array_split(traits, min(len(traits), -(-len(traits) * start.size // CELLS_AT_ONCE))):
            covariance = RecordCovariance(model, within, design.rows, some)
            weights, product = covariance.best_weights(design.span, start, steps)
            for part in parts.values():
                own = weights[..., part].swapaxes(0, 1)
                among = own.mT @ product[..., part].swapaxes(0, 1)
                weights[..., part] = (own @ np.linalg.eigh(among)[1]).swapaxes(0, 1)
            variances = covariance.variances(weights)
            squares = np.einsum("ntc,nt->tc", weights, model.y[np.ix_(design.rows, some)]) ** 2 / variances[..., 0]
            for at, trait in enumerate(some.tolist()):
                for term, part in parts.items():
                    found[trait, term] = squares[at, part].sum(), denominator_df(variances[at, part])
    return found


def _batches(hypotheses: list[Hypothesis], most: int) -> Iterator[list[Hypothesis]]:
    batch: list[Hypothesis] = []
    for one in hypotheses:
        if batch and sum(len(other.contrasts) for other in (*batch, one)) > most:
            yield batch
            batch = []
        batch.append(one)
    if batch:
        yield batch
