"""Orthomin (Vinsome, 1976): the least residual along each new direction, which is kept conjugate to the last few.

If the matrix is symmetric under the metric, that is as good as keeping all. If not, no step can raise the residual.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jzot._gromov.support import inner, ratio
from jzot._tools.control import active, nan_if, repeat

_DEPTH, _MOST_STEPS = 4, 1000

Linear = Callable[[Array], Array]


class Approximation(NamedTuple):
    solution: Array
    residual: Array
    error: Array  # the residual's norm
    directions: tuple[Array, ...]
    images: tuple[Array, ...]  # under the matrix. They are orthonormal
    gain: Array  # the longest direction so far, which the inverse's norm is at least
    steps: Array


def orthomin(matrix: Linear, metric: Linear, rhs: Array, tol: Array) -> Array:
    """The solution to `tol` of the right side; NaN if it is not found, or if at `tol` the matrix might be singular."""

    def norm(vector: Array) -> Array:
        return jnp.sqrt(inner(vector, metric(vector)))

    def running(state: Approximation) -> Array:
        return (state.error > tol) & (state.gain * tol < 0.1) & (state.steps < _MOST_STEPS)

    def step(state: Approximation) -> Approximation:
        direction = ratio(state.residual, state.error) * active(running(state))
        image = matrix(direction)
        weighed = metric(image)
        for earlier, its_image in zip(state.directions, state.images, strict=True):
            part = inner(weighed, its_image)
            direction, image = direction - part * earlier, image - part * its_image
        direction, image = (ratio(each, norm(image)) for each in (direction, image))
        part = inner(state.residual, metric(image))
        residual, gain = state.residual - part * image, jnp.maximum(state.gain, norm(direction))
        kept = (*state.directions[1:], direction), (*state.images[1:], image)
        return Approximation(state.solution + part * direction, residual, norm(residual), *kept, gain, state.steps + 1)

    # Squares must stay in range, whatever the size of the right side.
    size = (largest := abs(rhs).max()) * norm(ratio(rhs, largest))
    rhs, zeros = ratio(rhs, size), (jnp.zeros_like(rhs),) * _DEPTH
    end = repeat(
        running, step, Approximation(zeros[0], rhs, norm(rhs), zeros, zeros, jnp.zeros_like(size), jnp.int32(0))
    )
    return size * end.solution * nan_if(~((end.error <= tol) & (end.gain * tol < 0.1)), rhs.dtype)
