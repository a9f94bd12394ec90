"""How a problem enters `jit`."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jzot._costs.pairwise_cost import PairwiseCost
from jzot._inputs.arrays import is_finer
from jzot._pairwise import Pairwise
from jzot._problem import Problem
from jzot._tools.pytrees import altered
from jzot._tools.sharding import varying_like


def without_closure(problem: Problem, *options: Any) -> Problem:
    """The problem as pure data, with a pairwise cost's function traced as it is now."""
    if not isinstance(cost := problem.cost, Pairwise):
        return problem
    # The rest of the problem, and the solve's options, will decide which points are padding and which are sampled.
    x, y = varying_like((cost.x, cost.y), (altered(problem, cost=(cost.x, cost.y)), options))
    traced = PairwiseCost.of(altered(cost, x=x, y=y), problem.pair_capacity, problem.dtype)
    unseen = np.asarray(np.inf, problem.dtype) if is_finer(traced.program.result, problem.dtype) else None
    return altered(problem, cost=traced, _rounding=unseen)


def call_compiled(function: Callable[..., Any], problem: Problem, *arguments: Any, **static: Any) -> Any:
    """`function(problem, *arguments, **static)` under `jit`. The function must be the same object at each call."""
    problem = without_closure(problem)
    if isinstance(problem.cost, PairwiseCost):
        return problem.cost.call_compiled(function, problem, *arguments, **static)
    return compiled(function, tuple(static))(problem, *arguments, **static)


@functools.cache
def compiled(function: Callable[..., Any], static: tuple[str, ...]) -> Callable[..., Any]:
    return jax.jit(function, static_argnames=static)
