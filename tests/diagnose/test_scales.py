"""`diagnose` where sizes differ by many decades. Each problem is feasible or not by construction."""

import numpy as np
import pytest
import scipy.optimize
from support import inf, small

from jzot import Sparse, Total, diagnose

both_precisions = pytest.mark.parametrize("dtype", [np.float32, np.float64])


def free(source, target, dtype=np.float32, **options):
    """With no cost, and with targets that take anything unless the options say otherwise."""
    cost = np.zeros((len(source), len(target)), dtype)
    return small(cost, dtype(source), dtype(target), **{"gamma": 0} | options)


@pytest.mark.parametrize("idle", [1e9, 1e30])
def test_an_idle_limit_hides_no_conflict(idle):
    report = diagnose(free([3], [1] * 8, capacity=idle, totals=[Total(0, capacity=1)]))
    assert not report.feasible and report.missed == pytest.approx(2)
    assert "misses by 2 in all. These limits conflict: group 0 of totals[0]; source 0. Loosen" in str(report)


@pytest.mark.parametrize("heavy", [1e8, 1e12, 1e20])
def test_a_heavy_weight_hides_no_light_one(heavy):
    report = diagnose(free([1], [1, 1], totals=[Total(0, weights=[heavy, 1], capacity=0.5)]))
    assert not report.feasible and report.missed == pytest.approx(0.5) and report.sources.tolist() == [0]
    report = diagnose(free([1], [1, 1], totals=[Total(0, weights=[heavy, 1], capacity=2)]))
    assert report.feasible and not report.forced_zero.size


def test_a_light_weight_meets_a_floor_if_nothing_bounds_its_source():
    total = Total(0, weights=[[1, 1], [1e-4, 1e-4]], floor=5)
    problem = small(1 - np.eye(2), [1, 1], [1, 1], source_gamma=1, source_capacity=[1, inf], totals=[total])
    assert diagnose(problem).feasible
    assert diagnose(problem.replace(source_capacity=[1, 3e4])).missed == pytest.approx(1)


@pytest.mark.parametrize("limit", ["capacity", "source_capacity", "pair_capacity"])
def test_a_conflict_is_not_lost_in_huge_sums_that_cancel(limit):
    for seed in range(12):
        rng = np.random.default_rng(seed)
        weights = np.float32(rng.integers(1, 5, (3, 4)) * rng.choice([-1, 1], (3, 4)))
        weights[0, :2] = 1, -1
        totals = [Total(0, weights=weights, floor=1), Total(0, weights=weights, capacity=0.5)]
        report = diagnose(free([1] * 3, [1] * 4, source_gamma=0, totals=totals, **{limit: 10 ** (4 + seed / 2)}))
        assert report.missed == pytest.approx(0.5, rel=1e-4)


@both_precisions
@pytest.mark.parametrize("centres", [(0.3, 0.7), (0.25, 0.6), (0.5, 0.4)])
def test_the_tails_of_histograms(dtype, centres):
    bins = np.linspace(0, 1, 20)
    source, target = (mass / mass.sum() for mass in np.exp(-(((bins - np.c_[list(centres)]) / 0.05) ** 2) / 2))
    problem, distance = free(source, target, dtype, gamma=inf), abs(bins - bins[:, None])
    for totals in (None, Total(0, capacity=2), Total(0, weights=distance, exactly=source @ distance @ target)):
        rows, columns = (report := diagnose(problem.replace(totals=totals))).forced_zero.T
        # A subnormal mass counts as 0.
        assert report.feasible and (np.minimum(source[rows], target[columns]) < np.finfo(dtype).tiny).all()
    tail = np.where(np.arange(20) == 16, 0, -1)[:, None]
    report = diagnose(problem.replace(totals=Total(tail, capacity=source[16] / 2)))
    assert report.missed / source[16] == pytest.approx(0.5, rel=1e-4)


@pytest.mark.parametrize("cost", [np.full((2, 2), inf), Sparse(np.zeros(0, int), np.zeros(0, int), [], (2, 2))])
def test_no_allowed_pair(cost):
    problem = small(cost, [1, 1], [1, 1], source_gamma=1, pair_floor=0.1)
    assert diagnose(problem).feasible and diagnose(problem.replace(totals=Total(0, capacity=1))).feasible
    assert diagnose(problem.replace(totals=Total(0, floor=3))).missed == pytest.approx(3)


@pytest.mark.parametrize(("dtype", "offset"), [(np.float32, 1e5), (np.float32, -5e5), (np.float64, 1e12)])
@pytest.mark.parametrize("exact", ["sources", "targets", "a total"])
def test_a_total_holds_to_the_spread_of_its_weights(dtype, offset, exact):
    def with_mean(mean):
        weights, bound = dtype(offset + np.arange(5)), dtype(4 * (offset + mean))
        if exact == "targets":
            total = Total(0, weights=weights[:, None], exactly=bound)
            return diagnose(free([1] * 5, [1] * 4, dtype, gamma=inf, source_gamma=0, totals=total))
        totals = [Total(0, weights=weights, exactly=bound), Total(0, exactly=4)]
        options = {"totals": totals[:1]} if exact == "sources" else {"totals": totals, "source_gamma": 0}
        return diagnose(free([1] * 4, [1] * 5, dtype, **options))

    assert with_mean(2.5).feasible and not with_mean(2.5).forced_zero.size
    assert len(with_mean(4).forced_zero) == 16
    report = with_mean(4.5)
    assert not report.feasible and all(groups.tolist() == [0] for groups in report.groups)
    if exact != "a total":
        assert report.missed == pytest.approx(2) and getattr(report, exact).tolist() == [0, 1, 2, 3]


@both_precisions
@pytest.mark.parametrize("limits", ["none", "floor", "total"])
def test_a_hamlet_counts_beside_the_rounding_of_cities(dtype, limits):
    """The margins of a table repeat each other. Its last two sources reach only its last two targets."""
    for seed in range(10):
        rng = np.random.default_rng(seed)
        plan, allowed, groups = np.zeros((8, 8)), np.ones((8, 8), bool), rng.integers(0, 3, (8, 8))
        plan[:6, :6], plan[6:, 6:] = rng.random((6, 6)) * 10.0 ** (3 + 2 * seed), rng.uniform(0.5, 1, (2, 2))
        allowed[6:, :6], groups[6:] = False, 3
        for excess in (0, 0.1):
            source, sums = plan.sum(1), np.bincount(groups.ravel(), plan.ravel())
            (sums[3:] if limits == "total" else source[6:])[:] *= 1 + excess
            options = {"none": {}, "floor": {"floor": 0}, "total": {"totals": Total(groups, exactly=dtype(sums))}}
            report = diagnose(free(source, plan.sum(0), dtype, gamma=inf, allowed=allowed, **options[limits]))
            assert report.feasible == (not excess)
            rounding = 2 * np.finfo(dtype).eps * (plan[report.sources].sum() + plan[:, report.targets].sum())
            assert report.missed + report.shortfall == pytest.approx(excess * plan[6:].sum(), rel=1e-4, abs=rounding)
            assert not excess or (3 in report.groups[0] if limits == "total" else {6, 7} <= set(report.sources))


@both_precisions
def test_weights_of_both_signs_over_many_decades_in_any_unit(dtype):
    """Two totals hold at a hidden plan. A third has the same weights as the first, and may contradict it."""
    for seed in range(25):
        rng = np.random.default_rng(seed)
        plan = 10 ** (rng.uniform(-10, 10) + rng.uniform(-7, 7, (4, 1)) + rng.random((4, 5)))
        weights = rng.choice([-1, 1], (2, 4, 5)) * 10 ** (rng.uniform(-8, 8) + rng.uniform(-6, 6, (2, 4, 5)))
        totals = [Total(0, weights=dtype(each), exactly=dtype((each * plan).sum())) for each in weights]
        problem = free(plan.sum(1), plan.sum(0), dtype, gamma=inf, totals=totals)
        report = diagnose(problem)
        assert report.feasible and not report.forced_zero.size
        margin = abs(weights[0]).max(axis=1) @ plan.sum(1) / 100
        clash = Total(0, weights=dtype(weights[0]), floor=dtype((weights[0] * plan).sum() + margin))
        assert not diagnose(problem.replace(totals=[*totals, clash])).feasible


def spoil(monkeypatch, change, calls):
    linprog, results = scipy.optimize.linprog, []

    def spoiled(*arguments, **options):
        results.append(result := linprog(*arguments, **options))
        if len(results) <= calls:
            change(result)
        return result

    monkeypatch.setattr(scipy.optimize, "linprog", spoiled)
    return results


def no_move(result):
    result.x *= 0


def false_prices(result):
    result.x *= 0
    result.eqlin.marginals[:] = 1


def failure(result):
    result.success = False


@pytest.mark.parametrize("change", [no_move, false_prices, failure])
@pytest.mark.parametrize(("mean", "missed"), [(1.25, 0), (2.5, 0.5)])
def test_a_wrong_answer_of_highs_is_not_believed(monkeypatch, change, mean, missed):
    spoil(monkeypatch, change, calls=2)
    report = diagnose(free([1], [1] * 3, np.float64, totals=Total(0, weights=[0, 1, 2], exactly=mean)))
    assert report.feasible == (not missed) and report.missed == pytest.approx(missed)


def test_no_verdict_without_a_plan_or_a_proof(monkeypatch):
    spoil(monkeypatch, failure, calls=inf)
    with pytest.raises(ValueError, match="neither a plan that meets the totals nor a proof"):
        diagnose(free([1], [1, 1], totals=Total(0, floor=2)))


@pytest.mark.parametrize(("share", "programs"), [(0.3, 2), (0.001, 1)])
def test_an_ordinary_problem_takes_one_program_and_one_more_for_its_zeros(monkeypatch, share, programs):
    results, (plan, weights) = spoil(monkeypatch, failure, calls=0), np.random.default_rng(0).random((2, 12, 9))
    budget = Total(0, weights=weights, capacity=share * plan.sum())
    report = diagnose(free(plan.sum(1), plan.sum(0), gamma=inf, totals=budget))
    assert report.feasible == (share == 0.3) and len(results) == programs
