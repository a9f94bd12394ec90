"""Maximum flow from sources to targets, for real masses, on SciPy's routine for integers."""

import dataclasses

import numpy as np
import scipy.sparse
from scipy.sparse import csgraph

_GRID = 2**29


@dataclasses.dataclass(frozen=True)
class Network:
    """Nodes 0 to m - 1 are the sources, the next n the targets, and the last two the start and the end."""

    supply: np.ndarray
    rows: np.ndarray
    columns: np.ndarray
    targets: int

    @property
    def start(self) -> int:
        return len(self.supply) + self.targets

    @property
    def _dust(self) -> float:
        """What the rounding of float64 sums can leave behind."""
        return 1e-14 * self.supply.sum()

    def totals(self, flow: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return np.bincount(self.rows, flow, len(self.supply)), np.bincount(self.columns, flow, self.targets)

    def graph(self, *edges: tuple) -> scipy.sparse.csr_array:
        """From groups of `(tails, heads, weights)`, without the edges of weight 0."""
        tails, heads, weights = map(np.concatenate, zip(*(np.broadcast_arrays(*group) for group in edges), strict=True))
        used = weights > 0
        index = tails[used].astype(np.int32), heads[used].astype(np.int32)
        return scipy.sparse.csr_array((weights[used].astype(np.int32), index), shape=(self.start + 2,) * 2)

    def augment(self, flow: np.ndarray, room: np.ndarray) -> np.ndarray:
        """The flow on each pair, grown as far as the targets' room allows. No target's total falls.

        Each pass solves for what is left on a grid of whole units, and the next refines the grid.
        """
        m = len(self.supply)
        left = self.supply.sum()
        while len(flow) and left > self._dust / 10:
            shipped, received = self.totals(flow)
            unit = left / _GRID
            amounts = [np.clip(each, 0, left) / unit for each in (self.supply - shipped, flow, room - received)]
            unsent, returnable, free = map(np.floor, amounts)
            graph = self.graph(
                (self.start, np.arange(m), unsent),
                (self.rows, m + self.columns, 2 * _GRID),
                (m + self.columns, self.rows, returnable),
                (m + np.arange(self.targets), self.start + 1, free),
            )
            more = csgraph.maximum_flow(graph, self.start, self.start + 1).flow
            flow = np.maximum(0, flow + unit * more[self.rows, m + self.columns])
            left = min(left / 2, unit * sum((each % 1).sum() for each in amounts))
        return flow

    def _changes(self, flow: np.ndarray, most: np.ndarray, noise: float) -> tuple[tuple, tuple]:
        """The edges along which mass can move: forward on every pair, and back on those that carry more than noise."""
        carrying = flow > noise * np.minimum(self.supply[self.rows], most[self.columns]) + self._dust
        heads = len(self.supply) + self.columns
        return (self.rows, heads, 1), (heads, self.rows, carrying)

    def bottleneck(self, flow: np.ndarray, most: np.ndarray, noise: float) -> tuple[np.ndarray, np.ndarray]:
        """The sources and targets that the mass left over by a maximum flow can reach: the smallest minimum cut."""
        m = len(self.supply)
        stuck = self.supply - self.totals(flow)[0] > noise * self.supply + self._dust
        graph = self.graph(*self._changes(flow, most, noise), (self.start, np.arange(m), stuck))
        reached = np.sort(csgraph.breadth_first_order(graph, self.start, return_predecessors=False)[1:])
        return reached[reached < m], reached[reached >= m] - m

    def forced_zero(self, flow: np.ndarray, least: np.ndarray, most: np.ndarray, noise: float) -> np.ndarray:
        """The pairs that are empty in every feasible flow: those on no cycle along which this one can change."""
        m, end, received = len(self.supply), self.start + 1, self.totals(flow)[1]
        targets, flexible = m + np.arange(self.targets), most > least
        can_grow = flexible & (received < most * (1 - noise))
        can_shrink = flexible & (received > least * (1 + noise) + self._dust)
        graph = self.graph(*self._changes(flow, most, noise), (targets, end, can_grow), (end, targets, can_shrink))
        _, cycle = csgraph.connected_components(graph, connection="strong")
        bound = np.minimum(self.supply[self.rows], most[self.columns])
        too_small_to_tell = (bound > 0) & (bound < 100 * self._dust)
        return np.flatnonzero((cycle[self.rows] != cycle[m + self.columns]) & ~too_small_to_tell)
