"""What each pair carries: `clip(prior * exp((f + g + sum of weights * h - cost) / epsilon), floor, capacity)`.

Pickled plans name `plan_entry` and the classes of its arguments.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jzot._costs import Pair
from jzot._solver.dual.frame import scaling_range
from jzot._solver.dual.marginal import log_or_zero
from jzot._tools.precise import exp, log

# For each family, its potentials spread over the pairs, and its weights.
Spread = list[tuple[Array, Array | None]]


def weighted_sum(terms: Spread) -> Array:
    return sum((values if weights is None else weights * values for values, weights in terms[1:]), terms[0][0])


def taking_part(pair: Pair, ends_are_open: Array, shut: Spread) -> Array:
    """A group that is shut closes its pairs, but for those of weight 0."""
    plays = pair.allowed & ends_are_open
    for flags, weights in shut:
        plays &= (flags == 0) | (False if weights is None else weights == 0)
    return plays


def log_kernel(scales: Any, pair: Pair, plays: Array, bases: Spread) -> Array:
    """The exponent at the absorbed potentials. They can dwarf epsilon, so their sum keeps its rounding errors."""
    (sharpness, power), total = scales, -jnp.where(plays, pair.cost, 0)
    error = jnp.zeros((), total.dtype)
    for term, weights in bases:
        if weights is not None:
            # The product of two halves is exact, whether or not a compiler fuses it with a sum.
            head, weight = _upper_half(term), _upper_half(weights)
            term, error = weight * head, error + weight * (term - head) + (weights - weight) * term
        kept = (new := total + term) - total
        total, error = new, error + lax.stop_gradient((total - (new - kept)) + (term - kept))
    return jnp.where(plays, (total + error) * sharpness + jnp.where(plays, pair.log_prior, 0) * power, -jnp.inf)


def _upper_half(values: Array) -> Array:
    limits = jnp.finfo(values.dtype)
    return lax.reduce_precision(lax.stop_gradient(values), limits.nexp, (limits.nmant - 1) // 2)


class Limits(NamedTuple):
    """Those of the pairs, in the user's unit of mass; and their logs, in the setup's."""

    floor: Array | None
    capacity: Array | None
    log_floor: Array | float
    log_capacity: Array | float
    unit: Array

    @classmethod
    def of(cls, floor: Array | None, capacity: Array | None, unit: Array) -> "Limits":
        def log_of(limit: Array | None, none: float) -> Array | float:
            if limit is None:
                return none
            used = (limit > 0) & (limit < jnp.inf)
            return jnp.where(used, log_or_zero(limit, used) - log(unit), none)

        return cls(floor, capacity, log_of(floor, -jnp.inf), log_of(capacity, jnp.inf), unit)

    def beyond(self, logs: Array) -> Array:
        """How far each exponent is above its capacity or, if negative, below its floor."""
        finite = jnp.where(logs > -jnp.inf, logs, 0)
        within = jnp.where(finite < self.log_floor, self.log_floor, jnp.minimum(finite, self.log_capacity))
        return jnp.where(logs > -jnp.inf, finite - within, 0)

    def held(self, logs: Array) -> tuple[Array, Array]:
        """Which pairs a limit holds, and what those carry, in the user's unit."""
        holds, mass = jnp.zeros(logs.shape, bool), jnp.zeros_like(logs)
        for limit, beyond in ((self.floor, logs < self.log_floor), (self.capacity, logs > self.log_capacity)):
            if limit is not None:
                beyond &= logs > -jnp.inf
                holds, mass = holds | beyond, jnp.where(beyond, limit, mass)
        return holds, mass

    def free(self, logs: Array) -> Array:
        """What the other pairs carry, in the setup's unit."""
        return exp(jnp.where(self.held(logs)[0], -jnp.inf, jnp.minimum(logs, 2 * scaling_range(logs.dtype))))

    def mass(self, logs: Array) -> Array:
        return self.free(logs) + self.held(logs)[1] / self.unit


class Ends(NamedTuple):
    """A plan's arrays over the pairs."""

    open: Array  # of each pair's target
    shut: Spread
    bases: Spread
    offsets: Spread
    floor: Array | None


def plan_entry(sharpness: Array, unit: Array, void: Array, pair: Pair, source: tuple, _: Any, ends: Ends) -> Array:
    """In the user's unit, and not even by rounding outside the pair's limits. `void` is 1, or NaN for no plan."""
    (is_open, base, offset), limits = source, Limits.of(ends.floor, pair.capacity, unit)
    plays = taking_part(pair, is_open & ends.open, ends.shut)
    logs = log_kernel((sharpness, 1.0), pair, plays, [(-base, None), *ends.bases]) + weighted_sum(ends.offsets) + offset
    mass = unit * limits.free(logs) + limits.held(logs)[1]
    for limit, beyond in ((ends.floor, jnp.less), (pair.capacity, jnp.greater)):
        if limit is not None:
            mass = jnp.where(plays & beyond(mass, limit), limit, mass)
    return mass * void
