"""A problem's totals: their groups and weights aligned and laid out like its cost, and the checks of their shapes."""

import sys
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from jzot._arguments import per_pair
from jzot._inputs import arrays
from jzot._inputs.alignment import Alignment
from jzot._inputs.tables import Dimension, Table, in_words
from jzot._sparse import Sparse
from jzot._tools.pytrees import LABELS, Lost, altered, is_traced
from jzot._total import BOUNDS, MEMBERSHIP, Total


def read_totals(totals: Any) -> tuple[Total, ...] | None:
    totals = (totals,) if isinstance(totals, Total) else totals
    if totals is None:
        return None
    if isinstance(totals, dict | set | str) or not hasattr(totals, "__iter__"):
        raise TypeError(f"totals must be a list of jzot.Total, not {type(totals).__name__}.")
    for index, total in enumerate(totals := tuple(totals)):
        if not isinstance(total, Total):
            raise TypeError(f"totals[{index}] must be a jzot.Total, not {type(total).__name__}.")
    return totals or None


def aligned(totals: tuple[Total, ...], known: Alignment, sparse: bool) -> Iterator[Total]:
    """Each total with its groups and weights in the problem's order. Only the names of its groups stay with it."""
    for index, total in enumerate(totals):
        if not total._unaligned:
            yield total
            continue
        labels = vars(total).get(LABELS, Lost.LABELS)
        if labels is Lost.LABELS:
            if known.labels:
                arrays.warn(
                    f"totals[{index}] left its labels behind when it passed through JAX, so it goes by position. Close "
                    "over it, or pass problem.totals, which are in the problem's order."
                )
            labels = {}
        changes: dict[str, Any] = {"_unaligned": False, LABELS: {"names": labels["names"]} if "names" in labels else {}}
        for name in labels.keys() & MEMBERSHIP:
            values = getattr(total, name)
            table = labels[name]._replace(values=values if is_traced(values) else arrays.on_host(values))
            changes[name] = _on_device(known.matrix(f"totals[{index}].{name}", table, sparse))
        yield altered(total, **changes)


def follows_the_pairs(totals: tuple[Total, ...], cost: Any) -> bool:
    """Whether the totals only make sense in the cost's layout for as long as the cost keeps its pairs."""
    return isinstance(cost, Sparse) and any(_is_matrix(getattr(total, name)) for total in totals for name in MEMBERSHIP)


def laid_out(totals: tuple[Total, ...], cost: Any) -> Iterator[Total]:
    """With plain arrays for sparse matrices. A row or a column stays one, whatever the cost."""
    for index, total in enumerate(totals):
        changes = {}
        for name, absent in zip(MEMBERSHIP, (-1, 0), strict=True):
            value = getattr(total, name)
            if isinstance(value, Sparse) or (isinstance(cost, Sparse) and _is_matrix(value)):
                changes[name] = _on_device(per_pair.at_entries(f"totals[{index}].{name}", value, cost, absent))
        yield altered(total, **changes) if changes else total


def check_total(name: str, total: Total, cost: Any) -> None:
    """Raise a ValueError unless its bounds make sense together, and all its shapes fit."""
    bounds = {kind: bound for kind in BOUNDS if (bound := getattr(total, kind)) is not None}
    if not bounds:
        raise ValueError(f"{name} has no bound. Give that Total a floor, a capacity or both, or exactly.")
    if "exactly" in bounds and len(bounds) > 1:
        raise ValueError(f"{name} has exactly beside a {next(iter(bounds))}, but exactly is both bounds. Keep one.")
    if total.count is None:
        raise ValueError(f"{name} has traced groups and no bound with one entry per group, so give that Total a count.")
    if not 0 < total.count < 2**30:
        raise ValueError(f"{name} has a count of {total.count} groups. There must be some, numbered from 0.")
    if (names := names_of(total)) is not None and len(names) != total.count:
        raise ValueError(f"{name} has a count of {total.count}, but names {len(names)} groups.")
    for kind, bound in bounds.items():
        if bound.ndim:
            reason = f"it must be a scalar or ({total.count},), with one entry per group"
            arrays.check_shape(f"{name}.{kind}", bound, (total.count,), reason)
    for kind in MEMBERSHIP:
        if (array := getattr(total, kind)) is not None:
            per_pair.check_membership(f"{name}.{kind}", array, cost)


def names_of(total: Total) -> list[Any] | None:
    labels = vars(total).get(LABELS, {})
    return None if labels is Lost.LABELS else labels.get("names")


def in_group_order(total: Total, name: str, value: Any) -> arrays.Numbers:
    """A vector with one entry for each group. If both have names, it goes by them."""
    table, names = Table.of(name, value), names_of(total)
    if table and names is not None and len(table.dimensions) == 1 and table.dimensions[0].labels is not None:
        value = table.ordered(0, Dimension((), sys.modules["pandas"].Index(names)), name, "groups").values
    vector = arrays.numbers(name, value)
    arrays.check_shape(name, vector, (total.count,), f"its total has {total.count} groups")
    return vector


def group_name(total: Total, group: int) -> str:
    """As a message writes it."""
    return str(group) if (names := names_of(total)) is None else in_words(names[group])


def _is_matrix(value: Any) -> bool:
    return isinstance(value, Sparse) or (np.ndim(value) == 2 and 1 not in value.shape)


def _on_device(array: Any) -> Any:
    with jax.ensure_compile_time_eval():
        return array if is_traced(array) else jax.device_put(array)
