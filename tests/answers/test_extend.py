"""`extend`, against OTT-JAX's entropic map, a softmax and the plan's own rows."""

import dataclasses
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.special
from answering import DOUBLE, PAIRWISE, SPARSE
from contract.programs import solved
from differences import unrolled
from support import BASE, FORMS, base, by_anderson, close, dense, in_dtype, in_form, inf, nan, random_problem, small

from jzot import Pairwise, Problem, Sparse, Total, extend, solve, squared_distance

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
KNOWN = [[0.31503, 0.68497, 0]]


def cost_in(form, cost):
    return in_form(small(cost, np.ones(len(cost)), np.ones(cost.shape[1])), form).cost


@pytest.mark.parametrize("form", FORMS)
def test_the_known_answer_and_a_far_source(form):
    solution = solve(problem := base())
    plan = extend(problem, solution, cost := cost_in(form, np.array([[1, 0, inf], [1e15 + 1, 1e15, inf]])))
    close(dense(plan), KNOWN * 2, 1e-5)
    close(dense(pickle.loads(pickle.dumps(plan))), dense(plan), 0)
    assert isinstance(plan, Sparse) == isinstance(cost, Sparse) and isinstance(plan, jax.Array) == (form == "dense")


@pytest.mark.slow
@pytest.mark.parametrize("equal", [True, False])
def test_it_is_the_entropic_map_of_ott(equal):
    """OTT-JAX weighs each target by its mass once more than its own plan does."""
    from ott.geometry.pointcloud import PointCloud
    from ott.solvers import linear

    rng = np.random.default_rng(0)
    x, y, new = rng.normal(size=(30, 6)), rng.normal(size=(20, 6)) + 1, 2 * rng.normal(size=(11, 6))
    a, b = rng.dirichlet(np.ones(30)), np.ones(20) / 20 if equal else rng.dirichlet(np.ones(20))
    with jax.numpy_rank_promotion("allow"):
        theirs = linear.solve(PointCloud(x, y, epsilon=0.8), jnp.asarray(a), jnp.asarray(b), threshold=1e-11)
        expected = theirs.to_dual_potentials().transport(new)
    problem = Problem(Pairwise(squared_distance, x, y), a, b, epsilon=0.8, gamma=inf)
    cost, prior = (Pairwise(squared_distance, new, y), None) if equal else (((new[:, None] - y) ** 2).sum(-1), b)
    close(extend(problem, by_anderson(problem), cost, prior=prior) @ y, expected, 1e-7)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_the_old_sources_get_their_own_rows(dtype):
    problem = random_problem()
    problem = in_dtype(problem.replace(target=problem.target.at[1].set(0)), dtype)
    solution, cost = solved(problem), problem.cost.at[:, 1].set(nan)
    plan = extend(problem, solution, cost, allowed=problem.allowed, prior=problem.prior)
    close(plan, solution.plan / problem.source[:, None], 1e-6)
    assert plan.dtype == dtype
    with pytest.warns(UserWarning, match="has a prior, but its new sources have none"):
        extend(problem, solution, cost)


@pytest.mark.slow
def test_a_total_over_targets_counts_and_one_over_sources_does_not():
    regions = Total([[0, 0, -1, 1, 1]] * 7, weights=[1, 2, 1, 1, 1], capacity=[4.0, 0])
    problem = random_problem(prior=None, allowed=None, totals=[regions, Total(np.eye(7, 1, dtype=int) - 1, floor=0)])
    solution = solved(problem)
    assert solution.total_potentials[0][0] < -0.1
    close(extend(problem, solution, problem.cost[3:]), (solution.plan / problem.source[:, None])[3:], 1e-9)


def test_it_is_finite_where_everything_underflows(float32):
    problem = small([[0, 1000], [2000, 0], [500, 3]], [1, 1, 1], [1.5, 1.5], epsilon=1e-3, gamma=1)
    solution, cost = solved(problem), jnp.array([[3e30, 1e30], [-1e9, 4], [7, 7]])
    close(
        extend(problem, solution, cost),
        [[0, 1], [1, 0], scipy.special.softmax(solution.target_potential / 1e-3).tolist()],
    )
    assert np.isfinite(jax.grad(lambda cost: extend(problem, solution, cost)[:, 0].sum())(cost)).all()


@pytest.mark.slow
@pytest.mark.parametrize(("program", "tolerance"), [(DOUBLE, 1e-7), (SPARSE, 2e-4), (PAIRWISE, 2e-4)], ids=str)
def test_gradients_reach_both_costs(program, tolerance):
    problem, new = random_problem(prior=None), np.random.default_rng(1).random((1, 5))
    found = program(problem, new, on_shares=np.arange(5))
    close((found.shares @ np.arange(5), (found.gradient["cost"], found.in_new)), by_a_softmax(problem, new), tolerance)


@jax.jit
def by_a_softmax(problem, new):
    def mean(old, new):
        potential = unrolled(problem.replace(cost=old)).target_potential
        return (jax.nn.softmax((potential[None] - new) / problem.epsilon) @ np.arange(5.0)).sum()

    return jax.value_and_grad(mean, (0, 1))(problem.cost, new)


def test_labels_are_aligned():
    frame = pd.DataFrame(BASE["cost"], list("abc"), list("xyz"))
    solution = solve(problem := base(cost=frame))
    new = pd.DataFrame({"z": [0, 5], "x": [1, 5], "y": [0, 5]}, ["p", "q"])
    allowed = pd.DataFrame({"y": [0, 1], "z": [1, 0], "x": [0, 1]}, ["q", "p"])
    table = problem.labelled(extend(problem, solution, new, allowed=allowed), sources=new.index)
    close(table.loc[["p", "q"], ["x", "y", "z"]].to_numpy(), [*KNOWN, [0, 0, 1]], 1e-5)
    close(extend(problem, solution, new.T), extend(problem, solution, new), 0)
    with pytest.raises(ValueError, match="new source 'q' has no allowed target"):
        extend(problem, solution, new, allowed=allowed.assign(z=0))
    with pytest.raises(ValueError, match="lacks 'z'"):
        extend(problem, solution, new[["x", "y"]])
    with pytest.raises(ValueError, match="targets in another order"):
        extend(problem, solution, Pairwise(squared_distance, np.ones(2), new.iloc[0]))


@pytest.mark.slow
@pytest.mark.parametrize("form", FORMS)
def test_a_source_with_nowhere_to_go(form):
    solution = solve(problem := base(target=[0.4, 0.4, 0]))
    cost = np.array([[1, 0, inf], [inf, inf, 2]])
    with pytest.raises(ValueError, match="The new source 1 has no allowed target"):
        extend(problem, solution, cost_in(form, cost))

    def first_share(cost):
        plan = dense(extend(problem, solution, cost_in(form, cost)))
        return plan[0, 0], plan

    gradient, plan = jax.jit(jax.grad(first_share, has_aux=True))(cost)
    assert np.isnan(plan).tolist() == [[False] * 3, [True] * 3]
    close(gradient, plan[0, 0] * plan[0, 1] * np.array([[-1, 1, 0], [0, 0, 0]]))


def test_a_sparse_row_without_pairs_does_not_pass_for_0():
    solution = solve(problem := base())
    plan = jax.jit(extend)(problem, solution, Sparse([0, 0], [0, 1], [1.0, 0], (2, 3)))
    assert np.isnan(plan @ np.ones(3)).any()


def test_potentials_that_have_lost_their_digits():
    problem = in_dtype(random_problem(gamma=1e6, prior=None), np.float32)
    with pytest.raises(ValueError, match="float32 has lost their differences"):
        extend(problem, solved(problem), problem.cost)


def test_bad_arguments():
    solution = solve(problem := base())
    for cost, message in (
        ([[1, 0]], r"shape \(1, 2\), but needs a column for each of the 3 targets"),
        ([1, 0, 2], "For one source, give one row"),
        ([[1, 0, inf], [1, nan, 0]], r"cost\[1, 1\] is nan"),
        ([[1, 0, inf], [1, -inf, 0]], r"cost\[1, 1\] is -inf"),
        (Sparse([0, 0], [1, 1], [1.0, 0], (1, 3)), "duplicate pair"),
    ):
        with pytest.raises(ValueError, match=message):
            extend(problem, solution, cost)
    with pytest.raises(ValueError, match=r"sizes \(3, 3\), but the problem has shape \(7, 5\)"):
        extend(random_problem(), solution, np.ones((1, 5)))
    with pytest.raises(ValueError, match="Pass the problem that was solved"):
        extend(problem.replace(epsilon=0.3), solution, np.ones((1, 3)))
    failed = solved(base(epsilon=-1.0), max_iter=1)
    with pytest.raises(ValueError, match="has no plan, since its status is INVALID_INPUT"):
        extend(problem, failed, np.ones((1, 3)))
    assert np.isnan(jax.jit(extend)(problem, failed, np.ones((1, 3)))).all()


@pytest.mark.slow
def test_groups_of_whole_targets_count_though_they_are_given_for_each_pair():
    cost = Sparse(*np.indices((2, 3)).reshape(2, -1), np.zeros(6), (2, 3))

    def shares(groups):
        problem = small(cost, [1, 1], [1, 1, 1], gamma=0, totals=[Total(np.ravel(groups), capacity=[0.2, 5])])
        solution = solved(problem.replace(cost=np.zeros((2, 3)), totals=[Total(groups, capacity=[0.2, 5])]))
        listed = dataclasses.replace(solution, plan=dataclasses.replace(cost, values=solution.plan.ravel()))
        return extend(problem, listed, np.zeros((1, 3)))

    close(shares([[0, 0, 1], [0, 0, 1]]), [[0.05, 0.05, 0.9]])
    close(shares([[0, 1, -1], [0, -1, 1]]), [[0.1, 0.45, 0.45]])
    close(shares([[0, 0, 1], [1, 0, 1]]), [[1 / 3] * 3])
