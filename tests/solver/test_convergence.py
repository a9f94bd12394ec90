"""The default method converges with default settings wherever it is promised to."""

import itertools

import jax
import numpy as np
import pytest
import stress
import workloads
from support import close, inf, random_problem, stack, violation

import jzot
from jzot import Problem, Status, solve


@pytest.mark.parametrize("density", [0.03, 0.1, 0.3])
@pytest.mark.parametrize("gamma", [0, 1e-3, 10, 1e3, 1e6])
def test_bottlenecks(density, gamma):
    for epsilon, seed in itertools.product([1, 0.03, 0.003, 1e-4], range(8)):
        problem = Problem(**workloads.bottleneck(epsilon, gamma, density, seed))
        solution = solve(problem)
        assert solution.converged and solution.iterations < 5000
        form, marginals = violation(problem, solution)
        # Potentials near 1e7 epsilon are only stored to 1e-9 of it.
        assert form < 1e-8 and marginals < 1.01e-9


@pytest.mark.parametrize("source_gamma", [0.1, 1e3, 1e6])
def test_bottlenecks_with_relaxed_rows(source_gamma):
    for epsilon, gamma, seed in itertools.product([1, 0.003], [1, 1e6, inf], range(4)):
        problem = Problem(**workloads.bottleneck(epsilon, gamma, 0.1, seed), source_gamma=source_gamma)
        assert violation(problem, solve(problem))[1] < 1e-8


def test_bottlenecks_in_float32(float32):
    for epsilon, gamma, seed in itertools.product([1, 0.03, 0.003], [10, 1e3, 1e6], range(8)):
        problem = Problem(**workloads.bottleneck(epsilon, gamma, 0.1, seed))
        assert violation(problem, solve(problem))[1] < 1.2e-5


@pytest.mark.slow
@pytest.mark.parametrize("name", ["paper", "london", "firm", "square", "razor"])
def test_workloads_in_float32(name, float32):
    problem = Problem(**workloads.build(name))
    solution = solve(problem)
    assert solution.converged and solution.plan.dtype == np.float32
    assert violation(problem, solution)[1] < 1.1e-5


def test_a_warm_start_saves_the_work():
    problem = random_problem(epsilon=0.01, gamma=100)
    cold = solve(problem)
    assert solve(problem, init=cold.target_potential, tol=1e-8).iterations == 0
    assert (
        solve(problem.replace(cost=problem.cost * 1.001), init=cold.target_potential).iterations < cold.iterations / 2
    )


@pytest.mark.parametrize("gamma", [0, 1e-4, 2, 1e6, inf])
def test_a_warm_start_from_elsewhere_is_harmless(gamma):
    problem = random_problem(balanced=True, gamma=gamma, epsilon=0.05)
    for init in ([1e6, -1e6, 0, 3, 1e3], [-inf, 0, 1, 2, -inf], [1e12] * 5, [40, -2, 7, 0, 1]):
        close(solve(problem, init=init).plan, solve(problem).plan, 1e-7)


@pytest.mark.parametrize("method", ["accelerated", "d-update"])
def test_any_budget_is_kept_and_leaves_rows_exact(method):
    problem = Problem(**workloads.bottleneck(1e-3, 1e6, 0.1))
    for max_iter in (0, 1, 2, 3, 7, 20, 60):
        with pytest.warns(jzot.ConvergenceWarning, match=r"MAX_ITER.*residual is \d.*Raise max_iter"):
            solution = solve(problem, max_iter=max_iter, method=method)
        assert solution.status == Status.MAX_ITER and solution.iterations == max_iter
        close(solution.plan.sum(1), problem.source, 1e-12)
        close(violation(problem, solution), (0, solution.residual), 1e-8)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["accelerated", "d-update", "c-update"])
def test_an_impossible_tolerance_stalls_early(method, float32):
    with pytest.warns(jzot.ConvergenceWarning, match="STALLED.*float64"):
        solution = solve(random_problem(), tol=1e-12, method=method)
    assert solution.status == Status.STALLED and solution.iterations < 300 and solution.residual < 1e-6


@pytest.mark.slow
def test_batched_bottlenecks_equal_their_solo_solves():
    problems = [Problem(**workloads.bottleneck(10.0**-k, 100.0**k, 0.1, k)) for k in range(4)]
    for plan, problem in zip(jax.vmap(solve)(stack(problems)).plan, problems, strict=True):
        close(plan, solve(problem).plan, 1e-6)


@pytest.mark.parametrize("skew", [0, 4])
def test_a_tall_problem_takes_few_sweeps(skew):
    arguments = workloads.charging(16_000, 20, 0.01, 100.0)
    problem = Problem(**arguments | {"source": np.exp(skew * np.random.default_rng(1).normal(size=16_000))})
    solution = solve(problem)
    assert violation(problem, solution)[1] < 1.01e-9 and solution.iterations < (100 if skew else 28)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("family", "seed", "dtype"),
    [("many_decades", 2862, np.float64), ("many_decades", 3429, np.float32), ("all_limits", 2672, np.float32)],
    ids=["a tiny group flies off", "slow progress is no stall", "a row outgrows its frame"],
)
def test_hard_cases_of_the_stress_benchmark(family, seed, dtype):
    assert stress.judge(family, seed, dtype)[0] == "solved"
