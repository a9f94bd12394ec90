"""The largest entries of each row of a plan, in each of its forms."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jzot._costs.blocks import Blocks, rows_per_block
from jzot._costs.pairwise_cost import PairwiseMatrix
from jzot._costs.plans import Plan, inside, is_distinct, look_up
from jzot._costs.sparse_cost import Axis
from jzot._costs.tiles import Line
from jzot._inputs import arrays
from jzot._sparse import Sparse
from jzot._tools.control import nan_if, with_value
from jzot._tools.cotangents import sparing_zeros
from jzot._tools.sharding import varying_like, with_automatic_axes

_MOST_ROUNDS = 32  # beyond which a sort is quicker


def largest(plan: Plan, k: int) -> tuple[Array, Array, Array]:
    """The masses, their columns, and whether all rows are sound. One that is not has NaN and -1."""
    form: Any = _of_blocks if isinstance(plan, PairwiseMatrix) else _of_pairs if isinstance(plan, Sparse) else _of_rows

    def compute(plan: Any) -> tuple[Array, Array, Array]:
        masses, columns = form(lax.stop_gradient(plan), k)
        faulty = masses[:, :1] == jnp.inf
        columns = jnp.where((masses > 0) & ~faulty, columns, -1)
        # Only a derivative looks these pairs up again.
        pairs = jnp.arange(len(masses), dtype=columns.dtype).repeat(k), columns.clip(0).ravel()
        again = sparing_zeros(lambda plan: look_up(plan, *pairs, 0), plan, member=faulty.any())
        masses = with_value(again.reshape(masses.shape).astype(masses.dtype), masses)
        return jnp.where(columns < 0, nan_if(faulty, masses.dtype) - 1, masses), columns, ~faulty.any()

    def shardings(by_rows: Any, replicated: Any) -> tuple:
        rows = replicated if form is _of_pairs or getattr(plan, "transposed", False) else by_rows
        return rows, rows, replicated

    return with_automatic_axes(compute, plan, shardings)(plan)


def quick_top_k(values: Array, k: int) -> tuple[Array, Array]:
    """XLA's is quick for float32 alone, and falls back on a sort if its results are fused with what follows."""
    top, places = lax.top_k(values, k)
    # One barrier around both aborts the compiler of JAX 0.10, if the rows are sharded.
    return lax.optimization_barrier(top), lax.optimization_barrier(places)


def _faults_first(masses: Array) -> Array:
    return jnp.where(masses >= 0, masses.astype(arrays.working_dtype(masses)), jnp.inf)


def _of_rows(rows: Array, k: int) -> tuple[Array, Array]:
    masses = _faults_first(rows)
    if masses.dtype == jnp.float32 or k > _MOST_ROUNDS:
        return quick_top_k(masses, k)
    return _in_rounds(masses, jnp.arange(masses.shape[1], dtype=jnp.int32)[None], Line(0), len(masses), k)


def _of_pairs(plan: Sparse, k: int) -> tuple[Array, Array]:
    # One more pair, of no mass, gives a plan without pairs something to index.
    rows, columns, values = (jnp.pad(array, (0, 1)) for array in (plan.rows, plan.cols, plan.values))
    masses, m = _faults_first(jnp.where(inside(plan.shape, rows, columns) | (values == 0), values, -1)), plan.shape[0]
    masses = jnp.where(is_distinct(plan), masses, jnp.inf)
    rows, columns = rows.clip(0, m - 1), columns.clip(0, plan.shape[1] - 1)
    if k <= _MOST_ROUNDS:
        return _in_rounds(masses, columns, Axis(rows, jnp.array(False), m), m, k)
    _, negated, columns = lax.sort((rows, -masses, columns), num_keys=3, is_stable=False)
    counts, ranks = jnp.bincount(rows, length=m)[:, None], jnp.arange(k)[None]
    places = jnp.minimum(jnp.cumsum(counts, axis=0) - counts + ranks, len(rows) - 1)
    return jnp.where(ranks < counts, -negated[places], 0), columns[places]


def _in_rounds(masses: Array, columns: Array, rows: Line | Axis, count: int, k: int) -> tuple[Array, Array]:
    """Each round finds the pair that comes next in every row."""

    def find(last: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
        mass, column = map(rows.spread, last)
        left = jnp.where((masses < mass) | ((masses == mass) & (columns > column)), masses, 0)
        best = rows.max(left, 0)
        first = -rows.max(jnp.where(left == rows.spread(best), -columns, -(2**30)), -(2**30))
        return (best, first), (best, first)

    start = varying_like((jnp.full(count, jnp.inf, masses.dtype), jnp.full(count, -(2**30), columns.dtype)), masses)
    found = lax.scan(find, start, length=k)[1]
    return found[0].T, found[1].T


def _of_blocks(plan: PairwiseMatrix, k: int) -> tuple[Array, Array]:
    cost, entries = plan.cost, plan.entries
    if not plan.transposed:
        return cost.fold(entries, lambda block, *_: (None, _of_rows(block, k)))[1]

    def of_targets(block: tuple[Any, Any]) -> tuple[Array, Array]:
        return _of_rows(dataclasses.replace(cost, y=block[0]).stored(entries._replace(targets=block[1])).T, k)

    blocks = Blocks.of(jax.tree.leaves(cost.y)[0], rows_per_block(cost.shape[0]))
    split = blocks.split((cost.y, entries.targets), repeat=True)
    found = lax.map(of_targets, jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:]), split))
    return jax.tree.map(lambda each: blocks.merge(each.reshape(*blocks[1:], k)), found)
