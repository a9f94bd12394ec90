"""Orthomin (Vinsome, 1976): the least residual along each new direction, which is kept conjugate to the last few.

If the matrix is symmetric under the metric, that is as good as keeping all. If not, no step can raise the residual.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jzot._tools.control import active, nan_if, ratio, repeat
from jzot._tools.sharding import varying_like

Linear = Callable[[Array], Array]


class Approximation(NamedTuple):
    """For a right side that has been scaled to a norm of 1."""

    solution: Array
    residual: Array
    error: Array  # the residual's norm
    directions: tuple[Array, ...]
    images: tuple[Array, ...]  # under the matrix. They are orthonormal
    gain: Array  # the longest direction so far, which the inverse's norm is at least
    steps: Array


Test = Callable[[Approximation], Array]


def orthomin(matrix: Linear, metric: Linear, rhs: Array, is_solved: Test, has_hope: Test, depth: int) -> Array:
    """The solution, or NaN if the hope runs out first."""

    def norm(vector: Array) -> Array:
        return jnp.sqrt((vector * metric(vector)).sum())

    def running(state: Approximation) -> Array:
        return ~is_solved(state) & has_hope(state) & jnp.isfinite(state.error)

    def step(state: Approximation) -> Approximation:
        direction = jnp.where(active(running(state)), ratio(state.residual, state.error), 0)
        image = matrix(direction)
        weighed = metric(image)
        for earlier, its_image in zip(state.directions, state.images, strict=True):
            part = (weighed * its_image).sum()
            direction, image = direction - part * earlier, image - part * its_image
        direction, image = (ratio(each, norm(image)) for each in (direction, image))
        part = (state.residual * metric(image)).sum()
        residual, gain = state.residual - part * image, jnp.maximum(state.gain, norm(direction))
        kept = (*state.directions[1:], direction), (*state.images[1:], image)
        return Approximation(state.solution + part * direction, residual, norm(residual), *kept, gain, state.steps + 1)

    # Squares must stay in range, whatever the size of the right side.
    size = (largest := abs(rhs).max()) * norm(ratio(rhs, largest))
    rhs, zeros = ratio(rhs, size), (jnp.zeros_like(rhs),) * depth
    start = Approximation(zeros[0], rhs, norm(rhs), zeros, zeros, jnp.zeros_like(size), jnp.int32(0))
    end = repeat(running, step, varying_like(start, rhs))
    return size * end.solution * nan_if(~is_solved(end), rhs.dtype)
