"""What the compiled program can tell of a problem before its first sweep."""

import jax.numpy as jnp
from jax import Array

from jzot._inputs.faults import ranges
from jzot._problem import Problem
from jzot._solution import Status
from jzot._solver.setup import Setup, is_balanced, over_capacity, totals_differ


def first_status(problem: Problem, setup: Setup, init: Array | None) -> tuple[Array, Array]:
    """The status before any sweep, and whether it rules out returning a plan. The loop finds faults in the cost."""
    valid = jnp.stack([good.all() for _, _, good, _ in ranges(problem, init)]).all() & setup.cost.well_formed()
    unequal = is_balanced(problem) & totals_differ(problem)
    limits, largest = jnp.finfo(setup.cost.dtype), setup.target.mass.max()
    out_of_range = (largest > 0) & (largest < limits.tiny / limits.eps)
    status = jnp.where(out_of_range, Status.STALLED, Status.MAX_ITER)
    status = jnp.where(unequal | over_capacity(problem), Status.INFEASIBLE, status)
    return jnp.where(valid, status, Status.INVALID_INPUT).astype(jnp.int32), ~valid | unequal
