"""Arrays with one entry for each pair that a dense or sparse cost stores."""

from typing import Any

from jax import Array

from jzot._problem import Problem
from jzot._sparse import Sparse
from jzot._tools.pytrees import altered


def stored_values(matrix: Any) -> Array:
    """The entries of a dense or sparse cost or plan."""
    return matrix.values if isinstance(matrix, Sparse) else matrix


def with_values(matrix: Any, values: Any) -> Array | Sparse:
    return altered(matrix, values=values) if isinstance(matrix, Sparse) else values


def with_stored_costs(problem: Problem, values: Array) -> Problem:
    return altered(problem, cost=with_values(problem.cost, values))
