"""`assign`: a plan of whole numbers."""

import math
from typing import Any

import jax
import numpy as np
from jax import Array, lax

from jzot._answers.rounding.nesting import pairs_in_play, partitions
from jzot._answers.rounding.whole import whole_plan
from jzot._costs.listing import stored_size
from jzot._costs.plans import check_form
from jzot._costs.stored import stored_values, with_values
from jzot._costs.storing import MOST_PAIRS, stored_if_small
from jzot._inputs import arrays
from jzot._problem import Problem, check_solution
from jzot._solution import Plan, Solution, Status
from jzot._tools.callback import call_back
from jzot._tools.pytrees import concrete, is_traced


def assign(problem: Problem, solution: Solution, *, key: Array | None = None) -> Plan:
    """The plan rounded to whole numbers, so that its sums are rounded too: the best such plan, or a random one.

    Each entry, each row and column sum, each total and the grand total is the plan's, rounded up or down. What is whole
    to within the solve's accuracy stays so, and whole masses and limits hold exactly. If the plan misses those by whole
    units, as large masses can in float32, entries move by that much more. With no key, it is the rounding with the
    least objective of those that keep every floor and capacity, and in a tie the nearest to the plan.

    The result is an array of the plan's dtype, or a `Sparse` if the cost is one. A `Pairwise` cost is stored, and
    refused beyond 2²⁴ pairs.

    The groups of totals must nest with the rows or with the columns, and have no weights but 0 and 1. Other totals
    raise a `ValueError`, as do limits that no rounding keeps, and a solution that has not converged. Under `jit` or
    `vmap`, the result is then NaN.
    This runs in SciPy on the host, under `jit` by way of a callback. Its derivative is 0.

    Args:
        problem: The problem that was solved.
        solution: Its solution.
        key: One from `jax.random.key`, to draw a random assignment whose expectation is the plan.

    >>> problem = Problem([[0, 1, 2], [0, 2, 3]], [1, 1], [1, 1, 1], epsilon=1, gamma=0, capacity=1)
    >>> assign(problem, solve(problem)).tolist()
    [[0.0, 1.0, 0.0], [1.0, 0.0, 0.0]]
    """
    check_solution(problem, solution)
    check_form(problem, solution.plan)
    if key is not None:
        arrays.check_key(key)
    if (code := concrete(solution.status)) is not None and (status := Status(int(code))) != Status.CONVERGED:
        raise ValueError(
            f"assign needs a solution that has converged, but its status is {status.name}. {status.message}"
        )
    problem, plan = _stored(problem, solution.plan)
    seed = None if key is None else jax.random.bits(key, (4,), np.uint32)
    potentials = (solution.source_potential, solution.target_potential, *solution.total_potentials)
    outcome = solution.residual, solution.status, potentials if solution._linearised else None
    arguments = problem, stored_values(plan), *outcome, seed
    if (known := concrete(arguments)) is not None:
        # With indices of its own, so that donating it leaves the problem's.
        whole = jax.device_put(jax.tree.map(np.array, with_values(known[0].cost, _on_host(*known))))
        if key is None and 0 < (largest := arrays.on_host(known[0].source).max()) < 1:
            arrays.warn(
                f"No source has a mass above {largest:.3g}, so the best whole plan may leave all of them empty. "
                "Count the masses in whole units, such as 1 for each source."
            )
        return whole
    if problem.totals and not is_traced(problem):
        partitions(problem, pairs_in_play(problem))  # for its errors
    return with_values(problem.cost, call_back(_or_nan, arguments[1], *lax.stop_gradient(arguments)))


def _stored(problem: Problem, plan: Any) -> tuple[Problem, Any]:
    if stored_size(problem) is not None:
        return problem, plan
    if math.prod(problem.shape) > MOST_PAIRS:
        raise ValueError(
            f"assign stores a Pairwise cost, and so takes at most {MOST_PAIRS:,} pairs, but the problem has shape "
            f"{problem.shape}. Solve again with a Sparse cost on the pairs that top_k finds, and assign that."
        )
    return stored_if_small(problem), plan.todense()


def _on_host(problem: Problem, plan: Array, residual: Array, status: Array, potentials: Any, seed: Any) -> np.ndarray:
    if status != Status.CONVERGED:
        raise ValueError(Status(int(status)).message)
    return whole_plan(problem, arrays.on_host(plan), float(residual), potentials, jax.tree.map(arrays.on_host, seed))


def _or_nan(*arguments: Any) -> np.ndarray:
    """A callback must neither raise nor call JAX."""
    try:
        return _on_host(*arguments)
    except ValueError:
        return np.full_like(arguments[1], np.nan)
