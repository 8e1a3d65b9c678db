"""Which leaves a derivative rule has to carry. A rule that overlooked one would give a silent zero."""

from collections.abc import Sequence
from typing import Any

from jax import Array
from jax.custom_derivatives import SymbolicZero
from jax.interpreters import ad

Places = tuple[int, ...]  # of some leaves of the arguments
Leaves = Sequence[Array]


def moving(tangents: Sequence[Any]) -> Places:
    """Return the places of the tangents that a rule with `symbolic_zeros` has to carry."""
    return tuple(at for at, tangent in enumerate(tangents) if not isinstance(tangent, SymbolicZero | ad.Zero))


def replaced(leaves: Leaves, places: Places, others: Leaves) -> list[Array]:
    changes = dict(zip(places, others, strict=True))
    return [changes.get(at, leaf) for at, leaf in enumerate(leaves)]
