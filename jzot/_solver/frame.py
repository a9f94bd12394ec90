"""Potentials absorbed into the kernel, so that it neither overflows nor underflows where it matters.

    K[i, j] = prior * exp((target_base[j] - cost[i, j] - source_base[i]) / epsilon - source_lift[i] - target_lift[j])

`target_base` is the part of the target potential that is absorbed; the solver iterates on the small rest, the offset.
The other three vectors bring the largest entry of each row and column to 1. A lift of `inf` closes a row or column.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.tree_util import Partial

from jzot._costs import Entries, Pair
from jzot._solver.marginal import Marginal
from jzot._solver.setup import Setup


class Side(NamedTuple):
    base: Array
    lift: Array

    @property
    def open(self) -> Array:
        return self.lift < jnp.inf

    @property
    def open_lift(self) -> Array:
        return jnp.where(self.open, self.lift, 0)


class Frame(NamedTuple):
    source: Side
    target: Side

    @classmethod
    def plain(cls, setup: Setup, target_base: Array) -> "Frame":
        """The frame that needs no pass over the cost. For most problems it is the only one."""
        return cls(_unlifted(setup.source, jnp.zeros_like(setup.source.mass)), _unlifted(setup.target, target_base))

    @classmethod
    def fitted(cls, setup: Setup, target_base: Array, temperature: Array) -> "Frame":
        """The frame that suits any cost. It closes what has no allowed pair, and a row with a bad value gets NaN."""
        source, target = cls.plain(setup, target_base)
        base = setup.cost.row_max(Entries(_gap, source, target), -jnp.inf)
        source = source._replace(base=jnp.where(jnp.isfinite(base), base, 0))
        exponent = Partial(_exponent_or_inf, 1 / setup.epsilon, 1 / temperature)
        source_lift = setup.cost.row_max(Entries(exponent, source, target), -jnp.inf)
        source = source._replace(lift=jnp.where(jnp.isfinite(source_lift), source_lift, jnp.inf))
        target_lift = setup.cost.column_max(Entries(exponent, source, target), -jnp.inf)
        source = source._replace(lift=jnp.where(source_lift == jnp.inf, jnp.nan, source.lift))
        return cls(source, target._replace(lift=jnp.where(jnp.isfinite(target_lift), target_lift, jnp.inf)))

    def kernel(self, epsilon: Array, temperature: Array | float = 1.0) -> Entries:
        return Entries(Partial(_kernel, 1 / epsilon, 1 / temperature), self.source, self.target)

    def plan(self, epsilon: Array, scale: Array, row_scaling: Array, column_scaling: Array) -> Entries:
        return Entries(Partial(_plan, 1 / epsilon, scale), (self.source, row_scaling), (self.target, column_scaling))


def is_allowed(pair: Pair, source: Side, target: Side) -> Array:
    return (pair.cost != jnp.inf) & source.open & target.open


def _unlifted(marginal: Marginal, base: Array) -> Side:
    return Side(base, jnp.where(marginal.open, 0, jnp.inf).astype(base.dtype))


def _gap(pair: Pair, source: Side, target: Side) -> Array:
    return jnp.where(is_allowed(pair, source, target), target.base - pair.cost, -jnp.inf)


def _exponent(sharpness: Array, cooling: Array | float, pair: Pair, source: Side, target: Side) -> Array:
    allowed = is_allowed(pair, source, target)
    cost = jnp.where(allowed, pair.cost, 0)
    # Bases and costs can dwarf epsilon, so the rounding error of their difference is put back (Knuth's two-sum).
    gap = target.base - cost
    kept = gap - target.base
    error = jax.lax.stop_gradient((target.base - (gap - kept)) - (cost + kept))
    exponent = (((gap - source.base) + error) * sharpness + pair.log_prior) * cooling - source.lift - target.lift
    return jnp.where(allowed, exponent, -jnp.inf)


def _exponent_or_inf(sharpness: Array, cooling: Array, pair: Pair, source: Side, target: Side) -> Array:
    """Not every backend's maximum keeps a NaN."""
    exponent = _exponent(sharpness, cooling, pair, source, target)
    return jnp.where(jnp.isnan(exponent), jnp.inf, exponent)


def _kernel(sharpness: Array, cooling: Array | float, pair: Pair, source: Side, target: Side) -> Array:
    exponent = _exponent(sharpness, cooling, pair, source, target)
    return jnp.exp(exponent) if pair.kernel is None else _known_exp(exponent, pair.kernel)


@jax.custom_jvp
def _known_exp(exponent: Array, value: Array) -> Array:
    """`exp(exponent)`, with all its derivatives, from its value."""
    return value


@_known_exp.defjvp
def _known_exp_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    value = _known_exp(*primals)
    return value, value * tangents[0]


def _plan(
    sharpness: Array,
    scale: Array,
    pair: Pair,
    source: tuple[Side, Array],
    target: tuple[Side, Array],
) -> Array:
    return (source[1] * _kernel(sharpness, 1.0, pair, source[0], target[0]) * target[1]) * scale
