"""Compare fits of the same records by AIC and by likelihood ratio."""

import numpy as np
import pandas as pd
from scipy.special import chdtrc

from jaxgen.core.errors import InputError
from jaxgen.reml.results.result import Fit
from jaxgen.results.base import Block, Json, Result

CAVEAT = (
    "Each test compares a fit with the one above it, and holds only if that one is a special case of it. "
    "p is chi-square. Where the smaller model sets one variance to zero, halve it; for a rank, use 'jaxgen rank'."
)


class Comparison(Result):
    """`table()` has a row for each fit, from the fewest parameters to the most."""

    columns: dict[str, np.ndarray]

    def table(self) -> pd.DataFrame:
        """Columns formula, loglik, n_parameters, aic, delta_aic, and statistic, df and p against the row above."""
        return pd.DataFrame(self.columns)

    def _summary(self) -> Json:
        return {"fits": self.table().to_dict("records")}

    def _report(self) -> list[str | Block]:
        table = self.table().rename(index=lambda row: f"fit {row + 1}")
        legend = [f"{name}: {formula}" for name, formula in table.pop("formula").items()]
        table["p"] = [f"{p:.2g}" if np.isfinite(p) else "-" for p in table["p"]]
        return [*legend, Block("Comparison", table, digits=6), CAVEAT]


def compare(*fits: Fit) -> Comparison:
    """Compare fits that differ only in their covariances. With other fixed effects, REML likelihoods do not compare."""
    if len(fits) < 2 or not all(isinstance(fit, Fit) for fit in fits):
        raise InputError("Give two or more REML fits to compare.")
    for fit in fits[1:]:
        same = fit.signature.shape == fits[0].signature.shape
        if not (same and np.allclose(np.sort(fit.signature), np.sort(fits[0].signature), rtol=1e-7, atol=0)):
            raise InputError(
                "These fits differ in their records or fixed effects, so their restricted likelihoods do not compare: "
                f"{fits[0].formula} ({fits[0].n_observations:,} observations) and {fit.formula} "
                f"({fit.n_observations:,}). Test fixed effects by the Wald tests of the larger model."
            )
    ordered = sorted(fits, key=lambda fit: fit.n_parameters)
    loglik, count, aic = (np.array([getattr(fit, key) for fit in ordered]) for key in ("loglik", "n_parameters", "aic"))
    df = np.r_[np.nan, np.where(np.diff(count) > 0, np.diff(count), np.nan)]
    statistic = np.where(df > 0, np.maximum(2 * np.r_[0, np.diff(loglik)], 0), np.nan)
    warnings = [f"{fit.formula} did not converge." for fit in ordered if not fit.converged]
    warnings += [f"{fit.formula} is penalised, so it is not at the maximum." for fit in ordered if fit.penalty]
    columns = {"formula": np.array([fit.formula for fit in ordered], object), "loglik": loglik, "n_parameters": count}
    columns |= {"aic": aic, "delta_aic": aic - aic.min(), "statistic": statistic, "df": df, "p": chdtrc(df, statistic)}
    return Comparison(columns=columns, warnings=tuple(warnings))
