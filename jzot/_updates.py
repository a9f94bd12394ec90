"""The paper's two algorithms, one step at a time. `solve` loops over these very steps.

Corless, Quinn, Boufelja and Shorten, "Algorithms for constrained optimal transport". Scalings are kept as logs.
Its exponent gamma / (1 + gamma) is `pull`, and 1 minus that is `slack`; for its exact sources they are 1 and 0.
`limit` keeps a scaling to any floors and capacities, which the paper does not have.
docs/problem.md maps the other symbols.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jzot._faults.checks import check_values
from jzot._problem import Problem, check_shapes
from jzot._solution import Plan
from jzot._solver.methods.framed import Framed, Scalable, any_problem, in_fitted_frame, in_plain_frame, masses, sweep
from jzot._tools.precise import exp
from jzot._tools.pytrees import concrete


class CState(NamedTuple):
    """Algorithm 1's T(l) and v(l), with the logs of the scalings applied so far. The plan has the cost's form.

    v(l) is only reported: a step takes it from `log_d2`.
    """

    plan: Plan
    target: Array
    log_d1: Array
    log_d2: Array


class DState(NamedTuple):
    """The logs of Algorithm 2's scalings. The plan is `d1[:, None] * K * d2`."""

    log_d1: Array
    log_d2: Array


@any_problem(in_plain_frame)
def c_update(problem: Problem, state: CState) -> CState:
    """One step of Algorithm 1: scale the rows of the plan, then its columns, and relax the target.

    Like the paper, it works on the plan itself, so it gives NaN if a row of K underflows. `d_update` does not.

    >>> problem = Problem([[0, 0], [0, 0]], [1, 1], [8, 2], epsilon=1, gamma=1)
    >>> [round(total, 3) for total in c_update(problem, c_init(problem)).target.tolist()]
    [2.828, 1.414]
    """
    T, (source, target) = Scalable.of(problem, state.plan, state.log_d1, state.log_d2), masses(problem)
    # c1 = source / (T 1)
    log_T_1 = T.log_rows()
    log_c1 = source.limit(source.pull * (source.log_mass - log_T_1) - source.slack * state.log_d1, log_T_1)
    # c2 = (v / T' c1) ** pull, where v = target * d2 ** (-1 / gamma) so far
    log_TT_c1 = T.log_columns(log_c1)
    log_c2 = target.limit(target.pull * (target.log_mass - log_TT_c1) - target.slack * state.log_d2, log_TT_c1)
    # The next v is v * c2 ** (-1 / gamma). That equals c2 * (T' c1), which also holds at gamma = 0.
    v = jnp.where(target.marginal.open, exp(log_c2 + log_TT_c1), 0)
    return CState(T.scaled(log_c1, log_c2), v, state.log_d1 + log_c1, state.log_d2 + log_c2)


@any_problem(in_fitted_frame)
def d_update(problem: Problem, state: DState) -> DState:
    """One step of Algorithm 2, in logs: `d1 = source / (K d2)`, then `d2 = (target / K' d1) ** (gamma / (1 + gamma))`.

    >>> problem = Problem([[0, 0], [0, 0]], [1, 1], [4, 1], epsilon=1, gamma=1)
    >>> [round(d2, 3) for d2 in jnp.exp(d_update(problem, d_init(problem)).log_d2).tolist()]
    [2.0, 1.0]
    """
    source, target = masses(problem)
    log_K_d2, log_KT_d1 = sweep(problem, state.log_d2)  # one pass gives both, as each row's d1 follows from its sum
    log_d1 = source.limit(source.pull * (source.log_mass - log_K_d2), log_K_d2)
    log_d2 = target.limit(target.pull * (target.log_mass - log_KT_d1), log_KT_d1)
    return DState(log_d1, log_d2)


def c_init(problem: Problem) -> CState:
    """The start of Algorithm 1: T(0) = K = prior * exp(-cost / epsilon), and v(0) = target."""
    return in_plain_frame(c_start, problem, d_init(problem).log_d2)


def d_init(problem: Problem) -> DState:
    """The start of Algorithm 2: all scalings 1."""
    check_shapes(problem)
    if (values := concrete(problem)) is not None:
        check_values(values)
    return DState(*(jnp.zeros(size, problem.dtype) for size in problem.shape))


def c_start(problem: Framed, log_d2: Array) -> CState:
    """`c_init`, from any d2."""
    log_d1, _ = d_start(problem, log_d2)
    return CState(Scalable.of(problem, None, log_d1, log_d2).scaled(), problem.dual.target.mass, log_d1, log_d2)


def d_start(problem: Framed, log_d2: Array) -> DState:
    return DState(jnp.zeros_like(problem.dual.source.mass), log_d2)
