"""A plan as a flow from the root, down the rows' family of sets, across the pairs, and up the columns' family."""

from typing import NamedTuple

import numpy as np
import scipy.sparse
from scipy.sparse import csgraph

from jzot._answers.rounding.nesting import Partition

MOST_UNITS = 2**29  # SciPy's maximum flow counts in 32 bits


class Arcs(NamedTuple):
    """A directed graph, in which at most one arc joins any two nodes."""

    tails: np.ndarray
    heads: np.ndarray
    nodes: int

    def only(self, chosen: np.ndarray) -> "Arcs":
        return Arcs(self.tails[chosen], self.heads[chosen], self.nodes)

    def across(self, prices: np.ndarray) -> np.ndarray:
        return prices[self.heads] - prices[self.tails]

    def excess(self, flow: np.ndarray) -> np.ndarray:
        """What each node receives beyond what it sends."""
        return np.bincount(self.heads, flow, self.nodes) - np.bincount(self.tails, flow, self.nodes)

    def carry(self, excess: np.ndarray, up: np.ndarray, down: np.ndarray) -> np.ndarray:
        """The whole change on each arc, within its room up and down, that cancels the most excess."""
        changes, used = np.zeros(len(up)), np.flatnonzero(up + down)
        if len(used):
            (tails, heads, size), nodes = self.only(used), np.arange(self.nodes, dtype=np.int32)
            start, end = np.full_like(nodes, size), np.full_like(nodes, size + 1)
            room = np.r_[up[used], down[used], excess, -excess].clip(0, MOST_UNITS).astype(np.int32)
            ends = np.r_[tails, heads, start, nodes], np.r_[heads, tails, nodes, end]
            graph = scipy.sparse.csr_array((room, ends), shape=(size + 2,) * 2)
            # Before 1.15, SciPy returns a sparse matrix here, whose entries come in two dimensions.
            changes[used] = scipy.sparse.csr_array(csgraph.maximum_flow(graph, size, size + 1).flow)[tails, heads]
        return changes


class Circulation(NamedTuple):
    """The arcs are first the pairs, and then the sets. Node 0 is the root, and node k + 1 is set k."""

    arcs: Arcs
    flow: np.ndarray
    least: np.ndarray
    most: np.ndarray

    @classmethod
    def of(cls, plan: np.ndarray, least: np.ndarray, most: np.ndarray, partitions: list[Partition]) -> "Circulation":
        """From the mass and the limits of each pair."""
        family = np.concatenate([each.family for each in partitions])
        own = np.arange(1, len(family) + 1)
        (senders, above), (receivers, below) = (_tree(partitions, side) for side in (0, 1))
        tails = np.r_[senders, np.where(family, own, above[1:])].astype(np.int32)
        heads = np.r_[receivers, np.where(family, below[1:], own)].astype(np.int32)
        return cls(
            Arcs(tails, heads, len(family) + 1),
            flow=np.concatenate([plan, *(each.sums(plan) for each in partitions)], dtype=float),
            least=np.concatenate([least, *(each.least for each in partitions)], dtype=float),
            most=np.concatenate([most, *(each.most for each in partitions)], dtype=float),
        )

    @property
    def mass(self) -> float:
        return self.flow[: self.pairs].sum()

    @property
    def pairs(self) -> int:
        return len(self.flow) - self.arcs.nodes + 1


def _tree(partitions: list[Partition], family: int) -> tuple[np.ndarray, np.ndarray]:
    """The node of the smallest set of this family around each pair, and that of the next around each node."""
    sizes = np.concatenate([[np.inf], *(each.sums() for each in partitions)])
    by_size = np.argsort(sizes, kind="stable")
    ranks, chains, start = np.argsort(by_size), [], 1
    for each in partitions:
        if (belongs := each.family == family).any():
            nodes = np.append(np.where(belongs, start + np.arange(len(belongs)), 0), 0)
            chains.append(ranks[nodes][each.sets])
        start += len(belongs)
    # Nested sets that share a pair lie one inside the other, in the order of their sizes.
    chain = by_size[np.sort(chains, axis=0) if len(chains) > 1 else np.array(chains)]
    parents = np.zeros(len(sizes), int)
    parents[chain[:-1]] = chain[1:]
    return chain[0], parents
