"""The sums that a rounding keeps, and their split into two families of nested sets."""

import itertools
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse
from scipy.sparse import csgraph

from jzot._arguments.labels import describe
from jzot._arguments.membership import group_name
from jzot._costs.listing import Listing
from jzot._inputs.arrays import on_host
from jzot._inputs.sides import ARGUMENTS, Needs
from jzot._problem import Problem


class Partition(NamedTuple):
    """Sets of pairs that do not overlap: the rows, the columns, the groups of one total, or one set of them all."""

    sets: np.ndarray  # each pair's, or -1
    least: np.ndarray  # for each set, the limits on its sum
    most: np.ndarray
    family: np.ndarray  # for each set, 0 if it nests with the rows and 1 if with the columns

    def sums(self, values: np.ndarray | None = None) -> np.ndarray:
        return np.bincount(self.sets + 1, values, len(self.least) + 1)[1:]


def pairs_in_play(problem: Problem) -> Listing:
    return Listing.of(problem).among(*(Needs.of(problem, side).taking_part for side in ARGUMENTS))


def partitions(problem: Problem, pairs: Listing) -> list[Partition]:
    """Over the allowed pairs. This raises a ValueError for a total that no rounding is sure to keep."""
    found = []
    for axis, side in enumerate(ARGUMENTS):
        needs, sets = Needs.of(problem, side), pairs.pick(pairs.columns if axis else pairs.rows)
        found.append(Partition(sets, needs.least, needs.most, np.full(len(needs.mass), axis)))
    for index, total in enumerate(problem.totals or ()):
        sets = pairs.pick(pairs.laid(on_host(total.groups))).clip(-1)
        weights = 1 if total.weights is None else pairs.pick(pairs.laid(on_host(total.weights)))
        if ((sets >= 0) & (weights != 0) & (weights != 1)).any():
            raise ValueError(
                f"assign cannot keep totals[{index}], since it has weights other than 0 and 1. To round without it, "
                "pass a problem that leaves it out, with the same solution."
            )
        least, most = (
            np.broadcast_to(on_host(next(x for x in (total.exactly, bound, none) if x is not None)), total.count or 0)
            for bound, none in ((total.floor, -np.inf), (total.capacity, np.inf))
        )
        found.append(Partition(np.where(weights == 0, -1, sets), least, most, np.zeros(len(least), int)))
    whole = Partition(np.zeros_like(found[0].sets), *_grand_total(found[:2]), np.zeros(1, int))
    return [*(_in_families(problem, found) if problem.totals else found), whole]


def _grand_total(sides: list[Partition]) -> tuple[np.ndarray, np.ndarray]:
    """Its limits, which are equal if a side is exact."""
    fixed = next((side.least.sum(dtype=float) for side in sides if (side.least == side.most).all()), None)
    return (np.zeros(1), np.full(1, np.inf)) if fixed is None else (np.full(1, fixed), np.full(1, fixed))


def _in_families(problem: Problem, found: list[Partition]) -> list[Partition]:
    """Sets that cross must be in different families, so this colours their graph in two."""
    starts = np.cumsum([0, *(len(each.least) for each in found)])
    # One row and one column stand for all, which keeps each side in its own family.
    nodes = np.r_[np.zeros(starts[1], int), np.ones(starts[2] - starts[1], int), np.arange(starts[2], starts[-1])]
    edges = np.array([[0], [1]])
    for last in range(2, len(found)):
        crossings = np.hstack([starts[[other, last]][:, None] + pair for other, pair in _crossings(found, last)])
        edges = np.hstack([edges, nodes[crossings]])
        if ((colours := _two_coloured(edges, len(nodes))[nodes]) < 0).any():
            raise _refusal(problem, starts, crossings[:, colours[crossings[1]] < 0])
    return [each._replace(family=part) for each, part in zip(found, np.split(colours, starts[1:-1]), strict=True)]


def _two_coloured(edges: np.ndarray, size: int) -> np.ndarray:
    """0 or 1 for each node, with 0 for the first and both on each edge; or -1 where an odd cycle rules that out."""
    # In two copies of the graph with each edge led across, a node reaches its twin only by an odd cycle.
    ends = np.r_[edges[0], edges[0] + size].astype(np.int32), np.r_[edges[1] + size, edges[1]].astype(np.int32)
    graph = scipy.sparse.coo_array((np.ones(len(ends[0])), ends), shape=(2 * size, 2 * size))
    own, twin = csgraph.connected_components(graph, directed=False)[1].reshape(2, -1)
    colours = own > twin
    return np.where(own == twin, -1, colours != colours[0])


def _crossings(found: list[Partition], last: int) -> Iterator[tuple[int, np.ndarray]]:
    """For each earlier partition, its sets and the last one's that share some pairs, with neither inside the other."""
    new = found[last]
    for index, old in enumerate(found[:last]):
        both = (old.sets >= 0) & (new.sets >= 0)
        keys, shared = np.unique(old.sets[both].astype(np.int64) * len(new.least) + new.sets[both], return_counts=True)
        sets: np.ndarray = np.array(np.divmod(keys, len(new.least)))
        sizes = old.sums()[sets[0]], new.sums()[sets[1]]
        crossing: np.ndarray = shared < np.minimum(*sizes)  # in one expression, this takes mypy many minutes
        yield index, sets[:, crossing]


def _refusal(problem: Problem, starts: np.ndarray, crossings: np.ndarray) -> ValueError:
    """Names a group that crosses sets of as many partitions as any does."""

    def name(node: Any) -> str:
        if (index := int(np.searchsorted(starts, node, "right")) - 1) < 2:
            return describe(problem, list(ARGUMENTS)[index], node - starts[index])
        return f"group {group_name((problem.totals or ())[index - 2], node - starts[index])} of totals[{index - 2}]"

    kinds = np.searchsorted(starts, crossings[0], "right")
    group = np.bincount(np.unique([crossings[1], kinds], axis=1)[0]).argmax()
    own = zip(kinds[crossings[1] == group], crossings[0, crossings[1] == group], strict=True)
    crossed = [name(next(nodes)[1]) for _, nodes in itertools.groupby(own, lambda pair: pair[0])]
    return ValueError(
        f"assign cannot keep {name(group)}, since it cuts across {' and '.join(crossed)}. Groups must nest with the "
        "rows or with the columns, and with each other. To round without that total, pass a problem that leaves it "
        "out, with the same solution."
    )
