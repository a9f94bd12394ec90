"""Derivatives of the optimum from Lemma 2: the d-update is zero there, and stays zero as the problem changes.

One JVP rule states this. It calls the function it defines, so every order of derivative is implicit too, and the
custom VJP is its transpose.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jzot._derivatives.components import components
from jzot._derivatives.linear import Gauge, System
from jzot._solution import Status
from jzot._solver.dual import Dual, Sweep
from jzot._solver.loop import Result
from jzot._solver.marginal import log_or_zero
from jzot._solver.setup import Setup


class Optimum(NamedTuple):
    """The parts of a `Result` that move with the problem. The frame stays put, and the offset takes up its change."""

    offset: Array
    sweep: Sweep
    log_scale: Array
    source_level: Array
    target_level: Array


@jax.custom_jvp
def forward_optimum(setup: Setup, result: Result, tol: Array) -> Optimum:
    levels = (jnp.full_like(side, result.level) for side in (result.sweep.rows, result.offset))
    return Optimum(result.offset, result.sweep, result.log_scale, *levels)


@forward_optimum.defjvp
def _optimum_jvp(
    primals: tuple[Setup, Result, Array], tangents: tuple[Setup, Result, Array]
) -> tuple[Optimum, Optimum]:
    setup, result, tol = primals
    optimum = forward_optimum(setup, result, tol)

    def dual_of(setup: Setup) -> Dual:
        return Dual(setup, result.frame, level=result.level)

    fixed = dual_of(lax.stop_gradient(setup))
    point = fixed.measure(result.offset, result.sweep)
    share, full = point.share, result.full
    source_labels, gauge = _gauge(lax.stop_gradient(setup), fixed, share, full)

    def conditions(dual: Dual, offset: Array) -> tuple[Array, tuple[Sweep, Array]]:
        """Zero at the optimum. On a floating component the step need only be constant, and the mean offset is held."""
        point = dual.evaluate(offset)
        step = jnp.where(dual.target.open, dual.step(point), -offset)
        centred = gauge.ratio(share * (step + offset), share)
        return centred - step, (point.sweep, dual.log_scale)

    _, (shift, direct) = jax.jvp(lambda setup: conditions(dual_of(setup), optimum.offset), (setup,), (tangents[0],))
    dual = dual_of(setup)
    _, linear = jax.linearize(lambda offset: conditions(dual, offset), optimum.offset)
    eps = jnp.finfo(share.dtype).eps
    system = System(fixed.response(point), fixed.slope(point), share, gauge, jnp.clip(tol / 10, 4 * eps, 1e-5))
    offset = lax.custom_linear_solve(lambda z: linear(z)[0], -shift, system.solve, system.solve_transposed)
    # Where there is no optimum there is no derivative.
    offset = offset * jnp.where(result.status >= Status.INFEASIBLE, jnp.nan, 1).astype(share.dtype)
    sweep, log_scale = jax.tree.map(jnp.add, direct, linear(offset)[1])

    def levels(setup: Setup, offset: Array) -> Array:
        return _levels(dual_of(setup), offset, gauge, source_labels, full)

    _, level = jax.jvp(levels, (setup, optimum.offset), (tangents[0], offset))
    return optimum, Optimum(offset, sweep, log_scale, level[source_labels], level)


def _gauge(setup: Setup, dual: Dual, share: Array, full: Array) -> tuple[Array, Gauge]:
    """With exact rows, a component floats if its targets all yield alike, and little: one large gamma, or none."""
    target = dual.target
    source_labels, labels = components(setup.cost, dual.entries, target.open)
    gauge = Gauge(labels, target.open)
    alike = gauge.sum((~(target.exact | full)).astype(jnp.int32)) == 0
    if target.gamma.ndim == 0:
        alike |= (target.gamma > 1) & (gauge.sum(full.astype(jnp.int32)) == 0)
    floating = alike & dual.source.exact & target.open & (gauge.sum(share) > 0)
    return source_labels, gauge._replace(floating=floating)


def _levels(dual: Dual, offset: Array, gauge: Gauge, source_labels: Array, full: Array) -> Array:
    """What to add to a floating component's potentials so that its targets ask for what its sources ship.

    For rigid targets, any amount would do; this is the limit as gamma grows, a weighted mean potential of 0.
    """
    target, potential = dual.target, dual.base + offset
    log_demand = jnp.where(full, target.log_capacity, target.log_mass - potential * target.inverse_gamma)
    demand = jnp.exp(jnp.where(gauge.floating, log_demand, -jnp.inf))
    supply = jax.ops.segment_sum(dual.source.mass, source_labels, len(offset))
    level = target.finite_gamma * log_or_zero(gauge.ratio(demand, supply), gauge.floating)
    return jnp.where(target.exact | full, -gauge.ratio(demand * potential, demand), level)


@jax.custom_vjp
def reverse_optimum(setup: Setup, result: Result, tol: Array) -> Optimum:
    return forward_optimum(setup, result, tol)


def _save(setup: Setup, result: Result, tol: Array) -> tuple[Optimum, tuple[Setup, Result, Array]]:
    return forward_optimum(setup, result, tol), (setup, result, tol)


def _pull_back(saved: tuple[Setup, Result, Array], cotangent: Optimum) -> tuple[Setup, None, None]:
    setup, result, tol = saved
    _, pull_back = jax.vjp(lambda setup: forward_optimum(setup, result, tol), setup)
    return pull_back(cotangent)[0], None, None


reverse_optimum.defvjp(_save, _pull_back)

RULES: dict[str, Callable[..., Optimum]] = {"reverse": reverse_optimum, "forward": forward_optimum}
