"""What every method keeps count of, and the stopping test that they share."""

import enum
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import jax.numpy as jnp
from jax import Array

from jzot._solver.dual import Dual, Point

RUNNING = -1  # a status that no `Solution` has


class Verdict(NamedTuple):
    status: Array
    void: Array  # whether there is no plan to return


class Outcome(enum.IntEnum):
    """Why a descent within one frame has ended."""

    DESCENDING = 0  # it has not
    SETTLED = 1  # the goal is met
    STALLED = 2  # the residual is down to rounding, short of the goal
    EXHAUSTED = 3  # the sweeps are spent
    IMPRECISE = 4  # the last point holds, but its offset must be absorbed before going on
    OUTRUN = 5  # the potentials have left the frame
    UNFIT = 6  # not even the first offset could be evaluated in the frame


class Goal(NamedTuple):
    tol: Array
    max_iter: Array
    heated: Array  # then `tol` bounds the longest step, since only the potentials are of use to the next stage
    progress: Callable[[Array, Array], None]

    def report(self, iterations: Array, point: Point) -> None:
        self.progress(iterations, jnp.where(point.drifted, jnp.inf, point.residual))

    def shortfall(self, point: Point) -> Array:
        return jnp.where(self.heated, point.longest_step, point.error)


class Record(NamedTuple):
    """The sweeps so far and the best point at this temperature, to tell slow progress from none."""

    iterations: Array
    best_error: Array
    best_offset: Array
    best_at: Array  # the sweeps at the last clear improvement
    idle_steps: Array  # the steps since then

    @classmethod
    def empty(cls, iterations: Array, offset: Array) -> "Record":
        return cls(iterations, jnp.full((), jnp.inf, offset.dtype), offset, iterations, jnp.int32(0))

    def noting(self, point: Point, sweeps: Array, counts: Array) -> "Record":
        better = counts & ~point.drifted & (point.error < 0.99 * self.best_error)
        iterations = self.iterations + jnp.where(counts, sweeps, 0)
        return Record(
            iterations,
            jnp.where(better, point.error, self.best_error),
            jnp.where(better, point.offset, self.best_offset),
            jnp.where(better, iterations, self.best_at),
            jnp.where(better, 0, self.idle_steps + counts.astype(jnp.int32)),
        )

    @property
    def stalled(self) -> Array:
        eps, idle = jnp.finfo(self.best_error.dtype).eps, self.iterations - self.best_at
        # Well above the noise of rounding, a flat residual only means that the potentials are still on their way.
        at_noise = (self.best_error < 1000 * eps) & (idle > 20 + self.best_at // 4)
        near_noise = (self.best_error < 8000 * eps) & (idle > 2000 + self.best_at)
        return (at_noise | near_noise) & (self.idle_steps > 8)


def outcome_of(point: Point, record: Record, goal: Goal, first: Array, outrun: Array | bool = False) -> Array:
    """The stopping test."""
    tests = [
        (point.drifted & first, Outcome.UNFIT),
        (point.drifted, Outcome.OUTRUN),
        ((goal.shortfall(point) <= goal.tol) & ~point.imprecise, Outcome.SETTLED),
        (record.iterations >= goal.max_iter, Outcome.EXHAUSTED),
        (outrun, Outcome.OUTRUN),
        (point.imprecise, Outcome.IMPRECISE),
        (record.stalled, Outcome.STALLED),
    ]
    outcome = jnp.int32(Outcome.DESCENDING)
    for holds, result in reversed(tests):
        outcome = jnp.where(holds, jnp.int32(result), outcome)
    return outcome


class Descent(NamedTuple):
    """A method's state within one frame."""

    point: Point
    record: Record
    outcome: Array
    memory: Any  # what the method hands on to its next frame


class Method(Protocol):
    """A way to move the offset within one frame."""

    @property
    def accelerated(self) -> bool:
        """Whether it may leave the paper's iterates, by levelling and by annealing."""

    def remember(self, dual: Dual) -> Any:
        """The memory of a solve that has not begun."""

    def descend(self, dual: Dual, start: Descent, goal: Goal) -> Descent:
        """Go on from `start.point.offset`, whose evaluation is not counted, until there is an outcome."""
