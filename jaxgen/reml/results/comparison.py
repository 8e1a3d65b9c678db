"""Compare fits of the same records by AIC and by likelihood ratio."""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np
import pandas as pd
from scipy.special import chdtrc, chdtri

from jaxgen.core.errors import InputError
from jaxgen.reml.estimation.monte_carlo import MonteCarlo, difference_se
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
        """Columns formula, loglik, n_parameters, aic, delta_aic, and statistic, df and p against the row above.

        With a fit by the iterative engine, loglik_se and statistic_se are their Monte Carlo errors.
        """
        return pd.DataFrame(self.columns)

    def _summary(self) -> Json:
        return {"fits": [{"loglik_se": None, "statistic_se": None} | row for row in self.table().to_dict("records")]}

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
    if any(noises := [fit.monte_carlo for fit in ordered]):
        columns["loglik_se"] = np.array([noise.loglik_se if noise else 0.0 for noise in noises])
        columns["statistic_se"] = np.where(
            df > 0, [0, *(2 * difference_se(*pair) for pair in pairwise(noises))], np.nan
        )
        warnings += undecided([f"fit {row + 1}" for row in range(len(ordered))], loglik, count, noises)
    return Comparison(columns=columns, warnings=tuple(warnings))


def undecided(
    names: Sequence[str], loglik: np.ndarray, parameters: np.ndarray, noises: Sequence[MonteCarlo | None]
) -> list[str]:
    """Warn of each verdict that two Monte Carlo errors could overturn. Fits run from the fewest parameters."""
    aic, doubts = 2 * (parameters - loglik), []
    best = int(aic.argmin())
    for other in range(len(names)):
        if other != best and aic[other] - aic[best] < 4 * difference_se(noises[best], noises[other]):
            doubts.append(f"whether {names[best]} or {names[other]} has the lower AIC")
        if other and (df := parameters[other] - parameters[other - 1]) > 0:
            margin = 2 * (loglik[other] - loglik[other - 1]) - chdtri(df, 0.05)
            if abs(margin) < 4 * difference_se(noises[other - 1], noises[other]):
                doubts.append(f"whether the test of {names[other]} is significant at 5%")
    advice = "Fit again with a smaller --monte-carlo-error, or with an exact engine."
    return [f"Monte Carlo error leaves it open {', and '.join(doubts)}. {advice}"] if doubts else []
