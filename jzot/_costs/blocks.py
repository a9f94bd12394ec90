"""Cutting the rows into blocks, none of which straddles two devices."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jzot._tools.sharding import varying_like

# XLA adds the terms of a product in a line, and float32 sums of more rows than this lose digits.
_MOST_ROWS = 2048


class Blocks(NamedTuple):
    rows: int
    devices: int
    count: int  # type: ignore[assignment]
    size: int

    @classmethod
    def of(cls, array: Array, size: int) -> "Blocks":
        """Blocks of at most `size` along the array's first axis."""
        rows = len(array)
        devices = math.gcd(rows, _shards(array))
        local = rows // devices
        fewest = -(-local // size)
        # Padding costs a copy, so prefer a count that needs none.
        count = next((count for count in range(fewest, 2 * fewest) if local % count == 0), fewest)
        return cls(rows, devices, count, -(-local // count))

    def split(self, tree: Any, repeat: bool = False) -> Any:
        """(rows, ...) to (devices, count, size, ...), padded with zeros or by repeating the last row."""

        def split(array: Array) -> Array:
            local = array.reshape(self.devices, -1, *array.shape[1:])
            if missing := self.count * self.size - local.shape[1]:
                filler = local[:, -1:] if repeat else jnp.zeros_like(local[:, -1:])
                local = jnp.concatenate([local, filler.repeat(missing, axis=1)], axis=1)
            return local.reshape(self.devices, self.count, self.size, *array.shape[1:])

        return jax.tree.map(split, tree)

    def merge(self, array: Array) -> Array:
        """The inverse of `split`."""
        local = array.reshape(self.devices, -1, *array.shape[3:])
        return local[:, : self.rows // self.devices].reshape(self.rows, *array.shape[3:])

    def scan(self, step: Callable[[Any], tuple[Any, Any]], inputs: Any, largest: bool = False) -> tuple[Any, Any]:
        """Run `term, outputs = step(inputs)` on split inputs, with one block of each device at a time.

        Returns the sum of the terms or their maximum, and the outputs of all rows. A term is an array or None.
        """
        inputs = jax.tree.map(lambda leaf: leaf.swapaxes(0, 1), inputs)
        first = jax.tree.map(lambda leaf: leaf[0], inputs)
        if self.count == 1:
            total, outputs = step(first)
            outputs = jax.tree.map(lambda leaf: leaf[None], outputs)
        else:
            # The backward pass computes each block again, since saving them all would store the matrix.
            step = jax.checkpoint(step)
            term = jax.eval_shape(step, first)[0]
            start = (
                None
                if term is None
                else varying_like(jnp.full(term.shape, _least(term.dtype) if largest else 0, term.dtype), term)
            )

            def add(carry: Any, inputs: Any) -> tuple[Any, Any]:
                term, outputs = step(inputs)
                if term is None:
                    return carry, outputs
                return (jnp.maximum(carry[0], term), carry[1]) if largest else _kahan(carry[0], carry[1], term), outputs

            (total, _), outputs = lax.scan(add, (start, start), inputs)
        total = jax.tree.map(lambda total: total.max(axis=0) if largest else total.sum(axis=0), total)
        return total, jax.tree.map(lambda leaf: self.merge(leaf.swapaxes(0, 1)), outputs)


def rows_per_block(columns: int) -> int:
    """A CPU wants a block in its cache, and an accelerator wants much work for each launch."""
    pairs = 2**20 if jax.default_backend() == "cpu" else 2**24
    # A matrix product reads all the targets for each block, so a block of few rows may be somewhat larger.
    return min(max(8, pairs // columns, min(32, 4 * pairs // columns)), _MOST_ROWS)


def _least(dtype: Any) -> Any:
    return -jnp.inf if jnp.issubdtype(dtype, jnp.floating) else jnp.iinfo(dtype).min


def _kahan(total: Array, lost: Array, term: Array) -> tuple[Array, Array]:
    """Add a term, and keep what rounding lost for the next."""
    term = term + lost
    lost = lax.stop_gradient(term - ((total + term) - total))
    return total + term, jnp.where(jnp.isfinite(lost), lost, 0)


def _shards(array: Array) -> int:
    """Into how many parts the rows may be divided. Of an automatic axis, only the compiler knows."""
    sharding = jax.typeof(array).sharding
    axes = {*sharding.mesh.auto_axes, *jax.tree.leaves(tuple(sharding.spec)[:1])}
    return math.prod(sharding.mesh.shape[axis] for axis in axes)
