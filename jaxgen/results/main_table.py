"""The one table that stands for a result, which is what a name that ends in .csv gets.

A new kind needs no entry here if it has a `table()`, or overrides `Result._main_table`. Failing both, its JSON is
laid out.
"""

import inspect
import itertools
from collections.abc import Callable, Iterator, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from jaxgen.results.registry import kind_of
from jaxgen.results.tables import tidy

if TYPE_CHECKING:
    from jaxgen.results.base import Json, Result

Row = dict[str, Any]
_HEADING = ("format", "version", "warnings", "seconds", "notes")


def main_table(result: "Result") -> pd.DataFrame:
    """Return a table with every digit, and with its labels in columns."""
    if (kind := kind_of(type(result))) in _TABLES:
        table = _TABLES[kind](result)
    elif (own := _own_table(result)) is not None:
        table = own()
    else:
        table = _from_json(result.to_dict())
    if table.index.names != [None]:
        return table.reset_index()
    return table if table.index.dtype.kind in "iu" else table.rename_axis("quantity").reset_index()


def _own_table(result: "Result") -> Callable[[], pd.DataFrame] | None:
    for name in ("table", "to_frame"):
        if callable(method := getattr(result, name, None)):
            parameters = inspect.signature(method).parameters.values()
            if all(parameter.default is not parameter.empty for parameter in parameters):
                return method
    return None


def _from_json(whole: "Json") -> pd.DataFrame:
    """The one set of rows in the JSON, if there is just one; else a row for each value, with its path as the key."""
    body = {key: value for key, value in whole.items() if key not in _HEADING}
    nested = [value for value in body.values() if isinstance(value, dict | list) and any(map(_is_nested, _of(value)))]
    if len(nested) == 1 and all(isinstance(row, dict) and not any(map(_is_nested, _of(row))) for row in _of(nested[0])):
        (rows,) = nested
        return pd.DataFrame([{"name": name, **row} for name, row in rows.items()] if isinstance(rows, dict) else rows)
    return pd.DataFrame(list(_leaves(body, ())), columns=["key", "value"], dtype=object)


def _is_nested(value: object) -> bool:
    return isinstance(value, dict | list)


def _of(value: dict[str, Any] | list[Any]) -> list[Any]:
    return list(value.values()) if isinstance(value, dict) else value


def _leaves(value: object, path: tuple[str, ...]) -> Iterator[tuple[str, object]]:
    if not isinstance(value, dict | list):
        yield "/".join(path), value
        return
    for key, item in value.items() if isinstance(value, dict) else enumerate(value, 1):
        yield from _leaves(item, (*path, str(key)))


def _stacked(parts: Mapping[str, pd.DataFrame], labels: tuple[str, ...]) -> pd.DataFrame:
    """Tables one below another, each named in the column `quantity`, with the columns of `labels` in front."""
    named = [
        part.astype({name: object for name in part if part[name].dtype.kind in "iub"}).assign(quantity=quantity)
        for quantity, part in parts.items()
        if len(part)
    ]
    table = pd.concat(named, ignore_index=True)
    front = ["quantity", *(name for name in labels if name in table)]
    return table[front + [name for name in table if name not in front]]


def _fit(result: "Result") -> pd.DataFrame:
    whole = result.to_dict()
    rows = [row for key, value in whole.items() if key != "fixed" for row in _estimates(key, value, whole["traits"])]
    for term, part in whole["components"].items():
        labels, rank = part["labels"], part["rank"]
        if part["covariance"] is None:  # There are too many traits for whole matrices.
            each = zip(labels, part["variances"], part["variance_se"], strict=True)
            rows += [_row("variance", term, trait, None, value, se) for trait, value, se in each]
        else:
            rows += _triangle(("variance", "covariance"), term, labels, part["covariance"], part["se"])
            rows += _triangle((None, "correlation"), term, labels, part["correlation"], part["correlation_se"])
        if len(labels) > 1:
            each = zip(range(1, rank + 1), part["eigenvalues"], part["eigenvalue_se"], strict=False)
            rows += [_row("eigenvalue", term, f"PC{number}", None, value, se) for number, value, se in each]
        for name, own in (result.components[term].relationship or {}).items():  # type: ignore[attr-defined]
            for cell in np.ndindex(np.shape(own.estimate)):
                entry = name + (str(list(cell)) if cell else "")
                rows.append(_row(entry, term, None, None, np.asarray(own.estimate)[cell], np.asarray(own.se)[cell]))
    total = whole.get("phenotypic") or {}
    if total.get("estimate") is not None:
        rows += _triangle(("variance", "covariance"), "phenotypic", whole["traits"], total["estimate"], total["se"])
    for trait, effects in whole["fixed"].items():
        rows += [_row("fixed", name, trait, None, own["estimate"], own["se"]) for name, own in effects.items()]
    rows += [_row(name, None, None, None, whole[name], None) for name in ("loglik", "aic", "converged")]
    return pd.DataFrame(rows).astype({"estimate": float, "se": float})


def _row(quantity: str, term: object, trait: object, other: object, estimate: object, se: object) -> Row:
    return {"quantity": quantity, "term": term, "trait": trait, "other_trait": other, "estimate": estimate, "se": se}


def _estimates(quantity: str, value: object, traits: list[str], path: tuple[str, ...] = ()) -> Iterator[Row]:
    """Find the single numbers with standard errors, such as heritabilities, that are listed by trait and by term."""
    if not isinstance(value, dict):
        return
    if {"estimate", "se"} <= value.keys() and not isinstance(value["estimate"], dict):
        if isinstance(value["estimate"], float):  # A ratio that does not apply gets no row.
            trait = next((name for name in path if name in traits), None)
            term = value.get("term") or "/".join(name for name in path if name != trait) or None
            yield _row(quantity, term, trait, None, value["estimate"], value["se"])
        return
    for key, item in value.items():
        yield from _estimates(quantity, item, traits, (*path, key))


def _triangle(names: tuple[str | None, str], term: str, labels: list[str], values: Any, errors: Any) -> Iterator[Row]:
    """`names` are those of the diagonal, or None to leave it out, and of the entries above it."""
    if values is None:
        return
    if names[0] is not None:
        for i, label in enumerate(labels):
            yield _row(names[0], term, label, None, values[i][i], errors and errors[i][i])
    for i, j in itertools.combinations(range(len(labels)), 2):
        yield _row(names[1], term, labels[i], labels[j], values[i][j], errors and errors[i][j])


def _profile(result: "Result") -> pd.DataFrame:
    return pd.DataFrame(
        {"quantity": name, **{key: own[key] for key in ("estimate", "lower", "upper")}}
        | dict(zip(("lower_at_edge", "upper_at_edge"), own["at_edge"], strict=True))
        for name, own in result.to_dict()["intervals"].items()
    )


def _response(result: Any) -> dict[str, pd.DataFrame]:
    if result.selection is None:
        return {}
    return {"response": result.selection.table().rename(columns={"change": "estimate"})}


def _curves(result: Any) -> pd.DataFrame:
    whole = result.to_dict()
    total = whole["total"] or {}
    rows = {
        "variance": whole["variances"],
        "heritability": whole["heritability"],
        "eigenvalue": whole["components"],
        "eigenfunction": whole["eigenfunctions"],
        "total variance": total.get("variances"),
        "total heritability": total.get("heritability"),
    }
    parts = {name: pd.DataFrame(own) for name, own in rows.items()} | _response(result)
    return _stacked(parts, ("term", "component", "generation", "trait", "age"))


def _matrix_fit(result: Any) -> pd.DataFrame:
    fitted = result.function.covariance(result.ages, level=result.level).drop(columns="other_trait")
    names = {"eigenvalues": "eigenvalue", "eigenfunctions": "eigenfunction", "predictions": "prediction"}
    parts = {quantity: result.table(name) for name, quantity in names.items() if name in result.tables}
    labels = ("id", "component", "generation", "trait", "age", "other_age")
    return _stacked({"covariance": fitted} | parts | _response(result), labels)


def _allele_fit(result: Any) -> pd.DataFrame:
    whole = result.to_dict()
    pairs = np.triu_indices(len(whole["alleles"]))
    fitness = {name: np.array(whole[key], float)[pairs] for name, key in (("estimate", "fitness"), ("se", "se"))}
    table = pd.concat(
        [
            pd.DataFrame(fitness, index=whole["genotypes"]),
            pd.DataFrame.from_dict(whole["parameters"] or {}, orient="index", dtype=float),
        ]
    )
    for name in ("profile", "bootstrap"):
        if name in result.analyses:
            table = table.join(result.analyses[name].table()[["lower", "upper"]].add_prefix(f"{name}_"))
    return table


def _populations(result: Any) -> pd.DataFrame:
    whole = result.to_dict()
    alleles, (first, second) = whole["alleles"], np.triu_indices(len(whole["alleles"]))
    genotypes = [f"{alleles[i]}/{alleles[j]}" for i, j in zip(first, second, strict=True)]
    separate = np.array(whole["separate"], float)[:, first, second]
    common = np.broadcast_to(np.array(whole["fitness"], float)[first, second], separate.shape)
    axes = {"population": whole["populations"], "genotype": genotypes}
    return tidy(axes, {"fitness": separate, "common_fitness": common})


def _surface(result: Any) -> pd.DataFrame:
    return tidy(dict(zip(result.names, (result.x, result.y), strict=True)), {"loglik": result.loglik.T})


def _path_test(result: Any) -> pd.DataFrame:
    axes = {"generation": result.generations, "character": result.characters}
    return tidy(axes, {name: getattr(result, name) for name in ("observed", "expected", "lower", "upper")})


_TABLES: dict[str | None, Callable[[Any], pd.DataFrame]] = {
    "jaxgen.reml/1": _fit,
    "jaxgen.reml.low_rank/1": _fit,
    "jaxgen.profile/1": _profile,
    "jaxgen.influence/1": lambda result: result.records(),
    "jaxgen.predict/1": lambda result: pd.DataFrame(result.to_dict()["highest"]),
    "jaxgen.simulate/1": lambda result: result.records,
    "jaxgen.curves/1": _curves,
    "jaxgen.covfun/1": _matrix_fit,
    "jaxgen.covfun.function/1": lambda result: result.covariance(),
    "jaxgen.alleles/1": _allele_fit,
    "jaxgen.alleles_populations/1": _populations,
    "jaxgen.alleles_surface/1": _surface,
    "jaxgen.scan/1": lambda result: result.top(len(result.hits["locus"])) if result.rows is None else result.table(),
    "jaxgen.path-test/1": _path_test,
}
