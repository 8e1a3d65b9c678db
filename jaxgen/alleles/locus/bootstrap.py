"""The parametric bootstrap of one locus, with or without drift."""

import numpy as np
import pandas as pd

from jaxgen.alleles.locus import simulation
from jaxgen.alleles.locus.result import AlleleFit
from jaxgen.alleles.read import arguments
from jaxgen.core.checks import check_number, check_replicates, check_seed
from jaxgen.core.precision import in_float64
from jaxgen.core.timing import Stopwatch
from jaxgen.inference.intervals import percentile_interval
from jaxgen.inference.p_values import simulated_p
from jaxgen.results.base import Block, Json, Result


class Bootstrap(Result):
    """Percentile intervals and simulated p-values.

    Attributes:
        draws: (replicates, names) every refit. One that did not converge counts at the best point it reached.
        converged: (replicates,).
        no_selection_p: The share of neutral experiments with a likelihood ratio as large; None if none were run.
        goodness_of_fit_p: The share of refits with an X2 as large.
    """

    seed: int
    ne: float | None
    level: float
    names: tuple[str, ...]
    estimate: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    se: np.ndarray
    draws: np.ndarray
    converged: np.ndarray
    no_selection_p: float | None
    goodness_of_fit_p: float

    def table(self) -> pd.DataFrame:
        return pd.DataFrame({name: getattr(self, name) for name in ("estimate", "se", "lower", "upper")}, self.names)

    @property
    def _finished(self) -> bool:
        return bool(self.converged.mean() >= 0.9)

    def _summary(self) -> Json:
        return {
            "replicates": len(self.draws),
            "converged_replicates": self.converged.sum(),
            **{name: getattr(self, name) for name in ("seed", "ne", "level", "no_selection_p", "goodness_of_fit_p")},
            "intervals": self.table().to_dict("index"),
        }

    def _report(self) -> list[str | Block]:
        drift = "without drift" if self.ne is None else f"with drift at Ne = {self.ne:g}"
        refits = f"{self.converged.sum():,} of {len(self.draws):,} refits converged"
        title = f"{100 * self.level:g}% bootstrap intervals {drift} ({refits})"
        selection = "" if self.no_selection_p is None else f"no selection {self.no_selection_p:.3g}, "
        return [
            Block(title, self.table(), digits=5),
            f"Simulated p-values {drift}: {selection}goodness of fit {self.goodness_of_fit_p:.3g}.",
        ]


@in_float64
def bootstrap(
    fit: AlleleFit,
    replicates: int = 1000,
    *,
    ne: float | None = None,
    seed: int = 0,
    level: float = 0.95,
    test: bool | None = None,
) -> Bootstrap:
    """Simulate the experiment from its fit, and refit each copy from the estimate.

    Args:
        ne: Let each replicate population drift at this size. Without it, only sampling varies.
        test: Also simulate the test of no selection, which costs several times as much. By default, with `ne`.
    """
    watch = Stopwatch()
    replicates = check_replicates(replicates, 2)
    ne, level = arguments.effective_size(ne), check_number("The level", level, 0.5, 0.9999)
    seed, (problem, point), data = check_seed(seed), fit._problem(), fit.data
    with watch.solving():
        counts = simulation.draw(data, problem, point, replicates, seed, ne)
        refits = simulation.refit(data, problem, counts, problem.off_boundary(point)[None])
        no_selection_p = None
        if test or (test is None and ne is not None):
            centre = None if fit.function is None else fit.values
            ratios = simulation.neutral_ratios(data, problem, replicates, seed, ne, centre)
            no_selection_p = simulated_p(fit.no_selection.statistic, ratios)
    draws = refits.quantities[:, : len(fit._estimates)]
    lower, upper, se = percentile_interval(draws, level)
    warnings = []
    if failed := int((~refits.converged).sum()):
        warnings.append(f"{failed:,} of {replicates:,} refits did not converge. They count at the best point reached.")
    if not fit.identifiability.identified:
        warnings.append("Refits do not move along a flat direction, so the bootstrap intervals are too narrow.")
    return Bootstrap(
        seed=seed,
        ne=ne,
        level=level,
        names=tuple(fit._estimates),
        estimate=np.array([value.estimate for value in fit._estimates.values()]),
        lower=lower,
        upper=upper,
        se=se,
        draws=draws,
        converged=refits.converged,
        no_selection_p=no_selection_p,
        goodness_of_fit_p=simulated_p(fit.goodness_of_fit.statistic, refits.pearson),
        warnings=tuple(warnings),
        seconds=watch.seconds(),
    )
