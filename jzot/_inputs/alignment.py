"""Putting labelled arguments in one order, with the sources down the rows and the targets along the columns."""

import dataclasses
from typing import Any

from jzot._inputs.arrays import Numbers
from jzot._inputs.tables import Dimension, Table

# What is known of the "source" and "target" axes and, for a sparse cost, of the "pair" axis.
Labels = dict[str, Dimension]

_OTHER = {"source": "target", "target": "source"}


@dataclasses.dataclass
class Alignment:
    """Takes the labels off one argument after another. The first to label an axis sets its order."""

    labels: Labels
    lost: bool = False  # whether the problem had labels that JAX did not carry along

    def __getitem__(self, axis: str) -> Dimension:
        return self.labels.get(axis, Dimension())

    @property
    def has_labels(self) -> bool:
        return any(dimension.is_labelled for dimension in self.labels.values())

    def learn(self, axis: str, dimension: Dimension) -> None:
        if dimension.is_labelled or dimension.counted:
            self.labels = self.labels | {axis: self[axis].joined(dimension)}

    def vector(self, name: str, value: Any, axis: str) -> Any:
        """An argument with one entry for each source, target or pair."""
        if not (table := Table.of(name, value)):
            return value
        if len(table.dimensions) != 1:
            return table.values
        dimension = table.dimensions[0]
        if axis in _OTHER and self[axis].names and self._side_named(dimension) == _OTHER[axis]:  # noqa: SIM102
            if not dimension.overlaps(self[axis]):
                raise ValueError(
                    f"{name} needs one entry for each {axis}, along {self[axis].names[0]!r}, but it lies along "
                    f"{dimension.names[0]!r}, the dimension of the {_OTHER[axis]}s."
                )
        return self._along(name, table, {-1: axis})

    def matrix(self, name: str, value: Any, sparse: bool = False) -> Any:
        """An argument with one entry for each pair, or one that broadcasts to that, or a batch of them."""
        if not (table := Table.of(name, value)):
            return value
        if len(table.dimensions) > 1:
            table = self.upright(table)
            # An axis of one entry is spread over all, unless its label singles one out.
            sides = {
                axis: side
                for axis, side in ((-2, "source"), (-1, "target"))
                if table.values.shape[axis] > 1 or table.dimensions[axis].overlaps(self[side])
            }
            return self._along(name, table, sides)
        if not table.dimensions:
            return table.values
        dimension = table.dimensions[0]
        if sparse and (dimension.overlaps(self["pair"]) or not any(dimension.same_labels(self[s]) for s in _OTHER)):
            return self._along(name, table, {-1: "pair"})
        if self._is_per_source(name, dimension, table.goes_by_names):
            return self._along(name, table, {-1: "source"})[:, None]
        values = self._along(name, table, {-1: "target"})
        return values[None] if sparse else values

    def square(self, name: str, value: Any, side: str) -> Any:
        """An argument with one entry for every two sources, or every two targets."""
        if not (table := Table.of(name, value)):
            return value
        if table.values.ndim != 2 or table.values.shape[0] != table.values.shape[1]:
            return table.values
        rows, columns = table.dimensions  # an axis without labels is in the order of the other, unless it shuffles it
        if not (rows.shuffles(columns) or columns.shuffles(rows)):
            table = table._replace(dimensions=(rows.joined(columns), columns.joined(rows)))
        return self._along(name, table, {-2: side, -1: side})

    def cost(self, table: Table) -> Numbers:
        """An upright cost. Where it shares no label with an earlier problem, its own take over."""
        values = self._along("cost", table, {-2: "source", -1: "target"})
        for side, dimension in zip(_OTHER, table.dimensions, strict=True):
            if dimension.labels is not None and not dimension.overlaps(self[side]):
                self.labels = self.labels | {side: dimension}
        return values

    def upright(self, table: Table) -> Table:
        """With the sources and the targets as its last two axes, as its names say or, failing that, its labels."""
        axes = list(range(len(table.dimensions)))
        if len(axes) > 2:
            axes.sort(key=lambda axis: self._side_named(table.dimensions[axis]) is not None)
        rows, columns = (table.dimensions[axis] for axis in axes[-2:])
        # One name is not enough: a table of zones by zones often names only its index.
        sides = (self._side_named(rows), self._side_named(columns)) if rows.names and columns.names else (None, None)
        if any(sides):
            crossed = sides[0] != "source" and sides[1] != "target"
        else:
            straight = rows.overlaps(self["source"]) or columns.overlaps(self["target"])
            crossed = not straight and rows.overlaps(self["target"]) and columns.overlaps(self["source"])
        return table.transposed([*axes[:-2], axes[-1], axes[-2]] if crossed else axes)

    def _along(self, name: str, table: Table, axes: dict[int, str]) -> Numbers:
        if self.lost and table.has_labels:
            raise ValueError(
                f"{name} has labels, but the problem left its own behind when it passed through JAX. Close over the "
                "problem in place of passing it as an argument, or pass a plain array to go by position."
            )
        for position, axis in axes.items():
            table = table.ordered(position, self[axis], name, f"{axis}s")
            self.learn(axis, table.dimensions[position])
        return table.values

    def _side_named(self, dimension: Dimension) -> str | None:
        """The side that goes by this dimension's name. If both do, the one that went by it first."""
        if not dimension.names:
            return None
        name = dimension.names[0]
        ranks = {side: self[side].names.index(name) for side in _OTHER if name in self[side].names}
        return min(ranks, key=ranks.__getitem__) if len(set(ranks.values())) == len(ranks) > 0 else None

    def _is_per_source(self, name: str, dimension: Dimension, trust_name: bool) -> bool:
        """Whether a vector lies along the sources. By NumPy's broadcasting it would lie along the targets."""
        if (side := self._side_named(dimension)) and (trust_name or self["target"].names):
            return side == "source"
        source, target = ((dimension.same_labels(self[side]), dimension.overlaps(self[side])) for side in _OTHER)
        if source == target == (True, True) and len(dimension.labels) > 1:  # type: ignore[arg-type]
            raise ValueError(
                f"{name} is ambiguous: the sources and the targets both have its labels. Pass {name}.to_frame() for "
                f"one entry per source, or {name}.to_frame().T for one per target."
            )
        return source > target or self["source"].shuffles(dimension)  # which is then refused


def in_the_order_of(model: Any, value: Any, name: str, owners: str) -> Any:
    """Argument `name` in the order of another table, its `owners`, along every axis that both have labelled."""
    table, wanted = Table.of(name, value), Table.of(owners, model)
    if not (table and wanted and len(table.dimensions) == len(wanted.dimensions)):
        return value
    names, wanted_names = ([dimension.names for dimension in each.dimensions] for each in (table, wanted))
    if all(names) and len(set(names)) == len(names) and set(names) == set(wanted_names):
        table = table.transposed([names.index(each) for each in wanted_names])
    elif len(names) > 1:
        table = Alignment({"source": wanted.dimensions[-2], "target": wanted.dimensions[-1]}).upright(table)
    for axis, dimension in enumerate(wanted.dimensions):
        table = table.ordered(axis, dimension, name, owners)
    return table.values
