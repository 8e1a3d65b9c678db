"""The search for one limit of a profile-likelihood interval (Venzon & Moolgavkar 1988).

The caller refits its model with a quantity held near a target. The search works on the root of the likelihood ratio,
which is nearly linear in the target: it steps outward until that passes the cutoff, then closes in by false position.
It asks for one refit at a time, so that a caller can run many searches as a batch.
"""

from dataclasses import dataclass, field
from typing import Generic, NamedTuple, TypeVar

import numpy as np

Start = TypeVar("Start")
PRECISION = 1e-3  # in standard errors
MOST_REFITS = 40


class ProfilePoint(NamedTuple, Generic[Start]):
    target: float
    value: float  # that the quantity reached; it falls short of a target that the model does not allow
    statistic: float  # the likelihood ratio, against the maximum
    start: Start  # the refit's parameters, from which the next one starts
    converged: bool = True

    @property
    def root(self) -> float:
        return float(np.sqrt(np.clip(self.statistic, 0, 1e6)))


@dataclass
class LimitSearch(Generic[Start]):
    """Refit at `target`, starting from `inside.start`, and `record` the result, until `done`."""

    inside: ProfilePoint[Start]  # at first, the maximum
    step: float  # from there to the first target; its sign picks the limit
    cutoff: float  # the root of the likelihood ratio at the limit
    bound: float | None = None  # that no target may pass
    limit: float = np.nan
    at_edge: bool = False  # The limit is the last value that the model allows.
    points: list[ProfilePoint[Start]] = field(default_factory=list)

    def __post_init__(self) -> None:
        self._origin = self.inside.target
        self._outside: ProfilePoint[Start] | None = None
        self._aim(self.step)

    @property
    def done(self) -> bool:
        return not np.isnan(self.limit) or len(self.points) >= MOST_REFITS

    def record(self, point: ProfilePoint[Start]) -> None:
        stalled = bool(self.points) and abs(point.value - self.inside.value) < 1e-5 * abs(self.step)
        close = abs(point.root - self.cutoff) < PRECISION
        self.points.append(point)
        if point.root < self.cutoff:
            self.inside = point
        else:
            self._outside = point
        near, far = self.inside, self._outside
        if far is not None:
            share = (self.cutoff - near.root) / (far.root - near.root)
            if close or abs(far.target - near.target) < PRECISION / 10 * abs(self.step):
                self.limit = near.value + share * (far.value - near.value)
            # False position creeps where the profile bends, and then lands on one side again and again.
            creeping = len(self.points) > 2 and len({one.root < self.cutoff for one in self.points[-3:]}) == 1
            self.target = near.target + (0.5 if creeping else max(share, 0.02)) * (far.target - near.target)
        elif close or stalled or point.target == self.bound:
            self.limit, self.at_edge = point.value if abs(point.value) > 1e-6 * abs(self.step) else 0.0, not close
        else:
            self._aim((point.target - self._origin) * np.clip(1.1 * self.cutoff / max(point.root, 1e-9), 1.3, 3))

    def _aim(self, offset: float) -> None:
        nearer = min if self.step > 0 else max
        self.target = self._origin + offset if self.bound is None else nearer(self._origin + offset, self.bound)
