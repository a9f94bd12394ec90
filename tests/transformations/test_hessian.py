"""Higher derivatives, which are implicit too."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from derivatives import REGIMES, direction_for, probes, slope, split, unique, unrolled_plan
from support import close, random_problem

from jzot import solve


def along(t, numbers, direction, problem):
    return probes(jax.tree.map(lambda x, d: x + t * d, numbers, direction), problem)


first, second = jax.jit(jax.jacrev(along)), jax.jit(jax.hessian(along))


@pytest.mark.slow
@pytest.mark.parametrize("shape", [(7, 5), (90, 70)])
@pytest.mark.parametrize("regime", REGIMES)
def test_every_field_against_differences_of_the_gradient(regime, shape):
    numbers, problem = split(REGIMES[regime](*shape))
    arguments = numbers, direction_for(problem, numbers), problem
    expected = slope(lambda t: first(t, *arguments), 0.0, 1.0)
    close(second(0.0, *arguments)[unique(regime)], expected[unique(regime)])


@pytest.mark.slow
@pytest.mark.parametrize("nesting", [(jax.grad, jax.grad), (jax.grad, jax.jacfwd, jax.grad)], ids=["second", "third"])
def test_nested_derivatives_against_an_unrolled_loop(nesting):
    problem, direction = random_problem(), np.random.default_rng(0).normal(size=(7, 5)) / 3

    def derivative(plan):
        def function(t):
            return jnp.sin(plan(problem.replace(cost=problem.cost + t * direction))).sum()

        for transformation in nesting:
            function = transformation(function)
        return jax.jit(function)(0.0)

    close(derivative(lambda problem: solve(problem).plan), derivative(unrolled_plan))
