"""From a plan that meets its limits to a tolerance, to a flow on a grid that meets them exactly."""

from typing import NamedTuple

import numpy as np

from jzot._answers.rounding.circulation import MOST_UNITS, Circulation


class Box(NamedTuple):
    """Whole bounds on each arc's flow."""

    low: np.ndarray
    high: np.ndarray

    @classmethod
    def around(cls, least: np.ndarray, most: np.ndarray) -> "Box":
        return cls(np.floor(least), np.ceil(most))


def boxes(network: Circulation, accuracy: float, rounding: float) -> list[Box]:
    """The bounds to try in turn. Only a plan that is off by a whole unit of mass can need more than the first.

    That one holds still what is whole to within the accuracy. The second has every rounding up or down, and the last
    only the problem's limits, which are whole if they are so but for their own `rounding`.
    """
    least, most = (
        np.where(np.isclose(limit, np.round(limit), rtol=rounding, atol=0), np.round(limit), limit)
        for limit in (network.least.clip(0), network.most)
    )
    flow, budget = network.flow.clip(least, most), accuracy * network.flow[: network.pairs].sum()
    whole = np.concatenate([_snapped(part, accuracy, budget) for part in np.split(flow, [network.pairs])])
    return [Box.around(whole, whole), Box.around(flow, flow), Box.around(least, most)]


def _snapped(values: np.ndarray, accuracy: float, budget: float) -> np.ndarray:
    """Whole where they nearly are. Many small masses can add up, so all the changes together have a budget."""
    gaps = abs(values - np.round(values))
    near = gaps <= np.minimum(100 * accuracy * values.clip(1), 0.01)
    if gaps[near].sum() > budget:
        ascending = np.sort(gaps[near])
        near &= gaps < ascending[min(np.searchsorted(ascending.cumsum(), budget), len(ascending) - 1)]
    return np.where(near, np.round(values), values)


def settled(
    network: Circulation, bounds: list[Box], accuracy: float, digits: int, dither: np.ndarray | float
) -> np.ndarray:
    """A circulation close to the network's, in units of 2^-digits, within the first bounds that have one.

    Each arc is rounded down from its flow plus the `dither`, and maximum flows then carry the nodes' excess off. An arc
    may change by a share of its mass that grows from pass to pass, so nearly empty pairs are the last to be used.
    """
    unit = 2.0**digits
    flow = np.floor(network.flow * unit + dither).clip(bounds[0].low * unit, bounds[0].high * unit)
    excess = network.arcs.excess(flow)
    for box in bounds:
        if not excess.any():
            break
        free, share = np.flatnonzero((box.low < box.high) & (network.flow > 0)), 16 * accuracy
        arcs, (mass, low, high) = network.arcs.only(free), (unit * each[free] for each in (network.flow, *box))
        while left := excess.clip(0).sum():
            grid, reach = np.ceil(left / MOST_UNITS), np.minimum(share * mass, left)
            rooms = (np.floor(np.minimum(room, reach) / grid) for room in (high - flow[free], flow[free] - low))
            changes = grid * arcs.carry(np.trunc(excess / grid), *rooms)
            flow[free] += changes
            excess += arcs.excess(changes)
            # A finer grid may yet find room that this one hid.
            if (reach >= np.minimum(high - low, left)).all() and not (grid > 1 and changes.any()):
                break
            share *= 16
    if excess.any():
        raise ValueError(
            "No whole plan near this solution meets the masses and limits. They may conflict by less than the solve's "
            "tolerance, which jzot.diagnose(problem) shows. If not, solve again with a lower tol, in float64."
        )
    return flow.astype(np.int64)
