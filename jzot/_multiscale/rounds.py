"""The solve of a large problem. Each round is one step of the driver, and so is judged on all pairs.

Its proposal is the optimum of a sparse surrogate. A sample of the pairs serves for as many rounds as it can. It holds
any bad cost, and entries close to the largest of each row and column, so the frame is fitted to it without a further
pass. If that fit is ever too poor, the next sweep finds that it has drifted.
"""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jzot._multiscale.coarse import coarse_potential
from jzot._multiscale.probe import Probe
from jzot._multiscale.sample import Sample
from jzot._multiscale.surrogate import next_offset
from jzot._solver.absorption import absorb, first_offset
from jzot._solver.driver import Driver
from jzot._solver.dual.frame import scaling_range
from jzot._solver.dual.function import Point
from jzot._solver.method import Method, Turn
from jzot._solver.state import NO_STATUS, Phase, State, phase_of
from jzot._tools.control import active, choose, repeat, when
from jzot._tools.progress import reporter
from jzot._tools.sharding import varying_like

_STIFFNESS, _STIFFEST = 1.5, 1000  # of the surrogate's sources, over the spread of the costs
_PATIENCE = 6  # the rounds in which the error must halve
_NEAR = 0.2  # a residual from which a sample is worth keeping, and so is the potential if sampling fails
_FAR_OFF = 1.0  # one at which the user's start is dropped for the coarse one
_ASTRAY = 1.5  # one that a surrogate seldom comes back from, so that the second to reach it is the last


class Milestone(NamedTuple):
    """The last point at which the error had halved."""

    error: Array
    potential: Array
    rounds_since: Array


class Lap(NamedTuple):
    state: State
    sample: Sample
    stale: Array  # whether the next round needs a new sample
    cold: Array  # and whether it starts from the coarse problem
    stiffness: Array
    milestone: Milestone

    @property
    def running(self) -> Array:
        return self.state.running & (self.milestone.rounds_since < _PATIENCE)


@dataclasses.dataclass(frozen=True)
class Sampled(Method):
    """Its memory is the stiffness of the surrogate's sources. A lower one shortens the move, as damping does."""

    sample: Sample
    spread: Array
    last_error: Array
    on_trial: Array  # whether the point is the user's start

    def discards(self, point: Point) -> Array:
        return self.on_trial & (point.residual > _FAR_OFF)

    def propose(self, turn: Turn, stiffness: Array) -> tuple[Array, Array, int]:
        state = turn.state
        overshot = state.point.error > 1.3 * self.last_error  # a flat error means that the way is long
        stiffness = jnp.where(overshot, stiffness / 4, (4 * stiffness).clip(max=_STIFFEST))
        due = state.descending & ~self.discards(state.point)
        return when(due, lambda _: next_offset(turn, self.sample, stiffness * self.spread), state.offset), stiffness, 0


def by_samples(driver: Driver, start: State) -> State:
    """The end of the solve or, where samples do not help, a start for plain sweeps."""
    setup, probe = driver.setup, Probe.of(driver.setup)

    def step(last: Lap) -> Lap:
        state, sample, *_ = when(last.running & last.stale, lambda last: _resampled(driver, last, probe.spread), last)
        is_first = last.state.frames == 0
        last_error = jnp.where(last.cold | is_first, jnp.inf, last.state.point.error)
        method = Sampled(sample, probe.spread, last_error, on_trial=is_first & ~last.cold)
        state = state._replace(phase=phase_of((active(last.running), state.phase), otherwise=Phase.DONE))
        state, stiffness = driver.step(method, driver.dual(method, state, None), state, last.stiffness)

        point, before = state.point, last.milestone
        slow = point.error > last_error / 3
        leaves_frame = ~state.descending | (abs(state.offset).max() > 0.8 * scaling_range(point.error.dtype))
        astray = (point.residual > _ASTRAY) & (last_error < jnp.inf)
        milestone = choose(
            ~point.drifted & ~astray & (point.error < before.error / 2),
            Milestone(point.error, state.frame.target.base + setup.epsilon * point.offset, jnp.int32(0)),
            before._replace(rounds_since=before.rounds_since + 1 + astray * jnp.int32(_PATIENCE // 2 - 1)),
        )
        new = Lap(
            state, sample, (point.residual > _NEAR) | slow | leaves_frame, method.discards(point), stiffness, milestone
        )
        return choose(active(last.running), new, last)

    due = probe.hard & ~driver.goal.is_lost(start)
    idle_rounds = jnp.where(due, 0, jnp.int32(_PATIENCE))
    none = Milestone(jnp.full_like(setup.epsilon, jnp.inf), setup.epsilon * start.offset, idle_rounds)
    cold, stiffness = jnp.all(start.offset == 0), jnp.full_like(setup.epsilon, _STIFFNESS)
    first = Lap(start, Sample.empty(setup, retaining=True), jnp.array(True), cold, stiffness, none)
    end = repeat(lambda last: last.running, step, varying_like(first, driver))

    # The plain sweeps fit frames of their own, as they do for any `init`.
    best = first_offset(driver.dual(Method(), start, None), end.milestone.potential)
    again = start._replace(
        offset=jnp.where(end.milestone.error < _NEAR, best, start.offset), iterations=end.state.iterations
    )
    return choose((end.state.phase == Phase.DONE) | (end.state.fault != NO_STATUS), end.state, again)


def _resampled(driver: Driver, last: Lap, spread: Array) -> Lap:
    """With a sample at the next offset, and a frame that is fitted to it."""
    setup, state, base = driver.setup, last.state, last.state.frame.target.base

    def coarse_offset(_: Array) -> Array:
        return (coarse_potential(driver.problem, setup, spread) - base) / setup.epsilon

    state = state._replace(offset=when(last.cold, coarse_offset, state.offset))
    seed = state.frames << 24  # each block of the pass adds its number
    sample = Sample.of(setup, base + setup.epsilon * state.offset, seed, last.sample)
    residual = jnp.where(state.frames > 0, state.point.residual, jnp.inf)
    reporter("solve", driver.progress.value, driver.goal.tol)(state.iterations, residual)
    state = absorb(driver.dual(Method(), state, None), state, sample._replace(weights=None).standing_in(setup))
    return last._replace(state=state, sample=sample)
