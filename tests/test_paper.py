"""The claims of Corless, Quinn, Boufelja and Shorten."""

import sys

import jax
import numpy as np
import pytest
from differences import slope
from support import METHODS, close, convex_solution, effective_cost, in_form, inf, nan, random_problem, small, violation

import jzot
from jzot import c_init, c_update, d_init, d_update, solve

PROBLEM = random_problem()
KERNEL = np.exp(-effective_cost(PROBLEM) / PROBLEM.epsilon)
SOURCE, TARGET, GAMMA = np.asarray(PROBLEM.source), np.asarray(PROBLEM.target), float(PROBLEM.gamma)


def plan_of(state, kernel=KERNEL):
    return np.exp(state.log_d1)[:, None] * kernel * np.exp(state.log_d2)


def iterate(init, update, problem, steps):
    return jax.lax.fori_loop(0, steps, lambda _, state: update(problem, state), init(problem))


def test_algorithm_1_step_for_step():
    state, plan, target = c_init(PROBLEM), KERNEL, TARGET
    for _ in range(6):
        close((state.plan, state.target), (plan, target), 1e-13)
        c1 = SOURCE / plan.sum(1)
        c2 = (target / (c1 @ plan)) ** (GAMMA / (1 + GAMMA))
        state, plan, target = c_update(PROBLEM, state), c1[:, None] * plan * c2, c2 ** (-1 / GAMMA) * target


@pytest.mark.parametrize("source_gamma", [inf, 0.7])
def test_algorithm_2_and_chizats_step_for_step(source_gamma):
    problem = PROBLEM.replace(source_gamma=source_gamma)
    state, d2 = d_init(problem), np.ones(5)
    for _ in range(6):
        d1 = (SOURCE / (KERNEL @ d2)) ** (1 - 1 / (1 + source_gamma))
        state, d2 = d_update(problem, state), (TARGET / (d1 @ KERNEL)) ** (GAMMA / (1 + GAMMA))
        close((state.log_d1, state.log_d2), (np.log(d1), np.log(d2)), 1e-13)


@pytest.mark.slow
@pytest.mark.parametrize(
    "changes",
    [
        {},
        {"gamma": 0},
        {"source_gamma": 3},
        {"gamma": [0, 1, inf, 3, 0], "capacity": [1, 2, inf, 9, inf], "target": TARGET / 2},
    ],
)
def test_algorithms_1_and_2_agree_and_reach_the_solution(changes):
    problem = PROBLEM.replace(**changes)
    for steps in (3, 300):
        c_state, d_state = iterate(c_init, c_update, problem, steps), iterate(d_init, d_update, problem, steps)
        close(c_state.plan, plan_of(d_state), 1e-12)
    close(c_state.plan, solve(problem).plan, 1e-7)


@pytest.mark.parametrize("method", ["c-update", "d-update"])
def test_solve_runs_the_papers_iterates(method):
    with pytest.warns(jzot.ConvergenceWarning):
        solution = solve(PROBLEM, method=method, max_iter=3)
    assert solution.iterations == 3
    close(solution.target_potential / PROBLEM.epsilon, iterate(d_init, d_update, PROBLEM, 3).log_d2, 1e-13)


def test_theorem_1_the_limit_is_the_minimiser():
    state = iterate(c_init, c_update, PROBLEM, 300)
    close(state.plan, convex_solution(PROBLEM)[0], 2e-5)
    close((state.target, state.target.sum()), (state.plan.sum(0), SOURCE.sum()), 1e-12)


def test_lemma_1_only_forbidden_pairs_are_empty():
    assert ((solve(PROBLEM).plan > 0) == PROBLEM.allowed).all()


@pytest.mark.parametrize("method", METHODS)
def test_lemma_2_holds_and_its_violation_is_the_residual(method):
    solution = solve(PROBLEM, method=method, tol=1e-4)
    assert 0 < solution.residual <= 1e-4
    close(violation(PROBLEM, solution), (0, solution.residual), 1e-13)


def test_limits_in_the_weights():
    balanced = random_problem(balanced=True)
    close(solve(balanced.replace(gamma=1e8)).plan, solve(balanced).plan, 1e-7)
    close(solve(balanced).plan.sum(0), balanced.target, 1e-7)
    close(solve(PROBLEM.replace(source_gamma=1e8)).plan, solve(PROBLEM).plan, 1e-6)
    for gamma in (0, 1e-9):
        close(solve(PROBLEM.replace(gamma=gamma)).plan, SOURCE[:, None] * KERNEL / KERNEL.sum(1, keepdims=True), 1e-7)
    close(solve(PROBLEM.replace(gamma=0, source_gamma=0)).plan, KERNEL, 1e-13)


@pytest.mark.slow
def test_sinkhorn_knopp_has_two_limits_whose_geometric_mean_is_chizats():
    problem = small([[0, 1, 0.5], [0.2, inf, inf], [1, 0, 0.3]], [1, 3, 2], [1, 3.5, 1.5], gamma=inf)
    kernel = np.exp(-np.asarray(problem.cost))
    state = iterate(d_init, d_update, problem, 100)
    columns_met = plan_of(state, kernel)
    rows_met = plan_of(state._replace(log_d1=d_update(problem, state).log_d1), kernel)
    close((columns_met.sum(0), rows_met.sum(1)), (problem.target, problem.source), 1e-12)
    assert np.abs(rows_met - columns_met).max() > 1
    close(solve(problem.replace(gamma=1e6, source_gamma=1e6)).plan, np.sqrt(rows_met * columns_met), 1e-5)
    close(solve(problem.replace(gamma=1e6)).plan, rows_met, 1e-5)


def test_steps_skip_empty_and_unreachable_ends():
    problem = small([[0, inf, 1, nan], [nan] * 4, [2, inf, 0, 1]], [1, 0, 2], [1, 1, 3, 0])
    close(iterate(c_init, c_update, problem, 100).plan, solve(problem).plan, 1e-8)
    close(iterate(d_init, d_update, problem, 100).log_d2, solve(problem).target_potential, 1e-8)


@pytest.mark.parametrize("form", ["sparse", "pairwise"])
def test_steps_take_every_form(form):
    problem = in_form(PROBLEM, form)
    c_state, expected = iterate(c_init, c_update, problem, 4), iterate(c_init, c_update, PROBLEM, 4)
    close((c_state.plan.todense(), c_state.target), (expected.plan, expected.target), 1e-12)
    close(plan_of(iterate(d_init, d_update, problem, 4)), expected.plan, 1e-12)


@pytest.mark.parametrize(("method", "step"), [("c-update", c_update), ("d-update", d_update)])
def test_solve_calls_the_public_step(method, step):
    called = set()
    sys.setprofile(lambda frame, *_: called.add(frame.f_code))
    try:
        jax.eval_shape(lambda problem: solve(problem, method=method), random_problem(m=2, n=3))
    finally:
        sys.setprofile(None)
    assert step.__code__ in called


def test_steps_can_be_differentiated_and_survive_a_kernel_that_underflows():
    def loss(cost):
        return iterate(d_init, d_update, PROBLEM.replace(cost=cost), 3).log_d2 @ np.arange(5.0)

    direction = np.random.default_rng(0).normal(size=(7, 5))
    close(np.vdot(jax.grad(loss)(PROBLEM.cost), direction), slope(jax.jit(loss), PROBLEM.cost, direction))
    close(loss(PROBLEM.cost + 1e4), loss(PROBLEM.cost), 1e-9)


def test_steps_refuse_bad_values():
    with pytest.raises(ValueError, match="epsilon"):
        c_init(PROBLEM.replace(epsilon=0))
