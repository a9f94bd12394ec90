"""The squared Euclidean distance, written so that `vmap` turns it into a matrix product.

A product cancels digits if the points are far from the origin, and no one origin suits a cloud that has padding in it.
So there are a few, and each point is measured from its nearest: x from a and y from b. Then

    |x - y|^2 = |x - b|^2 + |y - a|^2 - |a - b|^2 - 2 (x - a) . (y - b)

which for neighbours, who share their origin, holds no large term. Tight clusters can outnumber the origins, though.
If any pair of a block has then lost half its digits, the block is computed again from differences.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jzot._inputs import arrays
from jzot._inputs.arrays import ArrayLike
from jzot._tools.control import anywhere, once, with_value

_MOST_TERMS = 4  # that XLA fuses into its loop over the pairs


def squared_distance(x: ArrayLike, y: ArrayLike) -> Array:
    """`((x - y) ** 2).sum()` for two points of one shape, at the speed of a matrix product in a `Pairwise` cost.

    It may also be called inside your own `cost_fn`, or under your own `vmap`. Each distance keeps about half of the
    dtype's digits or more, wherever the clouds and their padding lie.

    >>> float(squared_distance(jnp.array([0, 3]), jnp.array([4, 0])))
    25.0
    """
    x, y = arrays.numbers("x", x), arrays.numbers("y", y)
    if x.shape != y.shape:
        raise ValueError(
            f"squared_distance takes two points of one shape, but x has shape {x.shape} and y has {y.shape}. "
            "For all pairs of two clouds, use jzot.Pairwise(jzot.squared_distance, x, y)."
        )
    dtype = np.promote_types(x.dtype, y.dtype) if {x.dtype.kind, y.dtype.kind} <= {"i", "u"} else None
    if dtype is None or (x.dtype != y.dtype and dtype != jax.dtypes.canonicalize_dtype(dtype)):
        dtype = arrays.working_dtype(x, y)
    # Integers stay so until they have been subtracted.
    x, y = (arrays.on_device(name, point.astype(dtype)).ravel() for name, point in (("x", x), ("y", y)))
    (x, beyond_x), (y, beyond_y) = _in_range(x), _in_range(y)
    return _between_vectors(x, y) + (beyond_x + beyond_y)


def _in_range(point: Array) -> tuple[Array, Array | int]:
    """The point and 0; or, if its squares would overflow or be NaN, 0 and that. So padding spoils no derivative."""
    if point.dtype.kind != "f":
        return point, 0
    size = abs(lax.stop_gradient(point)).max(initial=0)
    usable = size < (jnp.finfo(point.dtype).max / 16 / max(len(point), 1)) ** 0.5
    return jnp.where(usable, point, 0), jnp.where(usable, 0, jnp.maximum(size, jnp.inf))


def _between_vectors(x: Array, y: Array) -> Array:
    # So few differences are quicker than a product, and lose no digits.
    if 0 < len(x) <= _MOST_TERMS:
        return functools.reduce(jnp.add, (_minus(_entry(x, k), _entry(y, k)) ** 2 for k in range(len(x))))
    points = lax.stop_gradient((x, y))
    origins = _origins(*points)
    (x, x_to_origins, is_a), (y, y_to_origins, is_b) = _from_nearest(x, origins), _from_nearest(y, origins)
    b_to_origins = (is_b[:, None] * _squares(origins[:, None], origins[None])).sum(axis=0)
    # The other terms ride along in the product, which spares a pass over its result.
    left, right = jnp.concatenate([-2 * x, x_to_origins, is_a]), jnp.concatenate([y, is_b, y_to_origins - b_to_origins])
    product = jnp.dot(left, right, precision=lax.Precision.HIGHEST)
    square, size = lax.stop_gradient((product, x_to_origins.min()))
    least = 2 * jnp.finfo(square.dtype).eps ** 0.5 * size

    def mended(square: Array) -> Array:
        lost, same = square < least, _hash(points[0]) == _hash(points[1])
        return once(lost & ~same, functools.partial(_by_differences, *points), jnp.where(lost, 0, square))

    return with_value(product, once(anywhere(least - square) > 0, mended, square))


def _by_differences(x: Array, y: Array, like: Array) -> Array:
    """One coordinate at a time, so that a block never has an axis for them."""
    return lax.fori_loop(0, len(x), lambda k, total: total + _minus(x[k], y[k]) ** 2, jnp.zeros_like(like))


def _hash(point: Array) -> Array:
    """It tells a point's distance to itself, which is 0 and needs no second look."""
    bits = lax.bitcast_convert_type(
        point, jnp.uint32 if point.dtype.itemsize > 2 else f"uint{8 * point.dtype.itemsize}"
    )
    bits = bits.ravel().astype(jnp.uint32)
    mixed = (bits + jnp.arange(len(bits), dtype=jnp.uint32) * np.uint32(2246822519)) * np.uint32(2654435761)
    return ((mixed ^ (mixed >> 15)) * np.uint32(2246822519) ^ (mixed >> 13)).sum(dtype=jnp.uint32)


def _entry(point: Array, index: int) -> Array:
    """Over many points, it is copied out to lie in a row."""
    return lax.optimization_barrier(point[index])


def _from_nearest(point: Array, origins: Array) -> tuple[Array, Array, Array]:
    """The point less its nearest origin, its squared distances to all, and which that is."""
    squares = _squares(point[None], origins)
    nearest = jnp.arange(len(origins)) == lax.stop_gradient(squares).argmin()
    return _minus(point, _chosen(nearest, origins)), squares, nearest.astype(squares.dtype)


def _chosen(flags: Array, points: Array) -> Array:
    """The one that is flagged. On an explicit mesh, indexing would need its sharding named."""
    return jnp.where(flags[:, None], points, 0).sum(axis=0, dtype=points.dtype)


@jax.custom_batching.custom_vmap
def _origins(x: Array, y: Array) -> Array:
    """Any give the same distance, but for its rounding."""
    return jnp.stack([y] * 4)


@_origins.def_vmap
def _origins_of_many(size: int, batched: list[bool], x: Array, y: Array) -> tuple[Array, bool]:
    if all(batched) or size == 0:
        return jnp.stack([y if batched[1] else x] * 4, axis=1), True
    # The same origins for the whole cloud leave the other point unbatched, which is what makes the product a matrix's.
    cloud = x if batched[0] else y
    # If the padding is all alike, the first point is real, or the farthest from it. If not, the closest two are.
    farthest, gaps = _squares(cloud, cloud[:1]).argmax(), _squares(cloud, jnp.roll(cloud, 1, axis=0))
    closest = jnp.where(gaps > 0, gaps, jnp.inf).argmin()
    return jnp.stack([cloud.mean(axis=0).astype(cloud.dtype), cloud[0], cloud[farthest], cloud[closest]]), False


def _squares(x: Array, y: Array) -> Array:
    return (_minus(x, y) ** 2).sum(axis=-1)


def _minus(x: Array, y: Array) -> Array:
    """The difference as a float. That of integers is exact before it is rounded."""
    if x.dtype.kind == "f":
        return x - y
    size = (jnp.maximum(x, y) - jnp.minimum(x, y)).astype(f"uint{8 * x.dtype.itemsize}").astype(arrays.working_dtype())
    return jnp.where(x < y, -size, size)
