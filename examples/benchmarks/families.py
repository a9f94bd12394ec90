"""Seeded families of awkward problems, as the arguments of `jzot.Problem`. Each has a solution.

Hard constraints are read off a hidden plan, which proves that they can be met.
"""

import numpy as np

inf = np.inf


def _thin(rng, m, n):
    allowed = rng.random((m, n)) < rng.choice([0.03, 0.1, 0.3, 1])
    index = np.arange(max(m, n))
    allowed[index % m, index % n] = True
    return allowed


def _band(rng, m, n):
    """Time windows, with the sources and the targets in any order."""
    allowed = abs(np.arange(m)[:, None] - np.arange(n)) <= rng.integers(1, 5)
    return allowed[np.ix_(rng.permutation(m), rng.permutation(n))]


def _start(rng, allowed, decades=0):
    """A balanced problem under a mask, and its hidden plan."""
    m, n = allowed.shape
    sizes = [10 ** rng.uniform(-decades / 2, 0, size) for size in (m, n)]
    plan = allowed * (0.1 + rng.random((m, n))) * np.outer(*sizes) * 10 ** rng.uniform(-3, 3)
    arguments = {"cost": rng.random((m, n)), "source": plan.sum(1), "target": plan.sum(0), "allowed": allowed}
    return arguments | {"epsilon": 10 ** rng.uniform(-2.5, 0), "gamma": inf, "source_gamma": inf}, plan


def _weight(rng, size=None):
    return np.where(rng.random(size) < 0.15, 0, 10 ** rng.uniform(-2, 6, size))


def _flexible_or_exact(rng, arguments):
    if rng.random() < 0.5:
        return arguments
    skew = np.exp(1.5 * rng.normal(size=len(arguments["target"])))
    return arguments | {"target": arguments["target"] * skew, "gamma": _weight(rng)}


def _mixed(rng, mass):
    """A gamma for each entry, and masses that only the exact ones must get."""
    gamma = np.where(rng.random(len(mass)) < 0.3, inf, _weight(rng, len(mass)))
    return np.where(gamma == inf, mass, mass * np.exp(rng.normal(size=len(mass)))), gamma


def _above(rng, amounts):
    return np.where(rng.random(amounts.shape) < 0.2, inf, amounts * (1 + 10 ** rng.uniform(-2, 0.5, amounts.shape)))


def _below(rng, amounts):
    return np.where(rng.random(amounts.shape) < 0.2, 0, amounts / (1 + 10 ** rng.uniform(-2, 0.5, amounts.shape)))


def thin_masks(rng):
    return _flexible_or_exact(rng, _start(rng, _thin(rng, 60, 20))[0])


def bands(rng):
    return _start(rng, _band(rng, 80, 80))[0]


def wide(rng):
    return _flexible_or_exact(rng, _start(rng, _thin(rng, 12, 90))[0])


def tied_costs(rng):
    arguments = thin_masks(rng)
    return arguments | {"cost": np.floor(3 * arguments["cost"]) / 2}


def many_decades(rng):
    return _flexible_or_exact(rng, _start(rng, _thin(rng, 60, 20), decades=rng.uniform(4, 16))[0])


def both_relaxed(rng):
    return thin_masks(rng) | {"source_gamma": _weight(rng)}


def gamma_per_target(rng):
    arguments, plan = _start(rng, _thin(rng, 60, 20))
    target, gamma = _mixed(rng, plan.sum(0))
    return arguments | {"target": target, "gamma": gamma}


def capacities(rng):
    arguments, plan = _start(rng, _thin(rng, 60, 20), decades=rng.choice([0, 8]))
    return _flexible_or_exact(rng, arguments) | {"capacity": _above(rng, plan.sum(0))}


def _with_limits(rng, arguments, plan):
    for side, prefix, totals in (("source", "source_", plan.sum(1)), ("target", "", plan.sum(0))):
        mass, gamma = _mixed(rng, totals)
        limits = {f"{prefix}floor": _below(rng, totals), f"{prefix}capacity": _above(rng, totals)}
        arguments = arguments | {side: mass, f"{prefix}gamma": gamma} | limits
    return arguments


def floors(rng):
    return _with_limits(rng, *_start(rng, _thin(rng, 60, 20)))


def pair_capacities(rng):
    arguments, plan = _start(rng, _thin(rng, 60, 20))
    return _flexible_or_exact(rng, arguments) | {"pair_capacity": _above(rng, plan)}


def all_limits(rng):
    arguments, plan = _start(rng, _thin(rng, 60, 20))
    return _with_limits(rng, arguments, plan) | {"pair_capacity": _above(rng, plan)}


def equal_masses(rng):
    """The plan nears a permutation, and so falls into weakly linked blocks."""
    # With a ring of pairs beside the diagonal, no allowed pair is forced to 0.
    allowed = _thin(rng, 40, 40) | np.roll(np.eye(40, dtype=bool), 1, axis=1)
    return _start(rng, allowed)[0] | _equal(rng, 40, 40)


def _equal(rng, m, n):
    total = rng.choice([1, m])
    gamma = inf if rng.random() < 0.7 else _weight(rng)
    return {"source": np.full(m, total / m), "target": np.full(n, total / n), "gamma": gamma}


def _between(rng, x, y):
    cost = np.square(x[:, None] - y).sum(axis=2)
    epsilon = 10 ** rng.uniform(-2.6, -0.5) * cost.std()
    return {"cost": cost, "allowed": np.ones(cost.shape, bool), "epsilon": epsilon, "source_gamma": inf} | _equal(
        rng, *cost.shape
    )


def clouds(rng):
    """Two samples of one Gaussian."""
    return _between(rng, *rng.normal(size=(2, 32, rng.choice([1, 2, 8, 64]))))


def clustered_clouds(rng):
    """In half of them, each cluster has just the sources that its targets need."""
    centres = rng.normal(size=(rng.choice([2, 3, 6]), rng.choice([2, 8])))
    members = np.arange(72) % len(centres)
    if rng.random() < 0.5:
        members = rng.choice(members, 72)
    spread = 10 ** rng.uniform(-1.5, -0.3)
    sides = np.arange(36) % len(centres), members
    return _between(rng, *(centres[side] + spread * rng.normal(size=centres[side].shape) for side in sides))


def _total(rng, plan, count=12):
    """Groups of rows, of columns or of any pairs, with weights of one sign or of both, and bounds of every kind."""
    m, n = plan.shape
    groups = rng.integers(-1, rng.choice([1, 3, count]), [(m, 1), (1, n), (m, n), (m, n)][rng.integers(4)])
    weights = [np.ones(()), 0.1 + rng.random((m, n)), rng.normal(size=(m, n)), rng.normal(size=n)][rng.integers(4)]
    groups, weights, _ = np.broadcast_arrays(groups, weights * 10 ** rng.uniform(-2, 2), plan)
    sums, sizes = (np.bincount(groups.ravel() + 1, (w * plan).ravel(), count + 1)[1:] for w in (weights, abs(weights)))
    gaps = np.where(rng.random((2, count)) < 0.3, inf, sizes * 10 ** rng.uniform(-2.5, -0.5, (2, count)))
    gaps = gaps if rng.random() < 0.75 else 0 * sums[None].repeat(2, 0)
    return {"groups": groups, "weights": weights, "floor": sums - gaps[0], "capacity": sums + gaps[1]}


def overlapping_totals(rng):
    arguments, plan = _start(rng, _thin(rng, 60, 20), decades=rng.choice([0, 0, 6]))
    return _flexible_or_exact(rng, arguments) | {"totals": [_total(rng, plan) for _ in range(3)]}


def totals_and_all_limits(rng):
    arguments, plan = _start(rng, _thin(rng, 60, 20))
    on_pairs = {"pair_floor": _below(rng, plan), "pair_capacity": _above(rng, plan)}
    return _with_limits(rng, arguments, plan) | on_pairs | {"totals": [_total(rng, plan) for _ in range(2)]}


def partial_transport(rng):
    arguments = clouds(rng)
    limits = {"gamma": 0, "source_gamma": 0, "capacity": arguments["target"], "source_capacity": arguments["source"]}
    mass = arguments["source"].sum() * rng.choice([0.1, 0.5, 0.9, 1])
    return arguments | limits | {"totals": [{"groups": np.array(0), "floor": [mass], "capacity": [mass]}]}


def martingales(rng):
    y = np.sort(2 * rng.normal(size=50))
    plan = np.exp(-((rng.normal(size=(30, 1)) - y) ** 2) / rng.uniform(0.5, 3))
    steps, zeros = y - (plan @ y / plan.sum(1))[:, None], np.zeros(30)
    total = {"groups": np.arange(30)[:, None], "weights": steps, "floor": zeros, "capacity": zeros}
    masses = {"source": plan.sum(1), "target": plan.sum(0)}
    return _start(rng, plan > -1)[0] | masses | {"cost": rng.choice([-1, 1]) * abs(steps), "totals": [total]}


FAMILIES = {
    family.__name__: family
    for family in (
        *(thin_masks, bands, wide, tied_costs, many_decades, both_relaxed, gamma_per_target, capacities),
        *(floors, pair_capacities, all_limits, equal_masses, clouds, clustered_clouds),
    )
}
WITH_TOTALS = {
    family.__name__: family for family in (overlapping_totals, totals_and_all_limits, partial_transport, martingales)
}


def draw(name, seed, dtype):
    """Each of its `totals`, if it has any, is a dict of the arguments of `jzot.Total`."""

    def typed(key, value):
        if key == "totals":
            return [{key: typed(key, value) for key, value in total.items()} for total in value]
        return value if key in ("allowed", "groups") else np.asarray(value, dtype)

    every = FAMILIES | WITH_TOTALS
    arguments = every[name](np.random.default_rng([seed, list(every).index(name)]))
    return {key: typed(key, value) for key, value in arguments.items()}
