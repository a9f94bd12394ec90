"""The paper's two algorithms, one step at a time. `solve` loops over these very steps.

Corless, Quinn, Boufelja and Shorten, "Algorithms for constrained optimal transport".

A step works on a `Dual`: the problem with its kernel K in a frame that keeps it from underflowing. `solve` passes its
own, and counts the scalings from that frame. A user's `Problem` is put into one here.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.tree_util import Partial

from jzot._costs import Entries, Pair, call_compiled
from jzot._costs.forms import holding
from jzot._inputs.faults import check_values
from jzot._problem import Problem, check_shapes
from jzot._solution import Plan
from jzot._solver.dual import Dual
from jzot._solver.frame import Absorbed, Frame, exponent
from jzot._solver.marginal import Marginal, log_or_zero
from jzot._solver.setup import Setup
from jzot._tools.pytrees import concrete


class CState(NamedTuple):
    """Algorithm 1's T(l) and v(l), with the logs of the scalings applied so far. The plan has the cost's form."""

    plan: Plan
    target: Array
    log_d1: Array
    log_d2: Array


class DState(NamedTuple):
    """The logs of Algorithm 2's scalings. The plan is `d1[:, None] * K * d2`."""

    log_d1: Array
    log_d2: Array


def c_init(problem: Problem) -> CState:
    """The start of Algorithm 1: T(0) = K = prior * exp(-cost / epsilon), and v(0) = target."""
    refuse_pair_capacity(problem)
    return call_compiled(_in_plain_frame, problem, d_init(problem).log_d2, step=c_start)


def c_update(problem: Problem, state: CState) -> CState:
    """One step of Algorithm 1: scale the rows of the plan, then its columns, and relax the target.

    Like the paper, it works on the plan itself, so it gives NaN if a row of K underflows. `d_update` does not.

    >>> problem = Problem([[0, 0], [0, 0]], [1, 1], [8, 2], epsilon=1, gamma=1)
    >>> [round(total, 3) for total in c_update(problem, c_init(problem)).target.tolist()]
    [2.828, 1.414]
    """
    if not isinstance(dual := problem, Dual):  # a user's call, which comes back here with a frame
        refuse_pair_capacity(problem)
        return call_compiled(_in_plain_frame, problem, state, step=c_update)
    cost, (source, target) = holding(dual.setup.cost, state.plan), dual.potentials(state.log_d1, state.log_d2)

    # c1 = source / (T 1)
    rows = cost.row_sum(_scaled_plan(dual, state))
    log_c1 = dual.source.step(source, log_or_zero(rows, dual.source.open))
    # c2 = (v / (T' c1)) ** (gamma / (1 + gamma)), where v = target * d2 ** (-1 / gamma)
    columns = cost.column_sum(_scaled_plan(dual, state, log_c1))
    log_c2 = dual.target.step(target, log_or_zero(columns, dual.target.open))
    # T = c1 T c2, and v = v * c2 ** (-1 / gamma). That equals the new totals, which also make sense at gamma = 0.
    plan = cost.matrix(_scaled_plan(dual, state, log_c1, log_c2))
    return CState(plan, columns * jnp.exp(log_c2), state.log_d1 + log_c1, state.log_d2 + log_c2)


def d_init(problem: Problem) -> DState:
    """The start of Algorithm 2: all scalings 1."""
    check_shapes(problem)
    if (values := concrete(problem)) is not None:
        check_values(values)
    return DState(*(jnp.zeros(size, problem.dtype) for size in problem.shape))


def d_update(problem: Problem, state: DState) -> DState:
    """One step of Algorithm 2, in logs: `d1 = source / (K d2)`, then `d2 = (target / K' d1) ** (gamma / (1 + gamma))`.

    >>> problem = Problem([[0, 0], [0, 0]], [1, 1], [4, 1], epsilon=1, gamma=1)
    >>> [round(d2, 3) for d2 in jnp.exp(d_update(problem, d_init(problem)).log_d2).tolist()]
    [2.0, 1.0]
    """
    if not isinstance(dual := problem, Dual):  # a user's call, which comes back here with a frame
        check_shapes(problem)
        return call_compiled(_in_fitted_frame, problem, state)
    # d1 = source / (K d2), and the column totals d2 * (K' d1)
    point, _ = dual.evaluate(state.log_d2)
    # d2 = (target / (K' d1)) ** (gamma / (1 + gamma))
    return DState(dual.source_potential(point), state.log_d2 + dual.step(point))


def c_start(dual: Dual, log_d2: Array) -> CState:
    state = CState(None, dual.target.mass, jnp.zeros_like(dual.source.mass), log_d2)  # type: ignore[arg-type]
    return state._replace(plan=dual.setup.cost.knowing(None).matrix(_scaled_plan(dual, state)))


def d_start(dual: Dual, log_d2: Array) -> DState:
    return DState(jnp.zeros_like(dual.source.mass), log_d2)


def refuse_pair_capacity(problem: Problem) -> None:
    check_shapes(problem)
    if problem.pair_capacity is not None:
        raise ValueError(
            "The c-update only scales rows and columns of the plan, so it cannot keep to a pair_capacity. "
            "Use the default method or the d-update."
        )


def _in_plain_frame(problem: Problem, state: Any, step: Callable[[Dual, Any], CState]) -> CState:
    """Nothing is absorbed, so the plan is the paper's own."""
    setup = Setup.of(problem, normalised=False)
    zeros = jnp.zeros_like(setup.target.mass)
    reached, _ = Frame.fitted(lax.stop_gradient(setup), zeros, 1.0)
    ends = (
        Absorbed.of(jnp.zeros_like(side.mass), end.open | (side.least > 0))
        for side, end in zip((setup.source, setup.target), reached, strict=True)
    )
    return step(Dual(setup, Frame(*ends)), state)


def _in_fitted_frame(problem: Problem, state: DState) -> DState:
    """The state's d2 is absorbed, so that the step works however small K is."""
    setup = Setup.of(problem, normalised=False)
    log_d2 = jnp.where(jnp.isfinite(state.log_d2), state.log_d2, 0).astype(setup.cost.dtype)
    fixed, base = lax.stop_gradient((setup, setup.epsilon * log_d2))
    rows = Dual(fixed, Frame.plain(fixed, base)).rows
    dual = Dual(setup, rows.adopt(Frame.fitted(fixed, base, 1.0)[0], rows.blank()))
    new = d_update(dual, DState(state.log_d1, log_d2 - dual.base))  # type: ignore[arg-type]

    def scaling(logs: Array, given: Marginal, reached: Array) -> Array:
        return jnp.where(reached, logs, jnp.where(given.least > 0, jnp.inf, jnp.where(given.open, 0, -jnp.inf)))

    return DState(
        scaling(new.log_d1, setup.source, dual.source.open),
        scaling(new.log_d2 + dual.base, setup.target, dual.target.open),
    )


def _scaled_plan(dual: Dual, state: CState, log_c1: Array | float = 0.0, log_c2: Array | float = 0.0) -> Entries:
    """The entries of `c1[:, None] * T * c2`."""
    log_d2 = state.log_d2 + dual.frame.target.open_peak
    return Entries(
        Partial(_plan_entry, 1 / dual.epsilon),
        (dual.frame.source, state.log_d1, jnp.zeros_like(state.log_d1) + log_c1),
        (dual.frame.target, log_d2, jnp.zeros_like(log_d2) + log_c2),
    )


def _plan_entry(sharpness: Array, pair: Pair, source: tuple, target: tuple) -> Array:
    """A form that stores no plan has T from its scalings, as d1 K d2."""
    plan = pair.kernel
    if plan is None:
        plan = jnp.exp(exponent(sharpness, 1.0, pair, source[0], target[0]) + source[1] + target[1])
    return jnp.exp(source[2]) * plan * jnp.exp(target[2])
