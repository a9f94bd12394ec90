"""Higher derivatives, which are implicit too."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from differences import REGIMES, direction_for, probes, slope, split, unique, unrolled
from support import by_anderson, close, random_problem


@jax.jit
def first_and_second(t, numbers, direction, problem):
    def along(t):
        return probes(jax.tree.map(lambda x, d: x + t * d, numbers, direction), problem)

    return jax.jvp(jax.jacrev(along), (t,), (1.0,))


@pytest.mark.slow
@pytest.mark.parametrize("regime", REGIMES)
def test_the_fields_against_differences_of_the_gradient(regime):
    numbers, problem = split(REGIMES[regime](7, 5))
    arguments = numbers, direction_for(problem, numbers), problem
    expected = slope(lambda t: first_and_second(t, *arguments)[0], 0.0, 1.0)
    close(first_and_second(0.0, *arguments)[1][unique(regime)], expected[unique(regime)])


@pytest.mark.slow
def test_the_third_derivative_against_an_unrolled_loop():
    problem, direction = random_problem(), np.random.default_rng(0).normal(size=(7, 5)) / 3

    def derivative(run):
        def function(t):
            return jnp.sin(run(problem.replace(cost=problem.cost + t * direction)).plan).sum()

        return jax.jit(jax.grad(jax.jacfwd(jax.grad(function))))(0.0)

    close(derivative(by_anderson), derivative(unrolled))
