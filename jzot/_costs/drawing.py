"""Drawing pairs from a plan, in each of its forms."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jzot._costs.blocks import Blocks, rows_per_block
from jzot._costs.pairwise_cost import PairwiseMatrix
from jzot._costs.plans import Plan, inside
from jzot._inputs import arrays
from jzot._sparse import Sparse
from jzot._tools.sharding import with_automatic_axes

_BRANCHES = 16


def draw(plan: Plan, key: Array, count: int) -> tuple[Array, Array, Array]:
    """The rows and the columns of the pairs, which are -1 unless the third result says that the plan is sound."""

    def compute(plan: Any, key: Array) -> tuple[Array, Array, Array]:
        form = _computed if isinstance(plan, PairwiseMatrix) else _sparse if isinstance(plan, Sparse) else _dense
        first, second = jax.random.split(key)
        rows, columns, masses = form(lax.stop_gradient(plan), first, second, count)
        sound = (masses >= 0).all() & (masses.sum() > 0) & (masses.sum() < jnp.inf)
        return jnp.where(sound, rows, -1), jnp.where(sound, columns, -1), sound

    return with_automatic_axes(compute, plan, lambda _, replicated: replicated)(plan, key)


def _dense(plan: Array, first: Array, second: Array, count: int) -> tuple[Array, Array, Array]:
    plan = plan.astype(arrays.working_dtype(plan))
    totals = jnp.where((plan >= 0).all(axis=1), plan.sum(axis=1), -1)
    rows = _choose(first, totals, count)
    return rows, _choose_in_rows(second, plan, rows), totals


def _sparse(plan: Sparse, key: Array, _: Array, count: int) -> tuple[Array, Array, Array]:
    # One more pair, of no mass, lets a plan without pairs fail like any other empty plan.
    rows, columns, values = (jnp.pad(array, (0, 1)) for array in (plan.rows, plan.cols, plan.values))
    values = jnp.where(
        inside(plan.shape, rows, columns) | (values == 0), values.astype(arrays.working_dtype(values)), -1
    )
    chosen = _choose(key, values, count)
    return rows[chosen], columns[chosen], values


def _computed(plan: PairwiseMatrix, first: Array, second: Array, count: int) -> tuple[Array, Array, Array]:
    """One pass finds the rows' totals. The rows that are drawn are then computed again, a block at a time."""
    cost, entries = plan.cost, plan.entries
    totals = cost.row_sum(entries)
    devices = Blocks.of(jax.tree.leaves(cost.x)[0], 1).devices
    size = devices * min(rows_per_block(cost.shape[1]), max(1, -(-count // devices)))
    blocks = -(-count // size)
    rows = _choose(first, totals, blocks * size).reshape(blocks, size)

    def in_block(key: Array, rows: Array) -> Array:
        x, sources = jax.tree.map(lambda leaf: leaf[rows], (cost.x, entries.sources))
        block = dataclasses.replace(cost, x=x).stored(entries._replace(sources=sources))
        return _choose_in_rows(key, block, jnp.arange(size))

    columns = lax.map(lambda inputs: in_block(*inputs), (jax.random.split(second, blocks), rows))
    rows, columns = rows.ravel()[:count], columns.ravel()[:count]
    return (columns, rows, totals) if plan.transposed else (rows, columns, totals)


def _choose(key: Array, masses: Array, count: int) -> Array:
    return _choose_in_rows(key, masses[None], jnp.zeros(count, jnp.int32))


def _choose_in_rows(key: Array, masses: Array, rows: Array) -> Array:
    """A column for each of the given rows, in proportion to its masses.

    A float32 running sum over millions of entries loses the small ones, and a float32 random number cannot tell them
    apart. So each draw descends a tree of sums, and takes a fresh number to choose among a node's few branches.
    """
    levels: list[Array] = []
    while not levels or masses.shape[1] > 1:
        levels.append(jnp.pad(masses, ((0, 0), (0, -masses.shape[1] % _BRANCHES))).reshape(len(masses), -1, _BRANCHES))
        masses = levels[-1].sum(axis=2)
    nodes, branches = jnp.zeros(len(rows), jnp.int32), jnp.arange(_BRANCHES, dtype=jnp.int32)[None]
    for level, chance in zip(
        levels[::-1], jax.random.uniform(key, (len(levels), len(rows), 1), masses.dtype), strict=True
    ):
        shares = level[rows, nodes]
        before = jnp.cumsum(shares, axis=1) - shares
        # The last branch with mass that starts before the point. The first with mass starts at 0, so there is one.
        reached = (shares > 0) & (
            before / shares.sum(axis=1, keepdims=True).clip(jnp.finfo(shares.dtype).tiny) <= chance
        )
        nodes = nodes * _BRANCHES + jnp.where(reached, branches, 0).max(axis=1)
    return nodes
