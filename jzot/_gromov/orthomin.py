"""Orthomin (Vinsome, 1976): the least residual along each new direction, which is kept conjugate to the last few.

For a symmetric matrix that is as good as keeping all, and no step can raise the residual of any other.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jzot._gromov.support import inner, ratio
from jzot._tools.control import active, nan_if, repeat

_DEPTH, _MOST_STEPS = 4, 1000


class Search(NamedTuple):
    solution: Array
    residual: Array
    directions: tuple[Array, ...]
    images: tuple[Array, ...]  # under the matrix. They are orthonormal.
    steps: Array


def orthomin(matrix: Callable[[Array], Array], rhs: Array, scale: Array, tol: Array) -> Array:
    """The solution, with a residual of at most `tol` of the right side once both are divided by `scale`; or NaN."""
    # Squares must stay in range, whatever the size of the right side.
    scale = scale * abs(rhs / scale).max().clip(jnp.finfo(rhs.dtype).tiny ** 0.4)
    rhs = rhs / scale
    enough = tol**2 * inner(rhs, rhs)

    def running(search: Search) -> Array:
        return (inner(search.residual, search.residual) > enough) & (search.steps < _MOST_STEPS)

    def step(search: Search) -> Search:
        size = jnp.sqrt(inner(search.residual, search.residual))
        direction = ratio(search.residual, size) * active(running(search))
        image = matrix(direction * scale) / scale
        for earlier, its_image in zip(search.directions, search.images, strict=True):
            part = inner(image, its_image)
            direction, image = direction - part * earlier, image - part * its_image
        direction, image = (ratio(each, jnp.sqrt(inner(image, image))) for each in (direction, image))
        part = inner(search.residual, image)
        kept = (*search.directions[1:], direction), (*search.images[1:], image)
        return Search(search.solution + part * direction, search.residual - part * image, *kept, search.steps + 1)

    zeros = jnp.zeros_like(rhs)
    end = repeat(running, step, Search(zeros, rhs, (zeros,) * _DEPTH, (zeros,) * _DEPTH, jnp.int32(0)))
    return end.solution * scale * nan_if(~(inner(end.residual, end.residual) <= enough), rhs.dtype)
