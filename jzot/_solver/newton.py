"""The accelerated method: a damped Newton step, written as a d-update.

The plain update is slow because the rows answer each move and undo most of it. Their answer is predicted here by
conjugate gradients, and the same rule is handed the predicted totals. A step that does not lower the dual is cut back,
in the end to the plain update, which never fails.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jzot._solver.dual import EACH_TOTAL, Dual, Point
from jzot._solver.groups import FEWEST_TARGETS, Groups, preconditioner
from jzot._solver.krylov import conjugate_gradients
from jzot._solver.response import Response
from jzot._solver.state import Descent, Goal, Outcome, outcome_of
from jzot._tools.control import active, choose, repeat, when

_MOST_SWEEPS = 200  # for one system
_RETREAT = 0.4
_MOST_RETREATS = 5
_SWEEPS_BETWEEN_GROUPINGS = 60


class Trust(NamedTuple):
    """How far the quadratic model is believed."""

    damping: Array
    radius: Array  # the most that a prediction may move a potential
    in_sample: Array | None  # whether a sample of the rows may stand for all of them; None if none is offered


class Memory(NamedTuple):
    trust: Trust
    groups: Groups | None
    sweeps_since_grouping: Array


class Prediction(NamedTuple):
    relief: Array  # the fall of the log column totals that the step counts on
    length: Array  # the most that the relief moves a potential
    sweeps: Array


class Trial(NamedTuple):
    """The state of the line search."""

    point: Point
    fraction: Array  # of the prediction; 0 for a plain step
    retreats: Array
    sweeps: Array
    outrun: Array  # whether some trial left the frame
    accepted: Array


@dataclasses.dataclass(frozen=True)
class Newton:
    accelerated = True

    def remember(self, dual: Dual) -> Memory:
        groups = Groups.none(dual.base) if len(dual.base) >= FEWEST_TARGETS else None
        return Memory(_first_trust(dual), groups, jnp.int32(0))

    def descend(self, dual: Dual, start: Descent, goal: Goal) -> Descent:
        # A new temperature is a new function, with no best error yet.
        trust = choose(start.record.best_error == jnp.inf, _first_trust(dual), start.memory.trust)
        state = start._replace(memory=start.memory._replace(trust=trust)), jnp.array(True)
        step = functools.partial(_step, dual, goal)
        return repeat(lambda state: state[0].outcome == Outcome.DESCENDING, step, state)[0]


def _first_trust(dual: Dual) -> Trust:
    in_sample = jnp.array(True) if dual.rows.sample_size else None
    return Trust(damping=jnp.array(0.03, dual.base.dtype), radius=jnp.array(4, dual.base.dtype), in_sample=in_sample)


def _step(dual: Dual, goal: Goal, state: tuple[Descent, Array]) -> tuple[Descent, Array]:
    """Predict, search along the prediction, and test. The first step only evaluates, so that is compiled once."""
    (point, record, outcome, memory), first = state
    running = active(outcome == Outcome.DESCENDING)
    moves, budget = running & ~first, goal.max_iter - record.iterations
    # From a cold start, a plain step gains nearly as much as a predicted one, for half the sweeps.
    cold = (record.iterations == 0) & (point.residual > 0.25)
    prediction, memory = _predict(dual, goal, point, memory, jnp.where(moves & ~cold, budget - 2, 0))
    trial = _search(dual, point, prediction, memory.trust, record.best_error, moves, budget - prediction.sweeps)

    record = record.noting(trial.point, jnp.where(first, 0, prediction.sweeps + trial.sweeps), running)
    goal.report(record.iterations, trial.point)
    trust = choose(moves, _revised(memory.trust, point, trial, prediction.length, dual.rows.longest_move), memory.trust)
    outcome = jnp.where(running, outcome_of(trial.point, record, goal, first, trial.outrun), outcome)
    return Descent(trial.point, record, outcome, memory._replace(trust=trust)), jnp.array(False)


def _predict(dual: Dual, goal: Goal, point: Point, memory: Memory, budget: Array) -> tuple[Prediction, Memory]:
    """Solve `z - slope * P z = step` roughly. P z is the relief."""
    response, eps = dual.rows.response(point.sweep, point.offset), jnp.finfo(point.offset.dtype).eps
    step = dual.step(point)
    # Each target is damped by its own error as well, so that one that is far off does not use up the whole radius.
    kept = 1 - jnp.clip(memory.trust.damping * jnp.minimum(1, (point.residual + abs(step)) / 2), 4 * eps, 0.5)
    slope, step = kept * dual.slope(point), _linearised(step)
    # Once only small totals are off, the rounding of the large ones must not drown them.
    only_small = ~goal.heated & (point.residual <= goal.tol)
    step = jnp.where(only_small & (abs(step) < EACH_TOTAL * goal.tol / 10), 0, step)

    groups, since = memory.groups, memory.sweeps_since_grouping
    if groups is not None:
        stale = (since > _SWEEPS_BETWEEN_GROUPINGS) & (budget > 0)
        groups, since = when(stale, lambda _: Groups.of(response, slope), groups), jnp.where(stale, 0, since)
    # Far from the optimum the model is rough, so a rough answer will do.
    forcing = jnp.clip(3 * jnp.sqrt(point.error), 0.02, 0.2)
    respond, sampled = _sampled(response, memory.trust.in_sample, budget > 0)
    end = conjugate_gradients(
        respond,
        slope,
        point.share,
        step,
        # Precision beyond the factor by which the error must still fall is wasted.
        tolerance=jnp.maximum(
            jnp.where(sampled, 0.02, forcing), goal.tol / jnp.maximum(goal.shortfall(point), goal.tol + eps) / 2
        ),
        max_sweeps=jnp.minimum(_MOST_SWEEPS, budget),
        radius=memory.trust.radius,
        precondition=preconditioner(response, slope, groups),
    )
    usable, sweeps = jnp.isfinite(end.length), jnp.where(sampled, 0, end.sweeps)
    prediction = Prediction(jnp.where(usable, kept * end.response, 0), jnp.where(usable, end.length, 0), sweeps)
    return prediction, Memory(memory.trust, groups, since + sweeps)


def _sampled(response: Response, trusted: Array | None, needed: Array) -> tuple[Callable[[Array], Array], Array]:
    """P from a sample of the rows, which takes no sweep, if it is trusted and the kernel offers one; and whether so."""
    if trusted is None:
        return response, jnp.array(False)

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


def _search(
    dual: Dual, start: Point, prediction: Prediction, trust: Trust, best_error: Array, moves: Array, budget: Array
) -> Trial:
    """Try the prediction within the trust radius, then a part of it, and so on, until the dual falls."""

    def attempt(trial: Trial) -> Trial:
        searching = active(~trial.accepted)
        offset = start.offset + jnp.where(moves, dual.step(start, trial.fraction * prediction.relief), 0)
        point, extra_sweeps = dual.evaluate(offset, start)
        # Halving the best error is proof enough of progress, and spares a log for each row.
        obvious = ~searching | (trial.fraction == 0) | (~point.drifted & (point.error < best_error / 2))
        accepted = when(~obvious & ~point.drifted, lambda _: dual.descends(start, point), obvious)
        sweeps = jnp.where(searching, jnp.minimum(budget, trial.sweeps + 1 + extra_sweeps), trial.sweeps)
        retreats = trial.retreats + (~accepted).astype(jnp.int32)
        # The last sweep of the budget goes to a plain step, so that the loop ends on a point that holds.
        plain = (retreats == _MOST_RETREATS) | (sweeps >= budget - 1)
        fraction = jnp.where(accepted, trial.fraction, jnp.where(plain, 0, trial.fraction * _RETREAT))
        return Trial(point, fraction, retreats, sweeps, trial.outrun | point.drifted, accepted)

    predicted = prediction.length > 0
    fraction = jnp.where(predicted, trust.radius / jnp.maximum(prediction.length, trust.radius), 0)
    no, none = jnp.array(False), jnp.int32(0)
    first = Trial(start, fraction, retreats=none, sweeps=none, outrun=no, accepted=no)
    return repeat(lambda trial: ~trial.accepted, attempt, first)


def _revised(trust: Trust, start: Point, trial: Trial, predicted: Array, longest_move: float) -> Trust:
    length, failed = trial.fraction * predicted, (trial.retreats > 0) & ~trial.outrun
    damping = trust.damping * jnp.where(failed, 4, 0.25)
    # A prediction far beyond the radius was damped too little: its flattest direction has crowded out the others.
    enough = jnp.minimum(trust.damping * jnp.minimum(100, predicted / trust.radius / 4), 0.1)
    # Near the optimum, a step that does not halve the error has a poor model behind it.
    slow = (start.residual < 0.1) & (trial.point.error > start.error / 2)
    return Trust(
        in_sample=None if trust.in_sample is None else trust.in_sample & ~slow & (trial.retreats < 2),
        damping=jnp.clip(jnp.maximum(damping, enough), 1e-8, 1e4),
        radius=jnp.where(failed, jnp.maximum(2, length), jnp.clip(2 * length, trust.radius, longest_move)),
    )
