"""`top_k`: each source's best partners."""

from jax import Array

from jzot._costs.plans import call_on_plan, check_masses, read_plan
from jzot._costs.ranking import largest
from jzot._inputs import arrays
from jzot._inputs.arrays import MatrixLike
from jzot._tools.pytrees import concrete


def top_k(plan: MatrixLike, k: int) -> tuple[Array, Array]:
    """The `(masses, cols)` of each row's k largest entries, largest first, for a plan of any form.

    Both have the shape (m, k). Where a row has fewer pairs with mass, they hold 0 and -1. Of equal masses, the lower
    column comes first. The masses are differentiable. A negative or NaN entry raises a `ValueError`. Under `jit` or
    `vmap` it cannot, and its row holds NaN and -1.

    Args:
        plan: A solution's `plan`, or any matrix of masses. Give `plan.T` for each target's best sources. A pairwise
            plan takes one pass, and is not stored.
        k: From 1 to the number of columns. Under `jit` it must be static.

    >>> masses, cols = top_k([[1, 3, 2], [0, 0, 5]], 2)
    >>> masses.tolist(), cols.tolist()
    ([[3.0, 2.0], [5.0, 0.0]], [[1, 2], [2, -1]])
    """
    k, matrix = arrays.static_integer("k", k), read_plan(plan)
    if not 1 <= k <= matrix.shape[1]:
        raise ValueError(f"k must lie in 1 to {matrix.shape[1]}, the number of the plan's columns, but k is {k}.")
    masses, columns, sound = call_on_plan(largest, matrix, k=k)
    if (known := concrete((sound, matrix))) is not None and not known[0]:
        check_masses(known[1])
        raise ValueError("plan must be finite and not negative, but has other entries. Check the solution's status.")
    return masses, columns
