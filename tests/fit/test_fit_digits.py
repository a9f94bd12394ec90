"""Flows and features that strain the dtype. A fit is right or has not converged, and so it is with its statistics."""

import functools
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pandas as pd
import pytest
from support import close, inf
from test_summary import (
    ALLOWED,
    DUMMY,
    FEATURES,
    FLOWS,
    KM,
    MEANS,
    RIVER,
    SHAPE,
    START,
    TOLL,
    WITH_ZEROS,
    alike,
    linear,
    problem_of,
    regression,
)

from jzot import ConvergenceWarning, Problem, Sparse, Total, fit, summary

pytestmark = pytest.mark.slow
SWAP = 1 - np.eye(2)
OFFSETS = {"constant": 1, "by source": 1 + RIVER[:, :1], "by target": 1 + RIVER[:1]}


def two_by_two(feature, flows):
    return lambda b: Problem(b * feature, flows.sum(1), flows.sum(0), epsilon=1, gamma=inf)


def half_log_odds(flows):
    return np.log(flows[0, 0] * flows[1, 1] / flows[0, 1] / flows[1, 0]) / 2


@functools.partial(jax.jit, static_argnames="optimizer")
def fit_traced(features, flows, optimizer=None):
    with jax.numpy_dtype_promotion("strict"):
        return fit(lambda p: problem_of(jnp.tensordot(p, features, 1), flows), jnp.zeros(3), flows, optimizer=optimizer)


@pytest.mark.parametrize("feature", [SWAP, SWAP - 1], ids=["off the diagonal", "on it"])
@pytest.mark.parametrize("flows", [[[1e12, 1e3], [1e3, 1e2]], [[1e9, 1e3], [10, 1e9]]], ids=["giant", "weak link"])
def test_small_flows_beside_huge_ones_decide(float32, feature, flows):
    flows = np.array(flows)
    result = fit(two_by_two(feature, flows), 0.0, flows)
    assert result.converged and jax.tree.map(lambda leaf: leaf.dtype.itemsize, tuple(result)) == (4, 4, 1, 4, 4)
    alike(result.params, half_log_odds(flows))
    alike(summary(two_by_two(feature, flows), result.params, flows).standard_errors, np.sum(1 / flows) ** 0.5 / 2, 1e-4)


def test_the_users_arrays_serve_float32_afterwards(float32):
    feature, flows = SWAP - 1, np.array([[1e12, 1e3], [1e3, 1e2]])
    params = fit(two_by_two(feature, flows), 0.0, flows).params
    assert jax.jit(two_by_two(feature, flows))(params).cost.dtype == np.float32


def test_masses_that_have_lost_the_small_flows_are_refused(float32):
    flows = np.float32([[1e12, 1e3], [10, 1e12]])
    with pytest.warns(ConvergenceWarning, match="effect of params is lost to rounding"):
        assert not (result := fit(two_by_two(SWAP, flows), 0.0, flows)).converged
    with pytest.warns(UserWarning, match="lost to rounding"):
        assert summary(two_by_two(SWAP, flows), result.params, flows).standard_errors == inf


def test_huge_flows_separation_and_a_bad_table_under_vmap(float32):
    sizes = 10.0 ** np.array([4, 8, 12, 16, 20, 28])
    tables = [[[size, 1e3], last] for size in sizes for last in ([1e3, 1e2], [10, size])] * 2
    tables = np.array([*tables, [[9, 0], [3, 5]], [[9, -1], [3, 5]]])
    features = np.repeat([SWAP, SWAP - 1, SWAP], [12, 12, 2], axis=0)
    results = jax.device_get(jax.jit(jax.vmap(lambda x, y: fit(two_by_two(x, y), 0.0, y)))(features, tables))
    assert results.converged[:12:2].all() and not results.converged[-2:].any()
    alike(results.params[results.converged], [*map(half_log_odds, tables[results.converged])], 1e-5)


def test_another_optimizer_does_not_stop_at_a_slope_that_says_nothing():
    flows, history = np.array([[1e12, 1e3], [1e3, 1e2]]), []
    options = {"optimizer": optax.adam(0.1), "tol": 1e-6, "progress": lambda steps, _: history.append(steps)}
    result = fit(two_by_two(SWAP, flows), 0.0, flows, **options)
    jax.effects_barrier()
    assert result.converged and history == sorted(history) and history[-1] == result.iterations
    alike(result.params, half_log_odds(flows), 1e-5)


@pytest.mark.parametrize("offset", OFFSETS)
def test_an_offset_changes_no_estimate(float32, offset):
    params, covariance, expected = regression(FEATURES, FLOWS, errors="robust")
    make_problem = linear([KM, TOLL, RIVER + 1e4 * OFFSETS[offset]])
    fitted = fit(make_problem, pd.Series(START, ["km", "toll", "river"]), FLOWS)
    result = summary(make_problem, fitted.params, FLOWS, errors="robust")
    assert fitted.converged and not result.absorbed
    assert fitted.params.dtype == result.standard_errors.dtype == result.plan.dtype == np.float32
    alike(fitted.params[["km", "toll", "river"]], params)
    alike(result.covariance, covariance, 1e-5)
    alike(result.deviance, expected.deviance)


@pytest.mark.parametrize("offset", OFFSETS)
def test_or_is_named(offset):
    make_problem = linear([KM, TOLL, RIVER + 1e9 * OFFSETS[offset]])
    with pytest.warns(ConvergenceWarning, match=r"effect of params\[2\] is lost to rounding.*Centre the features"):
        result = fit(make_problem, START, FLOWS)
    assert not result.converged
    with pytest.warns(UserWarning, match=r"effect of params\[2\] is lost to rounding"):
        summary(make_problem, result.params, FLOWS)


@pytest.mark.parametrize("optimizer", [None, optax.lbfgs()], ids=["scoring", "lbfgs"])
def test_offsets_and_separation_under_jit(float32, optimizer):
    params = regression(FEATURES, FLOWS)[0]
    for offset in (0, 1e2, 1e4, 1e6, 1e9):
        result = fit_traced(np.array([KM, TOLL, RIVER + offset]), FLOWS, optimizer)
        assert result.converged or offset >= 1e4
        if result.converged:
            close((result.params - params) * FEATURES.max(axis=(1, 2)), 0, 1e-3)
    for separating in (DUMMY, 1000 * TOLL + DUMMY):
        assert not fit_traced(np.array([KM, TOLL, separating]), WITH_ZEROS, optimizer).converged
    with_infinities = fit_traced(np.where(ALLOWED, FEATURES, inf), FLOWS, optimizer)
    close((with_infinities.params - params) * FEATURES.max(axis=(1, 2)), 0, 1e-3)


def test_an_offset_in_a_batch_of_sparse_problems_with_a_total(float32):
    rows, columns = np.nonzero(ALLOWED)
    flows, near = np.stack([FLOWS, 3 * FLOWS]), KM < 400

    def table(cost, flows):
        total = Total(np.where(near[ALLOWED], 0, -1), exactly=(flows * near).sum())
        return problem_of(Sparse(rows, columns, cost[ALLOWED], SHAPE), flows, allowed=None, totals=[total])

    result = fit(lambda b: jax.vmap(table, (None, 0))(b * (RIVER + 1e4), flows), 0.0, flows)
    assert result.converged
    alike(result.params, regression([RIVER, near], FLOWS)[0][0], 1e-5)


def test_parameters_too_many_for_a_jacobian(monkeypatch):
    monkeypatch.setattr("jzot._fit.model.Model.has_jacobian", lambda *_: False)
    result = fit(linear([KM, TOLL, RIVER + 1e6]), START, FLOWS, tol=1e-6)
    assert result.converged
    close(result.params[2], regression(FEATURES, FLOWS)[0][2], 1e-3)
    with pytest.warns(ConvergenceWarning, match=r"stopped responding to params\[2\]\."):
        assert not fit(linear([KM, TOLL, DUMMY], WITH_ZEROS), START, WITH_ZEROS).converged


def huge_counts(largest):
    """Counts, and their deviance by Pearson's statistic, which at this size is the same and cancels nothing."""
    means = MEANS * largest / MEANS.max()
    flows = np.round(means + np.sqrt(means) * np.random.default_rng(0).normal(size=SHAPE))
    effects = [np.eye(7)[index] for index in np.nonzero(ALLOWED)]
    design = np.column_stack([FEATURES[:, ALLOWED].T, *effects]) * np.sqrt(means / largest)[ALLOWED, None]
    noise = (flows - means)[ALLOWED] / np.sqrt(means[ALLOWED])
    return flows, np.sum((noise - design @ np.linalg.lstsq(design, noise)[0]) ** 2)


@pytest.mark.parametrize("largest", [1e6, 1e9, 1e12])
@pytest.mark.parametrize("masses", [np.float64, np.float32])
def test_the_deviance_of_huge_counts(float32, largest, masses):
    flows, deviance = huge_counts(largest)
    make_problem = linear(source=masses(flows.sum(1)), target=masses(flows.sum(0)))
    fitted = fit(make_problem, START, flows)
    result = summary(make_problem, fitted.params, flows, errors="robust")
    assert fitted.converged and not result.unreliable
    alike((result.deviance, 2 * fitted.loss), deviance, 3e-3)
    with warnings.catch_warnings(action="ignore"):
        covariance = regression(FEATURES, flows, errors="robust")[1]
    alike(result.standard_errors, np.sqrt(covariance.diagonal()), 0.02)


@pytest.mark.parametrize(("x64", "largest"), [(False, 1e17), (True, 1e30)])
def test_a_deviance_that_rounding_would_decide_is_nan(x64, largest):
    flows, _ = huge_counts(largest)
    with jax.enable_x64(x64):
        params = fit(linear(flows=flows), START, flows).params
        with pytest.warns(UserWarning, match="The deviance is lost to rounding"):
            assert np.isnan(summary(linear(flows=flows), params, flows).deviance)


def test_a_model_that_takes_only_float32_keeps_its_first_verdict(float32):
    def make_problem(params):
        return linear([KM, TOLL, RIVER + 1e4])(jax.lax.add(params, np.zeros(3, np.float32)))

    with pytest.warns(ConvergenceWarning, match=r"effect of params\[2\] is lost to rounding"):
        assert not fit(make_problem, START, FLOWS).converged


def test_ordinary_tables_raise_no_alarm(float32):
    """Not even with an absorbed or collinear feature that was once rounded to float32."""
    rng = np.random.default_rng(0)
    for _ in range(25):
        a, b = rng.normal(size=(7, 1)), rng.normal(size=6)
        flows = rng.poisson(MEANS * np.exp(a + b) * 10 ** rng.uniform(1, 5) * rng.gamma(2, 0.5, SHAPE)).astype(float)
        for last in (2000 + 30 * RIVER, DUMMY, 1, 1e8 * np.exp(a), b, 50 + a + b, 1000 * TOLL + a):
            assert fit_traced(np.array([KM, TOLL, np.broadcast_to(np.float32(last), SHAPE)]), flows, None).converged
