"""Eager calls whose answers come from an independent float64 Newton solver. The contract's corpus has many more."""

import jax
import numpy as np
import pytest
from support import BASE, BASE_PLAN, METHODS, base, by_anderson, close, inf, small

import jzot
from jzot import Status, solve


@pytest.mark.parametrize("method", METHODS)
def test_base(method):
    solution = solve(base(), method=method)
    close((solution.plan, solution.objective, solution.transport_cost), (BASE_PLAN, -2.046258, 0.344907))
    close((solution.source_marginal, solution.target_marginal), (solution.plan.sum(1), solution.plan.sum(0)), 1e-14)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    "problem",
    [
        small([[0, 0], [0, inf]], [1, 2], [1, 2], gamma=inf),
        small([[0, inf], [0, 0]], [0.7, 0.3], [0.4, 0.6], gamma=inf),
    ],
)
def test_an_infeasible_mask_never_converges(problem, method):
    with pytest.warns(jzot.ConvergenceWarning, match="diagnose"):
        solution = solve(problem, method=method)
    assert solution.status == Status.INFEASIBLE and not solution.converged
    close(solution.plan.sum(1), problem.source, 1e-14)


def test_gradient_of_the_objective():
    gradients = jax.grad(lambda c, e: by_anderson(base(cost=c, epsilon=e)).objective, (0, 1))(BASE["cost"], 1.0)
    close(gradients, (BASE_PLAN, -2.391165))


@pytest.mark.slow
def test_jacobian_of_the_plan():
    expected = [[-0.030064, 0.030064, 0], [0.009031, -0.009092, 0.000061], [0, -0.002879, 0.002879]]
    close(jax.jacrev(lambda cost: by_anderson(base(cost=cost)).plan)(BASE["cost"])[..., 0, 0], expected)


def test_sparse_ring():
    index = np.arange(size := 100_000)
    cost = jzot.Sparse(np.tile(index, 2), np.r_[index, (index + 1) % size], np.repeat([0, 1], size), (size, size))
    close(solve(small(cost, np.ones(size), np.ones(size))).plan.values, np.repeat([0.731059, 0.268941], size))


def test_kl():
    close(jzot.kl([1, 0, 3], [2, 5, 3]), np.log(0.5) + 6, 1e-14)
    assert jzot.kl([1.0], [0.0]) == inf and np.isnan(jzot.kl([-1.0], [1.0]))
    close(jzot.kl(np.float32([1 + 2**-10]), np.float32([1])) * 2**21, 0.999675, 1e-3)
    close(jax.grad(jzot.kl, (0, 1))(np.array([2.0, 0]), np.array([1.0, 0])), ([np.log(2), 0], [-1, 1]))
    with pytest.raises(ValueError, match=r"q has shape \(1,\), but p has shape \(2,\)"):
        jzot.kl([1, 2], [1])
