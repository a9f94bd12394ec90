"""The largest entries of each row of a plan, in each of its forms."""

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
from jzot._tools.control import nan_if, with_value
from jzot._tools.sharding import with_automatic_axes


def largest(plan: Plan, k: int) -> tuple[Array, Array, Array]:
    """The masses, their columns, and whether all rows are sound. One that is not has NaN and -1."""

    def compute(plan: Any) -> tuple[Array, Array, Array]:
        form = (
            _of_computed if isinstance(plan, PairwiseMatrix) else _of_sparse if isinstance(plan, Sparse) else _of_rows
        )
        masses, columns = form(plan, k)
        faulty, used = masses[:, :1] == jnp.inf, masses > 0
        masses = jnp.where(faulty, nan_if(faulty, masses.dtype), jnp.where(used, masses, 0))
        return masses, jnp.where(used & ~faulty, columns, -1), ~faulty.any()

    by_its_rows = not isinstance(plan, Sparse) and not getattr(plan, "transposed", False)
    return with_automatic_axes(compute, plan, lambda by_rows, whole: (*[by_rows if by_its_rows else whole] * 2, whole))(
        plan
    )


def _faults_first(masses: Array) -> Array:
    return jnp.where(masses >= 0, masses.astype(arrays.working_dtype(masses)), jnp.inf)


def _of_rows(rows: Array, k: int) -> tuple[Array, Array]:
    masses, columns = lax.top_k(_faults_first(rows), k)
    return masses, columns


def _of_sparse(plan: Sparse, k: int) -> tuple[Array, Array]:
    # One more pair, of no mass, gives a plan without pairs something to index.
    rows, columns, values = (jnp.pad(array, (0, 1)) for array in (plan.rows, plan.cols, plan.values))
    masses = _faults_first(jnp.where(inside(plan.shape, rows, columns) | (values == 0), values, -1))
    rows = rows.clip(0, plan.shape[0] - 1)
    order = lax.sort((rows, -lax.stop_gradient(masses), columns, jnp.arange(len(rows))), num_keys=3, is_stable=False)[3]
    counts, ranks = jnp.bincount(rows, length=plan.shape[0])[:, None], jnp.arange(k)[None]
    chosen = order.at[jnp.cumsum(counts, axis=0) - counts + ranks].get(mode="clip")
    return jnp.where(ranks < counts, masses[chosen], 0), columns[chosen]


def _of_computed(plan: PairwiseMatrix, k: int) -> tuple[Array, Array]:
    """One pass finds them. A derivative then computes only those pairs again."""
    cost, entries = lax.stop_gradient((plan.cost, plan.entries))

    def of_targets(block: tuple[Any, Any]) -> tuple[Array, Array]:
        return _of_rows(dataclasses.replace(cost, y=block[0]).stored(entries._replace(targets=block[1])).T, k)

    if plan.transposed:
        blocks = Blocks.of(jax.tree.leaves(cost.y)[0], rows_per_block(cost.shape[0]))
        split = jax.tree.map(
            lambda leaf: leaf.reshape(-1, *leaf.shape[2:]), blocks.split((cost.y, entries.targets), True)
        )
        masses, columns = (blocks.merge(each.reshape(*blocks[1:], k)) for each in lax.map(of_targets, split))
    else:
        masses, columns = cost.fold(entries, lambda block, *_: (None, _of_rows(block, k)))[1]
    again = plan.at_pairs(jnp.arange(len(masses)).repeat(k), columns.ravel())
    return with_value(again.reshape(masses.shape), masses), columns
