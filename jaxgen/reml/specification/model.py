"""A formula bound to its data: plain host arrays, on the original scale, that every engine starts from.

Throughout, n counts rows of records, k traits, and p columns of the fixed design.
"""

from dataclasses import dataclass, field

import numpy as np
import scipy.sparse as sp

from jaxgen.numerics.bases import Basis
from jaxgen.relatives.relationship import Relationship

INDIVIDUAL, SIRE, DAM, GRANDSIRE, OTHER = ROLES = ("individual", "sire", "dam", "grandsire", "other")
_RELATIONSHIPS = {
    frozenset((INDIVIDUAL, SIRE)): 0.5,
    frozenset((INDIVIDUAL, DAM)): 0.5,
    frozenset((DAM, GRANDSIRE)): 0.5,
    frozenset((INDIVIDUAL, GRANDSIRE)): 0.25,
}


@dataclass(frozen=True, eq=False)
class FixedDesign:
    """One design shared by all traits; `active` says which columns each trait keeps."""

    matrix: sp.csr_array  # (n, p)
    names: tuple[str, ...]  # (p,)
    terms: dict[str, np.ndarray]  # term -> its columns
    active: np.ndarray  # (p, k); on a trait's observed rows its active columns have full rank
    aliased: dict[str, tuple[str, ...]]  # trait -> the columns dropped as aliased
    variables: dict[str, frozenset[str]] = field(default_factory=dict)  # term -> those that it multiplies


@dataclass(frozen=True, eq=False)
class Curve:
    """A basis of functions of one column."""

    column: str
    basis: Basis
    ages: np.ndarray  # (n,)
    values: np.ndarray  # (n, basis.size)


@dataclass(frozen=True)
class Shape:
    """What the formula says of a covariance matrix."""

    rank: int | None = None  # None is full rank
    specific: bool = False
    diagonal: bool = False


@dataclass(frozen=True, eq=False)
class Groups:
    """Genetic groups of one term, which enter the fixed design as Q (Quaas 1988)."""

    names: tuple[str, ...]  # (g,)
    shares: np.ndarray  # (levels, g): the matrix Q
    columns: np.ndarray  # (slots, basis size, g): each group effect's column of the fixed design


@dataclass(frozen=True)
class Roles:
    """Who each slot of a term is to the individual that was measured.

    Attributes:
        slots: "individual", "sire", "dam", "grandsire" (the dam's sire) or "other", for each slot.
        direct: The slot whose variance gives the additive variance, if this term has it.
    """

    slots: tuple[str, ...]
    direct: int | None = None

    @property
    def multiplier(self) -> int:
        """The additive variance over that of the direct slot. A sire passes on half of his breeding value."""
        return 0 if self.direct is None else 4 if self.slots[self.direct] == SIRE else 1

    def weights(self, *, additive: bool = False) -> np.ndarray:
        """Return (slots, slots): how much of each covariance is in a record's variance, or in the `additive` one.

        An animal shares half of its dam's genes, so a direct-maternal covariance counts once (Willham 1972).
        """
        if additive:
            return np.diag((np.arange(len(self.slots)) == self.direct) * float(self.multiplier))
        shared = [[_RELATIONSHIPS.get(frozenset((a, b)), 0.0) for a in self.slots] for b in self.slots]
        return np.eye(len(self.slots)) + np.array(shared)


@dataclass(frozen=True, eq=False)
class MatrixRows:
    """The matrix that a term's relationship was cut from."""

    name: str | None  # None for the kinship
    size: int
    rows: np.ndarray  # (levels,)


@dataclass(frozen=True, eq=False)
class RandomTerm:
    """Each level has one effect per coefficient. Coefficients run by slot, then trait, then basis function.

    A slot is one role in which a level acts on a record: `genetic(animal, dam)` has two, all other terms one.
    """

    name: str  # without options, as in the JSON: "genetic(animal)"
    kind: str  # "genetic", "iid", "dominance" or "related"
    labels: tuple[str, ...]  # one per coefficient
    traits: tuple[int, ...]  # the traits that it acts on
    ids: np.ndarray  # (levels,) text
    levels: np.ndarray  # (n, slots) index into `ids`; -1 is no effect
    relationship: Relationship | None  # among `ids`; None is independence
    curve: Curve | None
    shape: Shape
    groups: Groups | None = None
    roles: Roles = Roles((OTHER,))
    source: MatrixRows | None = None


@dataclass(frozen=True, eq=False)
class ResidualTerm:
    """One k x k matrix per class, scaled in each row by its weight and by the variance curve."""

    class_names: tuple[str, ...]  # empty without `by=`
    classes: np.ndarray  # (n,) all zero without `by=`
    weights: np.ndarray  # (n,) the variance is divided by these
    curve: Curve | None
    shape: Shape


@dataclass(frozen=True, eq=False)
class Model:
    """Every row has at least one observed trait."""

    formula: str
    traits: tuple[str, ...]
    y: np.ndarray  # (n, k), NaN where missing
    rows: np.ndarray  # (n,) each row's position in the table of records, from 0
    fixed: FixedDesign
    random: tuple[RandomTerm, ...]
    residual: ResidualTerm
    notes: tuple[str, ...]  # what was read: records used and dropped, animals added and pruned, levels, aliasing
    warnings: tuple[str, ...]
