"""Plans under totals and floors on pairs, beyond those that the contract checks."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from contract.programs import solved
from grouped import M, N, hidden_plan, overlapping, sums_of
from support import close, convex_solution, in_dtype, inf, random_problem, stack

import jzot
from jzot import Problem, Status, Total, solve

slow = pytest.mark.slow
PARTIAL = {"gamma": 0, "source_gamma": 0, "capacity": 1, "source_capacity": 1}


@slow
def test_a_pairwise_cost_of_many_blocks(float32):
    rng = np.random.default_rng(0)
    x, y = rng.normal(size=2311), 2 * rng.normal(size=503)
    masses, cost = rng.random(len(x)) + 0.1, np.abs(x[:, None] - y)
    martingale = Total(np.arange(len(x))[:, None], weights=y, exactly=masses * x)
    totals = [martingale, Total(np.where(y > 3, 0, -1), capacity=3)]
    problem = Problem(cost, masses, np.ones(len(y)), epsilon=0.5, gamma=0, totals=totals)
    solution = solve(problem.replace(cost=jzot.Pairwise(lambda x, y: abs(x - y), x, y)))
    close(solution.plan @ y / masses, x, 1e-3)
    close(solution.totals[1], 3, 3e-3)
    tilt = np.asarray(solution.total_potentials[0])[:, None] * y + (y > 3) * float(solution.total_potentials[1][0])
    plan = np.exp((np.add.outer(solution.source_potential, solution.target_potential) + tilt - cost) / 0.5)
    assert abs(solution.plan.todense() - plan).sum() < 1e-4 * masses.sum()
    close(solution.plan @ np.ones(len(y)) / masses, 1, 1e-4)


@pytest.mark.parametrize("equal", [True, False])
def test_partial_transport_against_pot(equal):
    import ot

    rng = np.random.default_rng(0)
    cost, (source, target) = rng.random((20, 20)), np.ones((2, 20)) / 20 if equal else rng.random((2, 20)) / 10
    for epsilon, mass in itertools.product([0.3, 0.03], [0.2, 0.7]):
        limits = PARTIAL | {"capacity": target, "source_capacity": source}
        problem = Problem(cost, source, target, epsilon=epsilon, **limits, totals=[Total(0, exactly=mass)])
        plan = ot.partial.entropic_partial_wasserstein(
            source, target, cost, epsilon, mass, numItermax=20_000, stopThr=1e-15
        )
        close(solved(problem).plan, plan, 1e-8)


def test_a_third_margin_is_raking():
    """Its bounds repeat the total of the other two, so the potentials are not unique."""
    rng = np.random.default_rng(0)
    prior, table, kind = rng.random((30, 20)), rng.random((30, 20)), rng.integers(0, 4, (30, 20))
    margins = list(
        zip((*np.indices(table.shape), kind), (table.sum(1), table.sum(0), sums_of(table, kind, 1, 4)), strict=True)
    )
    raked = prior.copy()
    for groups, wanted in margins * 200:
        raked *= (wanted / sums_of(raked, groups, 1, len(wanted)))[groups]
    totals = [Total(kind, exactly=margins[2][1])] * 2
    problem = Problem(0, table.sum(1), table.sum(0), epsilon=1, gamma=inf, prior=prior, totals=totals)
    solution = solved(problem)
    close(solution.plan, raked, 1e-8)
    close(solution.target_potential @ problem.target, 0, 1e-9)
    close(solved(in_dtype(problem, np.float32)).plan, raked, 1e-4)


def with_bounds(problem, index, **bounds):
    totals, total = list(problem.totals), problem.totals[index]
    totals[index] = Total(total.groups, weights=total.weights, **bounds)
    return problem.replace(totals=totals)


def unlimited(problem):
    """Its totals alone, in the same compiled program."""
    none = {
        "pair_floor": 0,
        "floor": 0,
        "source_floor": 0,
        "pair_capacity": 99,
        "capacity": inf,
        "source_capacity": inf,
    }
    return problem.replace(**{name: np.full(getattr(problem, name).shape, float(x)) for name, x in none.items()})


@pytest.mark.slow
def test_a_capacity_of_0_empties_its_group():
    problem = with_bounds(unlimited(overlapping(source_gamma=1)), 1, capacity=[0.0, 9, 9])
    problem = with_bounds(problem, 0, floor=[-inf] * 3, capacity=[inf] * 3)
    solution = solve(problem)
    assert not solution.plan[problem.totals[1].groups == 0].any() and solution.total_potentials[1][0] == -inf
    close(solution.plan, convex_solution(problem)[0], 3e-5)
    assert solve(problem, init=(solution.target_potential, solution.total_potentials)).iterations == 0


def test_masses_of_0_take_no_part_whatever_their_pairs_hold():
    problem = with_bounds(unlimited(overlapping(source_gamma=1)), 2, exactly=[0.3])
    first = Total(
        problem.totals[0].groups,
        weights=problem.totals[0].weights.at[0].set(np.nan),
        floor=[-0.2] * 3,
        capacity=[0.2] * 3,
    )
    problem = problem.replace(pair_floor=np.full((M, N), 0.01), totals=[first, *problem.totals[1:]])
    padded = solve(problem.replace(source=problem.source.at[0].set(0), cost=problem.cost.at[0].set(np.nan)))
    close(padded.plan, solve(problem.replace(allowed=problem.allowed.at[0].set(False))).plan, 1e-8)
    assert not padded.plan[0].any() and padded.source_potential[0] == -inf


@pytest.mark.parametrize("max_iter", [0, 1, 3, 20])
def test_a_plan_that_is_cut_short_keeps_its_rows_and_its_pairs_limits(max_iter):
    problem = overlapping().replace(epsilon=0.003)
    with pytest.warns(jzot.ConvergenceWarning, match="MAX_ITER"):
        solution = solve(problem, max_iter=max_iter)
    assert solution.iterations == max_iter
    assert (solution.plan >= problem.pair_floor).all() and (solution.plan <= problem.pair_capacity).all()
    close(solution.plan.sum(1), problem.source, 1e-10)


@pytest.mark.slow
def test_warm_starts():
    problem = overlapping().replace(epsilon=0.01)
    first, nearby = solve(problem), problem.replace(cost=1.001 * problem.cost)
    cold, warm = solve(nearby), solve(nearby, init=(first.target_potential, first.total_potentials))
    assert warm.iterations < cold.iterations / 2
    for init in (
        first.target_potential,
        1e6 * np.cos(np.arange(N)),
        (np.zeros(N), [1e9 * h for h in first.total_potentials]),
    ):
        close(solve(nearby, init=init).plan, cold.plan, 1e-7)
    close(warm.plan, cold.plan, 1e-7)


@slow
def test_each_member_of_a_batch_has_its_own_status():
    good = [overlapping(seed).replace(epsilon=epsilon) for seed, epsilon in enumerate([1, 0.003])]
    conflict, bad = (with_bounds(good[0], 1, capacity=good[0].totals[1].capacity * x) for x in (0.7, np.nan))
    groups = Total(good[0].totals[1].groups + 1, capacity=np.ones(3))
    beyond = good[0].replace(totals=[good[0].totals[0], groups, good[0].totals[2]])
    others = [conflict, bad, beyond, good[0].replace(pair_floor=-good[0].pair_floor)]
    batch = jax.jit(jax.vmap(solve))(stack([*good, *others]))
    assert batch.status.tolist() == [Status.CONVERGED] * 2 + [Status.INFEASIBLE] + [Status.INVALID_INPUT] * 3
    assert np.isnan(batch.plan[3:]).all() and np.isnan(batch.totals[0][3:]).all()
    for member, problem in enumerate(good):
        close(batch.plan[member], solved(problem).plan, 1e-8)
        assert batch.iterations[member] < 2 * solved(problem).iterations


@slow
def test_groups_may_be_traced_and_progress_is_reported():
    seen, groups = [], hidden_plan(0).argsort(1) % 3

    def plan(groups, **options):
        return solve(random_problem(totals=[Total(groups, capacity=5.6, count=3)]), **options).plan

    traced = jax.jit(lambda groups: plan(groups, progress=lambda *numbers: seen.append(numbers)))(jnp.asarray(groups))
    close(traced, convex_solution(random_problem(totals=[Total(groups, capacity=5.6)]))[0], 3e-5)
    assert len(seen) > 2 and seen[-1][1] <= 1e-9
