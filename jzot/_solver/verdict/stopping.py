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
        return (state.iterations >= self.max_iter) | (state.fault != NO_STATUS)

    def test(self, state: State, wish: Array | Phase) -> State:
        """What follows the state's new point, given what the method wishes."""
        point, met = state.point, self.is_met(state.point)
        counts = state.descending & (met | (wish != Phase.RETREAT))
        record = choose(counts, _noting(state.record, point, state.iterations), state.record)
        stalled = counts & ~met & _has_stalled(record, state.iterations)
        phase = phase_of(
            (~state.descending, state.phase),
            (met, Phase.DONE),
            (wish == Phase.RETREAT, Phase.RETREAT),
            (point.drifted & (state.phase == Phase.START) & (state.frames > 0), Phase.VOID),
            (point.drifted, Phase.ABSORB),
            # A new frame often cures a stall, so only the second one counts.
            (self.is_lost(state) | (record.stalls > 1), Phase.DONE),
            (point.imprecise | stalled, Phase.ABSORB),
            otherwise=wish,
        )
        # After a stall, the solve goes on from the best point, or ends there.
        stalled &= phase == Phase.ABSORB
        again = record._replace(iterations=state.iterations, idle_steps=jnp.int32(0), stalls=record.stalls + 1)
        offset, record = choose(stalled, (record.offset, again), (state.offset, record))
        return state._replace(phase=phase, offset=offset, record=record)

    def verdict(self, state: State) -> Verdict:
        void = state.phase == Phase.VOID
        status = jnp.where(void | (state.record.stalls > 1), Status.STALLED, Status.MAX_ITER)
        status = jnp.where(self.is_met(state.point) & ~void, Status.CONVERGED, status)
        status = jnp.where(state.phase == Phase.HAND_OVER, NO_STATUS, status)
        return Verdict(jnp.where(state.fault == NO_STATUS, status, state.fault).astype(jnp.int32), void)


def _noting(record: Record, point: Point, iterations: Array) -> Record:
    better = ~point.drifted & (point.error < 0.99 * record.error)
    new = Record(point.error, point.offset, iterations, jnp.int32(0), record.stalls)
    return choose(better, new, record._replace(idle_steps=record.idle_steps + 1))


def _has_stalled(record: Record, iterations: Array) -> Array:
    eps, idle = jnp.finfo(record.error.dtype).eps, iterations - record.iterations
    # Well above the noise of rounding, a flat residual only means that the potentials are still on their way.
    at_noise = (record.error < 1000 * eps) & (idle > 20 + record.iterations // 4)
    near_noise = (record.error < 8000 * eps) & (idle > 2000 + record.iterations)
    return (at_noise | near_noise) & (record.idle_steps > 8)
