"""Solves chained by `lax.scan`."""

import jax
import numpy as np
import pytest
from differences import slope
from support import close, random_problem

from jzot import solve

PROBLEM = random_problem()


def test_warm_starts_along_a_path():
    def step(potential, epsilon):
        solution = solve(PROBLEM.replace(epsilon=epsilon), init=potential)
        return solution.target_potential, solution

    _, path = jax.lax.scan(step, np.zeros(5), np.array([1, 0.1, 0.01]))
    assert path.converged.all()
    close(path.plan[-1], solve(PROBLEM.replace(epsilon=0.01)).plan, 1e-7)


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
