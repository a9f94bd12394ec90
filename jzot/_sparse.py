"""The sparse matrix that users give as a cost and get back as a plan."""

import dataclasses
import operator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jzot._inputs import arrays
from jzot._inputs.arrays import ArrayLike
from jzot._inputs.tables import in_one_order
from jzot._solution import Operator
from jzot._tools.pytrees import LABELS, altered, is_traced, register

# The attribute that keeps the values beside the finer ones that they were made from. Pickles hold it by this name.
_EXACT = "_integers"


@register
@dataclasses.dataclass(frozen=True, init=False, eq=False)
class Sparse(Operator):
    """A matrix given by its pairs: `values[k]` stands at `(rows[k], cols[k])`, in any order.

    As a cost, an absent pair is forbidden and a stored 0 is a cost of 0. A pair with a value of `inf` is padding,
    whatever its indices, and so is one with an index of -1, as `top_k` gives. No other pair may appear twice.

    >>> Sparse([0, 1], [1, 0], [2.0, 3.0], (2, 2)).todense().tolist()
    [[0.0, 2.0], [3.0, 0.0]]
    """

    rows: Array
    cols: Array
    values: Array
    shape: tuple[int, int] = dataclasses.field(metadata={"static": True})

    def __init__(self, rows: ArrayLike, cols: ArrayLike, values: ArrayLike, shape: tuple[int, int]) -> None:
        try:
            height, width = map(operator.index, shape)
        except (TypeError, ValueError):
            raise ValueError(f"shape must be two fixed integers (m, n), not {shape!r}.") from None
        (rows, cols, values), pairs = in_one_order({"rows": rows, "cols": cols, "values": values}, "pairs")
        entries = arrays.numbers("values", values)
        arrays.check_shape("values", entries, (entries.size,), "it must be a vector with one entry per pair")
        # What comes from the host stays concrete under `jit`, so that its pairs can be matched with another matrix's.
        with jax.ensure_compile_time_eval():
            vars(self).update(
                rows=_indices("rows", rows, entries),
                cols=_indices("cols", cols, entries),
                values=arrays.floats(entries, arrays.working_dtype()),
                shape=(height, width),
            )
        # These may be ids or costs, which a float would merge.
        if arrays.is_finer(entries, self.dtype):
            vars(self)[_EXACT] = self.values, entries if is_traced(entries) else arrays.on_host(entries).copy()
        if pairs.labels is not None or pairs.counted:
            vars(self)[LABELS] = {"pair": pairs}

    @property
    def dtype(self) -> np.dtype:
        return self.values.dtype

    @property
    def T(self) -> "Sparse":
        """The transpose, with the pairs in the same order."""
        return altered(self, rows=self.cols, cols=self.rows, shape=self.shape[::-1])

    def __matmul__(self, other: ArrayLike) -> Array:
        right = operand(self.shape, other)
        values = self.values.reshape(-1, *[1] * (right.ndim - 1))
        return jax.ops.segment_sum(values * right.at[self.cols].get(mode="clip"), self.rows, self.shape[0])

    def todense(self) -> Array:
        """The (m, n) array, with 0 for absent pairs."""
        if self.values.ndim > 1:
            return jax.vmap(Sparse.todense)(self)
        return jnp.zeros(self.shape, self.dtype).at[self.rows, self.cols].add(self.values, mode="drop")


def exact_values(matrix: Sparse) -> arrays.Numbers:
    values, exact = vars(matrix).get(_EXACT, (None, None))
    return exact if values is matrix.values else matrix.values


def without_exact_values(matrix: Sparse) -> Sparse:
    """So that a problem and its plans do not carry them around."""
    return altered(matrix, **{_EXACT: (None, None)}) if _EXACT in vars(matrix) else matrix


def operand(shape: tuple[int, int], other: Any) -> Array:
    """The right side of `matrix @ other`."""
    array = arrays.widened(arrays.on_device("the right side of @", other))
    if array.ndim not in (1, 2) or array.shape[0] != shape[1]:
        raise ValueError(f"Cannot multiply a matrix of shape {shape} by an array of shape {array.shape}.")
    return array


def _indices(name: str, value: Any, values: arrays.Numbers) -> Array:
    array = arrays.numbers(name, value)
    arrays.check_shape(name, array, values.shape, f"values has shape {values.shape}")
    array = arrays.indices(name, array)
    return array if isinstance(array, Array) else jax.device_put(array)
