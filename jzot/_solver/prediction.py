"""Predicting how the rows will answer a move of the targets: Newton's linear system, damped and solved roughly."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jzot._solver.dual import EACH_TOTAL, Dual, Point
from jzot._solver.groups import SWEEPS_BEFORE_GROUPING, Groups, preconditioner
from jzot._solver.krylov import Iterate, conjugate_gradients
from jzot._solver.response import Response
from jzot._solver.state import Goal
from jzot._tools.control import when

_MOST_SWEEPS = 200  # for one system


class Trust(NamedTuple):
    """How far the quadratic model is believed."""

    damping: Array
    radius: Array  # the most that a prediction may move a potential
    in_sample: Array | None  # whether a sample of the rows may stand for all of them; None if none is offered


class Memory(NamedTuple):
    trust: Trust
    groups: Groups
    sweeps_since_grouping: Array

    @property
    def groups_are_due(self) -> Array:
        return self.sweeps_since_grouping > SWEEPS_BEFORE_GROUPING


class Prediction(NamedTuple):
    relief: Array  # the fall of the log column totals that the step counts on
    length: Array  # the most that the relief moves a potential
    sweeps: Array


def predict(
    dual: Dual, goal: Goal, point: Point, memory: Memory, budget: Array, forms_groups: bool
) -> tuple[Prediction, Memory]:
    """Solve `z - slope * P z = step` roughly. P z is the relief."""
    response, eps = dual.rows.response(point.sweep, point.offset), jnp.finfo(point.offset.dtype).eps
    step = dual.step(point)
    # Each target is damped by its own error as well, so that one that is far off does not use up the whole radius.
    kept = 1 - jnp.clip(memory.trust.damping * jnp.minimum(1, (point.residual + abs(step)) / 2), 4 * eps, 0.5)
    slope, step = kept * dual.slope(point), _linearised(step)
    # Once only small totals are off, the rounding of the large ones must not drown them.
    only_small = ~goal.heated & (point.residual <= goal.tol)
    step = jnp.where(only_small & (abs(step) < EACH_TOTAL * goal.tol / 10), 0, step)

    # Far from the optimum the model is rough, so a rough answer will do.
    forcing = jnp.clip(jnp.sqrt(point.error), 0.02, 0.2)
    respond, sampled = _sampled(response, memory.trust.in_sample, budget > 0)
    # Precision beyond the factor by which the error must still fall is wasted.
    needed = goal.tol / jnp.maximum(goal.shortfall(point), goal.tol + eps) / 2

    def iterate(groups: Groups | None, budget: Array) -> Iterate:
        return conjugate_gradients(
            respond,
            slope,
            point.share,
            step,
            tolerance=jnp.maximum(jnp.where(sampled, 0.02, forcing), needed),
            max_sweeps=jnp.minimum(_MOST_SWEEPS, budget),
            radius=memory.trust.radius,
            precondition=preconditioner(response, slope, groups),
        )

    groups, stale = memory.groups, memory.groups_are_due & (budget > 0)
    if forms_groups:
        groups = when(stale, lambda _: Groups.of(response, slope), groups)
    # Most problems never form groups. In a loop of their own, they do not slow the other.
    end = iterate(None, jnp.where(groups.formed, 0, budget))
    if forms_groups:
        end = when(groups.formed, lambda _: iterate(groups, budget), end)
    usable, sweeps = jnp.isfinite(end.length), jnp.where(sampled, 0, end.sweeps)
    prediction = Prediction(jnp.where(usable, kept * end.response, 0), jnp.where(usable, end.length, 0), sweeps)
    return prediction, Memory(memory.trust, groups, jnp.where(stale, 0, memory.sweeps_since_grouping) + sweeps)


def _sampled(response: Response, trusted: Array | None, needed: Array) -> tuple[Callable[[Array], Array], Array]:
    """P from a sample of the rows, which takes no sweep, if it is trusted and the kernel offers one; and whether so."""
    if trusted is None:
        return response.__call__, jnp.array(False)

    def complement(_: Array) -> Array:
        # A target that few sampled rows reach is poorly known. There this ridge leans towards the plain step.
        reached = response.kernel.sample_size * response.column / response.column.sum()
        ridge = jnp.diag(1 / (1 + 3 * reached))
        return response.complement(response.kernel.gram(response.weights, sample=True)) + ridge

    matrix = when(trusted & needed, complement, jnp.zeros(2 * response.sums.shape, response.sums.dtype))

    def respond(move: Array) -> Array:
        return when(~trusted, lambda _: response(move), move - jnp.sum(matrix * move[None, :], axis=1))

    return respond, trusted


def _linearised(step: Array) -> Array:
    """A step in logs as a relative change of mass: about `expm1(step)`, unless that is large.

    Mass that some targets lack, others have too much of. In logs those errors would not cancel, and a weakly coupled
    stretch of targets would be sent a long way after the difference.
    """
    near = jnp.clip(step, -1.5, 1)
    return near * (1 + near / 2 * (1 + near / 3)) + jnp.maximum(step - 1, 0)
