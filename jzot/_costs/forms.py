"""What the solver's entry points need of each form of cost, beyond its arithmetic."""

import dataclasses
from typing import Any

import numpy as np

from jzot._costs.dense_cost import DenseCost
from jzot._costs.interface import Cost
from jzot._costs.pairwise_cost import PairwiseCost
from jzot._costs.sparse_cost import SparseCost
from jzot._pairwise import Pairwise
from jzot._problem import Problem, is_joint
from jzot._sparse import Sparse
from jzot._tools.pytrees import altered

_SIZES = (8, 16, 64, 256)
_PAIRS = (256, 4096, 65536)


def is_computed(problem: Problem) -> bool:
    """Whether each pass computes the costs anew."""
    return isinstance(problem.cost, Pairwise | PairwiseCost)


def holding(cost: Cost, plan: Any) -> Cost:
    """The cost with a plan's entries as its pairs' `known`, if the form stores a plan."""
    if isinstance(cost, DenseCost):
        return dataclasses.replace(cost, held=plan)
    return cost.knowing(plan.values) if isinstance(cost, SparseCost) else cost


def plan_shardings(problem: Problem, by_rows: Any, replicated: Any) -> tuple[Any, Any]:
    """How the plan and the sources' vectors are sharded, if the cost is sharded along its first axis."""
    if isinstance(problem.cost, PairwiseCost):
        return problem.cost.matrix_shardings(by_rows, replicated), by_rows
    return by_rows, replicated if isinstance(problem.cost, Sparse) else by_rows


def padded_cost(problem: Problem) -> tuple[tuple[int, int], dict[str, Any]] | None:
    """For a small stored cost, one of a few standard shapes, and the per-pair arguments padded to it on the host."""
    cost, (m, n) = problem.cost, problem.shape
    if isinstance(cost, PairwiseCost) or is_joint(problem) or max(m, n) > _SIZES[-1]:
        return None
    shape = _next_size(_SIZES, m), _next_size(_SIZES, n)
    per_pair = {name: getattr(problem, name) for name in ("allowed", "prior", "pair_capacity")}
    per_pair = {name: array for name, array in per_pair.items() if array is not None and array.ndim}
    if not isinstance(cost, Sparse):
        per_pair["cost"] = cost
        return shape, {name: pad(array, (m, n), shape) for name, array in per_pair.items()}
    rows, columns = np.asarray(cost.rows), np.asarray(cost.cols)
    # An index that is out of range must stay so.
    if len(rows) > _PAIRS[-1] or rows.max(initial=0) >= m or columns.max(initial=0) >= n:
        return None
    pairs = rows.shape, (_next_size(_PAIRS, len(rows)),)
    values = pad(cost.values, *pairs, np.inf).astype(problem.dtype)
    cost = altered(cost, rows=pad(rows, *pairs), cols=pad(columns, *pairs), values=values, shape=shape)
    return shape, {name: pad(array, *pairs) for name, array in per_pair.items()} | {"cost": cost}


def cropped_plan(problem: Problem, plan: Any) -> Any:
    """The plan of a problem, from that of its padded copy."""
    if isinstance(problem.cost, Sparse):
        # The indices are the plan's own too, or donating it would delete the problem's.
        count = len(problem.cost.values)
        return altered(
            problem.cost, **{name: np.asarray(getattr(plan, name))[:count] for name in ("rows", "cols", "values")}
        )
    return np.asarray(plan)[: problem.shape[0], : problem.shape[1]]


def pad(array: Any, given: tuple[int, ...], shape: tuple[int, ...], filler: float = 0) -> np.ndarray:
    """The array, broadcast to the `given` shape, in the corner of a larger one."""
    padded = np.full(shape, filler, array.dtype)
    padded[tuple(map(slice, given))] = array
    return padded


def _next_size(sizes: tuple[int, ...], size: int) -> int:
    return next(each for each in sizes if each >= size)
