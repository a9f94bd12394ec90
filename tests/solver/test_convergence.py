"""What the contract's corpus cannot hold: large problems, warm starts, and what an eager call says."""

import itertools

import numpy as np
import pytest
import workloads
from sklearn.datasets import load_digits
from support import close, inf, optimised, random_problem, small, violation

import jzot
from jzot import Problem, Status, solve


@pytest.mark.slow
@pytest.mark.parametrize("name", ["london", "razor"])
def test_the_tallest_and_the_sharpest_workload_in_float32(name, float32):
    problem = Problem(**workloads.build(name))
    solution = solve(problem)
    assert solution.converged and solution.plan.dtype == np.float32 and solution.iterations < 350
    assert violation(problem, solution)[1] < 1.1e-5


@pytest.mark.slow
def test_large_gaussian_clouds_and_digits_converge():
    """Their plans near a permutation. All are padded to one size, and the solves outlast the optimiser's work."""
    images, problems = load_digits().data, []
    for epsilon in (0.05, 0.01, 0.003):
        problems += [workloads.gaussian(n, dimensions, epsilon) for n in (128, 257) for dimensions in (2, 8, 64)]
        for cost in (workloads.squared_distances(images[:n], images[-n:]) for n in (100, 250)):
            problems.append({"cost": cost, "epsilon": epsilon * cost.std()})

    @optimised
    def run(cost, mass, epsilon):
        return solve(Problem(cost, mass, mass, epsilon=epsilon, gamma=inf), max_iter=3000)

    for (dtype, tol), problem in itertools.product([(np.float32, 1e-5), (np.float64, 1e-9)], problems):
        n = len(problem["cost"])
        solution = run(*map(dtype, (np.pad(problem["cost"], (0, 257 - n)), np.arange(257) < n, problem["epsilon"])))
        plan = np.float64(solution.plan)[:n, :n]
        assert solution.converged and abs(plan.sum(0) - 1).mean() + abs(plan.sum(1) - 1).mean() < 1.5 * tol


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


@pytest.mark.slow
def test_a_small_capacity_that_binds_is_filled():
    """A start far below the capacity has a tiny residual, and breaks no limit."""
    problem = small([[0, 0], [1, 0]], [1, 1], [1, 1], gamma=0, capacity=[inf, 1e-12])
    close(solve(problem, init=[0, -60]).target_marginal[1] / 1e-12, 1, 1e-7)


def test_any_budget_is_kept_and_told():
    problem = random_problem(epsilon=1e-4, gamma=1e6)
    for max_iter in (0, 1, 2, 3, 7, 20, 40):
        with pytest.warns(jzot.ConvergenceWarning, match=r"MAX_ITER.*residual is \d.*Raise max_iter"):
            solution = solve(problem, max_iter=max_iter)
        assert solution.status == Status.MAX_ITER and solution.iterations == max_iter
        close(solution.plan.sum(1), problem.source, 1e-12)
        close(violation(problem, solution), (0, solution.residual), 1e-8)


def test_an_impossible_tolerance_stalls_early_and_is_told():
    with pytest.warns(jzot.ConvergenceWarning, match="STALLED.*float64"):
        solution = solve(random_problem(), tol=1e-20)
    assert solution.status == Status.STALLED and solution.iterations < 300 and solution.residual < 1e-14


@pytest.mark.slow
@pytest.mark.parametrize("skew", [0, 4])
def test_a_tall_problem_takes_few_sweeps(skew):
    arguments = workloads.charging(16_000, 20, 0.01, 100.0)
    problem = Problem(**arguments | {"source": np.exp(skew * np.random.default_rng(1).normal(size=16_000))})
    solution = solve(problem)
    assert violation(problem, solution)[1] < 1.01e-9 and solution.iterations < (100 if skew else 28)
