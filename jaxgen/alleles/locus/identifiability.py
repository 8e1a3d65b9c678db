"""Errors from an information matrix that may be singular. What the data cannot tell gets NaN, never a small error."""

from dataclasses import dataclass

import numpy as np

from jaxgen.inference.delta import LEAK, SamplingError

RIDGE_ERROR = 0.5  # in fitnesses that average 1


@dataclass(frozen=True, eq=False)
class Identifiability:
    """How well the design tells the parameters apart.

    Attributes:
        rank: Of the information, among `parameters`. `condition` is its condition number at unit diagonal.
        flat_directions: (n, K) changes in the fitnesses that the likelihood does not feel.
        ridge: (K,) the unit direction, of the rest, in which fitnesses are least known; `ridge_se` is its error.
    """

    rank: int
    parameters: int
    condition: float
    flat_directions: np.ndarray
    ridge: np.ndarray
    ridge_se: float

    @property
    def identified(self) -> bool:
        return self.rank == self.parameters


def assess(fitness: SamplingError, condition: float) -> Identifiability:
    flat, sizes, _ = np.linalg.svd(fitness.flat, full_matrices=False)
    flat = flat[:, sizes > LEAK * np.linalg.norm(fitness.scale)].T
    axes, errors, _ = np.linalg.svd(np.column_stack([fitness.factor, np.zeros(len(fitness.factor))]))
    signed = [row * np.sign(row[np.abs(row).argmax()]) for row in (axes[:, 0], *flat)]
    rank, parameters = fitness.factor.shape[1], fitness.scale.shape[1]
    flat = np.reshape(signed[1:], (len(flat), len(axes)))
    return Identifiability(rank, parameters, condition, flat, signed[0], float(errors[0]))


def marginal_information(root: np.ndarray, size: int) -> np.ndarray:
    """Information about the first `size` parameters once the others are estimated too."""
    own, others = root[:, :size], root[:, size:]
    if others.size:
        others = others / np.maximum(np.linalg.norm(others, axis=0), 1e-300)
        own = own - others @ np.linalg.lstsq(others, own)[0]
    return own.T @ own


def warnings_about(found: Identifiability, genotypes: tuple[str, ...]) -> list[str]:
    def involved(direction: np.ndarray) -> str:
        return ", ".join(
            f"{weight:+.2f} {name}" for weight, name in zip(direction, genotypes, strict=True) if abs(weight) > 0.2
        )

    advice = "Fit fewer parameters (a constrained model, or merged alleles), or add replicates with other starts."
    if not found.identified:
        along = "".join(f" The likelihood is flat along {involved(row)}." for row in found.flat_directions[:1])
        return [
            f"The model is not identified: the information has rank {found.rank} for {found.parameters} parameters, so "
            f"other values fit as well, and errors that do not exist are left out.{along} {advice}"
        ]
    if found.ridge_se > RIDGE_ERROR:
        return [
            f"The likelihood has a long ridge along {involved(found.ridge)} (error {found.ridge_se:.3g}), so single "
            f"fitnesses are barely identified. Prefer profile intervals to the errors. {advice}"
        ]
    return []
