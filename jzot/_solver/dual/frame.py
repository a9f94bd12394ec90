"""Absorption: potentials taken into the kernel, so that it neither overflows nor underflows where it matters.

    K[i, j] = prior * exp((target.base[j] - cost[i, j] - source.base[i]) / epsilon - source.peak[i] - target.peak[j])

`target.base` is the absorbed part of the target potential; the solver iterates on the small rest, the offset. The other
three vectors bring the largest entry of each row and column to 1. A peak of `inf` closes a row or column.
"""

import dataclasses
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.tree_util import Partial

from jzot._costs import Entries, Pair
from jzot._solver.dual.setup import Setup
from jzot._tools.precise import exp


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
    def plain(cls, setup: Setup) -> "Frame":
        """The frame that absorbs nothing, and so needs no pass over the cost. For most problems it is the only one."""
        sides = setup.source, setup.target
        return cls(*(Absorbed.of(jnp.zeros(side.mass.shape, side.mass.dtype), side.open) for side in sides))

    @classmethod
    def fitted(cls, setup: Setup, target_base: Array) -> tuple["Frame", Array]:
        """The frame that suits any cost, and which rows hold a bad value. What has no allowed pair is closed."""
        source, target = cls.plain(setup).source, Absorbed.of(target_base, setup.target.open)
        base = setup.cost.row_max(Entries(Partial(_gap), source, target), -jnp.inf)
        source = source._replace(base=jnp.where(jnp.isfinite(base), base, 0))
        exponents = Partial(_exponent_or_inf, *setup.scales)
        source_peak = setup.cost.row_max(Entries(exponents, source, target), -jnp.inf)
        source = source._replace(peak=_or_closed(source_peak))
        target_peak = setup.cost.column_max(Entries(exponents, source, target), -jnp.inf)
        return cls(source, target._replace(peak=_or_closed(target_peak))), source_peak == jnp.inf

    def opened(self, all_of_it: Array) -> "Frame":
        return Frame(*(end._replace(peak=jnp.where(all_of_it, 0, end.peak)) for end in self))

    def entries(self, setup: Setup) -> Entries:
        """Those of K."""
        return Entries(Partial(kernel_entry, *setup.scales), *self)

    def kernel(self, setup: Setup) -> Array | None:
        """What the rows keep of this frame, if the cost's form stores anything: K, or its log under pair capacities."""
        entries = Entries(Partial(exponent, *setup.scales), *self) if setup.limits_pairs else self.entries(setup)
        return setup.cost.kernel(entries).values

    def around(self, setup: Setup, kernel: Array | None) -> Setup:
        """The setup with this frame's kernel known, and the points that it has closed kept out of all derivatives."""
        cost = setup.cost.knowing(kernel).without_padding(self.source.open, self.target.open)
        return dataclasses.replace(setup, cost=cost)


def plain_kernel(setup: Setup) -> Array | None:
    """That of the plain frame, for half the arithmetic. It closes nothing, so a batch of masses can share it."""
    if setup.limits_pairs:
        return Frame.plain(setup).kernel(setup)
    return setup.cost.kernel(Entries(Partial(_plain_entry, 1 / setup.epsilon))).values


def in_play(pair: Pair, source: Absorbed, target: Absorbed) -> Array:
    return pair.allowed & source.open & target.open


def exponent(sharpness: Array, power: Array | float, pair: Pair, source: Absorbed, target: Absorbed) -> Array:
    """log K, where `sharpness` is 1 / epsilon and `power` is that of the prior."""
    allowed = in_play(pair, source, target)
    cost = jnp.where(allowed, pair.cost, 0)
    # Bases and costs can dwarf epsilon, so the rounding error of their difference is put back (Knuth's two-sum).
    gap = target.base - cost
    kept = gap - target.base
    error = jax.lax.stop_gradient((target.base - (gap - kept)) - (cost + kept))
    logs = ((gap - source.base) + error) * sharpness + pair.log_prior * power
    return jnp.where(allowed, logs - source.open_peak - target.open_peak, -jnp.inf)


def kernel_entry(sharpness: Array, power: Array | float, pair: Pair, source: Absorbed, target: Absorbed) -> Array:
    if pair.known is not None:
        return known_entry(sharpness, power, pair, source, target)
    return _bounded_exp(exponent(sharpness, power, pair, source, target))


def _plain_entry(sharpness: Array, pair: Pair, *_: None) -> Array:
    return _bounded_exp(pair.log_prior - pair.cost * sharpness)


def _bounded_exp(logs: Array) -> Array:
    """A frame that is fitted to all pairs never reaches the bound. In any other, a sweep finds the row out of range."""
    return exp(jnp.minimum(logs, 2 * scaling_range(logs.dtype)))


def _or_closed(peak: Array) -> Array:
    return jnp.where(peak > -jnp.inf, peak, jnp.inf)


def _gap(pair: Pair, source: Absorbed, target: Absorbed) -> Array:
    return jnp.where(in_play(pair, source, target), target.base - pair.cost, -jnp.inf)


def _exponent_or_inf(sharpness: Array, power: Array | float, pair: Pair, source: Absorbed, target: Absorbed) -> Array:
    """Not every backend's maximum keeps a NaN."""
    logs = exponent(sharpness, power, pair, source, target)
    return jnp.where(jnp.isnan(logs), jnp.inf, logs)


@jax.custom_jvp
def known_entry(sharpness: Array, power: Array | float, pair: Pair, source: Absorbed, target: Absorbed) -> Any:
    """`exp(exponent)`, with all its derivatives, from its value."""
    return pair.known


@known_entry.defjvp
def _known_entry_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    value = known_entry(*primals)
    return value, value * jax.jvp(exponent, primals, tangents)[1]
