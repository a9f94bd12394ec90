"""Problems with totals that the tests here share. Few have a structure of their own, since each must be compiled."""

import numpy as np
from support import inf, random_problem

from jzot import Total

M, N = 7, 5


def hidden_plan(seed):
    """One that meets the masses of `random_problem(seed, balanced=True)`."""
    rng = np.random.default_rng(seed)
    allowed = rng.random((M, N)) < 0.7
    allowed[np.arange(M), np.arange(M) % N] = allowed[np.arange(N) % M, np.arange(N)] = True
    return allowed * (rng.random((M, N)) + 0.1)


def sums_of(plan, groups, weights, count):
    groups, terms = np.broadcast_arrays(groups, np.asarray(plan) * weights)
    return np.bincount(groups.ravel() + 1, terms.ravel(), count + 1)[1:]


def around(plan, groups, weights, count, gap):
    sums = sums_of(plan, groups, weights, count)
    return Total(groups, weights=weights, floor=sums - gap, capacity=sums + gap)


def overlapping(seed=0, gamma=2.0, source_gamma=inf):
    """Three totals over any pairs, with every other limit too. A hidden plan meets them all."""
    plan, rng = hidden_plan(seed), np.random.default_rng([seed, 1])
    groups = rng.integers(-1, 3, (3, M, N))
    totals = [
        around(plan, groups[0], rng.normal(size=(M, N)), 3, 0.1),
        Total(groups[1], capacity=sums_of(plan, groups[1], 1, 3) * 1.02),
        Total(
            groups[2].clip(-1, 0),
            weights=np.arange(N) - 1.5,
            exactly=sums_of(plan, groups[2].clip(-1, 0), np.arange(N) - 1.5, 1),
        ),
    ]
    return random_problem(
        seed,
        balanced=gamma == inf,
        gamma=np.full(N, gamma),
        source_gamma=np.full(M, source_gamma),
        totals=totals,
        pair_floor=0.6 * plan,
        pair_capacity=1.5 * plan + 0.01,
        floor=0.9 * plan.sum(0),
        capacity=1.1 * plan.sum(0),
        source_floor=0.95 * plan.sum(1),
        source_capacity=1.2 * plan.sum(1),
    )


def in_lines(seed=0, **changes):
    """Totals that every form of cost can take: by rows with weights by columns, the reverse, and one of all pairs."""
    plan, rng = hidden_plan(seed), np.random.default_rng([seed, 2])
    totals = [
        around(plan, np.arange(M)[:, None] % 4 - 1, rng.normal(size=(1, N)), 3, 0.05),
        around(plan, np.arange(N)[None] % 2, rng.random((M, 1)), 2, 0.05),
        Total(0, floor=plan.sum() * 0.99),
    ]
    return random_problem(seed, **{"totals": totals, "source_gamma": 3.0} | changes)
