"""Derivatives of the optimum, from the paper's Lemma 2.

A plan T = d1 K d2 is optimal if and only if neither half of Algorithm 2 would change it:

    row step    = pull1 * log(source / T 1)  - slack1 * log d1 = 0
    column step = pull2 * log(target / T' 1) - slack2 * log d2 = 0

where pull = gamma / (1 + gamma) and slack = 1 - pull. An entry that a limit holds counts as exact at that limit. Both
equations stay true as the problem moves. So if a change of the problem alone moves the steps by r and c, then the
changes a of log d1 and b of log d2 satisfy

    r + A a + B b = 0
    c + C a + D b = 0

with A, B, C and D the steps' derivatives in the potentials. A is diagonal, so the rows can be eliminated:

    a = -(r + B b) / A
    (C B / A - D) b = c - C r / A

That matrix is `I - slope * P`, the one that Newton's method solves with. One JVP rule states all this. It calls the
function that it defines, so every order of derivative is implicit too, and the custom VJP is its transpose.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jzot._derivatives.gauge import Gauge, NoGauge
from jzot._derivatives.linear import System
from jzot._multiscale import Sketch, sketched
from jzot._solution import Status
from jzot._solver.dual.function import Dual
from jzot._solver.dual.marginal import Marginal
from jzot._solver.dual.response import Response
from jzot._solver.dual.rows import Shift
from jzot._solver.dual.setup import Setup
from jzot._solver.optimum import Optimum
from jzot._tools.control import batched_like, filled, nan_if, reduce_together


class Motion(NamedTuple):
    """How far the optimal potentials are from those that the solver found. That is 0; only its derivatives count."""

    shift: Shift  # the part that moves the plan
    level: Shift  # the gauge's part, which does not


class Footing(NamedTuple):
    """The point at which derivatives are taken, and how far it can be trusted."""

    optimum: Optimum
    tol: Array
    polished: Array  # whether Newton's step is short too, except where the potentials are uncertain
    uncertain: Shift  # masks

    @classmethod
    def rough(cls, optimum: Optimum, tol: Array) -> "Footing":
        nowhere = Shift(*(jnp.zeros(side.potential.shape, bool) for side in (optimum.source, optimum.target)))
        return batched_like(cls(optimum, tol, jnp.array(False), nowhere), optimum.verdict.status)


def potentials(setup: Setup, optimum: Optimum, shift: Shift) -> Shift:
    """log d1 and log d2. What the frame has absorbed is in the cost's units, so in logs it moves with epsilon."""
    change, (source, target) = 1 / setup.epsilon - 1 / optimum.epsilon, optimum.frame
    return Shift(
        optimum.source.potential + shift.source - jnp.where(source.open, source.base, 0) * change,
        optimum.target.potential + shift.target + jnp.where(target.open, target.base, 0) * change,
    )


def whole_potentials(setup: Setup, optimum: Optimum, motion: Motion) -> Shift:
    return potentials(setup, optimum, jax.tree.map(jnp.add, motion.shift, motion.level))


def in_cost_units(setup: Setup, optimum: Optimum, motion: Motion) -> Shift:
    return Shift(*(setup.epsilon * potential for potential in whole_potentials(setup, optimum, motion)))


def marginals(setup: Setup, optimum: Optimum) -> tuple[Marginal, Marginal]:
    """Both sides, without the entries that have no allowed pair."""
    source, target = optimum.frame
    return setup.source._replace(open=source.open), setup.target._replace(open=target.open)


def pinned(setup: Setup, optimum: Optimum) -> tuple[Marginal, Marginal]:
    source, target = marginals(setup, optimum)
    return (
        source.pinned(optimum.source.potential, optimum.source.log_total),
        target.pinned(optimum.target.potential, optimum.target.log_total),
    )


def _steps(setup: Setup, optimum: Optimum, shift: Shift) -> Shift:
    """The left sides of Lemma 2. A closed entry's equation holds it still."""
    (source, target), (log_d1, log_d2) = pinned(setup, optimum), potentials(setup, optimum, shift)
    growth = optimum.plan.log_growth(setup, shift)
    return Shift(
        jnp.where(source.open, source.step(log_d1, optimum.source.log_total + growth.source), -shift.source),
        jnp.where(target.open, target.step(log_d2, optimum.target.log_total + growth.target), -shift.target),
    )


def _nothing(footing: Footing) -> Shift:
    return Shift(filled(footing.optimum.source.potential, 0), filled(footing.optimum.target.potential, 0))


@jax.custom_jvp
def shift_of(setup: Setup, footing: Footing) -> Shift:
    return _nothing(footing)


@shift_of.defjvp
def _shift_jvp(primals: tuple[Setup, Footing], tangents: tuple[Setup, Footing]) -> tuple[Shift, Shift]:
    setup, footing = primals
    optimum, here = footing.optimum, shift_of(setup, footing)

    r, c = jax.jvp(lambda setup: _steps(setup, optimum, here), (setup,), (tangents[0],))[1]
    _, in_sources = jax.linearize(lambda a: _steps(setup, optimum, here._replace(source=a)), here.source)  # A and C
    _, in_targets = jax.linearize(lambda b: _steps(setup, optimum, here._replace(target=b)), here.target)  # B and D
    diagonal = in_sources(jnp.ones_like(here.source)).source
    # An exact row whose pairs are all full has no curvature, and its potential no effect.
    diagonal = jnp.where(diagonal < -(jnp.finfo(diagonal.dtype).tiny ** 0.5), diagonal, -1)

    def eliminated(b: Array) -> Array:
        rows, columns = in_targets(b)
        return in_sources(rows / diagonal).target - columns

    fixed = lax.stop_gradient(setup)
    system = system_at(fixed, footing, sketch_at(fixed, footing))
    b = lax.custom_linear_solve(eliminated, c - in_sources(r / diagonal).target, system.solve, system.solve_transposed)
    # Where there is no optimum there is no derivative.
    b = b * nan_if(optimum.verdict.status >= Status.INFEASIBLE, b.dtype)
    return here, Shift(-(r + in_targets(b).source) / diagonal, b)


@jax.custom_jvp
def level_of(setup: Setup, footing: Footing, shift: Shift) -> Shift:
    """It has a rule of its own, so that a derivative of the plan alone need not look for floating components."""
    return _nothing(footing)


@level_of.defjvp
def _level_jvp(primals: tuple[Setup, Footing, Shift], tangents: tuple[Setup, Footing, Shift]) -> tuple[Shift, Shift]:
    setup, footing, shift = primals
    optimum, gauge = footing.optimum, gauge_at(lax.stop_gradient(setup), footing.optimum)

    def level(setup: Setup, shift: Shift) -> Shift:
        return gauge.level(*pinned(setup, optimum), potentials(setup, optimum, shift).target)

    return level_of(*primals), jax.jvp(level, (setup, shift), (tangents[0], tangents[2]))[1]


def _response(setup: Setup, optimum: Optimum) -> Response:
    return Dual(setup, optimum.frame).rows.response(optimum.point.sweep, optimum.point.offset)


def gauge_at(setup: Setup, optimum: Optimum) -> Gauge | NoGauge:
    if setup.soft_targets:
        return NoGauge()
    gamma = setup.target.gamma
    firm_alike = gamma > 1 if gamma is not None and gamma.ndim == 0 and not setup.limits_pairs else jnp.array(False)
    return Gauge.of(_response(setup, optimum), *pinned(setup, optimum), firm_alike)


def system_at(setup: Setup, footing: Footing, sketch: Sketch | None = None) -> System:
    optimum, tol, polished, uncertain = footing
    (_, target), eps = pinned(setup, optimum), jnp.finfo(tol.dtype).eps
    ridged = uncertain.target | ~polished
    careful = jnp.any(target.open & ~ridged)
    tolerance = jnp.where(careful, eps, jnp.clip(tol * _cancellation(optimum, tol), 4 * eps, 0.01))
    slope = jnp.where(target.open, target.pull, 0).astype(tol.dtype)
    find_gauge = functools.partial(gauge_at, setup, optimum)
    return System(_response(setup, optimum), slope, find_gauge, tolerance, ridged, careful, sketch)


def sketch_at(setup: Setup, footing: Footing, needed: Array | bool = True) -> Sketch | None:
    """It takes a pass over the pairs, and serves the systems at nearby points too."""
    if not setup.sketched:
        return None
    system = system_at(setup, footing)
    return sketched(*lax.stop_gradient((setup, footing.optimum, system.response.column, system.slope)), needed)


def _cancellation(optimum: Optimum, tol: Array) -> Array:
    """A loss that holds the cost also holds the potentials, which drop out of its gradient but not out of its error."""
    share, potential = optimum.point.column / optimum.point.total, optimum.target.potential
    (mean,) = reduce_together([share * potential], rough=True)
    (spread,) = reduce_together([share * abs(potential - mean)], rough=True)
    return jnp.fmax(10 / jnp.maximum(spread, 10), 1e-5 / jnp.maximum(tol, 1e-4))
