"""Compilation: once per shape and dtype."""

import chex
import jax
import numpy as np
import pytest
from support import BASE_PLAN, base, close, inf, random_problem, small, violation

from jzot import solve


@pytest.mark.slow
class TestVariants(chex.TestCase):
    @chex.variants(with_jit=True, without_jit=True)
    def test_the_plan(self):
        close(self.variant(solve)(base()).plan, BASE_PLAN)


def test_new_values_need_no_new_compilation(caplog):
    solve(random_problem(0))
    with jax.log_compiles():
        for seed in range(20):
            gamma = [seed, seed / 7, np.float32(seed), inf][seed % 4]
            problem = random_problem(seed, balanced=True, epsilon=1 / (1 + seed), gamma=gamma)
            assert solve(problem, tol=10.0 ** -(4 + seed % 5), max_iter=1000 + seed).converged
        assert "Compiling" not in caplog.text
        solve(random_problem(0, m=301))
        assert "Compiling" in caplog.text


def test_small_shapes_share_a_compilation(caplog):
    solve(random_problem(m=20, n=30))
    with jax.log_compiles():
        problems = [random_problem(m=17 + 5 * seed, n=64 - 4 * seed) for seed in range(9)]
        solutions = list(map(solve, problems))
    assert "Compiling" not in caplog.text
    for problem, solution in zip(problems, solutions, strict=True):
        assert solution.plan.shape == problem.shape and max(violation(problem, solution)) <= 1e-9


def test_a_plain_mistake_is_named_before_compiling(caplog):
    with jax.log_compiles(), pytest.raises(ValueError, match=r"source\[1\] is -1.*2 "):
        solve(small(np.zeros((3, 307)), [1, -1, -2], np.ones(307)))
    assert "Compiling" not in caplog.text
