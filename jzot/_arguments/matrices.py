"""A plan or a table of flows, of any form, on the host."""

import math
from typing import NamedTuple

import numpy as np
import scipy.sparse

from jzot._inputs.arrays import MatrixLike, numbers, on_host
from jzot._sparse import Sparse, exact_values
from jzot._tools.pytrees import altered


class HostMatrix(NamedTuple):
    """An array of this shape, with all axes but the last laid out along the rows of `table`."""

    table: np.ndarray | scipy.sparse.csr_array
    shape: tuple[int, ...]

    def at(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        return self.table[rows, columns] if len(rows) else np.zeros(0)


def listed_entries(matrix: MatrixLike) -> tuple[np.ndarray, ...]:
    """The rows, columns and values of a `Sparse`, with large integers as they were given; nothing for other forms."""
    if not isinstance(matrix, Sparse):
        return ()
    return tuple(np.broadcast_arrays(*map(on_host, (matrix.rows, matrix.cols, exact_values(matrix)))))


def host_matrix(name: str, matrix: MatrixLike, pairs_of: MatrixLike | None = None) -> HostMatrix:
    """If `pairs_of` is a `Sparse`, the matrix may also be given by one value for each of its pairs."""
    if scipy.sparse.issparse(matrix):
        table = scipy.sparse.csr_array(matrix, dtype=float)
        return HostMatrix(table, table.shape)
    if not isinstance(matrix, Sparse):
        array = on_host(numbers(name, matrix.todense() if hasattr(matrix, "todense") else matrix))
        if not (isinstance(pairs_of, Sparse) and array.shape == pairs_of.values.shape):
            return HostMatrix(array.reshape(math.prod(array.shape[:-1]), *array.shape[-1:] or (1,)), array.shape)
        matrix = altered(pairs_of, values=array)

    (m, n), batch = matrix.shape, matrix.values.shape[:-1]
    rows, columns, values = np.broadcast_arrays(*map(on_host, (matrix.rows, matrix.cols, matrix.values)))
    used = values != 0  # padding may have any indices
    rows = rows + m * np.arange(math.prod(batch)).reshape(*batch, 1)
    table = scipy.sparse.csr_array((values[used], (rows[used], columns[used])), (m * math.prod(batch), n))
    return HostMatrix(table, (*batch, m, n))
