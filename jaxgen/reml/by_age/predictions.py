"""Each individual's curve, or its total over a range of ages, with prediction errors and bands."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from jaxgen.core.errors import InputError
from jaxgen.core.limits import check_memory
from jaxgen.core.messages import listed
from jaxgen.core.progress import progress
from jaxgen.inference.intervals import normal_quantile
from jaxgen.io.parsing.cells import text_of
from jaxgen.reml.covariance.parameters import RESIDUAL, RESIDUAL_CURVE
from jaxgen.reml.results.component import Component, changed
from jaxgen.reml.results.predictions import Predictions, predictions_for
from jaxgen.reml.results.result import Fit
from jaxgen.reml.specification.build import build_model
from jaxgen.results.tables import tidy


class CurvePredictions:
    """One term's predicted coefficients, with the extra error that comes from having estimated the covariances.

    That is the mean square change in the predictions, on the same records, when the covariances are replaced by their
    bootstrap replicates (the second term of Kackar & Harville 1984).
    """

    def __init__(self, fit: Fit, term: str, draws: Mapping[str, np.ndarray] | None, replicates: int) -> None:
        self._term, model = term, build_model(fit.inputs, prune=False)
        self._found = predictions_for(fit, model, [term])[term]
        self._extra = None
        count = 0 if draws is None else min(replicates, len(draws[term]))
        if draws is not None and count:
            self._extra = np.zeros_like(self._found.error)
            with progress("Predicting at each replicate", count) as bar:
                for row in range(count):
                    moved = _at(fit, {name: stack[row] for name, stack in draws.items()})
                    change = predictions_for(moved, model, [term])[term].estimate - self._found.estimate
                    self._extra += change[:, :, None] * change[:, None, :] / count
                    bar.advance(1)

    def table(
        self, weights: np.ndarray, axes: dict[str, Any], ids: Sequence[object] | None, level: float
    ) -> pd.DataFrame:
        """`weights` (functions, q) are the linear functions that the combinations of `axes` name."""
        rows, whole = self._rows(ids), self._found
        check_memory(200 * len(rows) * len(weights), "the predicted curves", "Ask for fewer ages or individuals.")
        some = Predictions(
            whole.ids[rows], whole.estimate[rows], whole.error[rows], whole.self_kinship[rows], whole.prior
        )
        found = some.table(weights, [""] * len(weights))
        columns = {name: found[name].to_numpy() for name in ("estimate", "se", "reliability")}
        variance = columns["se"] ** 2
        if self._extra is not None:
            variance = variance + (weights @ self._extra[rows] * weights).sum(-1).ravel()
        reach = normal_quantile(level) * np.sqrt(variance)
        limits = {"lower": columns["estimate"] - reach, "upper": columns["estimate"] + reach}
        table = tidy({"id": some.ids} | axes, columns | limits)
        if (errors := whole.reliability_errors(weights)) is not None:
            worst = errors.reshape(len(axes["trait"]), -1).max(1)
            table.attrs["reliability_error"] = dict(zip(axes["trait"], worst.tolist(), strict=True))
        return table

    def _rows(self, ids: Sequence[Any] | None) -> np.ndarray:
        if ids is None:
            return np.arange(len(self._found.ids))
        wanted = [one if isinstance(one, str) else text_of(one) for one in ([ids] if np.ndim(ids) == 0 else ids)]
        rows = pd.Index(self._found.ids, dtype=object).get_indexer(pd.Index(wanted, dtype=object))
        if (rows < 0).any():
            raise InputError(f"{self._term} has no level {listed([wanted[i] for i in np.flatnonzero(rows < 0)])}.")
        return rows


def _at(fit: Fit, covariances: Mapping[str, np.ndarray]) -> Fit:
    """The fit with other covariances, as far as predictions read them."""
    components = {}
    for name, part in fit.components.items():
        components[name] = part if part.held else changed(Component, part, covariance=covariances[name])
        if part.kind != RESIDUAL and not part.held:
            components[name] = replace(components[name], factor=_factor(covariances[name], min(part.factor.shape)))
    curve = fit.variance_curve and replace(fit.variance_curve, coefficients=covariances[RESIDUAL_CURVE])
    return changed(Fit, fit, components=components, variance_curve=curve)


def _factor(covariance: np.ndarray, width: int) -> np.ndarray:
    """A tiny floor keeps every column, so that all replicates share one compile."""
    scale = np.sqrt(np.diag(covariance))
    unit = np.where(scale > 0, scale, 1.0)
    values, vectors = np.linalg.eigh(covariance / unit / unit[:, None])
    return scale[:, None] * vectors[:, -width:] * np.sqrt(np.maximum(values[-width:], 1e-14))
