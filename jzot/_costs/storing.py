"""Storing a pairwise cost that is small."""

import math
from typing import Any

from jax import Array
from jax.tree_util import Partial

from jzot._costs import Entries, Pair, call_compiled, cost_of, without_closure
from jzot._problem import Problem
from jzot._tools.pytrees import altered
from jzot._tools.sharding import with_automatic_axes

# 64 MB in float32. A solve and its gradient hold a few such arrays.
MOST_PAIRS = 2**24


def stored_if_small(problem: Problem) -> Problem:
    """For a pairwise cost. A sweep over a stored kernel is several times quicker, since it takes no `exp`."""
    if math.prod(problem.shape) > MOST_PAIRS:
        return problem
    traced = without_closure(problem)
    return altered(problem.replace(cost=call_compiled(_store, traced)), _rounding=traced._rounding)


def _store(problem: Problem) -> Array:
    def compute(problem: Any) -> Array:
        return all_costs(cost_of(problem))

    return with_automatic_axes(compute, problem.cost, lambda by_rows, _: by_rows)(problem)


def all_costs(cost: Any) -> Array:
    """The matrix of a pairwise cost."""
    return cost.stored(Entries(Partial(_cost)))


def _cost(pair: Pair, *_: Any) -> Array:
    return pair.cost
