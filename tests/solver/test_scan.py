"""Solves chained by `lax.scan`."""

import jax
import numpy as np
import pytest
from differences import slope
from support import close, random_problem

from jzot import solve

PROBLEM = random_problem()


@pytest.mark.slow
def test_gradient_through_a_chain_of_solves():
    def loss(cost):
        def step(carry, _):
            solution = solve(PROBLEM.replace(cost=cost, target=carry[0]), init=carry[1], tol=1e-13)
            return (solution.target_marginal, solution.target_potential), solution.objective + solution.plan[0, 0]

        return jax.lax.scan(step, (PROBLEM.target, np.zeros(5)), length=3)[1].sum()

    direction = np.random.default_rng(0).normal(size=(7, 5))
    run = jax.jit(jax.value_and_grad(loss))
    close(np.vdot(run(PROBLEM.cost)[1], direction), slope(run, PROBLEM.cost, direction)[0])
