"""The pairs that may carry mass."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.tree_util import Partial

from jzot._costs import Cost, Entries, Pair, cost_of
from jzot._costs.stored import stored_values
from jzot._problem import Problem


class Support(NamedTuple):
    """Its arrays have an entry for each pair that the dense or sparse cost stores."""

    cost: Cost
    open: Array

    @classmethod
    def of(cls, problem: Problem) -> "Support":
        cost, ends = cost_of(lax.stop_gradient(problem)), (problem.source != 0, problem.target != 0)
        return cls(cost, stored_values(cost.matrix(Entries(Partial(_is_open), *ends))))

    def only(self, values: Array) -> Array:
        return jnp.where(self.open, values, 0)

    def outer(self, function: Callable[[Any, Any], Array], sources: Any, targets: Any) -> Array:
        """`function(sources[i], targets[j])` on the open pairs."""
        entries = Entries(lambda _, source, target: function(source, target), sources, targets)
        return self.only(stored_values(self.cost.matrix(entries)))

    def matrix(self, values: Array) -> Any:
        """In the form of a plan."""
        return self.cost.matrix(Entries(lambda *_: values))

    def sums(self, values: Array) -> tuple[Array, Array]:
        """Of each row and each column."""
        matrix = self.matrix(values)
        if values.ndim == 2:
            return matrix.sum(axis=1), matrix.sum(axis=0)
        return matrix @ jnp.ones(matrix.shape[1], values.dtype), matrix.T @ jnp.ones(matrix.shape[0], values.dtype)


def _is_open(pair: Pair, source: Array, target: Array) -> Array:
    return pair.allowed & source & target


def inner(left: Array, right: Array) -> Array:
    return (left * right).sum()
