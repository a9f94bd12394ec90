"""One rule for the totals of either side: exact, flexible or free, above a floor and below a capacity.

Potentials here are in log units: the paper's log d, which is the potential in the cost's units over epsilon. By
Lemma 2, an entry at potential p asks for the total

    demand(p) = clip(mass * exp(-p / gamma), floor, capacity)
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jzot._kl import kl_terms
from jzot._tools.precise import exp, expm1, log


def log_or_zero(values: Array, used: Array) -> Array:
    """The log where `used` and 0 elsewhere, with a finite derivative everywhere."""
    return log(jnp.where(used, values, 1))


def growth(x: Array, rate: Array | float) -> Array:
    """`expm1(rate * x) / rate`, which tends to x as the rate goes to 0."""
    if isinstance(rate, float) and rate == 0:
        return x
    exponent = jnp.minimum(rate * x, np.log(jnp.finfo(x.dtype).max) - 1)
    return jnp.where(rate == 0, x, expm1(exponent) / jnp.where(rate == 0, 1, rate))


class Marginal(NamedTuple):
    """What one side asks of its totals. Entries that are not `open` take no part."""

    mass: Array
    log_mass: Array
    gamma: Array | None  # None if known to be infinite before tracing
    floor: Array | None
    capacity: Array | None
    open: Array

    @classmethod
    def of(cls, mass: Array, gamma: Array | None, floor: Array | None, capacity: Array | None) -> "Marginal":
        taking_part = mass > 0 if capacity is None else (mass > 0) & (capacity > 0)
        return cls(mass, log_or_zero(mass, mass > 0), gamma, floor, capacity, taking_part)

    @property
    def one_gamma(self) -> bool:
        return self.gamma is None or self.gamma.ndim == 0

    @property
    def uniform(self) -> bool:
        """Whether one gamma and no limit holds for all entries, so that a common shift scales all totals alike."""
        return self.one_gamma and not self.limited

    @property
    def limited(self) -> bool:
        return self.floor is not None or self.capacity is not None

    @property
    def exact(self) -> Array:
        return jnp.array(True) if self.gamma is None else self.gamma == jnp.inf

    @property
    def free(self) -> Array:
        return jnp.array(False) if self.gamma is None else self.gamma == 0

    @property
    def all_exact(self) -> Array:
        return self.exact if self.one_gamma else jnp.all(self.exact | ~self.open)

    @property
    def finite_gamma(self) -> Array | float:
        return 0.0 if self.gamma is None else jnp.where(self.exact, 0, self.gamma)

    @property
    def inverse_gamma(self) -> Array | float:
        """1 / gamma, and 0 where gamma is 0."""
        return 0.0 if self.gamma is None else 1 / jnp.where(self.finite_gamma > 0, self.gamma, jnp.inf)

    @property
    def pull(self) -> Array | float:
        """The paper's exponent, gamma / (1 + gamma)."""
        return 1.0 if self.gamma is None else jnp.where(self.exact, 1, self.finite_gamma / (1 + self.finite_gamma))

    @property
    def slack(self) -> Array | float:
        """1 - pull, without the cancellation."""
        return 0.0 if self.gamma is None else jnp.where(self.exact, 0, 1 / (1 + self.finite_gamma))

    @property
    def least(self) -> Array:
        """The smallest total that the hard constraints permit."""
        return jnp.where(self.open, jnp.where(self.exact, self.mass, 0 if self.floor is None else self.floor), 0)

    @property
    def most(self) -> Array:
        capacity = jnp.inf if self.capacity is None else self.capacity
        return jnp.where(self.open, jnp.where(self.exact, self.mass, capacity), 0)

    @property
    def log_limits(self) -> tuple[Array | None, Array | None]:
        """The logs of the floor and the capacity, to clip by."""

        def log_of(limit: Array | None, otherwise: float) -> Array | None:
            if limit is None:
                return None
            used = self.open & (limit > 0) & (limit < jnp.inf)
            return jnp.where(used, log_or_zero(limit, used), otherwise)

        return log_of(self.floor, -np.inf), log_of(self.capacity, np.inf)

    def clip(self, log_total: Array) -> Array:
        return jnp.clip(log_total, *self.log_limits) if self.limited else log_total

    def log_demand(self, potential: Array, log_total: Array, log_scale: Array | float = 0.0) -> Array:
        """The log of `demand(potential)`. A free entry is content with any total, provided its potential is 0.

        The total and the result are over `exp(log_scale)`, which can be so small that its log would take their digits.
        """
        wanted = self.log_mass - log_scale
        if self.gamma is not None:
            soft = self.log_mass - potential * self.inverse_gamma - log_scale
            wanted = jnp.where(self.free, log_total - potential, soft)
        if self.limited:
            wanted = jnp.clip(wanted, *(None if limit is None else limit - log_scale for limit in self.log_limits))
        return jnp.where(self.open, wanted, -jnp.inf)

    def unlimited(self, potential: Array, log_total: Array) -> Array:
        """The log total after a step that heeds no limit."""
        return self.pull * self.log_mass + self.slack * (log_total - potential)

    def pinned(self, potential: Array, log_total: Array) -> "Marginal":
        """A marginal without limits that takes the same step from here: an entry held by a limit is exact at it."""
        if not self.limited:
            return self
        unlimited = self.unlimited(potential, log_total)
        mass, gamma = self.mass, jnp.broadcast_to(jnp.inf if self.gamma is None else self.gamma, self.mass.shape)
        for limit, log_limit, beyond in zip(
            (self.floor, self.capacity), self.log_limits, (jnp.less, jnp.greater), strict=True
        ):
            if limit is not None and log_limit is not None:
                held = beyond(unlimited, log_limit)
                mass, gamma = jnp.where(held, limit, mass), jnp.where(held, jnp.inf, gamma)
        return Marginal(mass, log_or_zero(mass, self.open), gamma, None, None, self.open)

    def step(self, potential: Array | float, log_total: Array) -> Array:
        """The change of potential that is best if the other side stays put. It is 0 at the optimum.

        This is the log of the paper's `(mass / total) ** pull * d ** -slack`, within the limits.
        """
        step = self.log_mass - log_total
        if self.gamma is not None:
            step = self.pull * step - self.slack * potential
        return self.limit(step, log_total)

    def limit(self, step: Array, log_total: Array) -> Array:
        """The step, cut off where it would take a total across a limit, and 0 for an entry that is not open."""
        if self.limited:
            step = jnp.clip(step, *(None if limit is None else limit - log_total for limit in self.log_limits))
        return jnp.where(self.open, step, 0)

    def miss(self, potential: Array, log_total: Array) -> Array:
        """How far each total is from its exact mass or the limit that holds it, or beyond a limit, for its own size."""
        wanted = self.log_mass
        if self.limited:
            held = self.clip(unlimited := self.unlimited(potential, log_total))
            wanted = jnp.where(self.exact, wanted, jnp.where(held != unlimited, held, self.clip(log_total)))
        return jnp.where(self.open & (self.exact | self.limited), abs(wanted - log_total), 0)

    def value(self, potential: Array, total: Array, log_total: Array) -> Array:
        """This side's part of the dual over epsilon: the least of `potential * v + gamma * KL(v | mass)` over totals v.

        The least has a closed form, except where a limit holds v, or where it is free and `total` stands for it.
        """
        if self.gamma is None:
            return jnp.sum(self.mass * potential, where=self.open)
        pinned = self.pinned(potential, log_total)
        at_limit = pinned.exact & ~self.exact
        given = ~self.open | (self.gamma == 0) | at_limit
        total = jnp.where(self.open, jnp.where(at_limit, pinned.mass, total), 0)
        at_total = potential * total + self.finite_gamma * kl_terms(total, self.mass)
        return jnp.where(given, at_total, self.mass * growth(jnp.where(given, 0, potential), -self.inverse_gamma)).sum()

    def gain(self, potential: Array, move: Array, demand: Array, log_unit: Array) -> Array:
        """How much each term of `value` grows when the potential moves, in the unit of mass that `demand` has.

        This is the integral of the demand, taken directly because a difference of values drowns in rounding.
        """
        at_limits, between = jnp.zeros_like(move), move
        for log_limit, beyond in zip(self.log_limits, (jnp.maximum, jnp.minimum), strict=True):
            if log_limit is not None:
                used = jnp.isfinite(log_limit)
                log_limit = jnp.where(used, log_limit, log_unit)
                kink = self.finite_gamma * (self.log_mass - log_limit) - potential
                part = jnp.where(used, beyond(move, kink) - beyond(0, kink), 0)
                size = exp(jnp.minimum(log_limit - log_unit, np.log(jnp.finfo(move.dtype).max) - 1))
                at_limits, between = at_limits + size * part, between - part
        return at_limits + demand * growth(between, -self.inverse_gamma)
