"""Annealing, on demand.

Most problems are solved at their own epsilon. When the potentials run out of their frame, they have too far to go at
this sharpness: the problem is heated until they settle, then cooled in stages, each starting from the last.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

_HEATING = 16
_COOLING = 4
_DRIFTS_AFTER_COOLING = 2


class Schedule(NamedTuple):
    temperature: Array
    settled_below: Array  # a heated stage ends when no potential wants to move further than this
    drifts_left: Array
    has_cooled: Array

    @classmethod
    def initial(cls, dtype: jnp.dtype) -> "Schedule":
        return cls(jnp.ones((), dtype), jnp.array(3e-2, dtype), jnp.int32(0), jnp.array(False))

    @property
    def heated(self) -> Array:
        return self.temperature > 1

    def after(self, drifted: Array, settled: Array) -> "Schedule":
        """The schedule for the next round."""
        heat = drifted & (self.drifts_left == 0) & (self.temperature < 1e30)
        cool = self.heated & settled & ~drifted
        return Schedule(
            jnp.where(heat, self.temperature * _HEATING, self.temperature / jnp.where(cool, _COOLING, 1)),
            # Having to heat again means that the stage before was left too early.
            self.settled_below / jnp.where(heat & self.has_cooled, 10, 1),
            jnp.where(cool, _DRIFTS_AFTER_COOLING, jnp.maximum(0, self.drifts_left - drifted.astype(jnp.int32))),
            self.has_cooled | cool,
        )
