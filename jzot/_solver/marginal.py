"""One rule for every kind of marginal: exact, flexible, free or capped.

Potentials here are in log units: a potential is log d, which is the cost-unit potential over epsilon.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jzot._inputs import arrays


def kl(p: Any, q: Any) -> Array:
    """The divergence `sum(p * log(p / q) - p + q)` between masses that need not sum to 1.

    Where p is 0 the term is q, and where only q is 0 it is `inf`. A negative entry gives NaN.

    >>> round(float(kl([1, 0], [2, 3])), 4)
    3.3069
    """
    p, q = arrays.numbers("p", p), arrays.numbers("q", q)
    if p.ndim and q.ndim:
        arrays.check_shape("q", q, p.shape, f"p has shape {p.shape}")
    dtype = arrays.working_dtype(*(array for array in (p, q) if array.ndim))
    return kl_terms(jnp.asarray(p, dtype), jnp.asarray(q, dtype)).sum()


def kl_terms(p: Array, q: Array) -> Array:
    positive = (p > 0) & (q > 0)
    safe_p, safe_q = jnp.where(positive, p, 1), jnp.where(positive, q, 1)
    # The ratio of close masses loses digits, and that of distant ones can overflow.
    close = abs(safe_p - safe_q) < safe_q / 2
    log_ratio = jnp.where(
        close, jnp.log1p(jnp.where(close, safe_p - safe_q, 0) / safe_q), jnp.log(safe_p) - jnp.log(safe_q)
    )
    terms = jnp.where(positive, p * log_ratio - (p - q), jnp.where(p == 0, q, jnp.inf))
    return jnp.where((p >= 0) & (q >= 0), terms, jnp.nan)


def log_or_zero(values: Array, used: Array) -> Array:
    """The log where `used` and 0 elsewhere, with a finite derivative everywhere."""
    return jnp.log(jnp.where(used, values, 1))


def growth(x: Array, rate: Array) -> Array:
    """`expm1(rate * x) / rate`, which tends to x as the rate goes to 0."""
    return jnp.where(rate == 0, x, jnp.expm1(rate * x) / jnp.where(rate == 0, 1, rate))


class Marginal(NamedTuple):
    """What one side asks of its totals. Entries that are not `open` take no part."""

    mass: Array
    gamma: Array
    capacity: Array | None
    open: Array

    @classmethod
    def of(cls, mass: Array, gamma: Array, capacity: Array | None = None) -> "Marginal":
        return cls(mass, gamma, capacity, mass > 0 if capacity is None else (mass > 0) & (capacity > 0))

    @property
    def exact(self) -> Array:
        return self.gamma == jnp.inf

    @property
    def finite_gamma(self) -> Array:
        return jnp.where(self.exact, 0, self.gamma)

    @property
    def inverse_gamma(self) -> Array:
        """1 / gamma, and 0 where gamma is 0."""
        usable = self.finite_gamma > 0
        return jnp.where(usable, 1 / jnp.where(usable, self.gamma, 1), 0)

    @property
    def pull(self) -> Array:
        """The paper's exponent, gamma / (1 + gamma)."""
        return jnp.where(self.exact, 1, self.finite_gamma / (1 + self.finite_gamma))

    @property
    def slack(self) -> Array:
        """1 - pull, without the cancellation."""
        return jnp.where(self.exact, 0, 1 / (1 + self.finite_gamma))

    @property
    def log_mass(self) -> Array:
        return log_or_zero(self.mass, self.open)

    @property
    def log_capacity(self) -> Array:
        if self.capacity is None:
            return jnp.full_like(self.mass, jnp.inf)
        capped = self.open & (self.capacity < jnp.inf)
        return jnp.where(capped, log_or_zero(self.capacity, capped), jnp.inf)

    def _relaxed_step(self, potential: Array, log_total: Array) -> Array:
        return self.pull * (self.log_mass - log_total) - self.slack * potential

    def full(self, potential: Array, log_total: Array) -> Array:
        """Where the capacity, not the penalty, decides the step."""
        if self.capacity is None:
            return jnp.zeros_like(self.open)
        return self.log_capacity - log_total < self._relaxed_step(potential, log_total)

    def step(self, potential: Array, log_total: Array) -> Array:
        """The d-update: the change of potential that is best if the other side stays put. It is 0 at the optimum."""
        step = self._relaxed_step(potential, log_total)
        if self.capacity is not None:
            step = jnp.where(self.full(potential, log_total), self.log_capacity - log_total, step)
        return jnp.where(self.open, step, 0)

    def slope(self, potential: Array, log_total: Array) -> Array:
        """How much of a change in the log total the step undoes."""
        return jnp.where(self.open, jnp.where(self.full(potential, log_total), 1, self.pull), 0)

    def log_demand(self, potential: Array, log_total: Array) -> Array:
        """The log of the total that Lemma 2 asks for at this potential."""
        wanted = jnp.where(self.gamma > 0, self.log_mass - potential * self.inverse_gamma, log_total - potential)
        if self.capacity is not None:
            wanted = jnp.minimum(wanted, self.log_capacity)
        return jnp.where(self.open, wanted, -jnp.inf)

    def value(self, potential: Array, total: Array, full: Array) -> Array:
        """This side's part of the dual over epsilon: the least of `potential * v + gamma * KL(v | mass)` over totals v.

        The least has a closed form, except where `total`, or the capacity, pins v.
        """
        pinned = ~self.open | (self.gamma == 0) | full
        if self.capacity is not None:
            total = jnp.where(full, self.capacity, total)
        mass = jnp.where(self.mass > 0, self.mass, 0)
        at_total = potential * total + self.finite_gamma * kl_terms(jnp.where(self.open, total, 0), mass)
        return jnp.where(pinned, at_total, mass * growth(jnp.where(pinned, 0, potential), -self.inverse_gamma)).sum()

    def gain(self, potential: Array, move: Array, demand: Array, log_unit: Array) -> Array:
        """How much `value` grows when the potential moves, in the unit of mass that `demand` has.

        This is the integral of the demand, taken directly because a difference of values drowns in rounding.
        """
        if self.capacity is None:
            return jnp.sum(demand * growth(move, -self.inverse_gamma))
        capped = self.log_capacity < jnp.inf
        room = jnp.where(capped, self.finite_gamma * (self.log_mass - self.log_capacity) - potential, -jnp.inf)
        while_full = jnp.where(capped, jnp.minimum(move, room) - jnp.minimum(0, room), 0)
        limit = jnp.where(capped, jnp.exp(self.log_capacity - log_unit), 0)
        return jnp.sum(limit * while_full + demand * growth(move - while_full, -self.inverse_gamma))
