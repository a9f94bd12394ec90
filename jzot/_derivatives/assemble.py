"""The fields of a `Solution`, as differentiable functions of the problem and the motion of its optimum."""

import dataclasses
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array
from jax.tree_util import Partial

from jzot._costs import Entries, Pair, cost_of
from jzot._costs.tiles import reached
from jzot._derivatives.implicit import (
    Footing,
    Motion,
    in_cost_units,
    level_of,
    marginals,
    shift_of,
    whole_potentials,
)
from jzot._derivatives.reverse import reversed_rule
from jzot._derivatives.weak_links import Guards, guarded_masses, guarded_potentials
from jzot._problem import Problem
from jzot._solution import Solution, Status
from jzot._solver.dual.frame import in_play
from jzot._solver.dual.rows import Shift
from jzot._solver.dual.setup import Setup, sides_of
from jzot._solver.optimum import Optimum
from jzot._tools.control import filled, nan_if, with_value
from jzot._tools.precise import exp

RULES: dict[str, tuple[Callable[..., Shift], Callable[..., Shift]]] = {
    "reverse": (reversed_rule(shift_of), reversed_rule(guarded_potentials)),
    "forward": (shift_of, guarded_potentials),
}


def assemble(setup: Setup, footing: Footing, iterations: Array, autodiff: str, guards: Guards) -> Solution:
    moving, guarding = RULES[autodiff]
    setup, priced, footing = guarded_masses(setup, footing) if guards.in_masses else (setup, setup, footing)
    optimum, shift = footing.optimum, moving(setup, footing)
    motion = Motion(shift, level_of(setup, footing, shift))
    potentials = guarding(setup, footing) if guards.of_potentials else in_cost_units(setup, optimum, motion)
    void = nan_if(optimum.verdict.void, setup.cost.dtype)
    unit = setup.unit * void
    plan = optimum.plan.entries(setup, motion.shift, unit)
    spent = Entries(
        Partial(_spent, plan.function), (plan.sources, optimum.frame.source), (plan.targets, optimum.frame.target)
    )
    growth = optimum.plan.log_growth(setup, motion.shift)
    source_total = jnp.where(setup.source.exact, setup.source.mass, optimum.source.total * exp(growth.source))
    target_total = unit * (optimum.target.total * exp(growth.target))
    source_potential, target_potential = (
        void * jnp.where(side.open, potential, -jnp.inf)
        for side, potential in zip((setup.source, setup.target), potentials, strict=True)
    )
    objective = unit * _objective(priced, optimum, motion)
    finite = jnp.isfinite(objective) & jnp.isfinite(target_total.sum())
    status = optimum.verdict.status
    status = jnp.where((status == Status.CONVERGED) & ~finite, jnp.int32(Status.STALLED), status)
    return Solution(
        plan=setup.cost.matrix(plan),
        objective=objective,
        transport_cost=void * setup.cost.total(spent),
        source_marginal=unit * source_total,
        target_marginal=target_total,
        source_potential=source_potential,
        target_potential=target_potential,
        status=status,
        converged=status == Status.CONVERGED,
        iterations=iterations,
        residual=void * optimum.point.residual,
        distortion=0 * void,
    )


def steeply(limits: Array, signs: Array) -> Array:
    """0, with the objective's gradient in limits of 0 that close pairs. The entropy makes it infinite, with this sign.

    A huge number stands for that, so that a limit which is a parameter times 0 does not make the parameter's NaN.
    """
    slopes = signs.astype(limits.dtype) * 2.0 ** (jnp.finfo(limits.dtype).maxexp // 2)
    return jnp.sum(slopes * jnp.where(signs != 0, limits, 0))


def with_prices_of_zeros(problem: Problem, solution: Solution) -> Solution:
    """For the sources and targets that a capacity of 0 closes."""
    objective = solution.objective
    for axis, side in enumerate(sides_of(problem)):
        if side.capacity is not None:
            closed = (side.capacity == 0) & (side.mass > 0) & reached(cost_of(problem))[axis]
            objective += with_value(
                steeply(side.capacity.astype(objective.dtype), -closed.astype(jnp.int8)), filled(objective, 0)
            )
    return dataclasses.replace(solution, objective=objective)


def _spent(plan: Partial, pair: Pair, source: tuple, target: tuple) -> Array:
    return plan(pair, source[0], target[0]) * jnp.where(in_play(pair, source[1], target[1]), pair.cost, 0)


def _dual_value(setup: Setup, optimum: Optimum, motion: Motion) -> Array:
    """The objective by way of the dual, where its error is of second order in the residual."""
    value = -optimum.plan.conjugate(setup, motion.shift, optimum.target.total.sum())
    for marginal, potential, side in zip(
        marginals(setup, optimum),
        whole_potentials(setup, optimum, motion),
        (optimum.source, optimum.target),
        strict=True,
    ):
        value += marginal.value(potential, side.total, side.log_total)
    return setup.epsilon * value


_objective = jax.custom_jvp(_dual_value)


@_objective.defjvp
def _objective_jvp(
    primals: tuple[Setup, Optimum, Motion], tangents: tuple[Setup, Optimum, Motion]
) -> tuple[Array, Array]:
    """The dual is stationary in the potentials, so their tangents, and the linear solve behind them, are not needed.

    They still move under a second derivative, which is why this is a rule and not a `stop_gradient`.
    """
    setup, optimum, motion = primals
    return _objective(*primals), jax.jvp(lambda setup: _dual_value(setup, optimum, motion), (setup,), (tangents[0],))[1]
