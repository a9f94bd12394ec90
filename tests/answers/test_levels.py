"""`log_plan` and `extend` across weak links, against closed forms, the balance of every cut, and 80 digits."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from answering import DOUBLE, PAIRWISE, SINGLE, SPARSE, WITH_TOTALS
from compiling import compilations
from contract.programs import solved
from differences import slope
from precise import Reference
from scipy.special import logsumexp
from support import by_anderson, close, inf, random_problem, small

from jzot import ConvergenceWarning, Pairwise, Problem, Total, extend, log_plan, solve, squared_distance

LOPSIDED, LOGS, SLOPES = np.array([[0.0, 1], [3, 0]]), [[0, -20], [-20, 0]], [[5, -5], [-5, 5]]
M, N = 6, 8
SOURCE, WEIGHTS = np.array([1, 1, 1, 1, 2, 2.0]), np.random.default_rng(0).normal(size=(M, N))


def matching(cost=LOPSIDED, **options):
    return small(cost, [1, 1], [1, 1], **{"epsilon": 0.1, "gamma": inf} | options)


def test_the_flows_between_two_blocks_balance(float32):
    solution = solved(problem := matching())
    close(log_plan(problem, solution), LOGS, 1e-3)
    close(log_plan(problem, solution, 0, 1), -20, 1e-3)
    close(extend(problem, solution, [[1, 0]]), [[0.5, 0.5]], 1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("program", [SINGLE, SPARSE, PAIRWISE], ids=str)
def test_the_gradients_follow_the_level(program):
    of_logs, of_shares = (program(matching(), [[1, 0]], *weights) for weights in (([[0, 1], [0, 0]], 0), (0, [1, 0])))
    close((of_logs.logs, of_logs.shares), (LOGS, [[0.5, 0.5]]), 1e-3)
    # The new source's odds are exp((g[0] - g[1] - 1) / epsilon), and 2 (g[0] - g[1]) = C00 + C10 - C01 - C11.
    close((of_logs.gradient["cost"], of_shares.gradient["cost"]), (SLOPES, [[1.25, -1.25], [1.25, -1.25]]), 2e-3)


@pytest.mark.slow
def test_second_derivatives_in_forward_mode():
    def crossing(epsilon, cost):
        return log_plan(problem := matching(cost, epsilon=epsilon), by_anderson(problem, autodiff="forward"), 0, 1)

    ours, exact = jax.jit(jax.hessian(crossing)), jax.hessian(lambda x, cost: -jnp.logaddexp(0, cost.sum() / 2 / x))
    for cost in (LOPSIDED, LOPSIDED / 40, 5 * LOPSIDED):  # the second has no weak link
        np.testing.assert_allclose(ours(0.1, cost), exact(0.1, cost), 1e-5)


def test_a_solution_that_is_held_still_keeps_its_levels():
    solution = solved(problem := matching())
    value, gradient = jax.value_and_grad(lambda cost: log_plan(problem.replace(cost=cost), solution, 0, 1))(LOPSIDED)
    close((value, gradient), (-20, [[0, -10], [0, 0]]))


def sharp(seed, epsilon, **changes):
    rng = np.random.default_rng(seed)
    x, y = rng.normal(size=(M, 2)), rng.normal(size=(N, 2))
    arguments = {"source": SOURCE, "target": np.ones(N), "gamma": inf, "capacity": inf, "floor": 0} | changes
    return arguments | {"cost": np.float32(((x[:, None] - y) ** 2).sum(-1)).astype(float), "epsilon": epsilon}


def logs_and_gradient(arguments, program):
    found = program(Problem(**arguments), on_logs=WEIGHTS)
    return found.logs, found.gradient["cost"], found.solution


@pytest.mark.slow
@pytest.mark.parametrize("epsilon", [2**-4, 2**-8])
def test_every_cut_of_nested_blocks_balances(epsilon):
    subsets = np.array(list(itertools.product([False, True], repeat=M + N)))[1:-1]
    subsets = subsets[subsets[:, :M] @ SOURCE == subsets[:, M:].sum(1)]
    leaving, entering = (rows[:, :M, None] & ~rows[:, None, M:] for rows in (subsets, ~subsets))
    for seed in range(8):
        arguments = sharp(seed, epsilon)
        logs, gradient, _ = logs_and_gradient(arguments, DOUBLE)
        flows = [logsumexp(np.where(way, np.asarray(logs)[None], -inf), axis=(1, 2)) for way in (leaving, entering)]
        close(flows[0], flows[1], 1e-4)
        potentials = np.asarray(logs) + arguments["cost"] / epsilon
        close(np.diff(np.diff(potentials), axis=0), np.zeros((M - 1, N - 1)), 1e-6)

        def loss(cost, arguments=arguments):
            return (WEIGHTS * logs_and_gradient(arguments | {"cost": cost}, DOUBLE)[0]).sum()

        direction = epsilon * np.random.default_rng(seed).normal(size=(M, N))
        close(np.vdot(gradient, direction), slope(loss, arguments["cost"], direction, 5e-3), 2e-3)


@pytest.mark.slow
@pytest.mark.parametrize(
    "changes",
    [
        {},
        {"gamma": 1e5},
        {"gamma": [1, inf, inf, 0.1, inf, 1e5, inf, inf]},
        {"source": np.ones(M), "gamma": 0, "capacity": 1},
        {"source": np.full(M, 2.0), "gamma": 1, "capacity": 2, "floor": 0.75},
    ],
    ids=["exact", "firm", "mixed", "capacities", "floors"],
)
def test_against_80_digits(changes):
    for seed in range(12):
        arguments = sharp(seed, 2**-3, **changes)
        logs, gradient, solution = logs_and_gradient(arguments, SINGLE)
        reference = Reference(arguments, solution)
        plan = reference.plan
        close(logs, np.log(plan), 0.01)
        wanted = reference.gradient(WEIGHTS / plan)["cost"]
        close(gradient, wanted, abs(wanted).max() / 100)


@pytest.mark.slow
def test_a_long_chain_of_blocks():
    """Neighbours exchange equal flows, since nothing else crosses between them."""
    x = np.arange(60.0)
    problem = small((x[:, None] - x - 0.2) ** 2, np.ones(60), np.ones(60), epsilon=0.02, gamma=inf)
    logs = log_plan(problem, solve(problem))
    close((np.diagonal(logs, 1), np.diagonal(logs, -1)), (np.full(59, -50), np.full(59, -50)), 1e-3)


@pytest.mark.slow
def test_large_clouds_are_searched_only_if_a_sample_has_weak_links(monkeypatch):
    monkeypatch.setattr("jzot._answers.levels.connectivity.is_large", lambda m, n: True)
    rng = np.random.default_rng(0)
    x, y = (rng.normal(size=(400, 2)) / 4 + np.repeat([[0, 0], [gap, 0]], 200, axis=0) for gap in (5, 6))
    problem = small(Pairwise(squared_distance, x, y), np.ones(400), np.ones(400), epsilon=0.25, gamma=inf)
    logs = log_plan(problem, solve(problem)).todense()
    close(logsumexp(logs[:200, 200:]), logsumexp(logs[200:, :200]), 1e-5)


@pytest.mark.slow
def test_a_light_target_that_the_residual_overlooks_is_settled():
    problem = random_problem(target=[1, 2, 3, 2, 1e-20])
    optimum = solve(problem, tol=1e-13)
    solution = solve(problem, init=optimum.target_potential - np.eye(5)[4])
    assert solution.iterations == 0 and solution.target_marginal[4] < optimum.target_marginal[4] / 10
    close(log_plan(problem, solution)[problem.allowed], np.log(optimum.plan[problem.allowed]), 1e-4)


def test_a_plan_without_weak_links_compiles_no_search():
    solution = solve(problem := random_problem(m=9, n=4, balanced=True))
    with compilations() as seen:
        log_plan(problem, solution)
    assert seen and not any("_levels" in name for name in seen)


@pytest.mark.slow
@pytest.mark.parametrize("capacity", [9.0, 0.2], ids=["idle", "binding"])
def test_a_total_within_a_block_leaves_the_levels_to_the_flows(capacity):
    total = Total(np.eye(1, 16, dtype=int).reshape(4, 4) - 1, capacity=capacity)
    problem = small(np.kron(LOPSIDED, np.ones((2, 2))), [1] * 4, [1] * 4, epsilon=0.05, gamma=inf, totals=[total])
    logs = WITH_TOTALS(problem).logs
    close((logsumexp(logs[:2, 2:]), np.exp(logs[0, 0])), (logsumexp(logs[2:, :2]), min(capacity, 0.5)), 1e-3)


@pytest.mark.slow
def test_a_total_is_polished_or_open(float32):
    """It keeps the first target at its load, as an exact mass would."""

    def answers(epsilon):
        problem = matching(epsilon=epsilon, gamma=0, totals=[Total([[0, -1], [0, -1]], exactly=1)])
        return problem, solved(problem, tol=1e-3)

    close(extend(*answers(0.3), [[1, 0]]), [[0.5, 0.5]], 2e-3)
    with pytest.raises(ValueError, match="not determined"):
        extend(*answers(0.1), [[1, 0]])


@pytest.mark.slow
def test_a_level_that_stays_open_is_told(float32):
    """Each source fills one pair, so a pair's limit decides the levels."""

    def answers(cost):
        solution = solved(problem := matching(cost, pair_capacity=1))
        return problem, solution

    with pytest.warns(ConvergenceWarning, match="log_plan may be far off.*Raise epsilon"):
        assert np.isfinite(log_plan(*answers(LOPSIDED))).all()
    with pytest.raises(ValueError, match="new source 0 would go is not determined"):
        extend(*answers(LOPSIDED), [[1, 0]])
    with jax.enable_x64(True):
        problem = matching(epsilon=0.03, pair_capacity=1)
    assert np.isnan(WITH_TOTALS(problem, on_logs=[[0, 1], [0, 0]]).gradient["cost"]).any()


def test_blocks_that_nothing_joins_have_no_common_level():
    solution = solved(problem := matching([[0, inf], [inf, 0]]))
    close(log_plan(problem, solution), [[0, -inf], [-inf, 0]])
    close(extend(problem, solution, [[3, inf]]), [[1, 0]])
    with pytest.raises(ValueError, match="keeps each new source to one of them"):
        extend(problem, solution, [[3, inf], [1, 0]])
    plan = jax.jit(extend)(problem, solution, np.array([[3, inf], [1, 0]]))
    assert np.isnan(plan).tolist() == [[False, False], [True, True]]


def test_a_pair_that_is_forced_to_be_empty_is_told():
    solution = solved(problem := matching([[0, 0], [inf, 0]]))
    with pytest.warns(ConvergenceWarning, match="forced_zero"):
        assert log_plan(problem, solution)[0, 1] < -15
