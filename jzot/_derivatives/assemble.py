"""The fields of a `Solution`, as differentiable functions of the problem and its optimum."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.tree_util import Partial

from jzot._costs import Entries, Pair
from jzot._derivatives.implicit import Optimum
from jzot._solution import Solution, Status
from jzot._solver.frame import Frame, is_allowed
from jzot._solver.loop import Result
from jzot._solver.marginal import log_or_zero
from jzot._solver.setup import Setup


class Side(NamedTuple):
    """The optimum on one side, in the setup's unit of mass."""

    scaling: Array
    total: Array
    potential: Array  # in log units
    full: Array


def assemble(setup: Setup, result: Result, iterations: Array, optimum: Optimum) -> Solution:
    frame, epsilon, scale = result.frame, setup.epsilon, jnp.exp(optimum.log_scale)
    rows, scaling, sums = optimum.sweep

    log_rows = log_or_zero(rows, frame.source.open) + frame.source.open_lift + optimum.source_level
    potential = setup.source.log_mass + jnp.log(setup.unit) - log_rows - frame.source.base / epsilon
    total = jnp.where(setup.source.exact, setup.source.mass, scale * scaling * rows)
    source = Side(scaling, total, jnp.where(frame.source.open, setup.source.pull * potential, 0), jnp.array(False))

    potential = frame.target.base / epsilon + optimum.target_level + optimum.offset
    scaling = jnp.exp(optimum.offset + frame.target.open_lift)
    target = Side(scaling, scale * scaling * sums, jnp.where(frame.target.open, potential, 0), result.full)

    void = jnp.where(result.faulty, jnp.nan, 1).astype(epsilon.dtype)
    unit = setup.unit * void
    plan = frame.plan(epsilon, unit * scale, source.scaling, target.scaling)
    objective = unit * _objective(setup, Held(frame, epsilon, scale, source, target))
    finite = jnp.isfinite(objective) & jnp.isfinite(unit * target.total.sum())
    status = jnp.where((result.status == Status.CONVERGED) & ~finite, jnp.int32(Status.STALLED), result.status)
    return Solution(
        plan=setup.cost.matrix(plan),
        objective=objective,
        transport_cost=void * setup.cost.total(plan._replace(function=Partial(_spent, plan.function))),
        source_marginal=unit * source.total,
        target_marginal=unit * target.total,
        source_potential=void * jnp.where(setup.source.open, epsilon * source.potential, -jnp.inf),
        target_potential=void * jnp.where(setup.target.open, epsilon * target.potential, -jnp.inf),
        status=status,
        converged=status == Status.CONVERGED,
        iterations=iterations,
        residual=void * result.residual,
    )


def _spent(plan: Partial, pair: Pair, source: tuple, target: tuple) -> Array:
    return plan(pair, source, target) * jnp.where(is_allowed(pair, source[0], target[0]), pair.cost, 0)


class Held(NamedTuple):
    """The dual variables, which the objective's derivative holds still."""

    frame: Frame
    epsilon: Array
    scale: Array
    source: Side
    target: Side


def _dual_value(setup: Setup, held: Held, mass: Array) -> Array:
    # The frame's bases are in the cost's units, so in log units they move with epsilon.
    change = 1 / setup.epsilon - 1 / held.epsilon
    value = -mass
    for marginal, side, frame, sign in (
        (setup.source, held.source, held.frame.source, -1),
        (setup.target, held.target, held.frame.target, 1),
    ):
        potential = side.potential + sign * jnp.where(frame.open, frame.base, 0) * change
        value += marginal._replace(open=frame.open).value(potential, side.total, side.full)
    return setup.epsilon * value


@jax.custom_jvp
def _objective(setup: Setup, held: Held) -> Array:
    """The dual's value, whose error is of second order in the residual."""
    return _dual_value(setup, held, held.target.total.sum())


@_objective.defjvp
def _objective_jvp(primals: tuple[Setup, Held], tangents: tuple[Setup, Held]) -> tuple[Array, Array]:
    """The dual is stationary in its variables, so their tangents, and the linear solve behind them, are not needed.

    They still move under a second derivative, which is why this is a rule and not a `stop_gradient`.
    """
    setup, held = primals

    def value(setup: Setup) -> Array:
        plan: Entries = held.frame.plan(setup.epsilon, held.scale, held.source.scaling, held.target.scaling)
        return _dual_value(setup, held, setup.cost.total(plan))

    return _objective(setup, held), jax.jvp(value, (setup,), (tangents[0],))[1]
