"""What the second release pickled, under two versions of JAX, still opens and works."""

import pickle
import warnings

import jax
import numpy as np
import pytest
from released import cost_functions as functions
from released.cost_functions import SOURCE, TARGET, WEIGHTS, X, Y
from released.opening import each_part
from support import BASE_PLAN, close, dense, in_dtype

import jzot

pytestmark = pytest.mark.slow
SQUARES = ((X[:, None] - Y[None]) ** 2).sum(-1)
STRETCHED = (((X[:, None] - Y[None]) @ WEIGHTS) ** 2).sum(-1) / 2
GAPS = X[:, None] - Y[None]
COSTS = {
    "plain": abs(GAPS).max(-1),
    "literals": 0.3 * abs(GAPS).sum(-1) ** 1.5 + 0.25 * np.outer(X[:, 0], Y[:, 1]),
    "short_sum": ((X[:, None, :3] - 0.5 * Y[None, :, :3]) ** 2).sum(-1),
    "rectified": GAPS.clip(0).sum(-1),
    "plane": (GAPS[..., :2] ** 2).sum(-1),
    "classes": np.where((np.arange(5)[:, None] - np.arange(4)) % 2, np.inf, SQUARES),
    **dict.fromkeys(["space", "capped"], SQUARES),
    **dict.fromkeys(["closure", "partial", "relaxed", "c-update", "unconverged"], STRETCHED),
}
saved = each_part("second")


@pytest.fixture
def load(saved):
    return lambda name: pickle.loads(saved[name])


def plan_at_potentials(solution, name):
    f, g = np.asarray(solution.source_potential), np.asarray(solution.target_potential)
    return np.exp(f[:, None] + g[None] - COSTS[name]).clip(0, 0.12 if name == "capped" else None)


@pytest.mark.parametrize("name", COSTS)
def test_pairwise_plans(load, name):
    with warnings.catch_warnings(action="error"):
        solution = load(f"pairwise {name} solution")
        expected = plan_at_potentials(solution, name)
        close(pickle.loads(pickle.dumps(solution)).plan.todense(), expected, 1e-5)
    # Only a plan of exact sources under no capacity shows its total without the rest of its solution.
    with warnings.catch_warnings(action="ignore" if name in ("capped", "relaxed") else "error"):
        close(load(f"pairwise {name} plan").T @ SOURCE, SOURCE @ expected, 1e-5)


def test_batched_transposed_and_void_plans(load):
    batch = load("pairwise batch solution")
    for plan in (batch.plan, load("pairwise batch plan")):
        close(plan.todense()[0], plan_at_potentials(load("pairwise partial solution"), "partial"), 1e-5)
        close(plan.todense().sum(1), batch.target_marginal, 1e-5)
    close(load("pairwise space transposed plan").todense().T, load("pairwise space plan").todense())
    assert np.isnan(load("pairwise invalid solution").plan.todense()).all()


def test_a_plan_keeps_its_weights_and_knows_a_changed_function(load, monkeypatch):
    expected = load("pairwise closure plan").todense()
    monkeypatch.setattr(functions, "WEIGHTS", 3 * WEIGHTS)
    close(load("pairwise closure solution").plan.todense(), expected)
    monkeypatch.setattr(functions, "closure", functions.plain)
    solution = load("pairwise closure solution")
    close(solution.source_marginal, SOURCE)
    with pytest.raises(ValueError, match="now computes something else"):
        solution.plan.todense()
    with pytest.warns(UserWarning, match="cannot tell whether its cost_fn still computes the same"):
        load("pairwise closure plan").todense()


@pytest.mark.parametrize(
    "name", ["dense", "sparse", "limits", "sparse arguments", "scalar cost", "labels", "pairwise partial"]
)
def test_problems_solve_to_their_solutions(load, name):
    problem, solution = load(f"{name} problem"), load(f"{name} solution")
    with jax.enable_x64(False):  # so that both precisions share a program
        narrow, init = in_dtype((problem, solution.target_potential), np.float32)
        # Every method reads a problem the same way, and this one compiles soonest.
        again = jzot.solve(narrow.replace(epsilon=1), init=init, method="d-update")
    close((dense(again.plan), again.objective), (dense(solution.plan), solution.objective), 1e-4)
    assert "CONVERGED" in repr(solution)
    assert (problem.totals, problem.pair_floor, solution.totals, solution.total_potentials) == (None, None, (), ())


def test_states_go_on(load):
    problem, d = load("dense problem"), load("d state")
    for name in ("dense", "sparse"):
        own, c = load(f"{name} problem"), load(f"{name} c state")
        for _ in range(30):
            c, d = jzot.c_update(own, c), jzot.d_update(problem, d)
        close(
            (dense(c.plan), np.exp(d.log_d2) * np.exp(d.log_d1[0] - problem.cost[0])), (BASE_PLAN, BASE_PLAN[0]), 1e-5
        )
    with warnings.catch_warnings(action="ignore"):
        first, second = load("pairwise first c state"), load("pairwise second c state")
        close((first.plan.todense(), first.target), (np.exp(-STRETCHED), TARGET), 1e-5)
        close(jzot.c_update(load("pairwise closure problem"), first).plan.todense(), second.plan.todense(), 1e-5)


def test_the_other_results(load):
    assert load("labels problem").labelled(load("labels solution").plan).columns.tolist() == ["x", "y", "z"]
    assert "1 CONVERGED, 1 INVALID_INPUT" in repr(load("batched solution"))
    assert load("statuses") == list(jzot.Status)[:5] and str(load("warning")) == "ran out"
    fit, summary = load("fit"), load("summary")
    assert fit.converged and summary.params == fit.params and load("divergence").converged
    assert summary.forced_zero.shape == (0, 2) and "3 degrees of freedom" in repr(summary)
    assert "in 3 groups" in repr(load("clustered summary"))
    assert not (load("diagnosis").missed or load("diagnosis").groups or load("diagnosis").floored_pairs.size)
    assert load("diagnosis").shortfall == 1 and "'c'" in repr(load("diagnosis of limits"))
