"""`autodiff="forward"`."""

import functools

import jax
import pytest
from differences import REGIMES, direction_for, probes, slope, split, unique
from support import BASE, base, close

from jzot import solve


@jax.jit
def tangent(numbers, direction, problem):
    return jax.jvp(lambda numbers: probes(numbers, problem, autodiff="forward"), (numbers,), (direction,))[1]


@pytest.mark.slow
@pytest.mark.parametrize("regime", REGIMES)
def test_jvp_against_differences(regime):
    numbers, problem = split(REGIMES[regime](7, 5))
    direction = direction_for(problem, numbers)
    expected = slope(functools.partial(probes, problem=problem), numbers, direction)
    close(tangent(numbers, direction, problem)[unique(regime)], expected[unique(regime)])


@pytest.mark.slow
def test_jacfwd_of_jacfwd_gives_the_objectives_hessian():
    hessian = jax.jacfwd(jax.jacfwd(lambda cost: solve(base(cost=cost), autodiff="forward").objective))
    close(jax.jit(hessian)(BASE["cost"])[0, 0, 0], [-0.030064, 0.030064, 0])
