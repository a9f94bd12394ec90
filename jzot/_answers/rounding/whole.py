"""The whole plan of a concrete problem, from its solution."""

from collections.abc import Iterator

import numpy as np

from jzot._answers.rounding.cheapest import cheapest
from jzot._answers.rounding.circulation import Circulation
from jzot._answers.rounding.lottery import drawn
from jzot._answers.rounding.nesting import pairs_in_play, partitions
from jzot._answers.rounding.objective import arc_costs, pair_costs
from jzot._answers.rounding.settling import Box, boxes, settled, snapped
from jzot._costs.listing import Listing
from jzot._inputs.arrays import default_tolerance, on_host, rounding
from jzot._inputs.sides import ARGUMENTS, Needs, unequal_totals
from jzot._problem import Problem

_DUST = 1e-15  # a pair with less mass counts as empty


def whole_plan(
    problem: Problem, plan: np.ndarray, residual: float, potentials: tuple | None, seed: np.ndarray | None
) -> np.ndarray:
    """The entries of a stored plan, rounded: with the least objective, or at random if there is a seed."""
    pairs, accuracy = pairs_in_play(problem), 2 * max(residual, default_tolerance(plan.dtype))
    costs, tightened = pair_costs(problem, pairs, plan, potentials) if seed is None else None, False
    for used, network in _networks(problem, pairs, plan):
        _check_fit(network, plan[~pairs.allowed].sum(), max(100 * accuracy, rounding(problem.source, problem.target)))
        _check_size(network, network.flow.clip(network.least, network.most), plan.dtype)
        least, most = (snapped(limit, plan.dtype) for limit in (network.least.clip(0), network.most))
        network = network._replace(least=least, most=most)
        if costs is None:
            flow = _at_random(network, accuracy, np.random.default_rng(seed))
        else:
            network, tightened = _with_whole_limits(problem, network, plan.dtype)
            flow = _best(problem, network, used.pick(costs), accuracy, tightened)
        if flow is not None:
            _check_size(network, flow, plan.dtype)
            whole = np.zeros_like(plan)
            whole[used.allowed] = flow[: network.pairs]
            return whole
    if tightened:
        raise ValueError(
            "No rounding of the plan keeps the limits that are not whole. Round the capacities down and the floors up, "
            "and solve again. Or pass a key, for a lottery that keeps them on average."
        )
    totals = unequal_totals((Needs.of(problem, "source"), Needs.of(problem, "target")), 0)
    cause = " Both sides are exact, but source sums to {:.12g} and target to {:.12g}.".format(*totals) if totals else ""
    cause += " If that is the rounding of float32, use float64." * (plan.dtype.itemsize < 8)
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
    counts[: network.pairs], counts[-1] = True, False  # the grand total is only summed here
    size = network.mass if network.mass > 2**50 else flow[counts].max(initial=0)
    if size >= min(2 / np.finfo(dtype).eps, 2**50):
        raise ValueError(
            f"The plan has an entry or a sum of {size:.6g}, which is too large to count in whole units of {dtype}. "
            f"Use {'float64 or ' * (dtype.itemsize < 8)}a coarser unit."
        )


def _with_whole_limits(problem: Problem, network: Circulation, dtype: np.dtype) -> tuple[Circulation, bool]:
    """And whether that rules out a rounding of the plan. An exact amount may still go either way, within its limits."""
    exact, low, high = network.least == network.most, np.zeros_like(network.flow), np.full_like(network.flow, np.inf)
    for needs, start in zip((Needs.of(problem, side) for side in ARGUMENTS), (0, problem.shape[0]), strict=True):
        arcs = network.pairs + start + np.arange(len(needs.mass))
        low[arcs], high[arcs] = needs.floor * needs.taking_part, needs.capacity
    least = np.ceil(np.maximum(np.where(exact, np.floor(network.least), network.least), snapped(low, dtype)))
    most = np.floor(np.minimum(np.where(exact, np.ceil(network.most), network.most), snapped(high, dtype)))
    flow = network.flow.clip(network.least, network.most)
    return network._replace(least=least, most=most), bool(((flow < least) | (flow > most)).any())


def _best(
    problem: Problem, network: Circulation, costs: np.ndarray, accuracy: float, tightened: bool
) -> np.ndarray | None:
    """Under tightened limits only a rounding will do, as another plan that keeps them could be far from the best."""
    if (network.least > network.most).any():
        return None
    bounds = boxes(network, accuracy)
    if (start := settled(network, bounds[: 2 if tightened else 3], accuracy, 0, 0.5)) is None:
        return None
    box = bounds[1] if tightened and ((start < bounds[0].low) | (start > bounds[0].high)).any() else bounds[0]
    box = Box(np.minimum(box.low, start), np.maximum(box.high, start))
    return cheapest(network, arc_costs(problem, network, costs, box.low), box, start)


def _at_random(network: Circulation, accuracy: float, rng: np.random.Generator) -> np.ndarray | None:
    # Enough that the grid moves less mass than the solve's error does, and few enough for exact sums.
    total = max(network.mass, 1)
    digits = int(min(np.log2(1 + network.pairs / (accuracy * total)), 52 - np.log2(total)))
    flow = settled(network, boxes(network, accuracy), accuracy, digits, rng.random(len(network.flow)))
    return None if flow is None else drawn(network.arcs, flow.astype(np.int64), digits, rng)
