"""JAX's own tools for finding faults find none."""

import jax
import numpy as np
import pytest
from support import close, convex_solution, random_problem, small

from jzot import solve

FINITE = small([[0, 1, 2], [1, 0, 2], [4, 3, 0]], [0.2, 0.3, 0.5], [0.4, 0.4, 0.2])


@pytest.mark.slow
@pytest.mark.parametrize(
    "changes",
    [
        {"gamma": np.inf, "epsilon": 0.002},
        {
            "gamma": 0,
            "source": [0, 0.5, 0.5],
            "prior": [1, 2, 3],
            "source_gamma": [np.inf, 2, 2],
            "capacity": [0.3, np.inf, 1],
            "floor": [0, 0.5, 0],
        },
        {"source_gamma": [2, np.inf, 0], "pair_capacity": 0.25},
    ],
    ids=str,
)
def test_no_operation_makes_a_nan(changes):
    def loss(cost):
        solution = solve(FINITE.replace(cost=cost, **changes))
        return solution.objective + solution.transport_cost, solution.objective

    with jax.debug_nans(True), jax.disable_jit():
        gradient, objective = jax.grad(loss, has_aux=True)(FINITE.cost)
    assert np.isfinite(gradient).all()
    close(objective, convex_solution(FINITE.replace(**changes))[1])


@pytest.mark.slow
@pytest.mark.parametrize("changes", [{}, {"pair_capacity": 9, "source_gamma": 1}], ids=str)
def test_no_tracer_leaks(changes, frozen_heap):
    problem = random_problem(m=6, n=4, **changes)
    gradient = jax.grad(lambda cost: solve(problem.replace(cost=cost)).transport_cost)
    with jax.checking_leaks():
        assert jax.eval_shape(jax.vmap(gradient), np.ones((2, 6, 4))).shape == (2, 6, 4)
