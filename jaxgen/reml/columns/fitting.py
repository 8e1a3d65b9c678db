"""One model for each of many columns, such as thousands of expression traits."""

import fnmatch
import re
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any

import jax
import numpy as np
from scipy.special import chdtrc

from jaxgen.core.errors import InputError
from jaxgen.core.messages import listed, quoted
from jaxgen.core.precision import in_float64
from jaxgen.core.progress import progress
from jaxgen.core.timing import Stopwatch
from jaxgen.core.types import FilePath
from jaxgen.inference.p_values import q_values
from jaxgen.io.options import warns_of_unread_files
from jaxgen.io.tables import ReadOptions, Source, Table, read_table
from jaxgen.reml.columns.batch import Batch, check_design, fit_batch, least_squares_residuals, tested_block
from jaxgen.reml.columns.result import BOUNDARY, CONVERGED, NOT_CONVERGED, SKIPPED, ColumnFits
from jaxgen.reml.covariance.parameters import RESIDUAL
from jaxgen.reml.estimation.problem import RemlProblem, make_problem
from jaxgen.reml.estimation.starts import check_starts
from jaxgen.reml.resampling import refit
from jaxgen.reml.results.component import Estimate
from jaxgen.reml.specification.build import build_model
from jaxgen.reml.specification.formula.arithmetic import columns_in, evaluate, key_of, names_in, operands_in
from jaxgen.reml.specification.formula.parsing import Formula, parse_formula
from jaxgen.reml.specification.inputs import Inputs, read_inputs
from jaxgen.reml.specification.roles import main_term
from jaxgen.reml.specification.selection import Selection, select_rows

EACH = "each"
MOST_PER_BATCH = 2**23  # numbers: it bounds the copies made of a wide table


@warns_of_unread_files
@in_float64
def fit_columns(
    formula: str,
    data: Source,
    columns: str | Iterable[str],
    *,
    term: str | None = None,
    engine: str = "auto",
    starts: int | None = None,
    checkpoint: FilePath | None = None,
    read: ReadOptions | None = None,
    **relatives: Any,
) -> ColumnFits:
    """Fit one model to each of many columns, as a batch. The result has a row for every column, whatever befell it.

        fit_columns("log(each) ~ C(sex) + genetic(animal)", records, "gene*", markers=markers).table()

    Args:
        formula: As for `fit`, with the word `each` among the traits. `weight + each ~ ...` fits two traits each time.
        data: The records, with the columns.
        columns: Names, patterns such as "gene*", or ranges such as "first:last". Those that the formula names
            elsewhere are ignored.
        term: The term whose variance is tested against zero, if it has only one. By default the genetic one.
        engine, starts, read: As for `fit`.
        checkpoint: A folder that keeps finished columns, so that the same call goes on after an interruption.
        relatives: `subset`, `pedigree`, `markers` and the other arguments of `fit` that give relationships.
    """
    watch, parsed = Stopwatch(), parse_formula(formula)
    check_starts(starts)
    if engine == "iterative":
        raise InputError(
            "The tests of many columns need an exact likelihood, which the iterative engine does not give."
        )
    parsed.term(term)  # A wrong name is refused before any file is read.
    table = read_table(data, read)
    names = _chosen(table, columns, _other_columns(parsed))
    subset = relatives.get("subset")
    selection = Selection.of(table, None if subset is None else select_rows(table, subset)[1] == 1)
    values = selection.spread(selection.part.matrix(names)).T
    reasons, patterns = _screen(parsed, selection, values)
    if not patterns:
        raise InputError(f"None of the columns can be fitted. The first, {quoted(names[0])}: {reasons[0]}")
    first = re.sub(rf"`{EACH}`|(?<![\w.`]){EACH}(?![\w.`])", lambda _: f"`{names[patterns[0][0]]}`", str(parsed))
    inputs = read_inputs(first, table, read=read, **relatives)
    roles = inputs.notes[0].replace(quoted(names[patterns[0][0]]), f"{EACH} of {len(names):,} columns", 1)
    inputs = replace(inputs, formula=str(parsed), notes=(roles, *inputs.notes[1:]))
    tested = main_term(inputs, term)

    done: list[tuple[np.ndarray, Batch, int]] = []
    shown: RemlProblem | None = None
    engines: dict[str, None] = {}
    warnings: dict[str, None] = {}
    size = max(1, MOST_PER_BATCH // len(table))
    with progress("Patterns of missing values", len(patterns)) as bar:
        for group in patterns:
            problem = _problem(inputs, values, group, reasons, engine)
            for start in range(0, len(group) if problem else 0, size):
                assert problem is not None
                own, residuals = _residuals(problem, inputs, values, group[start : start + size], reasons)
                if not len(own):
                    continue
                folder = None if checkpoint is None else refit.subfolder(checkpoint, f"from-{own[0]}")
                with watch.solving():
                    batch = fit_batch(problem, residuals, tested_block(problem, tested), starts, folder)
                done.append((own, batch, int(np.isfinite(problem.model.y).sum())))
                engines[problem.prepared.name], shown = None, shown or problem
                warnings |= dict.fromkeys(problem.prepared.warnings)
            bar.advance(1)
    if shown is None:
        raise InputError(reasons[patterns[0][0]])
    notes = [f"The columns have {len(patterns):,} patterns of missing values; each uses all the records that it has."]
    result = _collect(names, reasons, done, shown, tested if tested_block(shown, tested) is not None else None)
    return ColumnFits(
        formula=formula,
        engines=tuple(engines),
        notes=(*inputs.notes, *notes) if len(patterns) > 1 else shown.model.notes,
        warnings=(*shown.model.warnings, *warnings, *_warnings(names, values, result["status"], reasons)),
        seconds=watch.seconds(),
        **result,
    )


def _other_columns(formula: Formula) -> set[str]:
    """Return the columns that the formula names, once `each` is known to stand among the traits alone."""
    right = [*formula.variables(), *(part for part in formula.arithmetic() if part not in formula.responses)]
    others = {*formula.label_columns(), *(name for part in right for name in re.findall(r"[\w.]+", str(part)))}
    others |= {getattr(part, "text", "") for part in right}
    traits = {name for response in formula.responses for name in names_in(response)}
    tests = [part for one in formula.responses for part in operands_in(one) if key_of(part) != EACH]
    if any(EACH in names_in(test) for test in tests):
        raise InputError(f"The word {EACH} stands for numbers, so compare it only as in I({EACH} > 0).")
    if EACH not in traits or EACH in others:
        raise InputError(
            f"The word {EACH} must stand for the columns among the traits, and only there, as in "
            f"'{EACH} ~ C(sex) + genetic(animal)'."
        )
    return {name.casefold() for name in (others | traits) - {EACH}}


def _chosen(table: Table, wanted: str | Iterable[str], used: set[str]) -> list[str]:
    names, known = [], set(table.columns)
    for one in [wanted] if isinstance(wanted, str) else map(str, wanted):
        if one in known or not set(one) & set("*?[:"):
            names.append(one if one in known else table.find(one))
            continue
        found = fnmatch.filter(table.columns, one)
        if not found and one.count(":") == 1 and not set(one) & set("*?["):
            first, last = (table.columns.index(table.find(end.strip())) for end in one.split(":"))
            found = list(table.columns[first : last + 1])
        if not found:
            raise InputError(f"No column of {table.name} matches {quoted(one)}. It has {listed(table.columns)}.")
        names += found
    names = [name for name in dict.fromkeys(names) if name.casefold() not in used]
    if not names:
        raise InputError("No columns are left to fit, apart from those that the formula names itself.")
    return names


def _screen(formula: Formula, selection: Selection, values: np.ndarray) -> tuple[list[str], list[np.ndarray]]:
    """Return why each column cannot be fitted, if so, and the others grouped by their missing values."""
    responses = [response for response in formula.responses if EACH in columns_in(response)]
    table = selection.whole
    numbers = selection.operands([part for one in responses for part in operands_in(one) if key_of(part) != EACH])
    present = np.all([np.ones(len(table), bool), *(~np.isnan(one) for one in numbers.values())], axis=0)
    reasons, groups = [], {}  # type: ignore[var-annotated]
    for at, column in enumerate(values):
        seen, reason = ~np.isnan(column), ""
        if not seen.any():
            reason = "It has no values."
        elif np.ptp(column[seen]) == 0:
            reason = "It is constant."
        for response in () if reason else responses:
            if (bad := seen & present & ~np.isfinite(evaluate(response, numbers | {EACH: column}))).any():
                reason = f"{response} has no finite value in {table.where(int(bad.argmax()))}."
        reasons.append(reason)
        if not reason:
            groups.setdefault(np.packbits(seen).tobytes(), []).append(at)
    return reasons, [np.array(group) for group in groups.values()]


def _problem(
    inputs: Inputs, values: np.ndarray, group: np.ndarray, reasons: list[str], engine: str
) -> RemlProblem | None:
    """Return the problem of the group's first column that has one, and note the reasons of those before it."""
    for tried, at in enumerate(group):
        try:
            model = build_model(replace(inputs, numbers=inputs.numbers | {EACH: values[at]}))
            problem = make_problem(model, engine=engine, fits=2 * len(group))
        except InputError as error:
            reasons[at] = str(error)
            continue
        try:
            check_design(problem)
        except InputError as error:
            for other in group[tried:]:
                reasons[other] = str(error)
            return None
        return problem
    return None


def _residuals(
    problem: RemlProblem, inputs: Inputs, values: np.ndarray, group: np.ndarray, reasons: list[str]
) -> tuple[np.ndarray, np.ndarray]:
    """Return the columns that still vary after the fixed effects, and their residuals (columns, n, k)."""
    model, formula = problem.model, parse_formula(inputs.formula)
    numbers = {name: column[model.rows] for name, column in inputs.numbers.items()}
    numbers[EACH] = values[np.ix_(group, model.rows)]
    traits = [np.broadcast_to(evaluate(response, numbers), numbers[EACH].shape) for response in formula.responses]
    records = np.where(np.isfinite(model.y), np.stack(traits, axis=-1), 0.0)
    residuals = least_squares_residuals(problem, records)
    for at in group[(np.linalg.norm(residuals, axis=1) <= 1e-12 * np.linalg.norm(records, axis=1)).any(axis=1)]:
        reasons[at] = reasons[at] or "The fixed effects explain it exactly."
    if len(model.traits) > 1 and (complete := np.isfinite(model.y).all(axis=1)).sum() > 20 + len(model.traits):
        shared = records[:, complete] - records[:, complete].mean(axis=1, keepdims=True)
        shared /= np.maximum(np.linalg.norm(shared, axis=1, keepdims=True), 1e-300)
        for at in group[np.linalg.eigvalsh(shared.mT @ shared)[:, 0] < 1e-11]:
            reasons[at] = reasons[at] or "It repeats another trait of the formula, or a sum of them."
    usable = np.array([not reasons[at] for at in group])
    return group[usable], residuals[usable]


def _collect(
    names: Sequence[str],
    reasons: list[str],
    done: list[tuple[np.ndarray, Batch, int]],
    shown: RemlProblem,
    tested: str | None,
) -> dict[str, Any]:
    """Return the result's arrays, with a row for every name."""
    by_block = {block.name: block.labels for block in shown.blocks} | {RESIDUAL: shown.model.traits}
    arrays: dict[tuple[str, ...], np.ndarray] = {}
    status, counts = np.full(len(names), SKIPPED, object), np.zeros(len(names), int)
    for own, batch, count in done:
        status[own] = np.where(batch.converged, np.where(batch.boundary, BOUNDARY, CONVERGED), NOT_CONVERGED)
        counts[own] = count
        # A column's missing values may leave it without a residual class, so the batches need not have one shape.
        for path, leaf in jax.tree_util.tree_leaves_with_path(batch._asdict()):
            key = tuple(step.key for step in path)
            arrays.setdefault(key, np.full((len(names), *leaf.shape[1:]), np.nan))[own] = leaf
    terms = by_block | {key[2]: shown.model.traits for key in arrays if len(key) == 3 and key[2] not in by_block}

    def estimate(*key: str) -> Estimate:
        return Estimate(arrays["values", *key], arrays["errors", *key])

    statistic = arrays["statistic",]
    p = np.where(statistic < refit.TOLERANCE, 1.0, chdtrc(1, statistic) / 2)
    return {
        "traits": shown.model.traits,
        "columns": np.array(names, object),
        "status": status,
        "reason": np.array(reasons, object),
        "n_observations": counts,
        "loglik": arrays["loglik",],
        "labels": terms,
        "covariances": {name: estimate("covariances", name) for name in terms},
        "correlations": {name: estimate("correlations", name) for name in terms},
        "heritability": estimate("heritability"),
        "tested": tested,
        "statistic": statistic,
        "p": p,
        "q": q_values(p),
    }


def _warnings(names: Sequence[str], values: np.ndarray, status: np.ndarray, reasons: list[str]) -> list[str]:
    warnings, labelled = [], np.array(names, object)
    for reason, count in Counter(filter(None, reasons)).most_common(3):
        warnings.append(f"Skipped {count:,} column(s), such as {quoted(names[reasons.index(reason)])}. {reason}")
    if len(set(reasons) - {""}) > 3:
        warnings.append(f"{(status == SKIPPED).sum():,} columns were skipped in all. The table gives each reason.")
    if len(failed := labelled[status == NOT_CONVERGED]):
        warnings.append(
            f"{len(failed):,} fit(s) did not converge, and show their last estimates: {listed(list(failed))}."
        )
    lowest = np.where(np.isnan(values), np.inf, values).min(axis=1)
    if len(coded := labelled[np.isin(lowest, (-9, -99, -999, -9999))]):
        warnings.append(
            f"In {listed(list(coded))}, the least value is one like -9 or -999. If it means missing, say so with --na."
        )
    return warnings
