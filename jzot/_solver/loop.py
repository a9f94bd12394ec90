"""The fixed-point loop, for every method and every form of cost.

It runs in rounds. A round keeps the kernel of one frame and updates the offset until the plan converges or the
frame stops serving; the offset is then absorbed into a new frame. Algorithm 1 absorbs after every update.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jzot._solution import Status
from jzot._solver.certificate import proves_infeasible
from jzot._solver.descent import Tally, descend, precise_range
from jzot._solver.dual import Dual, Point, Sweep
from jzot._solver.frame import Frame
from jzot._solver.marginal import Marginal
from jzot._solver.schedule import Schedule
from jzot._solver.setup import Setup
from jzot._tools.pytrees import when

METHODS = ("accelerated", "d-update", "c-update")


class Result(NamedTuple):
    """Where the loop ended. The target potential is `frame.target.base + epsilon * (offset + level)`."""

    frame: Frame
    kernel: Array | None  # the frame's, if the cost's form stores it
    offset: Array
    level: Array
    log_scale: Array
    sweep: Sweep
    full: Array
    residual: Array
    status: Array  # MAX_ITER until something else is known
    faulty: Array  # there is no plan to return


class State(NamedTuple):
    result: Result
    schedule: Schedule
    tally: Tally
    stalls: Array
    fitted: Array  # whether the frame is fitted, not plain
    done: Array


class Loop(NamedTuple):
    setup: Setup
    method: str
    tol: Array
    max_iter: Array
    report: Callable[[Array, Array], None]

    @property
    def levelled(self) -> bool:
        target = self.setup.target
        return self.method == "accelerated" and target.gamma.ndim == 0 and target.capacity is None

    def run(self, init: Array | None, status: Array, faulty: Array) -> tuple[Result, Array]:
        """The result and the sweeps used, from the target potential `init`. The rest is what is known beforehand."""
        zeros = jnp.zeros_like(self.setup.target.mass)
        zero, count = jnp.zeros((), zeros.dtype), jnp.int32(0)
        frame = Frame.plain(self.setup, zeros if init is None else self._first_base(init))
        sweep = Sweep(frame.source.base, frame.source.base, zeros)
        result = Result(
            frame, _kernel(self.setup, frame, 1.0), zeros, zero, zero, sweep, zeros > 0, zero, status, faulty
        )
        state = State(
            result, Schedule.initial(zero.dtype), Tally(count, zero + jnp.inf, count), count, jnp.array(False), faulty
        )
        state = lax.while_loop(lambda state: ~state.done, self._round, state)
        return state.result, state.tally.iterations

    def _first_base(self, init: Array) -> Array:
        target = self.setup.target
        # A free target has a potential of 0, or less while it is full.
        free = jnp.where(target.log_capacity < jnp.inf, jnp.minimum(init, 0), 0)
        base = jnp.where(target.open & (init > -jnp.inf), jnp.where(target.gamma == 0, free, init), 0)
        if self.levelled:
            base -= jnp.sum(base * target.mass) / target.mass.sum().clip(jnp.finfo(base.dtype).tiny)
        return base

    def _is_over(self, status: Array, tally: Tally) -> Array:
        return (status != Status.MAX_ITER) | (tally.iterations >= self.max_iter)

    def _round(self, state: State) -> State:
        result, schedule, first = state.result, state.schedule, state.tally.iterations
        dual = Dual(
            self.setup.knowing(result.kernel), result.frame, schedule.temperature, self.levelled, fitted=state.fitted
        )
        limit = jnp.where(self._is_over(result.status, state.tally), first, self.max_iter)

        def shortfall(point: Point) -> Array:
            return jnp.where(schedule.heated, abs(dual.step(point)).max(), point.residual)

        end = descend(
            dual,
            result.offset,
            state.tally,
            accelerate=self.method == "accelerated",
            shortfall=shortfall,
            tol=jnp.where(schedule.heated, schedule.settled_below, self.tol),
            limit=jnp.minimum(limit, first + 1) if self.method == "c-update" else limit,
            report=self.report,
        )
        point, tally, stalled = end.point, end.tally, end.tally.stalled
        unfit = point.drifted  # not even the first offset could be evaluated
        usable = ~(end.drifted | schedule.heated)
        hopeless = unfit & state.fitted
        # A new frame often cures a stall, so only the second one counts.
        stalls = state.stalls + stalled.astype(jnp.int32)
        status = jnp.where((usable & (stalls > 1)) | hopeless, Status.STALLED, Status.MAX_ITER)
        status = jnp.where(usable & end.settled, Status.CONVERGED, status)
        status = jnp.where(result.status == Status.MAX_ITER, status, result.status).astype(jnp.int32)
        done = (self._is_over(status, tally) & usable) | hopeless

        # After a drift the proposal is a plain step from the last good point, which is always safe.
        offset = jnp.where(end.drifted & ~unfit, end.proposal, point.offset)
        level, log_scale = dual.level(point)
        full, faulty = dual.full(point), result.faulty | hopeless
        result = Result(
            result.frame, result.kernel, offset, level, log_scale, point.sweep, full, point.residual, status, faulty
        )
        if self.method == "accelerated":
            schedule = schedule.after(end.drifted & ~unfit, end.settled | stalled)
        tally = tally._replace(best_at=jnp.where(stalled, tally.iterations, tally.best_at))
        move = dual.epsilon * (offset - dual.centre(point) if self.levelled else offset)
        return when(
            ~done,
            lambda new: self._reframe(new, move, state.schedule.temperature),
            State(result, schedule, tally, stalls, state.fitted, done),
        )

    def _reframe(self, state: State, move: Array, last_temperature: Array) -> State:
        """Absorb a move of the potentials into a fitted frame, and note what the passes over the cost reveal."""
        setup, result = self.setup.inside_loop(state.done), state.result
        # Whatever ends the solve, the plan returned is one of the problem itself, not of a heated one.
        temperature = jnp.where(self._is_over(result.status, state.tally), 1, state.schedule.temperature)
        base = result.frame.target.base
        frame = Frame.fitted(setup, base + move, temperature)
        # What rounding kept out of the new base stays in the offset.
        offset = (move - (frame.target.base - base)) / (setup.epsilon * temperature)
        limit = precise_range(setup.target._replace(gamma=setup.target.gamma / temperature)) / 8

        invalid = jnp.isnan(frame.source.lift).any()
        stranded = _stranded(setup.source, frame.source.open) | _stranded(setup.target, frame.target.open)
        infeasible = stranded | proves_infeasible(setup, frame, self.tol)
        status = jnp.where(invalid, Status.INVALID_INPUT, jnp.where(infeasible, Status.INFEASIBLE, result.status))
        faulty = invalid | stranded
        result = result._replace(
            frame=frame,
            kernel=_kernel(setup, frame, temperature),
            offset=offset.clip(-limit, limit),
            status=status.astype(jnp.int32),
            faulty=faulty,
        )
        same = temperature == last_temperature
        tally = state.tally._replace(best=jnp.where(same, state.tally.best, jnp.inf))
        schedule = state.schedule._replace(temperature=temperature)
        return State(result, schedule, tally, jnp.where(same, state.stalls, 0), jnp.array(True), faulty)


def _kernel(setup: Setup, frame: Frame, temperature: Array | float) -> Array | None:
    return setup.cost.kernel(frame.kernel(setup.epsilon, temperature)).values


def _stranded(marginal: Marginal, reached: Array) -> Array:
    return jnp.any(marginal.open & marginal.exact & ~reached)
