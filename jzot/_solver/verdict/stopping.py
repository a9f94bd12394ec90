"""The stopping test, and the status that a solve ends with. Only here does an error meet `tol`."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jzot._solution import Status
from jzot._solver.dual.function import Point
from jzot._solver.state import NO_STATUS, Phase, Record, State, phase_of
from jzot._tools.control import choose


class Verdict(NamedTuple):
    status: Array
    void: Array  # whether there is no plan to return


class Goal(NamedTuple):
    tol: Array
    max_iter: Array

    def is_met(self, point: Point) -> Array:
        return (point.error <= self.tol) & ~point.imprecise

    def is_lost(self, state: State) -> Array:
        """Whether to give up. Frames can follow each other with no step between them, so they have a budget too."""
        spent = jnp.maximum(state.iterations, state.frames - 1000) >= self.max_iter
        return spent | (state.fault != NO_STATUS)

    def test(self, state: State, wish: Array | Phase) -> State:
        """What follows the state's new point, given what the method wishes."""
        point, met, lost = state.point, self.is_met(state.point), self.is_lost(state)
        # With its budget spent, a method may retreat once more, so as to end on a point that it trusts.
        rejected = (wish == Phase.RETREAT) & ~met & ~(lost & (state.phase == Phase.RETREAT))
        accepted = state.descending & ~rejected
        record = choose(accepted, _with_point(state.record, point, state.iterations), state.record)
        stalled = accepted & ~met & _has_stalled(record, state.iterations)
        # If the frame that was fitted to this very point cannot hold it, another would do no better.
        fresh = (state.phase == Phase.START) & (state.frames > 0)
        phase = phase_of(
            (~state.descending, state.phase),
            (met, Phase.DONE),
            (rejected, Phase.RETREAT),
            (point.drifted & fresh, Phase.VOID),
            (point.drifted, Phase.ABSORB),
            # A new frame often cures a stall, so only the second one counts.
            (lost | (record.stalls > 1), Phase.DONE),
            ((point.imprecise & ~fresh) | stalled, Phase.ABSORB),
            otherwise=wish,
        )
        # After a stall, the solve goes on from the best point, or ends there.
        returns = stalled & (phase == Phase.ABSORB)
        again = record._replace(iterations=state.iterations, idle_steps=jnp.int32(0), stalls=record.stalls + 1)
        offset, record = choose(returns, (record.offset, again), (state.offset, record))
        return state._replace(phase=phase, offset=offset, record=record)

    def verdict(self, state: State) -> Verdict:
        void = state.phase == Phase.VOID
        stuck = void | (state.phase == Phase.HAND_OVER) | (state.record.stalls > 1)
        status = jnp.where(stuck, Status.STALLED, Status.MAX_ITER)
        status = jnp.where(self.is_met(state.point) & ~void, Status.CONVERGED, status)
        return Verdict(jnp.where(state.fault == NO_STATUS, status, state.fault).astype(jnp.int32), void)


def _with_point(record: Record, point: Point, iterations: Array) -> Record:
    better = ~point.drifted & (point.error < 0.99 * record.error)
    new = Record(point.error, point.offset, iterations, jnp.int32(0), record.stalls)
    return choose(better, new, record._replace(idle_steps=record.idle_steps + 1))


def _has_stalled(record: Record, iterations: Array) -> Array:
    """Whether the best error may be a matter of rounding, and has stood for long: the smaller it is, the less long."""
    roundings, idle = record.error / jnp.finfo(record.error.dtype).eps, iterations - record.iterations
    # Further up, a flat error only means that the potentials are still on their way.
    patience = 20 + record.iterations // 4 + 2 * jnp.minimum(roundings, 8000).astype(jnp.int32)
    return (roundings < 8000) & (idle > patience) & (record.idle_steps > 8)
