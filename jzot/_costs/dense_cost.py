"""A cost stored as an (m, n) array."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jzot._costs.blocks import Blocks
from jzot._costs.interface import Entries, Pair, Weigh, pairs
from jzot._tools.precise import batch_matmul, product

# XLA adds the terms of a product in a line. In float32, longer runs than this can be off by the default tolerance.
LONGEST_RUN = 2048
_SHORTEST_QUICK_ROW = 64


def row_sums(matrix: Array, scaling: Array, rough: bool) -> Array:
    """`matrix @ scaling`, for stacks of both."""
    n = scaling.shape[-1]
    if rough or matrix.dtype != jnp.float32 or n <= 4 * LONGEST_RUN:
        return batch_matmul(matrix, scaling[..., None])[..., 0]
    return lax.optimization_barrier(sums_of_runs(matrix * scaling[..., None, :])).sum(axis=-1)


def sums_of_runs(terms: Array) -> Array:
    """Along the last axis."""
    terms = jnp.pad(terms, [(0, 0)] * (terms.ndim - 1) + [(0, -terms.shape[-1] % LONGEST_RUN)])
    return terms.reshape(*terms.shape[:-1], -1, LONGEST_RUN).sum(axis=-1)


def evaluate(entries: Entries, pair: Pair) -> Array:
    sources = jax.tree.map(lambda vector: vector[:, None], entries.sources)
    targets = jax.tree.map(lambda vector: vector[None, :], entries.targets)
    return entries.function(pair, sources, targets)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class DenseCost:
    cost: Array
    allowed: Array | None
    prior: Array | None
    capacity: Array | None
    dtype: Any = dataclasses.field(metadata={"static": True})
    known: Array | None = None  # a kernel, in blocks
    held: Array | None = None  # or any matrix in its place

    @property
    def pair_count(self) -> int:
        return self.cost.size

    @property
    def _tall(self) -> bool:
        """Products are slow along short rows, so the blocks of a tall and narrow kernel are stored transposed."""
        m, n = self.cost.shape
        return m > 16 * n and n < _SHORTEST_QUICK_ROW

    @property
    def _blocks(self) -> Blocks:
        return Blocks.of(self.cost, LONGEST_RUN if self._tall else 512)

    def without_padding(self, sources: Array, targets: Array) -> "DenseCost":
        return self

    def knowing(self, kernel: Array | None) -> "DenseCost":
        return dataclasses.replace(self, known=kernel)

    def well_formed(self) -> Array:
        return jnp.array(True)

    def matrix(self, entries: Entries) -> Array:
        known = self.held
        if known is None and self.known is not None:
            known = self._blocks.merge((self.known.mT if self._tall else self.known).reshape(*self._blocks[1:], -1))
        return evaluate(entries, pairs(self.cost, self.allowed, self.prior, self.capacity, known, self.dtype))

    def row_max(self, entries: Entries, initial: float) -> Array:
        return self.matrix(entries).max(axis=1, initial=initial)

    def column_max(self, entries: Entries, initial: float) -> Array:
        return self.matrix(entries).max(axis=0, initial=initial)

    def row_sum(self, entries: Entries) -> Any:
        return jax.tree.map(lambda matrix: matrix.sum(axis=1), self.matrix(entries))

    def column_sum(self, entries: Entries) -> Array:
        return self.matrix(entries).sum(axis=0)

    def total(self, entries: Entries) -> Array:
        return self.matrix(entries).sum()

    def kernel(self, entries: Entries) -> "DenseKernel":
        m, blocks, tall = len(self.cost), self._blocks, self._tall

        def arrange(array: Array) -> Array:
            array = jnp.atleast_2d(array)
            array = blocks.split(array).reshape(-1, array.shape[1]) if len(array) == m else array
            return array.reshape(-1, min(len(array), blocks.size), array.shape[1]).mT if tall else array

        stored = self.cost, self.allowed, self.prior, self.capacity
        cost, allowed, prior, capacity = jax.tree.map(lambda array: arrange(array) if array.ndim else array, stored)
        pair = pairs(cost, allowed, prior, capacity, self.known, self.dtype)
        sources = jax.tree.map(lambda vector: arrange(vector[:, None]), entries.sources)
        values = entries.function(pair, sources, jax.tree.map(arrange, entries.targets))
        return DenseKernel(values, tall, blocks)


@dataclasses.dataclass(frozen=True)
class DenseKernel:
    """The matrix in blocks of rows, which keeps float32 column sums accurate over millions of rows.

    In each product the order of the operands follows the layout; otherwise XLA would copy the matrix.
    """

    values: Array  # (row, column), so that the plan can take its memory; or (block, column, row) if transposed
    transposed: bool
    blocks: Blocks

    def _split(self, vector: Array) -> Array:
        return self.blocks.split(vector).reshape(-1, self.blocks.size)

    def sweep(self, scaling: Array, weigh: Weigh, weights: Any, rough: bool = False) -> tuple[Array, ...]:
        rows = self.blocks.merge(self._row_sums(scaling, rough).reshape(self.blocks[1:]))
        weighed = weigh(rows, weights)
        return rows, weighed, self._column_sums(self._split(weighed), rough).sum(axis=0)

    def _row_sums(self, scaling: Array, rough: bool) -> Array:
        if not self.transposed:
            return row_sums(self.values, scaling, rough)
        scalings = jnp.broadcast_to(scaling, (len(self.values), 1, len(scaling)))
        return batch_matmul(scalings, self.values)[:, 0]

    def _column_sums(self, weights: Array, rough: bool) -> Array:
        if self.transposed:
            return row_sums(self.values, weights, rough)
        return batch_matmul(weights[:, None], self._by_rows)[:, 0]

    @property
    def _by_rows(self) -> Array:
        """(block, row, column)."""
        return self.values.mT if self.transposed else self.values.reshape(-1, self.blocks.size, self.values.shape[1])

    def gram(self, weights: Array) -> Array:
        return product("bij,bik->bjk", self._by_rows, self._by_rows * self._split(weights)[..., None]).sum(axis=0)
