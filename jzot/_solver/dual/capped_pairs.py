"""What one pair carries under its capacity, as functions for `Entries`."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jzot._costs import Pair
from jzot._solver.dual.frame import Absorbed, exponent, scaling_range
from jzot._solver.dual.marginal import log_or_zero
from jzot._tools.control import with_value
from jzot._tools.precise import exp, expm1, log


class End(NamedTuple):
    """What the functions of a pair know of its source, or of its target."""

    absorbed: Absorbed
    offset: Array
    extra: Any = None  # each function says what it needs here


class Pairs(NamedTuple):
    """Functions of one pair. Masses are in the setup's unit."""

    sharpness: Array
    power: Array | float
    unit: Array

    def logs(self, pair: Pair, source: End, target: End) -> tuple[Array, Array]:
        """The logs of what the pair would carry with no capacity, and of its capacity."""
        assert pair.capacity is not None
        capped = (pair.capacity > 0) & (pair.capacity < jnp.inf)
        log_capacity = jnp.where(capped, log_or_zero(pair.capacity, capped) - log(self.unit), jnp.inf)
        wanted = exponent(self.sharpness, self.power, pair, source.absorbed, target.absorbed)
        if pair.known is not None:
            wanted = with_value(wanted, pair.known)
        return wanted + source.offset + target.offset, log_capacity

    def log_mass(self, pair: Pair, source: End, target: End) -> Array:
        wanted, log_capacity = self.logs(pair, source, target)
        return jnp.where(wanted > log_capacity, log_capacity, wanted)

    def log_free_mass(self, pair: Pair, source: End, target: End) -> Array:
        wanted, log_capacity = self.logs(pair, source, target)
        return jnp.where(wanted > log_capacity, -jnp.inf, wanted)

    def is_free(self, pair: Pair, source: End, target: End) -> Array:
        return self.log_free_mass(pair, source, target) > -jnp.inf

    def row_parts(self, pair: Pair, source: End, target: End) -> tuple[Array, Array]:
        """The mass on a full pair, and that on any other over `exp(source.extra)`."""
        assert pair.capacity is not None
        wanted, log_capacity = self.logs(pair, source, target)
        full = wanted > log_capacity
        return jnp.where(full, pair.capacity, 0) / self.unit, exp(jnp.where(full, -jnp.inf, wanted) - source.extra)

    def relative_mass(self, pair: Pair, source: End, target: End) -> Array:
        """The mass over `exp(extra)`, of the end that has one."""
        return exp(self.log_mass(pair, source, target) - (target.extra if source.extra is None else source.extra))

    def relative_free_mass(self, pair: Pair, source: End, target: End) -> Array:
        return exp(self.log_free_mass(pair, source, target) - target.extra)

    def conjugate(self, pair: Pair, source: End, target: End) -> Array:
        """exp(z), continued as a straight line beyond the capacity."""
        wanted, log_capacity = self.logs(pair, source, target)
        full = wanted > log_capacity
        beyond = jnp.where(full, wanted, 0) - jnp.where(full, log_capacity, 0)
        return exp(jnp.where(full, log_capacity, wanted)) * (1 + beyond)

    def conjugate_gain(self, log_scale: Array, pair: Pair, source: End, target: End) -> Array:
        """How much `conjugate` grows, over `exp(log_scale)`, if each end moves by its `extra`."""
        wanted, log_capacity = self.logs(pair, source, target)
        move, counts = source.extra + target.extra, wanted > -jnp.inf
        kink = jnp.clip(log_capacity - jnp.where(counts, wanted, 0), -abs(move), abs(move))
        while_full = jnp.maximum(move, kink) - jnp.maximum(0, kink)
        free_move, start = move - while_full, jnp.minimum(wanted, log_capacity) - log_scale
        top = exp(jnp.minimum(start + jnp.maximum(free_move, 0), 2 * scaling_range(move.dtype)))
        return top * (while_full - jnp.sign(free_move) * expm1(-abs(free_move))) * counts.astype(move.dtype)

    def plan(self, unit: Array, pair: Pair, source: End, target: End) -> Array:
        """The mass in the user's unit, which not even rounding takes above the capacity."""
        assert pair.capacity is not None
        wanted, log_capacity = self.logs(pair, source, target)
        mass = unit * exp(jnp.where(wanted > log_capacity, 0, wanted))
        # A unit of NaN marks a plan that does not exist, on its full pairs too.
        return jnp.where((wanted > log_capacity) | (mass > pair.capacity), pair.capacity, mass) + 0 * unit
