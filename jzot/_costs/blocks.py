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
