"""Equal masses and a small epsilon, where the plan falls into blocks that exchange next to no mass."""

import contextlib
import dataclasses

import jax
import numpy as np
import pytest
import stress
import stress_derivatives
import workloads
from contract.programs import Gradient, arguments_of, gradient_of, solved
from differences import slope
from grouped import overlapping
from precise import Reference
from support import SWAP, by_anderson, close, inf, random_problem, small

from jzot import Problem
from jzot._derivatives import weak_links


def right_or_nan(found, expected):
    return not (abs(found - expected) > 0.01 * abs(expected).max()).any()


SINGLE, DOUBLE = Gradient("flexible", "float32"), Gradient("flexible", "float64")


@pytest.mark.parametrize(
    ("program", "sharpest"), [(SINGLE, 0.2), pytest.param(DOUBLE, 0.05, marks=pytest.mark.slow)], ids=str
)
def test_mass_crosses_a_weak_link_whole(program, sharpest):
    for epsilon in (1.0, 0.2, 0.1, 0.07, 0.05, 0.03, 0.01, 1e-3):
        problem = small(SWAP, [0.5, 0.5], [0.5, 0.5], epsilon=epsilon, gamma=inf)
        found = gradient_of(problem, program, plan=[[0, 1], [0, 1]])[0]["target"][:2] @ [-1, 1]
        assert abs(found - 1) < 0.01 or (np.isnan(found) and epsilon < sharpest)
    assert np.isnan(found)


def test_only_what_depends_on_a_weak_link_is_nan():
    """Two sharp pairs that must be met exactly lie beside a soft block."""
    cost = np.full((4, 4), inf)
    cost[:2, :2], cost[2:, 2:] = 40 * SWAP, SWAP
    problem = small(cost, np.ones(4), np.ones(4), gamma=inf)
    gradient, _ = gradient_of(problem, SINGLE, transport_cost=1)
    assert np.isfinite(gradient["cost"]).all() and np.isfinite(gradient["epsilon"])
    assert np.isnan(gradient["target"][:2]).all()
    of_potentials = [gradient_of(problem, SINGLE, target_potential=unit)[0]["cost"] for unit in np.eye(4)]
    assert [np.isnan(each).any() for each in of_potentials] == [True, True, False, False]


@pytest.mark.parametrize("name", ["cost", "prior", "target", "source_gamma", "floor", "pair_capacity"])
def test_only_a_gradient_in_a_mass_a_gamma_or_a_limit_is_polished(name, monkeypatch):
    monkeypatch.setattr(weak_links, "polish", None)
    problem = random_problem(m=33, floor=0.1, pair_capacity=9, source_gamma=2)
    gradient = jax.grad(lambda value: by_anderson(problem.replace(**{name: value})).plan[0, 0])
    with contextlib.nullcontext() if name in ("cost", "prior") else pytest.raises(TypeError, match="not callable"):
        jax.eval_shape(gradient, getattr(problem, name))


def test_the_objectives_gradient_under_a_huge_gamma():
    for gamma in (1e3, 1e4, 1e5, 1e6, 1e7):
        problem = Problem(**workloads.clouds(30, 20, 0.5, gamma))
        found, expected = gradient_of(problem, SINGLE, objective=1)[0]["source"][:30], solved(problem).source_potential
        assert right_or_nan(found, expected) and (gamma > 1e4 or np.isfinite(found).all())


def test_the_reference_agrees_with_differences():
    """It starts away from the optimum. Every kind of limit binds, and so do some groups."""
    arguments, rng = arguments_of(problem := overlapping(3, 0.3, 30)), np.random.default_rng(0)
    near = dataclasses.replace(solution := solved(problem), source_potential=solution.source_potential + 0.01)
    reference, weights = Reference(arguments, near), rng.normal(size=problem.shape)
    close(reference.plan, solution.plan)
    gradient = reference.gradient(weights)

    def loss(changes):
        return np.vdot(solved(stress.problem_of(arguments | changes), tol=1e-14).plan, weights)

    for name in ("cost", *stress_derivatives.MASSES):
        direction = rng.normal(size=arguments[name].shape) * arguments[name]
        close(np.vdot(gradient[name], direction), slope(loss, {name: arguments[name]}, {name: direction}, 1e-6), 1e-5)
    first, *others = arguments["totals"]
    for name in ("floor", "capacity"):
        expected = slope(lambda bound: loss({"totals": [first | bound, *others]}), {name: first[name]}, {name: 1}, 1e-6)
        close(gradient[f"totals[0].{name}"].sum(), expected, 1e-5)
    assert gradient["totals[0].floor"].any() or gradient["totals[0].capacity"].any()
