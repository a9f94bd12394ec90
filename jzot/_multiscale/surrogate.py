"""Solving a smaller problem in the place of the large one."""

import dataclasses

import jax.numpy as jnp
from jax import Array

from jzot._multiscale.sample import Sample
from jzot._multiscale.thinning import scaled
from jzot._problem import Problem
from jzot._solver.driver import Driver
from jzot._solver.dual.frame import Frame
from jzot._solver.dual.function import Dual, Point
from jzot._solver.dual.rows import Shift
from jzot._solver.dual.setup import Setup
from jzot._solver.method import Method, Turn
from jzot._solver.methods.accelerated import Accelerated
from jzot._solver.state import NO_STATUS, Phase, Record, State
from jzot._solver.verdict.stopping import Goal
from jzot._tools.precise import exp
from jzot._tools.progress import Listener
from jzot._tools.sharding import on_every_device, varying_like

_MOST_SWEEPS = 1500


def with_soft_sources(setup: Setup, stiffness: Array) -> Setup:
    """Exact sources yield, at this price in the cost's units. So there is a plan, although most pairs are missing."""
    source, gamma = setup.source, stiffness / setup.epsilon
    gamma = gamma if source.gamma is None else jnp.where(source.exact, gamma, source.gamma)
    # As with soft targets, no proof need be sought that there is none.
    return dataclasses.replace(setup, source=source._replace(gamma=gamma), soft_targets=True)


def solved(
    problem: Problem, setup: Setup, frame: Frame, offset: Array, method: Method, goal: Goal
) -> tuple[Shift, Array]:
    """The potentials where the method ends, and its offset in this frame. Nothing rests on whether it has converged."""

    def run(setup: Setup, frame: Frame, offset: Array, goal: Goal) -> tuple[Shift, Array]:
        driver, none = Driver(problem, setup, goal, Listener(None)), jnp.int32(0)
        blank, record = Dual(setup, frame).blank(), Record.empty(offset, none)
        start = State(jnp.int32(Phase.START), frame, none + 1, offset, blank, none, record, jnp.int32(NO_STATUS))
        end, kernel = method.run(driver, varying_like((start, frame.kernel(setup)), (setup, goal, offset)))
        absorbed = (end.frame.target.base - frame.target.base) / setup.epsilon
        return _potentials(driver.dual(method, end, kernel), end.point), absorbed + end.point.offset

    return on_every_device(run, setup, frame, offset, goal)


def _potentials(dual: Dual, point: Point) -> Shift:
    """In the cost's units."""
    epsilon = dual.setup.epsilon
    level = epsilon * dual.level(point)[0]
    of_sources, _ = dual.rows.potentials(point.sweep, level)
    return Shift(epsilon * of_sources, dual.frame.target.base + level + epsilon * point.offset)


def next_offset(turn: Turn, sample: Sample, stiffness: Array) -> Array:
    """The optimum of a sparse problem that has the same residual, at the turn's point, as the whole one."""
    dual, point, setup = turn.dual, turn.state.point, turn.dual.setup
    # Measured from where they are, the sources' potentials are held back only from a long move.
    shift = jnp.where(dual.source.exact & dual.source.open, _potentials(dual, point).source, 0)
    sparse = sample._replace(costs=sample.costs - shift[sample.rows]).standing_in(setup)
    sparse = with_soft_sources(dataclasses.replace(sparse, source=dual.source, target=dual.target), stiffness)
    frame = dual.frame._replace(source=dual.frame.source._replace(base=dual.frame.source.base + shift))
    # What the sample gives a target too much, the target must ask for.
    bias = Dual(sparse, frame, levelled=True).evaluate(point.offset, point)[0].log_column - point.log_column
    sparse = dataclasses.replace(sparse, target=scaled(dual.target, exp(bias.clip(-5, 5))))

    # A loose solve would leave the slow, long moves for later, when their side effects cost a round.
    tol = jnp.maximum(jnp.minimum(point.residual / 200, 2e-3), turn.goal.tol / 3)
    _, offset = solved(turn.problem, sparse, frame, point.offset, Accelerated(), Goal(tol, jnp.int32(_MOST_SWEEPS)))
    if dual.levelled:
        offset -= jnp.sum(offset * (point.column / point.total), where=dual.target.open)
    return jnp.where(dual.target.open, jnp.where(jnp.isfinite(offset), offset, point.offset), 0)
