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
    def of(cls, network: Network, flow: np.ndarray, scale: float | None = None) -> "Bottleneck":
        """That of the network's sources, given its best flow.

        What they lack is put down to rounding if it is small against the bottleneck's own size, so that a village
        counts among cities, and against `scale` too, if that is given.
        """
        least, (needy, full) = network.sources.least, network.cut(flow)
        lack = np.maximum(0, least - network.totals(flow)[0])
        if scale is None:
            if lack[needy].sum() <= network.noise * least[needy].sum():
                needy, full = np.zeros_like(needy), np.zeros_like(full)
            hopeless = network.hopeless() & ~needy | (network.sources.need < least * (1 - network.noise))
            mass = lack[needy | hopeless].sum()
        elif (mass := lack.sum()) > network.noise * scale or lack[needy].sum() > 100 * network.noise * least[
            needy
        ].sum():
            hopeless = np.zeros_like(needy)
        else:
            return cls(0.0)
        leaving = needy[network.rows] & ~full[network.columns]
        pairs = np.stack([network.rows[leaving], network.columns[leaving]], axis=1)
        return cls(float(mass), np.flatnonzero(needy), np.flatnonzero(full), pairs, np.flatnonzero(hopeless))
