"""Newton's method beyond `tol`, until its step is short too; and how far rounding can move the potentials from there.

The second is found by two steps of inverse iteration on a random change of the totals, of the size of their rounding.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jzot._derivatives.implicit import Footing, pinned, sketch_at, system_at
from jzot._derivatives.linear import RIDGE, System
from jzot._solution import Status
from jzot._solver.dual.function import Dual, Point
from jzot._solver.dual.rows import Shift
from jzot._solver.dual.setup import Setup
from jzot._solver.methods.newton.steps import longest_step
from jzot._solver.optimum import Optimum
from jzot._tools.control import choose, repeat
from jzot._tools.precise import exp, log
from jzot._tools.sharding import varying_like

# In log units. A link's mass is then right to this share, and so is a derivative that goes by it.
MOST_DOUBT = 2e-3
_MOST_STEPS, _MOST_IDLE_STEPS = 60, 5


class Polish(NamedTuple):
    """Newton's steps and then the probes take turns in one loop, so that the linear solve is compiled once."""

    point: Point
    stepping: Array
    steps: Array
    idle_steps: Array  # since the residual last fell
    last_step: Array
    probes: Array
    probe: Array
    doubt: Array  # how far rounding may have moved each target's potential


def polish(setup: Setup, footing: Footing) -> Footing:
    """A solve that was cut short is left as it is, and so is one that has been polished."""
    setup, footing = lax.stop_gradient((setup, footing))
    optimum, dual = footing.optimum, Dual(setup, footing.optimum.frame, levelled=True)
    status, eps = optimum.verdict.status, jnp.finfo(footing.tol.dtype).eps
    due = ~footing.polished & ((status == Status.CONVERGED) | (status == Status.STALLED))
    sketch = sketch_at(setup, footing, due)

    def at(point: Point) -> Footing:
        return footing._replace(optimum=Optimum.of(dual, point, optimum.verdict))

    def turn(state: Polish) -> Polish:
        system, running = system_at(setup, at(state.point), sketch), state.probes < 2
        system = system._replace(tolerance=jnp.where(state.stepping, eps, 1e-4).astype(eps.dtype), careful=running)
        rhs = jnp.where(state.stepping, _plain_step(dual, state.point), jnp.where(dual.target.open, state.probe, 0))
        answer = system.solve_thoroughly(jnp.where(running, rhs, 0))
        probed = choose(running, _probed(state, answer * RIDGE * eps), state)
        return choose(state.stepping, _stepped(dual, state, answer), probed)

    first, zeros, none = dual.evaluate(optimum.point.offset, optimum.point)[0], jnp.zeros_like(dual.base), jnp.int32(0)
    # Some errors of rounding are random, and some are common to all targets.
    noise = jnp.asarray(np.random.default_rng(0).normal(0.5, 1, len(zeros)), zeros.dtype)
    start = Polish(first, due, none, none, zeros, jnp.where(due, none, 2), noise, zeros)
    end = repeat(lambda state: state.probes < 2, turn, varying_like(start, footing))

    held = end.point.error <= jnp.maximum(footing.tol, optimum.point.error)
    polished = choose(held, at(end.point), footing)
    doubt = jnp.where(held, end.doubt * _roundings(setup, polished.optimum) + abs(end.last_step), jnp.inf)
    uncertain = _uncertain(setup, polished.optimum, system_at(setup, polished), doubt)
    return choose(due, polished._replace(polished=due, uncertain=uncertain), footing)


def _plain_step(dual: Dual, point: Point) -> Array:
    """`dual.step`, from the ratio of each mass to its total. The difference of their logs has several roundings."""
    potential, total = dual.base + point.offset, exp(point.log_scale) * point.column
    target = dual.target.pinned(potential, point.log_column)
    normal = dual.target.open & (point.column > jnp.finfo(total.dtype).tiny ** 0.5)
    ratio = jnp.where(normal, target.mass, 1) / jnp.where(normal, total, 1)
    log_ratio = jnp.where(normal & (abs(ratio - 1) < 0.5), log(ratio), target.log_mass - point.log_column)
    return target._replace(log_mass=log_ratio).step(potential, jnp.zeros_like(total))


def _stepped(dual: Dual, state: Polish, step: Array) -> Polish:
    """The model of a link holds only while its mass changes by a small factor."""
    finite = jnp.isfinite(step).all()
    point, _ = dual.evaluate(state.point.offset + jnp.where(finite, step.clip(-1, 1), 0), state.point)
    idle_steps = jnp.where(longest_step(dual, point) < 0.7 * longest_step(dual, state.point), 0, state.idle_steps + 1)
    sound, long = finite & ~point.drifted, abs(step).max() > MOST_DOUBT / 2
    return state._replace(
        point=choose(sound, point, state.point),
        stepping=sound & long & (idle_steps < _MOST_IDLE_STEPS) & (state.steps < _MOST_STEPS),
        steps=state.steps + 1,
        idle_steps=idle_steps,
        last_step=step,
    )


def _probed(state: Polish, answer: Array) -> Polish:
    """The answer keeps the share `ridge / (curvature + ridge)` of each of the probe's modes.

    The first answer is how a rounding moves the potentials. It can miss a mode by chance, and the ridge hides the
    weakest. The second is mostly the weakest mode, whose curvature its length gives.
    """
    length = jnp.linalg.norm(answer)
    doubt = abs(answer) / RIDGE / jnp.where(state.probes == 0, 1, jnp.maximum(1 - length, 0.01))
    probe = answer / jnp.maximum(length, jnp.finfo(length.dtype).tiny)
    return state._replace(probes=state.probes + 1, probe=probe, doubt=jnp.maximum(state.doubt, doubt))


def _roundings(setup: Setup, optimum: Optimum) -> Array | int:
    """How many of them there are in a total. Rows that are solved in logs have more."""
    if setup.source.uniform and not setup.limits_pairs:
        return 1
    return 2 + abs(optimum.target.log_total)


def _uncertain(setup: Setup, optimum: Optimum, system: System, doubt: Array) -> Shift:
    """Which potentials are, given the doubt in those of the targets. It is NaN where a solve has failed."""
    (source, target), response, gauge = pinned(setup, optimum), system.response, system.find_gauge()
    doubt = jnp.where(target.open, jnp.fmin(doubt, 1), 0)
    # The potentials of a floating component are measured from their mean, so they stand or fall together.
    doubt = jnp.where(gauge.mean((doubt > MOST_DOUBT).astype(doubt.dtype), jnp.ones_like(doubt)) > 0, 1, doubt)
    rows = response.kernel.sweep(response.scaling * doubt, lambda rows, _: rows, response.weights, rough=True)[0]
    if setup.limits_pairs:
        # The pairs that are not full take what is left of the row's total, with its rounding.
        rows += jnp.finfo(rows.dtype).eps * optimum.source.total / exp(optimum.point.log_scale)
    of_sources = rows * response.weights / jnp.where(response.row_scaling > 0, response.row_scaling, 1)
    return Shift(source.open & (of_sources > MOST_DOUBT), doubt > MOST_DOUBT)
