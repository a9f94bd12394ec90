"""`sample`: pairs drawn from a plan."""

from jax import Array

from jzot._costs.drawing import draw
from jzot._costs.plans import call_on_plan, check_masses, read_plan
from jzot._inputs import arrays
from jzot._inputs.arrays import MatrixLike
from jzot._tools.pytrees import concrete


def sample(key: Array, plan: MatrixLike, count: int) -> tuple[Array, Array]:
    """The `(rows, cols)` of `count` pairs, drawn independently and in proportion to a plan of any form.

    A pair without mass, and so a forbidden one, is never drawn. A plan that has no mass, or a negative or NaN entry,
    raises a `ValueError`. Under `jit` or `vmap` it cannot, and every index is -1.

    Args:
        key: A key from `jax.random.key`.
        plan: A solution's `plan`, or any matrix of masses. Its total need not be 1.
        count: How many pairs to draw. Under `jit` it must be static.

    >>> import jax
    >>> [index.tolist() for index in sample(jax.random.key(0), [[0, 0], [5, 0]], 3)]
    [[1, 1, 1], [0, 0, 0]]
    """
    if (count := arrays.static_integer("count", count)) < 0:
        raise ValueError(f"count must be 0 or more, not {count}.")
    arrays.check_key(key)
    masses = read_plan(plan)
    rows, columns, sound = call_on_plan(draw, masses, key, count=count)
    if (known := concrete((sound, masses))) is not None and not known[0]:
        check_masses(known[1])
        raise ValueError("plan must have a finite and positive total to draw from. Check the solution's status.")
    return rows, columns
