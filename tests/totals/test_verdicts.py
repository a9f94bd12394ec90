"""A total is met whatever the offset of its weights, and INFEASIBLE is a proof."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import SWAP, close, in_form, inf, small

from jzot import ConvergenceWarning, Status, Total, diagnose, log_plan, solve

LEVELS = np.arange(5.0)


def with_mean(offset, groups=0, **options):
    total = Total(groups, weights=offset + LEVELS, exactly=4 * (offset + 2.5))
    return small(np.zeros((4, 5)), np.ones(4), np.ones(5), **{"gamma": 0, "totals": [total]} | options)


@pytest.mark.parametrize("form", ["dense", *(pytest.param(f, marks=pytest.mark.slow) for f in ("sparse", "pairwise"))])
def test_an_offset_of_the_weights_changes_nothing(form, float32):
    def solved(offset):
        total = Total(0, weights=(offset + LEVELS)[None], exactly=4 * (offset + 2.5))
        return solve(in_form(with_mean(0, totals=None), form).replace(totals=[total]))

    plain, shifted = solved(0), solved(1e5)
    close(
        np.float64(shifted.target_marginal) @ (1e5 + LEVELS) / np.float64(shifted.target_marginal).sum(),
        100_002.5,
        1e-4,
    )
    close((shifted.target_marginal, shifted.total_potentials), (plain.target_marginal, plain.total_potentials), 1e-4)
    close(shifted.totals[0], [400_010], 0.04)
    close(shifted.source_potential, plain.source_potential - 1e5 * shifted.total_potentials[0], 0.01)


@pytest.mark.slow
def test_whole_targets_carry_the_offset_too():
    def problem_at(offset, bound):
        total = Total([0, 0, 0, 0, -1], weights=offset + np.arange(4.0)[:, None], exactly=4 * offset + bound)
        return small(np.zeros((4, 5)), np.full(4, 1.25), np.ones(5), gamma=inf, totals=[total])

    def objective(offset, bound):
        return (solution := solve(problem_at(offset, bound))).objective, solution

    (plain, first), (shifted, solution) = (jax.jit(jax.grad(objective, 1, has_aux=True))(x, 6.8) for x in (0.0, 1e7))
    close((shifted, solution.plan, solution.target_potential.mean()), (plain, first.plan, 0), 1e-6)
    close(np.exp(log_plan(problem_at(1e7, 6.8), solution)), solution.plan)
    assert solve(problem_at(1e7, 6.8), init=(solution.target_potential, solution.total_potentials)).iterations <= 3


@pytest.mark.slow
def test_an_offset_that_cannot_come_off_is_met_or_not_converged():
    """The capacities fix the mass. In float32 the sum then has too few digits."""
    limits = {"source_gamma": 0, "source_floor": 1, "source_capacity": 1}
    close(solve(with_mean(1e5, **limits)).target_marginal @ LEVELS, 10, 1e-3)
    with jax.enable_x64(False):
        for problem in (with_mean(1e5, **limits), with_mean(8e6, **limits | {"source_gamma": inf})):
            with pytest.warns(ConvergenceWarning):
                solve(problem, max_iter=3000)


def with_an_unbounded_source(weights, floor, capacity=inf):
    totals = [Total(0, weights=weights, floor=floor), Total([[-1], [0]], capacity=capacity)]
    return small(SWAP, [1, 1], [1, 1], source_gamma=1, source_capacity=[1, inf], totals=totals)


@pytest.mark.parametrize("light", [1e-2, 1e-4, 1e-6])
def test_a_source_without_a_bound_may_ship_any_amount(light):
    solution = solve(with_an_unbounded_source([[1, 1], [light, light]], 5.0))
    assert solution.converged and solution.source_marginal[1] == pytest.approx(4 / light, 1e-6)


def test_a_conflict_is_still_proved_beside_such_a_source():
    for weights, capacity in (([[1, 1], [0, 0]], inf), ([[1, 1], [1, 0.5]], 3.0), ([[1, 1], [-1, -1]], inf)):
        problem = with_an_unbounded_source(np.float64(weights), 5.0, capacity)
        assert jax.jit(solve)(problem).status == Status.INFEASIBLE and not diagnose(problem).feasible


def test_a_capacity_of_0_has_a_price():
    """It is infinite. A limit that is a parameter times 0 must still not spoil that parameter's gradient."""

    def objective(limits, scale):
        totals = [Total([0, 1, 1], capacity=scale * limits[:2])]
        cost = [[0, 1, 2], [1, 0, 1]]
        return solve(small(cost, [1, 1], [1] * 3, epsilon=0.5, gamma=0, capacity=limits[2:], totals=totals)).objective

    gradient = jax.jit(jax.grad(objective, (0, 1)))
    slopes, in_scale = gradient(jnp.array([0.0, 5, 9, 9, 0]), 1.0)
    assert (slopes < -1e100).tolist() == [True, False, False, False, True] and in_scale == 0
    assert gradient(jnp.array([1e-6, 5, 9, 9, 1e-6]), 1.0)[0][::4].max() < -5
