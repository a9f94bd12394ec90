"""What one more unit on each arc adds to the objective.

Between an arc's two roundings each term is a straight line, so the best rounding is a flow of least cost.
"""

import numpy as np
from scipy.special import xlogy

from jzot._answers.rounding.circulation import Circulation
from jzot._arguments.precision import error_of
from jzot._costs.listing import Listing
from jzot._inputs.arrays import on_host
from jzot._inputs.sides import ARGUMENTS
from jzot._problem import Problem


def pair_costs(problem: Problem, pairs: Listing, plan: np.ndarray, potentials: tuple | None) -> np.ndarray:
    """With the prior in them. With `potentials`, they are those that give this plan, and so hold a quadratic term."""
    costs, epsilon = np.zeros(plan.shape), float(problem.epsilon)
    if problem._rounding is not None:
        used = pairs.cost[pairs.allowed & (plan > 0)].astype(plan.dtype)
        if used.size and error_of(problem, used).max() > np.ptp(used) / 10:
            raise ValueError(f"{plan.dtype} blurs the differences of the costs. Subtract their offset, or use float64.")
    if potentials is None:
        prior = 1 if pairs.prior is None else pairs.pick(pairs.prior).astype(float)
        costs[pairs.allowed] = pairs.pick(pairs.cost).astype(float) - epsilon * np.log(prior)
        return costs
    f, g, *others = (np.nan_to_num(on_host(each).astype(float), posinf=0, neginf=0) for each in potentials)
    prices = pairs.pick(pairs.spread(f, 0) + pairs.spread(g, 1))
    prices += sum(pairs.members(total).T @ h for total, h in zip(problem.totals or (), others, strict=False))
    costs[pairs.allowed] = prices - epsilon * np.log(pairs.pick(plan).clip(np.finfo(plan.dtype).tiny))
    return costs


def arc_costs(problem: Problem, network: Circulation, costs: np.ndarray, low: np.ndarray) -> np.ndarray:
    """From those of the pairs, and each arc's lower rounding."""
    entropy = xlogy(low, 1 + 1 / low.clip(1)) + np.log1p(low)  # the step of t log t
    terms, start = np.zeros(len(low)), network.pairs
    terms[:start] = entropy[:start]
    for names in ARGUMENTS.values():
        mass, gamma = (on_host(getattr(problem, name)).astype(float) for name in names[:2])
        side, start = slice(start, start + len(mass)), start + len(mass)
        terms[side] = np.where(gamma < np.inf, gamma, 0) * (entropy[side] - 1 - np.log(np.where(mass > 0, mass, 1)))
    # The entropy's -1 for each unit. On the pairs, its rounding would break their ties.
    terms[-1] = -1
    return float(problem.epsilon) * terms + np.pad(costs, (0, len(low) - len(costs)))
