"""What the compiled program can tell of a problem before its first sweep."""

import functools

import jax
import jax.numpy as jnp
from jax import Array

from jzot._costs import Entries, Pair
from jzot._faults.checks import ranges
from jzot._inputs import arrays
from jzot._problem import Problem
from jzot._solution import Status
from jzot._solver.dual.marginal import Marginal
from jzot._solver.dual.setup import Setup, Terms, sides_of
from jzot._solver.state import NO_STATUS
from jzot._solver.verdict.stopping import Verdict
from jzot._tools.control import any_of, reduce_together


def screen(problem: Problem, setup: Setup, init: Array | None) -> Verdict:
    """The faults that masses and limits show. Those in the cost are found when a frame is fitted to it."""
    source, target = sides_of(problem)
    dtype, limits = setup.cost.dtype, jnp.finfo(setup.cost.dtype)
    valid = _all([good for _, _, good, _ in ranges(problem, init)], dtype) & setup.cost.well_formed()

    (supply, smallest_source), (demand, smallest_target) = (
        reduce_together([side.mass], [-side.smallest])
        for side in jax.tree.map(lambda array: array.astype(dtype), (source, target))
    )
    rounding = arrays.rounding(source.mass, target.mass)
    impossible = source.all_exact & target.all_exact & (abs(supply - demand) > rounding * supply)
    if setup.limits_pairs:
        impossible |= _exceeds_its_pairs(setup, rounding)

    out_of_range = (demand > 0) & (demand / setup.unit < limits.tiny / limits.eps)
    out_of_range |= -jnp.maximum(smallest_source, smallest_target) / setup.unit < limits.tiny
    status = jnp.where(out_of_range, Status.STALLED, NO_STATUS)
    status = jnp.where(impossible | _outside_limits(source) | _outside_limits(target), Status.INFEASIBLE, status)
    return Verdict(jnp.where(valid, status, Status.INVALID_INPUT).astype(jnp.int32), ~valid | impossible)


def _all(conditions: list[Array], dtype: jnp.dtype) -> Array:
    by_shape: dict[tuple[int, ...], Array] = {}
    for condition in conditions:
        by_shape[condition.shape] = by_shape.get(condition.shape, True) & condition
    return ~functools.reduce(
        jnp.logical_or, (any_of(~good, dtype) if good.ndim else ~good for good in by_shape.values())
    )


def _outside_limits(side: Terms) -> Array:
    """Whether an exact mass is below its floor or above its capacity."""
    outside = jnp.array(False)
    for limit, sign in ((side.floor, -1), (side.capacity, 1)):
        if limit is not None:
            margin = 1 + sign * arrays.rounding(side.mass, limit)
            dtype = arrays.working_dtype(side.mass, limit)
            mass, limit = side.mass.astype(dtype), limit.astype(dtype)
            outside |= jnp.any(side.exact & (mass > 0) & (sign * (mass - limit * margin) > 0))
    return outside


def _exceeds_its_pairs(setup: Setup, rounding: float) -> Array:
    """Whether some source or target needs more than all its pairs can carry."""
    room = Entries(jax.tree_util.Partial(_room, setup.unit), setup.source.most, setup.target.most)

    def short(marginal: Marginal, room: Array) -> Array:
        return jnp.any(room < marginal.least * (1 - rounding))

    return short(setup.source, setup.cost.row_sum(room)) | short(setup.target, setup.cost.column_sum(room))


def _room(unit: Array, pair: Pair, source_most: Array, target_most: Array) -> Array:
    assert pair.capacity is not None
    # Kept finite, so that long sums of it are too.
    most = jnp.minimum(jnp.minimum(source_most, target_most), jnp.finfo(unit.dtype).max ** 0.5)
    # A capacity that is negative or NaN is left for a fitted frame to find.
    return jnp.where(pair.allowed, jnp.where(pair.capacity >= 0, jnp.minimum(pair.capacity / unit, most), most), 0)
