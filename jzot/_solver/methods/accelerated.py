"""The default: Anderson mixing for as long as it makes good progress, and then Newton's method."""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jzot._problem import Problem, is_joint
from jzot._solver.driver import Carry, Driver
from jzot._solver.method import Turn
from jzot._solver.methods.anderson import Anderson, History
from jzot._solver.methods.newton.annealing import anneal
from jzot._solver.state import Phase, Record, phase_of
from jzot._tools.control import active, choose, once

_PATIENCE = 7  # the sweeps in which the error must halve
_MOST_FRAMES = 2
_FAR_OFF = 0.25  # a residual that stays above this means a long way to go, so annealing starts at once


class Pace(NamedTuple):
    history: History
    error: Array  # when it last halved
    iterations: Array  # at that time


@dataclasses.dataclass(frozen=True)
class Opening(Anderson):
    """The light part alone. It gives up on a hard problem, an impossible one, and one that stalls."""

    certifies = False

    def start(self, turn: Turn) -> Pace:
        return Pace(super().start(turn), jnp.full_like(turn.state.point.error, jnp.inf), turn.state.iterations)

    def review(self, turn: Turn, pace: Pace) -> Array:
        state, wish = turn.state, super().review(turn, pace.history)
        slow = (state.iterations - pace.iterations >= _PATIENCE) & (state.point.error > pace.error / 2)
        hard = slow | (state.frames > _MOST_FRAMES) | (state.record.stalls > 0)
        return phase_of((hard & (wish == Phase.DESCEND), Phase.HAND_OVER), otherwise=wish)

    def propose(self, turn: Turn, pace: Pace) -> tuple[Array, Pace, int]:
        state, (offset, history, sweeps) = turn.state, super().propose(turn, pace.history)
        halved = (state.phase == Phase.DESCEND) & (state.point.error <= pace.error / 2)
        return offset, Pace(history, *choose(halved, (state.point.error, state.iterations), pace[1:])), sweeps


@dataclasses.dataclass(frozen=True)
class Accelerated(Opening):
    def opening(self, problem: Problem) -> Opening | None:
        """Pairs with capacities are seldom easy, and their rows take long to compile."""
        return Opening() if problem.pair_capacity is None and not is_joint(problem) else None

    def run(self, driver: Driver, carry: Carry) -> Carry:
        if self.opening(driver.problem) is None:
            return anneal(driver, carry)

        def take_over(carry: Carry) -> Carry:
            state, kernel = carry
            due, far_off = active(state.phase == Phase.HAND_OVER), state.point.residual > _FAR_OFF
            phase = phase_of((far_off, Phase.ABSORB), otherwise=Phase.START)
            fresh = state._replace(phase=phase, record=Record.empty(state.offset, state.iterations))
            return anneal(driver, (choose(due, fresh, state), kernel), travelled=jnp.where(due & far_off, jnp.inf, 0))

        carry = driver.run(self, carry)
        return once(carry[0].phase == Phase.HAND_OVER, take_over, carry)
