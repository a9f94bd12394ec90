"""Meshes with explicit axes, which `jax.make_mesh` gives by default.

With automatic axes the compiler carries the rows' sharding through the solver unaided. Explicit axes would need a
sharding named at every step, so the solver runs with them switched to automatic, and names only its results.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
from jax.sharding import NamedSharding, PartitionSpec, auto_axes, explicit_axes

T = TypeVar("T")


def explicit_rows(rows: Any, *others: Any) -> NamedSharding | None:
    """How the first array in `rows` is sharded along its first axis, if any array here lies on an explicit mesh."""
    shardings = [jax.typeof(leaf).sharding for leaf in jax.tree.leaves((rows, others))]
    mesh = next((sharding.mesh for sharding in shardings if sharding.mesh.explicit_axes), None)
    return None if mesh is None else NamedSharding(mesh, PartitionSpec(*shardings[0].spec[:1]))


def with_automatic_axes(
    function: Callable[..., Any], rows: Any, results: Callable[[Any, Any], Any]
) -> Callable[..., Any]:
    """`function`, whose results are sharded as `results(by_rows, replicated)` says if its arguments are explicit."""

    def wrapped(*arguments: Any) -> Any:
        if (by_rows := explicit_rows(rows, arguments)) is None:
            return function(*arguments)
        return auto_axes(function, out_sharding=results(by_rows, by_rows.update(spec=PartitionSpec())))(*arguments)

    return wrapped


def with_explicit_axes(function: Callable[[Any, Any], Any], by_rows: NamedSharding | None) -> Callable[[Any, Any], Any]:
    """The way back, for a `function(rows, replicated)` that runs code traced under the user's own mesh."""
    if by_rows is None or not jax.sharding.get_abstract_mesh().auto_axes:
        return function
    return explicit_axes(function, axes=by_rows.mesh.explicit_axes, in_sharding=(by_rows.spec, PartitionSpec()))


def on_every_device(function: Callable[..., T], *arguments: Any, agreed: bool = True) -> T:
    """`function(*arguments)`, which each device of an automatic mesh computes whole, so that it exchanges nothing.

    Devices may add a scatter's terms in different orders, and a solve magnifies that. So unless the result only comes
    back here, it is `agreed` on: the first device's goes to all.
    """
    meshes = (jax.typeof(leaf).sharding.mesh for leaf in jax.tree.leaves(arguments))
    if (mesh := next((mesh for mesh in meshes if mesh.auto_axes), None)) is None:
        return function(*arguments)

    def on_one(*arguments: Any) -> T:
        first = jax.lax.axis_index(mesh.auto_axes) == 0
        own = jax.tree.map(lambda leaf: jax.numpy.where(first, leaf, 0), function(*arguments))
        return jax.lax.psum(own, mesh.auto_axes)

    whole, each = PartitionSpec(), on_one if agreed else function
    return jax.shard_map(each, mesh=mesh, axis_names={*mesh.auto_axes}, in_specs=whole, out_specs=whole)(*arguments)


def varying_axes(tree: Any) -> frozenset[Any]:
    """The axes of a `shard_map` along which some array of the tree may differ."""
    return frozenset().union(*(jax.typeof(leaf).manual_axis_type.varying for leaf in jax.tree.leaves(tree)))


def varying_like(tree: T, others: Any) -> T:
    """The same values, with the type that `shard_map` gives to a result of the others. Loops and branches need it."""
    if not jax.sharding.get_abstract_mesh().manual_axes:
        return tree
    axes = varying_axes(others)
    return jax.tree.map(lambda leaf: jax.lax.pcast(leaf, tuple(axes - varying_axes(leaf)), to="varying"), tree)
