"""Proof, inside the compiled loop, that no plan exists.

If exact sources cannot be placed, the potentials run off along a direction in which the dual grows without bound.
By Farkas' lemma, a positive slope far out along any direction proves it.
"""

import jax.numpy as jnp
from jax import Array

from jzot._costs import Entries, Pair
from jzot._inputs import arrays
from jzot._solver.frame import Frame, Side, is_allowed
from jzot._solver.setup import Setup
from jzot._tools.pytrees import when


def proves_infeasible(setup: Setup, frame: Frame, tol: Array) -> Array:
    """Whether the frame's potentials show that every plan misses the hard constraints by more than `tol`."""
    source, target = setup.source, setup.target
    bound = jnp.where(target.exact, target.mass, jnp.inf if target.capacity is None else target.capacity)
    bounded = frame.target.open & (bound < jnp.inf)

    def test(carried: Array) -> Array:
        # A capacity only bounds a total from above, so its price has one sign.
        prices = jnp.where(bounded, jnp.where(target.exact, frame.target.base, jnp.minimum(frame.target.base, 0)), 0)
        best = setup.inside_loop(carried).cost.row_max(
            Entries(_price, frame.source, frame.target._replace(base=prices)), -jnp.inf
        )
        slope = jnp.sum(prices * bound, where=bounded) - jnp.sum(source.mass * best, where=frame.source.open)
        return slope > jnp.maximum(tol, arrays.rounding(bound)) * abs(prices).max()

    return when(source.exact & bounded.any(), test, jnp.array(False))


def _price(pair: Pair, source: Side, target: Side) -> Array:
    return jnp.where(is_allowed(pair, source, target), target.base, -jnp.inf)
