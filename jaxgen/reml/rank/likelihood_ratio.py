"""The test of each model against the one below: how many replicates it gets, and its p-values."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
from scipy.special import chdtrc

from jaxgen.core.types import FilePath
from jaxgen.inference.p_values import simulated_p
from jaxgen.reml.engines.choice import PreparedEngine
from jaxgen.reml.engines.low_rank.choice import PreparedLowRank
from jaxgen.reml.estimation.monte_carlo import difference_se
from jaxgen.reml.rank.result import RankFit, RankTest
from jaxgen.reml.resampling import refit

REPLICATES = 199
FITS_PER_REPLICATE = 4  # two models, from two starts each
TEST_BUDGET_FLOPS = 2.4e12  # Tests run unasked while they cost less than this: about a minute.

# The fits, the replicates of each test, the engine, and notes.
Compared = tuple[list[RankFit], int, PreparedEngine | PreparedLowRank, list[str]]


@dataclass(frozen=True)
class Tests:
    """The bootstrap tests that were asked for."""

    replicates: int | None
    seed: int
    checkpoint: FilePath | None
    compare: str

    def count(self, flops_per_fit: float, models: int) -> int:
        affordable = flops_per_fit * FITS_PER_REPLICATE * REPLICATES * models < TEST_BUDGET_FLOPS
        return REPLICATES * affordable if self.replicates is None else self.replicates

    def folder(self, count: int, size: int) -> Path | None:
        return (
            None if self.checkpoint is None or not count else refit.subfolder(self.checkpoint, f"{self.compare}-{size}")
        )


def likelihood_ratio(lower: RankFit, upper: RankFit, simulated: np.ndarray, nested: bool) -> RankTest:
    statistic, df = 2 * (upper.loglik - lower.loglik), upper.n_parameters - lower.n_parameters
    if nested:
        statistic, simulated = max(statistic, 0.0), np.maximum(simulated, 0.0)
    return RankTest(
        statistic=statistic,
        df=df,
        p_chi_square=float(chdtrc(df, statistic)) if nested and df > 0 else np.nan,
        p_bootstrap=simulated_p(statistic, simulated, refit.SAME_MAXIMUM),
        simulated=simulated,
        statistic_se=2 * difference_se(lower.monte_carlo, upper.monte_carlo) if upper.monte_carlo else np.nan,
    )
