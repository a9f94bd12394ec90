"""Meshes with explicit axes, which `jax.make_mesh` gives by default.

With automatic axes the compiler carries the rows' sharding through the solver unaided. Explicit axes would need a
sharding named at every step, so the solver runs with them switched to automatic, and names only its results.
"""

from collections.abc import Callable
from typing import Any

import jax
from jax.sharding import NamedSharding, PartitionSpec, auto_axes


def with_automatic_axes(
    function: Callable[..., Any], rows: Any, results: Callable[[Any, Any], Any]
) -> Callable[..., Any]:
    """`function`, whose results are sharded as `results(by_rows, replicated)` says if its arguments are explicit.

    The first array in the pytree `rows` shows how rows are sharded.
    """

    def wrapped(*arguments: Any) -> Any:
        meshes = [jax.typeof(leaf).sharding.mesh for leaf in jax.tree.leaves(arguments)]
        if (mesh := next((mesh for mesh in meshes if mesh.explicit_axes), None)) is None:
            return function(*arguments)
        by_rows = PartitionSpec(*jax.typeof(jax.tree.leaves(rows)[0]).sharding.spec[:1])
        shardings = results(NamedSharding(mesh, by_rows), NamedSharding(mesh, PartitionSpec()))
        return auto_axes(function, out_sharding=shardings)(*arguments)

    return wrapped
