"""The labels of the points of a pairwise cost."""

from typing import Any

import jax
import numpy as np

from jzot._inputs.alignment import Alignment, Labels
from jzot._inputs.arrays import column_names
from jzot._inputs.tables import Table, in_one_order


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
    columns = [np.asarray(table.iloc[:, k] if hasattr(table, "iloc") else table[each]) for k, each in enumerate(names)]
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
    names, own = column_names(x), column_names(y)
    if names and own and len(set(names)) == len(names) == len(own) and set(names) == set(own):
        return y.loc[:, names] if hasattr(y, "loc") else y.select(names)
    first, second = Table.of("x", x), Table.of("y", y)
    if not (first and second and len(first.dimensions) == len(second.dimensions) == 2):
        return y
    wanted, columns = first.dimensions[1], second.dimensions[1]
    if not columns.same_labels(wanted) or (order := columns.order(wanted, "y", "columns of x")) is None:
        return y
    return y.iloc[:, order] if hasattr(y, "iloc") else y[:, order]
