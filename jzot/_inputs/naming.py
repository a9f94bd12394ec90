"""Groups that go by names, numbered from 0, with their bounds in that order. This needs no pandas."""

import datetime
from typing import Any

import jax
import numpy as np

from jzot._inputs import arrays
from jzot._inputs.arrays import Numbers
from jzot._inputs.tables import Table, in_words, levelled, some
from jzot._tools.pytrees import is_traced

# Every number up to the largest group takes memory. So integers are names if they are this large, and this far apart.
LARGE_ID, WIDE_GAP = 2**20, 16


def numbered(
    groups: Any, bounds: dict[str, Any], given_as: Any, has_count: bool
) -> tuple[Numbers, dict[str, Numbers], list[Any] | None]:
    """Each entry's group as an int32, which is negative for none; the bounds as arrays; and the names, if any.

    Names are in the order of the categories that they were `given_as`, or sorted. That of a bound must not count, since
    JAX sorts a dict.
    """
    categories, keyed = _categories(given_as), _by_name(bounds, given_as)
    numbers = {name: arrays.numbers(name, bound) for name, bound in bounds.items() if name not in keyed}
    bounded = list(dict.fromkeys(name for entries in keyed.values() for name in entries))
    if odd := [name for name in bounded if not all(name in entries for entries in keyed.values())]:
        raise ValueError(f"The bounds of a Total must name the same groups, but only some have {some(odd)}.")

    if is_traced(groups):
        if set(bounded) != set(range(len(bounded))):
            raise TypeError("The groups of this Total are traced, so its bounds cannot go by name. Pass plain arrays.")
        ordered = {name: arrays.numbers(name, [each[key] for key in sorted(each)]) for name, each in keyed.items()}
        return _integers(arrays.numbers("groups", groups)), numbers | ordered, None
    array, unnamed = _as_given(groups), not (keyed or categories)
    is_counted = has_count or any(bound.ndim for bound in numbers.values())
    if unnamed and array.dtype.kind in "biuf" and (is_counted or not (array >= LARGE_ID).any()):
        return _integers(array), numbers, None
    entries = _listed(array)
    present = [entry for entry in dict.fromkeys(entries) if not _is_missing(entry)]
    if unnamed and all(isinstance(entry, int | float) for entry in present):
        codes = _integers(arrays.numbers("groups", array))  # a list with None, a nullable column, or large ids
        present = sorted(int(entry) for entry in present if entry >= 0)
        if is_counted or max(present, default=0) < max(LARGE_ID, WIDE_GAP * len(present)):
            return codes, numbers, None

    given = bounded if keyed else categories or present
    names = _in_order(given, categories)
    if names != given and any(bound.ndim == 1 and len(bound) > 1 for bound in numbers.values()):
        arrays.warn(
            f"The groups of a Total have names, but a bound has none, so it goes to the sorted names: {some(names)}. "
            "Give a Series or a dict to say which is which."
        )
    places = {_key(name): place for place, name in enumerate(names)}
    places = {entry: places.get(_key(entry), -1) for entry in present}
    if strays := [entry for entry in present if places[entry] < 0 and not _is_negative(entry)]:
        raise ValueError(
            f"The {next(iter(keyed))} of a Total names {some(names)}, but its groups also hold {some(strays)}. "
            "Give each group a bound, which may be infinite."
        )
    numbers |= {name: arrays.numbers(name, [each[key] for key in names]) for name, each in keyed.items()}
    return np.array([places.get(entry, -1) for entry in entries], np.int32).reshape(array.shape), numbers, names


def _categories(groups: Any) -> list[Any]:
    """Those of pandas, or of an Enum of polars. A Categorical of polars has none, but a pool that all columns share."""
    kinds = getattr(groups, "dtypes", [None]) if arrays.column_names(groups) else [getattr(groups, "dtype", None)]
    lists: list[Any] = [getattr(kind, "categories", None) for kind in kinds]
    if not all(hasattr(each, "to_list") for each in lists):
        return []
    return list(dict.fromkeys(name for each in lists for name in each if not _is_missing(name)))


def _listed(array: np.ndarray) -> list[Any]:
    """As Python's objects. Its times go down to microseconds, and NumPy would give finer ones as integers."""
    if array.dtype.kind not in "mM":
        return array.ravel().tolist()
    times = array.astype(f"{array.dtype.kind}8[us]")
    return list(array.flat) if (times < array).any() else times.ravel().tolist()


def _key(name: Any) -> Any:
    """The same for a date, whichever library wrote it."""
    if isinstance(name, np.datetime64 | np.timedelta64):
        return _listed(np.array(name))[0]
    return datetime.datetime.combine(name, datetime.time()) if type(name) is datetime.date else name


def _as_given(groups: Any) -> np.ndarray:
    """NumPy would turn a NaN among strings into the name 'nan'."""
    arrays.refuse_whole_objects("groups", groups)
    if groups is None or isinstance(groups, np.ma.MaskedArray):
        arrays.numbers("groups", groups)  # for its error
    array = arrays.on_host(groups) if isinstance(groups, jax.Array) else arrays.as_numpy(groups)
    return np.array(groups, object) if array.dtype.kind == "U" and isinstance(groups, list | tuple) else array


def _by_name(bounds: dict[str, Any], groups: Any) -> dict[str, dict[Any, Any]]:
    """The bounds that name their groups. Names with levels have them in the order of the groups', or the first's."""
    keyed, model = {}, groups
    for name, bound in bounds.items():
        table = Table.of(name, bound)
        if isinstance(bound, dict):
            keyed[name] = bound
        elif table and len(table.dimensions) == 1 and (labels := table.dimensions[0].labels) is not None:
            if labels.has_duplicates:
                twice = in_words(labels[labels.duplicated()][0])
                raise ValueError(f"The {name} of a Total names the group {twice} twice.")
            model = levelled(labels, model)
            keyed[name] = dict(zip(model, table.values, strict=True))
    return keyed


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
        broken = (array != np.floor(array)) | (array == np.inf)
        arrays.refuse("groups", array, broken, "of a Total must be whole numbers, or names")
        array = array.clip(-1, 2.0**31).astype(np.int64)
    if array.dtype.itemsize > 4 or array.dtype == np.uint32:
        # A group that is far out of range must not wrap around into it.
        array = array.clip(0 if array.dtype.kind == "u" else -1, 2**31 - 1)
    return array.astype(np.int32)


def _is_missing(entry: Any) -> bool:
    return entry is None or arrays.is_instance(entry, "pandas.api.typing", "NAType") or entry != entry or entry == ""


def _is_negative(entry: Any) -> bool:
    return isinstance(entry, int | float) and entry < 0
