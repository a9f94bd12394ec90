"""Maximum flow from sources to targets, for real masses, on SciPy's routine for integers."""

import dataclasses
from typing import NamedTuple

import numpy as np
import scipy.sparse
from scipy.sparse import csgraph

_GRID = 2**29
# What the rounding of float64 sums can leave behind, as a part of the whole flow.
_DUST = 1e-14


class Bounds(NamedTuple):
    """The least and the most that each total on one side may be."""

    least: np.ndarray
    most: np.ndarray

    @property
    def need(self) -> np.ndarray:
        """The least, as far as the most allows it."""
        return np.minimum(self.least, self.most)


@dataclasses.dataclass(frozen=True)
class Network:
    """Nodes 0 to m - 1 are the sources, the next n the targets, and the last two the start and the end.

    A flow is the mass on each pair. Relative differences below `noise` are put down to the rounding of the input.
    """

    sources: Bounds
    targets: Bounds
    rows: np.ndarray
    columns: np.ndarray
    capacity: np.ndarray
    noise: float

    @property
    def T(self) -> "Network":
        """The same network, in which the targets send to the sources."""
        return Network(self.targets, self.sources, self.columns, self.rows, self.capacity, self.noise)

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.sources.least), len(self.targets.least)

    def totals(self, flow: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return np.bincount(self.rows, flow, self.shape[0]), np.bincount(self.columns, flow, self.shape[1])

    def permits(self, flow: np.ndarray) -> bool:
        """Whether the flow meets all bounds, as far as rounding lets one tell."""
        slack = self.noise * flow.sum()
        sides = zip((self.sources, self.targets), self.totals(flow), strict=True)
        within = all(abs(total - total.clip(*bounds)).sum() <= slack for bounds, total in sides)
        return within and bool(np.all(flow <= self.capacity))

    def best_flow(self) -> np.ndarray:
        """A flow within all upper bounds that leaves each side as little below its least as any flow does.

        The first stage serves both sides at once. What each side then lacks lies in a part of the network that the
        other's cannot reach, so the later stages do not get in each other's way.
        """
        flow = self._augment(np.zeros(len(self.rows)), self.targets.need)
        for network in (self, self.T):
            if (network.targets.most > network.targets.need).any():
                flow = network._augment(flow, network.targets.most)
        return flow

    def _augment(self, flow: np.ndarray, room: np.ndarray) -> np.ndarray:
        """The flow, grown towards the sources' need as far as the targets' room allows. No total falls.

        Each pass solves for what is left on a grid of whole units, and the next refines the grid.
        """
        (m, n), supply = self.shape, self.sources.need
        left = supply.sum()
        while len(flow) and room.any() and left > _DUST * supply.sum() / 10:
            shipped, received = self.totals(flow)
            unit = left / _GRID
            amounts = [np.clip(each, 0, left) / unit for each in (supply - shipped, flow, room - received)]
            amounts.append(np.clip(self.capacity - flow, 0, 2 * left) / unit)
            unsent, returnable, free, spare = map(np.floor, amounts)
            graph = self._graph(
                (m + n, np.arange(m), unsent),
                (self.rows, m + self.columns, spare),
                (m + self.columns, self.rows, returnable),
                (m + np.arange(n), m + n + 1, free),
            )
            # Before 1.15, SciPy returns a sparse matrix here, whose entries come in two dimensions.
            more = scipy.sparse.csr_array(csgraph.maximum_flow(graph, m + n, m + n + 1).flow)
            flow = np.maximum(0, flow + unit * more[self.rows, m + self.columns])
            left = min(left / 2, unit * sum((each % 1).sum() for each in amounts))
        return flow

    def cut(self, flow: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Masks of the sources and targets that the mass left over by the best flow can reach: the smallest cut."""
        (m, n), supply = self.shape, self.sources.need
        stuck = supply - self.totals(flow)[0] > self.noise * supply + self._dust(flow)
        graph = self._graph(*self._moves(flow), (m + n, np.arange(m), stuck))
        reached = np.zeros(m + n + 1, bool)
        reached[csgraph.breadth_first_order(graph, m + n, return_predecessors=False)] = True
        return reached[:m], reached[m:-1]

    def hopeless(self) -> np.ndarray:
        """A mask of the sources that could not send their least even if they had the network to themselves."""
        reach = self.totals(np.minimum(self.capacity, self.targets.most[self.columns]))[0]
        return np.minimum(reach, self.sources.most) < self.sources.least * (1 - self.noise)

    def forced_zero(self, flow: np.ndarray) -> np.ndarray:
        """A mask of the pairs that are empty in every feasible flow: on no cycle along which this one can change."""
        (m, n), (shipped, received) = self.shape, self.totals(flow)
        sources, targets, hub = np.arange(m), m + np.arange(n), m + n
        (ship_more, ship_less), (take_more, take_less) = (
            self._slack(bounds, total, flow) for bounds, total in ((self.sources, shipped), (self.targets, received))
        )
        graph = self._graph(
            *self._moves(flow),
            (hub, sources, ship_more),
            (sources, hub, ship_less),
            (targets, hub, take_more),
            (hub, targets, take_less),
        )
        _, cycle = csgraph.connected_components(graph, connection="strong")
        if not (apart := cycle[self.rows] != cycle[m + self.columns]).any():
            return apart
        bound = self._narrowest(self.sources.most)
        too_small_to_tell = (bound > 0) & (bound < 100 * self._dust(flow))
        return apart & ~self._carrying(flow) & ~too_small_to_tell

    def _slack(self, bounds: Bounds, total: np.ndarray, flow: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Which totals can grow, and which can shrink."""
        flexible = bounds.most > bounds.least
        below, above = bounds.most * (1 - self.noise), bounds.least * (1 + self.noise) + self._dust(flow)
        return flexible & (total < below), flexible & (total > above)

    def _moves(self, flow: np.ndarray) -> tuple[tuple, tuple]:
        """The edges along which mass can move: forward on the pairs that are not full, and back on those in use."""
        heads, has_room = self.shape[0] + self.columns, flow < self.capacity * (1 - self.noise) - self._dust(flow)
        return (self.rows, heads, has_room), (heads, self.rows, self._carrying(flow))

    def _carrying(self, flow: np.ndarray) -> np.ndarray:
        size = self._narrowest(np.maximum(self.sources.least, self.totals(flow)[0]))
        # A small floor can be met out of what is mere rounding to a large source.
        size = np.minimum(size, np.where(self.targets.least > 0, self.targets.least, np.inf)[self.columns])
        return flow > self.noise * size + self._dust(flow)

    def _narrowest(self, supply: np.ndarray) -> np.ndarray:
        """The most that each pair could carry, if the sources had this supply."""
        sent: np.ndarray = supply[self.rows]
        received: np.ndarray = self.targets.most[self.columns]
        return np.minimum(sent, received).clip(max=self.capacity)

    def _dust(self, flow: np.ndarray) -> float:
        return _DUST * max(self.sources.need.sum(), flow.sum())

    def _graph(self, *edges: tuple) -> scipy.sparse.csr_array:
        """From groups of `(tails, heads, weights)`, without the edges of weight 0."""
        tails, heads, weights = map(np.concatenate, zip(*(np.broadcast_arrays(*group) for group in edges), strict=True))
        used = weights > 0
        index = tails[used].astype(np.int32), heads[used].astype(np.int32)
        return scipy.sparse.csr_array((weights[used].astype(np.int32), index), shape=(sum(self.shape) + 2,) * 2)
