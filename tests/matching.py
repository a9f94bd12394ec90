"""Problems of one shape for `gromov_wasserstein`, and its definition in NumPy."""

import jax
import numpy as np
from scipy.spatial.distance import cdist
from scipy.special import kl_div, xlogy
from support import dense, inf, violation

import jzot

M, N = 12, 10


def distances(points):
    return cdist(points, points) / cdist(points, points).max()


def ring(size):
    return distances(np.stack([np.cos(angles := 2 * np.pi * np.arange(size) / size), np.sin(angles)], axis=1))


def clouds(seed=0):
    rng = np.random.default_rng(seed)
    return rng.normal(size=(M, 3)) * [1, 0.7, 0.4], rng.normal(size=(N, 2)) * [1, 0.6]


def inner_costs(kind="euclidean", seed=0):
    """Only the first kind makes the quadratic term concave."""
    rng, (source, target) = np.random.default_rng(seed), map(distances, clouds(seed))
    if kind == "graphs":
        source, target = (1.0 * np.triu(rng.random((size, size)) < 0.3, 1) for size in (M, N))
        return source + source.T, target + target.T
    return {
        "euclidean": (source, target),
        "opposed": (source, 1 - target),
        "one asymmetric": (source, target + 0.3 * rng.random((N, N))),
        "asymmetric": (source + 0.3 * rng.random((M, M)), target + 0.3 * rng.random((N, N))),
    }[kind]


def problem_of(seed=0, fused=0.0, gamma=inf, source_gamma=inf, **changes):
    """With a gamma for each entry, so that all share one program."""
    rng = np.random.default_rng(seed)
    source, target = (mass / mass.sum() for mass in (rng.random(M) + 0.5, rng.random(N) + 0.5))
    arguments = {"cost": fused * rng.random((M, N)), "source": source, "target": target, "epsilon": 0.02}
    gammas = {"gamma": np.full(N, gamma, float), "source_gamma": np.full(M, source_gamma, float)}
    return jzot.Problem(**arguments | gammas | changes)


def quadratic_term(plan, source_cost, target_cost):
    """Its value and gradient, from the tensor with four indices."""
    squares = (source_cost[:, None, :, None] - target_cost[None, :, None, :]) ** 2
    gradient = np.einsum("ijkl,kl->ij", squares + squares.transpose(2, 3, 0, 1), plan)
    return np.vdot(gradient, plan) / 2, gradient


def objective(problem, plan, *costs, weight=1):
    problem, plan = jax.device_get((problem, plan))
    penalty = (xlogy(plan, plan) - plan).sum()
    for gamma, total, mass in (
        (problem.source_gamma, plan.sum(1), problem.source),
        (problem.gamma, plan.sum(0), problem.target),
    ):
        penalty += (np.where(gamma < inf, gamma, 0) * kl_div(total, mass)).sum()
    spent = np.vdot(np.where(plan > 0, problem.cost, 0), plan)
    return spent + problem.epsilon * penalty + weight * quadratic_term(plan, *costs)[0]


def linearised(problem, solution, *costs, weight=1):
    gradient = quadratic_term(np.asarray(dense(solution.plan), float), *costs)[1]
    return problem.replace(cost=np.asarray(problem.cost, float) + weight * gradient)


def unsettled(problem, solution, *costs, weight=1):
    """How far the plan and the potentials are from stationary."""
    return sum(violation(linearised(problem, solution, *costs, weight=weight), solution))
