"""Anderson mixing, alone and as the opening of the default method."""

import jax
import numpy as np
import pytest
import workloads
from compiling import compilations
from reference import error, reference_gradient, reference_plan
from support import close, inf, violation

from jzot import Problem, solve


def everyday(name, shrink):
    (cost, *_), source, target = (np.float64(array) for array in workloads.everyday(name, shrink))
    given = {"cost": cost, "source": source, "target": target * source.sum() / target.sum()}
    return given | {"allowed": np.ones(cost.shape, bool), "epsilon": 1.0, "gamma": inf}


@pytest.mark.slow
def test_an_eager_call_compiles_newtons_method_only_for_a_hard_problem():
    easy, hard = (Problem(**workloads.clouds(259, 31, epsilon, 1 / epsilon)) for epsilon in (0.1, 1e-4))
    counts, solutions = [], []
    for problem in (easy, hard, easy, hard):
        with compilations() as seen:
            solutions.append(solve(problem))
        counts.append(len(seen))
        assert violation(problem, solutions[-1])[1] <= 1.01e-9
    assert counts == [1, 1, 0, 0]
    # Which program answers makes no difference.
    assert solutions[0].iterations == solutions[2].iterations
    close(solutions[0].plan, solutions[2].plan, 1e-15)


@pytest.mark.slow
def test_an_opening_that_ends_far_off_leads_straight_to_annealing():
    residuals = {}
    problem = Problem(**workloads.clouds(200, 200, 1e-3, 1e3))
    assert solve(problem, progress=lambda sweeps, residual: residuals.update({int(sweeps): float(residual)})).converged
    jax.effects_barrier()
    assert residuals[6] > 0.25 and min(residual for sweeps, residual in residuals.items() if sweeps < 18) < 0.05


@pytest.mark.slow
def test_the_accuracy_of_a_gradient_follows_tol():
    given = everyday("minibatch", shrink=3)
    weights = np.random.default_rng(0).normal(size=given["cost"].shape)
    exact = reference_gradient(reference_plan(**given), weights, **given)

    @jax.jit
    @jax.grad
    def gradient(cost, tol):
        return (solve(Problem(**given | {"cost": cost}), method="anderson", tol=tol).plan * weights).sum()

    for tol in (1e-3, 1e-6, 1e-9):
        assert tol / 100 < error(gradient(given["cost"], tol), exact) < 30 * tol
