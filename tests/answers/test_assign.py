"""`assign`, against HiGHS, `linear_sum_assignment` and the lottery's own promise."""

import dataclasses
import itertools

import hypothesis
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.linalg
import scipy.optimize
import scipy.special
from contract.programs import solved
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from seeded import seeded
from support import FORMS, base, by_anderson, close, dense, in_dtype, in_form, inf, random_problem, small, with_plan

from jzot import Pairwise, Problem, Sparse, Total, assign, solve, squared_distance, top_k

M, N = 8, 6
ROWS, COLUMNS = np.indices((M, N))
DTYPES = pytest.mark.parametrize("dtype", [np.float32, np.float64])


def reviewing(seed=0, m=M, n=N, **changes):
    rng = np.random.default_rng(seed)
    allowed = (rng.random((m, n)) < 0.8) | (np.add.outer(np.arange(m), np.arange(n)) % 2 == 0)
    limits = {
        "gamma": 0,
        "floor": 1,
        "capacity": -(-2 * m // n),
        "pair_capacity": 1,
        "allowed": allowed,
        "epsilon": 0.2,
    }
    return Problem(rng.random((m, n)), np.full(m, 2), np.ones(n), **limits | changes)


def nested(seed):
    """Groups within rows, of rows, within columns and of columns, with whole limits that a hidden plan meets."""
    rng = np.random.default_rng(seed)
    hidden, part = rng.integers(0, 3, (M, N)), rng.integers(-1, 2, (M, N))
    kinds = np.where(part < 0, -1, 2 * ROWS + part), ROWS // 3, ROWS // 4 * N + COLUMNS, COLUMNS // 2
    sums = [np.bincount(groups.ravel() + 1, hidden.ravel(), 2 * M + 1)[1:] for groups in kinds]
    totals = [
        Total(groups, floor=total - rng.integers(0, 2, 2 * M), capacity=total + rng.integers(0, 2, 2 * M))
        for groups, total in zip(kinds, sums, strict=True)
    ]
    sides = {"gamma": 1, "source_gamma": np.where(np.arange(M) % 2, inf, 1), "capacity": hidden.sum(0) + 1}
    limits = {"pair_floor": 1.0 * (hidden == 2), "pair_capacity": hidden + 1.0, "totals": totals}
    return Problem(rng.normal(size=(M, N)), hidden.sum(1) + 0.0, hidden.sum(0) + 0.5, epsilon=0.7, **sides, **limits)


def sums_kept(problem):
    """A row for each pair, source, target and group, and for the grand total."""
    rows, columns = np.indices(problem.shape)
    kinds = [
        rows * problem.shape[1] + columns,
        rows,
        columns,
        0 * rows,
        *(each.groups for each in problem.totals or ()),
    ]
    return np.vstack([np.broadcast_to(k, rows.shape).ravel() == np.arange(k.max() + 1)[:, None] for k in kinds]) * 1.0


def roundings(problem, plan, tolerance):
    sums = sums_kept(problem) @ np.ravel(np.asarray(plan, float))
    return np.floor(sums + tolerance), np.ceil(sums - tolerance)


def is_a_rounding(problem, plan, whole, tolerance=1e-9):
    (low, high), sums = roundings(problem, plan, tolerance), sums_kept(problem) @ np.ravel(whole)
    return np.all((sums == np.round(sums)) & (low <= sums) & (sums <= high))


def keeps_its_limits(problem, whole):
    def within(values, least, most):
        return np.all((values >= (-inf if least is None else least)) & (values <= (inf if most is None else most)))

    whole = np.asarray(whole, float)
    exact = np.where(problem.source_gamma == inf, whole.sum(1) - problem.source, 0)
    groups = [
        (np.bincount(each.groups.ravel() + 1, whole.ravel(), each.count + 1)[1:], each) for each in problem.totals or ()
    ]
    return (
        not exact.any()
        and (problem.allowed is None or not whole[~problem.allowed].any())
        and within(whole, problem.pair_floor, problem.pair_capacity)
        and within(whole.sum(0), problem.floor, problem.capacity)
        and all(within(sums, each.floor, each.capacity) for sums, each in groups)
    )


def by_highs(problem, plan, tolerance):
    constraint = scipy.optimize.LinearConstraint(sums_kept(problem), *roundings(problem, plan, tolerance))
    return scipy.optimize.milp(np.ravel(problem.cost), constraints=constraint, options={"presolve": False}).fun


def between_roundings(problem, plan):
    """The objective's change for each pair that is rounded up. Its terms are those of the pairs, rows and columns."""
    problem, plan = jax.device_get(problem), np.asarray(plan, float)

    def change(sums, gamma, mass):
        steps = scipy.special.kl_div(np.floor(sums) + 1, mass) - scipy.special.kl_div(np.floor(sums), mass)
        return problem.epsilon * np.where(gamma < inf, gamma, 0) * steps

    rows, columns = (
        change(plan.sum(1), problem.source_gamma, problem.source),
        change(plan.sum(0), problem.gamma, problem.target),
    )
    return problem.cost + change(plan, 1, 1) + rows[:, None] + columns


def draws(problem, solution, count):
    problem, solution = jax.device_get((problem, solution))
    return np.stack([assign(problem, solution, key=key) for key in jax.random.split(jax.random.key(0), count)])


def has_the_mean(plan, drawn):
    fraction = np.asarray(plan) % 1
    return np.all(abs(drawn.mean(0) - plan) <= 4 * np.sqrt(fraction * (1 - fraction) / len(drawn)) + 2 / len(drawn))


@DTYPES
def test_the_cheapest_rounding_is_that_of_highs(dtype):
    for seed in range(10):
        problem = in_dtype(reviewing(seed), dtype)
        solution = solved(problem)
        whole = assign(problem, solution)
        assert whole.dtype == dtype and keeps_its_limits(problem, whole)
        close(np.vdot(whole, problem.cost), by_highs(problem, solution.plan, 1e-4), 1e-5)


@pytest.mark.slow
def test_totals_that_nest():
    for seed in range(25):
        problem = in_dtype(nested(seed), np.float32)
        solution = solve(problem)
        drawn = draws(problem, solution, 3 if seed else 200)
        for whole in (best := assign(problem, solution), *drawn):
            assert keeps_its_limits(problem, whole) and is_a_rounding(problem, solution.plan, whole)
        assert seed or has_the_mean(solution.plan, drawn)
        linear = problem.replace(cost=between_roundings(problem, solution.plan))
        tight, loose = (by_highs(linear, solution.plan, tolerance) for tolerance in (1e-3, 1e-12))
        assert loose - 1e-4 <= np.vdot(best, linear.cost) <= tight + 1e-4


@pytest.mark.parametrize(("m", "epsilon"), [(60, 5), (60, 0.01), (45, 0.02)])
def test_it_is_the_linear_sum_assignment(m, epsilon):
    cost = np.random.default_rng(m).random((m, 60))
    problem = Problem(cost, np.ones(m), np.ones(60), epsilon=epsilon, gamma=inf if m == 60 else 0, capacity=1)
    whole = assign(problem, solve(problem))
    assert np.nonzero(whole)[1].tolist() == scipy.optimize.linear_sum_assignment(cost)[1].tolist()


def test_a_huge_offset_hides_no_difference():
    cost = np.random.default_rng(0).random((60, 60))
    problem = Problem(
        cost + 1e11 * np.arange(60)[:, None] / 60, np.ones(60), np.ones(60), epsilon=1, gamma=inf, capacity=1
    )
    whole = assign(problem, solve(problem))
    assert np.nonzero(whole)[1].tolist() == scipy.optimize.linear_sum_assignment(cost)[1].tolist()


def test_equal_costs_give_a_permutation_and_a_lottery_over_all():
    problem = small(np.zeros((3, 3)), np.ones(3), np.ones(3), gamma=inf)
    solution, permutations = solved(problem), set(itertools.permutations(range(3)))
    drawn = draws(problem, solution, 300)
    assert tuple(np.nonzero(assign(problem, solution))[1].tolist()) in permutations
    assert {tuple(np.nonzero(whole)[1].tolist()) for whole in drawn} == permutations
    assert has_the_mean(np.full((3, 3), 1 / 3), drawn)


@pytest.mark.parametrize(
    "problem",
    [in_dtype(reviewing(pair_capacity=0.7, epsilon=0.1), np.float32), random_problem()],
    ids=["float32 with limits", "fractional masses"],
)
def test_the_lottery_has_the_plan_as_its_mean(problem):
    solution = solved(problem)
    drawn = draws(problem, solution, 300)
    assert has_the_mean(solution.plan, drawn) and has_the_mean(solution.target_marginal, drawn.sum(1))
    assert all(is_a_rounding(problem, solution.plan, whole) for whole in drawn)


def test_many_small_masses_keep_their_chance():
    """Each is less than the solve's tolerance, but together they are a fifth."""
    problem = small([[0] + [np.log(796)] * 199], [1], np.ones(200), gamma=0)
    solution = with_plan(np.r_[0.8, np.full(199, 0.2 / 199)][None], residual=2e-3)
    assert 0.1 < 1 - draws(problem, solution, 150)[:, 0, 0].mean() < 0.3


@seeded
@hypothesis.given(
    arrays(float, (4, 5), elements=st.sampled_from([0, 0.1, 0.25, 1 / 3, 0.5, 0.9, 1, 2.5])),
    arrays(float, (4, 5), elements=st.integers(-3, 3)),
    st.none() | st.integers(0, 9),
)
@pytest.mark.filterwarnings("ignore:No source has a mass above")
def test_any_plan_is_rounded_with_all_its_sums(plan, cost, seed):
    problem = small(cost, plan.sum(1), plan.sum(0), gamma=inf, allowed=plan > 0)
    whole = assign(problem, with_plan(plan), key=None if seed is None else jax.random.key(seed))
    assert is_a_rounding(problem, plan, np.asarray(whole))


def test_what_is_whole_stays_so_although_it_is_dear():
    problem = small(np.eye(2), [1, 1], [1, 1], gamma=inf, prior=np.eye(2) + 1e-12)
    assert assign(problem, solved(problem)).tolist() == [[1, 0], [0, 1]]


@pytest.mark.slow
@pytest.mark.parametrize(("scale", "tol"), [(1, 0.02), (30_000, 1e-5), (300, 1e-3)])
def test_a_solution_that_is_off_by_whole_units(scale, tol):
    rng = np.random.default_rng(0)
    hidden = scale * rng.poisson(0.5, (200, 60)) + (rng.random((200, 60)) < 0.1)
    problem = Problem(rng.random((200, 60)), hidden.sum(1), hidden.sum(0), epsilon=0.05, gamma=inf, allowed=hidden > 0)
    problem = in_dtype(problem, np.float32)
    solution = solve(problem, tol=tol)
    off = abs(np.asarray(solution.plan, float).sum(0) - hidden.sum(0)).sum()
    for key in (None, jax.random.key(0)):
        whole = np.asarray(assign(problem, solution, key=key), float)
        assert keeps_its_limits(problem, whole) and (whole.sum(0) == hidden.sum(0)).all() and not (whole % 1).any()
        assert off > 2 and abs(whole - solution.plan).max() < 1 + off


@pytest.mark.slow
@pytest.mark.parametrize("form", FORMS)
def test_each_form_eagerly_and_in_a_batch(form):
    problem = random_problem(source=np.arange(1.0, 8), prior=None)
    key, reference = jax.random.key(3), solve(problem)
    changed = in_form(problem, form)
    solution = solve(changed)
    whole, drawn = assign(changed, solution), assign(changed, solution, key=key)
    close(dense(whole), assign(problem, reference), 0)
    assert isinstance(whole, Sparse if form == "sparse" else jax.Array) and keeps_its_limits(problem, dense(drawn))

    def both(status):
        told = dataclasses.replace(solution, status=status)
        return dense(assign(changed, told)), dense(assign(changed, told, key=key))

    batch = np.asarray(jax.jit(jax.vmap(both))(np.int32([0, 1])))
    close(batch[:, 0], np.stack([dense(whole), dense(drawn)]), 0)
    assert np.isnan(batch[:, 1]).all()


def test_its_derivative_is_0():
    def spent(cost):
        problem = base(cost=cost, source=[2, 3, 5])
        whole = assign(problem, by_anderson(problem))
        return jnp.vdot(whole, jnp.where(whole > 0, cost, 0)), whole

    gradient, whole = jax.jit(jax.grad(spent, has_aux=True))(base().cost)
    close(gradient, whole, 0)
    assert whole.sum(1).tolist() == [2, 3, 5]


@pytest.mark.parametrize(
    ("totals", "message"),
    [
        ([Total(0, floor=0), Total(0, weights=2, floor=0)], r"totals\[1\], since it has weights other than 0 and 1"),
        ([Total((ROWS - COLUMNS) % 3, floor=0)], r"group 0 of totals\[0\], since it cuts across source 0 and target 0"),
        (
            [Total(list("aabbcc"), floor=0), Total(list("xyyxzz"), floor=0)],
            r"group 'x' of totals\[1\], since it cuts across source 0 and group 'a' of totals\[0\]",
        ),
    ],
)
def test_other_totals_are_refused_by_name(totals, message):
    solution, problem = solved(reviewing()), reviewing(totals=totals)
    with pytest.raises(ValueError, match=message):
        assign(problem, solution)
    with pytest.raises(ValueError, match=message):
        jax.jit(lambda solution: assign(problem, solution))(solution)
    assert np.isnan(jax.jit(assign)(problem, solution)).all()


def test_weights_of_0_and_1_choose_pairs_and_a_total_may_nest_both_ways():
    groups = np.where(ROWS == 0, 0, np.where(COLUMNS == 0, 1, -1))
    solution, chosen = solved(reviewing()), (ROWS + COLUMNS) % 3 > 0
    problem = reviewing(totals=[Total(groups, weights=chosen, floor=0)])
    plain = reviewing(totals=[Total(np.where(chosen, groups, -1), floor=0)])
    assert all(is_a_rounding(plain, solution.plan, whole) for whole in draws(problem, solution, 30))


def test_tables_of_pairs():
    cost = pd.DataFrame([[0, 1, 2], [0, 2, 3]], pd.Index(["p", "q"], name="paper"), ["ann", "bo", "cy"])
    problem = Problem(cost, [1, 1], [1, 1, 1], epsilon=1, gamma=0, capacity=1)
    table = problem.labelled(assign(problem, solved(problem)), pairs=True)
    assert table.to_dict("list") == {"paper": ["p", "q"], "target": ["bo", "ann"], "mass": [1, 1]}


def test_bad_input():
    solution = solved(problem := reviewing())
    with pytest.raises(ValueError, match="converged, but its status is MAX_ITER"):
        assign(problem, solved(problem, max_iter=1))
    for other, message in (
        (base(), r"sizes \(8, 6\), but the problem has shape \(3, 3\)"),
        (in_form(problem, "sparse"), "plan is dense, but the problem's cost is sparse"),
        (problem.replace(capacity=2), "not that of this problem"),
        (problem.replace(allowed=ROWS != COLUMNS), "not that of this problem"),
    ):
        with pytest.raises(ValueError, match=message):
            assign(other, solution)
    with pytest.raises(TypeError, match=r"key must come from jax\.random\.key"):
        assign(problem, solution, key=0)
    with pytest.raises(ValueError, match="key must be one key"):
        assign(problem, solution, key=jax.random.split(jax.random.key(0)))
    with pytest.warns(UserWarning, match="No source has a mass above 0.5"):
        assign(base(), solved(base()))


def test_what_float32_cannot_tell():
    for source, target, message in (
        ([1e6, 1e6], [1e6, 1e6 + 1], "No whole plan meets.* source sums to 2000000 and target to 2000001"),
        ([20_000_001] * 2, [20_000_001] * 2, r"2e\+07, which is too large to count in whole units of float32"),
    ):
        problem = in_dtype(small(np.zeros((2, 2)), source, target, gamma=inf), np.float32)
        with pytest.raises(ValueError, match=message):
            assign(problem, solved(problem))


@pytest.mark.parametrize("key", [None, jax.random.key(0)])
def test_a_pair_that_has_underflowed_is_used_if_it_must_be(key):
    cost, many = np.array([[0, 1e9, 1], [1, 0, 1], [1, 1, 0]]), 10**6
    problem = in_dtype(small(cost, [many + 1, many, many], [many, many + 1, many], epsilon=0.01, gamma=inf), np.float32)
    solution = solved(problem)
    assert solution.plan[0, 2] == 0
    assert assign(problem, solution, key=key).tolist() == [[many, 0, 1], [0, many, 0], [0, 1, many - 1]]


def test_a_tie_goes_to_the_nearest_rounding():
    for seed in range(5):
        # Every entry is below 1, and both sides are exact, so all roundings have one objective.
        problem = random_problem(seed, balanced=True, cost=np.zeros((7, 5)), prior=None, pair_capacity=1)
        problem = problem.replace(
            source=problem.source * 7 / problem.source.sum(), target=problem.target * 7 / problem.target.sum()
        )
        plan = (solution := solved(problem)).plan
        sums = sums_kept(problem) @ np.ravel(plan)
        distances = problem.replace(cost=((1 - 2 * (sums % 1)) @ sums_kept(problem)).reshape(7, 5))
        close(np.vdot(assign(problem, solution), distances.cost), by_highs(distances, plan, 1e-9), 0.01)


def test_a_small_chance_beside_a_large_mass_is_kept():
    problem = in_dtype(small([[0, 3.2], [0, 0]], [1, 501], [1, 1], epsilon=0.5, gamma=0), np.float32)
    solution = solved(problem)
    assert solution.plan[0, 1] < 0.002
    assert assign(problem.replace(cost=-problem.cost), solution)[0].tolist() == [0, 1]


def test_a_huge_cost_elsewhere_hides_no_difference():
    cost = scipy.linalg.block_diag(np.random.default_rng(0).random((6, 6)), 1e30)
    allowed, masses = cost > 0, np.array([1] * 6 + [0.5])
    problem = small(cost, masses, masses, gamma=inf, allowed=allowed)
    whole = assign(problem, solved(problem))
    assert np.nonzero(whole)[1].tolist() == scipy.optimize.linear_sum_assignment(cost[:6, :6])[1].tolist()


def test_a_large_pairwise_cost_is_refused():
    points, masses = np.zeros(4097), np.ones(4097)
    problem = small(Pairwise(squared_distance, points, points), masses, masses)
    with pytest.raises(ValueError, match="at most 16,777,216 pairs"):
        jax.eval_shape(lambda: assign(problem, by_anderson(problem)))


def objective(problem, whole):
    """The expression in `Problem`, for exact sources."""
    problem = jax.device_get(problem)
    entropy = (scipy.special.xlogy(whole, whole / problem.prior) - whole).sum()
    penalty = problem.gamma * scipy.special.kl_div(whole.sum(0), problem.target).sum()
    return np.vdot(problem.cost, whole) + problem.epsilon * (entropy + penalty)


def test_no_rounding_has_a_lower_objective():
    for seed, gamma in itertools.product(range(10), (0, 0.5, 30)):
        rng = np.random.default_rng(seed)
        masses, prior = (rng.integers(1, 9, 3), rng.uniform(1, 6, 3)), rng.uniform(0.1, 3, (3, 3))
        problem = small(rng.random((3, 3)), *masses, gamma=gamma, prior=prior)
        plan = (solution := solved(problem)).plan
        all_plans = np.floor(plan)[None] + np.reshape(list(itertools.product([0, 1], repeat=9)), (-1, 3, 3))
        all_plans = np.asarray(all_plans[(all_plans.sum(2) == masses[0][None]).all(1)])
        least = min(objective(problem, each) for each in all_plans if is_a_rounding(problem, plan, each, 1e-7))
        close(objective(problem, np.asarray(assign(problem, solution))), least, 1e-9)


def test_a_limit_that_is_not_whole_is_kept_or_refused():
    def loads(**limits):
        problem = small([[0, 1]] * 4, [1] * 4, [1, 1], epsilon=0.05, gamma=0).replace(**limits)
        return assign(problem, solved(problem)).sum(0).tolist()

    assert loads(capacity=2.5) == loads(floor=1.5) == [2, 2]
    assert loads(target=[2.4, 1.6], gamma=inf, capacity=[2.5, 9]) == [2, 2]
    for limits in ({"capacity": [2.5, 1.9]}, {"pair_capacity": 0.9}, {"floor": 1.2, "capacity": [1.8, 9]}):
        with pytest.raises(ValueError, match="No rounding of the plan keeps the limits that are not whole"):
            loads(**limits)


@pytest.mark.parametrize("total", [100, 12_000_000])
def test_a_table_keeps_its_grand_total(total, float32):
    for seed in range(20):
        table = np.random.default_rng(seed).random((6, 5))
        table *= total / table.sum()
        problem = small(0, table.sum(1), table.sum(0), prior=table, gamma=inf)
        for key in (None, jax.random.key(seed)):
            whole = np.float64(assign(problem, solved(problem), key=key))
            assert abs(whole.sum() - total) <= (total > 100) and abs(whole.sum(1) - table.sum(1)).max() < 1.2


def test_tracks_far_beyond_the_gate_stay_unmatched(float32):
    for seed in range(30):
        cost = 470 + np.random.default_rng(seed).normal(size=(6, 9)) * (1, 10, 50)[seed % 3]
        problem = small(cost, np.ones(6), np.ones(9), gamma=0, source_gamma=0, capacity=1, source_capacity=1)
        assert not assign(problem, solved(problem)).any()


@pytest.mark.slow
def test_the_callback_keeps_float64_that_only_a_context_enables():
    """Large calls run on another thread, which has the global setting."""
    cost, ones = 1 + np.random.default_rng(0).random((300, 300)) * 1e-9, np.ones(300)
    jax.config.update("jax_enable_x64", False)
    try:
        with jax.enable_x64(True):
            run = jax.jit(lambda problem: assign(problem, by_anderson(problem)))
            results = [np.asarray(run(small(cost, ones, ones, epsilon=1e-9, gamma=inf))) for _ in range(4)]
    finally:
        jax.config.update("jax_enable_x64", True)
    for whole in results:
        assert whole.argmax(1).tolist() == scipy.optimize.linear_sum_assignment(cost)[1].tolist()


@pytest.mark.slow
def test_the_pairs_of_top_k_make_a_sparse_cost():
    solution = solve(problem := small([[0, inf, inf], [1, 0, 2], [inf, 3, 0]], [1] * 3, [1] * 3, gamma=0, capacity=2))

    def again(cols):
        rows = np.arange(3).repeat(2)
        shortlist = problem.replace(cost=Sparse(rows, cols, problem.cost[rows, cols] % 9, (3, 3)))
        return assign(shortlist, by_anderson(shortlist)).todense()

    cols = top_k(solution.plan, 2)[1].ravel()
    assert -1 in cols
    close((again(cols), jax.jit(again)(cols)), (np.eye(3), np.eye(3)), 0)
