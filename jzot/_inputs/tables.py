"""The labels of pandas and xarray objects, and how two sets of them match. Neither library is imported for this."""

import re
import sys
from collections.abc import Hashable
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import numpy as np

from jzot._inputs.arrays import Numbers, as_numpy, is_instance, numbers, warn

if TYPE_CHECKING:
    import pandas as pd  # type: ignore[import-untyped, unused-ignore]

_PLAIN = (np.ndarray, float, int, jax.Array)


class Dimension(NamedTuple):
    """An axis: the names that it goes by, and the labels of its entries."""

    names: tuple[Hashable, ...] = ()
    labels: "pd.Index | None" = None
    counted: int = 0  # the length of pandas' default index, whose numbers may be positions or labels

    @classmethod
    def of(cls, name: Hashable, index: "pd.Index | None") -> "Dimension":
        """What pandas and xarray fill in by default is no name and no label."""
        names = () if name is None or re.fullmatch(r"dim_\d+", str(name)) else (name,)
        if index is None:
            return cls(names)
        counts_up = is_instance(index, "pandas", "RangeIndex") and (index.start, index.step) == (0, 1)
        return cls(counted=len(index)) if counts_up and not names else cls(names, index.copy())

    def joined(self, other: "Dimension") -> "Dimension":
        """This dimension, with what only the other knows."""
        names = tuple(dict.fromkeys(self.names + other.names))
        return Dimension(names, other.labels if self.labels is None else self.labels, self.counted or other.counted)

    @property
    def is_labelled(self) -> bool:
        return bool(self.names) or self.labels is not None

    def shuffles(self, other: "Dimension") -> bool:
        """Whether its labels are the numbers of the other's default index, in another order."""
        if self.labels is None or other.labels is not None or len(self.labels) != other.counted:
            return False
        return set(self.labels) == set(range(other.counted)) and not self.labels.is_monotonic_increasing

    def overlaps(self, other: "Dimension") -> bool:
        if self.labels is None or other.labels is None:
            return False
        return self.labels.equals(other.labels) or bool(np.isin(*_codes(self.labels, other.labels)).any())

    def same_labels(self, other: "Dimension") -> bool:
        if self.labels is None or other.labels is None:
            return False
        own, theirs = _codes(self.labels, other.labels)
        return np.array_equal(np.sort(own), np.sort(theirs))

    def order(self, wanted: "Dimension", name: str, owners: str) -> np.ndarray | None:
        """The positions that put argument `name` in the wanted order of its `owners`; None to leave it as it is."""
        if self.shuffles(wanted) or wanted.shuffles(self):
            raise ValueError(
                f"{name} could go by label or by position: of it and the {owners}, one has pandas' default index, and "
                f"the other its numbers in another order, {some(self.joined(wanted).labels)}. To go by label, name "
                "the default index with rename_axis. To go by position, pass a plain array."
            )
        if self.labels is None or wanted.labels is None or levelled(self.labels, wanted.labels).equals(wanted.labels):
            return None
        own, theirs = _codes(self.labels, wanted.labels)
        extra, missing = ~np.isin(own, theirs), ~np.isin(theirs, own)
        if extra.all():
            if len(own) == len(theirs):  # otherwise the check of shapes will speak
                fault = f"{name} has no label in common with the {owners}: it has {some(self.labels)}, and they are "
                fault += f"{some(wanted.labels)}. Give both the same labels, or pass a plain array to go by position."
                if _look_shuffled(self.labels, wanted.labels):
                    raise ValueError(fault)
                warn(f"{fault} It goes by position now.")
            return None
        if extra.any() or missing.any():
            faults = [f"lacks {some(wanted.labels[missing])}"] if missing.any() else []
            faults += [f"has {some(self.labels[extra])}, which they do not"] if extra.any() else []
            raise ValueError(
                f"The labels of {name} only partly match those of the {owners}: it {' and '.join(faults)}. "
                "Reindex it, or pass a plain array to go by position."
            )
        if np.array_equal(own, theirs):
            return None
        for labels in (self.labels, wanted.labels):
            if labels.has_duplicates:
                raise ValueError(
                    f"{name} is not in the order of the {owners}, and cannot be put in it, because labels repeat: "
                    f"{some(labels[labels.duplicated()].unique())}. Make them unique, or give both in one order."
                )
        return np.argsort(own)[theirs]


class Table(NamedTuple):
    """The values of a labelled argument, and its dimensions."""

    values: Numbers
    dimensions: tuple[Dimension, ...]
    goes_by_names: bool = False  # as in xarray, where a dimension's name says what it is

    @classmethod
    def of(cls, name: str, value: Any, numeric: bool = True) -> "Table | None":
        """None for anything but a table, a pandas or xarray object, or a list of labelled rows."""
        if value is None or isinstance(value, _PLAIN):
            return None
        if isinstance(value, Table):
            return value
        if is_instance(value, "pandas", "Series", "DataFrame"):
            values: Numbers = as_numpy(value)
            if numeric and values.ndim == 2 and values.dtype == object:
                # A column of text must be named as such, before it counts as a label that other arguments lack.
                values = numbers(name, value)
            return cls(values, tuple(Dimension.of(axis.name, axis) for axis in value.axes))
        if is_instance(value, "xarray", "DataArray"):
            values = value.data if isinstance(value.data, jax.core.Tracer) else np.asarray(value)
            return cls(values, tuple(Dimension.of(dim, value.indexes.get(dim)) for dim in value.dims), True)
        if isinstance(value, list | tuple) and value and all(_is_labelled_vector(row) for row in value):
            rows, columns = in_one_order({f"{name}[{i}]": row for i, row in enumerate(value)}, f"entries of {name}[0]")
            if len({len(row) for row in rows}) == 1:
                return cls(np.stack(rows), (Dimension(), columns))
        return None

    @property
    def has_labels(self) -> bool:
        return any(dimension.is_labelled for dimension in self.dimensions)

    def transposed(self, axes: list[int]) -> "Table":
        return self._replace(values=self.values.transpose(axes), dimensions=tuple(self.dimensions[i] for i in axes))

    def ordered(self, axis: int, wanted: Dimension, name: str, owners: str) -> "Table":
        """With the values in the wanted order along one axis."""
        order = self.dimensions[axis].order(wanted, name, owners)
        return self if order is None else self._replace(values=self.values.take(order, axis))


def in_one_order(arguments: dict[str, Any], owners: str) -> tuple[list[Any], Dimension]:
    """Arrays that share their first axis, all in the order of the first that has labels; and that axis."""
    values, shared = [], Dimension()
    for name, value in arguments.items():
        if (table := Table.of(name, value)) and table.dimensions:
            value, shared = table.ordered(0, shared, name, owners).values, shared.joined(table.dimensions[0])
        values.append(value)
    return values, shared


def in_words(label: Any) -> str:
    if isinstance(label, tuple):
        return f"({', '.join(map(in_words, label))})"
    return repr(str(label)) if isinstance(label, str) else str(label)


def _is_labelled_vector(value: Any) -> bool:
    return is_instance(value, "pandas", "Series") or (is_instance(value, "xarray", "DataArray") and value.ndim == 1)


def _look_shuffled(*indexes: "pd.Index") -> bool:
    """Whether they are the same labels in another order, but for their type or case, as "7" is 7."""
    own, theirs = (list(index.to_flat_index().astype(str).str.strip().str.lower()) for index in indexes)
    return own != theirs and set(own) == set(theirs)


def levelled(labels: "pd.Index", wanted: Any) -> "pd.Index":
    """With its levels in the wanted order, if both have the same names for them. pandas compares levels by position."""
    names = getattr(wanted, "names", ())
    is_named_alike = len(set(labels.names)) == labels.nlevels > 1 and set(labels.names) == set(names)
    return labels.reorder_levels(names) if is_named_alike else labels


def _codes(labels: "pd.Index", wanted: "pd.Index") -> tuple[np.ndarray, np.ndarray]:
    """Both as integers, numbered in the order of `wanted`.

    This matches by equality alone, whereas pandas' own look-up would parse strings as dates and find points in bins.
    """
    both = np.concatenate([index.to_numpy(dtype=object) for index in (wanted, levelled(labels, wanted))])
    codes = sys.modules["pandas"].factorize(both, use_na_sentinel=False)[0]
    return codes[len(wanted) :], codes[: len(wanted)]


def some(labels: "pd.Index | list[Any]", most: int = 6) -> str:
    return ", ".join(map(in_words, labels[:most])) + (f" and {len(labels) - most} more" if len(labels) > most else "")
