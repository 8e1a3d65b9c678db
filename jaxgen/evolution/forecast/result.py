"""A predicted path with its region."""

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from jaxgen.core.errors import InputError
from jaxgen.core.precision import in_float64
from jaxgen.evolution.forecast.likelihood_region import LikelihoodRegion
from jaxgen.evolution.forecast.measures import Evolvability
from jaxgen.evolution.forecast.observed import PathTest, judge_observed
from jaxgen.evolution.forecast.resampling import Forecast, conditions_of, distance_of, fewest_replicates, on_scale
from jaxgen.evolution.forecast.sensitivity import Sensitivity
from jaxgen.evolution.maths.regions import SLACK
from jaxgen.evolution.read.scenario import OBSERVED_KEYS, Landscape, Observed, read_observed
from jaxgen.evolution.read.sections import Section, shape_text
from jaxgen.results.base import Block, Json, Result

GENERATIONS_SHOWN = 20
SIDE_BY_SIDE = 3
SAMPLERS = {
    "wishart": "Wishart replicates of the experiment",
    "refit": "refits to simulated records",
    "normal": "normal draws from the information matrix",
    "known": "draws of the inputs that have a stated error",
}


class Trajectory(Result):
    """The expected means of K characters in generations 0 to T, and a region that holds the whole true path.

    The fields of the region are None if there is none. It reflects the error of the estimates, not drift.

    Attributes:
        path: (T + 1, K).
        mean_fitness: (T + 1, m) in each environment.
        G, P: (K, K) and (m, n, n), as used.
        lower, upper: (T + 1, K) limits that hold for all characters and generations at once.
        covariance, cutoff: on the region's `scale`, a path x is inside if (x - path)' covariance^-1 (x - path) is at
            most `cutoff` in every generation. `covariance` is (T + 1, K, K).
        replicate_paths, replicate_G, replicate_P: of every replicate, NaN for one that failed.
        singular_replicates: those whose G has a direction without variance.
        clipped_replicates: those in which a half-sib component had a negative eigenvalue.
        region_error: why the scenario's design gives no region.
        observed, evolvability, sensitivity, likelihood: the further results that were asked for.
    """

    characters: tuple[str, ...]
    environments: tuple[str, ...]
    landscape: Landscape
    G: np.ndarray
    P: np.ndarray
    path: np.ndarray
    mean_fitness: np.ndarray
    level: float
    scale: str
    method: str
    seed: int
    notes: tuple[str, ...] = ()
    sampler: str | None = None
    replicates: int = 0
    nested: int = 0
    failed_replicates: int = 0
    failed_nested_replicates: int = 0
    singular_replicates: int | None = None
    clipped_replicates: int | None = None
    cutoff: float | None = None
    covariance: np.ndarray | None = None
    lower: np.ndarray | None = None
    upper: np.ndarray | None = None
    replicate_paths: np.ndarray | None = None
    replicate_G: np.ndarray | None = None
    replicate_P: np.ndarray | None = None
    region_error: str | None = None
    estimate_converged: bool = True
    observed: PathTest | None = None
    evolvability: Evolvability | None = None
    sensitivity: Sensitivity | None = None
    likelihood: LikelihoodRegion | None = None

    def table(self) -> pd.DataFrame:
        """Return a row per generation and character: the mean and, with a region, its limits."""
        index = pd.MultiIndex.from_product([range(len(self.path)), self.characters], names=["generation", "character"])
        columns = {"mean": self.path, "lower": self.lower, "upper": self.upper}
        return pd.DataFrame({name: values.ravel() for name, values in columns.items() if values is not None}, index)

    @in_float64
    def contains(self, path: ArrayLike) -> bool:
        """Return whether an expected path, (T + 1, K) or without generation 0, lies inside. For data, use `test`."""
        covariance, cutoff = self._region()
        means = np.asarray(path, float)
        means = means[:, None] if means.ndim == 1 and len(self.characters) == 1 else means
        if means.shape not in (self.path.shape, self.path[1:].shape) or not np.isfinite(means).all():
            raise InputError(
                f"The path must be {len(self.path)} x {len(self.characters)} numbers, but {shape_text(means)}."
            )
        first = 0 if len(means) == len(self.path) and covariance[0].any() else 1
        centre, means = on_scale(self.path, self.scale)[first:], on_scale(means, self.scale)[first - len(self.path) :]
        return float(distance_of(means, centre, covariance[first:])) <= cutoff + SLACK

    def ellipse(self, generation: int, characters: tuple[int, int] = (0, 1), points: int = 100) -> np.ndarray:
        """Return the outline (points, 2), on the original scale, of the region's shadow on two characters."""
        covariance, cutoff = self._region()
        if not 0 <= generation < len(self.path) or not all(0 <= place < len(self.characters) for place in characters):
            raise InputError(
                f"The path has generations 0 to {len(self.path) - 1} and {len(self.characters)} characters."
            )
        values, vectors = np.linalg.eigh(covariance[generation][np.ix_(characters, characters)])
        angles = np.linspace(0, 2 * np.pi, points)
        circle = np.column_stack([np.cos(angles), np.sin(angles)])
        outline = circle * np.sqrt(cutoff * np.maximum(values, 0)) @ vectors.T
        centre = self.path[generation, list(characters)]
        return centre + outline if self.scale == "raw" else centre * np.exp(outline)

    @in_float64
    def test(
        self,
        means: ArrayLike,
        *,
        generations: ArrayLike | None = None,
        se: ArrayLike | None = None,
        covariance: ArrayLike | None = None,
        ne: float | None = None,
    ) -> PathTest:
        """Test observed means against the path, allowing for the error of G and P, of the means, and for drift.

        Args:
            means: (t, K), with NaN for a mean that was not measured.
            generations: (t,) when they were seen; by default 1 to t.
            se: their standard errors: one number, (K,) or (t, K).
            covariance: instead of `se`, their sampling covariance: (K, K) or (t, K, K).
            ne: the effective population size. Drift adds a step of covariance G / ne in each generation.
        """
        given = {"means": means, "generations": generations, "se": se, "covariance": covariance, "ne": ne}
        table = Section(given, "The observed path", OBSERVED_KEYS, [])
        return self._judge(read_observed(table, len(self.characters), len(self.path) - 1))

    def _judge(self, observed: Observed) -> PathTest:
        if self.region_error is not None:
            raise InputError(self.region_error)
        draws = self._draws
        notes = ("The path has no region, so the test takes G and P as known.",) * (draws is None)
        if draws is None:
            if observed.ne is None and not observed.covariance.any():
                raise InputError("Nothing in the test is uncertain. Give 'se', 'covariance' or 'ne', or a region.")
            count = max(2000, 20 * fewest_replicates(self.level, len(self.G)))
            draws = np.broadcast_to(self.G, (count, *self.G.shape)), np.broadcast_to(self.P, (count, *self.P.shape))
        conditions = conditions_of(self.landscape, self.seed)
        options = {"level": self.level, "scale": self.scale, "method": self.method, "notes": notes}
        return judge_observed(observed, self.characters, self.path, draws, self._forecast, conditions, **options)  # type: ignore[arg-type]

    @property
    def _draws(self) -> tuple[np.ndarray, np.ndarray] | None:
        return None if self.replicate_G is None or self.replicate_P is None else (self.replicate_G, self.replicate_P)

    @property
    def _forecast(self) -> Forecast:
        return Forecast(len(self.path) - 1, self.landscape.selection)

    def _region(self) -> tuple[np.ndarray, float]:
        if self.covariance is None or self.cutoff is None:
            raise InputError(self.region_error or "This path has no region. That needs a [design], records or a fit.")
        return self.covariance, self.cutoff

    @property
    def _finished(self) -> bool:
        return self.estimate_converged

    def _summary(self) -> Json:
        summary = {
            name: getattr(self, name) for name in ("characters", "environments", "G", "P", "path", "mean_fitness")
        }
        summary |= {"generations": len(self.path) - 1, "selection": self.landscape.selection, "notes": self.notes}
        region = "cutoff covariance lower upper level scale method sampler replicates nested seed region_error"
        counts = "failed_replicates failed_nested_replicates singular_replicates clipped_replicates"
        summary |= {name: getattr(self, name) for name in f"{region} {counts}".split()}
        summary |= {name: part and part._summary() for name, part in self._results.items()}
        return summary | {"sensitivity": self.sensitivity, "likelihood": self.likelihood}

    @property
    def _results(self) -> dict[str, Result | None]:
        return {"observed": self.observed, "evolvability": self.evolvability}

    def _report(self) -> list[str | Block]:
        last = len(self.path) - 1
        shown = np.unique(np.linspace(0, last, min(last, GENERATIONS_SHOWN) + 1).round().astype(int))
        if self.lower is None or self.upper is None:
            table = pd.DataFrame(self.path[shown], pd.Index(shown, name="generation"), list(self.characters))
        elif len(self.characters) <= SIDE_BY_SIDE:
            columns = [heading for name in self.characters for heading in (name, "lower", "upper")]
            values = np.stack([self.path, self.lower, self.upper], -1)[shown].reshape(len(shown), -1)
            table = pd.DataFrame(values, pd.Index(shown, name="generation"), columns)
        else:
            table = self.table().loc[np.unique([1, (last + 1) // 2, last])]
        kind = f"{self.landscape.selection} " if len(self.environments) > 1 else ""
        title = f"Means under {kind}selection"
        if self.cutoff is not None:
            title += f", with {self.level * 100:g}% limits for the whole path"
        parts: list[str | Block] = [*self.notes, Block(title, table, max_rows=len(table))]
        if self.cutoff is not None:
            parts.append(self._how_made())
        for part in (self.observed, self.evolvability, self.sensitivity, self.likelihood):
            parts += [] if part is None else part._report()
        return parts

    def _how_made(self) -> str:
        nesting = f", each with {self.nested:,} of its own" if self.nested else ""
        singular = f" G is singular in {self.singular_replicates:,} of them." if self.singular_replicates else ""
        return (
            f"Region: {self.replicates:,} {SAMPLERS[self.sampler or 'known']}{nesting}; {self.method} method, "
            f"{self.scale} scale, cutoff {self.cutoff:.4g}, seed {self.seed}.{singular}\n"
            "Its level is approximate. It covers the error of the estimates, not drift or a change in G."
        )
