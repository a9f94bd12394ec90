"""The labels of the points of a pairwise cost."""

import collections
from typing import Any

import jax
import numpy as np

from jzot._inputs.alignment import Alignment, Labels
from jzot._inputs.arrays import column_names, columns_of, is_instance
from jzot._inputs.tables import in_one_order, in_words


def take_point_labels(x: Any, y: Any) -> tuple[Any, Any, Labels]:
    """Both pytrees with plain arrays in place of tables, and the labels that they give the sources and the targets."""
    known, points = Alignment({}), []
    twins = dict(jax.tree.leaves_with_path(x))
    y = jax.tree.map_with_path(lambda path, leaf: _with_the_columns_of(twins.get(path), leaf), y)
    for side, name, tree in (("source", "x", x), ("target", "y", y)):
        leaves, structure = jax.tree.flatten_with_path(tree)
        named = {name + jax.tree_util.keystr(key): leaf for key, leaf in leaves}
        for place, leaf in named.items():
            _check_integer_columns(place, leaf)
        values, shared = in_one_order(named, f"{side}s")
        known.learn(side, shared)
        points.append(jax.tree.unflatten(structure, values))
    return points[0], points[1], known.labels


def _check_integer_columns(name: str, table: Any) -> None:
    """A table becomes one array, so a column of floats turns those of integers into floats too."""
    if not (names := column_names(table)):
        return
    columns = list(map(np.asarray, columns_of(table)))
    if not any(column.dtype.kind == "f" for column in columns):
        return
    dtype = jax.dtypes.canonicalize_dtype(float)
    for each, column in zip(names, columns, strict=True):
        if column.dtype.kind in "iu" and (lost := column.astype(dtype).astype(column.dtype) != column).any():
            raise ValueError(
                f"{name} has {column[lost][0]} in its column {each!r}, which {dtype} would round, as it must to join "
                "the columns of floats. Subtract a common origin, or give the columns apart in a dict."
            )


def _with_the_columns_of(x: Any, y: Any) -> Any:
    """If both are tables with the same columns, y with them in the order of x."""
    wanted, own = _columns(x), _columns(y)
    if own == wanted or collections.Counter(own) != collections.Counter(wanted):
        return y
    if repeated := [name for name, count in collections.Counter(own).items() if count > 1]:
        raise ValueError(
            "y is not in the order of the columns of x, and cannot be put in it, because labels repeat: "
            f"{', '.join(map(in_words, repeated))}. Make them unique, or give both in one order."
        )
    order = list(map(own.index, wanted))
    if is_instance(y, "pyarrow", "Table", "RecordBatch"):
        return y.select(order)
    return y.iloc[:, order] if hasattr(y, "iloc") else y[:, order]


def _columns(table: Any) -> list[Any]:
    index: Any = table.columns if is_instance(table, "pandas", "DataFrame") else None
    if is_instance(table, "xarray", "DataArray") and table.ndim == 2:
        index = table.indexes.get(table.dims[1])
    if not is_instance(index, "pandas", "Index"):
        return column_names(table) or []
    named_levels = len(set(index.names)) == index.nlevels > 1
    return list(index.reorder_levels(sorted(index.names, key=str)) if named_levels else index)
