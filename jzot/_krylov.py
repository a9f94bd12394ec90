"""Conjugate gradients for `z - slope * P z = rhs`.

JAX's own routine cannot stop at a trust radius, count its sweeps, or weigh its inner product.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax


class Iterate(NamedTuple):
    response: Array  # P z. From it `rhs + slope * P z` gives z one sweep further on, for free.
    residual: Array
    direction: Array
    squared_norm: Array
    sweeps: Array
    broken: Array


def conjugate_gradients(
    response: Callable[[Array], Array],
    slope: Array,
    share: Array,
    rhs: Array,
    tolerance: Array | float,
    max_sweeps: Array | int,
    radius: Array | float = jnp.inf,
) -> tuple[Array, Array, Array]:
    """P z, the sweeps used, and whether the residual fell to `tolerance` of the right side's norm."""
    # The system is symmetric under these weights. Entries of no slope are already solved.
    weights = jnp.where(slope > 0, share / jnp.where(slope > 0, slope, 1), 0)
    size = jnp.max(abs(rhs) * jnp.sqrt(weights))
    size = jnp.where(size > 0, size, 1)
    rhs = rhs / size

    def dot(x: Array, y: Array) -> Array:
        return jnp.sum(weights * x * y)

    goal = tolerance**2 * dot(rhs, rhs)

    def unfinished(state: Iterate) -> Array:
        inside = jnp.max(abs(slope * state.response)) * size < radius
        return (state.squared_norm > goal) & (state.sweeps < max_sweeps) & inside & ~state.broken

    def advance(state: Iterate) -> Iterate:
        answer = response(state.direction)
        image = state.direction - slope * answer
        curvature = dot(state.direction, image)
        length = jnp.where(curvature > 0, state.squared_norm / curvature, 0)
        residual = state.residual - length * image
        squared_norm = dot(residual, residual)
        direction = residual + squared_norm / state.squared_norm * state.direction
        return Iterate(
            state.response + length * answer, residual, direction, squared_norm, state.sweeps + 1, length == 0
        )

    start = Iterate(jnp.zeros_like(rhs), rhs, rhs, dot(rhs, rhs), jnp.int32(0), jnp.array(False))
    end = lax.while_loop(unfinished, advance, start)
    return end.response * size, end.sweeps, end.squared_norm <= goal
