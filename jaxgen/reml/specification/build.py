"""From checked inputs to the model that the engines start from."""

from dataclasses import replace

import numpy as np

from jaxgen.core.errors import InputError
from jaxgen.core.messages import quoted
from jaxgen.relatives import ancestry
from jaxgen.relatives.ids import count_named
from jaxgen.reml.specification.build_related import Matcher, acting_rows
from jaxgen.reml.specification.fixed import Run, build_fixed, dense_run
from jaxgen.reml.specification.formula.parsing import Formula
from jaxgen.reml.specification.formula.syntax import label
from jaxgen.reml.specification.formula.terms import RandomSpec
from jaxgen.reml.specification.inputs import Inputs
from jaxgen.reml.specification.model import Groups, Model, RandomTerm, ResidualTerm, Shape
from jaxgen.reml.specification.records import Records, select_records
from jaxgen.reml.specification.roles import understand_roles


def build_model(inputs: Inputs, *, prune: bool = True) -> Model:
    """Bind the formula to its records.

    Without `prune`, related terms keep every individual of the pedigree or matrix, so that all can be predicted.
    The rows, the fixed design and the likelihood are the same either way, but for the error of estimated inbreeding.
    """
    formula = inputs.parsed
    matcher = Matcher(formula, inputs)
    factors = matcher.factors()
    records, notes = select_records(formula, inputs, factors, matcher.unusable(factors))
    terms, shares, understood = [], {}, understand_roles(inputs)
    for i, spec in enumerate(formula.random):
        term, own_shares = _random_term(spec, formula, records, matcher, prune)
        terms.append(replace(term, roles=understood.roles[spec.name]))
        if own_shares is not None:
            shares[i] = own_shares

    names = inputs.pedigree.group_names if inputs.pedigree else ()
    runs = {i: _group_run(formula.random[i], terms[i], shares[i], names, i == min(shares)) for i in shares}
    fixed, fixed_notes, slopes = build_fixed(formula, records, [(run, terms[i].traits) for i, run in runs.items()])
    first = len(fixed.names) - sum(len(run.names) for run in runs.values())
    for i, run in runs.items():
        columns = first + np.arange(len(run.names)).reshape(terms[i].levels.shape[1], -1, len(names))
        terms[i] = replace(terms[i], groups=Groups(names, shares[i], columns))
        first += len(run.names)
    variables = {
        ":".join(map(label, term)) or "Intercept": frozenset(map(label, term))
        for own in dict.fromkeys(map(formula.fixed_terms, formula.traits))
        for term in own
    }
    notes += [*inputs.notes, *matcher.notes, *_level_notes(formula, terms, records), *fixed_notes, *understood.notes]
    return Model(
        formula=inputs.formula,
        traits=formula.traits,
        y=records.y,
        rows=records.rows,
        fixed=replace(fixed, variables=variables),
        random=tuple(terms),
        residual=_residual(formula, records),
        notes=tuple(dict.fromkeys(notes)),
        warnings=tuple(dict.fromkeys([*inputs.warnings, *matcher.warnings, *slopes, *understood.warnings])),
    )


def coefficient_labels(spec: RandomSpec, traits: tuple[str, ...]) -> tuple[str, ...]:
    """Name a term's coefficients: `weight`, `weight[0]` with a basis, and `weight:dam` where there are two slots."""
    slots = [f":{column}" for column in spec.columns] if spec.kind != "iid" and len(spec.columns) > 1 else [""]
    functions = [f"[{j}]" for j in range(spec.basis.size)] if spec.basis else [""]
    return tuple(trait + function + slot for slot in slots for trait in spec.only or traits for function in functions)


def _random_term(
    spec: RandomSpec, formula: Formula, records: Records, matcher: Matcher, prune: bool
) -> tuple[RandomTerm, np.ndarray | None]:
    labels = coefficient_labels(spec, formula.traits)
    shape = _checked_shape(spec.shape, len(labels), spec.name)
    relationship = shares = source = None
    if spec.kind == "iid":
        ids, codes = records.levels(*spec.columns)
        codes = np.where(acting_rows(records, spec, formula.traits), codes, -1)
        used = np.flatnonzero(np.bincount(codes + 1, minlength=1)[1:])
        if not len(used):
            raise InputError(f"{spec.name} is not estimable: no record has a level of it.")
        ids, levels = ids[used], ancestry.renumber(len(ids), used)[codes, None]
    else:
        related = matcher.related(spec, records, prune)
        ids, levels, relationship, shares = related.ids, related.levels, related.relationship, related.shares
        source = related.source
    term = RandomTerm(
        name=spec.name,
        kind=spec.kind,
        labels=labels,
        traits=tuple(map(formula.traits.index, spec.only)) or tuple(range(len(formula.traits))),
        ids=ids,
        levels=levels,
        relationship=relationship,
        curve=records.curve(spec.basis) if spec.basis else None,
        shape=shape,
        source=source,
    )
    return term, shares


def _checked_shape(shape: Shape, size: int, name: str) -> Shape:
    """A rank that is the whole size is full rank."""
    if shape.rank is None or shape.rank < size:
        return shape
    if shape.rank > size:
        raise InputError(
            f"{name} has {size} coefficient{'s' * (size > 1)} (traits, times any basis functions), so its rank can "
            f"be at most {size}, not {shape.rank}."
        )
    return Shape()


def _group_run(spec: RandomSpec, term: RandomTerm, shares: np.ndarray, names: tuple[str, ...], is_first: bool) -> Run:
    """Q on the records' rows, by slot, then basis function, then group."""
    rows = np.where(term.levels[:, :, None] >= 0, shares[term.levels], 0.0)
    functions = np.ones((len(rows), 1)) if term.curve is None else term.curve.values
    values = (rows[:, :, None, :] * functions[:, None, :, None]).reshape(len(rows), -1)
    slots = ["" if is_first and len(spec.columns) == 1 else f":{column}" for column in spec.columns]
    curves = [f":{spec.basis}[{j}]" for j in range(spec.basis.size)] if spec.basis else [""]
    return dense_run(
        "groups", [f"groups[{g}]{curve}{slot}" for slot in slots for curve in curves for g in names], values
    )


def _residual(formula: Formula, records: Records) -> ResidualTerm:
    spec, n = formula.residual, len(records.y)
    names, classes = records.levels(*spec.by) if spec.by else (np.zeros(0, object), np.zeros(n, int))
    shape = _checked_shape(spec.shape, len(formula.traits), "The residual")
    return ResidualTerm(
        class_names=tuple(names),
        classes=classes,
        weights=np.ones(n) if spec.weights is None else np.array(records.values(spec.weights)),
        curve=records.curve(spec.basis) if spec.basis else None,
        shape=replace(shape, specific=shape.rank is not None),
    )


def _level_notes(formula: Formula, terms: list[RandomTerm], records: Records) -> list[str]:
    if not terms:
        return []
    notes = [f"Levels of random terms: {', '.join(f'{term.name} {count_named(term.ids):,}' for term in terms)}."]
    for spec, term in zip(formula.random, terms, strict=True):
        unknown = (term.levels[acting_rows(records, spec, formula.traits)] < 0).sum(axis=0)
        slots = [":".join(spec.columns)] if spec.kind == "iid" else spec.columns
        notes += [
            f"{count:,} record(s) with an unknown {quoted(slot)} are kept, with no effect of it in {term.name}."
            for slot, count in zip(slots, unknown, strict=True)
            if count
        ]
    return notes
