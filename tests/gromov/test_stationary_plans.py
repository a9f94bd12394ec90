"""What `gromov_wasserstein` returns."""

import itertools
import re

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from matching import (
    M,
    N,
    clouds,
    distances,
    inner_costs,
    linearised,
    objective,
    problem_of,
    quadratic_term,
    ring,
    unsettled,
)
from support import close, convex_solution, in_dtype, in_form, inf, largest_array, nan, stack

import jzot
from jzot import ConvergenceWarning, Pairwise, Problem, Sparse, Status, Total, gromov_wasserstein

KINDS = ["euclidean", "opposed", "graphs", "one asymmetric", "asymmetric"]
GAMMAS = [(inf, inf), (1, inf), (0, inf), (10, 3)]
COSTS = inner_costs()
LINES = [np.pad(distances(np.array([[0], [1], [3], [7], [8]])), (0, size - 5)) for size in (M, N)]
quietly = pytest.mark.filterwarnings("ignore::jzot.ConvergenceWarning")


def line_problem(**changes):
    return problem_of(source=(np.arange(M) < 5) / 5, target=(np.arange(N) < 5) / 5, **changes)


def test_a_known_answer_among_padding():
    def padded(array, *shape, filler=0):
        return np.pad(array, [(0, size - 3) for size in shape], constant_values=filler).astype(float)

    source = padded([[0, 1, 3], [1, 0, 2], [3, 2, 0]], M, M, filler=1e9)
    target = padded([[0, 3, 2], [3, 0, 1], [2, 1, 0]], N, N, filler=-1e9)
    masses = {"source": padded([1, 1, 1], M) / 3, "target": padded([1, 1, 1], N) / 3}
    solution = gromov_wasserstein(problem_of(**masses, epsilon=0.5), source, target)
    close(solution.plan, padded([[0, 980.04, 19.98], [0, 19.98, 980.04], [1000, 0, 0]], M, N) / 3000, 1e-5)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("gammas", GAMMAS)
def test_the_plan_is_stationary_and_the_fields_describe_it(kind, gammas):
    for seed, epsilon, weight in ((0, 0.02, 1), (1, 0.005, 0.7), (2, 0.1, 0)):
        problem, costs = problem_of(seed, 0.05, *gammas, epsilon=epsilon), inner_costs(kind, seed)
        solution = gromov_wasserstein(problem, *costs, weight=weight)
        assert solution.converged and solution.residual <= 1e-9
        assert unsettled(problem, solution, *costs, weight=weight) < 1e-9
        close(solution.objective, objective(problem, solution.plan, *costs, weight=weight), 1e-10)
        close(solution.transport_cost, np.vdot(problem.cost, solution.plan), 1e-14)
        close(solution.distortion, quadratic_term(np.asarray(solution.plan), *costs)[0], 1e-9)
        close((solution.source_marginal, solution.target_marginal), (solution.plan.sum(1), solution.plan.sum(0)), 1e-12)


@pytest.mark.parametrize("kind", ["euclidean", "graphs", "one asymmetric", "asymmetric"])
def test_plans_that_are_nearly_permutations(kind):
    """They barely move from round to round, so the error of a solve can pass for the move."""
    for seed, gammas in itertools.product(range(11, 18), [(inf, inf), (1e5, inf), (1, 1)]):
        problem, costs = problem_of(seed, 0.01, *gammas, epsilon=5e-4), inner_costs(kind, seed)
        assert unsettled(problem, gromov_wasserstein(problem, *costs), *costs) < 2e-9


@pytest.mark.slow
@quietly
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("gammas", GAMMAS)
def test_the_objective_never_rises(kind, gammas):
    problem, costs = problem_of(3, 0.02, *gammas, epsilon=0.005), inner_costs(kind, 3)
    solutions = [gromov_wasserstein(problem, *costs, max_iter=rounds) for rounds in range(25)]
    values = [objective(problem, solution.plan, *costs) for solution in solutions]
    assert np.diff(values).max() < 1e-10 and values[-1] < values[0]
    close([solution.objective for solution in solutions], tuple(values), 1e-10)
    for rounds, solution in enumerate(solutions):
        assert solution.converged or (solution.status == Status.MAX_ITER and solution.iterations == rounds)


@pytest.mark.slow
@pytest.mark.parametrize("tol", [1e-3, 1e-5, 1e-9])
@pytest.mark.parametrize("shape", [ring, lambda size: distances(np.arange(size)[:, None])], ids=["rings", "lines"])
def test_the_default_start_leaves_a_saddle(shape, tol):
    """Only one of the two ways round has mass, so that the plan is far from its mirror image."""
    problem, costs = problem_of(source=np.ones(M) / M, target=np.ones(N) / N), (shape(M), shape(N))
    plan = gromov_wasserstein(problem, *costs, tol=tol).plan
    assert objective(problem, plan, *costs) < objective(problem, np.full((M, N), 1 / M / N), *costs) - 0.01
    assert min(abs(plan - np.roll(plan[::-1], shift, axis=0)).sum() for shift in range(M)) > 1


@pytest.mark.parametrize("epsilon", np.geomspace(0.01, 0.2, 8))
def test_a_flat_valley_is_followed_to_its_end(epsilon):
    """Turning one ring against the other changes the objective by next to nothing."""
    masses = {"source": np.r_[np.ones(N), 0, 0] / N, "target": np.ones(N) / N}
    solution = gromov_wasserstein(problem_of(**masses, epsilon=epsilon), np.pad(ring(N), (0, 2)), ring(N))
    assert solution.converged and solution.iterations < 300


def test_a_symmetry_that_only_matters_late_is_broken_too():
    """Once the two clusters have been matched, each still has to choose a way round."""

    def two_lines(size):
        along = np.linspace(-1, 1, size // 2)
        return np.block([[abs(along - along[:, None]), np.full((size // 2,) * 2, 9)]] * 2)

    costs = [two_lines(size) for size in (M, N)]
    for cost in costs:
        half = len(cost) // 2
        cost[half:] = np.hstack([cost[:half, half:], 3 * cost[:half, :half]])
    plan = gromov_wasserstein(problem_of(source=np.ones(M) / M, target=np.ones(N) / N, epsilon=0.1), *costs).plan
    assert all(abs(block - block[::-1]).sum() > 0.3 for block in (plan[:6, :5], plan[6:, 5:]))


def test_failures_are_spoken_of():
    with pytest.warns(ConvergenceWarning, match="MAX_ITER.*after 2 rounds.*init=solution.plan") as caught:
        gromov_wasserstein(problem_of(), *COSTS, max_iter=2)
    assert caught[0].filename == __file__
    with pytest.warns(ConvergenceWarning, match="STALLED"):
        assert gromov_wasserstein(problem_of(), *COSTS, tol=0).iterations < 200
    narrow = np.where((np.arange(M)[:, None] < 6) & (np.arange(N) > 1), inf, 0)
    with pytest.warns(ConvergenceWarning, match="INFEASIBLE"):
        gromov_wasserstein(problem_of(cost=narrow), *COSTS)
    with pytest.raises(ValueError, match="overflow"):
        gromov_wasserstein(problem_of(), 1e200 * COSTS[0], COSTS[1])


def with_entry(array, value):
    return np.where(np.eye(len(array), k=2) * (np.arange(len(array)) == 3), value, array)


@pytest.mark.parametrize(
    ("changes", "error", "message"),
    [
        ({"source_cost": COSTS[1]}, ValueError, "source_cost has shape (10, 10), but the problem has 12 sources"),
        ({"target_cost": COSTS[1][0]}, ValueError, "target_cost has shape (10,)"),
        ({"target_cost": Pairwise(jnp.vdot, *clouds()[:1] * 2)}, ValueError, "target_cost has shape (12, 12)"),
        ({"source_cost": with_entry(COSTS[0], nan)}, ValueError, "source_cost[1, 3] is nan"),
        ({"target_cost": with_entry(COSTS[1], inf)}, ValueError, "target_cost[1, 3] is inf"),
        ({"target_cost": Pairwise(jnp.divide, np.ones(N), 4.0 - np.arange(N))}, ValueError, "target_cost[0, 4] is inf"),
        ({"source_cost": scipy.sparse.csr_array(COSTS[0])}, TypeError, "source_cost must be dense or Pairwise"),
        ({"target_cost": Sparse([0], [0], [1.0], (N, N))}, TypeError, "target_cost must be dense or Pairwise"),
        ({"problem": in_form(problem_of(), "pairwise")}, TypeError, "must be dense or sparse, not Pairwise"),
        ({"problem": problem_of(source=np.ones(M))}, ValueError, "their totals must agree"),
        ({"problem": COSTS[0]}, TypeError, "Expected a jzot.Problem"),
        ({"weight": -1}, ValueError, "weight must be finite and not negative, but weight is -1"),
        ({"weight": nan}, ValueError, "weight is nan"),
        ({"weight": [1, 2]}, ValueError, "weight has shape (2,)"),
        ({"init": np.ones(N)}, ValueError, "init has shape (10,), but it must be a plan"),
        ({"init": np.ones((N, M))}, ValueError, "init has shape (10, 12), but it must be a plan"),
        ({"init": -np.eye(M, N)}, ValueError, "init[0, 0] is -1"),
        ({"tol": -1}, ValueError, "tol must be 0 or more"),
        ({"progress": "yes"}, TypeError, "progress must be"),
    ],
)
def test_errors_name_the_argument(changes, error, message):
    with pytest.raises(error, match=re.escape(message)):
        gromov_wasserstein(**{"problem": problem_of(), "source_cost": COSTS[0], "target_cost": COSTS[1]} | changes)


def test_labels_align_both_axes_of_the_inner_costs():
    problem, (source, target) = problem_of(), inner_costs("asymmetric")
    names, order = [f"cell {index}" for index in range(M)], np.random.default_rng(0).permutation(M)
    labelled, table = problem.replace(source=pd.Series(problem.source, names)), pd.DataFrame(source, names, names)
    expected = gromov_wasserstein(problem, source, target).plan
    close(gromov_wasserstein(labelled, table.iloc[order, ::-1], target).plan, expected, 1e-14)
    close(gromov_wasserstein(problem, table.iloc[:, order], target).plan, expected, 1e-14)
    close(gromov_wasserstein(labelled, pd.DataFrame(source[::-1, ::-1], names[::-1]), target).plan, expected, 1e-14)
    with pytest.raises(ValueError, match=re.escape("source_cost['cell 1', 'cell 3'] is nan")):
        gromov_wasserstein(labelled, with_entry(source, nan), target)
    with pytest.raises(ValueError, match="source_cost has the sources in another order"):
        gromov_wasserstein(labelled, Pairwise(jnp.vdot, table.iloc[order], table.iloc[order]), target)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["euclidean", "asymmetric"])
def test_against_pot(kind):
    import ot

    for seed in range(3):
        problem, costs = problem_of(seed), inner_costs(kind, seed)
        masses, cost = jax.device_get(((problem.source, problem.target), problem_of(seed, 0.1).cost))
        options = {"epsilon": 0.02, "tol": 1e-12, "stopThr": 1e-13, "numItermax": 20_000}
        theirs = ot.gromov.entropic_gromov_wasserstein(*costs, *masses, **options)
        close(gromov_wasserstein(problem, *costs).plan, theirs, 1e-8)
        theirs = ot.gromov.entropic_fused_gromov_wasserstein(cost, *costs, *masses, alpha=0.7, **options)
        close(gromov_wasserstein(problem.replace(cost=0.3 * cost), *costs, weight=0.7).plan, theirs, 1e-8)


@pytest.mark.slow
def test_against_ott():
    from ott.geometry.geometry import Geometry
    from ott.solvers import quadratic

    problem = problem_of(fused=0.1)
    within, between = [Geometry(jnp.asarray(cost)) for cost in COSTS], Geometry(problem.cost)
    rounds = {"min_iterations": 200, "max_iterations": 200, "linear_solver_kwargs": {"threshold": 1e-11}}
    with jax.numpy_rank_promotion("allow"):
        theirs = quadratic.solve(*within, between, a=problem.source, b=problem.target, epsilon=0.02, **rounds).matrix
    close(gromov_wasserstein(problem, *COSTS, weight=0.5).plan, theirs, 1e-8)


@pytest.mark.slow
def test_init_chooses_the_optimum_and_resumes():
    problem, costs = problem_of(), [distances(np.arange(size)[:, None]) for size in (M, N)]
    forward, backward = (gromov_wasserstein(problem, *costs, init=np.eye(M, N)[::way] / N) for way in (1, -1))
    assert forward.plan[0].argmax() == 0 and backward.plan[0].argmax() == N - 1
    again = gromov_wasserstein(problem, *costs, init=backward.plan)
    assert again.iterations <= 3 < backward.iterations  # enough to tell it from a saddle
    close(again.plan, backward.plan, 1e-9)
    assert gromov_wasserstein(problem, *costs, init=1e6 * backward.plan).residual <= 1e-9


@pytest.mark.parametrize("epsilon", [0.02, 2e-4])
def test_its_potentials_do_not_pass_for_those_of_the_problem(epsilon):
    solution = gromov_wasserstein(problem := line_problem(epsilon=epsilon), *LINES)
    for answer in (jzot.log_plan, lambda *arguments: jzot.extend(*arguments, problem.cost)):
        for call in (answer, jax.jit(answer)):
            with pytest.raises(ValueError, match="gromov_wasserstein"):
                call(problem, solution)


@pytest.mark.slow
def test_all_limits_hold_at_once():
    rng, costs = np.random.default_rng(0), inner_costs("asymmetric")
    totals = [Total(np.arange(N) % 2, capacity=[0.4, inf]), Total(0, weights=rng.normal(size=(M, N)), exactly=0)]
    limits = {"capacity": 0.13, "floor": 0.07, "source_floor": 0.07, "pair_capacity": 0.04, "pair_floor": 1e-4}
    pairs = {"allowed": rng.random((M, N)) < 0.8, "prior": rng.random((M, N)) + 0.5}
    problem = problem_of(0, 0.05, 1, 30, epsilon=0.04, totals=totals, **limits, **pairs)
    solution = gromov_wasserstein(problem, *costs)
    plan, value = convex_solution(linearised(problem, solution, *costs))
    close(solution.plan, plan, 1e-6)
    close(solution.objective, value - quadratic_term(plan, *costs)[0], 1e-6)
    assert np.isclose(solution.totals[0][0], 0.4) and solution.plan.max() == 0.04


def stretched(x, y):
    return jzot.squared_distance(x, y) / 10 + 0.1 * x[0]


def dense_and_pairwise(points):
    return ((points[:, None] - points) ** 2).sum(-1) / 10 + 0.1 * points[:, :1], Pairwise(stretched, points, points)


@pytest.mark.slow
@pytest.mark.parametrize("gain", [0, inf], ids=["pair by pair", "by products"])
def test_a_sparse_cost_and_pairwise_inner_costs(gain, monkeypatch):
    monkeypatch.setattr("jzot._gromov.distortion._GAIN_OF_A_PRODUCT", gain)
    problem = problem_of(0, 0.05, 3, cost=np.where(np.random.default_rng(0).random((M, N)) < 0.7, 0, inf))
    stored, computed = zip(*map(dense_and_pairwise, clouds()), strict=True)
    listed = in_form(problem, "sparse").cost
    strays = [np.where(listed.values == inf, 99, index) for index in (listed.rows, listed.cols)]
    sparse = problem.replace(cost=Sparse(*strays, listed.values, (M, N)))
    costs = computed if gain else (computed[0], stored[1])  # which also keeps the two programs apart
    solution = gromov_wasserstein(sparse, *costs)
    expected = gromov_wasserstein(problem, *stored)
    close((solution.plan.todense(), solution.objective), (expected.plan, expected.objective), 1e-8)


@pytest.mark.slow
def test_nothing_square_is_stored_beside_a_sparse_cost(float32):
    size, pairs = 20_000, jax.ShapeDtypeStruct((60_000,), "int32")

    def match(rows, cols, x):
        problem = Problem(Sparse(rows, cols, 0.0 * rows, (size, size)), *[jnp.ones(size)] * 2, epsilon=1, gamma=1)
        return gromov_wasserstein(problem, *[Pairwise(jzot.squared_distance, x, x)] * 2, init=problem.cost).plan.values

    points = jax.ShapeDtypeStruct((size, 2), "float32")
    text = jax.export.export(jax.jit(match), platforms=["cuda", "tpu"])(pairs, pairs, points).mlir_module()
    assert largest_array(text) < 1e7
    assert all("HIGHEST" in line for line in text.splitlines() if "stablehlo.dot_general" in line)


@pytest.mark.slow
def test_a_float32_batch_with_progress_and_bad_members():
    costs, seen = [inner_costs(kind, seed) for seed, kind in enumerate(KINDS)], []
    costs += [(with_entry(COSTS[0], inf), COSTS[1]), (COSTS[0], with_entry(COSTS[1], nan)), COSTS]
    problems, weights = [problem_of(seed, 0.05, *GAMMAS[seed % 4]) for seed in range(8)], np.array([1.0] * 7 + [-1])

    problems[4] = problems[4].replace(epsilon=1e-3)

    def match(problem, costs, weight):
        return gromov_wasserstein(problem, *costs, weight=weight, progress=lambda *numbers: seen.append(numbers))

    batch = jax.jit(jax.vmap(match))(*in_dtype((stack(problems), stack(costs), weights), "float32"))
    assert batch.plan.dtype == batch.objective.dtype == batch.residual.dtype == "float32"
    assert batch.status.tolist() == [Status.CONVERGED] * 5 + [Status.INVALID_INPUT] * 3
    assert np.isnan(batch.plan[5:]).all() and np.isnan(batch.objective[5:]).all()
    # By default, rounding that is magnified by a small epsilon is not held against the plan.
    assert 1e-5 < batch.residual[4] < 1e-3
    for index in range(4):
        solution = jax.tree.map(lambda leaf: leaf[index], batch)  # noqa: B023
        assert unsettled(problems[index], solution, *costs[index]) < batch.residual[index] + 1e-5 < 3e-5
        close(solution.plan, gromov_wasserstein(problems[index], *costs[index]).plan, 1e-5)
    jax.effects_barrier()
    assert [count for count, _ in seen[:3]] == [0, 1, 2] and seen[-1][0] == batch.iterations.max()
    assert seen[-1][1] == np.nanmax(batch.residual) < seen[0][1]


@pytest.mark.slow
def test_a_start_at_a_saddle_is_left():
    problem = problem_of(source=np.r_[np.ones(N), 0, 0] / N, target=np.ones(N) / N, epsilon=0.01)
    costs, product = (np.pad(ring(N), (0, 2)), ring(N)), np.outer(problem.source, problem.target)
    default, given = (gromov_wasserstein(problem, *costs, init=init) for init in (None, product))
    assert given.converged and given.objective < objective(problem, product, *costs) - 0.1
    close(given.objective, default.objective, 1e-8)


@pytest.mark.parametrize("dtype", [np.float64, pytest.param(np.float32, marks=pytest.mark.slow)])
def test_an_offset_of_one_inner_cost_is_a_constant_between_exact_sides(dtype):
    problem, (source, target) = in_dtype(line_problem(epsilon=0.005), dtype), in_dtype(LINES, dtype)
    plain, shifted = (gromov_wasserstein(problem, source + offset, target) for offset in (0, 1e4))
    close(shifted.plan, plain.plan, 1e-6)
    wanted = quadratic_term(np.float64(plain.plan), LINES[0] + 1e4, LINES[1])[0]
    np.testing.assert_allclose((shifted.distortion, shifted.objective), wanted, 1e-6)


def test_assign_goes_by_the_quadratic_term():
    for seed in range(5):
        masses = {"source": 1.0 * (np.arange(M) < 5), "target": 1.0 * (np.arange(N) < 5)}
        solution = gromov_wasserstein(problem := problem_of(seed, 1e-3, **masses, epsilon=0.05), *LINES)
        assert solution.plan[0, 1] > 0.01
        close(jzot.assign(problem, solution)[:5, :5], np.eye(5), 0)


def test_solve_has_no_distortion():
    assert jzot.solve(problem_of()).distortion == 0


@pytest.mark.slow
def test_it_traces_under_strict_promotion():
    dtype = np.float32  # among 64-bit types

    def loss(source, problem):
        return gromov_wasserstein(problem, source, COSTS[1].astype(dtype)).distortion

    problem = in_dtype(problem_of(), dtype).replace(epsilon=0.02, gamma=1)
    with jax.numpy_dtype_promotion("strict"):
        assert jax.eval_shape(jax.grad(loss), COSTS[0].astype(dtype), problem).dtype == dtype
