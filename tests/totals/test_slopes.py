"""Derivatives under totals, beyond those that the contract checks."""

import functools

import families
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from contract.programs import Gradient, cropped, gradient_of, solved
from differences import slope
from grouped import in_lines, sums_of
from precise import Reference
from support import SWAP, close, dense, inf

from jzot import Problem, Total, solve

slow = pytest.mark.slow
SINGLE, DOUBLE = Gradient("everything", "float32"), Gradient("everything", "float64")


def probes(problem, fields, **options):
    """One fixed projection of each field."""
    solution = solve(problem, tol=1e-13, **options)
    flat = (jnp.concatenate(list(map(jnp.ravel, jax.tree.leaves(dense(getattr(solution, name)))))) for name in fields)
    return jnp.stack([values @ np.cos(np.arange(values.size)) / values.size**0.5 for values in flat])


def test_the_slope_of_the_objective_in_a_bound_is_its_potential():
    gradient, solution = gradient_of(in_lines(), DOUBLE, objective=1)
    for total, potential in zip(gradient["totals"], solution.total_potentials, strict=True):
        close((total["floor"], total["capacity"]), (potential.clip(0), potential.clip(None, 0)), 1e-9)
    assert {-1, 1} <= set(np.sign(np.concatenate(solution.total_potentials)).tolist())


@slow
def test_forward_mode_and_second_derivatives():
    problem = in_lines()
    direction = np.random.default_rng(0).normal(size=problem.shape)

    def along(t):
        moved = problem.replace(cost=problem.cost + t * direction, epsilon=0.3 + t / 10)
        return probes(moved, ("plan", "objective"), autodiff="forward")

    def with_slope(t):
        return jax.jvp(along, (t,), (1.0,))

    run = jax.jit(lambda t: jax.jvp(with_slope, (t,), (1.0,)))
    close(run(0.0)[1], slope(lambda t: run(t)[0], 0.0, 1.0), 1e-6)


@slow
def test_bounds_that_repeat_each_other_under_vmap():
    """A third margin leaves the potentials free to float, and yet the plan has its derivatives."""
    rng = np.random.default_rng(0)
    table, change, kind = rng.random((2, 30, 20)) + 0.2, rng.normal(size=(30, 20)), rng.integers(0, 4, (30, 20))
    members, cost = kind == np.arange(4)[:, None, None], rng.random((30, 20))

    def loss(t, table):
        table = (table + t * change).astype(t.dtype)
        totals = [Total(kind, exactly=(members * table[None]).sum((1, 2)))]
        moved = (cost + t * change).astype(t.dtype)
        return (
            solve(Problem(moved, table.sum(1), table.sum(0), epsilon=0.2, gamma=inf, totals=totals)).plan ** 2
        ).sum()

    def raked(t, table):
        table, plan = table + t * change, np.exp(-(cost + t * change) / 0.2)
        for groups in [*np.indices(plan.shape), kind] * 300:
            plan *= (sums_of(table, groups, 1, 30) / sums_of(plan, groups, 1, 30).clip(1e-300))[groups]
        return (plan**2).sum()

    found = jax.jit(jax.vmap(jax.grad(loss)))(np.zeros(2, np.float32), table)
    expected = [slope(functools.partial(raked, table=each), 0.0, 1.0) for each in table]
    np.testing.assert_allclose(found, expected, rtol=2e-3)


@pytest.mark.parametrize(("program", "resolved"), [(DOUBLE, 16), pytest.param(SINGLE, 8, marks=slow)], ids=str)
def test_a_slope_across_a_weak_link_is_right_or_nan(program, resolved):
    def in_bound(epsilon, **cotangents):
        problem = Problem(SWAP, [0.5, 0.5], [1, 1], epsilon=epsilon, gamma=0, totals=[Total([-1, 0], exactly=0.5)])
        total = gradient_of(problem, program, **cotangents)[0]["totals"][0]
        return total["floor"][0] + total["capacity"][0]

    slopes = np.array([in_bound(epsilon, plan=[[0, 1], [0, 1]]) for epsilon in np.geomspace(0.5, 1e-3, 40)])
    assert np.all(np.isnan(slopes) | (abs(slopes - 1) < 0.01))
    assert np.isnan(slopes[-1]) and not np.isnan(slopes[:resolved]).any()


@slow
@pytest.mark.parametrize("seed", [3, 17, 18])
def test_a_target_that_underflows_does_not_drown_the_others(seed):
    """Its own potential's gradient may be NaN, but not those of the targets that hold the mass."""
    arguments = families.draw("gamma_per_target", seed, np.float32)
    solution = cropped(SINGLE.solve(padded := SINGLE.padded(arguments)), arguments)
    heavy = solution.target_marginal > solution.target_marginal.max() / 100
    weights = heavy * np.cos(np.arange(20))
    found = SINGLE.pull_back(padded, {"target_potential": weights})[1]["cost"][:, :20]
    expected = Reference(arguments, solution).gradient(0, weights)["cost"]
    assert not heavy.all()
    close(found, expected, abs(expected).max() / 100)


@slow
def test_a_potential_that_stays_at_0_has_no_slope_beside_tiny_targets():
    arguments = families.draw("gamma_per_target", 17, np.float32)
    free = (arguments["gamma"] == 0).astype(np.float32)
    assert free.any() and not SINGLE.pull_back(SINGLE.padded(arguments), {"target_potential": free})[1]["cost"].any()


def test_components_that_each_have_a_constant_of_their_own():
    """Differences of potentials within one, and changes that keep each in balance, have one right slope."""
    allowed, cost = np.kron(np.eye(2), np.ones((2, 2))) > 0, np.random.default_rng(0).random((4, 4))
    direction = {"cost": cost, "source": np.array([1, 0, 0, 2]), "target": np.array([0, 1, 2, 0])}
    weights = {"target_potential": np.array([1, -1, -2, 2]), "plan": np.cos(np.arange(16)).reshape(4, 4)}
    totals = [Total(0, weights=cost, capacity=5.9)]
    problem = Problem(cost, [1.0, 2, 3, 4], [2.0, 1, 5, 2], epsilon=0.5, gamma=inf, allowed=allowed, totals=totals)

    def loss(changes):
        solution = solved(problem.replace(**changes), tol=1e-13)
        return sum(np.vdot(getattr(solution, name), each) for name, each in weights.items())

    gradient, solution = gradient_of(problem, DOUBLE, 1e-13, **weights)
    assert solution.converged and solution.total_potentials[0][0] < 0
    found = sum(np.vdot(gradient[name][(np.s_[:4],) * each.ndim], each) for name, each in direction.items())
    close(found, slope(loss, {name: getattr(problem, name) for name in direction}, direction), 1e-6)
