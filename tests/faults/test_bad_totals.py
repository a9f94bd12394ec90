"""Bad totals and floors on pairs get errors that name them, and conflicts get a status and a diagnosis."""

import jax
import numpy as np
import pytest
from grouped import overlapping
from support import FORMS, base, close, in_form, inf, nan, small

import jzot
from jzot import Total, diagnose, solve
from jzot._faults.checks import check_feasible_masses, check_values

IDLE = Total(0, capacity=inf)


@pytest.mark.parametrize(
    ("total", "message"),
    [
        (
            Total([0, 1, 1], floor=[0, 2], capacity=1),
            r"\.floor must not be above its capacity, but it is 2.0 for group 1",
        ),
        (Total(["a", "b", "b"], floor={"a": 0, "b": nan}), r"\.floor must not be NaN.*for group 'b'"),
        (Total(0, capacity=-inf), r"\.capacity must not be NaN or -inf"),
        (Total([0, 1, 1], exactly=[inf, 0]), r"\.exactly must be finite.*group 0"),
        (Total([0, 1, 5], capacity=[1, 1]), r"\.groups must be below its count of 2, but it has the group 5"),
        (Total([0, 1, 2**40], capacity=1, count=2), r"\.groups must be below its count of 2"),
        (Total([0, 0, 1], weights=[1, 1, nan], floor=0), r"\.weights must be finite.*pair \(1, 2\), in group 1"),
    ],
)
def test_a_bad_value_is_named_before_anything_compiles(total, message):
    with pytest.raises(ValueError, match=r"totals\[1\]" + message):
        solve(base(totals=[IDLE, total]))


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"pair_floor": -1}, "pair_floor must be finite and not negative"),
        ({"pair_floor": 0.1, "pair_capacity": 0.09}, "pair_floor must not be above pair_capacity"),
        ({"pair_floor": 0.11}, "source 0 has an exact mass of 0.2, but pair_floor adds up to 0.22"),
        ({"pair_floor": 0.01, "capacity": [1, 0, 1]}, "target 1 has a capacity of 0, but pair_floor adds up to 0.03"),
        (
            {"totals": [Total([[0], [1], [1]], floor=[0.3, 0])]},
            r"Group 0 of totals\[0\] has a floor of 0.3.*only 0.2\.",
        ),
        (
            {"totals": [Total([[0, 0, 0]], exactly=[1, 0.5])]},
            r"Group 1 of totals\[0\] has an exact sum of 0.5.*no pair is in it",
        ),
        ({"totals": [Total(0, weights=-2, capacity=-3)]}, r"Group 0 of totals\[0\] has a capacity of -3.*only -2\."),
        ({"totals": [Total([[0], [-1], [0]], weights=[[1, nan, 1]], floor=0)]}, r"totals\[0\].weights must be finite"),
    ],
)
def test_the_checks_on_the_host(changes, message, form):
    problem = in_form(base(**changes), form)
    with pytest.raises(ValueError, match=message):
        check_values(problem)
        check_feasible_masses(problem)


def test_bad_values_do_no_harm_on_pairs_that_are_forbidden_or_in_no_group():
    weights = np.array([[1, 1, nan], [inf, 1, 1], [nan, 1, 1]])
    check_values(
        base(totals=[Total([[0], [-1], [0]], weights=weights, floor=0)], pair_floor=np.where(np.isnan(weights), nan, 0))
    )


def with_second_total(problem, **bounds):
    first, second, third = problem.totals
    return problem.replace(totals=[first, Total(second.groups, **bounds), third])


def test_solve_finds_the_cause_of_a_fault_that_only_the_loop_sees():
    problem = overlapping()
    first = problem.totals[0]
    unreachable = Total(first.groups, weights=first.weights, floor=[0, 99, 0], capacity=[inf] * 3)
    with pytest.raises(ValueError, match=r"Group 1 of totals\[0\] has a floor of 99"):
        solve(problem.replace(totals=[unreachable, *problem.totals[1:]]))
    with pytest.raises(ValueError, match=r"totals\[1\].capacity must not be NaN.*group 2"):
        solve(with_second_total(problem, capacity=[1, 1, nan]))
    with pytest.raises(ValueError, match="pair_floor adds up to"):
        solve(problem.replace(pair_floor=problem.pair_capacity))


def test_bounds_that_conflict_are_infeasible_at_once():
    problem = with_second_total(overlapping(), capacity=0.8 * overlapping().totals[1].capacity)
    with pytest.warns(jzot.ConvergenceWarning, match="INFEASIBLE.*diagnose"):
        solution = solve(problem)
    assert solution.iterations < 300 and (solution.plan >= problem.pair_floor).all()
    assert not diagnose(problem).feasible and diagnose(overlapping()).feasible


@pytest.mark.parametrize("form", ["dense", "sparse"])
def test_diagnose_names_the_groups_that_conflict(form):
    north = Total([["north", "north", "south"]], capacity={"north": 0.5, "south": 9})
    report = diagnose(in_form(base(totals=[IDLE, north, Total([[-1, 0, -1]], floor=0.6)], source_gamma=1), form))
    assert not report.feasible and [groups.tolist() for groups in report.groups] == [[], [0], [0]]
    assert report.missed == pytest.approx(0.1) and not report.sources.size
    assert "group 'north' of totals[1]; group 0 of totals[2]." in str(report)


def test_diagnose_names_the_other_limits_in_a_conflict():
    report = diagnose(base(totals=[Total([0, 0, -1], weights=10, capacity=1.5)]))
    assert report.missed == pytest.approx(0.5) and report.sources.tolist() == [0]
    report = diagnose(base(pair_floor=0.06, capacity=[1, 0.15, 1]))
    assert report.missed == pytest.approx(0.03) and report.targets.tolist() == [1]
    assert report.floored_pairs.tolist() == [[0, 1], [1, 1], [2, 1]] and "the pair_floor of pairs (0, 1)" in str(report)
    report = diagnose(base(totals=[IDLE], capacity=0.3))
    assert report.shortfall == pytest.approx(0.1) and not report.missed and len(report.groups) == 1


def test_diagnose_finds_the_pairs_that_totals_force_to_zero():
    report = diagnose(
        small(np.zeros((2, 3)), [1, 2], [1, 1, 1], totals=[Total([[0, -1, -1], [-1, 1, 1]], floor=[1, 0.5])])
    )
    assert report.feasible and report.forced_zero.tolist() == [[0, 1], [0, 2]]
    close(diagnose(overlapping()).forced_zero, np.zeros((0, 2)))


@pytest.mark.parametrize(("changes", "name"), [({"totals": [IDLE]}, "totals"), ({"pair_floor": 0.01}, "a pair_floor")])
def test_a_method_that_cannot_keep_them_says_so(changes, name):
    problem = base(**changes)
    for method in ("anderson", "c-update", "d-update"):
        with pytest.raises(ValueError, match=f"method='{method}' cannot keep to {name}"):
            solve(problem, method=method)
    for step in (jzot.c_init, lambda problem: jzot.d_update(problem, jzot.d_init(problem))):
        with pytest.raises(ValueError, match=f"update cannot keep to {name}"):
            step(problem)


def test_a_bad_start():
    problem, zeros = base(totals=[Total([0, 1, 1], floor=0)]), np.zeros(3)
    for others, message in (
        ((), "of 0 totals"),
        ([zeros], "has 2 groups"),
        ([[0, nan]], r"init\[1\]\[0\]\[1\] is nan"),
    ):
        with pytest.raises(ValueError, match=message):
            solve(problem, init=(zeros, others))
    with pytest.raises(TypeError, match="the second a tuple of vectors"):
        solve(problem, init=(zeros, np.zeros(2)))
    assert jax.eval_shape(lambda: solve(base(), init=(zeros, ()))).totals == ()
