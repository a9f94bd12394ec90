"""The whole plan of a concrete problem, from its solution."""

import numpy as np

from jzot._answers.rounding.cheapest import cheapest
from jzot._answers.rounding.circulation import Circulation
from jzot._answers.rounding.lottery import drawn
from jzot._answers.rounding.nesting import pairs_in_play, partitions
from jzot._answers.rounding.settling import boxes, settled
from jzot._inputs.arrays import default_tolerance, on_host, rounding
from jzot._problem import Problem

_DUST = 1e-15  # a pair with less mass stays empty


def whole_plan(problem: Problem, plan: np.ndarray, residual: float, seed: np.ndarray | None) -> np.ndarray:
    """The entries of a stored plan, rounded: the cheapest way, or at random if there is a seed."""
    pairs, accuracy = pairs_in_play(problem), 2 * max(residual, default_tolerance(plan.dtype))
    carrying = pairs._replace(allowed=pairs.allowed & (plan > _DUST))
    kept = carrying.allowed[pairs.allowed]
    sets = [each._replace(sets=each.sets[kept]) for each in partitions(problem, pairs)]
    floor = 0 if problem.pair_floor is None else on_host(problem.pair_floor)
    capacity = np.inf if pairs.pair_capacity is None else pairs.pair_capacity
    network = Circulation.of(carrying.pick(plan), carrying.pick(floor), carrying.pick(capacity), sets)

    total = plan.sum(dtype=float)
    missed = abs(network.flow - network.flow.clip(network.least, network.most)).sum() + plan[~pairs.allowed].sum()
    if missed > max(100 * accuracy, rounding(problem.source, problem.target)) * total + network.arcs.nodes * _DUST:
        raise ValueError(
            f"solution is not that of this problem: of its mass of {total:.6g}, {missed:.6g} is on forbidden pairs or "
            "beyond the masses and limits. Pass the problem that was solved."
        )
    if total > 2**50:
        raise ValueError(f"The plan's mass of {total:.6g} is too large to count in whole units. Use a coarser unit.")

    bounds = boxes(network, accuracy, 4 * float(np.finfo(plan.dtype).eps))
    if seed is None:
        flow = cheapest(network, carrying.pick(pairs.cost), bounds[0], settled(network, bounds, accuracy, 0, 0.5))
    else:
        # Enough that the grid moves less mass than the solve's error does, and few enough for exact sums.
        digits = int(min(np.log2(1 + network.pairs / (accuracy * max(total, 1))), 52 - np.log2(1 + total)))
        rng = np.random.default_rng(seed)
        flow = drawn(
            network.arcs, settled(network, bounds, accuracy, digits, rng.random(len(network.flow))), digits, rng
        )

    whole = np.zeros_like(plan)
    whole[carrying.allowed] = flow[: network.pairs]
    if (whole[carrying.allowed] != flow[: network.pairs]).any():
        raise ValueError(
            f"A pair carries {flow[: network.pairs].max():.0f}, and {plan.dtype} does not have every whole number of "
            "that size. Solve in float64, or use a coarser unit."
        )
    return whole
