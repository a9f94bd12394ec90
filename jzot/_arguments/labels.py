"""A problem's labels: taking them off its arguments, and naming entries by them."""

from collections.abc import Callable, Collection
from typing import Any, Protocol

import numpy as np

from jzot._arguments.membership import aligned, has_axes
from jzot._arguments.per_pair import PER_PAIR, is_sparse, listed_pairs
from jzot._inputs.alignment import Alignment, Labels
from jzot._inputs.sides import ARGUMENTS
from jzot._inputs.tables import Dimension, Table, in_words
from jzot._tools.pytrees import LABELS, Lost

# Where a problem keeps its axes if they have only default indexes. JAX drops this attribute, and no label is lost.
_COUNTED = "_counted"


class Labelled(Protocol):
    """A `Problem`, as far as its labels go."""

    @property
    def cost(self) -> Any: ...

    @property
    def shape(self) -> tuple[int, int]: ...

    @property
    def totals(self) -> Any: ...


def align_pairs(problem: Labelled, name: str, value: Any) -> Any:
    """A table over the pairs, such as observed flows, as a plain array in the problem's order.

    Anything that has no labels is returned as it is.
    """
    return alignment(problem).matrix(name, value, is_sparse(problem.cost))


def align_side(problem: Labelled, name: str, value: Any, side: str) -> Any:
    """Likewise for a vector with one entry for each "source" or "target"."""
    return alignment(problem).vector(name, value, side)


def for_new_sources(problem: Labelled, cost: Any, target: np.ndarray) -> tuple[Any, Any]:
    """A cost from other sources, and masses for the targets, such that a problem of them has this one's order."""
    known, own = alignment(problem), getattr(cost, LABELS, {})
    if "target" not in known.labels:
        if known.lost:
            known.matrix("cost", cost)  # for its error
        return cost, target
    targets = known["target"]
    if own is not Lost.LABELS and own.get("target", Dimension()).order(targets, "cost", "targets") is not None:
        raise ValueError("cost has the problem's targets in another order. Give it the y that the problem has.")
    if (table := Table.of("cost", cost)) and len(table.dimensions) == 2:
        table = Alignment({"target": targets}).upright(table)
        if table.dimensions[0].same_labels(targets) and not table.dimensions[1].overlaps(targets):
            table = table.transposed([1, 0])
        table = table.ordered(1, targets, "cost", "targets")
        cost = table._replace(dimensions=(table.dimensions[0], targets))
    return cost, Table(target, (targets,))


def describe(problem: Labelled, side: str, index: int) -> str:
    """A source or target as a message names it: `source 'north'`, or `source 2` if it has no label."""
    return f"{side} {subscript(problem, **{side: index})}"


def subscript(problem: Labelled, **indices: int) -> str:
    """What stands between brackets for these entries, as in `subscript(problem, source=0, target=2)`."""
    known = alignment(problem)
    return ", ".join(
        str(index) if (labels := known[side].labels) is None else in_words(labels[index])
        for side, index in indices.items()
    )


def pair_subscript(problem: Labelled, shape: tuple[int, ...]) -> Callable[[tuple[int, ...]], str] | None:
    """`subscript` for an index into an array of this shape, if that has an entry for each source and target."""
    return (lambda index: subscript(problem, source=index[0], target=index[1])) if shape == problem.shape else None


def take_labels(
    arguments: dict[str, Any], earlier: Labelled | None, changed: Collection[str]
) -> tuple[dict[str, Any], dict[str, Labels | Lost]]:
    """A problem's arguments as plain arrays in one order, and the attribute that keeps their labels.

    With an `earlier` problem, only the `changed` arguments are new, and they are put in its order.
    """
    arguments, cost = dict(arguments), arguments["cost"]
    tables = {name: table for name in changed if (table := Table.of(name, arguments[name]))}
    own = getattr(cost, LABELS, {}) if "cost" in changed else {}
    own = {} if own is Lost.LABELS else own
    totals = arguments["totals"] or () if "totals" in changed else ()
    if not (tables or own or hasattr(earlier, LABELS) or hasattr(earlier, _COUNTED) or any(map(has_axes, totals))):
        return arguments, {}
    table = tables.get("cost")
    masses = Alignment({})
    for side, names in ARGUMENTS.items():
        for vector in filter(None, map(tables.get, names)):
            if len(vector.dimensions) == 1:
                masses.learn(side, vector.dimensions[0])

    known = Alignment({})
    if earlier is not None:
        has_labels = Alignment(own).has_labels or bool(table and table.has_labels)
        known = _inherited(earlier, changed, masses, has_labels)
    if table and len(table.dimensions) == 2:
        hints = Alignment({side: known[side].joined(masses[side]) for side in ARGUMENTS})
        arguments["cost"] = known.cost(hints.upright(table))
    for axis, dimension in own.items():
        if dimension.order(known[axis], "cost", f"{axis}s") is not None:
            raise ValueError(f"cost has the problem's {axis}s in another order. Reorder it, or build a new Problem.")
        known.learn(axis, dimension)
    for side, names in ARGUMENTS.items():
        arguments |= {name: known.vector(name, arguments[name], side) for name in names}
    sparse = is_sparse(cost)
    arguments |= {name: known.matrix(name, arguments[name], sparse) for name in PER_PAIR}
    arguments |= {"totals": tuple(aligned(totals, known, sparse))} if totals else {}
    return arguments, {LABELS: Lost.LABELS} if known.lost else {LABELS if known.has_labels else _COUNTED: known.labels}


def alignment(problem: Labelled) -> Alignment:
    """The problem's labels, less any for an axis that has since changed its size."""
    labels = vars(problem).get(LABELS) or vars(problem).get(_COUNTED, {})
    if labels is Lost.LABELS:
        return Alignment({}, lost=True)
    sizes = dict(zip(ARGUMENTS, problem.shape, strict=True), pair=listed_pairs(problem.cost))
    return Alignment(
        {axis: each for axis, each in labels.items() if each.labels is None or len(each.labels) == sizes[axis]}
    )


def _inherited(earlier: Labelled, changed: Collection[str], masses: Alignment, cost_has_labels: bool) -> Alignment:
    """The labels that outlast a `replace`: those of each axis but one whose arguments all give way to new labels."""
    known, renewed = alignment(earlier), set()
    for axis, names in (ARGUMENTS | {"pair": ()}).items():
        along = [name for name in ("cost", *PER_PAIR, *names) if getattr(getattr(earlier, name), "shape", ())]
        along += ["totals" for total in earlier.totals or () if np.ndim(total.groups) or np.ndim(total.weights)]
        relabelled = masses[axis].labels is not None and not masses[axis].same_labels(known[axis])
        if all(name in changed for name in along) and (cost_has_labels or relabelled):
            renewed.add(axis)
    labels: dict[str, Dimension] = {axis: each for axis, each in known.labels.items() if axis not in renewed}
    return Alignment(labels, known.lost and not renewed >= set(ARGUMENTS))
