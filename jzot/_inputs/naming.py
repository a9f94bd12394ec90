"""Groups that go by names, numbered from 0, with their bounds in that order. This needs no pandas."""

from typing import Any

import jax
import numpy as np

from jzot._inputs import arrays
from jzot._inputs.arrays import Numbers
from jzot._inputs.tables import Table, in_words, some
from jzot._tools.pytrees import is_traced


def numbered(
    groups: Any, bounds: dict[str, Any], categories: Any = None
) -> tuple[Numbers, dict[str, Numbers], list[Any] | None]:
    """Each entry's group as an int32, which is negative for none; the bounds as arrays; and the names, if any.

    Names are in the order of their categories, or sorted. That of a bound must not count, since JAX sorts a dict.
    """
    keyed = {name: table for name, bound in bounds.items() if (table := _by_name(name, bound)) is not None}
    numbers = {name: arrays.numbers(name, bound) for name, bound in bounds.items() if name not in keyed}
    bounded = list(dict.fromkeys(name for entries in keyed.values() for name in entries))
    if odd := [name for name in bounded if not all(name in entries for entries in keyed.values())]:
        raise ValueError(f"The bounds of a Total must name the same groups, but only some have {some(odd)}.")

    array = arrays.numbers("groups", groups) if is_traced(groups) else _as_given(groups)
    if is_traced(groups) and set(bounded) != set(range(len(bounded))):
        raise TypeError("The groups of this Total are traced, so its bounds cannot go by name. Pass plain arrays.")
    if is_traced(groups) or (array.dtype.kind in "biuf" and not keyed and categories is None):
        ordered = {name: arrays.numbers(name, [each[key] for key in sorted(each)]) for name, each in keyed.items()}
        return _integers(array), numbers | ordered, None
    entries = array.astype("datetime64[us]").ravel().tolist() if array.dtype.kind == "M" else array.ravel().tolist()
    present = [entry for entry in dict.fromkeys(entries) if not _is_missing(entry)]
    if not keyed and categories is None and all(isinstance(entry, int | float) for entry in present):
        return _integers(arrays.numbers("groups", array)), numbers, None  # a list with None, or a nullable column

    known = [] if categories is None else list(categories)
    given = bounded if keyed else known or present
    names = _in_order(given, known)
    if names != given and any(bound.ndim == 1 and len(bound) > 1 for bound in numbers.values()):
        arrays.warn(
            f"The groups of a Total have names, but a bound has none, so it goes to the sorted names: {some(names)}. "
            "Give a Series or a dict to say which is which."
        )
    places = {name: place for place, name in enumerate(names)}
    if strays := [entry for entry in present if entry not in places and not _is_negative(entry)]:
        raise ValueError(
            f"The {next(iter(keyed))} of a Total names {some(names)}, but its groups also hold {some(strays)}. "
            "Give each group a bound, which may be infinite."
        )
    numbers |= {name: arrays.numbers(name, [each[key] for key in names]) for name, each in keyed.items()}
    return np.array([places.get(entry, -1) for entry in entries], np.int32).reshape(array.shape), numbers, names


def _as_given(groups: Any) -> np.ndarray:
    """NumPy would turn a NaN among strings into the name 'nan'."""
    arrays.refuse_whole_objects("groups", groups)
    if groups is None or isinstance(groups, np.ma.MaskedArray):
        arrays.numbers("groups", groups)  # for its error
    array = arrays.on_host(groups) if isinstance(groups, jax.Array) else np.asarray(groups)
    return np.array(groups, object) if array.dtype.kind == "U" and isinstance(groups, list | tuple) else array


def _by_name(name: str, bound: Any) -> dict[Any, Any] | None:
    if isinstance(bound, dict):
        return bound
    table = Table.of(name, bound)
    if table is None or len(table.dimensions) != 1 or (labels := table.dimensions[0].labels) is None:
        return None
    if labels.has_duplicates:
        raise ValueError(f"The {name} of a Total names the group {in_words(labels[labels.duplicated()][0])} twice.")
    return dict(zip(labels, table.values, strict=True))


def _in_order(names: list[Any], categories: list[Any]) -> list[Any]:
    wanted = set(names)
    try:
        return [name for name in categories if name in wanted] + sorted(wanted.difference(categories))
    except TypeError:
        raise TypeError(
            f"The groups of a Total mix kinds of names: {some(names)}. Use None for a pair that is in no group."
        ) from None


def _integers(array: Numbers) -> Numbers:
    if array.dtype == bool:
        raise TypeError("The groups of a Total cannot be booleans. For one group, pass jnp.where(mask, 0, -1).")
    if array.dtype.kind not in "iu":
        if is_traced(array):
            raise TypeError(f"The groups of a Total must be integers, but their dtype is {array.dtype}.")
        array = np.where(np.isnan(np.asarray(array)), -1, array)
        arrays.refuse("groups", array, array != np.floor(array), "of a Total must be whole numbers, or names")
        array = array.clip(-1, 2.0**31).astype(np.int64)
    if array.dtype.itemsize > 4 or array.dtype == np.uint32:
        # A group that is far out of range must not wrap around into it.
        array = array.clip(0 if array.dtype.kind == "u" else -1, 2**31 - 1)
    return array.astype(np.int32)


def _is_missing(entry: Any) -> bool:
    return entry is None or arrays.is_instance(entry, "pandas.api.typing", "NAType") or entry != entry or entry == ""


def _is_negative(entry: Any) -> bool:
    return isinstance(entry, int | float) and entry < 0
