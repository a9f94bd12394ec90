"""What the sources, or the targets, ask of their totals, as NumPy arrays."""

from typing import Any, NamedTuple

import numpy as np

from jzot._inputs.arrays import is_zero, on_host

# The arguments that describe each side: its mass, gamma, floor and capacity.
ARGUMENTS = {
    "source": ("source", "source_gamma", "source_floor", "source_capacity"),
    "target": ("target", "gamma", "floor", "capacity"),
}


class Needs(NamedTuple):
    """One side of a concrete problem. All but `mass` and `taking_part` may be scalars."""

    side: str
    mass: np.ndarray
    exact: np.ndarray
    floor: np.ndarray | float
    capacity: np.ndarray | float
    taking_part: np.ndarray

    @classmethod
    def of(cls, problem: Any, side: str) -> "Needs":
        mass, gamma, floor, capacity = [getattr(problem, name) for name in ARGUMENTS[side]]
        mass, exact = on_host(mass), on_host(gamma) == np.inf
        taking_part = ~is_zero(mass)
        if capacity is not None:
            # An exact mass does not give way to a capacity of 0: it is in conflict with it.
            taking_part &= exact | ~is_zero(capacity := on_host(capacity))
        floor = 0.0 if floor is None else on_host(floor)
        return cls(side, mass, exact, floor, np.inf if capacity is None else capacity, taking_part)

    @property
    def least(self) -> np.ndarray:
        return np.where(self.exact, self.mass, self.floor) * self.taking_part

    @property
    def most(self) -> np.ndarray:
        return np.where(self.taking_part, np.where(self.exact, self.mass, self.capacity), 0)

    @property
    def is_bound(self) -> bool:
        """Whether any total may have to be positive."""
        return bool(np.count_nonzero(self.exact) or np.count_nonzero(self.floor))

    @property
    def all_exact(self) -> bool:
        return bool(self.exact if self.exact.ndim == 0 else (self.exact | (self.mass == 0)).all())


def unequal_totals(sides: tuple[Needs, Needs], slack: float) -> tuple[float, float] | None:
    """Both sides' totals, if both are exact and differ by more than this share."""
    if not (sides[0].all_exact and sides[1].all_exact):
        return None
    with np.errstate(over="ignore"):
        supply, demand = (float(needs.mass.sum(dtype=float)) for needs in sides)
    return (supply, demand) if abs(supply - demand) > slack * supply else None
