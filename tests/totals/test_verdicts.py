"""A total is met whatever the offset of its weights, and a capacity of 0 has a price."""

import jax
import numpy as np
import pytest
from contract.programs import Gradient, gradient_of, solved
from support import close, in_form, inf, small

from jzot import ConvergenceWarning, Total, log_plan, solve

LEVELS = np.arange(5.0)


def with_mean(offset, groups=0, **options):
    total = Total(groups, weights=offset + LEVELS, exactly=4 * (offset + 2.5))
    return small(np.zeros((4, 5)), np.ones(4), np.ones(5), **{"gamma": 0, "totals": [total]} | options)


@pytest.mark.slow
@pytest.mark.parametrize("form", ["dense", "sparse", "pairwise"])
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
    close(solved(with_mean(1e5, **limits)).target_marginal @ LEVELS, 10, 1e-3)
    with jax.enable_x64(False):
        for problem in (with_mean(1e5, **limits), with_mean(8e6, **limits | {"source_gamma": inf})):
            with pytest.warns(ConvergenceWarning):
                solve(problem, max_iter=3000)


def test_a_capacity_of_0_has_a_price():
    """It is infinite, but given as a finite number, so that a factor of 0 cancels it."""

    def prices(least):
        limits = {"capacity": [9, 9, least], "totals": [Total([0, 1, 1], capacity=[least, 5])]}
        problem = small([[0, 1, 2], [1, 0, 1]], [1, 1], [1] * 3, epsilon=0.5, gamma=0, **limits)
        gradient, _ = gradient_of(problem, Gradient("everything", "float64"), objective=1)
        return np.r_[gradient["totals"][0]["capacity"][:2], gradient["capacity"][:3]]

    assert (prices(0) < -1e100).tolist() == [True, False, False, False, True] and np.isfinite(prices(0)).all()
    assert prices(1e-6)[::4].max() < -5
