"""Conjugate gradients for `z - slope * P z = rhs`.

JAX's own routine cannot stop at a trust radius, count its sweeps, or weigh its inner product.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax


class Iterate(NamedTuple):
    response: Array  # P z. From it `rhs + slope * P z` gives z one sweep further on, for free.
    length: Array  # the largest entry of slope * P z
    sweeps: Array
    residual: Array
    direction: Array
    squared_norm: Array


def conjugate_gradients(
    response: Callable[[Array], Array],
    slope: Array,
    share: Array,
    rhs: Array,
    tolerance: Array | float,
    max_sweeps: Array | int,
    radius: Array | float = jnp.inf,
) -> tuple[Array, Array, Array, Array]:
    """P z, its length, the sweeps used, and whether the residual fell to `tolerance` of the right side's norm."""
    # The system is symmetric under these weights. Entries of no slope are already solved.
    weights, rhs = jnp.where(slope > 0, share / slope, 0), jnp.where(slope > 0, rhs, 0)

    def dot(x: Array, y: Array) -> Array:
        return jnp.vdot(weights * x, y, precision=lax.Precision.HIGHEST)

    def advance(state: Iterate) -> Iterate:
        answer = response(state.direction)
        image = state.direction - slope * answer
        curvature = dot(state.direction, image)
        # Rounding can spoil the curvature. The NaN then ends the loop, unsolved, with what it had.
        stride = jnp.where(curvature > 0, state.squared_norm / curvature, jnp.nan)
        total = state.response + jnp.where(curvature > 0, stride * answer, 0)
        residual = state.residual - stride * image
        squared_norm = dot(residual, residual)
        direction = residual + squared_norm / state.squared_norm * state.direction
        return Iterate(total, abs(slope * total).max(), state.sweeps + 1, residual, direction, squared_norm)

    start = Iterate(jnp.zeros_like(rhs), jnp.zeros((), rhs.dtype), jnp.int32(0), rhs, rhs, dot(rhs, rhs))
    goal = tolerance**2 * start.squared_norm
    end = lax.while_loop(
        lambda s: (s.squared_norm > goal) & (s.sweeps < max_sweeps) & (s.length < radius), advance, start
    )
    return end.response, end.length, end.sweeps, end.squared_norm <= goal
