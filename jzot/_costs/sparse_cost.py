"""A cost stored as a list of pairs."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jzot._costs.interface import Entries, Weigh, pairs
from jzot._sparse import Sparse
from jzot._tools.control import when
from jzot._tools.pytrees import altered

# A running float32 sum of more terms than this can be off by more than the default tolerance.
LONGEST_PLAIN_SUM = 1024


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Axis:
    """The row, or the column, of every pair."""

    index: Array
    crowded: Array
    size: int = dataclasses.field(metadata={"static": True})

    @classmethod
    def of(cls, index: Array, size: int, dtype: Any) -> "Axis":
        index = index.clip(0, size - 1)
        if dtype != jnp.float32:
            return cls(index, jnp.array(False), size)
        return cls(index, jnp.zeros(size, jnp.int32).at[index].add(1).max() > LONGEST_PLAIN_SUM, size)

    def spread(self, tree: Any) -> Any:
        return jax.tree.map(lambda vector: vector.at[self.index].get(**_UNCHECKED), tree)

    def max(self, terms: Array, initial: float) -> Array:
        return jnp.full(self.size, initial, terms.dtype).at[self.index].max(terms, **_UNCHECKED)

    def rough_sum(self, terms: Array) -> Array:
        # XLA would otherwise start the sum from whatever is added to it later, which swallows small terms.
        return lax.optimization_barrier(
            jnp.zeros((self.size, *terms.shape[1:]), terms.dtype).at[self.index].add(terms, **_UNCHECKED)
        )

    def sum(self, terms: Array) -> Array:
        rough = self.rough_sum(terms)
        if terms.dtype != jnp.float32:
            return rough
        value, terms = lax.stop_gradient((rough, terms))
        return rough + (when(self.crowded, lambda value: self._refine(value, terms), value) - value)

    def _refine(self, rough: Array, terms: Array) -> Array:
        """Sum terms that are not negative as whole numbers of a small unit, which is exact, plus what is left over."""
        unit = jnp.maximum(rough * 2.0**-29, jnp.finfo(terms.dtype).tiny)
        whole = jnp.round(terms / self.spread(unit))
        left_over = self.rough_sum(terms - whole * self.spread(unit))
        return self.rough_sum(whole.astype(jnp.int32)).astype(terms.dtype) * unit + left_over


_UNCHECKED: dict[str, Any] = {"mode": "promise_in_bounds", "wrap_negative_indices": False}


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class SparseCost:
    cost: Sparse
    allowed: Array | None
    prior: Array | None
    capacity: Array | None
    rows: Axis
    columns: Axis
    dtype: Any = dataclasses.field(metadata={"static": True})
    known: Array | None = None

    @classmethod
    def of(
        cls, cost: Sparse, allowed: Array | None, prior: Array | None, capacity: Array | None, dtype: Any
    ) -> "SparseCost":
        m, n = cost.shape
        return cls(cost, allowed, prior, capacity, Axis.of(cost.rows, m, dtype), Axis.of(cost.cols, n, dtype), dtype)

    @property
    def pair_count(self) -> int:
        return self.cost.values.size

    def without_padding(self, sources: Array, targets: Array) -> "SparseCost":
        return self

    def knowing(self, kernel: Array | None) -> "SparseCost":
        return dataclasses.replace(self, known=kernel)

    def well_formed(self) -> Array:
        """Whether the allowed pairs are in range and distinct."""
        used = self._values(Entries(lambda pair, *_: pair.allowed))
        in_range = (self.cost.rows == self.rows.index) & (self.cost.cols == self.columns.index)
        last = self.rows.size
        indices = jnp.where(used, self.rows.index, last), self.columns.index

        def ascending(rows: Array, columns: Array) -> Array:
            same_row = rows[1:] == rows[:-1]
            return jnp.all(jnp.where(same_row, columns[1:] > columns[:-1], rows[1:] > rows[:-1]) | (rows[1:] == last))

        distinct = ascending(*indices)
        distinct = when(~distinct, lambda _: ascending(*lax.sort(indices, num_keys=2, is_stable=False)), distinct)
        return distinct & jnp.all(in_range | ~used)

    def _values(self, entries: Entries) -> Array:
        pair = pairs(self.cost.values, self.allowed, self.prior, self.capacity, self.known, self.dtype)
        sources, targets = self.rows.spread(entries.sources), self.columns.spread(entries.targets)
        return entries.function(pair, sources, targets)

    def matrix(self, entries: Entries) -> Sparse:
        return altered(self.cost, values=self._values(entries))

    def row_max(self, entries: Entries, initial: float) -> Array:
        return self.rows.max(self._values(entries), initial)

    def column_max(self, entries: Entries, initial: float) -> Array:
        return self.columns.max(self._values(entries), initial)

    def row_sum(self, entries: Entries) -> Any:
        values = self._values(entries)
        if isinstance(values, tuple) and self.dtype != jnp.float32:
            # Neighbouring pairs add to the same row and so wait for each other. Several sums can share that wait.
            return tuple(self.rows.rough_sum(jnp.stack(values, axis=1)).T)
        return jax.tree.map(self.rows.sum, values)

    def column_sum(self, entries: Entries) -> Array:
        return self.columns.sum(self._values(entries))

    def total(self, entries: Entries) -> Array:
        return self._values(entries).sum()

    def kernel(self, entries: Entries) -> "SparseKernel":
        return SparseKernel(self._values(entries), self.rows, self.columns)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class SparseKernel:
    values: Array
    rows: Axis
    columns: Axis

    def sweep(self, scaling: Array, weigh: Weigh, weights: Any, rough: bool = False) -> tuple[Array, ...]:
        add = Axis.rough_sum if rough else Axis.sum
        # XLA would compute the scaling's `exp` anew for each pair. A scatter makes it store the vector first.
        scaling = scaling.at[self.columns.index[:2]].add(0, **_UNCHECKED)
        rows = add(self.rows, self.values * self.columns.spread(scaling))
        weighed = weigh(rows, weights)
        return rows, weighed, add(self.columns, self.values * self.rows.spread(weighed))

    def gram(self, weights: Array) -> Array:
        identity = jnp.eye(self.columns.size, dtype=weights.dtype)
        return lax.map(lambda unit: self.sweep(unit, jnp.multiply, weights)[-1], identity)
