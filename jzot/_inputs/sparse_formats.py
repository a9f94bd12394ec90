"""The sparse matrices of SciPy and of JAX, as the rows, columns, values and shape of their entries."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse

from jzot._inputs.arrays import Numbers, is_instance, on_host, warn

Stored = tuple[Numbers, Numbers, Numbers, tuple[int, int]]

_INSTEAD = "Give the pairs as a jzot.Sparse or in COO or CSR format, where a stored 0 is a cost of 0"


def is_sparse_matrix(value: Any) -> bool:
    return (scipy.sparse.issparse(value) and value.ndim == 2) or is_instance(
        value, "jax.experimental.sparse", "BCOO", "BCSR"
    )


def stored_weights(name: str, matrix: Any) -> Stored:
    """The entries of a matrix in which an absent entry is 0, and repeated ones add up."""
    if not scipy.sparse.issparse(matrix):
        return _from_jax(name, matrix, padding=0)
    pairs = matrix.tocoo(copy=True)
    pairs.sum_duplicates()
    return pairs.row, pairs.col, pairs.data, pairs.shape


def stored_costs(matrix: Any) -> Stored:
    """The entries of a matrix in which an absent pair is forbidden, and so differs from a stored 0."""
    if not scipy.sparse.issparse(matrix):
        return _from_jax("cost", matrix, padding=np.inf)
    if matrix.format == "dia":
        return _from_diagonals(matrix)
    pairs = matrix.tocoo()
    if matrix.format == "bsr" and matrix.blocksize != (1, 1) and not pairs.data.all():
        raise _ambiguous("BSR", "blocks", *(index[pairs.data == 0][0] for index in (pairs.row, pairs.col)))
    if matrix.format in ("lil", "dok") and pairs.data.all() and pairs.nnz < pairs.shape[0] * pairs.shape[1]:
        warn(
            f"cost is in {matrix.format.upper()} format, which drops an entry that is set to 0, so any such pair is "
            f"forbidden and not free. {_INSTEAD}. If no cost is 0, pass cost.tocsr()."
        )
    return pairs.row, pairs.col, pairs.data, pairs.shape


def _from_diagonals(matrix: Any) -> Stored:
    """SciPy's own conversion would drop the zeros."""
    m, n = matrix.shape
    values = matrix.data[:, :n]
    columns = np.broadcast_to(np.arange(values.shape[1]), values.shape)
    rows = columns - matrix.offsets[:, None]
    inside = (rows >= 0) & (rows < m)
    # A diagonal is stored for the sake of some entry, so one with nothing but zeros is meant.
    if (doubtful := inside & (values == 0) & (inside & (values != 0)).any(axis=1, keepdims=True)).any():
        raise _ambiguous("DIA", "diagonals", rows[doubtful][0], columns[doubtful][0])
    # Arguments with one entry per pair follow the order of `tocoo`.
    places = scipy.sparse.dia_array((np.arange(1, values.size + 1).reshape(values.shape), matrix.offsets), (m, n))
    pairs = places.tocoo()
    return pairs.row, pairs.col, values.ravel()[pairs.data - 1], (m, n)


def _ambiguous(kind: str, groups: str, row: int, column: int) -> ValueError:
    return ValueError(
        f"cost is in {kind} format, which fills out its {groups} with zeros, so the 0 at ({row}, {column}) may be a "
        f"cost of 0 or a forbidden pair. {_INSTEAD}. If every 0 is a forbidden pair, convert with tocsr() and then "
        "call eliminate_zeros()."
    )


def _from_jax(name: str, matrix: Any, padding: float) -> Stored:
    """JAX pads with entries whose indices are out of range."""
    if matrix.ndim != 2 or matrix.n_batch or matrix.n_dense:
        raise ValueError(f"{name} must be sparse in both of two axes, with no batch or dense axis, but is {matrix}.")
    matrix = matrix.to_bcoo() if hasattr(matrix, "indptr") else matrix
    indices, values = (x if isinstance(x, jax.core.Tracer) else on_host(x) for x in (matrix.indices, matrix.data))
    rows, columns = indices[:, 0], indices[:, 1]
    where: Any = np.where if isinstance(indices, np.ndarray) and isinstance(values, np.ndarray) else jnp.where
    inside = (rows < matrix.shape[0]) & (columns < matrix.shape[1])
    return rows, columns, where(inside, values, padding), matrix.shape
