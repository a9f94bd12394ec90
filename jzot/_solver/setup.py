"""The problem as the solver sees it: one dtype, masses in units of the sources' total, any form of cost."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jzot._costs import Cost, cost_of
from jzot._inputs import arrays
from jzot._problem import Problem
from jzot._solver.marginal import Marginal


class Setup(NamedTuple):
    cost: Cost
    source: Marginal
    target: Marginal
    epsilon: Array
    unit: Array

    @classmethod
    def of(cls, problem: Problem) -> "Setup":
        cost = cost_of(problem)
        source, target, epsilon, gamma, source_gamma = (
            jnp.asarray(value, cost.dtype)
            for value in (problem.source, problem.target, problem.epsilon, problem.gamma, problem.source_gamma)
        )
        unit = lax.stop_gradient(jnp.where(source.sum() > 0, source.sum(), 1))
        # A mass of zero stays out, and so has no derivative.
        source = jnp.where(source > 0, source / unit, 0)
        # A target that underflows in this unit must stay open: it may be all that some source can reach.
        target = jnp.where(target > 0, jnp.maximum(target / unit, jnp.finfo(unit.dtype).tiny), 0)
        # The totals of a balanced problem may differ by rounding, which no plan could make up.
        rescale = is_balanced(problem) & (target.sum() > 0)
        target = target * jnp.where(rescale, source.sum() / jnp.where(rescale, target.sum(), 1), 1)
        capacity = None
        if problem.capacity is not None:
            # A firm target either fits its capacity or makes the problem infeasible; its rule ignores it.
            capacity = jnp.where(gamma == jnp.inf, jnp.inf, jnp.asarray(problem.capacity, cost.dtype))
            capped = capacity < jnp.inf
            capacity = jnp.where(capped, jnp.where(capped, capacity, 0) / unit, jnp.inf)
            capacity = jnp.broadcast_to(capacity, target.shape)
        return cls(cost, Marginal.of(source, source_gamma), Marginal.of(target, gamma, capacity), epsilon, unit)

    def knowing(self, kernel: Array | None) -> "Setup":
        return self._replace(cost=self.cost.knowing(kernel))

    def inside_loop(self, carried: Array) -> "Setup":
        """Tie the cost to a loop's state, or XLA would store masked copies of it ahead of a loop that may not run."""
        return self._replace(cost=lax.optimization_barrier((self.cost, carried))[0])


def is_balanced(problem: Problem) -> Array:
    """Whether both marginals are exact. This and the two tests below work on host arrays too."""
    return (problem.source_gamma == jnp.inf) & ((problem.gamma == jnp.inf) | (problem.target == 0)).all()


def totals_differ(problem: Problem) -> Array:
    supply, demand = (mass.astype(problem.dtype).sum() for mass in (problem.source, problem.target))
    return abs(supply - demand) > arrays.rounding(problem.source, problem.target) * supply


def over_capacity(problem: Problem) -> Array:
    """Whether a firm target must take more than it may."""
    if problem.capacity is None:
        return jnp.array(False)
    limit = problem.capacity.astype(problem.dtype) * (1 + arrays.rounding(problem.target, problem.capacity))
    return ((problem.gamma == jnp.inf) & (problem.target.astype(problem.dtype) > limit)).any()
