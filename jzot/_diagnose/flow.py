"""Maximum flow from sources to targets, for real masses, on SciPy's routine for integers."""

import dataclasses
from typing import NamedTuple

import numpy as np
import scipy.sparse
from scipy.sparse import csgraph

_GRID = 2**29
# What the rounding of float64 sums can leave behind, as a part of the whole flow.
_DUST = 1e-14
_FINEST = 1e-310  # below this, a grid's unit underflows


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

    def shipped(self, flow: np.ndarray) -> np.ndarray:
        return np.bincount(self.rows, flow, self.shape[0])

    def totals(self, flow: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return self.shipped(flow), self.T.shipped(flow)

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

    def eased(self, flow: np.ndarray) -> np.ndarray:
        """From the best flow, one in which each total bears its own share of the rounding, and no village a city's."""
        # A little less than the noise, so that what the grid leaves over does not make a source short.
        flow = flow * (kept := 1 - 0.98 * self.noise)
        for network in (self, self.T):
            sources = Bounds(network.sources.need * kept, network.sources.most)
            flow = dataclasses.replace(network, sources=sources)._augment(flow, network.targets.most)
        return flow

    def short(self, flow: np.ndarray) -> np.ndarray:
        """A mask of the sources that lack more than the rounding of their own need."""
        return self.shipped(flow) < self.sources.need * (1 - self.noise)

    def _augment(self, flow: np.ndarray, room: np.ndarray) -> np.ndarray:
        """The flow, grown towards the sources' need as far as the targets' room allows. No total falls.

        Each pass solves for what is left on a grid of whole units, and the next refines the grid, until it is fine
        enough for the smallest source that still wants more.
        """
        (m, n), supply = self.shape, self.sources.need
        left = (supply - self.shipped(flow)).clip(0).sum()
        while len(flow) and room.any() and left > _FINEST:
            (shipped, received), share = self.totals(flow), self.noise / 100
            wanting = supply[shipped < supply * (1 - share)]
            if not wanting.size or left <= min(_DUST * supply.sum() / 10, share * wanting.min()):
                break
            unit = left / _GRID
            amounts = [np.clip(each, 0, left) / unit for each in (_gap(shipped, supply), flow, _gap(received, room))]
            amounts.append(np.minimum(_gap(flow, self.capacity), 2 * left) / unit)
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
            left = min(left / 2, unit * sum((each - np.floor(each)).sum() for each in amounts))
        return flow

    def cut(self, flow: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Masks of the sources and targets that the mass left over by the best flow can reach: the smallest cut."""
        (m, n), short = self.shape, self.short(flow)
        graph = self._graph(*self._moves(flow) if short.any() else (), (m + n, np.arange(m), short))
        reached = np.zeros(m + n + 1, bool)
        reached[csgraph.breadth_first_order(graph, m + n, return_predecessors=False)] = True
        return reached[:m], reached[m:-1]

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
        bound = self._narrowest(np.where(self.sources.least > 0, self.sources.least, self.sources.most))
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
        size = self._narrowest(np.maximum(self.sources.least, self.shipped(flow)))
        # A small floor can be met out of what is mere rounding to a large source.
        size = np.minimum(size, np.where(self.targets.least > 0, self.targets.least, np.inf)[self.columns])
        return flow > self.noise * size + self._dust(flow)

    def _narrowest(self, supply: np.ndarray) -> np.ndarray:
        """The most that each pair could carry, if the sources had this supply."""
        sent: np.ndarray = supply[self.rows]
        received: np.ndarray = self.targets.most[self.columns]
        return np.minimum(sent, received).clip(max=self.capacity)

    def _dust(self, flow: np.ndarray) -> float:
        """The mass that is too small to tell from 0. It is less if a small source is still short."""
        smallest = self.sources.need[self.short(flow)].min(initial=np.inf)
        return float(min(_DUST * max(self.sources.need.sum(), flow.sum()), self.noise * smallest))

    def _graph(self, *edges: tuple) -> scipy.sparse.csr_array:
        """From groups of `(tails, heads, weights)`, without the edges of weight 0."""
        tails, heads, weights = map(np.concatenate, zip(*(np.broadcast_arrays(*group) for group in edges), strict=True))
        used = weights > 0
        index = tails[used].astype(np.int32), heads[used].astype(np.int32)
        return scipy.sparse.csr_array((weights[used].astype(np.int32), index), shape=(sum(self.shape) + 2,) * 2)


def _gap(amount: np.ndarray, bound: np.ndarray) -> np.ndarray:
    """What is left of the bound. The rounding of a large one is none, or it would pass for a village's whole mass."""
    return np.where(amount < bound * (1 - _DUST), bound - amount, 0)
