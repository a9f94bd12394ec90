"""A random whole circulation with a given mean, one binary digit at a time (Doerr and others, 2006)."""

import numpy as np
import scipy.sparse
from scipy.sparse import csgraph

from jzot._answers.rounding.circulation import Arcs

_SHUFFLED = 1024  # Shuffling varies the cycles. Within this many arcs, a walk along them stays in the cache.


def drawn(arcs: Arcs, flow: np.ndarray, digits: int, rng: np.random.Generator) -> np.ndarray:
    """From an exact circulation in units of 2^-digits.

    An even number of the arcs at any node have their last digit set, so those arcs form cycles. A unit that is sent
    round each cycle, one way or the other by a fair coin, clears that digit and keeps every mean.
    """
    whole, fraction = np.divmod(flow, 2**digits)
    broken = np.flatnonzero(fraction)
    # End 2k is the tail of arc k, and end 2k + 1 its head. They are listed node by node.
    nodes = np.column_stack(arcs.only(broken)[:2]).ravel()
    places = (np.arange(len(nodes)) + _SHUFFLED * rng.random(len(nodes))) / (len(nodes) + _SHUFFLED)
    ends, fraction = np.argsort(nodes + places / 2).astype(np.int32), fraction[broken]
    for _ in range(digits):
        if (odd := (fraction & 1).astype(bool)).any():
            # The same ends, of the odd arcs alone.
            kept = ends[odd[ends >> 1]]
            kept = 2 * (odd.cumsum(dtype=np.int32) - 1)[kept >> 1] + (kept & 1)
            fraction[odd] += np.where(_forward(kept, rng), 1, -1)
        fraction >>= 1
    whole[broken] += fraction
    return whole


def _forward(ends: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Whether each arc's cycle is taken in the arc's own direction. Ends 2k and 2k + 1 of this list share a node."""
    # A walk that enters an arc by one end leaves it by the other, and goes on by that one's neighbour.
    onward = np.empty_like(ends)
    onward[ends ^ 1] = ends.reshape(-1, 2)[:, ::-1].ravel()
    steps = scipy.sparse.csr_array((np.ones(len(ends)), onward, np.arange(len(ends) + 1, dtype=np.int32)))
    count, walks = csgraph.connected_components(steps, connection="strong")
    along, against = rng.permutation(count)[walks].reshape(-1, 2).T
    return along > against
