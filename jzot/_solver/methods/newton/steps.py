"""A damped Newton step, written as a d-update.

The plain update is slow because the rows answer each move and undo most of it. Their answer is predicted here by
conjugate gradients, and the same rule is handed the predicted totals. A step that does not lower the dual is cut back,
in the end to the plain update, which never fails.
"""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jzot._solver.dual.function import Dual, Point
from jzot._solver.method import Method, Turn
from jzot._solver.methods.newton.prediction import Memory, Prediction, Trust, predict
from jzot._solver.state import Phase, phase_of
from jzot._tools.control import choose, reduce_together, when
from jzot._tools.precise import log

_RETREAT = 0.4  # the part of a failed step that is tried next
_MOST_RETREATS = 5


class LineSearch(NamedTuple):
    """The line search along a prediction."""

    start: Point
    prediction: Prediction
    fraction: Array  # of the prediction; 0 for a plain step
    retreats: Array  # -1 before the first step in a frame
    outran: Array  # whether some trial has left the frame
    memory: Memory


@dataclasses.dataclass(frozen=True)
class Newton(Method):
    memory: Memory  # as the last frame left it
    settled_below: Array  # a step so short ends the descent; 0 unless the problem is heated
    strides = False

    def start(self, turn: Turn) -> LineSearch:
        blank = turn.dual.blank()
        nothing = Prediction(blank.offset, blank.error)
        return LineSearch(blank, nothing, blank.error, jnp.int32(-1), jnp.array(False), self.memory)

    def review(self, turn: Turn, search: LineSearch) -> Array:
        dual, state, point = turn.dual, turn.state, turn.state.point
        # Halving the best error is proof enough of progress, and spares a log for each row.
        obvious = ~state.descending | (search.fraction == 0) | (~point.drifted & (point.error < state.record.error / 2))
        accepted = when(~obvious & ~point.drifted, lambda _: _descends(dual, search.start, point), obvious)
        leaves = search.outran | (longest_step(dual, point) < self.settled_below)
        return phase_of((~accepted, Phase.RETREAT), (leaves, Phase.ABSORB), otherwise=Phase.DESCEND)

    def propose(self, turn: Turn, search: LineSearch) -> tuple[Array, LineSearch, Array]:
        dual, state, point = turn.dual, turn.state, turn.state.point
        retreats, advances = state.phase == Phase.RETREAT, state.phase == Phase.DESCEND
        # The last sweep of the budget goes to a plain step, so that the solve ends on a point that holds.
        budget = turn.goal.max_iter - state.iterations
        plain = (search.retreats == _MOST_RETREATS - 1) | (budget <= 1)
        shorter = search._replace(
            fraction=jnp.where(plain, 0, search.fraction * _RETREAT),
            retreats=search.retreats + 1,
            outran=search.outran | point.drifted,
        )
        revised = _revised(search, point, dual.rows.longest_move)
        memory = search.memory._replace(trust=choose(~retreats & (search.retreats >= 0), revised, search.memory.trust))
        heated = self.settled_below > 0
        needed = choose(heated, (self.settled_below, longest_step(dual, point)), (turn.goal.tol, point.error))
        prediction, memory, sweeps = predict(dual, point, memory, heated, *needed, jnp.where(advances, budget - 2, 0))
        radius = memory.trust.radius
        fraction = jnp.where(prediction.length > 0, radius / jnp.maximum(prediction.length, radius), 0)
        new = LineSearch(point, prediction, fraction, advances.astype(jnp.int32) - 1, jnp.array(False), memory)
        search = choose(retreats, shorter._replace(memory=memory), new)
        return search.start.offset + dual.step(search.start, search.fraction * search.prediction.relief), search, sweeps


def longest_step(dual: Dual, point: Point) -> Array:
    """The most that a plain step would move a potential."""
    return reduce_together(maxima=[abs(dual.step(point))], rough=True)[0]


def _descends(dual: Dual, start: Point, end: Point) -> Array:
    """Whether the dual is lower at the end."""
    move, log_unit = end.offset - start.offset, start.log_scale + log(start.total)
    gains = dual.target.gain(dual.base + start.offset, move, start.demand / start.total, log_unit)
    gain, mean_slope = reduce_together([gains, (start.excess / start.total + end.excess / end.total) * move])
    rise = dual.rows.rise(start.sweep, end.sweep, start.offset, move) / start.total - gain
    # Where rounding hides the change of value, the slopes at both ends still tell its sign.
    return jnp.where(abs(rise) > 4 * jnp.finfo(rise.dtype).eps, rise, mean_slope) <= 0


def _revised(search: LineSearch, end: Point, longest_move: float) -> Trust:
    trust, predicted = search.memory.trust, search.prediction.length
    length, failed = search.fraction * predicted, (search.retreats > 0) & ~search.outran
    damping = trust.damping * jnp.where(failed, 4, 0.25)
    # A prediction far beyond the radius was damped too little: its flattest direction has crowded out the others.
    enough = jnp.minimum(trust.damping * jnp.minimum(100, predicted / trust.radius / 4), 0.1)
    return Trust(
        damping=jnp.clip(jnp.maximum(damping, enough), 1e-8, 1e4),
        radius=jnp.where(failed, jnp.maximum(2, length), jnp.clip(2 * length, trust.radius, longest_move)),
    )
