"""Exact totals that are taken from the flows are further fixed effects of the Poisson regression."""

import numpy as np
import pytest
import statsmodels.api as sm
from contract.programs import solved
from grouped import sums_of
from support import close, inf

from jzot import Problem, Total, fit, summary

pytestmark = pytest.mark.slow
RNG = np.random.default_rng(0)
KM, KIND = RNG.random((8, 6)), RNG.integers(0, 4, (8, 6))


def test_it_is_the_poisson_regression_with_a_third_effect():
    flows = RNG.poisson(200 * np.exp(-2 * KM + 0.3 * KIND) * (KIND != 3))

    def model(beta):
        totals = [Total(KIND, exactly=sums_of(flows, KIND, 1, 4))]
        return Problem(beta * KM, flows.sum(1), flows.sum(0), epsilon=1, gamma=inf, totals=totals)

    result, used = fit(model, 0.0, flows), KIND != 3
    statistics = summary(model, result.params, flows)
    effects = [
        np.eye(8)[each[used]][:, first : each[used].max() + 1]
        for first, each in zip((0, 1, 1), (*np.indices(KM.shape), KIND), strict=True)
    ]
    regression = sm.GLM(flows[used], np.column_stack([-KM[used], *effects]), sm.families.Poisson()).fit(tol=1e-13)
    close((result.params, statistics.standard_errors), (regression.params[0], regression.bse[0]), 1e-7)
    close(statistics.deviance, regression.deviance, 1e-6)
    assert statistics.degrees_of_freedom == regression.df_resid and len(statistics.forced_zero) == (~used).sum()


def test_a_bound_and_a_floor_on_pairs_can_be_learnt():
    def model(params):
        totals = [Total(KIND, capacity=params["capacity"] * np.array([1, 9, 9, 9]))]
        cost, floor = params["beta"] * KM, params["floor"]
        return Problem(cost, np.full(8, 10), np.ones(6), epsilon=1, gamma=1, totals=totals, pair_floor=floor)

    truth = {"beta": 3.0, "capacity": 12.0, "floor": 0.6}
    result = fit(model, {"beta": 2.0, "capacity": 10.0, "floor": 0.7}, solved(model(truth)).plan)
    assert result.converged
    close(result.params, truth, 1e-6)
