"""From whatever the user holds to arrays, and the rules that follow the dtype."""

import inspect
import operator
import sys
import warnings
from collections.abc import Callable, Sequence
from typing import Any, Protocol, TypeAlias

import chex
import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax import Array
from jax.dtypes import canonicalize_dtype
from jax.experimental import multihost_utils

from jzot._tools.pytrees import concrete


class SupportsArray(Protocol):
    """Whatever NumPy can read as an array, such as a table of pandas, xarray, polars or Arrow."""

    def __array__(self) -> np.ndarray: ...


class SupportsDense(Protocol):
    """A sparse matrix of SciPy, JAX or jzot."""

    def todense(self) -> Any: ...


Numbers: TypeAlias = Array | np.ndarray
ScalarLike: TypeAlias = float | np.number | Numbers
ArrayLike: TypeAlias = ScalarLike | SupportsArray | Sequence["ArrayLike | None"]
MatrixLike: TypeAlias = ArrayLike | SupportsDense

_SMALLEST_NORMAL = {4: 2.0**-126, 8: 2.0**-1022}  # by the bytes of a float
# Objects that are easily passed in place of one of their fields.
_FIELDS = {"Solution": "`.plan` or `.target_potential`", "Summary": "`.plan`", "Problem": "`.cost`"}


def numbers(name: str, value: Any) -> Numbers:
    """`value` as an array of real numbers, left on the host if it came from there. A missing value becomes NaN."""
    if value is None:
        raise TypeError(f"{name} must hold real numbers, but is None.")
    array = value
    if type(value) is not np.ndarray and not isinstance(value, Array):
        array = _read(name, value)
    if array.dtype == object:
        array = _from_objects(name, array, value)
    if not (array.dtype.kind in "biuf" or jnp.issubdtype(array.dtype, jnp.floating)):
        raise TypeError(f"{name} must hold real numbers, but its dtype is {array.dtype}.")
    return array


def refuse_whole_objects(name: str, value: Any) -> None:
    for kind, fields in _FIELDS.items():
        if is_instance(value, "jzot", kind):
            raise TypeError(f"{name} must be an array, not a whole {kind}. Pass one of its fields, such as {fields}.")


def column_names(value: Any) -> list[Any] | None:
    """Those of a table of pandas, polars or Arrow."""
    if is_instance(value, "pyarrow", "Table", "RecordBatch"):
        return value.column_names
    is_frame = is_instance(value, "pandas", "DataFrame") or is_instance(value, "polars", "DataFrame")
    return list(value.columns) if is_frame else None


def columns_of(value: Any) -> list[Any]:
    """Those of a table. Anything else is one column."""
    if (names := column_names(value)) is None:
        return [value]
    return [value.iloc[:, k] if hasattr(value, "iloc") else value[name] for k, name in enumerate(names)]


def as_numpy(value: Any) -> np.ndarray:
    """`np.asarray`, or Python's own objects where that would change the entries.

    It rounds large integers beside a float or a null, drops a time zone, and fills the nulls of Arrow's dictionaries.
    """
    array = np.asarray(value)
    changed = array.dtype == float and array.ndim and _may_be_rounded(array).any()
    if array.dtype.kind == "M" or is_instance(value, "pyarrow", "ChunkedArray", "Table"):
        kinds = [getattr(column, "dtype", None) or getattr(column, "type", None) for column in columns_of(value)]
        changed |= any(getattr(kind, trait, None) for kind in kinds for trait in ("tz", "time_zone", "index_type"))
    if not changed:
        return array
    lists = [column.to_pylist() if hasattr(column, "to_pylist") else list(column) for column in columns_of(value)]
    return np.stack([np.array(each, object) for each in lists], axis=-1).reshape(array.shape)


def _may_be_rounded(array: np.ndarray) -> np.ndarray:
    return ((size := abs(array)) >= 2.0**53) & (size <= 2.0**64)


def _read(name: str, value: Any) -> Numbers:
    refuse_whole_objects(name, value)
    if scipy.sparse.issparse(value):
        return value.toarray()
    if is_instance(value, "jax.experimental.sparse", "JAXSparse"):
        return value.todense()
    kinds = set(map(type, jax.tree.leaves(value))) if isinstance(value, list | tuple) else {type(value)}
    _refuse_masks(name, kinds)
    try:
        return jnp.asarray(value) if any(issubclass(kind, jax.core.Tracer) for kind in kinds) else as_numpy(value)
    except (TypeError, ValueError) as error:
        raise _not_rectangular(name, value) from error


def _from_objects(name: str, array: Any, value: Any) -> np.ndarray:
    _refuse_masks(name, set(map(type, array.flat)))
    if pandas := sys.modules.get("pandas"):
        array = np.where(pandas.isna(array), np.nan, array)
    try:
        read = array.astype(float)
    except (TypeError, ValueError) as error:
        raise _not_numbers(name, array, value) from error
    # Among costs it is the differences that count, and no later check would see those that are lost here.
    if name in ("cost", "values") and len(set(array[large := _may_be_rounded(read)])) > len(set(read[large])):
        raise ValueError(f"{name} holds integers beyond 2**53 that float64 would merge. Subtract a common offset.")
    return read


def _not_numbers(name: str, array: np.ndarray, value: Any) -> ValueError:
    """Names the first entry that is no number. In a table, that is most often a label left among the values."""
    for index, entry in np.ndenumerate(array) if array.ndim else ():
        try:
            np.float64(entry)
        except (TypeError, ValueError):
            if not (columns := column_names(value)):
                return ValueError(f"{name} must hold only numbers, but it has {entry!r}.")
            column = columns[index[-1]]
            cure = f"move it to the index with set_index({column!r})" if hasattr(value, "set_index") else "drop it"
            return ValueError(
                f"{name} must hold only numbers, but its column {column!r} has {entry!r}. "
                f"If that column holds labels, {cure}."
            )
    return _not_rectangular(name, value)


def _refuse_masks(name: str, kinds: set[type]) -> None:
    if any(issubclass(kind, np.ma.MaskedArray) for kind in kinds):
        raise TypeError(
            f"{name} is or holds a masked array, whose mask would be lost. Fill it, and forbid pairs with `allowed`."
        )


def _not_rectangular(name: str, value: Any) -> ValueError:
    cure = " Pass its todense()." if hasattr(value, "todense") else ""
    return ValueError(f"{name} must be a rectangular array of numbers, not this {type(value).__name__}.{cure}")


def is_instance(value: Any, module: str, *classes: str) -> bool:
    """`isinstance` for an optional library. If nobody has imported it, nothing can be one of its objects."""
    library = sys.modules.get(module)
    return library is not None and isinstance(value, tuple([getattr(library, name, ()) for name in classes]))


def is_float(array: Numbers) -> bool:
    """Whether the array has a precision of its own. Integers and Python scalars adapt to the others."""
    is_floating = array.dtype.kind == "f" or jnp.issubdtype(array.dtype, jnp.floating)
    return is_floating and not getattr(array, "weak_type", False)


def working_dtype(*values: Numbers) -> np.dtype:
    """The widest float among the arrays, at least float32; JAX's default float if there is none."""
    widths = [array.dtype.itemsize for array in values if is_float(array)]
    return canonicalize_dtype(np.float32 if widths and max(widths) <= 4 else np.float64)


def is_finer(array: Numbers, dtype: np.dtype) -> bool:
    """Whether it is an array of integers, or one of floats on the host, that this dtype may round."""
    if array.dtype.kind in "iu":
        return array.dtype.itemsize >= dtype.itemsize
    return isinstance(array, np.ndarray) and array.dtype.itemsize > dtype.itemsize


def floats(array: Numbers, dtype: np.dtype) -> Array:
    """Floats as they are, anything else as `dtype`. Casting on the host spares large integers from int32."""
    if not is_float(array):
        array = array.astype(dtype)
    return array if isinstance(array, Array) else jax.device_put(array.astype(canonicalize_dtype(array.dtype)))


def widened(array: Any) -> Any:
    """Floats in at least single precision, which long sums need, and so do the sums that make up a gradient."""
    is_narrow = jnp.issubdtype(dtype := jax.typeof(array).dtype, jnp.floating) and dtype.itemsize < 4
    return array.astype(np.float32) if is_narrow else array


def on_device(name: str, value: Any) -> Array:
    """`jnp.asarray`, which without x64 would let large integers wrap around."""
    array = numbers(name, value)
    if isinstance(array, np.ndarray) and array.dtype.kind in "iu":
        limits = np.iinfo(canonicalize_dtype(array.dtype))
        if limits.dtype != array.dtype and (bad := (array < limits.min) | (array > limits.max)).any():
            raise ValueError(
                f"{name} holds {array[bad][0]}, which does not fit JAX's {limits.dtype}. Subtract a common origin, "
                "use a coarser unit or number the ids from 0; or call jax.config.update('jax_enable_x64', True)."
            )
    return jnp.asarray(array)


def indices(name: str, array: Numbers) -> Numbers:
    if array.size and array.dtype.kind not in "iu":
        raise TypeError(f"{name} must hold integers, but its dtype is {array.dtype}.")
    if array.dtype.itemsize > 4:
        # An index that is far out of range must not wrap around into it.
        array = array.clip(0 if array.dtype.kind == "u" else -(2**31), 2**31 - 1)
    return array if isinstance(array, Array) and array.dtype == np.int32 else array.astype(np.int32)


def mask(name: str, value: Any, subscript: Callable[..., str] | None = None) -> Array:
    array, rule = numbers(name, value), "must be True, False, 1 or 0"
    if isinstance(array, np.ndarray):
        if array.dtype != bool:
            refuse(name, array, (array != 0) & (array != 1), rule, subscript)
        return jax.device_put(array.astype(bool))
    if jnp.issubdtype(array.dtype, jnp.floating) and (known := concrete(array)) is not None:
        refuse(name, known, np.isnan(on_host(known)), rule, subscript)
    return array if array.dtype == bool else array != 0


def is_scattered(array: Any) -> bool:
    """Whether other processes hold parts of the array that this one lacks."""
    return not getattr(array, "is_fully_addressable", True) and not array.is_fully_replicated


def on_host(array: Any) -> np.ndarray:
    """A concrete array in NumPy, however it is sharded, and in at least single precision if it holds floats.

    If other processes hold parts of it, all of them must make this call.
    """
    if type(array) is not np.ndarray:
        array = np.asarray(multihost_utils.process_allgather(array, tiled=True) if is_scattered(array) else array)
    return array.astype(np.float32) if array.itemsize < 4 and array.dtype.kind not in "biu" else array


def is_zero(array: np.ndarray) -> np.ndarray:
    """Where floats on the host are 0 to XLA, which flushes subnormal numbers."""
    return abs(array) < _SMALLEST_NORMAL[array.itemsize]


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


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """Emit a warning that points at the line that called into jzot."""
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_globals.get("__name__", "").partition(".")[0] == "jzot":
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


def check_shape(name: str, array: Numbers, shape: chex.Shape, reason: str) -> None:
    """Not an assertion of chex, since any library in the process may switch those off."""
    if array.shape != shape:
        raise ValueError(f"{name} has shape {array.shape}, but {reason}.")


def static_integer(name: str, value: Any) -> int:
    try:
        return operator.index(value)
    except TypeError:
        raise TypeError(f"{name} must be an integer, and under jit a static one, not {value!r}.") from None


def check_key(key: Any) -> None:
    if not (hasattr(key, "dtype") and (key.dtype == "uint32" or jax.dtypes.issubdtype(key.dtype, jax.dtypes.prng_key))):
        raise TypeError(f"key must come from jax.random.key(seed), but it is {key!r}.")
    if (shape := key.shape[:-1] if key.dtype == "uint32" else key.shape) != ():
        raise ValueError(f"key must be one key, but it is an array of shape {shape}. For several draws, use jax.vmap.")


def default_tolerance(dtype: np.dtype) -> float:
    return 1e-9 if dtype == np.float64 else 1e-5


def rounding(*values: Numbers) -> float:
    """The relative difference between totals of these masses that rounding can explain."""
    coarsest = max(float(jnp.finfo(array.dtype).eps) for array in values)
    return max(1e-10, min(32 * coarsest, 4e-6), coarsest)
