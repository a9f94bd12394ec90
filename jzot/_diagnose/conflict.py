"""Totals and floors on pairs make no network, so whether they can be met is a linear program, for SciPy's HiGHS.

HiGHS's tolerances are absolute, so it only proposes. Its flows and its prices are checked in the user's own units.
"""

from typing import Any, NamedTuple

import numpy as np
import scipy.optimize
from scipy.sparse import csr_array, diags_array, eye_array, hstack, vstack

from jzot._costs.listing import Listing
from jzot._diagnose.bottleneck import NO_PAIRS, NOBODY
from jzot._diagnose.flow import Network
from jzot._inputs.arrays import is_zero, on_host
from jzot._problem import Problem

_FAR = 1e9  # a bound beyond this would cost HiGHS its digits, so it is left to the check
_CANCELLED = 1e-11  # a sum of prices that is this small against its terms is 0
_ROUNDS = 8  # through all the scales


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

    Each row holds to the `noise` of its own size. A group's row is without the `offsets` that exact masses account for.
    """

    def __init__(self, problem: Problem, pairs: Listing, network: Network) -> None:
        self.network, self.sides = network, sum(network.shape)
        ends = zip((network.rows, network.columns), network.shape, strict=True)
        blocks = [pairs.incidence(index, 1.0, size) for index, size in ends]
        bounds: list[Any] = [(side.need, side.most) for side in (network.sources, network.targets)]
        for total in problem.totals or ():
            blocks.append(pairs.members(total))
            limits = (total.floor, -np.inf), (total.capacity, np.inf)
            given = (next(on_host(x) for x in (total.exactly, *limit) if x is not None) for limit in limits)
            bounds.append([np.broadcast_to(bound, blocks[-1].shape[0]) for bound in given])
        self.splits, matrix = np.cumsum([block.shape[0] for block in blocks])[:-1], vstack(blocks, format="csr")
        least, most = (np.concatenate(each).astype(float) for each in zip(*bounds, strict=True))
        source, target = on_host(problem.source), on_host(problem.target)
        has_mass = ~is_zero(source)[network.rows] & ~is_zero(target)[network.columns]
        floor = 0.0 if problem.pair_floor is None else pairs.pick(on_host(problem.pair_floor)).astype(float)
        self.floor = np.where(has_mass, floor, 0)

        self.offsets = _offsets(matrix[:, has_mass], least == most, self.splits)
        fixed = self.offsets @ np.where(least == most, least, 0)
        self.matrix, self.least, self.most = matrix - self.offsets @ matrix, least - fixed, most - fixed
        # The bounds were rounded with the offsets in them.
        self.blur = 4 * max(np.finfo(source.dtype).eps, np.finfo(target.dtype).eps) * abs(fixed)
        # What to divide the rows by. At the first, HiGHS overlooks light weights. It refuses any beyond 1e15.
        light, heavy = _range(abs(self.matrix))
        self.scales = [heavy * ((light / heavy) ** p / k).clip(1e-14) for k in (1, 1e4, 1e8) for p in (0, 0.5, 1)]

    def nearest(self, flow: np.ndarray) -> tuple[np.ndarray, Conflict]:
        """From a flow within the network's own limits, one that meets all, or the nearest and what holds it back."""
        conflict = Conflict()
        for attempt, scale in enumerate(self.scales * _ROUNDS):
            if conflict.missed or self.permits(flow):
                return flow, conflict
            if step := self._step(flow, scale, first=attempt == 0):
                flow, conflict = step[0], self._conflict(*step)
        raise ValueError(
            "Found neither a plan that meets the totals nor a proof that there is none: their weights span too many "
            "decades. Set the weights that hardly count to 0, or forbid the pairs whose weights rule them out."
        )

    def permits(self, flow: np.ndarray) -> bool:
        return not any(each.any() for each in (*self._misses(flow), flow > self.network.capacity))

    @np.errstate(over="ignore")
    def forced_zero(self, flow: np.ndarray) -> np.ndarray:
        """A mask of the pairs that are proved to be empty in every feasible flow, given one.

        Only the limits that bind stand in the way of a small move, so one program finds them all, at any masses.
        """
        network, sums, slack = self.network, self.matrix @ flow, 2 * self._slack(flow)
        least, most = np.where(sums <= self.least + slack, 0, -np.inf), np.where(sums >= self.most - slack, 0, np.inf)
        # What a pair carries counts if it is more than rounding to the limits that bind.
        binding = np.where((slack > 0) & ((least == 0) | (most == 0)), slack, np.inf)
        can_fall = (flow - self.floor) * (1 / binding @ abs(self.matrix)) > 1
        can_rise = flow < network.capacity * (1 - network.noise)
        lower, upper = np.where(can_fall, -np.inf, 0), np.where(can_rise, np.inf, 0)
        usual = np.where(sums > 0, sums, self.most)
        size = np.minimum(usual[network.rows], usual[self.splits[0] + network.columns]).clip(max=network.capacity)
        ones = np.ones((empty := ~can_fall & (self.floor == 0) & (size > 0)).sum())
        costs, bounds = np.r_[0 * flow, -ones], (least, most, np.r_[lower, 0 * ones], np.r_[upper, ones])
        for scale in self.scales if empty.any() else ():
            if found := _minimum(costs, diags_array(1 / scale) @ hstack([self.matrix, self.matrix[:, empty]]), *bounds):
                gap, of_pairs = self._proof(found[1] / scale, network.noise / 4)
                if gap > -np.inf:
                    # A pair can carry at most the gap over its price, which must be little against its ends' totals.
                    return empty & (of_pairs < 0) & (gap / size.clip(1e-300) >= of_pairs / 1000)
        return np.zeros(len(flow), bool)

    def _slack(self, flow: np.ndarray) -> np.ndarray:
        """What rounding explains in each row: a share of its terms, or of the bound that it misses."""
        size = np.maximum(abs(self.matrix) @ flow, abs(np.clip(self.matrix @ flow, self.least, self.most)))
        return self.network.noise * size + self.blur

    def _misses(self, flow: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """How far each row is out of bounds, and each pair under its floor, where that is more than rounding."""
        sums, under = self.matrix @ flow, self.floor - flow
        missed = abs(sums - sums.clip(self.least, self.most))
        return missed * (missed > self._slack(flow)), under * (under > self.network.noise * self.floor)

    @np.errstate(over="ignore")
    def _step(self, flow: np.ndarray, scale: np.ndarray, first: bool) -> tuple[np.ndarray, np.ndarray] | None:
        """The flow that misses the groups and floors least, and its prices, if HiGHS finds them.

        The first step starts afresh, which is quickest. The others move on from the flow, in a unit that suits its
        worst miss. They ease each limit by less than a flow may miss it and by more than a proof must show, so that
        either a flow or a proof is there to be found.
        """
        (missed, under), ease = self._misses(flow), 0 if first else 0.75
        # What holds already but for rounding must not count.
        sums, slack = self.matrix @ flow, ease * self._slack(flow)
        least = np.minimum(self.least - slack, np.where(missed, np.inf, sums))
        most = np.maximum(self.most + slack, np.where(missed, -np.inf, sums))
        floor = np.minimum(self.floor * (1 - ease * self.network.noise), np.where(under, np.inf, flow))
        start = floor if first else flow
        least, most = ((bound - self.matrix @ start) / scale for bound in (least, most))
        unit = (needs := np.r_[least, -most, floor - start, 1e-305].clip(0)).max() / 100
        # Moves up and down, above the floor and under it, all count from 0, so that HiGHS goes no farther than it must.
        over, below = np.maximum(start, floor), np.minimum(start, floor)
        room = np.r_[self.network.capacity - over, over - floor, floor - below, below]
        pairs, give = eye_array(len(flow)), eye_array(len(sums), format="csc")[:, self.sides :]
        moves = hstack([pairs, -pairs, pairs, -pairs], format="csc")[:, (used := room > 0)]
        columns = hstack([diags_array(1 / scale) @ self.matrix @ moves, give, -give])
        costs = np.r_[np.repeat([0, 0, -1, 1], len(flow))[used], np.ones(2 * give.shape[1])]
        upper = np.r_[room[used], np.full(2 * give.shape[1], np.inf)]
        found = _minimum(costs, columns, least / unit, most / unit, 0 * costs, upper / unit, presolve=first)
        # Presolve may go out to an idle limit, where a conflict would pass for the rounding of huge sums.
        if not found or (first and found[0].sum() * unit > 10 * (needs.sum() + floor.sum())):
            return None
        moved = start + moves @ found[0][: used.sum()] * unit
        # A limit of 0 has no slack for what a move leaves behind by rounding.
        emptied = moved <= np.maximum(self.network.noise * start, 1e-13 * unit * (moved != start))
        return np.where(emptied, 0, moved).clip(max=self.network.capacity), found[1] / scale

    def _proof(self, prices: np.ndarray, noise: float) -> tuple[float, np.ndarray]:
        """How much more the rows ask at these prices than any flow can give (Farkas' lemma), and each pair's price."""
        of_pairs = prices @ self.matrix
        of_pairs[abs(of_pairs) <= noise * (abs(prices) @ abs(self.matrix))] = 0
        asked = prices @ np.select([prices > 0, prices < 0], [self.least, self.most])
        return asked - (of_pairs * np.where(of_pairs > 0, self.network.capacity, self.floor)).sum(), of_pairs

    def _conflict(self, flow: np.ndarray, prices: np.ndarray) -> Conflict:
        """The one that the prices prove, if it is more than the rounding of the limits in it."""
        (gap, of_pairs), (missed, under) = self._proof(prices, _CANCELLED), self._misses(flow)
        missed[: self.sides], held = 0, (of_pairs < 0) & (self.floor > 0)
        rounding = abs(prices) @ self._slack(flow) - self.network.noise * of_pairs[held] @ self.floor[held]
        # The nearest flow misses by just what the proof shows, but for the easing, which is taken out of the amount.
        priced = abs(prices) @ missed - of_pairs[held] @ under[held]
        if not priced or gap <= rounding / 2 or abs(priced - gap) > gap / 10_000 + 2 * rounding:
            return Conflict()
        counted = abs(prices - prices @ self.offsets) > _CANCELLED * abs(prices)
        sources, targets, *groups = map(np.flatnonzero, np.split(counted, self.splits))
        amount = (missed[prices != 0].sum() + under[held].sum()) * (gap / priced)
        places = np.c_[self.network.rows, self.network.columns]
        return Conflict(float(amount), tuple(groups), sources, targets, places[of_pairs > 0], places[held])


def _range(matrix: csr_array) -> tuple[np.ndarray, np.ndarray]:
    """The least and the most of each row's stored entries, and 1 if it has none."""
    (low, high), used = np.ones((2, matrix.shape[0])), np.diff(matrix.indptr) > 0
    low[used], high[used] = (end.reduceat(matrix.data, matrix.indptr[:-1][used]) for end in (np.minimum, np.maximum))
    return low, high


def _offsets(matrix: csr_array, exact: np.ndarray, splits: np.ndarray) -> csr_array:
    """The multiples of exact masses that, taken from a group's row, bring its weights within ten spreads of 0.

    The masses must make up the whole group, and be of one kind: sources, targets or the groups of one total.
    """
    (low, high), members, counts = _range(matrix), abs(matrix).sign(), np.diff(matrix.indptr)
    offset = np.where(low < high, np.clip(0, low - 10 * (high - low), high + 10 * (high - low)), 0)
    offsets, kinds = csr_array((len(low), len(low))), splits.searchsorted(np.arange(len(low)), side="right")
    for kind in range(len(splits) + 1) if offset.any() else ():
        masses = (kinds == kind) & exact & (low == 1) & (high == 1)
        shared = diags_array(abs(np.sign(offset))) @ members @ (members.T * masses)
        whole = (shared.sum(axis=1) == counts) & (shared.sign() @ counts == counts)
        offsets, offset = offsets + diags_array(offset * whole) @ shared.sign(), offset * ~whole
    return offsets


def _minimum(
    costs: Any, matrix: Any, least: Any, most: Any, lower: Any, upper: Any, **options: bool
) -> tuple[Any, Any] | None:
    """The best values, and each row's price: positive where its `least` binds, and negative where its `most` does."""
    matrix, equal = csr_array(matrix), least >= most
    below, above = ~equal & (most < _FAR), ~equal & (least > -_FAR)
    result = scipy.optimize.linprog(
        costs,
        vstack([matrix[below], -matrix[above]]),
        np.r_[most[below], -least[above]],
        matrix[equal],
        most[equal],
        np.c_[lower, np.where(upper < _FAR, upper, np.inf)],
        options=options,
    )
    if not result.success:
        return None
    prices, (of_most, of_least) = np.zeros(len(least)), np.split(result.ineqlin.marginals, [below.sum()])
    prices[equal], prices[below] = result.eqlin.marginals, of_most
    prices[above] -= of_least
    return result.x, prices
