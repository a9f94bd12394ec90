"""`log_plan`: the plan's logarithm, from the potentials."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.tree_util import Partial

from jzot._answers.potentials import Potentials, check_potentials, group_factors, potentials_of, term_of
from jzot._costs import Entries, Pair, call_compiled, cost_of, without_closure
from jzot._costs.forms import plan_shardings
from jzot._costs.plans import as_logs, beside, check_form, inside, look_up, stores_nan
from jzot._costs.tiles import Tiling, in_layout, reached
from jzot._faults.checks import check_values
from jzot._inputs import arrays
from jzot._inputs.arrays import ArrayLike
from jzot._problem import Problem
from jzot._solution import Plan, Solution
from jzot._tools.control import nan_if, with_value
from jzot._tools.precise import log
from jzot._tools.pytrees import concrete, is_traced
from jzot._tools.sharding import with_automatic_axes


def log_plan(
    problem: Problem, solution: Solution, rows: ArrayLike | None = None, cols: ArrayLike | None = None
) -> Plan:
    """The logarithm of the plan, in the plan's form. It is finite where that underflows, and so is its gradient.

    It is `-inf` on forbidden pairs, and on those of a source or target without mass. Bad input raises a `ValueError`.
    Under `jit` or `vmap` an index out of range cannot, and gives NaN.

    Args:
        problem: The problem that was solved.
        solution: Its solution.
        rows: Integers from 0 that broadcast with `cols`, to get an array of just those pairs.
        cols: Their targets. With a `Pairwise` cost, no other pair is computed.

    >>> problem = Problem([[0, 1], [1, 0]], [1, 1], [1, 1], epsilon=1e-3, gamma=jnp.inf)
    >>> log_plan(problem, solve(problem), [0, 0], [0, 1]).round().tolist()
    [0.0, -1000.0]
    """
    check_potentials(problem, solution)
    check_form(problem, solution.plan)
    pairs, problem = _read_pairs(problem, rows, cols), without_closure(problem)
    logs, unsound = call_compiled(_logs, problem, potentials_of(problem, solution), lax.stop_gradient(solution), pairs)
    if concrete(unsound):
        check_values(lax.stop_gradient(problem))
        raise ValueError(
            "The solution's potentials do not give its plan under this problem's cost and epsilon. Pass the problem "
            "that was solved, by solve: the potentials of gromov_wasserstein belong to another cost. If this is it, "
            f"{problem.dtype} has lost their digits: lower gamma, take any large offset off the cost, or use float64."
        )
    return logs


def _read_pairs(problem: Problem, rows: Any, cols: Any) -> tuple[Any, Any] | None:
    if rows is None and cols is None:
        return None
    if rows is None or cols is None:
        raise TypeError("log_plan takes both rows and cols, or neither. For whole rows, give rows[:, None], arange(n).")
    rows, cols = _read_index("rows", rows, problem.shape[0]), _read_index("cols", cols, problem.shape[1])
    try:
        np.broadcast_shapes(rows.shape, cols.shape)
    except ValueError:
        raise ValueError(f"rows and cols must broadcast, but have the shapes {rows.shape} and {cols.shape}.") from None
    return rows, cols


def _read_index(name: str, value: Any, size: int) -> arrays.Numbers:
    if any(isinstance(leaf, str) for leaf in jax.tree.leaves(value)):
        raise TypeError(f"{name} must hold positions from 0, not labels. An index of pandas has get_indexer for that.")
    index = arrays.indices(name, arrays.numbers(name, value))
    if not is_traced(index):
        known = arrays.on_host(index)
        arrays.refuse(name, known, (known < 0) | (known >= size), f"is out of range: it must lie in 0 to {size - 1}")
    return index


def _logs(problem: Problem, potentials: Potentials, solution: Solution, pairs: Any) -> tuple[Any, Array]:
    """Those of the pairs, or of all; and whether any is NaN."""

    def compute(problem: Problem, potentials: Potentials, solution: Solution, pairs: Any) -> tuple[Any, Array]:
        if pairs is None:
            logs = as_logs(_matrix(problem, potentials, solution, whole=True))
            return logs, stores_nan(logs)
        rows, columns = jnp.broadcast_arrays(*pairs)
        astray = ~inside(problem.shape, rows, columns)
        rows, columns = (jnp.where(astray, 0, index).ravel() for index in (rows, columns))
        found = look_up(_matrix(problem, potentials, solution, whole=False), rows, columns, -np.inf)
        return jnp.where(astray, nan_if(astray, found.dtype), found.reshape(astray.shape)), stores_nan(found)

    def shardings(by_rows: Any, replicated: Any) -> Any:
        return replicated if pairs is not None else (plan_shardings(problem, by_rows, replicated)[0], replicated)

    return with_automatic_axes(compute, problem.cost, shardings)(problem, potentials, solution, pairs)


def _matrix(problem: Problem, potentials: Potentials, solution: Solution, whole: bool) -> Any:
    cost = cost_of(problem)
    f, g, epsilon = (jnp.asarray(each, cost.dtype) for each in (potentials.source, potentials.target, problem.epsilon))
    # A point without an allowed pair may have no derivative. Finding those takes a pass, which a few pairs are spared.
    if whole and (real := cost.without_padding(*(ends := reached(cost)))) is not cost:
        cost, f, g = real, jnp.where(ends[0], f, -jnp.inf), jnp.where(ends[1], g, -jnp.inf)
    groups = list(map(group_factors, problem.totals or (), potentials.totals))
    extras = jax.tree.map(lambda array: in_layout(cost, array.astype(cost.dtype)), (problem.pair_floor, groups))
    cost, masses = beside(cost, solution.plan)
    entry = Partial(_log_entry, epsilon, solution.converged, masses.function)
    return Tiling(cost, None).matrix(Entries(entry, (f, masses.sources), (g, masses.targets)), extras)


def _log_entry(
    epsilon: Array, converged: Array, plan: Partial, pair: Pair, source: tuple, target: tuple, extras: tuple
) -> Array:
    """Pickled pairwise results name this."""
    floor, groups = extras
    terms = [target[0], -pair.cost, source[0], *(term_of(*factors) for factors in groups)]
    closed = functools.reduce(jnp.logical_or, (term == -jnp.inf for term in terms))
    terms = [jnp.where(closed, 0, term) for term in terms]
    logs = sum(terms) / epsilon + jnp.where(closed, 0, pair.log_prior)

    mass = plan(lax.stop_gradient(pair), source[1], target[1]).astype(logs.dtype)
    for limit, holds in ((floor, jnp.less_equal), (pair.capacity, jnp.greater_equal)):
        if limit is not None:
            held = (limit > 0) & holds(mass, limit)
            logs = jnp.where(held, log(jnp.where(held, limit, 1)), logs)
    value = _refined(*lax.stop_gradient((logs, mass, sum(map(abs, terms)) / epsilon)), converged)
    return jnp.where(closed, nan_if(closed & (mass != 0), logs.dtype) * -jnp.inf, with_value(logs, value))


def _refined(logs: Array, mass: Array, size: Array, converged: Array) -> Array:
    """Terms of a large size lose digits in their sum. The plan gives those back, unless it has underflowed.

    The result is NaN if too few are left, or if the two differ by more than rounding although the solve converged.
    """
    limits = jnp.finfo(logs.dtype)
    doubt, normal = 8 * limits.eps * (1 + size), ~(mass < limits.tiny)  # some twenty times the usual error
    known = jnp.where(normal, log(mass.clip(limits.tiny)), logs)
    sound = jnp.where(normal, (abs(known - logs) <= 0.1 + doubt) | ~converged, 2 * doubt <= abs(logs).clip(1))
    return jnp.where(converged, known.clip(logs - doubt, logs + doubt), known) * nan_if(~sound, logs.dtype)
