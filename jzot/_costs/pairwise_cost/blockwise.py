"""A cost computed from points, one block of rows at a time."""

import copy
import dataclasses
import functools
import operator
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.tree_util import Partial

from jzot._costs.blocks import Blocks, rows_per_block
from jzot._costs.dense_cost import evaluate, sums_of_runs
from jzot._costs.interface import Entries, Weigh, pairs
from jzot._costs.pairwise_cost.program import Program
from jzot._costs.pairwise_cost.unpickling import recognised
from jzot._inputs.arrays import on_host, warn, widened
from jzot._pairwise import Pairwise
from jzot._solution import Operator
from jzot._sparse import operand
from jzot._tools.cotangents import sparing_zeros
from jzot._tools.precise import product
from jzot._tools.pytrees import altered
from jzot._tools.sharding import varying_axes, varying_like, with_automatic_axes

_LONGEST_SUM = 2**17  # XLA adds it in a few lines side by side, so it stays precise for longer than a product

Visit = Callable[[Any, Array, Any], tuple[Any, Any]]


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
        program, constants = Program.trace(cost.cost_fn, cost.x, cost.y)
        if program.is_collective:
            # Each solve stops when it is done, and the others would wait for it. So they meet once, to store the costs.
            rows = jax.vmap(jax.vmap(cost.cost_fn, (None, 0)), (0, None))(cost.x, cost.y)
            x, y = varying_like((rows, jnp.arange(rows.shape[1])), (rows, cost.x))
            return cls.of(altered(cost, cost_fn=operator.getitem, x=x, y=y), capacity, dtype)
        x, y, constants, capacity = jax.tree.map(widened, (cost.x, cost.y, constants, capacity))
        return cls(x, y, constants, capacity, program, dtype)

    @property
    def shape(self) -> tuple[int, int]:
        return len(jax.tree.leaves(self.x)[0]), len(jax.tree.leaves(self.y)[0])

    @property
    def pair_count(self) -> int:
        return self.shape[0] * self.shape[1]

    def without_padding(self, sources: Array, targets: Array) -> "PairwiseCost":
        """With a real point in the place of each that the masks leave out.

        Masking its costs is not enough: the function's derivative at a filler may be NaN, and 0 times that is too.
        """
        some = sources.any() & targets.any()
        if varying_axes(some) - varying_axes(self.x):  # under `shard_map`, the points must keep their traced types
            return self

        def gate(constant: Array) -> Array:
            """With no real pair, nothing is safe to differentiate. The traced types must not change, though."""
            if not jnp.issubdtype(constant.dtype, jnp.floating) or varying_axes(some) - varying_axes(constant):
                return constant
            return jnp.where(some, constant, lax.stop_gradient(constant))

        scalars, weights = self.constants[: self.program.scalars], self.constants[self.program.scalars :]
        x, y = _refill(self.x, sources & some), _refill(self.y, targets & some)
        return dataclasses.replace(self, x=x, y=y, constants=[*scalars, *map(gate, weights)])

    def call_compiled(self, function: Callable[..., Any], *arguments: Any, **static: Any) -> Any:
        """`function` under `jit`, for arguments that hold this cost. The caches never see the user's function."""
        if self.program.unchecked:
            warn(
                "This plan was pickled without its totals, so jzot cannot tell whether its cost_fn still computes the "
                "same. If it may not, solve again."
            )
        bare = dataclasses.replace(self.program, cost_fn=None, unchecked=False)
        results = bare.jit(function, tuple(static))(*_with_program(arguments, bare), **static)
        return _with_program(results, self.program)

    def fold(self, entries: Entries, visit: Visit, per_row: Any = None, largest: bool = False) -> tuple[Any, Any]:
        """Run `for_columns, for_rows = visit(block, real, per_row)` over the blocks of rows.

        Returns the sum, or the largest, of the first results, and the second for all rows. The last block is filled up
        with copies of a row, which are not `real`.
        """
        m, n = self.shape
        blocks = Blocks.of(jax.tree.leaves(self.x)[0], rows_per_block(n))

        def on_device(cost: Array, sources: Any, real: Array, values: Any) -> tuple[Any, Any]:
            pair = pairs(cost, None, None, self.capacity, None, self.dtype)
            return visit(evaluate(entries._replace(sources=sources), pair), real, values)

        def step(inputs: Any) -> tuple[Any, Any]:
            (x, sources, values), real = inputs
            return jax.vmap(on_device)(self.program.blocks(self.constants, x, self.y), sources, real, values)

        inputs = blocks.split((self.x, entries.sources, per_row), repeat=True), blocks.split(jnp.ones(m, bool))
        return blocks.scan(step, inputs, largest)

    def knowing(self, kernel: Array | None) -> "PairwiseCost":
        return self

    def well_formed(self) -> Array:
        return jnp.array(True)

    def matrix(self, entries: Entries) -> "PairwiseMatrix":
        return PairwiseMatrix(self, entries)

    def stored(self, entries: Entries) -> Array:
        return self.fold(entries, lambda block, *_: (None, block))[1]

    def matrix_shardings(self, by_rows: Any, replicated: Any) -> "PairwiseMatrix":
        cost = dataclasses.replace(self, x=by_rows, y=replicated, constants=replicated, capacity=replicated)
        return PairwiseMatrix(cost, Entries(replicated, by_rows, replicated))

    def row_max(self, entries: Entries, initial: float) -> Array:
        return self.fold(entries, lambda block, *_: (None, block.max(axis=1, initial=initial)))[1]

    def column_max(self, entries: Entries, initial: float) -> Array:
        return self.fold(entries, lambda block, *_: (block.max(axis=0, initial=initial), None), largest=True)[0]

    def row_sum(self, entries: Entries) -> Any:
        return self.fold(entries, lambda blocks, *_: (None, jax.tree.map(lambda block: block.sum(axis=1), blocks)))[1]

    def column_sum(self, entries: Entries) -> Array:
        return self.fold(entries, lambda block, real, _: (_only(real, block).sum(axis=0), None))[0]

    def total(self, entries: Entries) -> Array:
        return self.row_sum(entries).sum()

    def kernel(self, entries: Entries) -> "PairwiseMatrix":
        # Under `shard_map` these casts must not be left to the products, for the reason in `with_casts_made`.
        if varying_axes(self.x) and isinstance(entries.function, Partial):
            entries = varying_like(entries, self.x)
        return PairwiseMatrix(self, entries)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class PairwiseMatrix(Operator):
    """A matrix that is computed block by block whenever it is used: `plan @ y`, `plan.T @ x` or `plan.todense()`."""

    cost: PairwiseCost
    entries: Entries
    transposed: bool = dataclasses.field(default=False, metadata={"static": True})
    values = None

    @property
    def shape(self) -> tuple[int, int]:
        return self.cost.shape[::-1] if self.transposed else self.cost.shape

    @property
    def batch(self) -> tuple[int, ...]:
        """The leading axes that `vmap` has added."""
        return jax.tree.leaves(self.entries.targets)[0].shape[:-1]

    @property
    def dtype(self) -> Any:
        return self.cost.dtype

    @property
    def T(self) -> "PairwiseMatrix":
        return dataclasses.replace(self, transposed=not self.transposed)

    def __repr__(self) -> str:
        return f"PairwiseMatrix(shape={self.shape}, dtype={self.dtype})"

    def __matmul__(self, other: Any) -> Array:
        return self.cost.call_compiled(_multiply, self, operand(self.shape, other))

    def todense(self) -> Array:
        """The whole array."""
        if self.batch:
            return jax.vmap(PairwiseMatrix.todense)(self)
        matrix = self.cost.call_compiled(_store, self)
        return matrix.T if self.transposed else matrix

    def at_pairs(self, rows: Array, columns: Array) -> Array:
        """The entries at these pairs, given as two vectors, with no pass over the others."""
        cost, (function, sources, targets) = self.cost, self.entries
        rows, columns = (columns, rows) if self.transposed else (rows, columns)
        x, sources = jax.tree.map(lambda leaf: leaf[rows], (cost.x, sources))
        y, targets = jax.tree.map(lambda leaf: leaf[columns], (cost.y, targets))
        costs = cost.program.pairs(cost.constants, x, y)
        return function(pairs(costs, None, None, cost.capacity, None, cost.dtype), sources, targets)

    def totals(self) -> tuple[np.ndarray, ...]:
        """The sums for each source and each target, on the host."""
        totals = functools.partial(self.cost.call_compiled, _totals)
        return tuple(map(on_host, functools.reduce(lambda inner, _: jax.vmap(inner), self.batch, totals)(self)))

    def __getstate__(self) -> dict[str, Any]:
        self.cost.program.__reduce__()  # for its error, before the pass
        fields = {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}
        known = self.cost.program.jaxpr is not None and not self.cost.program.unchecked
        return fields | {"totals": self.totals() if known else vars(self).get("_totals")}

    def __setstate__(self, state: dict[str, Any]) -> None:
        totals = state.pop("totals", None)
        vars(self).update(state, _loaded=state["cost"], _totals=None)
        self.recognise(totals)

    def recognise(self, totals: Any) -> None:
        """Settle what a plan that is being unpickled computes. If it has no totals, its `Solution` may give them."""
        if "_loaded" in vars(self) and self._totals is None:  # type: ignore[attr-defined]
            vars(self).update(cost=recognised(altered(self, cost=vars(self)["_loaded"]), totals), _totals=totals)

    def __copy__(self) -> "PairwiseMatrix":
        return altered(self)

    def __deepcopy__(self, _: Any) -> "PairwiseMatrix":
        return jax.tree.map(copy.deepcopy, self)

    def sweep(self, scaling: Array, weigh: Weigh, weights: Any, rough: bool = False) -> tuple[Array, ...]:
        def visit(block: Array, real: Array, weights: Any) -> tuple[Array, tuple[Array, Array]]:
            terms = block * scaling[None]  # on a CPU, a product at full precision is slower than this and its sum
            rows = (terms if len(scaling) <= _LONGEST_SUM else sums_of_runs(terms)).sum(axis=1)
            weighed = weigh(rows, weights)
            return product("ij,i->j", block, _only(real, weighed)), (rows, weighed)

        sums, per_row = self.cost.fold(self.entries, visit, weights)
        return *per_row, sums

    def gram(self, weights: Array) -> Array:
        def visit(block: Array, real: Array, weights: Array) -> tuple[Array, None]:
            return product("ij,ik->jk", block, _only(real, weights)[:, None] * block), None

        return self.cost.fold(self.entries, visit, weights)[0]


def _only(rows: Array, array: Array, other: Any = None) -> Array:
    """The array in the given rows, and elsewhere `other` or 0."""
    other = jnp.zeros((), array.dtype) if other is None else other
    return jnp.where(rows.reshape(-1, *[1] * (array.ndim - 1)), array, other)


def _refill(points: Any, real: Array) -> Any:
    index = jnp.arange(len(real))
    first = index == jnp.where(real, index, len(real)).min()

    def refill(leaf: Array) -> Array:
        # Unlike indexing, a sum gathers nothing from sharded rows.
        point = _only(first, lax.stop_gradient(leaf)).sum(axis=0, keepdims=True).astype(leaf.dtype)
        return _only(real, leaf, point)

    return jax.tree.map(refill, points)


def _with_program(tree: Any, program: Program) -> Any:
    def is_cost(node: Any) -> bool:
        return isinstance(node, PairwiseCost)

    return jax.tree.map(
        lambda node: dataclasses.replace(node, program=program) if is_cost(node) else node, tree, is_leaf=is_cost
    )


def _multiply(matrix: PairwiseMatrix, other: Array) -> Array:
    def forward(matrix: PairwiseMatrix, y: Array) -> Array:
        return matrix.cost.fold(matrix.entries, lambda block, *_: (None, product("ij,j...->i...", block, y)))[1]

    def backward(matrix: PairwiseMatrix, x: Array) -> Array:
        def visit(block: Array, real: Array, x: Array) -> tuple[Array, None]:
            return product("ij,i...->j...", block, _only(real, x)), None

        return matrix.cost.fold(matrix.entries, visit, x)[0]

    if matrix.transposed:
        return with_automatic_axes(_spared(backward), matrix.cost.x, lambda _, replicated: replicated)(matrix, other)
    return with_automatic_axes(_spared(forward), matrix.cost.x, lambda by_rows, _: by_rows)(matrix, other)


def _spared(function: Callable[..., Array]) -> Callable[..., Array]:
    """A failed solve's entries are NaN. The other factor stays outside, so that JAX can still transpose in it."""

    def wrapped(matrix: PairwiseMatrix, *others: Array) -> Array:
        member = jax.tree.leaves(matrix)[-1].ravel()[0]
        return sparing_zeros(lambda matrix: function(matrix, *others), matrix, member=member)

    return wrapped


def _totals(matrix: PairwiseMatrix) -> tuple[Array, Array]:
    upright, (m, n) = dataclasses.replace(matrix, transposed=False), matrix.cost.shape
    return _multiply(upright, jnp.ones(n, matrix.dtype)), _multiply(upright.T, jnp.ones(m, matrix.dtype))


def _store(matrix: PairwiseMatrix) -> Array:
    def blocks(matrix: PairwiseMatrix) -> Array:
        return matrix.cost.stored(matrix.entries)

    return with_automatic_axes(_spared(blocks), matrix.cost.x, lambda by_rows, _: by_rows)(matrix)
