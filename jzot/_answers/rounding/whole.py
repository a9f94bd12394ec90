"""The whole plan of a concrete problem, from its solution."""

from collections.abc import Iterator

import numpy as np

from jzot._answers.rounding.cheapest import cheapest
from jzot._answers.rounding.circulation import Circulation
from jzot._answers.rounding.lottery import drawn
from jzot._answers.rounding.nesting import pairs_in_play, partitions
from jzot._answers.rounding.settling import boxes, settled
from jzot._costs.listing import Listing
from jzot._inputs.arrays import default_tolerance, on_host, rounding
from jzot._inputs.sides import Needs, unequal_totals
from jzot._problem import Problem

_DUST = 1e-15  # a pair with less mass counts as empty


def whole_plan(problem: Problem, plan: np.ndarray, residual: float, seed: np.ndarray | None) -> np.ndarray:
    """The entries of a stored plan, rounded: the cheapest way, or at random if there is a seed."""
    pairs, accuracy = pairs_in_play(problem), 2 * max(residual, default_tolerance(plan.dtype))
    for used, network in _networks(problem, pairs, plan):
        _check_fit(network, plan[~pairs.allowed].sum(), max(100 * accuracy, rounding(problem.source, problem.target)))
        _check_size(network, network.flow.clip(network.least, network.most), plan.dtype)
        if (flow := _rounded(network, used.pick(pairs.cost), accuracy, plan.dtype, seed)) is not None:
            _check_size(network, flow, plan.dtype)
            whole = np.zeros_like(plan)
            whole[used.allowed] = flow[: network.pairs]
            return whole
    totals = unequal_totals((Needs.of(problem, "source"), Needs.of(problem, "target")), 0)
    cause = " Both sides are exact, but source sums to {:.12g} and target to {:.12g}.".format(*totals) if totals else ""
    raise ValueError(
        f"No whole plan meets the masses and limits. They conflict, though by less than the solve's tolerance.{cause}"
    )


def _networks(problem: Problem, pairs: Listing, plan: np.ndarray) -> Iterator[tuple[Listing, Circulation]]:
    """That of the pairs with mass. As a last resort that of all, where the cheaper of the empty ones get more dust."""
    sets, mass = partitions(problem, pairs), plan
    floor = 0 if problem.pair_floor is None else on_host(problem.pair_floor)
    capacity = np.inf if pairs.pair_capacity is None else pairs.pair_capacity
    for used in (pairs._replace(allowed=pairs.allowed & (plan > _DUST)), pairs):
        if used is pairs:
            ranks = pairs.cost.ravel().argsort().argsort().reshape(plan.shape)
            mass = np.maximum(plan, _DUST * 1e-12 ** (ranks / max(pairs.allowed.sum(), 1)))
        kept = [each._replace(sets=each.sets[used.allowed[pairs.allowed]]) for each in sets]
        yield used, Circulation.of(used.pick(mass), used.pick(floor), used.pick(capacity), kept)


def _check_fit(network: Circulation, forbidden: float, tolerance: float) -> None:
    missed = abs(network.flow - network.flow.clip(network.least, network.most)).sum() + forbidden
    if missed > tolerance * network.mass + 1e-6:
        raise ValueError(
            "solution is not that of this problem: its plan uses forbidden pairs, or misses the masses or limits. "
            "Pass the problem that was solved."
        )


def _check_size(network: Circulation, flow: np.ndarray, dtype: np.dtype) -> None:
    """The dtype must hold each entry, and each limit that binds, which may have been rounded on its way in."""
    counts = np.isclose(flow, network.least, 0.01) | np.isclose(flow, network.most, 0.01)
    counts[: network.pairs] = True
    size = network.mass if network.mass > 2**50 else flow[counts].max(initial=0)
    if size >= min(2 / np.finfo(dtype).eps, 2**50):
        raise ValueError(
            f"The plan has an entry or a sum of {size:.6g}, which is too large to count in whole units of {dtype}. "
            f"Use {'float64 or ' * (dtype.itemsize < 8)}a coarser unit."
        )


def _rounded(
    network: Circulation, cost: np.ndarray, accuracy: float, dtype: np.dtype, seed: np.ndarray | None
) -> np.ndarray | None:
    bounds = boxes(network, accuracy, 4 * float(np.finfo(dtype).eps))
    if seed is None:
        start = settled(network, bounds, accuracy, 0, 0.5)
        return None if start is None else cheapest(network, cost, bounds[0], start)
    # Enough that the grid moves less mass than the solve's error does, and few enough for exact sums.
    total, rng = max(network.mass, 1), np.random.default_rng(seed)
    digits = int(min(np.log2(1 + network.pairs / (accuracy * total)), 52 - np.log2(total)))
    flow = settled(network, bounds, accuracy, digits, rng.random(len(network.flow)))
    return None if flow is None else drawn(network.arcs, flow.astype(np.int64), digits, rng)
