"""`cost_scale`: the size of a cost, to choose epsilon by."""

from typing import Any, Literal

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.tree_util import Partial

from jzot._arguments.per_pair import shape_of
from jzot._costs import Cost, Entries, Pair, call_compiled, cost_of, without_closure
from jzot._faults.checks import check_values
from jzot._inputs.arrays import MatrixLike
from jzot._pairwise import Pairwise
from jzot._problem import Problem
from jzot._tools.control import nan_if, with_value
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

    `cost` and `allowed` are as in `Problem`, and each allowed pair counts once. A `Pairwise` cost is not stored. Equal
    costs have no spread, so their size stands for it, and costs that are all 0 have a scale of 1. The result has a
    gradient; use `jax.lax.stop_gradient` to hold epsilon still. If no pair is allowed or a cost is bad, this raises a
    `ValueError`, or under `jit` or `vmap` returns NaN.

    >>> float(cost_scale([[1, jnp.inf], [5, 9]], allowed=[[True, True], [True, False]]))
    2.0
    """
    if statistic not in _STATISTICS:
        raise ValueError(f"statistic must be one of {', '.join(map(repr, _STATISTICS))}, not {statistic!r}.")
    shape = shape_of({"cost": cost, "allowed": allowed})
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
        cost, allowed = cost_of(problem), Entries(Partial(_counted), None, None)
        scale, count = _statistic(cost, (None, None), statistic)
        # A point with no allowed pair may have no derivative. Only a derivative pays for finding those.
        reached = cost.row_max(allowed, 0) > 0, cost.column_max(allowed, 0) > 0
        if (real := cost.without_padding(*reached)) is not cost:
            scale = with_value(_statistic(real, reached, statistic)[0], lax.stop_gradient(scale))
        return scale, count

    return with_automatic_axes(compute, problem.cost, lambda _, replicated: replicated)(problem)


def _statistic(cost: Cost, ends: tuple[Any, Any], statistic: str) -> tuple[Array, Array]:
    count, above, below = (sums.sum() for sums in cost.row_sum(Entries(Partial(_parts), *ends)))
    mean, size = (above - below) / count, lax.stop_gradient((above + below) / count)
    scale, unit = mean, jnp.where(size > 0, size, 1)
    if statistic == "max":
        scale = cost.row_max(Entries(Partial(_cost_or, -jnp.inf), *ends), -jnp.inf).max()
    if statistic == "std":
        # A second pass loses no digits to a large mean, and the unit keeps the squares in range.
        sums = cost.row_sum(Entries(Partial(_deviations, mean, unit), *ends))
        squares, above, below = (each.sum() / count for each in sums)
        # Equal costs differ from their rounded mean, but all alike, or by a few roundings of their own.
        variance, noise = squares - (above - below) ** 2, 1e-3 * squares + (2 * jnp.finfo(cost.dtype).eps) ** 2
        scale = unit * jnp.sqrt(jnp.where(variance <= noise, 1, variance))
    return jnp.where(size == 0, 1, scale) * nan_if(~(cost.well_formed() & jnp.isfinite(mean)), cost.dtype), count


def _counted(pair: Pair, source: Any, target: Any) -> Array:
    return (pair.allowed if source is None else pair.allowed & source & target).astype(pair.cost.dtype)


def _cost_or(otherwise: Array | float, pair: Pair, *ends: Any) -> Array:
    return jnp.where(_counted(pair, *ends) > 0, pair.cost, otherwise)


def _parts(pair: Pair, *ends: Any) -> tuple[Array, ...]:
    return _counted(pair, *ends), *_signed_parts(_cost_or(0, pair, *ends))


def _deviations(mean: Array, unit: Array, pair: Pair, *ends: Any) -> tuple[Array, ...]:
    deviation = (_cost_or(mean, pair, *ends) - mean) / unit
    return deviation**2, *_signed_parts(deviation)


def _signed_parts(values: Array) -> tuple[Array, Array]:
    """Row sums take no negative entries, so those are summed apart."""
    return jnp.where(values < 0, 0, values), jnp.where(values < 0, -values, 0)
