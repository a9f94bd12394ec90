"""What the checks on the host need to know about the pairs between the sources and targets that take part.

A stored cost answers in NumPy. A pairwise one has to be computed, so it answers from a compiled pass.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jzot._costs import Cost, Entries, Pair, cost_of, without_closure
from jzot._costs.listing import Listing, stored_size
from jzot._inputs.arrays import on_host
from jzot._problem import Problem
from jzot._tools.sharding import with_automatic_axes

Vectors = tuple[np.ndarray, np.ndarray]  # one for the sources and one for the targets


class BadPairs(NamedTuple):
    """The allowed pairs on which the argument `name` has a bad value: how many, and the first."""

    name: str
    number: int
    row: int
    column: int
    value: float | np.ndarray


class StoredSurvey(NamedTuple):
    pairs: Listing

    def bad_pairs(self) -> BadPairs | None:
        pairs = self.pairs
        tests: dict[str, Callable[[np.ndarray], np.ndarray]] = {
            "prior": lambda prior: (prior >= 0) & (prior < np.inf),
            "pair_capacity": lambda capacity: capacity >= 0,
            "cost": lambda cost: cost > -np.inf,
        }
        for name, is_good in tests.items():
            if (values := getattr(pairs, name)) is None:
                continue
            if number := np.count_nonzero(bad := pairs.allowed & ~is_good(values)):
                first = np.unravel_index(bad.argmax(), bad.shape)
                row, column, value = (np.broadcast_to(x, bad.shape)[first] for x in (pairs.rows, pairs.columns, values))
                return BadPairs(name, int(number), int(row), int(column), value)
        return None

    def reached(self, axis: int) -> np.ndarray:
        """Which sources (axis 0) or targets (axis 1) have an allowed pair."""
        return self.pairs.reached(axis)

    def room(self, axis: int, most: Vectors) -> np.ndarray:
        """What the pairs of each source or target can carry, each within its capacity and the most of both ends."""
        return self.pairs.totals(self._room(most), axis)

    def owed(self, axis: int, floor: np.ndarray) -> np.ndarray:
        """The sum of the floors on the pairs of each source or target."""
        return self.pairs.totals(floor, axis)

    def reach(self, groups: np.ndarray, weights: np.ndarray, count: int, most: Vectors) -> np.ndarray:
        """A bound on each group's sum, for weights that are not negative: what the sources, or targets, can give."""
        groups, weights = self.pairs.laid(groups), self.pairs.laid(weights)
        pairs = self.pairs._replace(allowed=self.pairs.allowed & (groups >= 0) & (weights > 0))
        groups, weights, room = map(pairs.pick, (groups, weights, self._room(most)))
        bounds = []
        for ends, limit in zip((pairs.rows, pairs.columns), most, strict=True):
            keys, slots = np.unique(groups.astype(np.int64) * len(limit) + pairs.pick(ends), return_inverse=True)
            np.maximum.at(heaviest := np.zeros(len(keys)), slots, weights)
            given = np.minimum(np.bincount(slots, weights * room), heaviest * limit[keys % len(limit)])
            bounds.append(np.bincount(keys // len(limit), given, count))
        return np.minimum(*bounds)

    def _room(self, most: Vectors) -> np.ndarray:
        room = np.minimum(self.pairs.spread(most[0], 0), self.pairs.spread(most[1], 1))
        return room if self.pairs.pair_capacity is None else np.minimum(room, self.pairs.pair_capacity)


class ComputedSurvey(NamedTuple):
    """The same answers for a cost that is not stored."""

    problem: Problem
    taking_part: Vectors

    def bad_pairs(self) -> BadPairs | None:
        counts = self._reduce("row_sum", _is_bad, self.taking_part)
        if not counts.any():
            return None
        row = int(counts.astype(bool).argmax())
        only_row = np.arange(len(counts)) == row, self.taking_part[1]
        column = int(self._reduce("column_sum", _is_bad, only_row).argmax())
        name, value = "cost", -np.inf if self._reduce("column_sum", _is_minus_infinity, only_row)[column] else np.nan
        if self.problem.pair_capacity is not None and not (capacity := on_host(self.problem.pair_capacity)) >= 0:
            name, value = "pair_capacity", float(capacity)
        return BadPairs(name, int(counts.sum(dtype=float)), row, column, value)

    def reached(self, axis: int) -> np.ndarray:
        return self.room(axis, (np.ones(self.problem.shape[0]), np.ones(self.problem.shape[1]))) > 0

    def room(self, axis: int, most: Vectors) -> np.ndarray:
        sources, targets = (np.where(*side, 0) for side in zip(self.taking_part, most, strict=True))
        return self._reduce("column_sum" if axis else "row_sum", _room, (sources, targets))

    def owed(self, axis: int, floor: np.ndarray) -> np.ndarray:
        return self.room(axis, (floor, floor))

    def reach(self, groups: np.ndarray, weights: np.ndarray, count: int, most: Vectors) -> np.ndarray:
        groups, weights = np.atleast_2d(groups, weights)
        bounds = []
        for axis in (axis for axis in (0, 1) if groups.shape[1 - axis] == 1):
            room, heaviest = np.minimum(self.room(axis, most), most[axis]), weights.max(axis=1 - axis)
            members = np.broadcast_to(groups.ravel(), room.shape).clip(-1) + 1
            bounds.append(np.bincount(members, heaviest * np.where(heaviest > 0, room, 0), count + 1)[1:])
        return np.min(bounds, axis=0)

    def _reduce(self, reduction: str, function: Callable[..., Array], vectors: Vectors) -> np.ndarray:
        with np.errstate(over="ignore"):
            sources, targets = (vector.astype(self.problem.dtype) for vector in vectors)
        return on_host(jax.lax.stop_gradient(_reduce(self.problem, sources, targets, reduction, function)))


def survey(problem: Problem, sources: np.ndarray, targets: np.ndarray) -> StoredSurvey | ComputedSurvey:
    """`sources` and `targets` are masks of those that take part."""
    if stored_size(problem) is None:
        return ComputedSurvey(without_closure(problem), (sources, targets))
    return StoredSurvey(Listing.of(problem).among(sources, targets))


@jax.jit(static_argnames=("reduction", "function"))
def _reduce(problem: Problem, sources: Any, targets: Any, reduction: str, function: Callable[..., Array]) -> Array:
    def reduce(cost: Cost, sources: Array, targets: Array) -> Array:
        return getattr(cost, reduction)(Entries(function, sources, targets))

    return with_automatic_axes(reduce, problem.cost, lambda _, whole: whole)(cost_of(problem), sources, targets)


def _is_bad(pair: Pair, source: Array, target: Array) -> Array:
    return jnp.where(pair.cost > -jnp.inf, 0, source * target)


def _is_minus_infinity(pair: Pair, source: Array, target: Array) -> Array:
    return jnp.where(pair.cost == -jnp.inf, source * target, 0)


def _room(pair: Pair, source: Array, target: Array) -> Array:
    room = jnp.minimum(source, target)
    return jnp.where(pair.allowed, room if pair.capacity is None else jnp.minimum(room, pair.capacity), 0)
