"""From whatever the user holds to arrays, and the rules that follow the dtype."""

from collections.abc import Callable, Sequence
from typing import Any, Protocol, TypeAlias

import chex
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.experimental import multihost_utils


class SupportsArray(Protocol):
    """Whatever NumPy can read as an array, such as a table of pandas, xarray, polars or Arrow."""

    def __array__(self) -> np.ndarray: ...


Numbers: TypeAlias = Array | np.ndarray
ScalarLike: TypeAlias = float | np.number | Numbers
ArrayLike: TypeAlias = ScalarLike | SupportsArray | Sequence["ArrayLike | None"]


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
    if isinstance(array, np.ndarray):
        return jax.device_put(array.astype(bool))
    return array if array.dtype == bool else array != 0


def on_host(array: Any) -> np.ndarray:
    """A concrete array in NumPy, however it is sharded, and in at least single precision if it holds floats.

    If other processes hold parts of it, all of them must make this call.
    """
    if not getattr(array, "is_fully_addressable", True) and not array.is_fully_replicated:
        array = multihost_utils.process_allgather(array, tiled=True)
    array = np.asarray(array)
    return array.astype(np.float32) if array.itemsize < 4 and array.dtype.kind not in "biu" else array


def is_zero(array: np.ndarray) -> np.ndarray:
    """Where floats on the host are 0 to XLA, which flushes subnormal numbers."""
    return abs(array) < np.finfo(array.dtype).tiny


def refuse(name: str, values: Numbers, bad: Numbers, rule: str, subscript: Callable[..., str] | None = None) -> None:
    """Raise a ValueError that names the first bad entry, if there is one. `subscript` may put its index in words."""
    if count := np.count_nonzero(bad := on_host(bad)):
        index = tuple(int(i) for i in np.unravel_index(bad.argmax(), bad.shape))
        value = np.broadcast_to(on_host(values), bad.shape)[index]
        if not index:
            raise ValueError(f"{name} {rule}, but {name} is {value!s}.")
        where = subscript(index) if subscript else ", ".join(map(str, index))
        raise ValueError(f"{name} {rule}, but {name}[{where}] is {value!s}. {how_many(count)}")


def how_many(count: int | np.integer) -> str:
    return "1 entry has this fault." if count == 1 else f"{count} entries have this fault."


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
