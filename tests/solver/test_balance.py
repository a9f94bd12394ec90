"""Convergence holds for each exact total and each limit, however small it is beside the others."""

import numpy as np
import pytest
from support import METHODS, close, inf, small

import jzot
from jzot import Status, solve

TOLERANCE = {np.float32: 1e-5, np.float64: 1e-9}
dtypes = pytest.mark.parametrize("dtype", TOLERANCE)


@pytest.mark.parametrize("method", METHODS)
def test_a_small_capacity_beside_large_sources(method, float32):
    problem = small([[0, 1, 3], [2, 0, 1]], [5e5, 5e5], np.ones(3), epsilon=0.5, gamma=0, capacity=[inf, 1, inf])
    close(solve(problem, method=method).target_marginal[1], 1, 1e-3)


def towns(dtype, sizes, seed, coupled=True):
    """Cities, and districts of villages that trade mostly among themselves."""
    rng = np.random.default_rng(seed)
    rows, columns = np.resize(sizes, 12), np.resize(sizes, 9)
    near = rows[:, None] == columns
    plan = (0.1 + rng.random((12, 9))) * np.minimum(rows[:, None], columns) * np.where(near, 1, 0.1 * coupled)
    cost = np.where(plan > 0, rng.random((12, 9)), inf)
    return small(*map(dtype, (cost, plan.sum(1), plan.sum(0))), epsilon=0.05, gamma=inf)


@dtypes
@pytest.mark.parametrize("coupled", [True, False])
@pytest.mark.parametrize("sizes", [(1, 1, 1e-7), (1, 1e-6, 1e-12), (1, 1, 1e-30), (1e6, 1e-10, 1e-30)])
def test_villages_get_their_mass(sizes, coupled, dtype):
    for seed in range(5):
        problem = towns(dtype, sizes, seed, coupled)
        plan = np.asarray(solve(problem).plan, float)
        close((plan.sum(1) / problem.source, plan.sum(0) / problem.target), (1, 1), 100 * TOLERANCE[dtype])


@dtypes
def test_small_floors_and_capacities_hold_on_both_sides(dtype):
    limits = {"floor": [0, 1e-12, 0], "capacity": [inf, inf, 1e-20], "source_capacity": [inf, 1e-15, inf]}
    cost = dtype([[0, 50, 0], [1, 60, 0], [70, 90, 80]])
    problem = small(cost, [1, 1, 1], [1, 1, 1], gamma=0, source_gamma=0.1, source_floor=[0, 0, 1e-9], **limits)
    plan = np.asarray(solve(problem).plan, float)
    met = np.r_[plan.sum(0)[1:] / [1e-12, 1e-20], plan.sum(1)[1:] / [1e-15, 1e-9]]
    close(met, 1, 100 * TOLERANCE[dtype])


@dtypes
def test_a_village_that_cannot_be_served_is_no_success(dtype):
    problem = small(dtype([[0, 1, inf], [1, 0, inf], [inf, inf, 0]]), [1, 2, 2e-12], [2, 1, 1e-12], gamma=inf)
    with pytest.warns(jzot.ConvergenceWarning):
        solution = solve(problem)
    assert solution.status == Status.INFEASIBLE and solution.iterations < 2000


@pytest.mark.parametrize("method", ["accelerated", "anderson"])
def test_a_small_capacity_that_binds_is_filled(method):
    """A start far below the capacity has a tiny residual, and breaks no limit."""
    problem = small([[0, 0], [1, 0]], [1, 1], [1, 1], gamma=0, capacity=[inf, 1e-12])
    close(solve(problem, method=method, init=[0, -60]).target_marginal[1] / 1e-12, 1, 1e-7)
