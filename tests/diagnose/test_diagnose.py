"""`diagnose`, against SciPy's linear programs."""

import copy
import pickle

import jax
import numpy as np
import pandas as pd
import pytest
import scipy.optimize
from contract.corpus import limited_problem
from support import base, close, in_form, inf, nan, small

from jzot import Diagnosis, Sparse, diagnose


def test_the_papers_example():
    report = diagnose(small([[0, 0], [0, inf]], [1, 2], [1, 2], gamma=inf))
    assert (report.feasible, report.shortfall, list(report.sources), list(report.targets)) == (False, 1, [1], [0])
    assert "mass of 1 cannot be placed" in str(report) and "source 1, which can reach only target 0" in str(report)


def test_a_pair_forced_to_zero():
    report = diagnose(small([[0, 0], [inf, 0]], [0.5, 0.5], [0.5, 0.5]))
    assert report.feasible and report.forced_zero.tolist() == [[0, 1]] and "pair (0, 1)" in str(report)


def test_unequal_totals_and_sources_with_no_target():
    assert diagnose(small([[0, 0]], [1], [1, 2])).unfilled == 2
    report = diagnose(small([[0, 0], [inf, inf]], [1, 3], [2, 2]))
    assert (report.shortfall, list(report.sources), list(report.targets)) == (3, [1], [])


def test_rounding_is_no_shortfall():
    assert diagnose(small(np.zeros((3, 2)), np.float32([1 / 3] * 3), np.float32([0.1, 0.9]))).feasible


@pytest.mark.parametrize("form", ["dense", "sparse"])
@pytest.mark.parametrize("capped", [False, True])
def test_against_linear_programs(form, capped):
    rng, outcomes = np.random.default_rng(0), set()
    for _ in range(40):
        allowed = rng.random((6, 4)) < 0.5
        plan = rng.integers(0, 3, (6, 4)) * (allowed | (rng.random((6, 4)) < 0.1)) * 0.1
        source, room = plan.sum(1), plan.sum(0) + capped * rng.integers(0, 2, 4) * 0.1
        problem = small(np.zeros((6, 4)), source, np.ones(4) if capped else room, allowed=allowed)
        report = diagnose(in_form(problem.replace(capacity=room if capped else None), form))

        pairs = np.argwhere(allowed)
        rows, columns = np.arange(6)[:, None] == pairs[:, 0], np.arange(4)[:, None] == pairs[:, 1]
        placed = -scipy.optimize.linprog(-np.ones(len(pairs)), np.r_[rows, columns], np.r_[source, room]).fun
        close(report.shortfall, source.sum() - placed, 1e-9)
        close(source[report.sources].sum() - room[report.targets].sum(), report.shortfall, 1e-9)
        assert set(report.targets) == set(np.flatnonzero(allowed[report.sources].any(0)))
        if report.feasible:
            most = [-scipy.optimize.linprog(-unit, columns, room, rows, source).fun for unit in np.eye(len(pairs))]
            assert sorted(report.forced_zero.tolist()) == pairs[np.array(most) < 1e-9].tolist()
        outcomes.add(report.feasible)
    assert outcomes == {False, True}


@pytest.mark.parametrize("scale", [1e-200, 1, 1e200])
def test_a_small_shortfall_at_any_scale(scale):
    report = diagnose(small([[0, 0], [0, inf]], scale * np.array([1, 1 + 1e-8]), scale * np.array([1, 1 + 1e-8])))
    close(report.shortfall / scale, 1e-8, 1e-14)


def test_refusals():
    with pytest.raises(TypeError, match="outside jit"):
        jax.jit(diagnose)(base())
    with pytest.raises(ValueError, match=r"source\[0\] is nan"):
        diagnose(base(source=[nan, 1, 1]))


def as_sparse(problem):
    rows, columns = np.divmod(np.random.default_rng(0).permutation(24), 4)
    per_pair = {name: getattr(problem, name) for name in ("allowed", "pair_capacity")}
    per_pair = {name: np.asarray(value)[rows, columns] for name, value in per_pair.items() if value is not None}
    return problem.replace(cost=Sparse(rows, columns, np.zeros(24), (6, 4)), **per_pair)


def least_and_most(mass, gamma, floor, capacity):
    mass, exact = np.asarray(mass), np.asarray(gamma) == inf
    least = np.maximum(mass * exact, 0 if floor is None else np.asarray(floor))
    most = np.minimum(np.where(exact, mass, 99), 99 if capacity is None else np.asarray(capacity))
    return least * (mass > 0), most * (mass > 0)


@pytest.mark.slow
@pytest.mark.parametrize("form", [lambda problem: problem, as_sparse], ids=["dense", "sparse"])
def test_limits_against_linear_programs(form):
    rng, outcomes = np.random.default_rng(1), set()
    for _ in range(120):
        problem = limited_problem(rng)
        report = diagnose(form(problem))
        source = least_and_most(problem.source, problem.source_gamma, problem.source_floor, problem.source_capacity)
        target = least_and_most(problem.target, problem.gamma, problem.floor, problem.capacity)
        limit = np.asarray(problem.allowed) * np.fmin(
            99, 99 if problem.pair_capacity is None else problem.pair_capacity
        )
        totals = np.r_[np.kron(np.eye(6), np.ones(4)), np.kron(np.ones(6), np.eye(4))]

        def largest(weights, least, most, totals=totals, limit=limit):
            bounds = np.c_[np.zeros(24), limit.ravel()]
            result = scipy.optimize.linprog(-weights, np.r_[totals, -totals], np.r_[most, -least], bounds=bounds)
            return -result.fun if result.success else None

        least, most = np.concatenate([source, target], axis=1)
        assert report.feasible == (largest(np.ones(24), least, most) is not None)
        placed = largest(np.ones(24), np.zeros(10), np.r_[np.minimum(*source), target[1]])
        supplied = largest(np.ones(24), np.zeros(10), np.r_[source[1], np.minimum(*target)])
        close((report.shortfall, report.unfilled), (source[0].sum() - placed, target[0].sum() - supplied), 1e-9)

        if report.feasible:
            units = np.eye(24)[limit.ravel() > 0]
            forced = np.argwhere(limit)[[largest(unit, least, most) < 1e-9 for unit in units]]
            assert sorted(report.forced_zero.tolist()) == forced.tolist()
        elif (least <= most + 1e-9).all():
            # The bottleneck is a proof: it lacks just that mass, and the pairs that it names are its only way out.
            sides = [(report.sources, source, 0), (report.targets, target, 1)][:: 1 if report.shortfall else -1]
            (needy, (need, _), axis), (full, (_, room), _) = sides
            lack = need[needy].sum() - room[full].sum() - limit[tuple(report.full_pairs.T)].sum()
            close(lack, report.shortfall or report.unfilled, 1e-9)
            ways_out = [
                pair for pair in np.argwhere(limit).tolist() if pair[axis] in needy and pair[1 - axis] not in full
            ]
            assert sorted(report.full_pairs.tolist()) == ways_out
        outcomes.add((report.shortfall > 0, report.unfilled > 0))
        outcomes |= {name for name in ("full_pairs", "forced_zero") if getattr(report, name).size}
    assert len(outcomes) == 6


@pytest.mark.parametrize(
    ("limits", "text"),
    [
        (
            {"pair_capacity": 0.2},
            "A source mass of 0.1 cannot be placed. The bottleneck is source 2, which can use only the full pairs "
            "(2, 1), (2, 2). Allow more pairs, or raise pair_capacity, or make source_gamma finite.",
        ),
        (
            {"pair_capacity": 0.3, "capacity": [9, 0.1, 9]},
            "source 2, which can reach only target 1, with too little room, apart from the full pair (2, 2). "
            "Allow more pairs, or raise pair_capacity, or raise capacity, or",
        ),
        (
            {"floor": [0.6, 0, 0]},
            "A target mass of 0.1 cannot be supplied. The bottleneck is target 0, which can draw on only sources 0, 1, "
            "with too little to give. Lower floor, or allow more pairs, or make source_gamma finite.",
        ),
        ({"source_capacity": 0.4}, "0.1 cannot be placed. Even alone, source 2 would break a limit."),
        ({"floor": [0.5, 0, 0]}, "Feasible: some plan meets every exact mass and limit. Every such plan leaves pairs"),
    ],
)
def test_the_bottleneck_in_words(limits, text):
    assert text in str(diagnose(base(**limits)))


@pytest.mark.parametrize(
    ("changes", "advice"),
    [
        ({"floor": [4, 4]}, "Lower floor, or make source_gamma finite."),
        ({"floor": [4, 0], "source_gamma": 1, "source_capacity": 1}, "Lower floor, or raise source_capacity."),
        ({"floor": [4, 0], "source_gamma": 1, "pair_capacity": 1}, "Lower floor, or raise pair_capacity."),
        ({"floor": [4, 0], "gamma": [inf, 1]}, "Lower floor, or make gamma finite."),
        ({"source_floor": 3, "source_gamma": 1, "capacity": 1}, "Lower source_floor, or raise capacity."),
        ({"source_capacity": 2}, "Raise source_capacity, or make source_gamma finite."),
        ({"capacity": 2}, "Raise capacity, or make source_gamma finite."),
        ({"capacity": 9, "gamma": [inf, 1], "target": [7, 1]}, "Make source_gamma finite, or make gamma finite."),
        ({"target": [1, 1], "source_gamma": 1}, "Give source and target the same total."),
        ({"allowed": np.eye(2), "target": [4, 2], "source_gamma": 1}, "Allow more pairs."),
    ],
)
def test_the_advice_names_only_what_holds_the_bottleneck_back(changes, advice):
    assert str(diagnose(small(np.zeros((2, 2)), [2, 4], [3, 3]).replace(**changes))).endswith(f". {advice}")


def test_a_source_that_may_go_short_needs_only_its_floor():
    problem = base(capacity=0.1, source_gamma=1)
    close(diagnose(problem).shortfall, 0.7, 1e-12)
    assert diagnose(problem.replace(source_gamma=[1, 1, 1])).feasible
    assert diagnose(problem.replace(source_floor=0.1)).feasible
    close(diagnose(problem.replace(source_floor=0.11)).shortfall, 0.03, 1e-12)


@pytest.mark.parametrize(("dtype", "village"), [(np.float32, 1), (np.float64, 1e-6), (np.float64, 1e-30)])
def test_a_village_counts_among_cities(dtype, village):
    problem = small(dtype([[0, 0], [inf, 0]]), dtype([5e6, village]), dtype([1, 1]), source_floor=0)
    assert diagnose(problem.replace(capacity=[inf, 2 * village], floor=[0, 2 * village])).feasible
    report = diagnose(problem.replace(capacity=[inf, village / 2]))
    assert not report.feasible and report.sources.tolist() == [1]


def test_a_small_floor_is_not_forced_to_zero():
    masses = np.float32([1e6 + 1]), np.float32([1e6, 1])
    report = diagnose(small(np.zeros((1, 2), np.float32), *masses, gamma=[inf, 0], floor=[0, 1]))
    assert report.feasible and not report.forced_zero.size


def test_rounding_breaks_no_limit():
    thirds = np.float32([1 / 3] * 3)
    problem = small(
        np.zeros((3, 2), np.float32), thirds, np.float32([1, 1]), pair_capacity=1 / 6, source_capacity=1 / 3
    )
    assert diagnose(problem.replace(floor=0.5, capacity=0.5)).feasible


def test_the_bottleneck_goes_by_its_labels():
    cost = pd.DataFrame([[0, 0], [0, 0]], index=["van", "bus"], columns=["noon", "night"])
    report = diagnose(small(cost, [1, 4], [1, 1], pair_capacity=2, capacity=[9, 1]))
    assert (report.sources.tolist(), report.targets.tolist(), report.full_pairs.tolist()) == ([1], [1], [[1, 0]])
    assert "source 'bus', which can reach only target 'night'" in str(report) and "('bus', 'noon')" in str(report)


def test_pickles():
    report = diagnose(base(pair_capacity=0.2))
    assert str(pickle.loads(pickle.dumps(report))) == str(copy.deepcopy(report)) == str(report)

    old = object.__new__(Diagnosis)
    vars(old).update(feasible=False, shortfall=1.0, sources=np.array([1]), targets=np.array([0]), unfilled=1.0)
    vars(old).update(forced_zero=np.zeros((0, 2), int), _capped=False)
    loaded = pickle.loads(pickle.dumps(old))
    assert loaded.full_pairs.shape == (0, 2) and str(loaded) == (
        "Infeasible: no plan meets both marginals. A source mass of 1 cannot be placed. The bottleneck is source 1, "
        "which can reach only target 0, with too little room. A target mass of 1 cannot be supplied. "
        "Allow more pairs, or use a finite gamma."
    )


@pytest.mark.parametrize(("supply", "wanted"), [(1e-2, 2e-2), (2e-2, 1e-2)])
def test_a_village_counts_among_cities_with_no_limits_given(supply, wanted):
    masses = np.float32([[1e4, supply], [1e4, wanted]])
    report = diagnose(small(np.float32([[0, inf], [inf, 0]]), *masses, gamma=inf))
    assert not report.feasible
    close(report.shortfall + report.unfilled, 1e-2, 1e-8)
