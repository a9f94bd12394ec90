"""The whole loop: the core's driver on the joint dual, from a temperature at which it is easy down to 1.

Epsilon is multiplied by the temperature. Each stage starts on the line through the potentials of the two before it.
A warm start tries the problem itself first, and starts cold if that gets nowhere.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jzot._solution import Status
from jzot._solver.driver import Driver
from jzot._solver.dual.frame import Absorbed, Frame
from jzot._solver.dual.marginal import Marginal
from jzot._solver.dual.rows import Shift
from jzot._solver.method import Method
from jzot._solver.state import Phase, Record, State, phase_of
from jzot._solver.verdict.stopping import Verdict
from jzot._tools.control import active, choose, once, repeat
from jzot._tools.sharding import varying_like
from jzot._totals.census import Census
from jzot._totals.farkas import rules_out_every_plan
from jzot._totals.joint import LONGEST_OFFSET, JointDual
from jzot._totals.projected import FIRST_RADIUS, Projected
from jzot._totals.statement import JointSetup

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
        def softened(side: Marginal) -> Marginal:
            """With the same penalty in the cost's units, unless its gamma would fall below 1 and so be steep."""
            gamma = None if side.gamma is None else jnp.maximum(side.gamma / temperature, jnp.minimum(side.gamma, 1))
            return side._replace(gamma=gamma)

        setup = dataclasses.replace(self.setup, source=softened(self.setup.source), target=softened(self.setup.target))
        setup = dataclasses.replace(setup, epsilon=setup.epsilon * temperature, prior_power=1 / temperature)
        # What a stage leaves undone along a flat direction is a way that grows with each cooling.
        settled = jnp.where(temperature > 1, jnp.clip(0.1 / temperature, 5e-6, _SETTLED), 0)
        return dataclasses.replace(self, setup=setup, goal=self.goal._replace(tol=jnp.maximum(self.goal.tol, settled)))

    def hottest(self) -> Array:
        """Costs beyond the dtype's reach stand for forbidden pairs, and would only leave huge potentials behind."""
        eps = jnp.finfo(self.setup.unit.dtype).eps
        needed = jnp.minimum(self.census.steepness / _EASY, eps**-0.55)
        for side in (self.setup.source, self.setup.target):
            gamma = jnp.where(side.open, side.finite_gamma, jnp.zeros_like(side.mass))
            needed = jnp.fmax(needed, jnp.minimum(gamma.max(), 1 / eps))
        temperatures = jnp.asarray(float(_COOLING) ** np.arange(28), eps.dtype)
        return jnp.where(temperatures < needed, jnp.inf, temperatures).min()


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
    start = zeros.target if init is None else dual.demand.permitted(jnp.where(jnp.isinf(init), 0, init))
    phase, record = phase_of((screened.void, Phase.VOID), otherwise=Phase.START), Record.empty(zeros.target, none)
    state = State(phase, _frame(zeros.source, start), none, zeros.target, dual.blank(), none, record, screened.status)
    cold = jnp.array(init is None) & ~driver.goal.is_lost(state)
    steps = unlimited if init is None else jnp.int32(_WARM_STEPS)
    first = Season(state, jnp.where(cold, hottest, 1), zeros, jnp.full_like(hottest, FIRST_RADIUS), steps)
    return repeat(lambda season: season.state.running, in_one_frame, varying_like(first, (driver, init))).state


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
