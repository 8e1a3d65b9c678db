"""Sources of replicate (G, P). Regions, tests and intervals need nothing else from an estimate."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxgen.core.limits import check_memory
from jaxgen.core.types import FilePath, Leaf, PyTree
from jaxgen.evolution.maths import halfsib
from jaxgen.evolution.maths.halfsib import HalfSibDesign, Strata
from jaxgen.numerics import small
from jaxgen.runner.replicates import run_replicates

SINGULAR = 1e-8  # an eigenvalue of G, in units of phenotypic variance


class Draw(NamedTuple):
    """One replicate, or a stack of them. G and P come from the same draw, since their errors are correlated."""

    G: Leaf  # (K, K); NaN if the replicate failed
    P: Leaf  # (m, n, n)
    clipped: Leaf
    state: PyTree  # the replicate's own estimate, from which a nested bootstrap draws again


@dataclass(frozen=True, eq=False)
class Sampler:
    """A pure, hashable `draw(key, state, data) -> Draw`, with the estimate `state` at which to call it."""

    name: str
    draw: Callable[[Array, PyTree, PyTree], Draw]
    state: PyTree
    data: PyTree
    bytes_each: int
    batch: int | None = None
    nestable: bool = True
    in_lanes: bool = False

    def sample(self, count: int, seed: int, chunk: int | None = None, checkpoint: FilePath | None = None) -> Draw:
        return run_replicates(
            self.draw,
            count,
            seed=seed,
            args=(self.state, self.data),
            bytes_each=self.bytes_each,
            batch=self.batch,
            in_lanes=self.in_lanes,
            chunk=chunk,
            checkpoint=checkpoint,
            description="Drawing G and P",
        )


@dataclass(frozen=True)
class _RepeatExperiment:
    standardised: bool

    def __call__(self, key: Array, components: Strata, design: HalfSibDesign) -> Draw:
        squares = halfsib.draw_mean_squares(key, components, design)
        estimate = halfsib.estimate_components(squares, design, standardised=self.standardised)
        # Clipping only ever adds variance, so it shows in the sum of the components.
        unclipped = small.diagonal(squares.sire - squares.dam) / design.dams + small.diagonal(
            squares.dam - squares.within
        )
        added = design.offspring * small.diagonal(estimate.sire + estimate.dam) - unclipped
        clipped = jnp.any(added > 1e-12 * small.diagonal(squares.sire + squares.dam))
        return Draw(*halfsib.genetic_and_phenotypic(estimate, design), clipped, estimate)


def halfsib_sampler(components: Strata, design: HalfSibDesign, method: str) -> Sampler:
    """Return the sampler that repeats a half-sib experiment whose true components are these."""
    return Sampler("wishart", _RepeatExperiment(method == "adjusted"), components, design, 40 * components.sire.nbytes)


def _same_again(key: Array, matrices: tuple[Array, Array], data: None) -> Draw:
    return Draw(*matrices, False, matrices)


def known_sampler(G: np.ndarray, P: np.ndarray) -> Sampler:
    """Return the sampler of a G and P that have no error, for a region that reflects other inputs alone."""
    return Sampler("known", _same_again, (G, P), None, 4 * G.nbytes)


def count_singular(G: np.ndarray, P: np.ndarray) -> int:
    """Return how many of the draws `G` (B, K, K) have a direction without variance, for characters of covariance P."""
    check_memory(2 * G.nbytes, "the replicates", "Ask for fewer.")
    spread = np.sqrt(np.einsum("mii->mi", P).ravel())
    scaled = G[np.isfinite(G).all((1, 2))] / np.maximum(np.outer(spread, spread), 1e-200)
    return int((np.linalg.eigvalsh(scaled)[:, 0] < SINGULAR).sum())
