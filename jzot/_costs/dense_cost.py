"""A cost stored as an (m, n) array."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jzot._costs.blocks import Blocks
from jzot._costs.interface import Entries, Pair, Weigh, pairs

# GPUs and TPUs otherwise multiply float32 with fewer bits.
product = functools.partial(jnp.einsum, precision=jax.lax.Precision.HIGHEST)
# XLA adds the terms of a product in a line. In float32, longer runs than this can be off by the default tolerance.
LONGEST_RUN = 2048
# A sum this short is quicker term by term, which XLA fuses with what follows and shares among cores.
_LONGEST_WRITTEN_OUT = 16


def row_sums(matrix: Array, scaling: Array, rough: bool) -> Array:
    """`matrix @ scaling`, for stacks of both."""
    n = scaling.shape[-1]
    if rough or matrix.dtype != jnp.float32 or n <= 4 * LONGEST_RUN:
        return lax.batch_matmul(matrix, scaling[..., None], lax.Precision.HIGHEST)[..., 0]
    terms = jnp.pad(matrix * scaling[..., None, :], [(0, 0)] * (matrix.ndim - 1) + [(0, -n % LONGEST_RUN)])
    return lax.optimization_barrier(terms.reshape(*matrix.shape[:-1], -1, LONGEST_RUN).sum(axis=-1)).sum(axis=-1)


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
    def _tall(self) -> bool:
        """Products are fastest along the long axis, so the blocks of a tall kernel are stored transposed."""
        return len(self.cost) > 16 * self.cost.shape[1]

    @property
    def _blocks(self) -> Blocks:
        return Blocks.of(self.cost, LONGEST_RUN if self._tall else 512)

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
            array = blocks.split(array).reshape(-1, blocks.size, array.shape[1]) if len(array) == m else array[None]
            return array.mT if tall else array

        stored = self.cost, self.allowed, self.prior, self.capacity
        stored = jax.tree.map(lambda array: arrange(array) if array.ndim else array, stored)
        pair = pairs(*stored, self.known, self.dtype)
        sources = jax.tree.map(lambda vector: arrange(vector[:, None]), entries.sources)
        values = entries.function(pair, sources, jax.tree.map(arrange, entries.targets))
        return DenseKernel(values, "bji" if tall else "bij", blocks)


@dataclasses.dataclass(frozen=True)
class DenseKernel:
    """The matrix in blocks of rows, which keeps float32 column sums accurate over millions of rows."""

    values: Array
    axes: str
    blocks: Blocks

    def _split(self, vector: Array) -> Array:
        return self.blocks.split(vector).reshape(-1, self.blocks.size)

    def sweep(self, scaling: Array, weigh: Weigh, weights: Any, rough: bool = False) -> tuple[Array, ...]:
        scaling = jnp.broadcast_to(scaling, (len(self.values), len(scaling)))
        rows = self.blocks.merge(self._contract("j", scaling, rough).reshape(self.blocks[1:]))
        weighed = weigh(rows, weights)
        return rows, weighed, self._contract("i", self._split(weighed), rough).sum(axis=0)

    def _contract(self, axis: str, vectors: Array, rough: bool) -> Array:
        if self.axes == f"b{axis}i" and vectors.shape[1] <= _LONGEST_WRITTEN_OUT:
            return functools.reduce(jnp.add, (self.values[:, j] * vectors[:, j, None] for j in range(vectors.shape[1])))
        # The order of the operands follows the layout; otherwise XLA would copy the matrix.
        if self.axes.index(axis) == 1:
            return lax.batch_matmul(vectors[:, None], self.values, lax.Precision.HIGHEST)[:, 0]
        return row_sums(self.values, vectors, rough)

    def gram(self, weights: Array) -> Array:
        weighted = self.values * jnp.expand_dims(self._split(weights), self.axes.index("j"))
        return product(f"{self.axes},{self.axes.replace('j', 'k')}->bjk", self.values, weighted).sum(axis=0)
