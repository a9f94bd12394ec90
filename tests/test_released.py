"""Two promises: programs written against jzot 0.1.0 keep working, and what it pickled keeps loading."""

import copy
import inspect
import pathlib
import pickle
import pkgutil

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import optax
import pytest
import scipy.sparse
from support import BASE, BASE_PLAN, METHODS, base, by_anderson, close, dense, inf, stack

import jzot
from jzot import Problem, Status, solve

SIGNATURES = {
    "Problem": "cost, source, target, *, epsilon, gamma, allowed, prior, source_gamma, capacity",
    "Sparse": "rows, cols, values, shape",
    "Pairwise": "cost_fn, x, y",
    "solve": "problem, *, method, tol, max_iter, init, autodiff, progress",
    "diagnose": "problem",
    "fit": "make_problem, params, observed, *, optimizer, tol, max_iter, progress",
    "kl": "p, q",
    "c_init": "problem",
    "c_update": "problem, state",
    "d_init": "problem",
    "d_update": "problem, state",
    "plot.plan": "problem, solution, *, ax",
    "plot.marginals": "problem, solution, *, ax",
    "plot.convergence": "problem, *, ax, label",
}
KM, TRIPS = np.array([[0.0, 300], [200, 0]]), np.array([[60.0, 10], [20, 40]])
BETA = np.log(60 * 40 / (10 * 20)) / 500  # the table's odds ratio, over the detour


@pytest.fixture(scope="module")
def saved():
    return pickle.loads((pathlib.Path(__file__).parent / "released" / "objects.pickle").read_bytes())


@pytest.mark.parametrize(("name", "arguments"), SIGNATURES.items())
def test_every_argument_keeps_its_name_and_place(name, arguments):
    positional, _, keywords = (part.replace(",", " ").split() for part in arguments.partition("*"))
    signature = inspect.signature(pkgutil.resolve_name(f"jzot:{name}"))
    assert list(signature.bind(*positional, **dict.fromkeys(keywords)).arguments)[: len(positional)] == positional
    assert {*positional, *keywords} <= set(signature.parameters)
    assert name.partition(".")[0] in jzot.__all__


def test_a_problem_with_every_argument():
    arguments = BASE | {"allowed": BASE["cost"] < inf, "prior": np.ones((3, 3)), "source_gamma": inf}
    problem = Problem(**arguments, capacity=[inf, inf, 0.4])
    assert (problem.shape, problem.dtype) == ((3, 3), np.float64)
    for name, value in arguments.items():
        np.testing.assert_array_equal(getattr(problem, name), value)
    close(solve(problem).target_marginal[2], problem.capacity[2])


def test_the_fields_of_a_solution():
    solution = solve(base())
    close((solution.plan, solution.objective), (BASE_PLAN, -2.04626), 1e-5)
    close((solution.source_marginal, solution.target_marginal), (BASE["source"], BASE_PLAN.sum(0)), 1e-5)
    close(solution.transport_cost, np.sum(BASE_PLAN * np.nan_to_num(BASE["cost"], posinf=0)), 1e-5)
    close(np.exp(solution.source_potential[:, None] + solution.target_potential[None] - BASE["cost"]), BASE_PLAN)
    assert isinstance(solution, jzot.Solution) and solution.converged and solution.status == Status.CONVERGED
    assert solution.iterations > 0 and solution.residual <= 1e-9


@pytest.mark.slow
@pytest.mark.parametrize("method", METHODS)
def test_a_solve_with_every_option(method):
    seen = []
    options = {"tol": 1e-8, "max_iter": 500, "init": np.zeros(3), "autodiff": "forward"}
    close(solve(base(), method=method, progress=lambda *report: seen.append(report), **options).plan, BASE_PLAN)
    jax.effects_barrier()
    assert seen[-1][1] <= 1e-8


def test_statuses_and_the_warning():
    names = ["CONVERGED", "MAX_ITER", "STALLED", "INFEASIBLE", "INVALID_INPUT"]
    assert [Status(number).name for number in range(5)] == names and all(Status[name].message for name in names)
    with pytest.warns(jzot.ConvergenceWarning, match="MAX_ITER"):
        assert solve(base(), max_iter=1).status == Status.MAX_ITER


@pytest.mark.parametrize("form", ["Sparse", "SciPy", "Pairwise"])
def test_the_forms_of_a_cost_and_their_plans(form):
    rows, columns = np.nonzero(BASE["cost"] < inf)
    cost = {
        "Sparse": jzot.Sparse(rows=rows, cols=columns, values=BASE["cost"][rows, columns], shape=(3, 3)),
        "SciPy": scipy.sparse.coo_array((BASE["cost"][rows, columns], (rows, columns))),
        "Pairwise": jzot.Pairwise(cost_fn=jnp.take, x=BASE["cost"], y=np.arange(3)),
    }[form]
    plan, vector = solve(base(cost=cost)).plan, np.array([1.0, 2, 3])
    close((plan.todense(), plan @ vector, plan.T @ vector), (BASE_PLAN, BASE_PLAN @ vector, vector @ BASE_PLAN), 1e-5)
    assert (plan.shape, plan.dtype) == ((3, 3), np.float64)


@pytest.mark.slow
def test_problems_stack_whether_or_not_they_give_source_gamma():
    batch = stack([base(), base(source_gamma=2)])
    assert batch.source_gamma.tolist() == [inf, 2]
    close(jax.vmap(by_anderson)(batch).plan[0], BASE_PLAN)


def test_the_papers_steps_and_kl():
    problem = base()
    c, d = jzot.c_init(problem), jzot.d_init(problem)
    for _ in range(30):
        c, d = jzot.c_update(problem, c), jzot.d_update(problem, d)
    close((c.plan, c.target), (BASE_PLAN, BASE_PLAN.sum(0)), 1e-5)
    close(np.exp(d.log_d1[:, None] + d.log_d2[None] - BASE["cost"]), BASE_PLAN)
    close(jzot.kl(p=[1, 0], q=[2, 3]), 4 - np.log(2))


def test_diagnose():
    report = jzot.diagnose(Problem([[0, 0], [0, inf]], [1, 2], [1, 2], epsilon=1, gamma=1))
    assert (report.feasible, report.shortfall, report.unfilled, report.forced_zero.shape) == (False, 1, 1, (0, 2))
    assert (report.sources.tolist(), report.targets.tolist()) == ([1], [0])


@pytest.mark.slow
@pytest.mark.parametrize("optimizer", [None, optax.adam(optax.exponential_decay(1e-3, 100, 0.5))])
def test_fit_is_a_tuple_of_five(optimizer):
    problem = Problem(KM, TRIPS.sum(1), TRIPS.sum(0), epsilon=1, gamma=inf)
    options = {"optimizer": optimizer, "tol": 1e-6, "max_iter": 1000, "progress": None}
    result = jzot.fit(lambda beta: problem.replace(cost=beta * KM), params=0.0, observed=TRIPS, **options)
    params, loss, converged, iterations, residual = result
    assert result._fields == ("params", "loss", "converged", "iterations", "residual")
    close((params, loss), (BETA, 0))
    assert converged and iterations > 0 and residual <= 1e-6


@pytest.mark.slow
def test_plots_draw_on_the_given_axes():
    figure, axes = plt.subplots(3)
    solution = solve(base())
    assert jzot.plot.plan(base(), solution, ax=axes[0]) is axes[0]
    assert jzot.plot.marginals(base(), solution, ax=axes[1]) is axes[1]
    assert jzot.plot.convergence(base(), ax=axes[2], label="mine", tol=1e-6) is axes[2]
    assert all(ax.has_data() for ax in axes)
    plt.close(figure)


@pytest.mark.parametrize("name", ["dense", "sparse", "pairwise", "capacity"])
def test_saved_problems_solve_and_change(saved, name):
    problem = saved[name]
    assert isinstance(problem, Problem) and problem.shape == (3, 3) and "Problem" in repr(problem)
    leaves, structure = jax.tree.flatten(problem)
    assert structure == jax.tree.structure(problem.replace())
    expected = solve(base(capacity=problem.capacity)).plan
    for same in (problem, structure.unflatten(leaves), copy.deepcopy(problem), pickle.loads(pickle.dumps(problem))):
        close(dense(solve(same).plan), expected)
    changed = solve(problem.replace(source=[0.5, 0.3, 0.2]))
    close(changed.source_marginal, [0.5, 0.3, 0.2])


def test_saved_solutions(saved):
    for name in ("dense solution", "sparse solution"):
        solution = jax.tree.map(np.asarray, saved[name])
        assert isinstance(solution, jzot.Solution) and "CONVERGED" in repr(saved[name])
        close((dense(saved[name].plan), saved[name].plan @ np.ones(3)), (BASE_PLAN, BASE["source"]))
        assert solve(base(), init=solution.target_potential).iterations <= 2
    batch = saved["batched solution"]
    assert "1 CONVERGED, 1 INVALID_INPUT" in repr(batch)
    close(jax.tree.map(lambda leaf: leaf[0], batch).plan, BASE_PLAN)
    assert saved["statuses"] == [Status(number) for number in range(5)]


def test_saved_fits_and_diagnoses(saved):
    params, _, converged, _, _ = saved["fit"]
    close((params, jax.tree.map(np.asarray, saved["fit"]).loss), (BETA, 0))
    report = saved["diagnosis"]
    assert converged and not report.feasible and (report.shortfall, report.sources.tolist()) == (1, [1])
    assert "Infeasible" in repr(report) and "source 1" in repr(report)


def test_saved_states_go_on(saved):
    c, d = saved["c state"], saved["d state"]
    for _ in range(30):
        c, d = jzot.c_update(saved["dense"], c), jzot.d_update(saved["dense"], d)
    close((c.plan, np.exp(d.log_d1[:, None] + d.log_d2[None] - BASE["cost"])), (BASE_PLAN, BASE_PLAN))
