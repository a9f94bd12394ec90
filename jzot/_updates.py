"""The paper's two algorithms, one step at a time, for a loop of your own.

Corless, Quinn, Boufelja and Shorten, "Algorithms for constrained optimal transport".
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jzot._costs import Entries, Pair, cost_of
from jzot._inputs.faults import check_values
from jzot._pairwise import Pairwise
from jzot._problem import Problem, check_shapes
from jzot._solver.marginal import Marginal, log_or_zero
from jzot._sparse import Sparse
from jzot._tools.pytrees import concrete


class CState(NamedTuple):
    """Algorithm 1's T(l) and v(l), with the logs of the scalings applied so far."""

    plan: Array
    target: Array
    log_d1: Array
    log_d2: Array


class DState(NamedTuple):
    """The logs of Algorithm 2's scalings. The plan is `d1[:, None] * K * d2`."""

    log_d1: Array
    log_d2: Array


def c_init(problem: Problem) -> CState:
    """The start of Algorithm 1: T(0) = K = prior * exp(-cost / epsilon), and v(0) = target."""
    scalings = d_init(problem)
    log_kernel, _, target = _parts(problem)
    return CState(jnp.exp(log_kernel), target.mass, *scalings)


def c_update(problem: Problem, state: CState) -> CState:
    """One step of Algorithm 1: scale the rows of the plan, then its columns, and relax the target.

    Like the paper, it works on the plan itself, so it gives NaN if a row of K underflows. `d_update` does not.

    >>> problem = Problem([[0, 0], [0, 0]], [1, 1], [8, 2], epsilon=1, gamma=1)
    >>> [round(total, 3) for total in c_update(problem, c_init(problem)).target.tolist()]
    [2.828, 1.414]
    """
    _, source, target = _parts(problem)
    log_c1 = source.step(state.log_d1, log_or_zero(state.plan.sum(axis=1), source.open))
    plan = jnp.exp(log_c1)[:, None] * state.plan
    log_c2 = target.step(state.log_d2, log_or_zero(plan.sum(axis=0), target.open))
    plan = plan * jnp.exp(log_c2)[None, :]
    # The paper's v * c2 ** (-1 / gamma) equals these totals, which also make sense at gamma = 0.
    return CState(plan, plan.sum(axis=0), state.log_d1 + log_c1, state.log_d2 + log_c2)


def d_init(problem: Problem) -> DState:
    """The start of Algorithm 2: all scalings 1."""
    _, source, target = _parts(problem)
    if (values := concrete(problem)) is not None:
        with jax.ensure_compile_time_eval():
            check_values(values)
    return DState(jnp.zeros_like(source.mass), jnp.zeros_like(target.mass))


def d_update(problem: Problem, state: DState) -> DState:
    """One step of Algorithm 2, in logs: `d1 = source / (K d2)`, then `d2 = (target / K' d1) ** (gamma / (1 + gamma))`.

    >>> problem = Problem([[0, 0], [0, 0]], [1, 1], [4, 1], epsilon=1, gamma=1)
    >>> [round(d2, 3) for d2 in jnp.exp(d_update(problem, d_init(problem)).log_d2).tolist()]
    [2.0, 1.0]
    """
    log_kernel, source, target = _parts(problem)
    log_d1 = _best_scaling(source, log_kernel + state.log_d2[None, :], problem.source)
    return DState(log_d1, _best_scaling(target, log_kernel.T + log_d1[None, :], problem.target))


def _best_scaling(marginal: Marginal, logs: Array, mass: Array) -> Array:
    log_sums = jax.nn.logsumexp(jnp.where(marginal.open[:, None], logs, 0), axis=1)
    closed = mass == 0 if marginal.capacity is None else (mass == 0) | (marginal.capacity == 0)
    return jnp.where(closed, -jnp.inf, marginal.step(jnp.zeros_like(log_sums), log_sums))


def _parts(problem: Problem) -> tuple[Array, Marginal, Marginal]:
    """log K, and the two marginals with everything closed that is relaxed and has no allowed pair."""
    check_shapes(problem)
    if isinstance(problem.cost, Sparse | Pairwise):
        raise TypeError("The single steps need a dense cost. Use solve(problem, method='c-update' or 'd-update').")
    cost = cost_of(problem)
    values = problem.source, problem.source_gamma, problem.target, problem.gamma, problem.capacity, problem.epsilon
    *sides, epsilon = jax.tree.map(lambda value: jnp.asarray(value, cost.dtype), values)
    source, target = Marginal.of(*sides[:2]), Marginal.of(*sides[2:])

    def log_entry(pair: Pair, source_open: Array, target_open: Array) -> Array:
        allowed = (pair.cost != jnp.inf) & source_open & target_open
        return jnp.where(allowed, pair.log_prior - jnp.where(allowed, pair.cost, 0) / epsilon, -jnp.inf)

    log_kernel = cost.matrix(Entries(log_entry, source.open, target.open))
    source, target = (
        side._replace(open=side.open & (side.exact | jnp.any(log_kernel != -jnp.inf, axis)))
        for side, axis in ((source, 1), (target, 0))
    )
    return log_kernel, source, target
