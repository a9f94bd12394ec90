"""Learning parameters from an observed plan."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.sparse
from sklearn.linear_model import PoissonRegressor
from support import close, inf, random_problem

import jzot
from jzot import Sparse, fit, solve

PROBLEM = random_problem(m=9, n=6, prior=None, epsilon=1)
ALLOWED = np.asarray(PROBLEM.allowed)
KM, TOLL = np.random.default_rng(1).random((2, 9, 6)) * np.array([800, 1e-3])[:, None, None]
TRUTH = {"km": 0.004, "toll": -900.0}
START = {"km": 0, "toll": 0}


def make_problem(params):
    return PROBLEM.replace(cost=params["km"] * KM + params["toll"] * TOLL)


def observed():
    return solve(make_problem(TRUTH)).plan


def check(result, tolerance=1e-5):
    assert result.converged
    close(jax.tree.map(np.divide, result.params, TRUTH), {"km": 1, "toll": 1}, tolerance)


def test_features_in_natural_units_with_progress():
    history = []
    result = fit(make_problem, START, observed(), progress=lambda *numbers: history.append(numbers))
    check(result)
    close(result.loss, 0, 1e-10)
    jax.effects_barrier()
    assert history[0][0] == 0 and history[-1] == (result.iterations, result.residual)


def test_float32(float32):
    problem = random_problem(m=9, n=6, prior=None, epsilon=1)
    km, toll = np.float32([KM, TOLL])

    def make_problem(params):
        return problem.replace(cost=params["km"] * km + params["toll"] * toll)

    check(fit(make_problem, START, solve(make_problem(TRUTH)).plan), 1e-3)


def test_it_is_the_poisson_regression():
    counts = np.random.default_rng(0).poisson(30 * observed())
    rows, columns = np.nonzero(ALLOWED)
    design = np.c_[-KM[ALLOWED], np.eye(9)[rows], np.eye(6)[columns][:, 1:]]
    expected = PoissonRegressor(alpha=0, fit_intercept=False, solver="newton-cholesky", tol=1e-12)
    problem = PROBLEM.replace(source=counts.sum(1), target=counts.sum(0), gamma=inf)
    result = fit(lambda beta: problem.replace(cost=beta * KM), 0.0, counts)
    close(result.params, expected.fit(design, counts[ALLOWED]).coef_[0], 1e-9)
    close(result.loss, jzot.kl(counts, solve(problem.replace(cost=result.params * KM)).plan), 1e-5)


def test_a_start_where_the_plan_underflows():
    start = {"km": 5.0, "toll": 0.0}
    assert (solve(make_problem(start)).plan[ALLOWED] == 0).any()
    check(fit(make_problem, start, observed()))


def test_any_optimizer_and_a_warning():
    def run(**options):
        flows = observed()
        return fit(lambda p: make_problem({"km": p[0] / 1e3, "toll": p[1] * 1e3}), jnp.zeros(2), flows, **options)

    close(run(optimizer=optax.adam(0.1)).params, [4, -0.9], 1e-4)
    with pytest.warns(jzot.ConvergenceWarning, match="fit did not converge"):
        result = run(optimizer=optax.sgd(1e-3), max_iter=3)
    assert not result.converged and result.iterations == 3


def test_under_jit_and_vmap():
    flows = np.stack([observed(), solve(make_problem({"km": 0.001, "toll": 50.0})).plan, np.ones((9, 6))])
    results = jax.jit(jax.vmap(lambda flows: fit(make_problem, START, flows)))(flows)
    assert results.converged.tolist() == [True, True, False]
    close(results.params["km"][:2], [0.004, 0.001], 1e-8)


def make_sparse(params):
    cost = Sparse(*np.nonzero(ALLOWED), make_problem(params).cost[ALLOWED], (9, 6))
    return PROBLEM.replace(cost=cost, allowed=None)


def test_sparse_costs():
    check(fit(make_sparse, START, solve(make_sparse(TRUTH)).plan))
    check(fit(make_sparse, START, scipy.sparse.csr_array(np.asarray(observed()))))


@pytest.mark.parametrize("make", [make_problem, make_sparse])
def test_bad_flows_are_named(make):
    row, column = np.argwhere(~ALLOWED)[2]
    with pytest.raises(ValueError, match=rf"flow of 2 on pair \({row}, {column}\), which is forbidden"):
        fit(make, START, observed().at[row, column].set(2))
    with pytest.raises(ValueError, match="observed must be finite and not negative"):
        fit(make, START, -observed())
    with pytest.raises(ValueError, match=r"observed has shape \(6, 9\)"):
        fit(make, START, observed().T)
