"""The whole loop: the core's driver on the joint dual, from a temperature at which it is easy down to 1.

Epsilon is multiplied by the temperature. Each stage starts on the line through the potentials of the two before it.
A warm start tries the problem itself first, and starts cold if that gets nowhere.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jzot._solution import Status
from jzot._solver.driver import Driver
from jzot._solver.dual.frame import Absorbed, Frame
from jzot._solver.dual.rows import Shift
from jzot._solver.method import Method
from jzot._solver.state import Phase, Record, State, phase_of
from jzot._solver.verdict.stopping import Verdict
from jzot._tools.control import active, choose, once, repeat
from jzot._tools.precise import log
from jzot._tools.sharding import varying_like
from jzot._totals.farkas import rules_out_every_plan
from jzot._totals.joint import LONGEST_OFFSET, JointDual
from jzot._totals.projected import FIRST_RADIUS, Projected
from jzot._totals.statement import Census, JointSetup

_COOLING = 4
_EASY = 8  # the largest exponent of a cost at the first temperature
_SETTLED = 1e-3  # the error at which a heated stage ends
_WARM_STEPS = 15  # in which a warm start must settle


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class JointDriver(Driver):
    setup: JointSetup
    census: Census

    def dual(self, method: Method | None, state: State, kernel: None = None) -> Any:  # type: ignore[override]
        return JointDual(self.setup, self.census, state.frame)

    def heated(self, temperature: Array) -> "JointDriver":
        """The same penalties in the cost's units, except that no gamma falls below 1, which would make it steep."""
        source, target = (
            side
            if side.gamma is None
            else side._replace(gamma=jnp.maximum(side.gamma / temperature, side.gamma.clip(0, 1)))
            for side in (self.setup.source, self.setup.target)
        )
        # What a stage leaves undone along a flat direction is a way that grows with each cooling.
        settled = jnp.clip(0.1 / temperature, 5e-6, _SETTLED)
        epsilon, tol = self.setup.epsilon * temperature, jnp.where(temperature > 1, settled, self.goal.tol)
        setup = dataclasses.replace(
            self.setup, source=source, target=target, epsilon=epsilon, prior_power=1 / temperature
        )
        return dataclasses.replace(self, setup=setup, goal=self.goal._replace(tol=tol))

    def hottest(self) -> Array:
        """Costs beyond the dtype's reach stand for forbidden pairs, and would only leave huge potentials behind."""
        eps, sides = jnp.finfo(self.setup.unit.dtype).eps, (self.setup.source, self.setup.target)
        gamma = jnp.maximum(
            *(jnp.max(jnp.where(side.open, side.finite_gamma, jnp.zeros_like(side.mass))) for side in sides)
        )
        needed = jnp.maximum(jnp.minimum(self.census.steepness / _EASY, eps**-0.55), jnp.minimum(gamma, 1 / eps))
        stages = jnp.ceil(log(jnp.fmax(needed, 1)) / log(jnp.asarray(_COOLING, eps.dtype)))
        return jnp.ldexp(jnp.ones_like(needed), 2 * stages.astype(jnp.int32))


class Season(NamedTuple):
    state: State
    temperature: Array
    earlier: Shift  # the potentials that the stage before settled at, in its log units
    radius: Array
    steps: Array  # that a warm start has left


def run(driver: JointDriver, screened: Verdict, init: Array | None) -> State:
    """`init` has the potentials of the targets and groups, in the cost's units."""
    hottest, unlimited = driver.hottest(), jnp.int32(2**30)

    def in_one_frame(season: Season) -> Season:
        method = Projected(season.radius, season.steps, _SETTLED)
        state, course = driver.heated(season.temperature).descend(method, season.state, None)
        due = (state.phase == Phase.ABSORB) | (state.phase == Phase.HAND_OVER)
        due |= (state.phase == Phase.DONE) & (season.temperature > 1)
        season = season._replace(state=state, radius=course.radius, steps=course.steps)
        return once(due, lambda season: choose(active(due), reframed(season), season), season)

    def reframed(season: Season) -> Season:
        state, temperature, point = season.state, season.temperature, season.state.point
        dual = driver.heated(temperature).dual(None, state)
        proven = rules_out_every_plan(dual, point, driver.goal.tol, state.frames)
        state = state._replace(fault=jnp.where(proven, jnp.maximum(state.fault, int(Status.INFEASIBLE)), state.fault))
        lost = driver.goal.is_lost(state)
        restarts = ((state.phase == Phase.HAND_OVER) | point.drifted) & (season.steps <= _WARM_STEPS) & ~lost
        cools = (temperature > 1) & ((state.phase == Phase.DONE) | (state.record.stalls > 0) | lost)

        now = Shift(point.sweep.row_offset - state.frame.source.base / dual.setup.epsilon, dual.potential(state.offset))
        earlier = choose(temperature == hottest, now, season.earlier)
        ahead = jax.tree.map(lambda now, earlier: now + jnp.where(lost, 0, _COOLING * (now - earlier)), now, earlier)
        released = dual.demand.hard & ~dual.demand.equality & (ahead.target * now.target <= 0)
        ahead = choose(restarts, zeros, ahead._replace(target=jnp.where(released, 0, ahead.target)))
        # Whatever ends the solve, the plan returned is one of the problem itself.
        new = jnp.where(restarts, hottest, jnp.where(lost, 1, temperature / _COOLING))
        stage = Season(begin(state, ahead, new), new, now, jnp.full_like(new, FIRST_RADIUS), unlimited)
        return choose(restarts | cools, stage, season._replace(state=_absorbed(dual, state)))

    def begin(state: State, potentials: Shift, temperature: Array) -> State:
        epsilon, offset = driver.setup.epsilon * temperature, zeros.target
        frame = _frame(-epsilon * potentials.source, epsilon * potentials.target)
        return _in_frame(state._replace(offset=offset, record=Record.empty(offset, state.iterations)), frame)

    census, none = driver.census, jnp.int32(0)
    zeros = Shift(jnp.zeros_like(driver.setup.source.mass), jnp.zeros_like(census.weight))
    dual = JointDual(driver.setup, census, _frame(*zeros))
    frame = _frame(
        zeros.source, zeros.target if init is None else dual.demand.permitted(jnp.where(jnp.isinf(init), 0, init))
    )
    phase = phase_of((screened.void, Phase.VOID), otherwise=Phase.START)
    state = State(
        phase, frame, none, zeros.target, dual.blank(), none, Record.empty(zeros.target, none), screened.status
    )
    cold = jnp.array(init is None) & ~driver.goal.is_lost(state)
    steps = unlimited if init is None else jnp.int32(_WARM_STEPS)
    start = Season(state, jnp.where(cold, hottest, 1), zeros, jnp.full_like(hottest, FIRST_RADIUS), steps)
    return repeat(lambda season: season.state.running, in_one_frame, varying_like(start, (driver, init))).state


def _frame(source: Array, target: Array) -> Frame:
    """The census says what is open."""
    return Frame(Absorbed.of(source, True), Absorbed.of(target, True))


def _in_frame(state: State, frame: Frame) -> State:
    sweep = state.point.sweep._replace(row_offset=jnp.zeros_like(frame.source.base))
    phase = phase_of(otherwise=Phase.START)
    return state._replace(phase=phase, frame=frame, frames=state.frames + 1, point=state.point._replace(sweep=sweep))


def _absorbed(dual: JointDual, state: State) -> State:
    """With the offsets in the frame. What rounding keeps out of it stays in the offset."""
    (source, target), epsilon, sweep = state.frame, dual.setup.epsilon, state.point.sweep
    still = dual.potential(state.offset) == 0
    base = jnp.where(still, 0, target.base + epsilon * state.offset)
    moved, room = (base - target.base) / epsilon, LONGEST_OFFSET / 2 / sweep.weight
    offset = jnp.where(still, 0, jnp.clip(state.offset - moved, -room, room))
    frame = _frame(source.base - epsilon * jnp.where(jnp.isfinite(sweep.row_offset), sweep.row_offset, 0), base)
    record = state.record._replace(offset=state.record.offset - moved)
    return _in_frame(state._replace(offset=offset, record=record), frame)
