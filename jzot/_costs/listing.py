"""The pairs of a dense or sparse cost as NumPy arrays, for code that runs on the host. Nothing here compiles."""

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from jzot._inputs.arrays import is_zero, on_host
from jzot._problem import Problem
from jzot._sparse import Sparse


class Listing(NamedTuple):
    """What a concrete problem stores for its pairs, the forbidden ones included.

    `allowed` and `cost` have the shape of the stored entries, (m, n) or (pairs,), and the others broadcast to it.
    """

    rows: np.ndarray
    columns: np.ndarray
    allowed: np.ndarray
    cost: np.ndarray
    prior: np.ndarray | None
    pair_capacity: np.ndarray | None
    shape: tuple[int, int]

    @classmethod
    def of(cls, problem: Problem) -> "Listing":
        m, n = problem.shape
        if isinstance(problem.cost, Sparse):
            rows, columns, cost = map(on_host, (problem.cost.rows, problem.cost.cols, problem.cost.values))
        elif stored_size(problem) is not None:
            rows, columns, cost = np.arange(m)[:, None], np.arange(n), on_host(problem.cost)
        else:
            raise TypeError("A Pairwise cost has no list of its pairs. Give a Sparse or dense cost.")
        allowed, prior, capacity = cost != np.inf, None, None
        if problem.allowed is not None:
            allowed &= on_host(problem.allowed)
        if problem.prior is not None:
            allowed &= ~is_zero(prior := on_host(problem.prior))
        if problem.pair_capacity is not None:
            allowed &= ~is_zero(capacity := on_host(problem.pair_capacity))
        return cls(rows, columns, allowed, cost, prior, capacity, (m, n))

    def pick(self, values: np.ndarray | float) -> np.ndarray:
        """Of values that broadcast to the stored entries, those of the allowed pairs, as a vector."""
        return np.broadcast_to(values, self.allowed.shape)[self.allowed]

    def spread(self, vector: np.ndarray, axis: int) -> np.ndarray:
        """For each entry, its source's value (axis 0) or its target's (axis 1). Padding may have any index."""
        return vector.take(self.columns if axis else self.rows, mode="clip")

    def laid(self, array: np.ndarray) -> np.ndarray:
        """A total's groups or weights, so that they broadcast to the stored entries."""
        if self.allowed.ndim == 2 or array.ndim < 2:
            return array
        return self.spread(array.ravel(), 0 if len(array) > 1 else 1)

    def incidence(self, index: np.ndarray, weights: np.ndarray | float, size: int) -> scipy.sparse.csr_array:
        """A column for each allowed pair, with its weight in the row of its index, unless that is negative."""
        used, weights = index >= 0, np.broadcast_to(weights, index.shape).astype(float)
        return scipy.sparse.csr_array((weights[used], (index[used], np.flatnonzero(used))), (size, len(index)))

    def members(self, total: Any) -> scipy.sparse.csr_array:
        """The `incidence` of a total's groups."""
        weights = 1.0 if total.weights is None else self.pick(self.laid(on_host(total.weights)))
        weights = np.nan_to_num(weights, nan=0, posinf=0, neginf=0)  # on pairs whose ends take no part
        return self.incidence(self.pick(self.laid(on_host(total.groups))), weights, total.count)

    def among(self, sources: np.ndarray, targets: np.ndarray) -> "Listing":
        """With only the pairs allowed that join these sources and targets, which are given as masks."""
        listing = self
        for axis, chosen in enumerate((sources, targets)):
            if np.count_nonzero(chosen) < chosen.size:
                listing = listing._replace(allowed=listing.allowed & self.spread(chosen, axis))
        return listing

    def reached(self, axis: int) -> np.ndarray:
        """Which sources (axis 0) or targets (axis 1) have an allowed pair."""
        if self.allowed.ndim == 1:
            return self.totals(1.0, axis) > 0
        # A product of booleans stops at each row's first pair, and is much quicker than `any` on short rows.
        return self.allowed.any(axis=0) if axis else self.allowed @ np.ones(self.shape[1], bool)

    def totals(self, values: np.ndarray | float, axis: int) -> np.ndarray:
        """The sums of `values` over the allowed pairs of each source (axis 0) or target (axis 1)."""
        return np.bincount(self.pick(self.columns if axis else self.rows), self.pick(values), self.shape[axis])


def stored_size(problem: Problem) -> int | None:
    """How many entries the cost stores; None if it computes them."""
    return getattr(problem.cost.values if isinstance(problem.cost, Sparse) else problem.cost, "size", None)
