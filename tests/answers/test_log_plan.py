"""`log_plan`, against the plan's own logarithm, closed forms and finite differences."""

import dataclasses
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from answering import DOUBLE, SPARSE, WITH_TOTALS
from contract.programs import solved
from differences import direction_for, slope, split
from grouped import in_lines, overlapping
from support import FORMS, SWAP, base, by_anderson, close, dense, in_dtype, in_form, inf, nan, random_problem, small

from jzot import ConvergenceWarning, Pairwise, Problem, Sparse, Total, log_plan, solve, squared_distance


def is_the_log(logs, plan, tolerance=1e-12):
    with np.errstate(divide="ignore"):
        close(dense(logs), np.log(dense(plan)), tolerance)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_it_is_finite_where_the_plan_underflows(dtype):
    problem = in_dtype(small(SWAP, [1.0, 1], [1.0, 1], epsilon=1e-3, gamma=inf), dtype)
    solution = solved(problem)
    logs = log_plan(problem, solution)
    assert solution.plan[0, 1] == 0 and logs.dtype == dtype
    close(logs, [[0, -1000], [-1000, 0]], 1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("form", FORMS)
def test_whole_and_at_pairs(form):
    problem = random_problem()
    problem = in_form(problem.replace(source=problem.source.at[2].set(0), target=problem.target.at[1].set(0)), form)
    solution = solve(problem)
    logs = log_plan(problem, solution)
    is_the_log(logs, solution.plan)
    rows, cols = np.array([[6], [0], [2], [6]]), np.array([4, 0, 0, 1, 3])
    close(log_plan(problem, solution, rows, cols), dense(logs)[rows, cols], 1e-12)
    close(dense(pickle.loads(pickle.dumps(logs)).T), dense(logs).T, 0)
    assert log_plan(problem, solution, [], []).shape == (0,)


def test_absent_pairs_and_padding_of_a_sparse_cost():
    cost = Sparse([1, 0, 0, 5, 1], [1, 0, 0, -9, 0], [2.0, inf, 1, inf, 3], (2, 2))
    problem = small(cost, [1, 2], [1, 1])
    solution = solve(problem)
    logs = log_plan(problem, solution)
    is_the_log(logs, solution.plan)
    close(dataclasses.replace(logs, values=jnp.exp(logs.values)).todense(), solution.plan.todense())
    assert isinstance(logs, Sparse) and logs.rows.tolist() == cost.rows.tolist()
    is_the_log(log_plan(problem, solution, [[0], [1]], [0, 1]), solution.plan)


@pytest.mark.slow
def test_totals_and_a_pairwise_cost():
    problem = in_form(in_lines(), "pairwise")
    solution = solve(problem)
    is_the_log(log_plan(problem, solution), solution.plan)
    is_the_log(log_plan(problem, solution, np.arange(7)[:, None], np.arange(5)), solution.plan)
    close(dense(pickle.loads(pickle.dumps(solution)).plan), dense(solution.plan), 0)


@pytest.mark.slow
def test_a_group_that_is_shut():
    problem = small(np.zeros((2, 3)), [1, 2], [1, 1, 1], totals=[Total([0, 0, -1], weights=[1, 0, 1], capacity=0)])
    solution = solved(problem)
    is_the_log(log_plan(problem, solution), solution.plan)
    assert solution.plan[0, 0] == 0 < solution.plan[0, 1]


def test_a_huge_gamma_costs_no_digits():
    problem = in_dtype(random_problem(gamma=1e6), np.float32)
    solution = solved(problem)
    assert abs(solution.target_potential).min() / problem.epsilon > 1e5
    is_the_log(log_plan(problem, solution), solution.plan, 1e-6)


def test_a_solve_that_was_cut_short():
    with pytest.warns(ConvergenceWarning):
        solution = solve(problem := random_problem(), max_iter=1)
    is_the_log(log_plan(problem, solution), solution.plan)


@pytest.mark.slow
def test_a_matching_loss_has_its_gradient_however_sharp_the_plan(float32):
    """For a whole permutation it is the plan's miss over epsilon, even where weak links void the potentials' own."""
    x, y = np.random.default_rng(0).normal(size=(2, 32, 2))
    cost, partners = np.float32(((x[:, None] - y) ** 2).sum(-1)), np.arange(32)

    def loss(cost, epsilon, scale):
        problem = Problem(cost, np.ones(32), np.ones(32), epsilon=epsilon, gamma=inf)
        solution = solve(problem)
        return -scale * log_plan(problem, solution, partners, partners).sum(), solution.plan

    gradient = jax.jit(jax.value_and_grad(loss, has_aux=True))
    for epsilon, scale in ((0.2, 1.0), (0.04, 1e-12), (0.04, 1e12), (0.008, 1.0)):
        (value, plan), slopes = gradient(cost, epsilon, scale)
        close(slopes * epsilon / scale, np.eye(32) - plan, 1e-3)
    assert np.isfinite(value) and plan.diagonal().min() == 0


@pytest.mark.slow
@pytest.mark.parametrize(
    ("make", "program"), [(random_problem, DOUBLE), (overlapping, WITH_TOTALS)], ids=["plain", "totals"]
)
def test_the_gradient_in_every_number(make, program):
    (numbers, problem), weights = split(make()), np.cos(np.arange(35)).reshape(7, 5) * make().allowed
    numbers.pop("totals", None)
    found = program(problem, on_logs=weights, tol=1e-13)
    is_the_log(found.logs, found.solution.plan)

    def loss(numbers):
        return weights[problem.allowed] @ np.log(solved(problem.replace(**numbers), tol=1e-13).plan[problem.allowed])

    for name in numbers:
        direction = direction_for(problem.replace(totals=None), [name])
        close(np.sum(found.gradient[name] * direction[name]), slope(loss, numbers, direction, 1e-5), 1e-5)


@pytest.mark.slow
def test_the_gradient_in_a_mass_is_right_or_nan():
    def gradient(epsilon):
        problem = small(SWAP, [0.5, 0.5], [0.5, 0.5], epsilon=epsilon, gamma=inf)
        return DOUBLE(problem, on_logs=[[0, 1], [0, 0]]).gradient["target"] @ [-1, 1]

    close(gradient(0.5), 1 + np.exp(2))  # half of the shift, over the link's mass
    assert np.isnan(gradient(0.02))


@pytest.mark.slow
@pytest.mark.parametrize("program", [DOUBLE, WITH_TOTALS, SPARSE], ids=str)
def test_a_failed_solve_has_a_gradient_of_nan_unless_it_is_left_out(program):
    problem = small([[0, inf], [1, 0]], [1, 1], [0.5, 1.5], gamma=inf)
    assert np.isnan(program(problem, on_logs=[[1, 0], [0, 0]]).gradient["cost"]).any()
    close(program(problem).gradient["cost"], 0, 0)


@pytest.mark.slow
def test_a_gradient_in_the_whole_problem_traces():
    gradient = jax.eval_shape(jax.grad(lambda problem: log_plan(problem, by_anderson(problem), 1, 2)), base())
    assert gradient.cost.shape == (3, 3) and gradient.epsilon.shape == ()


def test_a_solution_that_is_held_still_has_no_slope():
    solution = solve(problem := base())
    gradient = jax.grad(lambda cost: log_plan(problem.replace(cost=cost), solution, 1, 2))(problem.cost)
    close(gradient, [[0, 0, 0], [0, 0, -1], [0, 0, 0]], 0)


@pytest.mark.slow
def test_padding_reaches_no_gradient():
    x, y = np.array([0.0, 1, nan]), np.array([0.5, 2, nan])

    def loss(scale):
        cost = Pairwise(lambda x, y: jnp.where(jnp.isnan(y), inf, squared_distance(scale * x, scale * y)), x, y)
        problem = small(cost, [1, 1, 0], [1, 1, 1])
        logs = log_plan(problem, by_anderson(problem, tol=1e-13)).todense()
        return logs[:2, :2].sum(), logs

    run = jax.jit(jax.value_and_grad(loss, has_aux=True))
    (_, logs), gradient = run(1.0)
    close(gradient, slope(lambda scale: run(scale)[0][0], 1.0, 1.0))
    assert (logs[2] == -inf).all() and (logs[:, 2] == -inf).all()


def test_a_traced_index_out_of_range_gives_nan_and_spoils_nothing():
    solution = solve(problem := base())

    def logs(cost, rows):
        return log_plan(problem.replace(cost=cost), solution, rows, 0)

    rows = jnp.array([1, -1, 3, 2**32])
    assert np.isnan(jax.jit(logs)(problem.cost, rows)).tolist() == [False, True, True, True]
    assert np.isfinite(jax.jit(jax.grad(lambda *arguments: logs(*arguments)[0]))(problem.cost, rows)).all()


def test_bad_arguments():
    solution = solve(problem := base())
    for pairs, error, message in (
        (([0, 3], [0, 0]), ValueError, r"rows is out of range: it must lie in 0 to 2, but rows\[1\] is 3"),
        ((0, -1), ValueError, "cols is out of range"),
        (([0.0], [0]), TypeError, "rows must hold integers"),
        (([0, 1], [0, 1, 2]), ValueError, r"must broadcast.*\(2,\) and \(3,\)"),
        ((["a"], [0]), TypeError, "positions from 0, not labels"),
        (([0], None), TypeError, "both rows and cols"),
    ):
        with pytest.raises(error, match=message):
            log_plan(problem, solution, *pairs)
    for other, message in (
        (random_problem(), r"sizes \(3, 3\), but the problem has shape \(7, 5\)"),
        (in_form(problem, "sparse"), "plan is dense, but the problem's cost is sparse with 9 pairs"),
        (problem.replace(totals=[Total(0, floor=0)]), r"totals of \[\] groups, but the problem has \[1\]"),
        (problem.replace(epsilon=0.5), "do not give its plan under this problem's cost and epsilon"),
        (problem.replace(cost=problem.cost.at[0, 0].set(inf)), "do not give its plan"),
    ):
        with pytest.raises(ValueError, match=message):
            log_plan(other, solution)
    with pytest.raises(TypeError, match=r"Expected the jzot\.Solution"):
        log_plan(problem, solution.plan)


def test_a_cheaper_cost_on_pairs_without_mass_does_not_pass():
    solution = solved(problem := small(SWAP, [1, 1], [1, 1], epsilon=1e-3, gamma=inf))
    with pytest.raises(ValueError, match="do not give its plan"):
        log_plan(problem.replace(cost=-SWAP), solution)
