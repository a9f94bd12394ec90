"""The accelerated method: a damped Newton step, written as a d-update.

The plain update is slow because the rows answer each move and undo most of it. Their answer is predicted here by
conjugate gradients, and the same rule is handed the predicted totals. A step that does not lower the dual is cut back,
in the end to the plain update, which never fails.
"""

import dataclasses
import functools
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jzot._solver.dual import Dual, Point
from jzot._solver.groups import Groups
from jzot._solver.prediction import Memory, Prediction, Trust, predict
from jzot._solver.state import Descent, Goal, Outcome, outcome_of
from jzot._tools.control import active, choose, repeat, when

_RETREAT = 0.4  # the part of a failed step that is tried next
_MOST_RETREATS = 5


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
    forms_groups: bool = True  # or else the descent ends when they are due

    def remember(self, dual: Dual) -> Memory:
        return Memory(_first_trust(dual), Groups.none(dual.base), jnp.int32(0))

    def descend(self, dual: Dual, start: Descent, goal: Goal) -> Descent:
        # A new temperature is a new function, with no best error yet.
        trust = choose(start.record.best_error == jnp.inf, _first_trust(dual), start.memory.trust)
        state = start._replace(memory=start.memory._replace(trust=trust)), jnp.array(True)
        step = functools.partial(_step, self.forms_groups, dual, goal)
        return repeat(lambda state: state[0].outcome == Outcome.DESCENDING, step, state)[0]


def _first_trust(dual: Dual) -> Trust:
    in_sample = jnp.array(True) if dual.rows.sample_size else None
    return Trust(damping=jnp.array(0.03, dual.base.dtype), radius=jnp.array(4, dual.base.dtype), in_sample=in_sample)


def _step(forms_groups: bool, dual: Dual, goal: Goal, state: tuple[Descent, Array]) -> tuple[Descent, Array]:
    """Predict, search along the prediction, and test. The first step only evaluates, so that is compiled once."""
    (point, record, outcome, memory), first = state
    running = active(outcome == Outcome.DESCENDING)
    moves, budget = running & ~first, goal.max_iter - record.iterations
    # From a cold start, a plain step gains nearly as much as a predicted one, for half the sweeps.
    cold = (record.iterations == 0) & (point.residual > 0.25)
    prediction, memory = predict(dual, goal, point, memory, jnp.where(moves & ~cold, budget - 2, 0), forms_groups)
    trial = _search(dual, point, prediction, memory.trust, record.best_error, moves, budget - prediction.sweeps)

    record = record.noting(trial.point, jnp.where(first, 0, prediction.sweeps + trial.sweeps), running)
    goal.report(record.iterations, trial.point)
    trust = choose(moves, _revised(memory.trust, point, trial, prediction.length, dual.rows.longest_move), memory.trust)
    leaves = trial.outrun if forms_groups else trial.outrun | memory.groups_are_due
    outcome = jnp.where(running, outcome_of(trial.point, record, goal, first, leaves), outcome)
    return Descent(trial.point, record, outcome, memory._replace(trust=trust)), jnp.array(False)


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
