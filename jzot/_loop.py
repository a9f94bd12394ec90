"""The fixed-point loop, for every method and every form of cost.

It runs in rounds. A round builds the kernel of one frame and updates the offset until the plan converges or the
frame stops serving; the offset is then absorbed into a new frame. Algorithm 1 absorbs after every update.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jzot._certificate import proves_infeasible
from jzot._dual import Dual, Point, mean_potential, reach
from jzot._frame import Frame
from jzot._marginal import Marginal
from jzot._newton import Trust, accelerated_update
from jzot._pytrees import when
from jzot._schedule import Schedule
from jzot._setup import Setup
from jzot._solution import Status

METHODS = ("accelerated", "d-update", "c-update")


class Result(NamedTuple):
    """Where the loop ended. The target potential is `frame.target.base + epsilon * (offset + level)`."""

    frame: Frame
    offset: Array
    level: Array
    log_scale: Array
    rows: Array
    sums: Array
    residual: Array
    iterations: Array
    status: Array  # MAX_ITER until something else is known
    faulty: Array  # there is no plan to return


class Tally(NamedTuple):
    """The least residual at this temperature, to tell slow progress from none."""

    best: Array
    best_at: Array
    stalls: Array

    def after(self, residual: Array, iterations: Array) -> "Tally":
        better = residual < 0.99 * self.best
        return self._replace(
            best=jnp.where(better, residual, self.best), best_at=jnp.where(better, iterations, self.best_at)
        )

    def stalled(self, iterations: Array) -> Array:
        # Above the noise of rounding, a flat residual only means that the potentials are still on their way.
        at_noise = self.best < 1000 * jnp.finfo(self.best.dtype).eps
        return at_noise & (iterations - self.best_at > 20 + self.best_at // 4)


class State(NamedTuple):
    result: Result
    schedule: Schedule
    tally: Tally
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

    def run(self, init: Array, status: Array, faulty: Array) -> Result:
        """Iterate from the target potential `init`. `status` and `faulty` hold what is known beforehand."""
        target, dtype = self.setup.target, init.dtype
        # A free target has a potential of 0, or less while it is full.
        free = jnp.where(target.log_capacity < jnp.inf, jnp.minimum(init, 0), 0)
        init = jnp.where(target.open & (init > -jnp.inf), jnp.where(target.gamma == 0, free, init), 0)
        if self.levelled:
            init = init - self.setup.epsilon * mean_potential(target, init / self.setup.epsilon)
        frame, zero, zeros = Frame.plain(self.setup, init), jnp.zeros((), dtype), jnp.zeros_like(init)
        result = Result(frame, zeros, zero, zero, frame.source.base, zeros, zero, jnp.int32(0), status, faulty)
        tally = Tally(zero + jnp.inf, jnp.int32(0), jnp.int32(0))
        state = State(result, Schedule.initial(dtype), tally, jnp.array(False), faulty)
        return lax.while_loop(lambda state: ~state.done, self._round, state).result

    def _round(self, state: State) -> State:
        result, schedule = state.result, state.schedule
        dual = Dual(self.setup, result.frame, schedule.temperature, self.levelled)
        start = dual.evaluate(result.offset)
        # A plain frame can lose a whole column to underflow, or hide a target that nobody reaches.
        lost = ~state.fitted & jnp.any(dual.target.open & (start.sums < jnp.exp(-2 * reach(start.sums.dtype))))
        unfit = lost | dual.drifted(start)
        budget = jnp.where(unfit | (result.status != Status.MAX_ITER), 0, self.max_iter)
        point, tally, iterations = self._descend(dual, start, schedule, state.tally, result.iterations, budget)

        drifted, stalled = dual.drifted(point), tally.stalled(iterations)
        usable = ~(unfit | drifted | schedule.heated)
        settled = self._settled(dual, point, schedule)
        # A new frame often cures a stall, so only the second one counts.
        tally = Tally(tally.best, jnp.where(stalled, iterations, tally.best_at), tally.stalls + stalled)
        status = jnp.select(
            [
                result.status != Status.MAX_ITER,
                usable & settled,
                (usable & (tally.stalls > 1)) | (unfit & state.fitted),
            ],
            [result.status, jnp.int32(Status.CONVERGED), jnp.int32(Status.STALLED)],
            result.status,
        )
        over = (status != Status.MAX_ITER) | (iterations >= self.max_iter)
        done = (over & usable) | (unfit & state.fitted)
        result = Result(
            result.frame,
            point.offset,
            *dual.level(point),
            point.rows,
            point.sums,
            point.residual,
            iterations,
            status,
            result.faulty,
        )
        if self.method == "accelerated":
            schedule = schedule.after(drifted & ~unfit, settled | stalled)
        return when(
            ~done,
            lambda new: self._reframe(new, state.schedule.temperature),
            State(result, schedule, tally, state.fitted, done),
        )

    def _settled(self, dual: Dual, point: Point, schedule: Schedule) -> Array:
        return jnp.where(
            schedule.heated, abs(dual.step(point)).max() < schedule.settled_below, point.residual <= self.tol
        )

    def _descend(
        self, dual: Dual, start: Point, schedule: Schedule, tally: Tally, first: Array, budget: Array
    ) -> tuple[Point, Tally, Array]:
        """Update the offset for as long as this frame serves."""
        if self.method == "c-update":
            budget = jnp.minimum(budget, first + 1)

        def unfinished(carry: tuple[Point, Tally, Array, Trust]) -> Array:
            point, tally, iterations, _ = carry
            outgrown = dual.drifted(point) | jnp.any(abs(point.offset) > _precise_range(dual.target))
            return (iterations < budget) & ~(
                self._settled(dual, point, schedule) | tally.stalled(iterations) | outgrown
            )

        def update(carry: tuple[Point, Tally, Array, Trust]) -> tuple[Point, Tally, Array, Trust]:
            point, tally, iterations, trust = carry
            if self.method == "accelerated":
                tol = jnp.where(schedule.heated, 0, self.tol)
                point, trust, sweeps = accelerated_update(dual, point, trust, tally.best, tol, budget - iterations)
            else:
                point, sweeps = dual.evaluate(point.offset + dual.step(point)), jnp.int32(1)
            self.report(iterations + sweeps, point.residual)
            return point, tally.after(point.residual, iterations + sweeps), iterations + sweeps, trust

        carry = start, tally.after(start.residual, first), first, Trust.initial(start.offset.dtype)
        return lax.while_loop(unfinished, update, carry)[:3]

    def _reframe(self, state: State, last_temperature: Array) -> State:
        """Absorb the offset into a fitted frame, and note what the passes over the cost reveal."""
        setup, result = self.setup, state.result
        base, epsilon = result.frame.target.base, setup.epsilon * last_temperature
        target = setup.target._replace(gamma=setup.target.gamma / last_temperature, open=result.frame.target.open)
        move = result.offset
        if self.levelled:
            move = move - mean_potential(target, base / epsilon + move)
        move = jnp.where(target.open, epsilon * move, 0)
        new_base = base + move

        # Whatever ends the solve, the plan returned is one of the problem itself, not of a heated one.
        over = (result.status != Status.MAX_ITER) | (result.iterations >= self.max_iter)
        temperature = jnp.where(over, 1, state.schedule.temperature)
        frame = Frame.fitted(setup, new_base, temperature)
        limit = _precise_range(setup.target._replace(gamma=setup.target.gamma / temperature)) / 4
        offset = jnp.clip((move - (new_base - base)) / (setup.epsilon * temperature), -limit, limit)

        invalid = jnp.isnan(frame.source.lift).any()
        stranded = _stranded(setup.source, frame.source.open) | _stranded(setup.target, frame.target.open)
        infeasible = stranded | proves_infeasible(setup, frame, self.tol)
        status = jnp.where(invalid, Status.INVALID_INPUT, jnp.where(infeasible, Status.INFEASIBLE, result.status))
        faulty = invalid | stranded
        same = temperature == last_temperature
        tally = Tally(
            jnp.where(same, state.tally.best, jnp.inf), state.tally.best_at, jnp.where(same, state.tally.stalls, 0)
        )
        result = result._replace(frame=frame, offset=offset, status=status.astype(jnp.int32), faulty=faulty)
        return State(result, state.schedule._replace(temperature=temperature), tally, jnp.array(True), faulty)


def _precise_range(target: Marginal) -> Array:
    """Beyond this, an offset has too few digits left for the kernel or, divided by gamma, for the demand."""
    return 2 * reach(target.mass.dtype) * jnp.where(target.gamma > 0, jnp.minimum(1, target.gamma), 1)


def _stranded(marginal: Marginal, reached: Array) -> Array:
    return jnp.any(marginal.open & marginal.exact & ~reached)
