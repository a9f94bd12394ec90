"""The cheapest whole circulation within bounds: the primal-dual method, with costs that gain a few digits at a time.

Coarse costs tie, so that one maximum flow does the work of many shortest paths. That makes this several times quicker
than a general solver of linear programs, and it has no tolerance.
"""

import numpy as np
import scipy.sparse
from scipy.sparse import csgraph

from jzot._answers.rounding.circulation import Arcs, Circulation
from jzot._answers.rounding.settling import Box

_DIGITS_AT_A_TIME, _DIGITS = 6, 54
_ARCS_PER_NODE = 6  # that join the search at a time


def cheapest(network: Circulation, cost: np.ndarray, bounds: Box, start: np.ndarray) -> np.ndarray:
    """Given each pair's cost, and a whole circulation, which the bounds give way to.

    The search begins with the arcs that the plan uses most. Others join once the prices make them cheap.
    """
    low, high = np.minimum(bounds.low, start), np.maximum(bounds.high, start)
    free, batch = np.flatnonzero(low < high), _ARCS_PER_NODE * network.arcs.nodes
    arcs, room, given = network.arcs.only(free), (high - low)[free], network.arcs.excess(low)
    searched = (start > low)[free] | (free >= network.pairs)
    searched[_lowest((low - network.flow)[free], batch)] = True

    flow, reduced = np.zeros(len(free)), np.pad(cost.astype(float), (0, arcs.nodes - 1))[free]
    reduced = np.ldexp(reduced, -np.frexp(abs(reduced).max(initial=0))[1])
    for _ in range(0, _DIGITS, _DIGITS_AT_A_TIME):
        reduced *= 2**_DIGITS_AT_A_TIME
        while True:
            used = np.flatnonzero(searched)
            flow[used], prices = _optimum(arcs.only(used), np.round(reduced[used]), room[used], flow[used], given)
            reduced -= arcs.across(prices)
            if not ((others := np.where(searched, np.inf, reduced)) < -0.5).any():
                break
            searched[_lowest(others, batch)] = True
    low[free] += flow
    return low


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
        graph.data = np.concatenate([np.where(flow < room, cost, np.inf), np.where(flow > 0, -cost, np.inf)][::side])[
            order
        ]
        distances = csgraph.dijkstra(graph, indices=np.flatnonzero(excess > 0), min_only=True)
        rise = side * np.minimum(distances, distances[(excess < 0) & (distances < np.inf)].max())
        prices, cost = prices + rise, cost - arcs.across(rise)
        level = np.flatnonzero(cost == 0)
        flow[level] += arcs.only(level).carry(side * excess, (room - flow)[level], flow[level])
        side = -side
    return flow, prices
