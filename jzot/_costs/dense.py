"""A cost stored as an (m, n) array."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jzot._costs.blocks import Blocks
from jzot._costs.interface import Entries, Weigh, forbid

# GPUs and TPUs otherwise multiply float32 with fewer bits.
product = functools.partial(jnp.einsum, precision=jax.lax.Precision.HIGHEST)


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
        return DenseKernel(self.matrix(entries))


class DenseKernel:
    """The matrix in blocks of rows, which keeps float32 column sums accurate over millions of rows."""

    def __init__(self, matrix: Array) -> None:
        m, n = matrix.shape
        # Products are fastest along the long axis, so the blocks of a tall matrix are stored transposed.
        tall = m > 16 * n
        self.blocks = Blocks.of(matrix, 2048 if tall else 512)
        self.axes = "dbji" if tall else "dbij"
        self.values = jnp.einsum(f"dbij->{self.axes}", self.blocks.split(matrix))

    def sweep(self, scaling: Array, weigh: Weigh, weights: Array, rough: bool = False) -> tuple[Array, Array]:
        scaling = jnp.broadcast_to(scaling, (*self.values.shape[:2], len(scaling)))
        rows = self.blocks.merge(product(f"{self.axes},dbj->dbi", self.values, scaling))
        sums = product(f"{self.axes},dbi->dbj", self.values, self.blocks.split(weigh(rows, weights)))
        return rows, sums.sum(axis=(0, 1))

    def gram(self, weights: Array) -> Array:
        weighted = jnp.einsum(f"{self.axes},dbi->{self.axes}", self.values, self.blocks.split(weights))
        return product(f"{self.axes},{self.axes.replace('j', 'k')}->dbjk", self.values, weighted).sum(axis=(0, 1))
