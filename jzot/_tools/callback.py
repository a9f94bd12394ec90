"""Calling NumPy from compiled code."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jzot._tools.sharding import varying_like, with_automatic_axes


def call_back(function: Callable[..., np.ndarray], like: Array, *arguments: Any) -> Array:
    """`function(*arguments)` on the host, for a result with the shape, dtype and sharding of `like`.

    The callback's thread knows nothing of `enable_x64`, and would narrow wide numbers. So they travel as their bytes.
    """
    leaves, structure = jax.tree.flatten(arguments)
    dtypes, dtype = [jnp.result_type(leaf) for leaf in leaves], like.dtype

    def on_host(*parts: Array) -> np.ndarray:
        given = (_joined(np.asarray(part), dtype) for part, dtype in zip(parts, dtypes, strict=True))
        result = np.ascontiguousarray(function(*jax.tree.unflatten(structure, given)), dtype)
        return result[..., None].view(np.uint32) if dtype.itemsize == 8 else result

    def call(like: Array, *leaves: Array) -> Array:
        shape = jax.eval_shape(_in_halves, like)
        result = jax.pure_callback(on_host, shape, *map(_in_halves, leaves), vmap_method="sequential")
        return varying_like(lax.bitcast_convert_type(result, dtype), leaves)

    return with_automatic_axes(call, like, lambda by_rows, _: by_rows)(lax.stop_gradient(like), *leaves)


def _in_halves(array: Array) -> Array:
    return lax.bitcast_convert_type(array, np.uint32) if jnp.result_type(array).itemsize == 8 else array


def _joined(halves: np.ndarray, dtype: np.dtype) -> np.ndarray:
    return np.ascontiguousarray(halves).view(dtype)[..., 0] if dtype.itemsize == 8 else halves
