"""The labels of the points of a pairwise cost."""

from typing import Any

import jax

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
        values, shared = in_one_order({name + jax.tree_util.keystr(key): leaf for key, leaf in leaves}, f"{side}s")
        known.learn(side, shared)
        points.append(jax.tree.unflatten(structure, values))
    return points[0], points[1], known.labels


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
