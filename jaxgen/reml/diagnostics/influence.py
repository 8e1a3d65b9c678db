"""Which records and families an estimate leans on, from the derivative of the fit with respect to the records."""

from functools import partial

import jax
import numpy as np
import pandas as pd
from jax import Array

from jaxgen.core.checks import check_choice
from jaxgen.core.compiling import host_jit
from jaxgen.core.errors import InputError
from jaxgen.core.precision import in_float64
from jaxgen.core.timing import Stopwatch
from jaxgen.numerics.optimise.implicit import optimum_tangent
from jaxgen.reml.diagnostics.targets import Quantity, Target, targets
from jaxgen.reml.estimation.likelihood import Likelihood, likelihood_at
from jaxgen.reml.results.restore import restore
from jaxgen.reml.results.result import Fit
from jaxgen.reml.specification.model import Model
from jaxgen.results.base import Block, Json, Result

SHOWN = 10
_GROUPINGS = {"family": ["sire", "dam"], "sire": ["sire"], "dam": ["dam"], "id": ["id"]}


class Influence(Result):
    """How one estimate would move with each observation. `records()` and `families()` give the tables.

    `slope` is its derivative with respect to the observation. `influence` is the slope times the observation's
    deviation from the fixed effects: were that deviation 10% larger, the estimate would rise by a tenth of it.
    """

    formula: str
    quantity: str
    estimate: float
    columns: dict[str, np.ndarray]

    def records(self) -> pd.DataFrame:
        """One row per observation, most influential first. `row` is its position in the records, from 0."""
        return _ranked(pd.DataFrame(self.columns))

    def families(self, by: str = "family") -> pd.DataFrame:
        """Influence summed over each full-sib `family`, or over each `sire`, `dam` or `id`."""
        check_choice("The grouping of influence", by, _GROUPINGS)
        if _GROUPINGS[by][0] not in self.columns:
            raise InputError(f"Summing by {by} needs a pedigree, and this fit has none. Sum by id.")
        table = pd.DataFrame(self.columns).dropna(subset=_GROUPINGS[by], how="all")
        sums = table.groupby(_GROUPINGS[by], dropna=False)["influence"].agg(observations="size", influence="sum")
        return _ranked(sums.reset_index())

    def _tables(self) -> dict[str, pd.DataFrame]:
        return {"records": self.records(), "families": self.families("family" if "sire" in self.columns else "id")}

    def _summary(self) -> Json:
        tables = {name: table.head(SHOWN).to_dict("records") for name, table in self._tables().items()}
        return {"formula": self.formula, "quantity": self.quantity, "estimate": self.estimate} | tables

    def _report(self) -> list[str | Block]:
        return [
            f"Influence on {self.quantity} = {self.estimate:.4g}: {self.formula}",
            "Were a deviation from the fixed effects 10% larger, the estimate would rise by a tenth of its influence.",
            *(Block(f"Most influential {name}", rows.head(SHOWN), digits=3) for name, rows in self._tables().items()),
        ]


@in_float64
def influence(fit: Fit, quantity: Quantity | None = None, *, term: str | None = None) -> Influence:
    """Return the derivative of an estimate with respect to every observation, with no refit.

    `quantity` and `term` are as for `profile`; the default is the first trait's heritability.
    """
    watch = Stopwatch()
    if not fit.converged:
        raise InputError("Influence is a derivative at the maximum, and this fit did not converge.")
    name, target = next(iter(targets(fit, quantity, term).items()))
    problem, point = restore(fit)
    with watch.solving():
        estimate, slopes = jax.device_get(_slopes(likelihood_at(problem, point), target))
    if not np.isfinite(slopes).all():
        raise InputError(f"{name} has no derivative here: the likelihood is flat at its maximum. Fit a lower rank.")
    model = problem.model
    row, trait = np.nonzero(np.isfinite(model.y))
    deviation = (model.y - model.fixed.matrix @ np.nan_to_num(fit.fixed.estimate))[row, trait]
    columns = {"row": model.rows[row]} | {key: labels[row] for key, labels in _owners(fit, model).items()}
    columns |= {"trait": np.array(model.traits, object)[trait], "value": model.y[row, trait]}
    columns |= {"slope": slopes[row, trait], "influence": slopes[row, trait] * deviation}
    edge = [term for term, part in fit.components.items() if part.boundary]
    warnings = (f"The derivatives take {' and '.join(edge)} to stay on the boundary.",) if edge else ()
    return Influence(
        formula=fit.formula,
        quantity=name,
        estimate=float(estimate),
        columns=columns,
        warnings=warnings,
        seconds=watch.seconds(),
    )


@host_jit
def _slopes(likelihood: Likelihood, target: Target) -> tuple[Array, Array]:
    value, gradient = jax.value_and_grad(lambda theta: target(likelihood.covariances(theta)))(likelihood.start)
    y, back = jax.vjp(likelihood._arranged, likelihood.records)
    moved = partial(optimum_tangent, likelihood._objective.criterion, likelihood.start, y)
    return value, back(*jax.vjp(moved, y)[1](gradient))[0]


def _owners(fit: Fit, model: Model) -> dict[str, np.ndarray]:
    """Return each row's individual, and its parents if there is a pedigree."""
    if not model.random:
        return {"id": model.rows.astype(str).astype(object)}
    term, pedigree = next(one for one in model.random if one.name == fit._term(None)), fit.inputs.pedigree
    owners = {"id": np.append(term.ids, np.array([None]))[term.levels[:, term.roles.direct or 0]]}
    if pedigree is not None:
        place, ids = (
            pd.Index(pedigree.ids, dtype=object).get_indexer(owners["id"]),
            np.append(pedigree.ids, np.array([None])),
        )
        owners |= {"sire": ids[np.append(pedigree.sire, -1)[place]], "dam": ids[np.append(pedigree.dam, -1)[place]]}
    return owners


def _ranked(table: pd.DataFrame) -> pd.DataFrame:
    return table.sort_values("influence", key=np.abs, ascending=False, kind="stable", ignore_index=True)
