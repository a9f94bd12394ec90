"""First derivatives in reverse mode, beyond those that the contract checks."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import workloads
from contract.programs import Gradient, gradient_of
from differences import slope, split, unrolled
from support import BASE, base, by_anderson, close, inf, random_problem, small

from jzot import Problem, solve


@pytest.mark.slow
def test_against_an_unrolled_loop():
    numbers, problem = split(random_problem())
    del numbers["source_gamma"]
    gradients = [
        jax.jit(jax.grad(lambda numbers, run=run: jnp.sin(run(problem.replace(**numbers)).plan).sum()))(numbers)
        for run in (solve, unrolled)
    ]
    close(*gradients, 1e-7)


@pytest.mark.slow
def test_gradients_in_one_argument_after_another():
    """They share one trace of the solver, and its custom VJP must not remember what was differentiated last."""
    problem = random_problem()

    def gradient(run, name, field):
        def loss(value):
            return jnp.sin(getattr(run(problem.replace(**{name: value})), field)).sum()

        return jax.jit(jax.grad(loss))(getattr(problem, name))

    for name, field in [("cost", "plan"), ("source", "plan"), ("cost", "target_potential")]:
        close(gradient(by_anderson, name, field), gradient(unrolled, name, field), 1e-7)


IN_COST = Gradient("bare", "float32", numbers="cost")


@pytest.mark.slow
@pytest.mark.parametrize("size", [2, 80])
@pytest.mark.parametrize("epsilon", [0.05, 0.012, 0.005])
def test_a_nearly_deterministic_plan_in_float32(size, epsilon):
    mass, weights = np.full(size, 1 / size), np.random.default_rng(0).normal(size=(size, size))
    problem = small(1 - np.eye(size), mass, mass, epsilon=epsilon, gamma=inf)
    close(gradient_of(problem, IN_COST, plan=weights)[0]["cost"], 0, 1e-4)


@pytest.mark.slow
def test_soft_targets_need_no_gauge():
    """Three components, and nearly the firmest gamma that counts as soft."""
    n = 90
    allowed = np.arange(n + 9)[:, None] % 3 == np.arange(n) % 3
    problem = Problem(**workloads.clouds(n + 9, n, 0.05, 4e4) | {"allowed": allowed})
    weights, direction = np.random.default_rng(0).normal(size=(2, *problem.shape))

    def loss(cost, gamma=4e4):
        solution = solve(problem.replace(cost=cost, gamma=gamma), tol=1e-13)
        return jnp.vdot(solution.plan, weights) + solution.target_potential @ weights[0]

    run = jax.jit(jax.value_and_grad(loss))
    close(np.vdot(run(problem.cost)[1], direction) / slope(run, problem.cost, direction)[0], 1)
    known, traced = (run.lower(problem.cost, *gamma).as_text().count("stablehlo.scatter") for gamma in ([], [4e4]))
    assert known < traced / 2


@pytest.mark.slow
def test_a_linear_solve_that_fails_gives_nan(monkeypatch):
    from jzot._derivatives import linear as _linear

    full = _linear.conjugate_gradients
    monkeypatch.setattr(
        _linear, "conjugate_gradients", lambda *given, **options: full(*given, **options | {"max_sweeps": 1})
    )
    problem = random_problem(m=3, n=66)
    gradient = jax.jit(jax.grad(lambda cost: by_anderson(problem.replace(cost=cost)).plan.trace()))(problem.cost)
    assert np.isnan(gradient[problem.allowed]).all()


def test_the_objective_needs_no_linear_solve():
    def program(field):
        gradient = jax.grad(lambda cost: getattr(solve(base(cost=cost)), field))
        return jax.jit(gradient).lower(BASE["cost"]).as_text()

    assert "getrf" in program("transport_cost") and "getrf" not in program("objective")


def test_the_gradient_keeps_nothing_of_the_sweeps():
    """What the backward pass needs is no more than a few matrices, however many sweeps there may be."""
    problem = Problem(**workloads.bottleneck(1e-3, 1e6, 0.1))
    backward = jax.eval_shape(lambda: jax.vjp(lambda cost: solve(problem.replace(cost=cost)).plan, problem.cost)[1])
    assert 1 <= sum(leaf.size * leaf.dtype.itemsize for leaf in jax.tree.leaves(backward)) / problem.cost.nbytes < 12


@pytest.mark.slow
@pytest.mark.parametrize("offset", [10, 100])
def test_offsets_of_the_columns_do_not_spoil_a_loose_gradient(offset):
    """They change neither a balanced plan nor the gradient of its cost."""
    rng, ones = np.random.default_rng(0), np.ones(64)
    cost = workloads.squared_distances(*rng.normal(size=(2, 64, 2)))
    expected, found = (
        gradient_of(small(each, ones, ones, epsilon=0.04, gamma=inf), IN_COST, tol, transport_cost=1)[0]["cost"]
        for each, tol in ((cost, 1e-5), (cost + offset * rng.normal(size=64), 1e-3))
    )
    assert np.linalg.norm(found - expected) < 0.02 * np.linalg.norm(expected)


@pytest.mark.parametrize("n", [4, 80])
def test_float32_with_a_constant_infinite_gamma_among_64_bit_types(n):
    ones = np.ones(n, np.float32)
    gradient = jax.grad(lambda cost: by_anderson(small(cost, ones, ones, epsilon=0.5, gamma=inf)).transport_cost)
    assert jax.eval_shape(gradient, np.ones((n, n), np.float32)).dtype == np.float32
