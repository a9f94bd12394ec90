"""Annealing, on demand.

Most problems are solved at their own epsilon. When the potentials travel far without settling, the problem is too sharp
to start from here: epsilon is multiplied by a temperature until they settle, then cooled in stages. The settled
potentials are nearly linear in the temperature, so each stage starts on the line through the two before it.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

_HEATING = 64
_COOLING = 4
PATIENCE = 40


class Annealing(NamedTuple):
    temperature: Array
    travelled: Array  # by the potentials at this temperature, in log units
    patience: Array  # how far they may travel before it is raised
    settled_below: Array  # a heated stage ends when no potential wants to move further than this
    has_cooled: Array
    warmer: Array  # the target potential that the stage before settled at, in the cost's units
    has_warmer: Array  # whether a stage has settled since the last heating

    @classmethod
    def initial(cls, potential: Array) -> "Annealing":
        dtype = potential.dtype
        return cls(
            temperature=jnp.ones((), dtype),
            travelled=jnp.zeros((), dtype),
            patience=jnp.array(PATIENCE, dtype),
            settled_below=jnp.array(0.03, dtype),
            has_cooled=jnp.array(False),
            warmer=potential,
            has_warmer=jnp.array(False),
        )

    @property
    def heated(self) -> Array:
        return self.temperature > 1

    def forecast(self, potential: Array, settled: Array, free: Array) -> Array:
        """How far the potential will move at the next temperature. A free target's stops at 0, where its limit ends."""
        change = jnp.where(self.heated & settled & self.has_warmer, (potential - self.warmer) / _COOLING, 0)
        return jnp.where(free, jnp.clip(change, -abs(potential), abs(potential)), change)

    def after(self, potential: Array, distance: Array, settled: Array) -> "Annealing":
        """The schedule for the next frame, if the potential went this far in the last."""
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
            warmer=jnp.where(cool, potential, self.warmer),
            has_warmer=cool | (self.has_warmer & ~heat),
        )
