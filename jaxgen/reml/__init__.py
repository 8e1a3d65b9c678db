"""Animal-model REML, with covariances fitted through their principal components."""

from jaxgen.reml.by_age.report import curves
from jaxgen.reml.by_age.result import Curves
from jaxgen.reml.columns.fitting import fit_columns
from jaxgen.reml.columns.result import ColumnFits
from jaxgen.reml.covariance.structures import Structure
from jaxgen.reml.diagnostics.influence import Influence, influence
from jaxgen.reml.diagnostics.profiles import Profile, profile
from jaxgen.reml.estimation.likelihood import Likelihood, likelihood
from jaxgen.reml.fitting import fit
from jaxgen.reml.rank.choice import choose_rank
from jaxgen.reml.rank.result import RankChoice
from jaxgen.reml.resampling.bootstrap import bootstrap
from jaxgen.reml.resampling.bootstrap_result import Bootstrap
from jaxgen.reml.resampling.intervals import Interval
from jaxgen.reml.results.comparison import Comparison, compare
from jaxgen.reml.results.component import Component, Estimate
from jaxgen.reml.results.result import Fit
from jaxgen.reml.simulation.study import Simulation, simulate

__all__ = [
    "Bootstrap",
    "ColumnFits",
    "Comparison",
    "Component",
    "Curves",
    "Estimate",
    "Fit",
    "Influence",
    "Interval",
    "Likelihood",
    "Profile",
    "RankChoice",
    "Simulation",
    "Structure",
    "bootstrap",
    "choose_rank",
    "compare",
    "curves",
    "fit",
    "fit_columns",
    "influence",
    "likelihood",
    "profile",
    "simulate",
]
