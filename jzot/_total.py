"""The bounds that users put on sums over groups of pairs."""

import dataclasses
from typing import Any

import jax
from jax import Array

from jzot._arguments.membership import BOUNDS, read_groups, read_weights
from jzot._inputs import arrays
from jzot._inputs.arrays import ArrayLike, MatrixLike
from jzot._sparse import Sparse
from jzot._tools.pytrees import LABELS, register


@register
@dataclasses.dataclass(frozen=True, init=False, eq=False)
class Total:
    """Bounds on a sum over each group of pairs, for the `totals` of a `Problem`, which also checks them.

    ::

        floor[k] <= sum of weights * plan over the pairs whose group is k <= capacity[k]

    A pair is in at most one group of each `Total`. For groups that nest or overlap, give several. This is a pytree.

    Args:
        groups: Each pair's group, shaped like `allowed`: integers from 0, and negative for none. Or names, such as a
            Series of panels, where a missing one means none. In a sparse matrix, an absent pair is in none.
            With a `Pairwise` cost, a scalar, a row or a column. Integers are names too if the largest is 2**20 or more
            and at least 16 times their number, as dates are, unless `count` or a bound says how many groups there are.
        weights: Numbers of any sign, shaped likewise. 1 by default.
        floor: The least that a sum may be, `-inf` for no limit. A scalar, or one per group. A Series or a dict goes
            by the groups' names. Those are numbered in the order of their categories, or else in sorted order.
        capacity: The most, `inf` for no limit.
        exactly: Both at once.
        count: The number of groups, if `groups` is traced and no bound has one entry per group.

    >>> from jzot import Problem, solve
    >>> shared = Total([0, 0, -1], capacity=1.5)  # the first two targets
    >>> solution = solve(Problem([[0, 0, 0]], [3], [1, 1, 1], epsilon=1, gamma=0, totals=[shared]))
    >>> [round(mass, 3) for mass in solution.plan[0].tolist()]
    [0.75, 0.75, 1.5]
    """

    groups: Array | Sparse
    weights: Array | Sparse | None
    floor: Array | None
    capacity: Array | None
    exactly: Array | None
    count: int | None = dataclasses.field(metadata={"static": True})
    # Whether `groups` or `weights` has labels that no problem has aligned yet.
    _unaligned: bool = dataclasses.field(init=False, repr=False, metadata={"static": True})

    def __init__(
        self,
        groups: MatrixLike,
        *,
        weights: MatrixLike | None = None,
        floor: ArrayLike | dict[Any, float] | None = None,
        capacity: ArrayLike | dict[Any, float] | None = None,
        exactly: ArrayLike | dict[Any, float] | None = None,
        count: int | None = None,
    ) -> None:
        given = zip(BOUNDS, (floor, capacity, exactly), strict=True)
        # What comes from the host stays concrete under `jit`, so that it can be checked and aligned.
        with jax.ensure_compile_time_eval():
            read = read_groups(groups, {name: bound for name, bound in given if bound is not None}, count is not None)
            weights, weights_axes = read_weights(weights, read)
            bounds = {name: arrays.floats(bound, arrays.working_dtype()) for name, bound in read.bounds.items()}
        labels = {"groups": read.axes, "weights": weights_axes, "names": read.names}
        vars(self).update(
            dict.fromkeys(BOUNDS) | bounds,
            groups=read.groups,
            weights=weights,
            count=read.count if count is None else arrays.static_integer("A Total's count", count),
            _unaligned=any(axes.has_labels for axes in (read.axes, weights_axes) if axes),
        )
        if labels := {name: known for name, known in labels.items() if known is not None}:
            vars(self)[LABELS] = labels


def read_totals(totals: Any) -> tuple[Total, ...] | None:
    """The `totals` of a problem. None and an empty sequence are alike, and one `Total` needs no list."""
    if totals is None or isinstance(totals, Total):
        return None if totals is None else (totals,)
    if isinstance(totals, dict | set | str) or not hasattr(totals, "__iter__"):
        raise TypeError(f"totals must be a list of jzot.Total, not {type(totals).__name__}.")
    for index, total in enumerate(totals := tuple(totals)):
        if not isinstance(total, Total):
            raise TypeError(f"totals[{index}] must be a jzot.Total, not {type(total).__name__}.")
    return totals or None
