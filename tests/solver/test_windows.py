"""Long time windows, whose slow modes need the preconditioner."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
import scipy.sparse.linalg
import workloads
from support import close

import jzot
from jzot import Problem, Sparse, solve


def band(n, epsilon, shuffled=False):
    arguments = workloads.band(n, 2, epsilon)
    rows, columns, values, shape = arguments["cost"]
    first, second = (np.random.default_rng(seed).permutation(n) if shuffled else np.arange(n) for seed in (1, 2))
    masses = {"source": arguments["source"][np.argsort(first)], "target": arguments["target"][np.argsort(second)]}
    return Problem(**arguments | masses | {"cost": Sparse(first[rows], second[columns], values, shape)})


def check(problem, solution, tol):
    cost, plan = problem.cost, np.asarray(solution.plan.values, float)
    assert abs(np.bincount(cost.cols, plan) - problem.target).sum() <= 1.1 * tol * plan.sum()
    close(np.bincount(cost.rows, plan) / problem.source, 1, tol)


@functools.partial(jax.jit, static_argnames="name")
def gradient(problem, weights, name):
    def loss(value):
        changed = Sparse(problem.cost.rows, problem.cost.cols, value, problem.shape) if name == "cost" else value
        solution = solve(problem.replace(**{name: changed}), max_iter=5000)
        return solution.plan.values @ weights, solution

    return jax.grad(loss, has_aux=True)(problem.cost.values if name == "cost" else problem.target)


def by_a_direct_solve(problem, plan, weights):
    """The gradients in the cost and, up to a constant, in the targets."""
    plan, rows, columns = map(np.asarray, (np.float64(plan), problem.cost.rows, problem.cost.cols))
    pairs, n = np.arange(len(plan)), len(problem.source)
    ends = scipy.sparse.csc_array((np.ones(2 * len(plan)), (np.r_[pairs, pairs], np.r_[rows, n + columns])))[:, 1:]
    potentials = scipy.sparse.linalg.spsolve((ends.T @ (plan[:, None] * ends)).tocsc(), ends.T @ (plan * weights))
    return plan * (ends @ potentials - weights) / float(problem.epsilon), potentials[n - 1 :]


@pytest.mark.parametrize(
    ("n", "epsilon", "shuffled"),
    [(2000, 0.1, False), (2000, 0.01, False), (2000, 0.01, True), (20_000, 0.1, True)],
)
@pytest.mark.slow
def test_a_band_and_its_gradient(n, epsilon, shuffled):
    problem = band(n, epsilon, shuffled)
    weights = np.random.default_rng(0).normal(size=len(problem.cost.values))
    found, solution = gradient(problem, weights, "cost")
    check(problem, solution, 1e-9)
    expected, _ = by_a_direct_solve(problem, solution.plan.values, weights)
    assert abs(found - expected).sum() < 1e-5 * abs(expected).sum()


@pytest.mark.slow
def test_long_windows_in_float32(float32):
    """A gradient in the masses keeps its digits. At 2,000 targets, rounding makes one in four NaN instead."""
    whole = band(2000, 0.1)
    rows, columns = np.asarray(whole.cost.rows), np.asarray(whole.cost.cols)
    weights = np.float32(np.random.default_rng(0).normal(size=len(rows)))
    sharp = whole.replace(epsilon=0.01)
    check(sharp, gradient(sharp, weights, "target")[1], 1e-5)

    for n, tries, most_nans in (1000, 4, 0), (2000, 12, 6):
        part, nans = band(n, 0.1), 0
        kept = (rows < n) & (columns < n)
        masses = {side: np.pad(getattr(part, side), (0, 2000 - n)) for side in ("source", "target")}
        values = np.zeros(len(rows), np.float32)
        values[kept] = part.cost.values
        padded = whole.replace(cost=Sparse(rows, columns, values, whole.shape), **masses)
        for step in range(tries):
            found, solution = gradient(padded.replace(epsilon=0.1 + 1e-7 * step), weights, "target")
            expected = by_a_direct_solve(part, solution.plan.values[kept], weights[kept])[1]
            nans += np.isnan(found[:n]).any()
            assert np.isnan(found[:n]).all() or np.std(found[:n] - expected) < 0.02 * np.std(expected)
        assert nans <= most_nans


def _window(x, y):
    return jnp.where(abs(x[0] - y[0]) <= 2, jnp.sin(x[1] * y[1]) / 2, jnp.inf)


@pytest.mark.slow
@pytest.mark.parametrize("form", ["dense", "pairwise"])
def test_the_other_forms_are_preconditioned_too(form):
    arguments, rng = workloads.band(600, 2, 0.1), np.random.default_rng(0)
    x, y = ((np.arange(600), 100 * rng.random(600)) for _ in range(2))
    cost = (
        jzot.Pairwise(_window, x, y) if form == "pairwise" else jax.vmap(jax.vmap(_window, (None, 0)), (0, None))(x, y)
    )
    assert solve(Problem(**arguments | {"cost": cost})).iterations < 350
