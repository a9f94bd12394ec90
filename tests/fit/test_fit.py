"""Learning parameters from an observed plan."""

import contextlib
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pandas as pd
import pytest
import scipy.sparse
import workloads
from sklearn.linear_model import PoissonRegressor
from support import close, inf, random_problem

import jzot
from jzot import Problem, Sparse, fit, solve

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


@pytest.mark.slow
def test_features_in_natural_units_with_progress():
    history = []
    result = fit(make_problem, START, observed(), progress=lambda *numbers: history.append(numbers))
    check(result)
    close(result.loss, 0, 1e-10)
    jax.effects_barrier()
    assert history[0][0] == 0 and history[-1] == (result.iterations, result.residual)


def test_a_start_where_the_plan_underflows():
    start = {"km": 5.0, "toll": 0.0}
    assert (solve(make_problem(start)).plan[ALLOWED] == 0).any()
    check(fit(make_problem, start, observed()))


@pytest.mark.slow
def test_any_optimizer_and_a_warning():
    def run(**options):
        flows = observed()
        return fit(lambda p: make_problem({"km": p[0] / 1e3, "toll": p[1] * 1e3}), jnp.zeros(2), flows, **options)

    close(run(optimizer=optax.adam(0.1)).params, [4, -0.9], 1e-4)
    with pytest.warns(jzot.ConvergenceWarning, match="fit did not converge"):
        result = run(optimizer=optax.adam(0.1), max_iter=3)
    assert not result.converged and result.iterations == 3


def make_sparse(params):
    cost = Sparse(*np.nonzero(ALLOWED), make_problem(params).cost[ALLOWED], (9, 6))
    return PROBLEM.replace(cost=cost, allowed=None)


@pytest.mark.slow
def test_sparse_costs():
    check(fit(make_sparse, START, solve(make_sparse(TRUTH)).plan))
    check(fit(make_sparse, START, scipy.sparse.csr_array(np.asarray(observed()))))
    check(fit(make_sparse, START, observed()))
    check(fit(make_problem, START, scipy.sparse.csr_array(np.asarray(observed()))))


@pytest.mark.parametrize("make", [make_problem, make_sparse])
def test_bad_flows_are_named(make):
    row, column = np.argwhere(~ALLOWED)[2]
    with pytest.raises(ValueError, match=rf"flow of 2 on pair \({row}, {column}\), which is forbidden"):
        fit(make, START, observed().at[row, column].set(2))
    with pytest.raises(ValueError, match="observed must be finite and not negative"):
        fit(make, START, -observed())
    with pytest.raises(ValueError, match=r"observed has shape \(6, 9\)"):
        fit(make, START, observed().T)


@pytest.mark.parametrize("make", [make_problem, make_sparse])
def test_missing_flows_are_never_dropped(make):
    for pair in (np.argwhere(ALLOWED)[3], np.argwhere(~ALLOWED)[3]):
        flows = np.array(observed())
        flows[tuple(pair)] = np.nan
        for given in (flows, pd.DataFrame(flows).astype("Float64"), scipy.sparse.csr_array(flows)):
            with pytest.raises(ValueError, match=rf"observed\[{pair[0]}, {pair[1]}\] is nan.*missing flow"):
                fit(make, START, given)
        with pytest.raises(TypeError, match=r"observed is .*a masked array"):
            fit(make, START, np.ma.masked_invalid(flows))


def test_bad_models_are_named():
    with pytest.raises(TypeError, match=r"must return a jzot\.Problem"):
        fit(lambda params: params["km"] * KM, START, observed())
    with pytest.raises(TypeError, match="make_problem must be a function"):
        fit(PROBLEM, START, observed())
    with pytest.raises(ValueError, match="nothing to fit"):
        fit(make_problem, {}, observed())
    with pytest.raises(ValueError, match="must not be NaN, as it is for toll"):
        fit(make_problem, {"km": 0, "toll": np.nan}, observed())
    table = pd.DataFrame(KM)
    for cost in (lambda beta: beta * table, lambda beta: table * beta, lambda beta: np.exp(beta) * KM):
        with pytest.raises(TypeError, match="to_numpy"):
            fit(lambda beta, cost=cost: PROBLEM.replace(cost=cost(beta)), 0.0, observed())


def test_failures_give_their_own_advice():
    flows = observed()
    with pytest.warns(jzot.ConvergenceWarning, match="after 2 steps.*Raise max_iter"):
        assert not fit(make_problem, START, flows, max_iter=2).converged
    with pytest.warns(jzot.ConvergenceWarning, match="Steps no longer help"):
        assert fit(make_problem, START, np.round(9 * flows), tol=0).iterations < 100
    with pytest.warns(jzot.ConvergenceWarning, match="gradient is not finite after 0 steps.*square root"):
        assert not fit(lambda params: make_problem(jax.tree.map(jnp.sqrt, params)), START, flows).converged


@contextlib.contextmanager
def compilations():
    names = []

    def listen(event, duration, **details):
        if event.endswith("jaxpr_to_mlir_module_duration"):
            names.append(details["fun_name"])

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        yield names
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)


def test_a_new_function_and_new_data_compile_nothing():
    def run(scale):
        flows, km = np.asarray(observed()), scale * KM
        return fit(lambda p: PROBLEM.replace(cost=p["km"] * km + p["toll"] * scale * TOLL), START, flows).params

    first = run(1.0)
    with compilations() as names:
        second = run(4.0)
    assert not names
    close(jax.tree.map(np.divide, first, second), {"km": 4, "toll": 4})


@pytest.mark.slow
def test_newtons_method_is_compiled_only_for_a_steep_model():
    rng = np.random.default_rng(0)
    km, sizes = workloads.squared_distances(*rng.random((2, 23, 2))), np.outer(*rng.lognormal(size=(2, 23)))
    counts = []
    for decay in (2, 60, 3, 50):
        flows = sizes * np.exp(-decay * km)
        problem = Problem(km, flows.sum(1), flows.sum(0), epsilon=1, gamma=inf)
        with compilations() as names:
            result = fit(lambda beta, problem=problem: problem.replace(cost=beta * km), 0.0, flows)
        assert result.converged
        close(result.params, decay)
        counts.append(names.count("jit(_linearise)"))
    assert counts == [1, 1, 0, 0]


def test_no_result_is_stale():
    km, settings = KM.copy(), {"scale": 1.0, "embed": jax.jit(lambda beta: beta * TOLL)}

    def make_problem(params):
        return PROBLEM.replace(cost=params["km"] * settings["scale"] * km + settings["embed"](params["toll"]))

    check(fit(make_problem, START, observed()))
    km *= 2
    settings.update(scale=5.0, embed=jax.jit(lambda beta: beta * (3 * TOLL)))
    close(fit(make_problem, START, observed()).params, {"km": 0.0004, "toll": -300}, 1e-5)


def test_data_under_the_callers_jit_are_kept_from_constant_folding():
    program = jax.make_jaxpr(lambda flows: fit(make_problem, START, flows))(observed())
    barriers = [each for each in program.eqns if each.primitive.name == "optimization_barrier"]
    assert [variable.aval.shape for variable in barriers[0].invars].count(KM.shape) >= 2


def test_a_cost_with_only_a_reverse_derivative():
    @jax.custom_vjp
    def cost(params):
        return params["km"] * KM + params["toll"] * TOLL

    cost.defvjp(lambda params: (cost(params), None), lambda _, g: ({"km": (g * KM).sum(), "toll": (g * TOLL).sum()},))
    check(fit(lambda params: PROBLEM.replace(cost=cost(params)), START, observed()))


def test_the_result_is_a_tuple_of_five():
    params, *rest = pickle.loads(pickle.dumps(fit(make_problem, START, observed())))
    assert all(isinstance(each, jax.Array) and each.shape == () for each in [*params.values(), *rest])
    assert len(rest) == 4


TRIPS = np.array([[60.0, 20, 0], [15, 50, 20], [5, 20, 40]])
HOURS = np.array([[1, 2, inf], [2, 1, 2], [3, 2, 1]])


def trips_problem(cost, **options):
    return Problem(cost, TRIPS.sum(1), TRIPS.sum(0), epsilon=1, gamma=inf, **options)


@pytest.mark.slow
def test_an_infinite_feature_forbids_its_pair():
    with jax.numpy_dtype_promotion("strict"):
        result = fit(lambda w: trips_problem(w * HOURS), 1.0, TRIPS)
        error = jzot.summary(lambda w: trips_problem(w * HOURS), result.params, TRIPS).standard_errors
    assert result.converged
    close(result.params, 1.006656, 5e-7)

    # The best weight is negative here, which turns the cost of that pair to -inf on the way.
    reversed_hours = np.where(np.isinf(HOURS), inf, -HOURS)
    with jax.numpy_dtype_promotion("strict"):
        result = fit(lambda w: trips_problem(w * reversed_hours), 1.0, TRIPS)
        close(jzot.summary(lambda w: trips_problem(w * reversed_hours), result.params, TRIPS).standard_errors, error)
    close(result.params, -1.006656, 5e-7)

    with pytest.raises(ValueError, match=r"cost\[0, 2\] is nan.*0 \* inf is NaN.*`allowed`"):
        fit(lambda w: trips_problem(w * HOURS), 0.0, TRIPS)


@pytest.mark.parametrize("filler", [inf, -inf, np.nan])
def test_any_feature_on_a_forbidden_pair(filler):
    km, toll = np.where(ALLOWED, [KM, TOLL], filler)
    check(fit(lambda params: PROBLEM.replace(cost=params["km"] * km + params["toll"] * toll), START, observed()))


@pytest.mark.parametrize(
    ("name", "optimizer"),
    [
        ("lookahead", optax.lookahead(optax.sgd(0.1), 3, 0.5)),
        ("dpsgd", optax.contrib.dpsgd(0.1, 1, 0.1, 0)),
        ("sam", optax.contrib.sam(optax.sgd(0.1), optax.sgd(0.01))),
        ("sophia", optax.chain(optax.clip(1), optax.contrib.sophia(0.1))),
        ("sm3", optax.sm3(0.1)),
        ("must be an optax optimiser", optax.adam),
    ],
)
def test_optimizers_that_cannot_work_are_named(name, optimizer):
    with pytest.raises(TypeError, match=name):
        fit(make_problem, START, observed(), optimizer=optimizer)


@pytest.mark.slow
def test_many_parameters_of_which_one_has_no_finite_estimate():
    rng = np.random.default_rng(0)
    features, counts = rng.normal(size=(20, 15, 70)), rng.poisson(30, (20, 15)).astype(float)
    dummy = np.zeros((20, 15))
    dummy[[2, 7], [3, 9]], counts[[2, 7], [3, 9]] = 1, 0

    def make_problem(params):
        cost = features @ params["weights"] + params["closed"] * dummy
        return Problem(cost, counts.sum(1), counts.sum(0), epsilon=1, gamma=inf)

    with pytest.warns(jzot.ConvergenceWarning, match="no finite estimate of closed:"):
        result = fit(make_problem, {"weights": np.zeros(70), "closed": 0}, counts)
    rows, columns = others = np.nonzero(dummy == 0)
    design = np.c_[-features[others], np.eye(20)[rows], np.eye(15)[columns][:, 1:]]
    expected = PoissonRegressor(alpha=0, fit_intercept=False, solver="newton-cholesky", tol=1e-12)
    close(result.params["weights"], expected.fit(design, counts[others]).coef_[:70], 1e-6)


@pytest.mark.slow
def test_a_small_network_and_an_infinite_input_to_a_large_one():
    inputs = np.stack([KM / 800, TOLL * 1e3], axis=-1)

    def run(width, inputs):
        def make_problem(params):
            return PROBLEM.replace(cost=jnp.tanh(inputs @ params[:2]) @ params[2])

        return fit(make_problem, np.random.default_rng(0).normal(size=(3, width)), observed(), tol=1e-5)

    unbounded = np.where(ALLOWED[..., None], inputs, inf)
    result = run(6, unbounded)
    assert result.converged and result.loss < 1e-3
    with pytest.warns(jzot.ConvergenceWarning, match=r"gradient is not finite.*jnp\.where\(allowed, feature, 0\)"):
        assert not run(30, unbounded).converged
