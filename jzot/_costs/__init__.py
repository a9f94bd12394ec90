"""The three forms of a cost, behind one interface."""

from jzot._costs.compiled import call_compiled, without_closure
from jzot._costs.dense_cost import DenseCost
from jzot._costs.interface import Cost, Entries, Kernel, Pair
from jzot._costs.pairwise_cost import PairwiseCost
from jzot._costs.sparse_cost import SparseCost
from jzot._problem import Problem
from jzot._sparse import Sparse

__all__ = ["Cost", "Entries", "Kernel", "Pair", "call_compiled", "cost_of", "without_closure"]


def cost_of(problem: Problem) -> Cost:
    cost = without_closure(problem).cost
    if isinstance(cost, PairwiseCost):
        return cost.without_padding(problem.source != 0, problem.target != 0)
    if isinstance(cost, Sparse):
        return SparseCost.of(cost, problem.allowed, problem.prior, problem.pair_capacity, problem.dtype)
    return DenseCost(cost, problem.allowed, problem.prior, problem.pair_capacity, problem.dtype)  # type: ignore[arg-type]
