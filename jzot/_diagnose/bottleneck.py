"""What keeps one side from its least totals."""

from typing import NamedTuple

import numpy as np

from jzot._diagnose.flow import Network

NOBODY, NO_PAIRS = np.zeros(0, int), np.zeros((0, 2), int)


class Bottleneck(NamedTuple):
    """Together, the `needy` need `mass` more than the `full` of the other side and the `full_pairs` can carry."""

    mass: float
    needy: np.ndarray = NOBODY
    full: np.ndarray = NOBODY
    full_pairs: np.ndarray = NO_PAIRS  # (needy, other), for the pairs that do not end among the `full`
    hopeless: np.ndarray = NOBODY  # further entries, whose own limits are in conflict

    @classmethod
    def of(cls, network: Network, flow: np.ndarray) -> "Bottleneck":
        """That of the network's sources, given its best flow.

        A cut counts only if the bounds themselves show that it lacks more than the rounding of its own size, so
        that a village counts among cities.
        """
        least, need, (needy, full) = network.sources.least, network.sources.need, network.cut(flow)
        leaving = needy[network.rows] & ~full[network.columns]
        room = network.targets.most[full].sum() + network.capacity[leaving].sum()
        if need[needy].sum() * (1 - network.noise) <= room:
            needy, full, leaving = map(np.zeros_like, (needy, full, leaving))
        hopeless = need < least * (1 - network.noise)
        mass = np.maximum(0, least - network.shipped(flow))[needy | hopeless].sum()
        pairs = np.stack([network.rows[leaving], network.columns[leaving]], axis=1)
        return cls(float(mass), np.flatnonzero(needy), np.flatnonzero(full), pairs, np.flatnonzero(hopeless))


def flow_or_bottlenecks(network: Network) -> tuple[np.ndarray, Bottleneck, Bottleneck]:
    """A flow that meets each bound but for its own rounding, unless the sources or the targets have a bottleneck."""
    flow, sides = network.best_flow(), (network, network.T)
    found = [Bottleneck.of(side, flow) for side in sides]
    if not any(each.mass for each in found) and any(side.short(flow).any() for side in sides):
        # What looks like the rounding of large masses may hide a bottleneck among small ones.
        flow = network.eased(flow)
        found = [Bottleneck.of(side, flow) for side in sides]
    return flow, found[0], found[1]
