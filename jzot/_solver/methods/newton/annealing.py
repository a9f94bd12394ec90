"""Newton's method from frame to frame, with annealing on demand.

Most problems are solved at their own epsilon. When the potentials travel far without settling, the problem is too sharp
to start from here: epsilon is multiplied by a temperature until they settle, then cooled in stages. The settled
potentials are nearly linear in the temperature, so each stage starts on the line through the two before it.
"""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jzot._solver.absorption import absorb, certified
from jzot._solver.driver import Carry, Driver
from jzot._solver.dual.setup import Setup
from jzot._solver.methods.newton.prediction import Memory, Trust
from jzot._solver.methods.newton.steps import Newton, longest_step
from jzot._solver.state import Phase, Record, State
from jzot._tools.control import active, choose, once, reduce_together, repeat
from jzot._tools.sharding import varying_like

_HEATING = 64
_COOLING = 4


class Schedule(NamedTuple):
    temperature: Array
    travelled: Array  # by the potentials at this temperature, in log units
    patience: Array  # how far they may travel before it is raised
    settled_below: Array  # a heated stage ends when no potential wants to move further than this
    has_cooled: Array
    warmer: Array  # the target potential that the stage before settled at, in the cost's units
    has_warmer: Array  # whether a stage has settled since the last heating

    @classmethod
    def initial(cls, potential: Array, travelled: Array | float) -> "Schedule":
        numbers = (jnp.array(number, potential.dtype) for number in (1, travelled, 40, 0.03))
        return cls(*numbers, has_cooled=jnp.array(False), warmer=potential, has_warmer=jnp.array(False))  # type: ignore[misc]

    @property
    def heated(self) -> Array:
        return self.temperature > 1

    def applied_to(self, setup: Setup) -> Setup:
        return dataclasses.replace(setup.heated(self.temperature), prior_power=1 / self.temperature)

    def forecast(self, potential: Array, settled: Array, free: Array) -> Array:
        """How far the potential will move at the next temperature. A free target's stops at 0, where its limit ends."""
        change = jnp.where(self.heated & settled & self.has_warmer, (potential - self.warmer) / _COOLING, 0)
        return jnp.where(free, jnp.clip(change, -abs(potential), abs(potential)), change)

    def after(self, potential: Array, distance: Array, settled: Array, lost: Array) -> "Schedule":
        """The schedule for the next frame, if the potential went this far in the last."""
        # The factors were chosen on the stress benchmark's families, which are not sensitive to them.
        travelled, cool = self.travelled + distance, self.heated & settled
        heat = ~settled & (travelled > self.patience * jnp.where(self.has_cooled, 2, 1)) & (self.temperature < 1e28)
        # Having to heat again means that the stage before was left too early, or that the way is simply long.
        again = heat & self.has_cooled
        temperature = self.temperature * jnp.where(heat, _HEATING, jnp.where(cool, 1 / _COOLING, 1))
        return Schedule(
            # Whatever ends the solve, the plan returned is one of the problem itself.
            temperature=jnp.where(lost, 1, jnp.maximum(1, temperature)),
            travelled=jnp.where(heat | cool, 0, travelled),
            patience=self.patience * jnp.where(again, 4, jnp.where(heat, 1.5, 1)),
            settled_below=self.settled_below / jnp.where(again, 16, 1),
            has_cooled=self.has_cooled | cool,
            warmer=jnp.where(cool, potential, self.warmer),
            has_warmer=cool | (self.has_warmer & ~heat),
        )


class Stage(NamedTuple):
    state: State
    kernel: Array | None
    schedule: Schedule
    memory: Memory


def anneal(driver: Driver, carry: Carry, travelled: Array | float = 0.0) -> Carry:
    """`Driver.run`, at temperatures that change between the frames."""

    def at(stage: Stage) -> tuple[Driver, Newton]:
        heated = dataclasses.replace(driver, setup=stage.schedule.applied_to(driver.setup))
        return heated, Newton(stage.memory, jnp.where(stage.schedule.heated, stage.schedule.settled_below, 0))

    def in_one_frame(stage: Stage) -> Stage:
        heated, newton = at(stage)
        state, search = heated.descend(newton, stage.state, stage.kernel)
        due = (state.phase == Phase.ABSORB) | ((state.phase == Phase.DONE) & stage.schedule.heated)

        def reframe(old: Stage) -> Stage:
            new = choose(active(due), rescheduled(old, state.iterations > stage.state.iterations), old)
            return new._replace(kernel=new.state.frame.kernel(new.schedule.applied_to(driver.setup)))

        return once(due, reframe, stage._replace(state=state, memory=search.memory))

    def rescheduled(stage: Stage, has_moved: Array) -> Stage:
        (heated, newton), (state, kernel, schedule, memory) = at(stage), stage
        dual, point = heated.dual(newton, state, None), state.point
        short = ~point.drifted & (longest_step(dual, point) <= newton.settled_below)
        settled = short | (state.phase == Phase.DONE) | (state.record.stalls > 0)
        potential = state.frame.target.base + heated.setup.epsilon * (state.offset - dual.spare_level(point))
        distance = jnp.where(has_moved, reduce_together(maxima=[abs(state.offset)])[0], 0)
        new = schedule.after(potential, distance, settled, driver.goal.is_lost(state))
        state = absorb(
            dual, state, new.applied_to(driver.setup), schedule.forecast(potential, settled, dual.target.free)
        )
        # A new temperature is a new function, with no best point and no trust yet.
        anew = Record.empty(state.record.offset, state.iterations), memory._replace(trust=Trust.initial(potential))
        record, memory = choose(new.temperature == schedule.temperature, (state.record, memory), anew)
        return Stage(certified(driver.setup, state._replace(record=record), driver.goal.tol), kernel, new, memory)

    state, kernel = carry
    zeros = jnp.zeros_like(state.offset)
    start = Stage(state, kernel, *varying_like((Schedule.initial(zeros, travelled), Memory.initial(zeros)), state))
    return repeat(lambda stage: stage.state.running, in_one_frame, start)[:2]
