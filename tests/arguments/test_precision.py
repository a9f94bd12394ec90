"""A cost that the dtype cannot hold is refused if the plan rests on it, and only then."""

import contextlib
import operator
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.optimize
import scipy.sparse
from support import by_anderson, inf

from jzot import Pairwise, Problem, Sparse, Status, Total, assign, extend, solve

pytestmark = [pytest.mark.usefixtures("float32"), pytest.mark.filterwarnings("error")]

SMALL, ONES = np.random.default_rng(0).integers(0, 50, (8, 8)), np.ones(8, int)
ROWS, COLUMNS = np.indices((8, 8))
LARGE, BIG_M, BARRED = SMALL + 2**30, 10**9 + 7, (ROWS + COLUMNS) % 3 == 0
FREE = {"gamma": 0, "source_gamma": 0}


def matching(cost, source=ONES, target=ONES, **options):
    return Problem(cost, source, target, **{"epsilon": 1, "gamma": inf} | options)


def listed(cost):
    return Sparse(ROWS.ravel()[::-1], COLUMNS.ravel()[::-1], cost.ravel()[::-1], (8, 8))


def refused(dtype="float32"):
    return pytest.raises(ValueError, match=f"cost is too large for {dtype}.*Subtract a common offset")


@pytest.mark.parametrize(
    "hold",
    [np.int32, np.uint32, np.int64, np.float64, jnp.array, np.ndarray.tolist, pd.DataFrame, scipy.sparse.csr_array],
)
def test_an_offset_that_swallows_the_costs_is_refused(hold):
    with refused():
        by_anderson(matching(hold(LARGE)))
    with refused():
        by_anderson(matching(SMALL).replace(cost=hold(LARGE)))


NEEDED = {
    "the first integers that float32 lacks": (SMALL + 2**24, {}),
    "rewards": (SMALL - 2**30, FREE | {"capacity": 1}),
    "one source": (SMALL + 2**30 * (ROWS == 3), {"gamma": 0}),
    "one target": (SMALL + 2**30 * (COLUMNS == 3), {}),
    "a firm target": (SMALL + 2**30 * (COLUMNS == 3), {"gamma": 1e12}),
    "a target with a floor": (SMALL + 2**30 * (COLUMNS == 3), {"gamma": 0, "floor": 0.5}),
    "an overflow": (SMALL + 2**30 * (COLUMNS == 3), {"gamma": 0, "capacity": 1}),
    "offsets on both sides": (SMALL + 10**8 * (ROWS + COLUMNS), {}),
    "beside a cheap source and target": (SMALL + 2**30 * (ROWS * COLUMNS > 0), {}),
    "three sources for two cheap targets": (SMALL + 2**30 * ((ROWS > 4) & (COLUMNS > 1)), {}),
    "beside a big M": (np.where(BARRED, 2**31 - 1, LARGE), {}),
    "beside masked fillers": (np.where(BARRED, 0, LARGE), {"allowed": ~BARRED}),
    "a total": (LARGE, FREE | {"totals": [Total(0, exactly=1)]}),
}
HARMLESS = {
    "a big M": (np.where(BARRED, BIG_M, SMALL), {}),
    "a big M that is used": (np.where(BARRED | (ROWS == 0), BIG_M, SMALL), {}),
    "a big M that is added": (SMALL + BIG_M * BARRED, {}),
    "on a target that is free": (SMALL + BIG_M * (COLUMNS == 3), {"gamma": 1, "capacity": 2}),
    "on all pairs of free sides": (SMALL + BIG_M, FREE),
    "on padding": (SMALL + BIG_M * (ROWS == 0), {"source": np.arange(8), "gamma": 1}),
    "on forbidden pairs": (SMALL - BIG_M * BARRED, {"prior": ~BARRED}),
    "beside a shortage of its own": (SMALL + BIG_M * BARRED, {"gamma": 0, "capacity": 0.5}),
    "wide": (SMALL * 40_000_001, {"epsilon": 1e5}),
    "held exactly": (SMALL * 128 + 2**30, {}),
}


def with_all_limits(cost, **options):
    """So that the cases share a program."""
    limits = {"floor": 0, "capacity": inf, "allowed": np.ones((8, 8), bool), "prior": np.ones((8, 8))} | options
    return matching(cost, **limits)


@pytest.mark.slow
@pytest.mark.parametrize("case", [*NEEDED, *HARMLESS])
def test_only_the_pairs_that_the_plan_uses_count(case):
    cost, options = (NEEDED | HARMLESS)[case]
    with warnings.catch_warnings(action="ignore"), refused() if case in NEEDED else contextlib.nullcontext():
        solve(with_all_limits(cost, **options))


@pytest.mark.slow
def test_a_sparse_cost_and_a_problem_that_is_an_argument():
    with refused():
        by_anderson(matching(listed(LARGE)))
    assert jax.jit(by_anderson)(matching(LARGE)).status == Status.STALLED


@pytest.mark.slow
def test_replace_judges_anew():
    for form in (np.asarray, np.float64):
        solve(blunt := matching(form(LARGE), epsilon=1e4).replace(gamma=1))
        with refused():
            solve(blunt.replace(epsilon=1))
        solve(blunt.replace(cost=np.float32(LARGE)).replace(epsilon=1))
    with refused():
        solve(matching(SMALL + BIG_M * BARRED).replace(cost=np.where(BARRED, SMALL + BIG_M, inf), gamma=1))


def test_floats_are_judged_beside_epsilon():
    cost = SMALL / 50 + 1e5 * ROWS
    solve(matching(cost, epsilon=1))
    with refused():
        solve(matching(cost, epsilon=0.01))


@pytest.mark.slow
def test_integers_beyond_float64():
    nanoseconds = SMALL + 1_700_000_000_123_456_789
    with refused():
        solve(matching(nanoseconds))
    with jax.enable_x64(True):
        solve(matching(LARGE))
        with refused("float64"):
            solve(matching(nanoseconds))
    rows = [[inf] * 8, *nanoseconds[1:].tolist()]
    for cost in (rows, pd.DataFrame(nanoseconds).astype("Int64"), pd.DataFrame(nanoseconds).astype({0: float})):
        with pytest.raises(ValueError, match="float64 would merge"):
            matching(cost)


@pytest.mark.parametrize("cost", [SMALL, SMALL / 7, np.where(BARRED, inf, SMALL / 7), np.where(BARRED, BIG_M, SMALL)])
def test_an_ordinary_cost_adds_nothing_to_a_program(cost):
    def leaves(cost):
        return len(jax.tree.leaves(jax.eval_shape(lambda epsilon: matching(cost, epsilon=epsilon), 1.0)))

    assert leaves(cost) == leaves(np.float32(cost)) < leaves(LARGE)


@pytest.mark.slow
def test_the_optimum_or_stalled():
    cost = SMALL + BIG_M * BARRED
    solutions = jax.jit(jax.vmap(lambda cost: by_anderson(matching(cost))))(np.stack([cost, LARGE]))
    assert solutions.status.tolist() == [Status.CONVERGED, Status.STALLED]
    assert solutions.plan[0].argmax(axis=1).tolist() == scipy.optimize.linear_sum_assignment(cost)[1].tolist()
    with refused():
        extend(matching(cost), jax.tree.map(lambda leaf: leaf[0], solutions), LARGE[:1])


@pytest.mark.slow
def test_integers_from_a_pairwise_function():
    def computed(cost, **options):
        return matching(Pairwise(operator.getitem, cost, np.arange(8)), **options)

    with refused():
        solve(computed(LARGE))
    assert jax.jit(by_anderson)(computed(LARGE)).status == Status.STALLED
    cost = SMALL + BIG_M * BARRED
    plan = solve(computed(cost)).plan.todense()
    assert plan.argmax(axis=1).tolist() == scipy.optimize.linear_sum_assignment(cost)[1].tolist()
    solve(computed(SMALL + 2**23, gamma=0, epsilon=0.5))  # which float32 holds


@pytest.mark.slow
@pytest.mark.parametrize("form", [np.asarray, lambda cost: Pairwise(operator.getitem, cost, np.arange(8))])
def test_assign_needs_the_differences_at_any_epsilon(form):
    problem = matching(form(LARGE), epsilon=1e4)
    with pytest.raises(ValueError, match="blurs the differences of the costs"):
        assign(problem, solve(problem))
    problem = matching(form(cost := SMALL + BIG_M * BARRED), epsilon=1)
    best = scipy.optimize.linear_sum_assignment(cost)
    assert (assign(problem, solve(problem)) * cost).sum() == cost[best].sum()


NOW, STEPS = 1_800_000_000, np.arange(8)


@pytest.mark.parametrize(
    ("groups", "weights", "capacity"),
    [
        (0, NOW + 5 * STEPS, 8 * NOW),
        (0, NOW + 0.25 + 5 * STEPS, 8 * NOW),
        (0, -NOW - 5 * STEPS, -8 * NOW),
        (0, listed(NOW + 5 * COLUMNS), 8 * NOW),
        (0, 10**7 + STEPS, 8 * 10**7 + 3),  # only the bound is rounded
        (STEPS // 2, NOW + 60 * STEPS + 10**6 * (STEPS // 2), NOW),  # each group is narrow
    ],
)
def test_weights_whose_differences_are_lost_are_refused(groups, weights, capacity):
    with pytest.raises(ValueError, match="float32 would blur their differences"):
        Total(groups, weights=weights, capacity=capacity)


@pytest.mark.slow
def test_such_weights_in_float64_and_as_traced_integers():
    def problem(cost, weights):
        return matching(cost, gamma=0, totals=[Total(0, weights=weights, capacity=8.0 * (NOW + 10))])

    status = jax.jit(lambda weights: solve(problem(SMALL, weights), max_iter=0).status)
    # Float32 rounds these by up to 64, so the first two spreads are blurred and the last is not.
    assert [status(NOW + step * STEPS) == Status.INVALID_INPUT for step in (5, 101, 10_001)] == [True, True, False]
    with jax.enable_x64(True):
        assert abs(solve(problem(0.0 * SMALL, NOW + 5 * STEPS)).target_marginal @ STEPS / 8 - 2) < 1e-4
        with pytest.raises(ValueError, match="float32 would blur"):
            problem(np.float32(SMALL), NOW + 5 * STEPS)


@pytest.mark.parametrize(
    ("groups", "weights"),
    [
        (0, NOW + 900 * np.arange(1000)),
        (STEPS, NOW + 86_400 * STEPS),
        (STEPS, 2020 + STEPS),
        (STEPS, np.full(8, NOW + 1)),
        (STEPS, 0.3 + 1e-12 * STEPS),
        (STEPS, 123_456_789 * (1 + STEPS) // 8),
        (STEPS, [inf, np.nan, 0, 0, 0, 0, 0, 0]),
    ],
)
def test_weights_that_keep_their_differences_are_taken(groups, weights):
    total = Total(groups, weights=weights, capacity=1e9 + 0.1)
    np.testing.assert_array_equal(total.weights, np.float32(weights))
