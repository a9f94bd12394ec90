"""Totals and floors on pairs make no network, so whether they can be met is a linear program, for SciPy's HiGHS."""

from typing import Any, NamedTuple

import numpy as np
import scipy.optimize
import scipy.sparse

from jzot._costs.listing import Listing
from jzot._diagnose.bottleneck import NO_PAIRS, NOBODY
from jzot._diagnose.flow import Network
from jzot._inputs.arrays import on_host
from jzot._problem import Problem

_TOLERANCE = 1e-7  # HiGHS's own, which is absolute. At a finer one it can go round in circles.
_USUAL_BOUND = 100


class Conflict(NamedTuple):
    """Limits that no plan meets together. At best, the groups' sums and the pairs' floors are `missed` by so much."""

    missed: float = 0.0
    groups: tuple[np.ndarray, ...] = ()
    sources: np.ndarray = NOBODY
    targets: np.ndarray = NOBODY
    full_pairs: np.ndarray = NO_PAIRS
    floored_pairs: np.ndarray = NO_PAIRS


class LinearProgram:
    """`least <= matrix @ flow <= most`, with a row for each source, target and group, and `floor <= flow <= capacity`.

    Masses are in a `unit` that suits HiGHS, and each group's weights are over the largest of them.
    """

    def __init__(self, problem: Problem, pairs: Listing, network: Network) -> None:
        self.network, count = network, len(network.rows)
        ends = zip((network.rows, network.columns), network.shape, strict=True)
        blocks = [pairs.incidence(index, 1.0, size) for index, size in ends]
        bounds: list[Any] = [network.sources, network.targets]
        for total in problem.totals or ():
            blocks.append(pairs.members(total))
            limits = (total.floor, -np.inf), (total.capacity, np.inf)
            given = (next(on_host(x) for x in (total.exactly, *limit) if x is not None) for limit in limits)
            bounds.append([np.broadcast_to(bound, blocks[-1].shape[0]) for bound in given])
        self.splits = np.cumsum([block.shape[0] for block in blocks])[:-1]
        matrix = scipy.sparse.vstack(blocks, format="csr")
        self.weight = abs(matrix).max(axis=1).toarray().ravel() if count else np.zeros(matrix.shape[0])
        self.weight[self.weight == 0] = 1
        self.matrix = scipy.sparse.diags_array(1 / self.weight) @ matrix

        least, most = (np.concatenate(each).astype(float) / self.weight for each in zip(*bounds, strict=True))
        sizes = abs(np.r_[least, most])
        sizes = sizes[(sizes > 0) & (sizes < np.inf)]
        self.unit = float(np.percentile(sizes, 25)) / _USUAL_BOUND if sizes.size else 1.0
        self.least, self.most = least / self.unit, most / self.unit
        has_mass = (on_host(problem.source) != 0)[network.rows] & (on_host(problem.target) != 0)[network.columns]
        floor = 0.0 if problem.pair_floor is None else pairs.pick(on_host(problem.pair_floor)).astype(float)
        self.floor, self.capacity = np.where(has_mass, floor, 0) / self.unit, network.capacity / self.unit

    def nearest(self, flow: np.ndarray) -> tuple[np.ndarray, Conflict]:
        """From a flow within the network's own limits, the one that misses the others least, and what holds it back."""
        (rows, count), sides, floored = self.matrix.shape, sum(self.network.shape), np.flatnonzero(self.floor)
        # The network's own limits hold but for rounding, which must not count.
        sums, own = self.matrix @ (flow / self.unit), np.arange(rows) < sides
        least = np.where(own, np.minimum(self.least, sums), self.least)
        most = np.where(own, np.maximum(self.most, sums), self.most)
        give = scipy.sparse.eye_array(rows, format="csc")[:, sides:]
        columns = scipy.sparse.hstack([self.matrix, -self.matrix[:, floored], give, -give])
        costs = np.r_[np.zeros(count), np.ones(columns.shape[1] - count)]
        lower = np.r_[self.floor, np.zeros(columns.shape[1] - count)]
        upper = np.r_[self.capacity, self.floor[floored], np.full(2 * give.shape[1], np.inf)]
        values, prices = _minimum(costs, columns, least, most, lower, upper)
        flow, under = values[:count].copy(), values[count : count + len(floored)]
        flow[floored] -= under

        sums, of_pairs = self.matrix @ flow, prices @ self.matrix
        counted = abs(prices) > 1e-7
        size = abs(prices) @ (abs(self.matrix) @ flow) + self.floor @ np.maximum(-of_pairs, 0)
        missed = np.where(own, 0, abs(sums - sums.clip(least, most)))
        if missed.sum() + under.sum() <= max(self.network.noise * size, 10 * _TOLERANCE):
            return flow * self.unit, Conflict()
        sources, targets, *groups = map(np.flatnonzero, np.split(counted, self.splits))
        places = np.c_[self.network.rows, self.network.columns]
        full, held = (of_pairs > 1e-7) & (self.capacity < np.inf), (of_pairs < -1e-7) & (self.floor > 0)
        amount = float(missed @ self.weight + under.sum()) * self.unit
        return flow * self.unit, Conflict(amount, tuple(groups), sources, targets, places[full], places[held])

    def permits(self, flow: np.ndarray) -> bool:
        sums, slack = self.matrix @ (flow := flow / self.unit), self.network.noise * (abs(self.matrix) @ flow)
        within = (sums >= self.least - slack) & (sums <= self.most + slack)
        return bool(within.all() and np.all((flow >= self.floor) & (flow <= self.capacity)))

    def forced_zero(self, flow: np.ndarray) -> np.ndarray:
        """A mask of the pairs that are empty in every feasible flow, given one. Each round fills as many as it can."""
        flow, (rows, columns), m = flow / self.unit, (self.network.rows, self.network.columns), self.splits[0]
        sums, shares = self.matrix @ flow, np.minimum(self.most, np.maximum(self.matrix @ flow, _USUAL_BOUND))
        least, most = np.minimum(self.least, sums), np.maximum(self.most, sums)
        shares /= np.diff(self.matrix.tocsr().indptr).clip(1)
        enough = np.minimum(self.capacity, np.minimum(shares[rows], shares[m + columns])) / 10
        dust = np.maximum(1000 * self.network.noise * enough, 10 * _TOLERANCE).clip(0, enough / 2)
        empty, takes_part = flow <= dust, enough > 0
        while (tried := np.flatnonzero(empty & takes_part)).size:
            costs = np.r_[np.zeros(len(flow)), -np.ones(len(tried))]
            lower, upper = np.r_[self.floor, np.zeros(len(tried))], np.r_[self.capacity, enough[tried]]
            upper[tried] = np.maximum(upper[tried] - enough[tried], self.floor[tried])
            both = scipy.sparse.hstack([self.matrix, self.matrix[:, tried]])
            filled = _minimum(costs, both, least, most, lower, upper)[0][len(flow) :] > dust[tried]
            if not filled.any():
                break
            empty[tried[filled]] = False
        return empty & takes_part & (self.floor == 0)


def _minimum(costs: Any, matrix: Any, least: Any, most: Any, lower: Any, upper: Any) -> tuple[np.ndarray, np.ndarray]:
    """The best values, and each row's price: positive where its `least` binds, and negative where its `most` does."""
    matrix, equal = scipy.sparse.csr_array(matrix), least >= most
    below, above = ~equal & (most < np.inf), ~equal & (least > -np.inf)
    result = scipy.optimize.linprog(
        costs,
        scipy.sparse.vstack([matrix[below], -matrix[above]]),
        np.r_[most[below], -least[above]],
        matrix[equal],
        most[equal],
        np.c_[lower, upper],
    )
    if not result.success:
        raise ArithmeticError(f"HiGHS could not tell whether the totals can be met. {result.message}")
    prices, (of_most, of_least) = np.zeros(len(least)), np.split(result.ineqlin.marginals, [below.sum()])
    prices[equal], prices[below] = result.eqlin.marginals, of_most
    prices[above] -= of_least
    return result.x, prices
