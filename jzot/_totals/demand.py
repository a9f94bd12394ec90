"""What a target or a group asks of its sum at a given potential. It is one rule, since a group is a free target.

The demand falls as the potential rises, in up to three pieces: `most`, then `mass * exp(-potential / gamma)`, then
`least`. For a hard entry, whose gamma is 0, the middle piece is the single potential 0, at which any sum will do.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jzot._solver.dual.frame import scaling_range
from jzot._solver.dual.marginal import Marginal, log_or_zero
from jzot._tools.precise import exp, log


class Piece(NamedTuple):
    """Masks of the piece that each entry is on. One that is on none has a potential of 0, and stays there."""

    at_most: Array
    soft: Array
    at_least: Array

    @property
    def moving(self) -> Array:
        return self.at_most | self.soft | self.at_least


class Demand(NamedTuple):
    log_mass: Array
    gamma: Array
    least: Array  # -inf for none
    most: Array
    open: Array

    @classmethod
    def of(cls, side: Marginal) -> "Demand":
        """An exact mass is both limits of a hard entry."""
        gamma, least = jnp.zeros_like(side.mass) + side.finite_gamma, side.least
        return cls(side.log_mass, gamma, jnp.where(least > 0, least, -jnp.inf), side.most, side.open)

    @property
    def hard(self) -> Array:
        return self.gamma == 0

    @property
    def equality(self) -> Array:
        return self.least >= self.most

    @property
    def kinks(self) -> tuple[Array, Array]:
        """The potentials at which the middle piece starts and ends."""

        def kink(limit: Array, beyond: float) -> Array:
            used = (limit > 0) & (limit < jnp.inf)
            soft = jnp.where(used, self.gamma * (self.log_mass - log_or_zero(limit, used)), beyond)
            return jnp.where(self.hard, 0, soft)

        return kink(self.most, -jnp.inf), kink(self.least, jnp.inf)

    def piece(self, potential: Array, sums: Array, rounding: Array) -> Piece:
        """Within the potential's `rounding` of a kink, it is the piece that the sum would move it to."""
        (start, end), free = self.kinks, self.open & ~self.equality
        at_most = (potential < start - rounding) | ((potential <= start + rounding) & (sums > self.most))
        at_least = (potential > end + rounding) | ((potential >= end - rounding) & (sums < self.least))
        at_most = jnp.where(free, at_most & (self.most < jnp.inf), self.open & (potential < 0))
        at_least = jnp.where(free, at_least & (self.least > -jnp.inf), self.open) & ~at_most
        return Piece(at_most, free & ~(self.hard | at_most | at_least), at_least)

    def extent(self, piece: Piece) -> tuple[Array, Array]:
        """The least and the greatest potential of each entry's piece."""
        start, end = self.kinks
        lowest = jnp.where(piece.at_most | self.equality, -jnp.inf, jnp.where(piece.at_least, end, start))
        return lowest, jnp.where(piece.at_least | self.equality, jnp.inf, jnp.where(piece.at_most, start, end))

    def on(self, piece: Piece, potential: Array, sums: Array) -> Array:
        logs = self.log_mass - potential / jnp.where(piece.soft, self.gamma, 1)
        soft = exp(jnp.where(piece.soft, jnp.minimum(logs, 2.5 * scaling_range(logs.dtype)), 0))
        held = jnp.where(piece.at_most, self.most, jnp.where(piece.at_least, self.least, sums))
        return jnp.where(piece.soft, soft, held)

    def permitted(self, potential: Array) -> Array:
        """The potential, or 0 where a hard entry has no limit to give it that sign."""
        limited = jnp.where(potential > 0, self.least > -jnp.inf, self.most < jnp.inf)
        return jnp.where(self.open & (limited | ~self.hard), potential, 0)

    def linearised(self, piece: Piece, potential: Array, sums: Array) -> tuple[Array, Array]:
        """What each sum lacks, and how fast its demand falls as the potential rises.

        A small gamma makes the demand too steep to follow from afar, so it is taken where the d-update would go.
        """
        gamma, log_sums = jnp.where(piece.soft, self.gamma, 1), log(sums.clip(jnp.finfo(sums.dtype).tiny))
        step = (gamma * (self.log_mass - log_sums) - potential) / (1 + gamma)
        reached = exp(jnp.where(piece.soft, jnp.minimum(log_sums + step, 2 * scaling_range(sums.dtype)), -jnp.inf))
        # Near the optimum, the difference of the masses has fewer roundings than that of their logs.
        lack, near = self.on(piece, potential, sums) - sums, abs(step) < 0.1 * jnp.minimum(gamma, 1)
        return jnp.where(piece.soft & ~near, reached - sums + reached / gamma * step, lack), reached / gamma
