"""`autodiff="forward"`."""

import jax
import pytest
from differences import REGIMES, direction_for, probes, slope, split, unique
from support import close


@jax.jit
def with_tangent(numbers, direction, problem):
    return jax.jvp(lambda numbers: probes(numbers, problem, autodiff="forward"), (numbers,), (direction,))


@pytest.mark.slow
@pytest.mark.parametrize("regime", REGIMES)
def test_jvp_against_differences(regime):
    numbers, problem = split(REGIMES[regime](7, 5))
    direction = direction_for(problem, numbers)
    expected = slope(lambda numbers: with_tangent(numbers, direction, problem)[0], numbers, direction)
    close(with_tangent(numbers, direction, problem)[1][unique(regime)], expected[unique(regime)])
