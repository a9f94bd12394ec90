"""The pairs as plain arrays, a tile of whole rows at a time, for sums over any groups of them.

A stored cost is one tile. A pairwise one is computed block by block, at every pass.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.tree_util import Partial

from jzot._costs.blocks import Blocks, rows_per_block
from jzot._costs.dense_cost import DenseCost, evaluate
from jzot._costs.interface import Cost, Entries, Pair
from jzot._costs.pairwise_cost import PairwiseCost
from jzot._costs.sparse_cost import LONGEST_PLAIN_SUM, Axis, SparseCost
from jzot._costs.stored import stored_values


class Line(NamedTuple):
    """The rows (axis 0) or the columns of a dense tile, with the methods that an `Axis` has for a sparse one."""

    axis: int

    def spread(self, vector: Array) -> Array:
        return jnp.expand_dims(vector, 1 - self.axis)

    def max(self, terms: Array, initial: float) -> Array:
        return terms.max(1 - self.axis, initial=initial)

    def sum(self, terms: Array) -> Array:
        return terms.sum(1 - self.axis)

    def rough_sum(self, terms: Array) -> Array:
        return self.sum(terms)


class PartialAxis(Axis):
    """An axis that leaves out the pairs whose index is too large."""

    def spread(self, tree: Any) -> Any:
        # XLA fuses this with what follows, as it does not a gather that fills in.
        nearest = Axis(jnp.minimum(self.index, self.size - 1), self.crowded, self.size).spread(tree)
        return jnp.where(self.index < self.size, nearest, 0)

    def rough_sum(self, terms: Array) -> Array:
        sums = jnp.zeros(self.size, terms.dtype).at[self.index].add(terms, mode="drop", wrap_negative_indices=False)
        return lax.optimization_barrier(sums)


class Grouping(NamedTuple):
    """As a `Line`, for any groups. Their `index` broadcasts to a tile, and is `size` for a pair that is in none."""

    index: Array  # type: ignore[assignment]
    size: int

    def spread(self, vector: Array) -> Array:
        return PartialAxis(self.index, jnp.array(False), self.size).spread(vector)

    def sum(self, terms: Array) -> Array:
        """Of terms that are not negative."""
        return self._lanes().sum(self._merged(terms)).reshape(self.size, -1).sum(axis=1)

    def rough_sum(self, terms: Array) -> Array:
        return self._lanes().rough_sum(self._merged(terms)).reshape(self.size, -1).sum(axis=1)

    def max(self, terms: Array, initial: float) -> Array:
        """With `initial` for a group without pairs."""
        merged = terms.max(self._shared_axes(terms), initial=initial).ravel()
        return jnp.full(self.size, initial, terms.dtype).at[self.index.ravel()].max(merged, mode="drop")

    def within_rows(self, terms: Array) -> Array:
        """The terms, added up along each row if the groups are known to hold whole rows."""
        return terms.sum(1, keepdims=True) if self.index.ndim == 2 and self.index.shape[1] == 1 else terms

    def _merged(self, terms: Array) -> Array:
        """One term for each entry of the index."""
        return terms.sum(self._shared_axes(terms)).ravel()

    def _shared_axes(self, terms: Array) -> list[int]:
        return [axis for axis, length in enumerate(self.index.shape) if length < terms.shape[axis]]

    def _lanes(self) -> PartialAxis:
        """Large groups are added up in several lanes, which keeps their digits, and lets the additions overlap."""
        index, lanes = self.index.ravel(), min(max(1, self.index.size // (64 * self.size)), 1024)
        axis = PartialAxis(index * lanes + jnp.arange(len(index), dtype=index.dtype) % lanes, index, self.size * lanes)
        return dataclasses.replace(axis, crowded=axis.rough_sum(jnp.ones_like(index)).max() > LONGEST_PLAIN_SUM)


class Tile(NamedTuple):
    pair: Pair
    rows: Line | Axis
    columns: Line | Axis
    extras: Any  # its part of the tiling's
    kept: Any = None  # its part of what the tiling is `keeping`


Visit = Callable[[Tile, Any], tuple[Array | None, Any]]


class Tiling(NamedTuple):
    cost: Cost
    extras: Any  # a pytree of arrays over the pairs, from `in_layout`
    kept: Any = None  # or, for a pairwise cost, the steps that compute it

    @property
    def ends(self) -> tuple[Line | Axis, Line | Axis]:
        return (self.cost.rows, self.cost.columns) if isinstance(self.cost, SparseCost) else (Line(0), Line(1))

    def keeping(self, compute: Callable[[Tile, Any], Any], per_row: Any = None) -> "Tiling":
        """With `compute(tile, per_row)` as what each tile has `kept`. A stored cost computes that only once."""
        if isinstance(self.cost, PairwiseCost):
            return self._replace(kept=(*(self.kept or ()), (compute, per_row)))
        return self._replace(kept=compute(self._whole(), per_row))

    def holding(self, matrix: Any, compute: Callable[[Tile, Array], Any]) -> "Tiling":
        """With `compute(tile, entries)`, for those of a matrix in the plan's form, as what each tile has `kept`."""
        if not isinstance(self.cost, PairwiseCost):
            # XLA would otherwise store each dear step of the entries, to spare repeating it.
            return self.keeping(compute, lax.optimization_barrier(stored_values(matrix)))

        def of_block(tile: Tile, sources: Any) -> Any:
            return compute(tile, evaluate(matrix.entries._replace(sources=sources), tile.pair))

        return self._replace(cost=matrix.cost).keeping(of_block, matrix.entries.sources)

    def fold_kept(self, visit: Visit, per_row: Any, largest: bool = False) -> tuple[Any, Any]:
        """`fold`, for a visit that reads only what is `kept`. That of a dense cost comes in blocks, padded with zeros.

        So a rare branch of a program does not set aside several arrays of the cost's size.
        """
        if not isinstance(self.cost, DenseCost):
            return self.fold(visit, per_row, largest)
        blocks = Blocks.of(self.cost.cost, max(1, rows_per_block(self.cost.cost.shape[1]) // 16))
        step = jax.vmap(lambda inputs: visit(self._whole()._replace(kept=inputs[0]), inputs[1]))
        return blocks.scan(step, blocks.split((self.kept, per_row)), largest)

    def fold(self, visit: Visit, per_row: Any = None, largest: bool = False) -> tuple[Any, Any]:
        """`term, outputs = visit(tile, per_row)` for each tile: the terms' sum or `largest`, and all rows' outputs."""
        if not isinstance(self.cost, PairwiseCost):
            return visit(self._whole(), per_row)
        (down, across), steps = _split(self.extras), self.kept or ()

        def in_block(pair: Pair, real: Array, rows: Any) -> tuple[Any, Any]:
            (down, needs, per_row), pair = rows, pair._replace(cost=jnp.where(real[:, None], pair.cost, jnp.inf))
            tile = Tile(pair, *self.ends, _joined(down, across))
            for (compute, _), needed in zip(steps, needs, strict=True):
                tile = tile._replace(kept=compute(tile, needed))
            return visit(tile, per_row)

        return self.cost.fold(Entries(_itself), in_block, (down, [needed for _, needed in steps], per_row), largest)

    def matrix(self, entries: Any, extras: Any) -> Any:
        """In the form of a plan. The function takes these arrays over the pairs as its last argument."""
        if not isinstance(self.cost, PairwiseCost):
            return self.cost.matrix(entries._replace(function=lambda *ends: entries.function(*ends, extras)))
        (down, across), n = _split(extras), self.cost.shape[1]
        sources = entries.sources, jax.tree.map(jnp.ravel, down)
        targets = entries.targets, jax.tree.map(lambda row: jnp.broadcast_to(row[0], n), across)
        return self.cost.matrix(Entries(Partial(_with_extras, entries.function), sources, targets))

    def _whole(self) -> Tile:
        cost: Any = self.cost
        pair: Any = cost._values(Entries(_itself)) if isinstance(cost, SparseCost) else cost.matrix(Entries(_itself))
        return Tile(pair, *self.ends, self.extras, self.kept)


def reached(cost: Cost) -> tuple[Array, Array]:
    """Which sources, and which targets, have an allowed pair."""

    def count(tile: Tile, _: None) -> tuple[Array, Array]:
        allowed = tile.pair.allowed.astype(cost.dtype)
        return tile.columns.rough_sum(allowed), tile.rows.rough_sum(allowed)

    columns, rows = Tiling(lax.stop_gradient(cost), None).fold(count)
    return rows > 0, columns > 0


def in_layout(cost: Cost, array: Array) -> Array:
    """A scalar, a row, a column or an entry for each pair, with the axes of a tile."""
    if not isinstance(cost, SparseCost):
        return jnp.atleast_2d(array)
    if array.ndim < 2 or array.size == 1:
        return jnp.ravel(array)
    return (cost.rows if len(array) > 1 else cost.columns).spread(array.ravel())


def _itself(pair: Pair, *_: Any) -> Any:
    return pair


def _split(extras: Any) -> tuple[Any, Any]:
    """The columns, which go with the rows into blocks, and the other arrays."""
    down = jax.tree.map(lambda array: array if len(array) > 1 else None, extras)
    return down, jax.tree.map(lambda array: None if len(array) > 1 else array, extras)


def _joined(down: Any, across: Any) -> Any:
    return jax.tree.map(lambda one, other: other if one is None else one, down, across, is_leaf=lambda x: x is None)


def _with_extras(function: Partial, pair: Pair, source: tuple, target: tuple) -> Array:
    return function(pair, source[0], target[0], _joined(source[1], target[1]))
