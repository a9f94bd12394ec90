"""The bounds that users put on sums over groups of pairs."""

import dataclasses
import operator
from typing import Any

import jax
import numpy as np
from jax import Array

from jzot._inputs import arrays
from jzot._inputs.arrays import ArrayLike, MatrixLike
from jzot._inputs.naming import numbered
from jzot._inputs.sparse_formats import is_sparse_matrix, stored_costs, stored_weights
from jzot._inputs.tables import Table
from jzot._sparse import Sparse, exact_values
from jzot._tools.pytrees import LABELS, altered, is_traced, register

BOUNDS = ("floor", "capacity", "exactly")
MEMBERSHIP = ("groups", "weights")


@register
@dataclasses.dataclass(frozen=True, init=False, eq=False)
class Total:
    """Bounds on a sum over each group of pairs, for the `totals` of a `Problem`, which also checks them.

        floor[k] <= sum of weights * plan over the pairs whose group is k <= capacity[k]

    A pair is in at most one group of each `Total`. For groups that nest or overlap, give several. This is a pytree.

    Args:
        groups: Each pair's group, shaped like `allowed`: integers from 0, and negative for none. Or names, such as a
            Series of panels, where a missing one means none. In a sparse matrix, an absent pair is in none.
            With a `Pairwise` cost, a scalar, a row or a column.
        weights: Numbers of any sign, shaped likewise. 1 by default.
        floor: The least that a sum may be, `-inf` for no limit. A scalar, or one per group. A Series or a dict goes
            by the groups' names, and sets their order. Otherwise that is their categories' order, or sorted.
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
    # Whether `groups` or `weights` has labels that a problem has yet to align.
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
        categories = getattr(getattr(groups, "dtype", None), "categories", None)
        of_groups, of_weights = Table.of("groups", groups, numeric=False), Table.of("weights", weights)
        tables = {"groups": of_groups, "weights": of_weights}
        members: Any = Sparse(*stored_costs(groups)) if is_sparse_matrix(groups) else groups
        listed = isinstance(members, Sparse)
        given = dict(zip(BOUNDS, (floor, capacity, exactly), strict=True))
        codes, bounds, names = numbered(
            _listed_groups(members) if listed else of_groups.values if of_groups else groups,
            {name: bound for name, bound in given.items() if bound is not None},
            categories,
        )

        lengths = [len(bound) for bound in bounds.values() if bound.ndim == 1]
        if count is None and names is not None:
            count = len(names)
        elif count is None and lengths:
            count = lengths[0]
        elif count is None and not is_traced(codes):
            count = int(arrays.on_host(codes).max(initial=0)) + 1

        # What comes from the host stays concrete under `jit`, so that it can be checked and aligned.
        with jax.ensure_compile_time_eval():
            codes = jax.device_put(codes)
            fields = vars(self)
            fields.update(groups=altered(members, values=codes) if listed else codes)
            fields.update(weights=_weights(of_weights.values if of_weights else weights))
            fields.update(dict.fromkeys(BOUNDS) | {name: _floats(bound) for name, bound in bounds.items()})
        axes = {
            name: table._replace(values=np.zeros(0)) for name, table in tables.items() if table and table.has_labels
        }
        fields.update(count=_whole(count), _unaligned=bool(axes))
        if labels := axes | ({} if names is None else {"names": names}):
            fields[LABELS] = labels


def _listed_groups(matrix: Sparse) -> arrays.Numbers:
    """A `Sparse` holds floats, and pads with `inf`."""
    values = exact_values(matrix)
    if is_traced(values):
        return jax.numpy.where(values < np.inf, values, -1).astype(np.int32)
    return np.where((values := arrays.on_host(values)) == np.inf, -1, values)


def _weights(weights: Any) -> Array | Sparse | None:
    if is_sparse_matrix(weights):
        return Sparse(*stored_weights("weights", weights))
    return weights if weights is None or isinstance(weights, Sparse) else _floats(arrays.numbers("weights", weights))


def _floats(array: arrays.Numbers) -> Array:
    return arrays.floats(array, arrays.working_dtype())


def _whole(count: Any) -> int | None:
    try:
        return None if count is None else operator.index(count)
    except TypeError:
        raise TypeError(
            f"The count of a Total must be an integer, and under jit a static one, not {count!r}."
        ) from None
