"""From whatever the user holds to arrays, and the rules that follow the dtype."""

from typing import Any

import chex
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

Numbers = Array | np.ndarray


def numbers(name: str, value: Any) -> Numbers:
    """`value` as an array of real numbers, left on the host if it came from there."""
    if isinstance(value, np.ma.MaskedArray):
        raise TypeError(
            f"{name} is a masked array, whose mask would be lost. Fill it, and forbid pairs with `allowed`."
        )
    array = value
    try:
        if isinstance(value, list | tuple) and any(isinstance(x, jax.core.Tracer) for x in jax.tree.leaves(value)):
            array = jnp.asarray(value)
        elif not isinstance(value, Array):
            array = np.asarray(value)
        if array.dtype == object and value is not None:
            array = array.astype(float)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must be a rectangular array of numbers, not this {type(value).__name__}.") from error
    if not (array.dtype.kind in "biuf" or jnp.issubdtype(array.dtype, jnp.floating)):
        raise TypeError(f"{name} must hold real numbers, but its dtype is {array.dtype}.")
    return array


def is_float(array: Numbers) -> bool:
    """Whether the array has a precision of its own. Integers and Python scalars adapt to the others."""
    return jnp.issubdtype(array.dtype, jnp.floating) and not getattr(array, "weak_type", False)


def working_dtype(*values: Numbers) -> np.dtype:
    """The widest float among the arrays, at least float32; JAX's default float if there is none."""
    widths = [array.dtype.itemsize for array in values if is_float(array)]
    return jax.dtypes.canonicalize_dtype(np.float32 if widths and max(widths) <= 4 else np.float64)


def floats(array: Numbers, dtype: np.dtype) -> Array:
    """Floats as they are, anything else as `dtype`. Casting on the host spares large integers from int32."""
    if not is_float(array):
        array = array.astype(dtype)
    return array if isinstance(array, Array) else jax.device_put(array.copy())


def mask(name: str, value: Any) -> Array:
    array = numbers(name, value)
    if array.dtype != bool and isinstance(array, np.ndarray):
        refuse(name, array, (array != 0) & (array != 1), "must be True, False, 1 or 0")
    return jnp.array(array != 0) if array.dtype != bool or isinstance(array, np.ndarray) else array


def refuse(name: str, values: Numbers, bad: Numbers, rule: str) -> None:
    """Raise a ValueError that names the first bad entry, if there is one."""
    if bad.any():
        index = tuple(int(i) for i in np.unravel_index(int(bad.argmax()), bad.shape))
        entry = f"{name}[{', '.join(map(str, index))}]" if index else name
        raise ValueError(f"{name} {rule}, but {entry} is {values[index]}.")


def check_shape(name: str, array: Numbers, shape: tuple[int | None, ...], reason: str) -> None:
    try:
        chex.assert_shape(array, shape)
    except AssertionError:
        raise ValueError(f"{name} has shape {array.shape}, but {reason}.") from None


def default_tolerance(dtype: np.dtype) -> float:
    return 1e-9 if dtype == np.float64 else 1e-5


def rounding(*values: Numbers) -> float:
    """The relative difference between totals of these masses that rounding can explain."""
    coarsest = max(float(jnp.finfo(array.dtype).eps) for array in values)
    return max(1e-10, min(32 * coarsest, 4e-6), coarsest)
