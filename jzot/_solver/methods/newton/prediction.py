"""Predicting how the rows will answer a move of the targets: Newton's linear system, damped and solved roughly."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jzot._solver.dual.function import EACH_TOTAL, Dual, Point
from jzot._solver.methods.newton.groups import SWEEPS_BEFORE_GROUPING, Groups, preconditioner
from jzot._solver.methods.newton.krylov import Iterate, conjugate_gradients
from jzot._tools.control import reduce_together, when

_MOST_SWEEPS = 200  # for one system


class Trust(NamedTuple):
    """How far the quadratic model is believed."""

    damping: Array
    radius: Array  # the most that a prediction may move a potential

    @classmethod
    def initial(cls, like: Array) -> "Trust":
        return cls(damping=jnp.array(0.03, like.dtype), radius=jnp.array(4, like.dtype))


class Memory(NamedTuple):
    """What outlasts a step, and a frame."""

    trust: Trust
    groups: Groups
    age: Array  # of the groups, in sweeps

    @classmethod
    def initial(cls, like: Array) -> "Memory":
        return cls(Trust.initial(like), Groups.none(like), jnp.int32(0))


class Prediction(NamedTuple):
    relief: Array  # the fall of the log column totals that the step counts on
    length: Array  # the most that the relief moves a potential


def predict(
    dual: Dual, point: Point, memory: Memory, heated: Array, goal: Array, shortfall: Array, budget: Array
) -> tuple[Prediction, Memory, Array]:
    """Solve `z - slope * P z = step` roughly, in some sweeps of the budget. P z is the relief."""
    response, eps = dual.rows.response(point.sweep, point.offset), jnp.finfo(point.offset.dtype).eps
    step, pinned = dual.step(point), dual.target.pinned(dual.base + point.offset, point.log_column)
    # Each target is damped by its own error as well, so that one that is far off does not use up the whole radius.
    kept = 1 - jnp.clip(memory.trust.damping * jnp.minimum(1, (point.residual + abs(step)) / 2), 4 * eps, 0.5)
    slope, step = jnp.where(pinned.open, kept * pinned.pull, 0), _linearised(step)
    if dual.levelled:  # what is left of their sum would only move the level, and use up the radius
        step -= reduce_together([step * point.column], rough=True)[0] / point.total
    # Once only small totals are off, the rounding of the large ones must not drown them.
    step = jnp.where(~heated & (point.residual <= goal) & (abs(step) < EACH_TOTAL * goal / 10), 0, step)

    stale = (memory.age > SWEEPS_BEFORE_GROUPING) & (budget > 0)
    groups = when(stale, lambda _: Groups.of(response, slope), memory.groups)
    # Far from the optimum a rough answer will do, and precision beyond the goal is wasted.
    forcing = jnp.clip(jnp.sqrt(point.error), 0.02, 0.2)

    def iterate(groups: Groups | None, max_sweeps: Array) -> Iterate:
        return conjugate_gradients(
            response.__call__,
            slope,
            point.column / point.total,
            step,
            tolerance=jnp.maximum(forcing, goal / jnp.maximum(shortfall, goal + eps) / 2),
            max_sweeps=jnp.minimum(max_sweeps, budget),
            work=dual.setup.cost.pair_count,
            radius=memory.trust.radius,
            precondition=preconditioner(response, slope, groups),
        )

    # Many problems never form groups. In a loop of their own, they do not slow the other.
    end = iterate(None, jnp.where(groups.formed, 0, SWEEPS_BEFORE_GROUPING + 1 - memory.age))
    end = when(groups.formed, lambda _: iterate(groups, jnp.int32(_MOST_SWEEPS)), end)
    usable = jnp.isfinite(end.length)
    prediction = Prediction(jnp.where(usable, kept * end.response, 0), jnp.where(usable, end.length, 0))
    return prediction, Memory(memory.trust, groups, jnp.where(stale, 0, memory.age) + end.sweeps), end.sweeps


def _linearised(step: Array) -> Array:
    """A step in logs as a relative change of mass: about `expm1(step)`, unless that is large.

    Mass that some targets lack, others have too much of. In logs those errors would not cancel, and a weakly coupled
    stretch of targets would be sent a long way after the difference.
    """
    near = jnp.clip(step, -1.5, 1)
    return near * (1 + near / 2 * (1 + near / 3)) + jnp.maximum(step - 1, 0)
