"""The squared Euclidean distance, written so that `vmap` turns it into a matrix product."""

import functools

import jax
import jax.numpy as jnp
from jax import Array, lax

from jzot._costs.rewriting import MOST_TERMS, coordinate
from jzot._inputs import arrays
from jzot._inputs.arrays import ArrayLike


def squared_distance(x: ArrayLike, y: ArrayLike) -> Array:
    """`((x - y) ** 2).sum()` for two points of one shape, at the speed of a matrix product in a `Pairwise` cost.

    It may also be called inside your own `cost_fn`, or under your own `vmap`. Its rounding error grows with the squared
    radius of the clouds, and not with their distance from the origin.

    >>> float(squared_distance(jnp.array([0, 3]), jnp.array([4, 0])))
    25.0
    """
    x, y = arrays.numbers("x", x), arrays.numbers("y", y)
    if x.shape != y.shape:
        raise ValueError(
            f"squared_distance takes two points of one shape, but x has shape {x.shape} and y has {y.shape}. "
            "For all pairs of two clouds, use jzot.Pairwise(jzot.squared_distance, x, y)."
        )
    dtype = arrays.working_dtype(x, y)
    return _between_vectors(jnp.asarray(x, dtype).ravel(), jnp.asarray(y, dtype).ravel())


def _between_vectors(x: Array, y: Array) -> Array:
    # So few differences are quicker than a product, and lose no digits.
    if 0 < len(x) <= MOST_TERMS:
        return functools.reduce(jnp.add, ((coordinate(x, k) - coordinate(y, k)) ** 2 for k in range(len(x))))
    centre = _centre(lax.stop_gradient(x), lax.stop_gradient(y))
    x, y, one = x - centre, y - centre, jnp.ones(1, x.dtype)
    # The squared norms ride along in the product, which spares a pass over its result.
    left, right = jnp.concatenate([-2 * x, (x * x).sum()[None], one]), jnp.concatenate([y, one, (y * y).sum()[None]])
    return _not_negative(jnp.dot(left, right, precision=lax.Precision.HIGHEST))


@jax.custom_batching.custom_vmap
def _centre(x: Array, y: Array) -> Array:
    """An origin near the points. Any gives the same distance, but a far one would cancel its digits."""
    return _finite(y)


@_centre.def_vmap
def _centre_of_many(size: int, batched: list[bool], x: Array, y: Array) -> tuple[Array, bool]:
    if all(batched):
        return _finite(y), True
    # One origin for the whole cloud leaves the other point unbatched, which is what makes the product a matrix's.
    cloud = x if batched[0] else y
    return _finite(cloud).sum(axis=0) / jnp.isfinite(cloud).sum(axis=0, dtype=cloud.dtype).clip(1), False


def _finite(points: Array) -> Array:
    return jnp.where(jnp.isfinite(points), points, 0)


def _not_negative(square: Array) -> Array:
    """Undo a rounding below 0, and leave the derivatives those of the true distance."""
    return square - lax.stop_gradient(jnp.minimum(square, 0))
