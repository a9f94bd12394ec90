"""A plan that a user hands back, in any of its forms: reading it, checking it, and looking pairs up in it."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.tree_util import Partial

from jzot._arguments.per_pair import read_weights
from jzot._costs.compiled import compiled
from jzot._costs.dense_cost import DenseCost
from jzot._costs.forms import holding
from jzot._costs.interface import Cost, Entries, Kernel, Pair
from jzot._costs.pairwise_cost import PairwiseMatrix
from jzot._costs.sparse_cost import SparseCost
from jzot._costs.stored import stored_values
from jzot._inputs import arrays
from jzot._problem import Problem
from jzot._sparse import Sparse
from jzot._tools.pytrees import altered, register
from jzot._tools.sharding import varying_like

Plan = arrays.Numbers | Sparse | PairwiseMatrix


@register
@dataclasses.dataclass(frozen=True, init=False, eq=False)
class SparseLogs(Sparse):
    """The logarithm of a sparse plan, in which an absent pair stands for `-inf`."""

    def __new__(cls, *arguments: Any, **keywords: Any) -> Any:
        """What `dataclasses.replace` makes of it need not be a logarithm."""
        return Sparse(*arguments, **keywords) if arguments or keywords else super().__new__(cls)

    def todense(self) -> Array:
        if self.values.ndim > 1:
            return jax.vmap(SparseLogs.todense)(self)
        columns = jnp.where(self.values == -jnp.inf, self.shape[1], self.cols)  # padding may have any indices
        return jnp.full(self.shape, -jnp.inf, self.dtype).at[self.rows, columns].set(self.values, mode="drop")


def as_logs(matrix: Any) -> Any:
    if isinstance(matrix, Sparse):
        vars(logs := object.__new__(SparseLogs)).update(vars(matrix))
        return logs
    return matrix


def read_plan(plan: Any, name: str = "plan") -> Plan:
    if isinstance(plan, PairwiseMatrix):
        shape = (*plan.batch, *plan.shape)
    elif isinstance(plan := read_weights(name, plan), Sparse):
        shape = (*plan.values.shape[:-1], *plan.shape)
    else:
        plan, shape = arrays.floats(plan, arrays.working_dtype()), plan.shape
    if len(shape) != 2 or 0 in shape:
        raise ValueError(f"{name} has shape {shape}, but must be (m, n) with m, n >= 1. For a batch, use jax.vmap.")
    return plan


def as_kernel(plan: Any) -> Kernel:
    if isinstance(plan, PairwiseMatrix):
        return plan.cost.kernel(plan.entries)
    form: Any = SparseCost.of if isinstance(plan, Sparse) else DenseCost
    return form(plan, None, None, None, plan.dtype).kernel(Entries(lambda pair, *_: pair.cost))


def call_on_plan(function: Callable[..., Any], plan: Plan, *arguments: Any, **static: Any) -> Any:
    """As `call_compiled` does for a problem."""
    if isinstance(plan, PairwiseMatrix):
        return plan.cost.call_compiled(function, plan, *arguments, **static)
    return compiled(function, tuple(static))(plan, *arguments, **static)


def check_masses(plan: Plan, name: str = "plan") -> None:
    """Name the first bad entry of a concrete plan, if its entries are stored."""
    if isinstance(plan, Sparse):
        for axis, index, size in zip(("rows", "cols"), (plan.rows, plan.cols), plan.shape, strict=True):
            arrays.refuse(
                f"{name}.{axis}", index, (plan.values > 0) & ((index < 0) | (index >= size)), "is out of range"
            )
        if not is_distinct(plan):
            raise ValueError(f"{name} lists a pair twice. Add up its masses, or pass {name}.todense().")
    if not isinstance(plan, PairwiseMatrix):
        name, masses = (f"{name}.values", plan.values) if isinstance(plan, Sparse) else (name, plan)
        masses = arrays.on_host(masses)
        arrays.refuse(name, masses, ~((masses >= 0) & (masses < jnp.inf)), "must be finite and not negative")


def is_distinct(plan: Sparse) -> Array:
    """Whether no pair with mass is listed twice."""
    used = (plan.values > 0) & inside(plan.shape, plan.rows, plan.cols)
    cost = altered(plan, values=jnp.where(used, 0, jnp.full_like(plan.values, jnp.inf)))
    return SparseCost.of(cost, None, None, None, plan.dtype).well_formed()


def inside(shape: tuple[int, ...], rows: Array, columns: Array) -> Array:
    return (rows >= 0) & (rows < shape[0]) & (columns >= 0) & (columns < shape[1])


def check_form(problem: Problem, plan: Any) -> None:
    def form(matrix: Any) -> str:
        if isinstance(matrix, Sparse):
            return f"sparse with {matrix.values.shape[-1]} pairs"
        return "dense" if hasattr(matrix, "ndim") else "pairwise"

    if form(plan) != form(problem.cost):
        raise ValueError(
            f"The solution's plan is {form(plan)}, but the problem's cost is {form(problem.cost)}. "
            "Pass the problem that was solved."
        )


def stores_nan(matrix: Any) -> Array:
    return jnp.array(False) if isinstance(matrix, PairwiseMatrix) else jnp.isnan(stored_values(matrix)).any()


def beside(cost: Cost, plan: Any) -> tuple[Cost, Entries]:
    """The cost, and the entries that give its plan."""
    return holding(cost, plan), plan.entries if isinstance(plan, PairwiseMatrix) else Entries(Partial(_held))


def _held(pair: Pair, *_: None) -> Any:
    return pair.known


def look_up(matrix: Any, rows: Array, columns: Array, absent: float) -> Array:
    """The entries at pairs that are in range, given as two vectors. A pairwise matrix computes only those."""
    if isinstance(matrix, PairwiseMatrix):
        return matrix.at_pairs(rows, columns)
    if not isinstance(matrix, Sparse):
        return matrix[rows, columns]
    if not len(rows):
        return jnp.zeros(0, matrix.dtype)
    # The pairs that are asked for are most often the fewer, so it is they that are sorted.
    rows, columns = rows.astype(matrix.rows.dtype), columns.astype(matrix.cols.dtype)
    asked = lax.sort((rows, columns), num_keys=2)
    slots = _bisect(asked, matrix.rows, matrix.cols)
    found = (asked[0][slots] == matrix.rows) & (asked[1][slots] == matrix.cols) & (matrix.values != absent)
    table = jnp.full(len(rows), absent, matrix.dtype).at[jnp.where(found, slots, len(rows))]
    return table.set(matrix.values, mode="drop")[_bisect(asked, rows, columns)]


def on_pairs_of(cost: Any, plan: Any) -> Array:
    """A plan of any form, laid out like a dense or sparse cost."""
    if isinstance(cost, Sparse):
        return look_up(plan, cost.rows.clip(0, cost.shape[0] - 1), cost.cols.clip(0, cost.shape[1] - 1), 0)
    return plan.todense() if isinstance(plan, Sparse | PairwiseMatrix) else plan


def _bisect(ascending: tuple[Array, ...], rows: Array, columns: Array) -> Array:
    """`searchsorted` for pairs, whose places in a flattened matrix might not fit 32 bits. It stops at the last."""
    sorted_rows, sorted_columns = ascending
    last, steps = len(sorted_rows) - 1, len(sorted_rows).bit_length()

    def halve(step: Array, place: Array) -> Array:
        probe = jnp.minimum(place + (2 ** (steps - 1) >> step).astype(place.dtype) - 1, last)
        row = sorted_rows[probe]
        return jnp.where((row < rows) | ((row == rows) & (sorted_columns[probe] < columns)), probe + 1, place)

    return jnp.minimum(lax.fori_loop(0, steps, halve, varying_like(jnp.zeros_like(rows), (rows, sorted_rows))), last)
