"""Annealing, on demand.

Most problems are solved at their own epsilon. When the potentials travel far without settling, the problem is too sharp
to start from here: epsilon is multiplied by a temperature until they settle, then cooled in stages, each starting from
the last.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

_HEATING = 64
_COOLING = 4
_PATIENCE = 40


class Annealing(NamedTuple):
    temperature: Array
    travelled: Array  # by the potentials at this temperature, in log units
    patience: Array  # how far they may travel before it is raised
    settled_below: Array  # a heated stage ends when no potential wants to move further than this
    has_cooled: Array

    @classmethod
    def initial(cls, dtype: jnp.dtype) -> "Annealing":
        return cls(
            temperature=jnp.ones((), dtype),
            travelled=jnp.zeros((), dtype),
            patience=jnp.array(_PATIENCE, dtype),
            settled_below=jnp.array(0.03, dtype),
            has_cooled=jnp.array(False),
        )

    @property
    def heated(self) -> Array:
        return self.temperature > 1

    def after(self, distance: Array, settled: Array) -> "Annealing":
        """The schedule for the next frame, if the potentials went this far in the last."""
        # The factors were chosen on the stress benchmark's families, which are not sensitive to them.
        travelled, cool = self.travelled + distance, self.heated & settled
        heat = ~settled & (travelled > self.patience * jnp.where(self.has_cooled, 2, 1)) & (self.temperature < 1e28)
        # Having to heat again means that the stage before was left too early, or that the way is simply long.
        again = heat & self.has_cooled
        return Annealing(
            temperature=jnp.maximum(1, self.temperature * jnp.where(heat, _HEATING, jnp.where(cool, 1 / _COOLING, 1))),
            travelled=jnp.where(heat | cool, 0, travelled),
            patience=self.patience * jnp.where(again, 4, jnp.where(heat, 1.5, 1)),
            settled_below=self.settled_below / jnp.where(again, 4, 1),
            has_cooled=self.has_cooled | cool,
        )
