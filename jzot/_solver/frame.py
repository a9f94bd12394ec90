"""Absorption: potentials taken into the kernel, so that it neither overflows nor underflows where it matters.

    K[i, j] = prior * exp((target.base[j] - cost[i, j] - source.base[i]) / epsilon - source.peak[i] - target.peak[j])

`target.base` is the absorbed part of the target potential; the solver iterates on the small rest, the offset. The other
three vectors bring the largest entry of each row and column to 1. A peak of `inf` closes a row or column.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.tree_util import Partial

from jzot._costs import Entries, Pair
from jzot._solver.setup import Setup


def scaling_range(dtype: jnp.dtype) -> float:
    """How far, in log units, a scaling may stray from its frame before products of three leave the dtype."""
    return min(100.0, -math.log(jnp.finfo(dtype).tiny) / 3)


class Absorbed(NamedTuple):
    """What a frame holds for the rows, or for the columns."""

    base: Array
    peak: Array

    @classmethod
    def of(cls, base: Array, taking_part: Array | bool) -> "Absorbed":
        return cls(base, jnp.where(taking_part, jnp.zeros_like(base), jnp.inf))

    @property
    def open(self) -> Array:
        return self.peak < jnp.inf

    @property
    def open_peak(self) -> Array:
        return jnp.where(self.open, self.peak, 0)


class Frame(NamedTuple):
    source: Absorbed
    target: Absorbed

    @classmethod
    def plain(cls, setup: Setup, target_base: Array) -> "Frame":
        """The frame that needs no pass over the cost. For most problems it is the only one."""
        zeros = jnp.zeros(setup.source.mass.shape, target_base.dtype)
        return cls(Absorbed.of(zeros, setup.source.open), Absorbed.of(target_base, setup.target.open))

    @classmethod
    def fitted(cls, setup: Setup, target_base: Array, temperature: Array | float) -> tuple["Frame", Array]:
        """The frame that suits any cost, and which rows hold a bad value. What has no allowed pair is closed."""
        source, target = cls.plain(setup, target_base)
        base = setup.cost.row_max(Entries(Partial(_gap), source, target), -jnp.inf)
        source = source._replace(base=jnp.where(jnp.isfinite(base), base, 0))
        exponents = Partial(_exponent_or_inf, 1 / setup.epsilon, 1 / temperature)
        source_peak = setup.cost.row_max(Entries(exponents, source, target), -jnp.inf)
        source = source._replace(peak=_or_closed(source_peak))
        target_peak = setup.cost.column_max(Entries(exponents, source, target), -jnp.inf)
        return cls(source, target._replace(peak=_or_closed(target_peak))), source_peak == jnp.inf

    def opened(self) -> "Frame":
        """This plain frame with nothing closed, so that its kernel does not depend on the masses."""
        return Frame(Absorbed.of(self.source.base, True), Absorbed.of(self.target.base, True))

    def kernel(self, epsilon: Array, temperature: Array | float = 1.0) -> Entries:
        return Entries(Partial(kernel_entry, 1 / epsilon, 1 / temperature), self.source, self.target)

    def log_kernel(self, epsilon: Array, temperature: Array | float = 1.0) -> Entries:
        return Entries(Partial(exponent, 1 / epsilon, 1 / temperature), self.source, self.target)


def in_play(pair: Pair, source: Absorbed, target: Absorbed) -> Array:
    return pair.allowed & source.open & target.open


def exponent(sharpness: Array, cooling: Array | float, pair: Pair, source: Absorbed, target: Absorbed) -> Array:
    """log K, where `sharpness` is 1 / epsilon and `cooling` is 1 / temperature."""
    allowed = in_play(pair, source, target)
    cost = jnp.where(allowed, pair.cost, 0)
    # Bases and costs can dwarf epsilon, so the rounding error of their difference is put back (Knuth's two-sum).
    gap = target.base - cost
    kept = gap - target.base
    error = jax.lax.stop_gradient((target.base - (gap - kept)) - (cost + kept))
    logs = (((gap - source.base) + error) * sharpness + pair.log_prior) * cooling
    return jnp.where(allowed, logs - source.open_peak - target.open_peak, -jnp.inf)


def kernel_entry(sharpness: Array, cooling: Array | float, pair: Pair, source: Absorbed, target: Absorbed) -> Array:
    if pair.kernel is not None:
        return _known_entry(sharpness, cooling, pair, source, target)
    logs = exponent(sharpness, cooling, pair, source, target)
    # Only a plain frame can reach this bound, and its first sweep then finds the row out of range.
    return jnp.exp(jnp.minimum(logs, 2 * scaling_range(logs.dtype)))


def _or_closed(peak: Array) -> Array:
    return jnp.where(peak > -jnp.inf, peak, jnp.inf)


def _gap(pair: Pair, source: Absorbed, target: Absorbed) -> Array:
    return jnp.where(in_play(pair, source, target), target.base - pair.cost, -jnp.inf)


def _exponent_or_inf(sharpness: Array, cooling: Array, pair: Pair, source: Absorbed, target: Absorbed) -> Array:
    """Not every backend's maximum keeps a NaN."""
    logs = exponent(sharpness, cooling, pair, source, target)
    return jnp.where(jnp.isnan(logs), jnp.inf, logs)


@jax.custom_jvp
def _known_entry(sharpness: Array, cooling: Array | float, pair: Pair, source: Absorbed, target: Absorbed) -> Any:
    """`exp(exponent)`, with all its derivatives, from its value."""
    return pair.kernel


@_known_entry.defjvp
def _known_entry_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    value = _known_entry(*primals)
    return value, value * jax.jvp(exponent, primals, tangents)[1]
