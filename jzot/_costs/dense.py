"""A cost stored as an (m, n) array."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jzot._costs.blocks import Blocks
from jzot._costs.interface import Entries, Weigh, forbid

# GPUs and TPUs otherwise multiply float32 with fewer bits.
product = functools.partial(jnp.einsum, precision=jax.lax.Precision.HIGHEST)
# XLA adds the terms of a product in a line. In float32, longer runs than this can be off by the default tolerance.
LONGEST_RUN = 2048


def row_sums(matrix: Array, scaling: Array, rough: bool) -> Array:
    """`matrix @ scaling`, for stacks of both."""
    stack, n = list(range(scaling.ndim - 1)), scaling.shape[-1]
    if rough or matrix.dtype != jnp.float32 or n <= 4 * LONGEST_RUN:
        axes = ([matrix.ndim - 1], [len(stack)]), (stack, stack)
        return lax.dot_general(matrix, scaling, axes, lax.Precision.HIGHEST)
    terms = jnp.pad(matrix * scaling[..., None, :], [(0, 0)] * (matrix.ndim - 1) + [(0, -n % LONGEST_RUN)])
    return lax.optimization_barrier(terms.reshape(*matrix.shape[:-1], -1, LONGEST_RUN).sum(axis=-1)).sum(axis=-1)


def evaluate(entries: Entries, cost: Array, log_prior: Array) -> Array:
    sources = jax.tree.map(lambda vector: vector[:, None], entries.sources)
    targets = jax.tree.map(lambda vector: vector[None, :], entries.targets)
    return entries.function(cost, log_prior, sources, targets)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class DenseCost:
    cost: Array
    allowed: Array | None
    prior: Array | None
    dtype: Any = dataclasses.field(metadata={"static": True})

    def well_formed(self) -> Array:
        return jnp.array(True)

    def matrix(self, entries: Entries) -> Array:
        return evaluate(entries, *forbid(self.cost, self.allowed, self.prior, self.dtype))

    def row_max(self, entries: Entries, initial: float) -> Array:
        return self.matrix(entries).max(axis=1, initial=initial)

    def column_max(self, entries: Entries, initial: float) -> Array:
        return self.matrix(entries).max(axis=0, initial=initial)

    def total(self, entries: Entries) -> Array:
        return self.matrix(entries).sum()

    def kernel(self, entries: Entries) -> "DenseKernel":
        m, n = self.cost.shape
        # Products are fastest along the long axis, so the blocks of a tall matrix are stored transposed.
        tall = m > 16 * n
        blocks = Blocks.of(self.cost, LONGEST_RUN if tall else 512)

        def arrange(array: Array) -> Array:
            array = jnp.atleast_2d(array)
            array = blocks.split(array).reshape(-1, blocks.size, array.shape[1]) if len(array) == m else array[None]
            return array.mT if tall else array

        cost, allowed, prior = jax.tree.map(arrange, (self.cost, self.allowed, self.prior))
        sources = jax.tree.map(lambda vector: arrange(vector[:, None]), entries.sources)
        values = entries.function(
            *forbid(cost, allowed, prior, self.dtype), sources, jax.tree.map(arrange, entries.targets)
        )
        return DenseKernel(values, "bji" if tall else "bij", blocks)


@dataclasses.dataclass(frozen=True)
class DenseKernel:
    """The matrix in blocks of rows, which keeps float32 column sums accurate over millions of rows."""

    values: Array
    axes: str
    blocks: Blocks

    def _split(self, vector: Array) -> Array:
        return self.blocks.split(vector).reshape(-1, self.blocks.size)

    def sweep(self, scaling: Array, weigh: Weigh, weights: Array, rough: bool = False) -> tuple[Array, ...]:
        scaling = jnp.broadcast_to(scaling, (len(self.values), len(scaling)))
        rows = self.blocks.merge(self._contract("j", scaling, rough).reshape(self.blocks[1:]))
        weighed = weigh(rows, weights)
        return rows, weighed, self._contract("i", self._split(weighed), rough).sum(axis=0)

    def _contract(self, axis: str, vectors: Array, rough: bool) -> Array:
        # The order of the operands follows the layout; otherwise XLA would copy the matrix.
        if self.axes.index(axis) == 1:
            return lax.dot_general(vectors, self.values, (([1], [1]), ([0], [0])), lax.Precision.HIGHEST)
        return row_sums(self.values, vectors, rough)

    def gram(self, weights: Array) -> Array:
        weighted = self.values * jnp.expand_dims(self._split(weights), self.axes.index("j"))
        return product(f"{self.axes},{self.axes.replace('j', 'k')}->bjk", self.values, weighted).sum(axis=0)
