"""The cheapest whole circulation within bounds: the primal-dual method, with costs that gain a few digits at a time.

Coarse costs tie, so that one maximum flow does the work of many shortest paths. That makes this several times quicker
than a general solver of linear programs.
"""

import numpy as np
import scipy.sparse
from scipy.sparse import csgraph

from jzot._answers.rounding.circulation import Arcs, Circulation
from jzot._answers.rounding.settling import Box

_DIGITS_AT_A_TIME, _DIGITS_OF_COST, _DIGITS_OF_DISTANCE = 6, 54, 12  # binary ones
_ARCS_PER_NODE = 6  # that join the search at a time


def cheapest(network: Circulation, cost: np.ndarray, bounds: Box, start: np.ndarray) -> np.ndarray:
    """Of those that tie, the nearest to the network's flow. The `start` is a whole circulation within the bounds."""
    flow, ties = _least(network, cost, _DIGITS_OF_COST, bounds, start)
    distance = abs(network.flow - ties.high) - abs(network.flow - ties.low)
    return _least(network, distance, _DIGITS_OF_DISTANCE, ties, flow)[0]


def _least(network: Circulation, cost: np.ndarray, digits: int, box: Box, start: np.ndarray) -> tuple[np.ndarray, Box]:
    """An optimum to so many digits of the typical cost, and the bounds that hold just the optima.

    The search begins with the arcs that the plan uses most. Others join once the prices make them cheap.
    """
    free, batch = np.flatnonzero(box.low < box.high), _ARCS_PER_NODE * network.arcs.nodes
    if not len(sizes := abs(cost[free][cost[free] != 0])):
        return start, box
    arcs, room, given = network.arcs.only(free), (box.high - box.low)[free], network.arcs.excess(box.low)
    searched = (start > box.low)[free] | (free >= network.pairs)
    searched[_lowest((box.low - network.flow)[free], batch)] = True

    extra, (largest, typical) = np.zeros(len(free)), np.frexp([sizes.max(), np.median(sizes)])[1]
    reduced = np.ldexp(cost[free], -largest)
    for _ in range(0, digits + largest - typical, _DIGITS_AT_A_TIME):
        reduced = (reduced * 2**_DIGITS_AT_A_TIME).clip(-(2.0**60), 2.0**60)
        while True:
            used = np.flatnonzero(searched)
            extra[used], prices = _optimum(arcs.only(used), np.round(reduced[used]), room[used], extra[used], given)
            reduced -= arcs.across(prices)
            if not ((others := np.where(searched, np.inf, reduced)) < -0.5).any():
                break
            searched[_lowest(others, batch)] = True
    flow, tied = box.low.copy(), np.zeros(len(start), bool)
    flow[free], tied[free] = flow[free] + extra, abs(reduced) <= 0.5
    return flow, Box(np.where(tied, box.low, flow), np.where(tied, box.high, flow))


def _lowest(values: np.ndarray, count: int) -> np.ndarray | slice:
    return np.argpartition(values, count)[:count] if count < len(values) else slice(None)


def _optimum(
    arcs: Arcs, cost: np.ndarray, room: np.ndarray, flow: np.ndarray, given: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The cheapest flow that cancels the given excess, and the nodes' prices that prove it so."""
    flow, prices, side = np.where(cost == 0, flow, room * (cost < 0)), np.zeros(arcs.nodes), 1
    both_ways = np.r_[arcs.tails, arcs.heads], np.r_[arcs.heads, arcs.tails]
    graph = scipy.sparse.csr_array((np.arange(2 * len(cost)), both_ways), shape=(arcs.nodes,) * 2)
    order = graph.data
    while (excess := side * (given + arcs.excess(flow))).any():
        # Shortest paths from the nodes that have too much and, in the next turn, to those that have too little.
        more, less = np.where(flow < room, cost, np.inf), np.where(flow > 0, -cost, np.inf)
        graph.data = np.concatenate((more, less) if side > 0 else (less, more))[order]
        distances = csgraph.dijkstra(graph, indices=np.flatnonzero(excess > 0), min_only=True)
        rise = side * np.minimum(distances, distances[(excess < 0) & (distances < np.inf)].max())
        prices, cost = prices + rise, cost - arcs.across(rise)
        level = np.flatnonzero(cost == 0)
        flow[level] += arcs.only(level).carry(side * excess, (room - flow)[level], flow[level])
        side = -side
    return flow, prices
