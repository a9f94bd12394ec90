"""`log_plan`: the plan's logarithm, where the plan underflows too."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jzot._answers.levels.settlement import OPEN_LEVEL, Settlement, settle, tied
from jzot._answers.logarithm import log_matrix
from jzot._answers.potentials import Potentials, check_potentials, refuse_potentials
from jzot._costs import call_compiled, without_closure
from jzot._costs.forms import plan_shardings
from jzot._costs.plans import as_logs, check_form, inside, look_up, stores_nan
from jzot._inputs import arrays
from jzot._inputs.arrays import ArrayLike
from jzot._problem import Problem
from jzot._solution import ConvergenceWarning, Plan, Solution
from jzot._tools.control import nan_if
from jzot._tools.cotangents import sparing_zeros
from jzot._tools.pytrees import concrete, is_traced
from jzot._tools.sharding import with_automatic_axes


def log_plan(
    problem: Problem, solution: Solution, rows: ArrayLike | None = None, cols: ArrayLike | None = None
) -> Plan:
    """The logarithm of the plan, in the plan's form. It is finite where that underflows, and so is its gradient.

    It is `-inf` on forbidden pairs, and on those of a source or target without mass. Bad input raises a `ValueError`.
    Under `jit` or `vmap` an index out of range cannot, and gives NaN.

    It is the optimum's even between blocks of a sharp plan that exchange less mass than the residual. Where that cannot
    be settled, an eager call emits a `ConvergenceWarning`, and a gradient that depends on it is NaN.

    Args:
        problem: The problem that was solved.
        solution: Its solution.
        rows: Integers from 0 that broadcast with `cols`, to get an array of just those pairs.
        cols: Their targets.

    >>> problem = Problem([[0, 1], [1, 0]], [1, 1], [1, 1], epsilon=1e-3, gamma=jnp.inf)
    >>> log_plan(problem, solve(problem), [0, 0], [0, 1]).round().tolist()
    [0.0, -1000.0]
    """
    check_potentials(problem, solution)
    check_form(problem, solution.plan)
    pairs, problem = _read_pairs(problem, rows, cols), without_closure(problem)
    settlement = settle(problem, solution)
    logs, unsound = call_compiled(_logs, problem, Potentials.of(solution), settlement, pairs)
    if concrete(unsound):
        refuse_potentials(problem)
    if settlement.levels is not None and bool(concrete(settlement.levels.open)):
        arrays.warn(f"log_plan may be far off on pairs with next to no mass. {OPEN_LEVEL}", ConvergenceWarning)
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


def _logs(problem: Problem, own: Potentials, settlement: Settlement, pairs: Any) -> tuple[Any, Array]:
    """Those of the pairs, or of all; and whether any is NaN."""

    def compute(problem: Problem, own: Potentials, settlement: Settlement, pairs: Any) -> tuple[Any, Array]:
        logs = functools.partial(logs_of, own, settlement, pairs)
        return sparing_zeros(logs, problem, member=settlement.solution.status)

    def logs_of(own: Potentials, settlement: Settlement, pairs: Any, problem: Problem) -> tuple[Any, Array]:
        potentials, level = tied(problem, own, settlement)
        logs = log_matrix(problem, potentials, settlement.solution, level, whole=pairs is None)
        if pairs is None:
            return as_logs(logs), stores_nan(logs)
        rows, columns = jnp.broadcast_arrays(*pairs)
        astray = ~inside(problem.shape, rows, columns)
        rows, columns = (jnp.where(astray, 0, index).ravel() for index in (rows, columns))
        found = look_up(logs, rows, columns, -np.inf)
        return jnp.where(astray, nan_if(astray, found.dtype), found.reshape(astray.shape)), stores_nan(found)

    def shardings(by_rows: Any, replicated: Any) -> Any:
        return replicated if pairs is not None else (plan_shardings(problem, by_rows, replicated)[0], replicated)

    return with_automatic_axes(compute, problem.cost, shardings)(problem, own, settlement, pairs)
