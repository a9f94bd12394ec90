"""Cutting the rows into blocks, none of which straddles two devices."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array


class Blocks(NamedTuple):
    rows: int
    devices: int
    count: int  # type: ignore[assignment]
    size: int

    @classmethod
    def of(cls, array: Array, size: int) -> "Blocks":
        """Blocks of at most `size` along the array's first axis."""
        rows = len(array)
        devices = math.gcd(rows, jax.typeof(array).sharding.mesh.size or jax.device_count())
        local = rows // devices
        fewest = -(-local // size)
        # Padding costs a copy, so prefer a count that needs none.
        count = next((count for count in range(fewest, 2 * fewest) if local % count == 0), fewest)
        return cls(rows, devices, count, -(-local // count))

    def split(self, tree: Any, mode: str = "constant") -> Any:
        """(rows, ...) to (devices, count, size, ...), padded as `jnp.pad` does with `mode`."""

        def split(array: Array) -> Array:
            local = array.reshape(self.devices, -1, *array.shape[1:])
            widths = [(0, 0), (0, self.count * self.size - local.shape[1])] + [(0, 0)] * (array.ndim - 1)
            return jnp.pad(local, widths, mode).reshape(self.devices, self.count, self.size, *array.shape[1:])

        return jax.tree.map(split, tree)

    def merge(self, array: Array) -> Array:
        """The inverse of `split`."""
        local = array.reshape(self.devices, -1, *array.shape[3:])
        return local[:, : self.rows // self.devices].reshape(self.rows, *array.shape[3:])
