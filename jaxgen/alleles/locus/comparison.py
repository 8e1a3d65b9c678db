"""Compare fitness models on one locus, and compare or combine populations."""

from collections.abc import Mapping, Sequence
from dataclasses import astuple, replace

import numpy as np
import pandas as pd

from jaxgen.alleles.locus import models
from jaxgen.alleles.locus.fitting import solve
from jaxgen.alleles.locus.goodness_of_fit import ChiSquare, chi_square
from jaxgen.alleles.locus.result import AlleleFit, Estimate
from jaxgen.alleles.maths.likelihood import genotype_index
from jaxgen.core.errors import InputError
from jaxgen.core.messages import listed, quoted
from jaxgen.core.precision import in_float64
from jaxgen.core.timing import Stopwatch
from jaxgen.results.base import Block, Json, Result


class ModelComparison(Result):
    """One row for each model. `statistic`, `df` and `p` test it against the general model, which contains it."""

    columns: dict[str, np.ndarray]

    @property
    def chosen(self) -> str:
        """The model of least AIC."""
        return str(self.columns["model"][self.columns["aic"].argmin()])

    def table(self) -> pd.DataFrame:
        return pd.DataFrame(self.columns).set_index("model")

    @property
    def _finished(self) -> bool:
        return bool(self.columns["converged"].all())

    def _summary(self) -> Json:
        return {"fits": pd.DataFrame(self.columns).to_dict("records"), "chosen": self.chosen}

    def _report(self) -> list[str | Block]:
        table = self.table().drop(columns="converged")
        table = table.assign(**{name: table[name].map("{:.3f}".format) for name in ("loglik", "aic", "statistic")})
        table["p"] = ["-" if np.isnan(p) else f"{p:.3g}" for p in table["p"]]
        return [
            Block("Models, each tested against the general one (without drift)", table),
            f"Least AIC: {self.chosen}.",
        ]


class PopulationComparison(Result):
    """The fitnesses that populations share, and a `test` that they do share them.

    Attributes:
        method: `likelihood` for one joint fit, or `information` for a weighted mean of separate fits.
        separate: (populations, k, k) each population's own fitnesses.
        loglik: Of the joint fit.
    """

    method: str
    alleles: tuple[str, ...]
    populations: tuple[str, ...]
    fitness: np.ndarray
    se: np.ndarray
    covariance: np.ndarray
    separate: np.ndarray
    loglik: float | None
    test: ChiSquare
    converged: bool

    def _summary(self) -> Json:
        names = ("method", "alleles", "populations", "fitness", "se", "separate", "loglik", "test", "converged")
        return {name: getattr(self, name) for name in names}

    def _report(self) -> list[str | Block]:
        rows, columns = np.triu_indices(len(self.alleles))
        matrices = np.concatenate([self.separate, [self.fitness, self.se]])[:, rows, columns]
        table = pd.DataFrame(matrices, [*self.populations, "shared", "its se"], models.genotypes(self.alleles))
        statistic = "likelihood ratio" if self.method == "likelihood" else "X2"
        return [
            Block("Fitnesses by population", table),
            f"The same fitnesses in all (without drift): {statistic} {self.test}.",
        ]


@in_float64
def compare_models(fit: AlleleFit) -> ModelComparison:
    """Fit every built-in model, and none, to the data of `fit`. Its own model joins them.

    A model of your own is ranked by AIC only, since the general model need not contain it.
    """
    watch, data, k = Stopwatch(), fit.data, len(fit.alleles)
    fits = {
        name: fit if name == fit.model else solve(data, name, models.built_in(name, k, data.place(fit.focal)), watch)
        for name in dict.fromkeys((*models.NAMES, fit.model))
    }
    general, absent = fits["general"], Estimate(np.nan, np.nan)
    rows = [
        (
            name,
            own.loglik,
            own.n_parameters,
            own.converged,
            *astuple(own.parameters.get("s", absent) if own.function is None else absent),
        )
        for name, own in fits.items()
    ]
    neutral = float(data.neutral(data.pooled())[1])
    rows.append(("neutral", neutral, general.n_parameters - general.no_selection.df, True, np.nan, np.nan))
    names, loglik, sizes, converged, s, se = (np.array(column) for column in zip(*rows, strict=True))
    tests = [
        chi_square(2 * (general.loglik - own), general.n_parameters - size)
        for own, size in zip(loglik, sizes, strict=True)
    ]
    columns = {
        "model": names.astype(object),
        "loglik": loglik,
        "n_parameters": sizes,
        "aic": 2 * (sizes - loglik),
        "s": s,
        "se": se,
    }
    for name, blank in (("statistic", np.nan), ("df", 0), ("p", np.nan)):
        columns[name] = np.where(names == models.CUSTOM, blank, [getattr(test, name) for test in tests])
    warnings = tuple(f"The {name} model did not converge." for name in names[~converged])
    return ModelComparison(columns=columns | {"converged": converged}, warnings=warnings, seconds=watch.seconds())


@in_float64
def compare_populations(fit: AlleleFit, populations: Mapping[str, str] | None = None) -> PopulationComparison:
    """Test by likelihood ratio whether populations share the fitnesses of `fit`'s model.

    Each replicate is a population, unless `populations` maps replicates to names. A shared estimated start becomes
    one for each population, in the joint fit too, so that only fitnesses are compared.
    """
    watch, data, model = Stopwatch(), fit.data, fit._problem()[0].model
    labels = data.replicates
    if populations is not None:
        named = {str(replicate): str(name) for replicate, name in populations.items()}
        if unmatched := sorted(set(named) ^ set(labels)):
            raise InputError(f"`populations` must name each replicate, and no other. Unmatched: {listed(unmatched)}.")
        labels = np.array([named[replicate] for replicate in labels], object)
    groups, names = pd.factorize(labels)
    if len(names) < 2:
        raise InputError("Comparing populations needs at least two replicates, in different populations.")
    centre, joint = None if fit.function is None else fit.values, fit
    if data.known_starts is None and data.path_count == 1:
        data = replace(data, paths=groups)
        joint = solve(data, fit.model, model, watch, centre=centre)
    fits = [solve(data.only(groups == group), fit.model, model, watch, centre=centre) for group in range(len(names))]
    warnings = []
    if vague := [name for name, own in zip(names, fits, strict=True) if not own.identifiability.identified]:
        warnings.append(f"Alone, {listed(vague)} cannot identify the fitnesses, so the test errs on the safe side.")
    if stuck := [name for name, own in zip((*names, "shared"), (*fits, joint), strict=True) if not own.converged]:
        warnings.append(f"The fit did not converge for {listed(stuck)}.")
    return PopulationComparison(
        method="likelihood",
        alleles=fit.alleles,
        populations=tuple(names),
        fitness=joint.fitness,
        se=joint.se,
        covariance=joint.covariance,
        separate=np.array([own.fitness for own in fits]),
        loglik=joint.loglik,
        test=chi_square(2 * (sum(own.loglik for own in fits) - joint.loglik), (len(fits) - 1) * model.free),
        converged=not stuck,
        warnings=tuple(warnings),
        seconds=watch.seconds(),
    )


def combine(fits: Sequence[AlleleFit]) -> PopulationComparison:
    """Average independent fits of the general model by their information, and test whether they differ.

    This leans on a normal approximation, which is poor on a ridge. With the counts, prefer `compare_populations`.
    """
    watch = Stopwatch()
    if len(fits) < 2 or any(own.model != "general" for own in fits):
        raise InputError("Combining needs two or more fits of the general model.")
    alleles, upper = fits[0].alleles, np.triu_indices(len(fits[0].alleles))
    separate, weights = [], []
    for number, own in enumerate(fits, 1):
        if set(own.alleles) != set(alleles):
            raise InputError(f"Fit {number} has alleles {listed(own.alleles)}, but fit 1 has {listed(alleles)}.")
        if not np.isfinite(own.covariance).all():
            raise InputError(f"Fit {number}, of {quoted(own.locus)}, is not identified. Fit all the counts together.")
        places = [own.alleles.index(name) for name in alleles]
        free = genotype_index(len(alleles))[np.ix_(places, places)][upper][:-1]
        separate.append(own.fitness[np.ix_(places, places)])
        weights.append(np.linalg.inv(own.covariance[np.ix_(free, free)]))
    values, covariance = np.array([matrix[upper][:-1] for matrix in separate]), np.linalg.inv(sum(weights))
    mean = covariance @ np.einsum("rab,rb->a", weights, values)
    whole, index = np.vstack([np.eye(len(mean)), -np.ones(len(mean))]), genotype_index(len(alleles))
    covariance, triangle = whole @ covariance @ whole.T, np.append(mean, len(mean) + 1 - mean.sum())
    warnings = []
    if triangle.min() < 0 or any(own.boundary for own in fits):
        warnings.append("A fitness is at or below 0, where this approximation fails. Fit all the counts together.")
    return PopulationComparison(
        method="information",
        alleles=alleles,
        populations=tuple(str(number + 1) for number in range(len(fits))),
        fitness=triangle[index],
        se=np.sqrt(np.diag(covariance))[index],
        covariance=covariance,
        separate=np.array(separate),
        loglik=None,
        test=chi_square(np.einsum("ra,rab,rb->", values - mean, weights, values - mean), values.size - len(mean)),
        converged=all(own.converged for own in fits),
        warnings=tuple(warnings),
        seconds=watch.seconds(),
    )
