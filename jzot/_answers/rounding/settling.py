"""From a plan that meets its limits to a tolerance, to a flow on a grid that meets them exactly."""

from typing import NamedTuple

import numpy as np

from jzot._answers.rounding.circulation import MOST_UNITS, Arcs, Circulation


class Box(NamedTuple):
    """Whole bounds on each arc's flow."""

    low: np.ndarray
    high: np.ndarray

    @classmethod
    def around(cls, least: np.ndarray, most: np.ndarray) -> "Box":
        return cls(np.floor(least), np.ceil(most))


def snapped(limit: np.ndarray, dtype: np.dtype) -> np.ndarray:
    """Whole, if it is so but for its own rounding. That of a large one could hide a true fraction."""
    near = np.isclose(limit, nearest := np.round(limit), rtol=4 * np.finfo(dtype).eps, atol=0)
    return np.where(near & np.isclose(limit, nearest, rtol=0, atol=0.05), nearest, limit)


def boxes(network: Circulation, accuracy: float) -> list[Box]:
    """The bounds to try in turn. Only a plan that is off by a whole unit of mass can need the last.

    The first holds still what is whole to within the accuracy. The second has every rounding up or down, and the last
    only the problem's limits.
    """
    least, most = network.least, network.most
    flow, budget = network.flow.clip(least, most), accuracy * network.mass
    nearest, tolerance = np.round(flow), accuracy * flow.clip(1)
    # A solve holds a sum to its limit less tightly than it does the plan as a whole.
    at_limit = ((nearest == least) | (nearest == most)) & (np.arange(len(flow)) >= network.pairs)
    tolerance = np.where(at_limit, np.maximum(tolerance, 100 * accuracy * nearest), tolerance).clip(max=0.01)
    gaps = np.where(
        (least <= nearest) & (nearest <= most) & (abs(flow - nearest) <= tolerance), abs(flow - nearest), np.inf
    )
    whole = np.where(np.concatenate([_within(budget, part) for part in np.split(gaps, [network.pairs])]), nearest, flow)
    return [Box.around(whole, whole), Box.around(flow, flow), Box.around(least, most)]


def _within(budget: float, gaps: np.ndarray) -> np.ndarray:
    """The smallest gaps, as long as their sum is within the budget. Many small masses can add up to much."""
    if (finite := gaps[gaps < np.inf]).sum() <= budget:
        return gaps < np.inf
    ascending = np.sort(finite)
    return gaps < ascending[np.searchsorted(ascending.cumsum()[:-1], budget)]


def settled(
    network: Circulation, bounds: list[Box], accuracy: float, digits: int, dither: np.ndarray | float
) -> np.ndarray | None:
    """A circulation close to the network's, in units of 2^-digits, within the first bounds that have one, if any do.

    Each arc starts from its flow plus the `dither`, rounded down.
    """
    unit = 2.0**digits
    flow = np.floor(network.flow * unit + dither).clip(bounds[0].low * unit, bounds[0].high * unit)
    excess = network.arcs.excess(flow)
    for low, high in bounds:
        free = np.flatnonzero((low < high) & (network.flow > 0))
        arcs, reach = network.arcs.only(free), 16 * accuracy * unit * network.flow[free]
        changes = _mended(arcs, excess, high[free] * unit - flow[free], flow[free] - low[free] * unit, reach)
        flow[free] += changes
        if not (excess := excess + arcs.excess(changes)).any():
            return flow
    return None


def _mended(arcs: Arcs, excess: np.ndarray, up: np.ndarray, down: np.ndarray, reach: np.ndarray) -> np.ndarray:
    """The change on each arc, within its room up and down, that cancels all the excess that can be.

    In a pass, an arc changes by its `reach` at most. That grows, so nearly empty pairs are the last to be used.
    """
    total = np.zeros(len(up))
    while left := excess.clip(0).sum():
        grid = np.ceil(left / MOST_UNITS)
        rooms = (np.floor(np.minimum(room, reach) / grid) for room in (up - total, down + total))
        changes = grid * arcs.carry(np.trunc(excess / grid), *rooms)
        total, excess = total + changes, excess + arcs.excess(changes)
        finer_grid_is_next = grid > 1 and changes.any()
        if (reach >= np.minimum(up + down, left)).all() and not finer_grid_is_next:
            break
        reach = 16 * reach
    return total
