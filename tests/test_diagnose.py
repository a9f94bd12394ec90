"""`diagnose`, against SciPy's linear programs."""

import jax
import numpy as np
import pytest
import scipy.optimize
from support import base, close, in_form, inf, nan, small

from jzot import diagnose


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
