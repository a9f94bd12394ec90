"""`cost_scale`: the size of a cost, to choose epsilon by."""

from typing import Any, Literal

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.tree_util import Partial

from jzot._costs import Cost, Entries, Pair, call_compiled, cost_of, without_closure
from jzot._inputs import arrays
from jzot._inputs.arrays import MatrixLike
from jzot._inputs.faults import check_values
from jzot._pairwise import Pairwise
from jzot._problem import Problem
from jzot._tools.control import nan_if
from jzot._tools.pytrees import concrete
from jzot._tools.sharding import with_automatic_axes

_STATISTICS = ("std", "mean", "max")


def cost_scale(
    cost: MatrixLike | Pairwise,
    *,
    allowed: MatrixLike | None = None,
    statistic: Literal["std", "mean", "max"] = "std",
) -> Array:
    """The standard deviation, mean or maximum of the allowed costs, as in `epsilon=0.05 * cost_scale(cost)`.

    `cost` and `allowed` are as in `Problem`, and each allowed pair counts once. A `Pairwise` cost is not stored. The
    result has a gradient; use `jax.lax.stop_gradient` to hold epsilon still. If no pair is allowed or a cost is bad,
    this raises a `ValueError`, or under `jit` or `vmap` returns NaN.

    >>> float(cost_scale([[1, jnp.inf], [5, 9]], allowed=[[True, True], [True, False]]))
    2.0
    """
    if statistic not in _STATISTICS:
        raise ValueError(f"statistic must be one of {', '.join(map(repr, _STATISTICS))}, not {statistic!r}.")
    shape = cost.shape if hasattr(cost, "shape") else arrays.numbers("cost", cost).shape
    if len(shape) != 2:
        raise ValueError(f"cost has shape {shape}, but must be (m, n). For a batch, use jax.vmap.")
    masses = (np.ones(size, np.int8) for size in shape)
    problem = without_closure(Problem(cost, *masses, epsilon=1, gamma=1, allowed=allowed))
    scale, count = call_compiled(_measure, problem, statistic=statistic)
    if (known := concrete((scale, count))) is not None and not np.isfinite(known[0]):
        check_values(lax.stop_gradient(problem))
        cause = f"the costs are too large to add up in {scale.dtype}" if known[1] else "no pair is allowed"
        raise ValueError(f"cost has no scale, because {cause}.")
    return scale


def _measure(problem: Problem, statistic: str) -> tuple[Array, Array]:
    def compute(problem: Problem) -> tuple[Array, Array]:
        cost = cost_of(problem)
        count, above, below = (sums.sum() for sums in cost.row_sum(Entries(Partial(_parts))))
        mean = (above - below) / count
        if statistic == "std":
            scale = _deviation(cost, count, mean, lax.stop_gradient((above + below) / count))
        elif statistic == "max":
            scale = cost.row_max(Entries(Partial(_cost_or_least)), -jnp.inf).max()
        else:
            scale = mean
        return scale * nan_if(~(cost.well_formed() & jnp.isfinite(mean)), cost.dtype), count

    return with_automatic_axes(compute, problem.cost, lambda _, replicated: replicated)(problem)


def _deviation(cost: Cost, count: Array, mean: Array, size: Array) -> Array:
    """By a second pass, which loses no digits to a large mean, and in a unit that keeps the squares in range."""
    unit = jnp.where(size > 0, size, 1)
    variance = cost.row_sum(Entries(Partial(_square, mean, unit))).sum() / count
    return unit * jnp.where(variance > 0, jnp.sqrt(jnp.where(variance > 0, variance, 1)), variance)


def _parts(pair: Pair, *_: Any) -> tuple[Array, Array, Array]:
    """Row sums take no negative entries, so those are summed apart."""
    cost = jnp.where(pair.allowed, pair.cost, 0)
    return pair.allowed.astype(cost.dtype), jnp.where(cost < 0, 0, cost), jnp.where(cost < 0, -cost, 0)


def _square(mean: Array, unit: Array, pair: Pair, *_: Any) -> Array:
    return ((jnp.where(pair.allowed, pair.cost, mean) - mean) / unit) ** 2


def _cost_or_least(pair: Pair, *_: Any) -> Array:
    return jnp.where(pair.allowed, pair.cost, -jnp.inf)
