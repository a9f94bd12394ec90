"""Newton's method on the joint dual, with each potential kept to the piece of its demand that it is on.

Each entry is damped by what it lacks, so that it moves about as far as the trust radius at most, or to the end of its
piece if that is nearer. Of two groups that say nearly the same, the looser thus lets go.
"""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jzot._solver.dual.function import EACH_TOTAL, Point
from jzot._solver.method import Method, Turn
from jzot._solver.state import Phase, phase_of
from jzot._tools.control import choose, when
from jzot._totals.hessian import Hessian

FIRST_RADIUS = 2.0
_RETREAT = 0.4  # the part of a failed step that is tried next
_MOST_RETREATS = 12
_MOST_SWEEPS = 300  # for one system, at first


class Path(NamedTuple):
    """The offsets `clip(start + fraction * move, lowest, highest)`, along which the line search goes."""

    start: Array
    move: Array
    lowest: Array
    highest: Array
    lack: Array  # of each sum at the start
    heeded: Array  # the part of that which the move is meant to make up
    sweeps: Array


class Course(NamedTuple):
    path: Path
    fraction: Array
    retreats: Array  # -1 before the first step in a frame
    radius: Array
    steps: Array  # that are left before it gives up


@dataclasses.dataclass(frozen=True)
class Projected(Method):
    radius: Array
    steps: Array  # how many it may take while the error is above `worthwhile`
    worthwhile: Array | float = 0.0
    strides = False

    def start(self, turn: Turn) -> Course:
        offset, zeros = turn.state.offset, jnp.zeros_like(turn.state.offset)
        path = Path(offset, zeros, offset, offset, zeros, zeros, jnp.int32(0))
        return Course(path, jnp.ones_like(self.radius), jnp.int32(-1), self.radius, self.steps)

    def review(self, turn: Turn, course: Course) -> Array:
        """A step has overshot if the slope at its end is more than half as steep, upwards, as that at its start."""
        point, path = turn.state.point, course.path
        move, lack = point.offset - path.start, _linearised(turn.dual, point)[0]
        sound = ~point.drifted & (jnp.sum((path.lack - lack) * move) <= 1.5 * jnp.sum(path.heeded * move))
        rejected = ~sound & (course.retreats >= 0) & (course.fraction > 0)
        gives_up = (course.steps <= 0) & (point.error > self.worthwhile)
        return phase_of((rejected, Phase.RETREAT), (gives_up, Phase.HAND_OVER), otherwise=Phase.DESCEND)

    def propose(self, turn: Turn, course: Course) -> tuple[Array, Course, Array]:
        state, point = turn.state, turn.state.point
        retreats, advances = state.phase == Phase.RETREAT, state.phase == Phase.DESCEND
        budget = turn.goal.max_iter - state.iterations
        # The last sweep of the budget goes back to the start, so that the solve ends on a point that holds.
        gives_way = (course.retreats >= _MOST_RETREATS) | (budget <= 1)
        shorter = course._replace(
            fraction=jnp.where(gives_way, 0, course.fraction * _RETREAT), retreats=course.retreats + 1
        )

        radius = _revised_radius(course, point)
        # Slow modes, as in long time windows, need long runs, which a restart would throw away.
        sweeps = jnp.where(advances, jnp.minimum(budget - 2, _MOST_SWEEPS + state.iterations // 2), 0)
        # A step that failed may have counted on entries that could not follow it. They sit out the next.
        last = course.path
        blocked = (course.retreats > 1) & (point.offset == jnp.where(last.move > 0, last.highest, last.lowest))
        path = when(advances, lambda _: _newton_path(turn.dual, point, blocked, radius, turn.goal.tol, sweeps), last)
        taken = advances.astype(jnp.int32)
        course = choose(retreats, shorter, Course(path, jnp.ones_like(radius), taken - 1, radius, course.steps - taken))
        offset = jnp.clip(path.start + course.fraction * path.move, path.lowest, path.highest)
        return offset, course, jnp.where(advances, path.sweeps, 0)


def _revised_radius(course: Course, point: Point) -> Array:
    length, eps = jnp.max(abs(point.offset - course.path.start) * point.sweep.weight), jnp.finfo(point.error.dtype).eps
    less = jnp.minimum(course.radius * jnp.maximum(course.fraction, 0.1), jnp.maximum(FIRST_RADIUS, 8 * length))
    more = course.radius * jnp.where(course.retreats == 0, 2, 1)
    return jnp.where(course.retreats > 0, less, more).clip(eps, 1 / eps)


def _linearised(dual: Any, point: Point) -> tuple[Array, Array]:
    return dual.demand.linearised(dual.piece(point.offset, point.column), dual.potential(point.offset), point.column)


def _newton_path(dual: Any, point: Point, blocked: Array, radius: Array, tol: Array, max_sweeps: Array) -> Path:
    offset, sweep, eps = point.offset, point.sweep, jnp.finfo(point.offset.dtype).eps
    piece, (lack, stiffness) = dual.piece(offset, point.column), _linearised(dual, point)
    lowest, highest = (end - dual.base for end in dual.demand.extent(piece))
    lowest, highest = jnp.minimum(lowest, offset), jnp.maximum(highest, offset)
    # Once only small sums are off, the rounding of the large ones must not drown them. Those are damped by their
    # leeway instead, so that they take up what the small ones shed.
    leeway = jnp.where(point.residual <= tol, EACH_TOTAL * tol / 10 * sweep.size * dual.census.spread, 0)
    heeded = jnp.where(abs(lack) < leeway, 0, lack)
    room = jnp.where(lack > 0, highest - offset, offset - lowest)
    damping = jnp.maximum(abs(lack), leeway) * sweep.weight / jnp.clip(room * sweep.weight, eps, radius)
    # Limits that repeat each other agree only to rounding, and the potentials must not run off after the rest.
    ridge = 16 * eps * sweep.size * sweep.weight
    softness = 0.2 * jnp.minimum(1, 10 * jnp.sqrt(point.error))
    hessian = Hessian(dual, point, piece.moving & ~blocked, stiffness + damping + ridge, softness)
    # Far from the optimum a rough answer will do, and precision beyond the goal is wasted.
    forcing = jnp.maximum(jnp.clip(3 * jnp.sqrt(point.error), 0.05, 0.15), jnp.minimum(tol / point.error / 3, 0.3))
    end = hessian.solve(heeded, forcing, max_sweeps)
    # The residual's norm overlooks the entries that their own stiffness decides.
    move = end.move + end.rest * (hessian.stiffness / hessian.scale) ** 2
    return Path(offset, jnp.where(jnp.isfinite(move), move, 0), lowest, highest, lack, heeded, end.sweeps)
