"""The groups and weights of totals: read, aligned and laid out like a problem's cost, and checked for their shapes."""

import functools
import sys
from collections.abc import Iterator
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from jzot._arguments import per_pair
from jzot._arguments.precision import held_weights
from jzot._inputs import arrays
from jzot._inputs.alignment import Alignment
from jzot._inputs.naming import WIDE_GAP, numbered
from jzot._inputs.sparse_formats import is_sparse_matrix, stored_costs
from jzot._inputs.tables import Dimension, Table, in_words
from jzot._sparse import Sparse, exact_values
from jzot._tools.pytrees import LABELS, Lost, altered, is_traced

BOUNDS = ("floor", "capacity", "exactly")
MEMBERSHIP = ("groups", "weights")
_MOST_GROUPS = 2**25  # some 7 GB. There may be more only if many pairs are there to fill them
AnyTotal: TypeAlias = Any  # a `Total`, whose own module comes after this one


class ReadGroups(NamedTuple):
    groups: Any
    bounds: dict[str, arrays.Numbers]  # in the order of the groups' numbers
    names: list[Any] | None
    count: int | None  # type: ignore[assignment]
    axes: Table | None


def read_groups(groups: Any, bounds: dict[str, Any], has_count: bool) -> ReadGroups:
    """The count is that of the names, or of a bound's entries, or else of the groups that occur."""
    matrix = Sparse(*stored_costs(groups)) if is_sparse_matrix(groups) else groups
    table = Table.of("groups", groups, numeric=False)
    values = _listed_groups(matrix) if isinstance(matrix, Sparse) else table.values if table else groups
    codes, bounds, names = numbered(values, bounds, groups, has_count)
    if is_sparse_matrix(groups) and names is None and not is_traced(codes) and codes.size and codes.all():
        arrays.warn(
            "The groups of a Total are a sparse matrix that stores no 0, so group 0 is empty: an absent pair is in no "
            "group. If zeros were dropped in making the matrix, pass a dense one, or a jzot.Sparse."
        )
    lengths = [len(each) for each in (names, *(bound for bound in bounds.values() if bound.ndim)) if each is not None]
    count = lengths[0] if lengths else None if is_traced(codes) else int(arrays.on_host(codes).max(initial=0)) + 1
    groups = altered(matrix, values=_on_device(codes)) if isinstance(matrix, Sparse) else _on_device(codes)
    return ReadGroups(groups, bounds, names, count, _axes(table))


def read_weights(weights: Any, read: ReadGroups) -> tuple[Any, Table | None]:
    """With their axes, if they are a table."""
    if weights is None:
        return None, None
    dtype = arrays.working_dtype()
    held = functools.partial(held_weights, bounds=list(read.bounds.values()), count=read.count, dtype=dtype)
    if per_pair.is_sparse(weights):
        matrix: Any = per_pair.read_weights("weights", weights)
        return altered(matrix, values=arrays.floats(held(exact_values(matrix)), dtype)), None
    table = Table.of("weights", weights)
    return arrays.floats(held(arrays.numbers("weights", table.values if table else weights)), dtype), _axes(table)


def _listed_groups(matrix: Sparse) -> arrays.Numbers:
    """A `Sparse` holds floats, and pads with `inf`."""
    if is_traced(values := exact_values(matrix)):
        return values if values.dtype.kind in "iu" else jnp.where(values < np.inf, values, -1).astype(np.int32)
    return np.where((values := arrays.on_host(values)) == np.inf, -1, values)


def _axes(table: Table | None) -> Table | None:
    return table._replace(values=np.zeros(0)) if table else None


def has_axes(total: AnyTotal) -> bool:
    """Whether its groups or weights have labels to be aligned by, or had some that no problem has seen."""
    return total._unaligned or not _labels(total).keys().isdisjoint(MEMBERSHIP)


def aligned(totals: tuple[AnyTotal, ...], known: Alignment, sparse: bool) -> Iterator[AnyTotal]:
    """Each total with its groups and weights in the problem's order, and under its labels for the next problem."""
    for index, total in enumerate(totals):
        labels, changes = dict(_labels(total)), {}
        if total._unaligned and not labels and known.has_labels:
            raise ValueError(
                f"totals[{index}] left its labels behind when it passed through JAX. Close over it, or pass "
                "problem.totals, which are in the problem's order."
            )
        for name in (name for name in MEMBERSHIP if name in labels):
            values, axes = getattr(total, name), labels[name]
            is_row = values.ndim < len(axes.dimensions)
            values = values if is_traced(values) else arrays.on_host(values)
            values = known.matrix(
                f"totals[{index}].{name}", axes._replace(values=values[None] if is_row else values), sparse
            )
            changes[name] = _on_device(values[0] if is_row and len(values) == 1 and not sparse else values)
            labels[name] = _axes_in(known, values.shape, sparse) if axes.has_labels else axes
        yield altered(total, **changes, _unaligned=False, **{LABELS: labels}) if has_axes(total) else total


def _axes_in(known: Alignment, shape: tuple[int, ...], sparse: bool) -> Table:
    """A vector of the targets counts as a row, so that it cannot be taken for one of the sources."""
    sizes = (
        {"pair": shape[0]}
        if sparse and len(shape) == 1
        else dict(zip(("source", "target"), (1, *shape)[-2:], strict=True))
    )
    return Table(np.zeros(0), tuple(known[axis] if size > 1 else Dimension() for axis, size in sizes.items()))


def follows_the_pairs(totals: tuple[AnyTotal, ...], cost: Any) -> bool:
    """Whether the totals only make sense in the cost's layout for as long as the cost keeps its pairs."""
    return isinstance(cost, Sparse) and any(_is_matrix(getattr(total, name)) for total in totals for name in MEMBERSHIP)


def goes_by_target(total: AnyTotal, cost: Any) -> bool:
    """Whether a problem's total has scalars or rows as its groups and weights, and so treats all sources alike."""
    given = (array for name in MEMBERSHIP if (array := getattr(total, name)) is not None and array.size > 1)
    return all(len(array) == 1 if array.ndim == 2 else not isinstance(cost, Sparse) for array in given)


def laid_out(totals: tuple[AnyTotal, ...], cost: Any) -> Iterator[AnyTotal]:
    """With plain arrays for sparse matrices. A row or a column stays one, whatever the cost."""
    for index, total in enumerate(totals):
        changes = {}
        for name, absent in zip(MEMBERSHIP, (-1, 0), strict=True):
            value = getattr(total, name)
            if isinstance(value, Sparse) or (isinstance(cost, Sparse) and _is_matrix(value)):
                changes[name] = _on_device(per_pair.at_entries(f"totals[{index}].{name}", value, cost, absent))
        labels = {name: known for name, known in _labels(total).items() if name not in changes}
        yield altered(total, **changes, **{LABELS: labels}) if changes else total


def check_digits(total: AnyTotal, dtype: np.dtype) -> None:
    """For a total in float64, of a problem in float32."""
    if total.weights is not None and total.weights.dtype.itemsize > dtype.itemsize and not is_traced(total.weights):
        bounds = [bound for kind in BOUNDS if (bound := getattr(total, kind)) is not None]
        held_weights(arrays.on_host(total.weights), bounds, total.count, dtype)


def check_total(name: str, total: AnyTotal, cost: Any) -> None:
    """Raise a ValueError unless its bounds make sense together, and all its shapes fit."""
    bounds = {kind: bound for kind in BOUNDS if (bound := getattr(total, kind)) is not None}
    if not bounds:
        raise ValueError(f"{name} has no bound. Give that Total a floor, a capacity or both, or exactly.")
    if "exactly" in bounds and len(bounds) > 1:
        raise ValueError(f"{name} has exactly beside a {next(iter(bounds))}, but exactly is both bounds. Keep one.")
    if total.count is None:
        raise ValueError(f"{name} has traced groups and no bound with one entry per group, so give that Total a count.")
    most = min(max(_MOST_GROUPS, WIDE_GAP * total.groups.size), 2**30 - 1)
    if not 0 < total.count <= most:
        raise ValueError(
            f"{name} has a count of {total.count} groups, but must have from 1 to {most}, since each takes memory. "
            "Number them from 0. For large ids, leave count out, or give the bounds as a dict."
        )
    if (names := names_of(total)) is not None and len(names) != total.count:
        raise ValueError(f"{name} has a count of {total.count}, but names {len(names)} groups.")
    for kind, bound in bounds.items():
        if bound.ndim:
            reason = f"it must be a scalar or ({total.count},), with one entry per group"
            arrays.check_shape(f"{name}.{kind}", bound, (total.count,), reason)
    for kind in MEMBERSHIP:
        if (array := getattr(total, kind)) is not None:
            per_pair.check_membership(f"{name}.{kind}", array, cost)


def names_of(total: AnyTotal) -> list[Any] | None:
    return _labels(total).get("names")


def _labels(total: AnyTotal) -> dict[str, Any]:
    return {} if (labels := vars(total).get(LABELS, {})) is Lost.LABELS else labels


def in_group_order(total: AnyTotal, name: str, value: Any) -> arrays.Numbers:
    """A vector with one entry for each group. If both have names, it goes by them."""
    table, names = Table.of(name, value), names_of(total)
    if table and names is not None and len(table.dimensions) == 1:
        value = table.ordered(0, Dimension((), sys.modules["pandas"].Index(names)), name, "groups").values
    vector = arrays.numbers(name, value)
    arrays.check_shape(name, vector, (total.count,), f"its total has {total.count} groups")
    return vector


def group_name(total: AnyTotal, group: int) -> str:
    """As a message writes it."""
    return str(group) if (names := names_of(total)) is None else in_words(names[group])


def _is_matrix(value: Any) -> bool:
    return isinstance(value, Sparse) or (np.ndim(value) == 2 and 1 not in value.shape)


def _on_device(array: Any) -> Any:
    with jax.ensure_compile_time_eval():
        return array if is_traced(array) else jax.device_put(array)
