"""What the third release pickled, under two versions of JAX, still opens and works."""

import pickle

import jax
import numpy as np
import pytest
from released.opening import each_part
from support import close, dense, in_dtype

import jzot

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("error::UserWarning")]
saved = each_part("third")


@pytest.fixture
def load(saved):
    return lambda name: pickle.loads(saved[name][0])


def test_every_class_opens_and_every_plan_has_its_entries(saved):
    classes = set()
    for name, (data, entries) in saved.items():
        value = pickle.loads(data)
        classes.add(type(value[0] if isinstance(value, list) else value).__name__)
        if entries is not None:
            found = dense(getattr(value, "plan", value))
            np.testing.assert_allclose(found, entries, rtol=1e-5, atol=1e-7, err_msg=name)
    public = "CState ConvergenceWarning DState Diagnosis Divergence Fit Pairwise Problem Solution Sparse Status Summary"
    assert classes >= {*public.split(), "Total"}


@pytest.mark.parametrize("name", ["totals plan", "transposed totals logs", "totals extension"])
def test_pairwise_plans_can_be_saved_again(saved, load, name):
    again = pickle.loads(pickle.dumps(load(f"pairwise {name}")))
    close(again.todense(), saved[f"pairwise {name}"][1], 1e-5)


@pytest.mark.parametrize("name", ["limits", "totals", "named totals", "sparse totals", "pairwise totals"])
def test_problems_solve_to_their_solutions(load, name):
    problem, solution = load(f"{name} problem"), load(f"{name} solution")
    with jax.enable_x64(False):  # so that both precisions share a program
        narrow, init = in_dtype((problem, (solution.target_potential, solution.total_potentials)), np.float32)
        again = jzot.solve(narrow.replace(epsilon=1), init=init)
    close(*((dense(each.plan), each.objective, each.totals) for each in (again, solution)), 1e-4)


@pytest.mark.parametrize("name", ["dense", "sparse", "pairwise space"])
def test_solutions_still_give_answers(load, name):
    problem, solution = load(f"{name} problem"), load(f"{name} solution")
    close(np.exp(dense(jzot.log_plan(problem, solution))), dense(solution.plan), 1e-5)
    assert "CONVERGED" in repr(solution)


def test_the_other_results(load):
    problem, solution = load("named totals problem"), load("named totals solution")
    assert round(problem.labelled(solution.totals[0], total=0)["north"], 2) >= 0.3
    assert load("named total").count == 2 and np.isclose(load("total").capacity, 4.8)
    assert load("gromov solution").plan.argmax(axis=1).tolist() == [2, 1, 0]
    assert load("statuses") == list(jzot.Status)[:5] and str(load("warning")) == "ran out"
    assert load("fit").converged and load("summary").params == load("fit").params and load("divergence").converged
    assert load("fit of a series").params.index.tolist() == ["km"] and "robust" in repr(load("summary of a series"))
    assert load("diagnosis").shortfall == 1 and "'north'" in repr(load("diagnosis of totals"))
