"""Preconditioned conjugate residuals.

Totals can repeat what other limits say, so the Hessian is often singular, and rounding makes its system inconsistent.
Conjugate gradients would diverge on that. These end at its least-squares solution.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jzot._tools.control import repeat
from jzot._tools.sharding import varying_like


class Solved(NamedTuple):
    move: Array
    rest: Array  # the preconditioned residual
    direction: Array
    image: Array  # of the direction
    curvature: Array  # along the last rest
    sweeps: Array
    met: Array  # whether the residual is within the tolerance
    flat: Array  # or else lies where the matrix is singular
    running: Array

    @classmethod
    def start(cls, rest: Array, met: Array, running: Array) -> "Solved":
        zeros = jnp.zeros_like(rest)
        return cls(zeros, rest, zeros, zeros, jnp.ones((), rest.dtype), jnp.int32(0), met, jnp.array(False), running)


def conjugate_residuals(
    multiply: Callable[[Array], Array],
    first: Array,
    scale: Array,
    noise: Array,
    tolerance: Array | float,
    max_sweeps: Array | int,
) -> Solved:
    """`first` is the right side over the `scale` that preconditions it, and `noise` the diagonal's rounding."""
    goal = tolerance**2 * (squared := jnp.sum(scale * first * first))

    def advance(state: Solved) -> Solved:
        product = multiply(state.rest)
        curvature = jnp.sum(state.rest * product)
        flat = state.flat | (state.running & (curvature <= jnp.sum(noise * state.rest * state.rest)))
        sound = state.running & ~flat
        carried = jnp.where(sound, curvature, 0) / jnp.where(sound, state.curvature, 1)
        direction, image = state.rest + carried * state.direction, product + carried * state.image
        stride = jnp.where(sound, curvature, 0) / jnp.where(sound, jnp.sum(image * (image / scale)), 1)
        move, rest = state.move + stride * direction, state.rest - stride * (image / scale)
        sweeps, squared = state.sweeps + state.running.astype(jnp.int32), jnp.sum(scale * rest * rest)
        running = sound & (squared > goal) & (sweeps < max_sweeps)
        return Solved(move, rest, direction, image, curvature, sweeps, squared <= goal, flat, running)

    start = Solved.start(first, squared <= goal, ~(squared <= goal) & (max_sweeps > 0))
    return repeat(lambda state: state.running, advance, varying_like(start, (first, scale)))
