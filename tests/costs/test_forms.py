"""What dense, sparse and pairwise costs must all do, beside meeting the contract."""

import jax
import numpy as np
import pytest
from contract.programs import solved
from differences import slope
from support import (
    FORMS,
    by_anderson,
    close,
    dense,
    in_dtype,
    in_form,
    inf,
    nan,
    random_problem,
    stack,
    violation,
)

import jzot
from jzot import Problem, Status, solve

pytestmark = pytest.mark.parametrize("form", FORMS)


def test_products_and_totals(form):
    problem = random_problem(prior=None)
    solution, plan = solve(in_form(problem, form)), solve(problem).plan
    x, y = np.arange(14.0).reshape(7, 2), np.arange(15.0).reshape(5, 3)
    close((solution.plan @ y, solution.plan.T @ x, dense(solution.plan.T)), (plan @ y, plan.T @ x, plan.T), 1e-12)
    close((solution.plan @ y[:, 0], solution.plan.T @ x[:, 0]), (plan @ y[:, 0], plan.T @ x[:, 0]), 1e-12)
    close((solution.transport_cost, solution.target_marginal), ((plan * problem.cost).sum(), plan.sum(0)), 1e-12)
    assert solution.plan.shape == (7, 5)


@pytest.mark.slow
@pytest.mark.parametrize("shape", [(300_007, 3), (3, 1_000_003)])
def test_long_sums_of_equal_terms_in_float32(form, shape, float32):
    problem = Problem(np.full(shape, 0.3), np.full(shape[0], 0.1), np.ones(shape[1]), epsilon=1, gamma=1)
    if form == "pairwise":
        solution = solve(
            problem.replace(cost=jzot.Pairwise(lambda x, y: x * y, np.full(shape[0], 0.3), problem.target))
        )
    else:
        solution = solve(in_form(problem, form))
    assert violation(problem, solution)[1] < 1.1e-5


@pytest.mark.slow
def test_faults_are_named_or_get_a_status(form):
    good = random_problem(allowed=None, prior=None)
    members = [good, good.replace(cost=good.cost.at[4, 2].set(nan)), good.replace(cost=good.cost.at[3].set(inf))]
    members = [in_form(member, form) for member in members]
    for member, message in zip(members[1:], [r"cost\[4, 2\] is nan", "source 3"], strict=True):
        with pytest.raises(ValueError, match=message):
            by_anderson(member)
    batch = jax.vmap(by_anderson)(stack(members))
    assert batch.status.tolist() == [Status.CONVERGED, Status.INVALID_INPUT, Status.INFEASIBLE]
    close(dense(batch.plan)[0], solved(good).plan, 1e-8)
    assert np.isnan(dense(batch.plan)[1:]).all()


@pytest.mark.slow
def test_strict_dtypes(form):
    n = 70 if form == "dense" else 5  # which takes the other linear solver
    problem = in_form(random_problem(n=n, gamma=np.ones(n), capacity=9), form)
    problem = in_dtype(problem, np.float32)
    with jax.numpy_dtype_promotion("strict"):
        gradient = jax.eval_shape(
            jax.grad(lambda source: solve(problem.replace(source=source)).transport_cost), problem.source
        )
    assert gradient.dtype == np.float32


@pytest.mark.slow
def test_the_objectives_hessian_is_the_plans_derivative(form):
    problem, direction = random_problem(), np.random.default_rng(0).normal(size=(7, 5))
    gradient = jax.grad(lambda cost: by_anderson(in_form(problem.replace(cost=cost), form)).objective)
    expected = slope(lambda cost: solved(problem.replace(cost=cost), tol=1e-13).plan, problem.cost, direction)
    close(jax.jit(lambda cost: jax.jvp(gradient, (cost,), (direction,))[1])(problem.cost), expected)
