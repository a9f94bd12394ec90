"""Preconditioned conjugate gradients for `z - slope * P z = rhs`.

JAX's own routine cannot stop at a trust radius, count its sweeps, or weigh its inner product.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jzot._tools.control import reduce_together, repeat
from jzot._tools.sharding import varying_like


class Iterate(NamedTuple):
    response: Array  # P z. From it `rhs + slope * P z` gives z one sweep further on, for free.
    length: Array  # the largest entry of slope * P z
    sweeps: Array
    solved: Array
    residual: Array
    direction: Array
    product: Array  # of the residual with its preconditioned self
    running: Array


def conjugate_gradients(
    response: Callable[[Array], Array],
    slope: Array,
    share: Array,
    rhs: Array,
    tolerance: Array | float,
    max_sweeps: Array | int,
    work: int,
    radius: Array | float = jnp.inf,
    precondition: Callable[[Array], Array] = lambda residual: residual,
    each: Array | None = None,
) -> Iterate:
    """Iterate until the residual has fallen to `tolerance` of the right side, or the move has reached the `radius`.

    That norm is weighted by `share`, so it overlooks small targets. `each` also bounds the residual's every entry.
    """
    # The system is symmetric under these weights. Their scale keeps the squares of tiny shares from underflowing.
    moving = slope > 0
    weights = jnp.where(moving, share * float(jnp.finfo(share.dtype).tiny) ** -0.3 / jnp.where(moving, slope, 1), 0)
    rhs = jnp.where(moving, rhs, 0)
    direction = precondition(rhs)
    product, squared_norm = reduce_together([weights * rhs * direction, weights * rhs * rhs])
    goal = tolerance**2 * squared_norm

    def meets_goal(squared_norm: Array, residual: Array) -> Array:
        return squared_norm <= goal if each is None else (squared_norm <= goal) & jnp.all(abs(residual) <= each)

    def advance(state: Iterate) -> Iterate:
        running, answer = state.running, response(state.direction)
        image = state.direction - slope * answer
        (curvature,) = reduce_together([weights * state.direction * image])
        # Rounding can spoil the curvature. The loop then ends, unsolved, with what it had.
        sound = running & (curvature > 0)
        stride = jnp.where(sound, state.product, 0) / jnp.where(sound, curvature, 1)
        total, residual = state.response + stride * answer, state.residual - stride * image
        smoothed = precondition(residual)
        product, squared_norm, length = reduce_together(
            [weights * residual * smoothed, weights * residual * residual], [abs(slope * total)]
        )
        direction = smoothed + jnp.where(sound, product, 0) / jnp.where(sound, state.product, 1) * state.direction
        sweeps, solved = state.sweeps + running.astype(jnp.int32), meets_goal(squared_norm, residual)
        running = sound & ~solved & (product > 0) & (sweeps < max_sweeps) & (length < radius)
        return Iterate(total, length, sweeps, solved, residual, direction, product, running)

    solved = meets_goal(squared_norm, rhs)
    start = Iterate(
        response=jnp.zeros_like(rhs),
        length=jnp.zeros((), rhs.dtype),
        sweeps=jnp.int32(0),
        solved=solved,
        residual=rhs,
        direction=direction,
        product=product,
        running=~solved & (product > 0) & (max_sweeps > 0),
    )
    return repeat(lambda state: state.running, advance, varying_like(start, weights), work)
