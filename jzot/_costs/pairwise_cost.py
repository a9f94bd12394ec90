"""A cost computed from points, one block of rows at a time."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jzot._costs.blocks import Blocks
from jzot._costs.dense_cost import LONGEST_RUN, evaluate, product, row_sums
from jzot._costs.interface import Entries, Weigh, pairs
from jzot._pairwise import Pairwise
from jzot._sparse import operand
from jzot._tools.sharding import explicit_rows, with_automatic_axes, with_explicit_axes

# Large enough to share among cores, small enough to stay in their cache.
_PAIRS_PER_BLOCK = 2**20


@dataclasses.dataclass(frozen=True)
class Program:
    """A traced cost function. Two are equal, and share a compilation, if one function traced to the same text."""

    function: Callable[[Any, Any], Array]
    text: str
    by_rows: Any  # the rows' sharding, if it was traced under an explicit mesh
    jaxpr: Any = dataclasses.field(compare=False)

    def __call__(self, constants: list[Array], x: Any, y: Any) -> Array:
        return jax.core.eval_jaxpr(self.jaxpr, constants, *jax.tree.leaves((x, y)))[0]

    def blocks(self, constants: list[Array], x: Any, y: Any) -> Array:
        """The costs of a stack of blocks of sources, one block for each device, to all targets."""

        def costs(x: Any, shared: tuple[list[Array], Any]) -> Array:
            return jax.vmap(jax.vmap(lambda x: jax.vmap(lambda y: self(shared[0], x, y))(shared[1])))(x)

        return with_explicit_axes(costs, self.by_rows)(x, (constants, y))


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class PairwiseCost:
    x: Any
    y: Any
    constants: list[Array]
    capacity: Array | None
    program: Program = dataclasses.field(metadata={"static": True})
    dtype: Any = dataclasses.field(metadata={"static": True})

    @classmethod
    def of(cls, cost: Pairwise, capacity: Array | None, dtype: Any) -> "PairwiseCost":
        """Trace the cost function, so that what it closes over becomes data that derivative rules can see."""
        pair = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape[1:], leaf.dtype), (cost.x, cost.y))
        # A new lambda defeats JAX's cache of traces, which would keep the old value of a variable that has changed.
        traced, result = jax.make_jaxpr(lambda x, y: cost.cost_fn(x, y), return_shape=True)(*pair)
        if getattr(result, "shape", None) != ():
            raise ValueError(f"cost_fn must return a scalar for one source and one target, but returned {result}.")
        program = Program(cost.cost_fn, str(traced), explicit_rows(cost.x, cost.y, traced.consts), traced.jaxpr)
        return cls(cost.x, cost.y, list(traced.consts), capacity, program, dtype)

    @property
    def shape(self) -> tuple[int, int]:
        return len(jax.tree.leaves(self.x)[0]), len(jax.tree.leaves(self.y)[0])

    def fold(
        self,
        entries: Entries,
        visit: Callable[[Array, Any, Any], tuple[Any, Any]],
        initial: Any = None,
        per_row: Any = None,
    ) -> tuple[Any, Any]:
        """Run `carry, outputs = visit(block, carry, per_row)` over the blocks of rows.

        Returns one carry for each device, stacked, and the outputs for all rows.
        """
        m, n = self.shape
        blocks = Blocks.of(jax.tree.leaves(self.x)[0], max(1, min(max(8, _PAIRS_PER_BLOCK // n), LONGEST_RUN, m // 2)))

        def on_device(cost: Array, sources: Any, carry: Any, values: Any) -> tuple[Any, Any]:
            block = evaluate(
                entries._replace(sources=sources), pairs(cost, None, None, self.capacity, None, self.dtype)
            )
            return visit(block, carry, values)

        # The backward pass computes each block again, since saving them all would store the matrix.
        @jax.checkpoint
        def step(carries: Any, inputs: Any) -> tuple[Any, Any]:
            (x, sources), real, values = inputs
            cost = jnp.where(
                real[..., None], self.program.blocks(self.constants, x, self.y).astype(self.dtype), jnp.inf
            )
            return jax.vmap(on_device)(cost, sources, carries, values)

        # Padding repeats a real point, where the cost function is known to be harmless.
        inputs = blocks.split((self.x, entries.sources), repeat=True), *blocks.split((jnp.ones(m, bool), per_row))
        carries = jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, (blocks.devices, *leaf.shape)), initial)
        carries, outputs = lax.scan(step, carries, jax.tree.map(lambda leaf: leaf.swapaxes(0, 1), inputs))
        return carries, jax.tree.map(lambda leaf: blocks.merge(leaf.swapaxes(0, 1)), outputs)

    def knowing(self, kernel: Array | None) -> "PairwiseCost":
        return self

    def well_formed(self) -> Array:
        return jnp.array(True)

    def matrix(self, entries: Entries) -> "PairwiseMatrix":
        return PairwiseMatrix(self, entries)

    def matrix_shardings(self, by_rows: Any, replicated: Any) -> "PairwiseMatrix":
        cost = dataclasses.replace(self, x=by_rows, y=replicated, constants=replicated, capacity=replicated)
        return PairwiseMatrix(cost, Entries(replicated, by_rows, replicated))

    def row_max(self, entries: Entries, initial: float) -> Array:
        return self.fold(entries, lambda block, *_: (None, block.max(axis=1, initial=initial)))[1]

    def column_max(self, entries: Entries, initial: float) -> Array:
        start = jnp.full(self.shape[1], initial, jnp.int32 if isinstance(initial, int) else self.dtype)
        return self.fold(entries, lambda block, most, _: (jnp.maximum(most, block.max(axis=0)), None), start)[0].max(0)

    def row_sum(self, entries: Entries) -> Any:
        return self.fold(entries, lambda blocks, *_: (None, jax.tree.map(lambda block: block.sum(axis=1), blocks)))[1]

    def column_sum(self, entries: Entries) -> Array:
        zero = jnp.zeros(self.shape[1], self.dtype)
        return self.kernel(entries)._accumulate(lambda block, _: (block.sum(axis=0), None), zero, None)[0]

    def total(self, entries: Entries) -> Array:
        return self.row_sum(entries).sum()

    def kernel(self, entries: Entries) -> "PairwiseMatrix":
        return PairwiseMatrix(self, entries)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class PairwiseMatrix:
    """A matrix that is computed block by block whenever it is used: `plan @ y`, `plan.T @ x` or `plan.todense()`."""

    cost: PairwiseCost
    entries: Entries
    transposed: bool = dataclasses.field(default=False, metadata={"static": True})
    values = None

    @property
    def shape(self) -> tuple[int, int]:
        return self.cost.shape[::-1] if self.transposed else self.cost.shape

    @property
    def dtype(self) -> Any:
        return self.cost.dtype

    @property
    def T(self) -> "PairwiseMatrix":
        return dataclasses.replace(self, transposed=not self.transposed)

    def __repr__(self) -> str:
        return f"PairwiseMatrix(shape={self.shape}, dtype={self.dtype})"

    def __matmul__(self, other: Any) -> Array:
        return _multiply(self, operand(self.shape, other))

    def todense(self) -> Array:
        """The whole array."""
        if jax.tree.leaves(self.entries.targets)[0].ndim > 1:
            return jax.vmap(PairwiseMatrix.todense)(self)
        return _store(self).T if self.transposed else _store(self)

    def sweep(self, scaling: Array, weigh: Weigh, weights: Array, rough: bool = False) -> tuple[Array, ...]:
        def visit(block: Array, weights: Array) -> tuple[Array, tuple[Array, Array]]:
            rows = row_sums(block, scaling, rough)
            weighed = weigh(rows, weights)
            return product("ij,i->j", block, weighed), (rows, weighed)

        sums, per_row = self._accumulate(visit, jnp.zeros_like(scaling), weights)
        return *per_row, sums

    def gram(self, weights: Array) -> Array:
        zero = jnp.zeros((self.shape[1],) * 2, self.dtype)
        return self._accumulate(
            lambda block, w: (product("ij,ik->jk", block, w[:, None] * block), None), zero, weights
        )[0]

    def _accumulate(self, visit: Callable[[Array, Array], Any], zero: Array, per_row: Any) -> tuple[Array, Any]:
        """The sum over all blocks of `visit`'s first result, by Kahan's method, and its second for all rows."""

        def add(block: Array, carry: tuple[Array, Array], values: Array) -> tuple[tuple[Array, Array], Any]:
            total, lost = carry
            term, outputs = visit(block, values)
            term = term + lost
            return (total + term, lax.stop_gradient(term - ((total + term) - total))), outputs

        (totals, _), outputs = self.cost.fold(self.entries, add, (zero, zero), per_row)
        return totals.sum(axis=0), outputs


@jax.jit
def _multiply(matrix: PairwiseMatrix, other: Array) -> Array:
    def forward(matrix: PairwiseMatrix, y: Array) -> Array:
        return matrix.cost.fold(matrix.entries, lambda block, *_: (None, product("ij,j...->i...", block, y)))[1]

    def backward(matrix: PairwiseMatrix, x: Array) -> Array:
        zero = jnp.zeros((matrix.shape[0], *x.shape[1:]), jnp.result_type(matrix.dtype, x))
        return matrix._accumulate(lambda block, x: (product("ij,i...->j...", block, x), None), zero, x)[0]

    if matrix.transposed:
        return with_automatic_axes(backward, matrix.cost.x, lambda _, replicated: replicated)(matrix, other)
    return with_automatic_axes(forward, matrix.cost.x, lambda by_rows, _: by_rows)(matrix, other)


@jax.jit
def _store(matrix: PairwiseMatrix) -> Array:
    def blocks(matrix: PairwiseMatrix) -> Array:
        return matrix.cost.fold(matrix.entries, lambda block, *_: (None, block))[1]

    return with_automatic_axes(blocks, matrix.cost.x, lambda by_rows, _: by_rows)(matrix)
