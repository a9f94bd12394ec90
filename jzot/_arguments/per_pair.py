"""Reading the cost, and laying out the other arguments that have an entry for each pair as the cost is laid out."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jzot._inputs import arrays
from jzot._inputs.arrays import Numbers
from jzot._inputs.sparse_formats import is_sparse_matrix, stored_costs, stored_weights
from jzot._pairwise import Pairwise
from jzot._sparse import Sparse, without_exact_values
from jzot._tools.control import nan_if
from jzot._tools.pytrees import altered, is_traced

PAIR_LIMITS = ("pair_capacity", "pair_floor")
PER_PAIR = ("prior", "allowed", *PAIR_LIMITS)


def is_sparse(matrix: Any) -> bool:
    """Whether it lists its pairs, as a `Sparse` or in a format that will be read as one."""
    return isinstance(matrix, Sparse) or is_sparse_matrix(matrix)


def listed_pairs(cost: Any) -> int | None:
    """How many pairs a problem's cost lists; None if it is not a list of pairs."""
    return cost.values.shape[-1] if isinstance(cost, Sparse) else None


def shape_of(pairs: dict[str, Any]) -> tuple[int, int]:
    """That of a cost that comes without masses or, if it is a scalar, of the first other argument that is not."""
    given = ((name, value) for name, value in pairs.items() if value is not None or name == "cost")
    shapes = (value.shape if hasattr(value, "shape") else arrays.numbers(name, value).shape for name, value in given)
    if len(shape := next(filter(None, shapes), ())) != 2:
        cure = "For one source, give one row." if len(shape) == 1 else "For a batch, use jax.vmap."
        raise ValueError(f"cost has shape {shape}, but must be (m, n). {cure}")
    return shape[0], shape[1]


def read_cost(cost: Any) -> Numbers | Sparse | Pairwise:
    if isinstance(cost, Sparse | Pairwise):
        return cost
    return Sparse(*stored_costs(cost)) if is_sparse_matrix(cost) else arrays.numbers("cost", cost)


def read_weights(name: str, value: Any) -> Numbers | Sparse:
    """A prior, a mask or a limit. In a sparse one, an absent entry is 0, which in all but a floor forbids the pair."""
    if is_sparse(value):
        return value if isinstance(value, Sparse) else Sparse(*stored_weights(name, value))
    if (array := arrays.numbers(name, value)).ndim > 2:
        raise ValueError(
            f"{name} has shape {array.shape}, but must be one matrix of pairs, with two axes at most. "
            f"For a batch, such as one problem a year, use jax.vmap over the first axis of {name}."
        )
    return array


def warn_of_filled_zeros(cost: Any) -> None:
    """A sparse column of pandas stands for its dense values, although it may have come from a SciPy matrix."""
    if arrays.is_instance(cost, "pandas", "DataFrame"):
        sparse = [j for j, dtype in enumerate(cost.dtypes) if arrays.is_instance(dtype, "pandas", "SparseDtype")]
        if any(x.density < 1 and str(x.fill_value) in ("0", "0.0") for x in (cost.iloc[:, j].array for j in sparse)):
            arrays.warn(
                "cost has sparse columns whose absent entries read as 0, so those pairs are free and not forbidden. "
                "To forbid them, pass cost.sparse.to_coo(). If they are free, pass cost.sparse.to_dense()."
            )


def to_lay_out(pairs: dict[str, Any]) -> dict[str, Any]:
    """The arguments that only make sense in the cost's layout as long as the cost keeps its pairs."""
    sparse = {name: pairs[name] for name in PER_PAIR if isinstance(pairs.get(name), Sparse)}
    if pairs["cost"].shape == () and sparse:
        return {name: value for name, value in pairs.items() if name == "cost" or len(value.shape) == 2}
    return sparse if isinstance(pairs["cost"], Sparse) else {}


def laid_out(
    pairs: dict[str, Any], sizes: tuple[int, int], dtype: np.dtype
) -> tuple[Array | Sparse | Pairwise, dict[str, Numbers]]:
    """The cost in full, if it was a scalar, and the other arguments as arrays that follow its entries."""
    cost, others = pairs["cost"], {name: pairs[name] for name in PER_PAIR if name in pairs}
    matrices = {name: value for name, value in others.items() if isinstance(value, Sparse)}
    plain = {name: value for name, value in others.items() if not isinstance(value, Sparse)}
    if cost.shape == () and (patterns := [value for name, value in matrices.items() if name != "pair_floor"]):
        pattern = patterns[0]
        values = arrays.floats(_full(cost, pattern.values.shape, dtype), dtype)
        cost = altered(pattern, values=values)
        plain |= {name: _at_pairs(name, value, cost) for name, value in plain.items() if value.ndim == 2}
    elif cost.shape == () and (shapes := [value.shape for value in others.values() if len(value.shape) == 2]):
        # An axis that broadcasts has the size of the masses.
        shape = tuple(max(given) if max(given) != 1 else size for *given, size in zip(*shapes, sizes, strict=True))
        cost = _full(cost, shape, dtype)
    elif isinstance(cost, Sparse):
        plain |= {name: _at_pairs(name, value, cost) for name, value in plain.items() if _is_per_side(value)}
    plain |= {name: at_entries(name, matrix, cost) for name, matrix in matrices.items()}
    if isinstance(cost, Sparse):
        return _with_fillers_forbidden(without_exact_values(cost)), plain
    return cost if isinstance(cost, Pairwise) else arrays.floats(cost, dtype), plain


def _with_fillers_forbidden(cost: Sparse) -> Sparse:
    """`top_k` fills a short row with -1, which is then padding."""
    ends = [index if is_traced(index) else arrays.on_host(index) for index in (cost.rows, cost.cols)]
    fillers = (ends[0] == -1) | (ends[1] == -1)
    if not is_traced(fillers) and not fillers.any():
        return cost
    with jax.ensure_compile_time_eval():
        return altered(cost, values=jnp.where(fillers, jnp.inf, cost.values))


def at_entries(name: str, matrix: Any, cost: Any, absent: int = 0) -> Numbers:
    """The values of a sparse matrix at the entries of any cost, or those of a dense one at a sparse cost's."""
    if matrix.shape != cost.shape:
        raise ValueError(f"{name} has shape {matrix.shape}, but cost has shape {cost.shape}.")
    if isinstance(cost, Pairwise):
        (check_layout if name in PER_PAIR else check_membership)(name, matrix, cost)
    if not isinstance(matrix, Sparse):
        return _at_pairs(name, matrix, cost)
    if not absent:
        return _follow(name, matrix, cost)
    values = matrix.values if is_traced(matrix.values) else arrays.on_host(matrix.values)
    if not is_traced(matrix) and len(np.unique(keys := _keys(matrix)[values != absent])) < len(keys):
        raise ValueError(f"{name} lists a pair twice, but a pair is in at most one group of each Total.")
    return _follow(name, altered(matrix, values=values - absent), cost) + absent


def with_nan(cost: Any, where: Array) -> Array | Sparse:
    """A stored cost that is NaN on some pairs, which are given in its layout."""
    if isinstance(cost, Sparse):
        return altered(cost, values=with_nan(cost.values, where))
    return cost * jnp.broadcast_to(nan_if(where, cost.dtype), cost.shape)


def check_layout(name: str, array: Array, cost: Array | Sparse | Pairwise) -> None:
    """Raise a ValueError unless this argument follows the cost's entries."""
    if isinstance(cost, Pairwise):
        if name in PAIR_LIMITS:
            return arrays.check_shape(name, array, (), "with a Pairwise cost it must be a scalar")
        instead = "return inf for a forbidden pair" if name == "allowed" else "subtract epsilon * log(prior)"
        raise ValueError(f"A Pairwise cost stores nothing per pair, so it takes no `{name}`. Let cost_fn {instead}.")
    if isinstance(cost, Sparse):
        if array.ndim:
            pairs = cost.values.shape
            arrays.check_shape(name, array, pairs, f"a sparse cost needs {pairs}: one entry per pair, in their order")
    elif array.ndim > 2 or any(
        size not in (1, full) for size, full in zip(array.shape[::-1], cost.shape[::-1], strict=False)
    ):
        cure = " For one entry per source, give it the shape (m, 1)." if array.shape == cost.shape[:1] else ""
        raise ValueError(f"{name} has shape {array.shape}, which does not broadcast to the cost's {cost.shape}.{cure}")


def check_membership(name: str, array: Array, cost: Array | Sparse | Pairwise) -> None:
    """As `check_layout`, for the groups or weights of a total, which may be a row or a column under any cost."""
    (m, n), is_line = cost.shape, array.shape in ((cost.shape[0], 1), (1, cost.shape[1]), (1, 1))
    if isinstance(cost, Pairwise):
        if not (is_line or array.shape in ((), (1,), (n,))):
            raise ValueError(
                f"{name} has shape {array.shape}, but a Pairwise cost stores nothing per pair. It must be a scalar, "
                f"a column ({m}, 1) with one entry per source, or a row ({n},) with one per target."
            )
    elif isinstance(cost, Sparse) and array.shape not in ((), cost.values.shape) and not is_line:
        raise ValueError(
            f"{name} has shape {array.shape}, but a sparse cost needs {cost.values.shape} for one entry per pair, "
            f"({m}, 1) for one per source, or (1, {n}) for one per target."
        )
    elif not is_line:
        check_layout(name, array, cost)


def _is_per_side(array: Numbers) -> bool:
    return array.ndim == 2 and 1 in array.shape


def _full(scalar: Any, shape: tuple[int, ...], dtype: np.dtype) -> Numbers:
    return jnp.full(shape, scalar, dtype) if is_traced(scalar) else np.full(shape, scalar, dtype)


def _at_pairs(name: str, array: Numbers, cost: Sparse) -> Numbers:
    if any(size not in (1, full) for size, full in zip(array.shape, cost.shape, strict=True)):
        raise ValueError(f"{name} has shape {array.shape}, which does not broadcast to the cost's {cost.shape}.")
    xp: Any = jnp if is_traced(array, cost.rows, cost.cols) else np
    rows, columns = (
        xp.asarray(x).clip(0, size - 1) for x, size in zip((cost.rows, cost.cols), array.shape, strict=True)
    )
    return xp.asarray(array)[rows, columns]


def _follow(name: str, matrix: Sparse, cost: Numbers | Sparse) -> Numbers:
    """The values of a sparse matrix at the cost's entries."""
    values = matrix.values if is_traced(matrix.values) else arrays.on_host(matrix.values)
    if not isinstance(cost, Sparse):
        if is_traced(matrix):
            return matrix.todense()
        dense = np.zeros(matrix.shape[0] * matrix.shape[1] + 1, values.dtype)
        np.add.at(dense, _keys(matrix, name), values)
        return dense[:-1].reshape(matrix.shape)
    if matrix.rows is cost.rows and matrix.cols is cost.cols:
        return values
    if is_traced(matrix.rows, matrix.cols, cost.rows, cost.cols):
        raise TypeError(f"The pairs of {name} and cost are traced and cannot be matched. Give one entry per pair.")
    keys, slots = np.unique(_keys(matrix, name), return_inverse=True)
    sums: Numbers
    if isinstance(values, np.ndarray):
        sums = np.bincount(slots, values, len(keys) + 1).astype(values.dtype)
    else:
        sums = jax.ops.segment_sum(values, slots, len(keys) + 1)
    wanted = _keys(cost)
    places = np.searchsorted(keys, wanted)
    absent = np.append(keys, -2)[places] != wanted
    places[absent] = len(keys)  # the slot after the last holds 0
    return sums[places]


def _keys(matrix: Sparse, name: str | None = None) -> np.ndarray:
    """Each pair's place in the flattened matrix, or -1 for padding. Given a name, other strays raise an error."""
    rows, columns = (arrays.on_host(index).astype(np.int64) for index in (matrix.rows, matrix.cols))
    outside = (rows < 0) | (rows >= matrix.shape[0]) | (columns < 0) | (columns >= matrix.shape[1])
    if name and outside.any() and not is_traced(matrix.values):
        values = arrays.on_host(matrix.values)
        stray = outside & (values != 0) & (values != np.inf)
        arrays.refuse(f"{name}.values", values, stray, "must be 0 where a row or column is out of range")
    return np.where(outside, -1, rows * matrix.shape[1] + columns)
