"""Bad input is named when its values are known, and gets a status when they are not."""

import jax
import numpy as np
import pytest
from compiling import compilations
from contract.corpus import FAULTS, with_entry
from contract.programs import solved
from support import BASE, FORMS, METHODS, SWAP, base, in_form, inf, nan, small, stack

import jzot
from jzot import Status, solve
from jzot._faults.checks import check_feasible_masses, check_plain_mistakes, check_values, ranges


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"cost": np.ones(3)}, r"cost has shape \(3,\)"),
        ({"cost": np.ones((2, 3, 3))}, r"cost has shape \(2, 3, 3\).*vmap"),
        ({"cost": np.ones((0, 3)), "source": []}, r"cost has shape \(0, 3\)"),
        ({"cost": [[1, 2], [3]]}, "cost must be a rectangular array"),
        ({"source": np.ones(4)}, r"source has shape \(4,\), but cost has shape \(3, 3\)"),
        ({"target": np.ones((3, 1))}, r"target has shape \(3, 1\)"),
        ({"epsilon": np.ones(3)}, r"epsilon has shape \(3,\).*scalar"),
        ({"gamma": np.ones(2)}, r"gamma has shape \(2,\).*\(3,\)"),
        ({"source_gamma": np.ones(2)}, r"source_gamma has shape \(2,\).*\(3,\)"),
        ({"capacity": np.ones(4)}, r"capacity has shape \(4,\)"),
        ({"floor": np.ones(4)}, r"floor has shape \(4,\).*per target"),
        ({"source_floor": np.ones(4)}, r"source_floor has shape \(4,\).*per source"),
        ({"pair_capacity": np.ones(4)}, r"pair_capacity has shape \(4,\)"),
        ({"allowed": np.ones((3, 2), bool)}, r"allowed has shape \(3, 2\).*\(3, 3\)"),
        ({"allowed": [1, 0.5, 1]}, r"allowed\[1\] is 0.5"),
        ({"prior": np.ones((1, 3, 3))}, r"prior has shape \(1, 3, 3\)"),
    ],
)
def test_wrong_shapes_raise_while_tracing(changes, message):
    with pytest.raises(ValueError, match=message):
        jax.eval_shape(lambda: solve(base(**changes)))


@pytest.mark.parametrize(
    "changes", [{"cost": BASE["cost"] + 0j}, {"epsilon": None}, {"gamma": "inf"}, {"cost": np.ma.array(BASE["cost"])}]
)
def test_wrong_types(changes):
    with pytest.raises(TypeError, match=next(iter(changes))):
        base(**changes)


@pytest.mark.parametrize(
    "option",
    [
        {"method": "newton"},
        {"method": np.array(["anderson"])},
        {"autodiff": "unrolled"},
        {"tol": -1},
        {"tol": nan},
        {"max_iter": -1},
        {"max_iter": 2.5},
        {"init": np.zeros(2)},
        {"progress": "yes"},
    ],
    ids=str,
)
def test_wrong_options(option):
    with pytest.raises((ValueError, TypeError), match=next(iter(option))):
        jax.eval_shape(lambda: solve(base(), **option))


FULL = {"prior": np.ones((3, 3)), "capacity": np.full(3, inf)}


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(("changes", "message", "status"), FAULTS)
def test_bad_values_are_named(changes, message, status, method):
    with pytest.raises(ValueError, match=message):
        solve(base(**FULL | changes), method=method)


def test_unequal_totals():
    with pytest.raises(ValueError, match=r"50.*51"):
        solve(small(SWAP, [30, 20], [26, 25], gamma=inf))


def test_bad_values_are_named_under_an_eager_gradient():
    with pytest.raises(ValueError, match=r"cost\[1, 2\] is nan"):
        jax.grad(lambda cost: solve(base(cost=cost)).objective)(with_entry("cost", (1, 2), nan)["cost"])


def test_a_bad_warm_start():
    with pytest.raises(ValueError, match=r"init\[1\] is nan"):
        solve(base(), init=[0, nan, 0])


def test_an_objective_beyond_the_dtype_is_no_success(float32):
    with pytest.warns(jzot.ConvergenceWarning, match="STALLED"):
        assert not solve(base(cost=BASE["cost"] + 1e30, source=BASE["source"] * 1e30)).converged


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_every_loop_ends_on_extreme_input_and_success_means_finite(dtype):
    rng, limits = np.random.default_rng(0), np.finfo(dtype)
    extremes = np.array([0, limits.tiny, 1e-20, 1, 1, 1, 1e20, limits.max], dtype)
    statuses = []
    for _ in range(300):
        cost = rng.choice(np.r_[extremes, -extremes, inf], (3, 3)).astype(dtype)
        gamma, source_gamma = rng.choice(np.r_[extremes, [inf] * 4], 2)
        masses = rng.choice(extremes, (2, 3))
        problem = small(cost, *masses, epsilon=rng.choice(extremes), gamma=gamma, source_gamma=source_gamma)
        solution = solved(problem, max_iter=500)
        statuses.append(Status(int(solution.status)))
        assert solution.iterations <= 500 and solution.converged == (statuses[-1] == Status.CONVERGED)
        assert problem.epsilon > 0 or statuses[-1] == Status.INVALID_INPUT
        if solution.converged:
            plan, source = np.asarray(solution.plan, float), masses[0].astype(float)
            assert np.isfinite(plan).all() and np.isfinite(solution.objective)
            assert (plan >= 0).all() and not plan[cost == inf].any()
            assert source_gamma < inf or abs(plan.sum(axis=1) - source).max() <= 1e-4 * source.max() + 4 * limits.tiny
    assert statuses.count(Status.CONVERGED) >= 35


def test_every_status_gives_advice():
    assert len({status.message for status in Status}) == 5


def check(problem):
    """What `solve` asks once it has failed."""
    check_values(problem)
    check_feasible_masses(problem)


@pytest.mark.parametrize(("changes", "message", "status"), FAULTS)
@pytest.mark.parametrize("checks", [check, check_plain_mistakes])
def test_faults_are_found_without_compiling(changes, message, status, checks):
    with compilations() as seen, pytest.raises(ValueError, match=message):
        checks(base(**changes))
    assert not seen


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"source": [1, -1, -2]}, r"source\[1\] is -1.0. 2 entries"),
        ({"cost": [[0, 1, inf], [1, -inf, nan], [nan, 3, 0]]}, r"cost\[[12], [012]\] is (nan|-inf). 3 entries"),
        ({"cost": [[0, 1, inf], [1, 0, -inf], [nan, 3, 0]], "source": [1, 1, 0]}, r"cost\[1, 2\] is -inf. 1 entry"),
        ({"cost": [[0, 1, 2], [inf] * 3, [inf] * 3]}, "source 1 .* 2 entries"),
    ],
)
def test_messages_count_the_entries_at_fault(changes, message, form):
    with pytest.raises(ValueError, match=message):
        check(in_form(base(**changes), form))


BAD_LIMITS = [
    ({"floor": [0, -1, 0]}, r"floor\[1\] is -1"),
    ({"floor": inf}, "floor must be finite.* floor is inf"),
    ({"source_floor": [0, 0, nan]}, r"source_floor\[2\] is nan"),
    ({"source_capacity": [nan, 1, 1]}, r"source_capacity\[0\] is nan"),
    ({"source_gamma": [1, -1, inf]}, r"source_gamma\[1\] is -1"),
    ({"floor": 0.3, "capacity": [1, 0.2, 0]}, r"floor must not be above capacity, but floor\[1\] is 0.3. 2 entries"),
    ({"source_floor": 2, "source_capacity": 1}, "source_floor must not be above source_capacity"),
]
IMPOSSIBLE_LIMITS = [
    ({"pair_capacity": -1}, "pair_capacity is -1"),
    ({"pair_capacity": nan}, "pair_capacity is nan"),
    ({"pair_capacity": 0}, "source 0 .* no allowed target.* 3 entries"),
    ({"pair_capacity": 0.2}, r"source 2 has an exact mass of 0.5, but .* only 0.4\. 1 entry"),
    ({"pair_capacity": 0.3, "capacity": [1, 1, 0.1]}, r"source 2 .* only 0.4\."),
    ({"floor": [0.6, 0, 0]}, r"target 0 has a floor of 0.6, but .* only 0.5\."),
    ({"source_gamma": 1, "source_capacity": [1, 0, 0.1], "gamma": [1, 1, inf]}, r"target 2 has an exact .* only 0.1\."),
    ({"source_gamma": 1, "source_floor": [3, 0, 0], "capacity": 1}, r"source 0 has a floor of 3, but .* only 2\."),
    ({"floor": [0.1, 0, 0], "source": [0, 0, 1]}, "target 0 has a floor of 0.1 but no allowed source"),
    ({"source_capacity": 0.4}, "source 2 has an exact mass of 0.5, which is above its source_capacity of 0.4"),
    ({"source_capacity": [1, 0, 1]}, "source 1 .* above its source_capacity of 0"),
    ({"source_floor": 0.25}, "source 0 has an exact mass of 0.2, which is below its source_floor of 0.25"),
    ({"gamma": inf, "floor": 0.3}, "target 2 .* below its floor of 0.3"),
    ({"gamma": inf, "source_gamma": [inf] * 3, "target": [1, 1, 1]}, "totals must agree"),
]


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize(("changes", "message"), BAD_LIMITS + IMPOSSIBLE_LIMITS)
def test_limits_that_one_entry_cannot_meet_are_named(changes, message, form):
    with pytest.raises(ValueError, match=message):
        check(in_form(base(**changes), form))


def test_a_bad_pair_capacity_counts_only_on_an_allowed_pair():
    check(base(**with_entry("pair_capacity", (0, 2), nan)))
    with pytest.raises(ValueError, match=r"pair_capacity\[1, 2\] is -1"):
        check(base(**with_entry("pair_capacity", (1, 2), -1)))


def test_ranges_works_on_tracers():
    def is_valid(problem):
        return jax.numpy.stack([good.all() for _, _, good, _ in ranges(problem, None)]).all()

    limits = {"floor": 0, "capacity": inf, "source_floor": 0, "source_capacity": inf, "source_gamma": inf}
    members = [limits | changes for changes in [{}, *(changes for changes, _ in BAD_LIMITS)]]
    batch = stack([base(**{name: np.full(3, value) for name, value in member.items()}) for member in members])
    assert jax.jit(jax.vmap(is_valid))(batch).tolist() == [True] + [False] * len(BAD_LIMITS)


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize(
    "changes",
    [
        {"pair_capacity": 0.25},
        {"pair_capacity": 0.25 * (1 - 1e-12), "floor": [0.45, 0, 0]},
        {"source_floor": [0.2, 0.1 * 3, 0.5], "source_capacity": [0.2, 0.1 * 3, 0.5]},
        {"target": [0, 1, 1], "floor": [9, 0, 0], "capacity": 1},
        {"source_gamma": [1, inf, inf], "source_capacity": [0, 1, 1]} | with_entry("cost", 0, nan),
        {"source_gamma": [1, inf, inf], "gamma": inf, "target": [0.5, 0.4, 0.2]},
        {"source_gamma": [inf, 1, inf]} | with_entry("cost", 1, inf),
        {"capacity": [1, 1, 0]} | with_entry("cost", np.s_[:, 2], nan),
        {"source": [1, 1e-320, 1]} | with_entry("cost", 1, inf),
        # Too little of `capacity` alone is for the solver to report, as a status.
        {"capacity": 0.1},
        {"gamma": inf, "capacity": [1, 1, 0]},
    ],
)
def test_the_checks_let_these_pass(changes, form):
    problem = in_form(base(**changes), form)
    assert check_plain_mistakes(problem) is None and check(problem) is None


def test_the_early_checks_agree_with_the_solver():
    rng, verdicts = np.random.default_rng(1), []
    problems = [
        base(
            cost=rng.choice([0, 1, inf, nan, -inf], (3, 3), p=[0.3, 0.3, 0.3, 0.05, 0.05]),
            source=rng.choice([0, 1, 2, -1], 3, p=[0.3, 0.4, 0.28, 0.02]),
            target=rng.choice([0, 1, 2], 3),
            prior=rng.choice([0, 1, -1], (3, 3), p=[0.2, 0.77, 0.03]),
            capacity=rng.choice([0, 9, inf], 3),
            gamma=rng.choice([1, inf]),
            source_gamma=rng.choice([1, inf]),
        )
        for _ in range(400)
    ]
    for problem in problems:
        try:
            check_plain_mistakes(problem)
            verdicts.append(True)
        except ValueError:
            verdicts.append(False)
    passed, status = np.array(verdicts), np.array([solved(each, max_iter=1000).status for each in problems])
    assert set(status[~passed]) == {Status.INVALID_INPUT, Status.INFEASIBLE}
    assert Status.INVALID_INPUT not in status[passed] and np.sum(status == Status.CONVERGED) > 50


def test_a_large_cost_is_left_to_the_solver_but_its_masses_are_not():
    problem = small(np.full((1100, 1000), nan), np.ones(1100), np.ones(1000))
    check_plain_mistakes(problem)
    with pytest.raises(ValueError, match="1100000 entries"):
        check_values(problem)
    with pytest.raises(ValueError, match="sums to 1100 and target to 1000"):
        check_plain_mistakes(problem.replace(gamma=inf))
