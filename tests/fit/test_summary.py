"""Standard errors and the faults of a model, against statsmodels and finite differences."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import statsmodels.api as sm
from contract.programs import solved
from support import close, inf

import jzot
from jzot import ConvergenceWarning, Problem, Sparse, fit, summary

M, N = SHAPE = 7, 6
RNG = np.random.default_rng(0)
ALLOWED = ~np.eye(M, N, dtype=bool)
KM, TOLL, RIVER = FEATURES = RNG.random((3, M, N)) * np.array([800, 1e-3, 1])[:, None, None]
MEANS = 200 * ALLOWED * RNG.lognormal(0, 0.5, (M, 1)) * RNG.lognormal(0, 0.5, N) * np.exp(900 * TOLL - 0.004 * KM)
FLOWS = RNG.poisson(MEANS * RNG.gamma(5, 0.2, SHAPE)).astype(float)
CLUSTERS = 10**12 * RNG.integers(-4, 5, SHAPE)
SIZES = FLOWS.sum(0) * RNG.lognormal(0, 0.3, N)
START = np.zeros(3)
ERRORS = {"poisson": {}, "robust": {"errors": "robust"}, "clustered": {"clusters": CLUSTERS}}

# Two flows of 0, and a feature that picks them out.
DUMMY = np.zeros(SHAPE)
DUMMY[[0, 3], [1, 2]] = 1
WITH_ZEROS = FLOWS * (1 - DUMMY)


def problem_of(cost, flows=FLOWS, **changes):
    arguments = {"source": flows.sum(1), "target": flows.sum(0), "epsilon": 1, "gamma": inf, "allowed": ALLOWED}
    return Problem(cost, **arguments | changes)


def linear(features=FEATURES, flows=FLOWS, **changes):
    return lambda params: problem_of(jnp.tensordot(params, np.array(features), 1), flows, **changes)


def regression(features, flows, used=ALLOWED, fixed_targets=True, errors="poisson", clusters=CLUSTERS):
    """Estimates, their covariance and the whole result, with dummies for the marginals of one table or of a stack."""
    features, flows = np.array(features), np.array(flows)
    used = np.broadcast_to(used, flows.shape)
    *tables, rows, columns = np.nonzero(used)
    table = tables[0] if tables else 0
    dummies = [np.eye(flows.size)[table * M + rows]]
    if fixed_targets:
        dummies.append(np.eye(flows.size)[table * N + columns] * (columns > 0)[:, None])
    design = np.hstack([-features[:, used].T, *dummies])
    options = {"cov_type": "HC0"} if errors == "robust" else {}
    factor = 1
    if errors == "clustered":
        distinct, groups = np.unique(clusters[used], return_inverse=True)
        options = {"cov_type": "cluster", "cov_kwds": {"groups": groups, "use_correction": False}}
        factor = len(distinct) / (len(distinct) - 1)
    result = sm.GLM(flows[used], design[:, design.any(axis=0)], sm.families.Poisson()).fit(tol=1e-13, **options)
    size = len(features)
    return result.params[:size], factor * result.cov_params()[:size, :size], result


def alike(actual, expected, tolerance=1e-6):
    np.testing.assert_allclose(actual, expected, rtol=tolerance, equal_nan=False)


@pytest.mark.parametrize("errors", ERRORS)
@pytest.mark.parametrize("gamma", [inf, 0])
def test_it_is_the_poisson_regression(gamma, errors):
    params, covariance, expected = regression(FEATURES, FLOWS, fixed_targets=gamma == inf, errors=errors)
    make_problem = linear(gamma=gamma)
    alike(fitted := fit(make_problem, START, FLOWS).params, params)
    result = summary(make_problem, fitted, FLOWS, **ERRORS[errors])
    alike(result.covariance, covariance)
    alike(result.standard_errors, np.sqrt(covariance.diagonal()))
    alike(result.deviance, expected.deviance)
    alike(result.plan[ALLOWED], expected.fittedvalues)
    assert (result.degrees_of_freedom, result.errors) == (expected.df_resid, errors)


def test_empty_rows_and_separate_regions():
    allowed = ALLOWED & ((np.arange(M)[:, None] < 4) == (np.arange(N) < 3)) | np.eye(M, N, dtype=bool)
    flows = (FLOWS + 5) * allowed * (np.arange(M) != 3)[:, None]
    make_problem = linear(flows=flows, allowed=allowed)
    with pytest.warns(UserWarning, match="rank-deficient"):
        _, covariance, expected = regression(FEATURES, flows, flows > 0)
    result = summary(make_problem, fit(make_problem, START, flows).params, flows)
    alike(result.covariance, covariance)
    assert result.degrees_of_freedom == expected.df_resid == 5


def test_the_table():
    def make_problem(params):
        return linear()(jnp.array([params["km"], *params["other"]["weights"]]))

    params = fit(make_problem, {"km": 0, "other": {"weights": np.zeros(2)}}, FLOWS).params
    result = summary(make_problem, params, FLOWS, errors="robust")
    assert jax.tree.map(np.shape, result.standard_errors) == jax.tree.map(np.shape, params)
    assert result.names == ("km", "other.weights[0]", "other.weights[1]")
    *_, expected = regression(FEATURES, FLOWS, errors="robust")
    lines = str(pickle.loads(pickle.dumps(result))).splitlines()
    assert lines[0] == "Poisson fit to 36 pairs. Standard errors: robust."
    assert lines[2].split() == ["estimate", "std.", "error", "z", "p"]
    name, *numbers = lines[5].split()
    assert name == "other.weights[1]"
    columns = expected.params, expected.bse, expected.tvalues, expected.pvalues
    alike(np.array(numbers, float), [column[2] for column in columns], 0.02)
    assert lines[-1] == f"Deviance {expected.deviance:.7g} on 21 degrees of freedom."


def by_differences(make_problem, params, flows):
    """The gradient of the loss in standard errors, and the Poisson and robust covariances."""
    params = np.asarray(params)

    def plan(params):
        return np.asarray(solved(make_problem(params), tol=1e-13).plan)[ALLOWED]

    steps = np.diag(1e-5 * abs(params))
    jacobian = np.stack([np.log(plan(params + h) / plan(params - h)) / (2 * h.sum()) for h in steps], axis=1)
    covariance = np.linalg.inv(jacobian.T @ (plan(params)[:, None] * jacobian))
    scores = (flows[ALLOWED] - plan(params))[:, None] * jacobian
    return scores.sum(0) * np.sqrt(covariance.diagonal()), covariance, covariance @ scores.T @ scores @ covariance


def check_by_differences(make_problem, start, flows=FLOWS):
    result = fit(make_problem, np.array(start, float), flows)
    slope, poisson, robust = by_differences(make_problem, result.params, flows)
    close(slope, 0, 1e-4)
    alike(summary(make_problem, result.params, flows, errors="robust").covariance, robust, 1e-4)
    alike((statistics := summary(make_problem, result.params, flows)).covariance, poisson, 1e-4)
    alike(statistics.deviance, 2 * jzot.kl(flows, solved(make_problem(result.params)).plan))
    return statistics


def test_flexible_targets_and_a_cost_that_is_not_linear():
    def make_problem(params):
        return problem_of(params[0] * (KM / 400) ** params[1] + params[2] * TOLL, target=SIZES, gamma=1.5)

    assert check_by_differences(make_problem, [0, 1, 0]).degrees_of_freedom == 36 - 7 - 3


BUSIEST = np.arange(N) == FLOWS.sum(0).argmax()
ELSEWHERE = {
    "gamma": (lambda x: {"gamma": jnp.exp(x)}, -5),
    "epsilon": (lambda x: {"epsilon": x, "cost": 0.004 * KM}, 3),
    "source": (lambda x: {"source": FLOWS.sum(1) ** x}, 0.5),
    "target": (lambda x: {"target": SIZES**x}, 0),
    "prior": (lambda x: {"prior": RIVER**x}, 0),
    "capacity": (lambda x: {"capacity": jnp.where(BUSIEST, x, inf), "target": SIZES * (1 + 9 * BUSIEST)}, 50),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", ELSEWHERE)
def test_a_parameter_outside_the_cost(name):
    changes, start = ELSEWHERE[name]

    @jax.jit  # so that every argument counts as moving, and the cases share a compilation
    def make_problem(params):
        arguments = {"target": SIZES, "gamma": 2.0, "capacity": np.full(N, inf), "prior": np.ones(SHAPE)}
        arguments |= {"cost": params[0] * KM} | changes(params[2])
        extra = params[0] * RIVER if name == "epsilon" else 0
        return problem_of(arguments.pop("cost") + params[1] * TOLL + extra, **arguments)

    check_by_differences(make_problem, [0, 0, start])


@pytest.mark.slow
def test_pooled_sparse_problems():
    flows = np.stack([FLOWS, np.random.default_rng(1).poisson(5 * MEANS)])
    features, clusters = np.stack([FEATURES, FEATURES * RIVER], axis=1), np.stack([CLUSTERS, CLUSTERS])
    rows, columns = np.random.default_rng(2).permutation(np.argwhere(ALLOWED)).T

    def table(cost, flows):
        return problem_of(Sparse(rows, columns, cost[rows, columns], SHAPE), flows, allowed=None)

    def make_problem(params):
        return jax.vmap(table)(jnp.tensordot(params, features, 1), flows)

    params, covariance, expected = regression(features, flows, errors="clustered", clusters=clusters)
    alike(fit(make_problem, START, flows[:, rows, columns]).params, params)
    for given in (flows, clusters), (flows[:, rows, columns], clusters[:, rows, columns]):
        result = summary(make_problem, params, given[0], clusters=given[1])
        alike(result.covariance, covariance)
        alike(result.plan.todense()[:, ALLOWED].ravel(), expected.fittedvalues)
        assert (result.degrees_of_freedom, result.cluster_count) == (expected.df_resid, len(set(CLUSTERS[ALLOWED])))
    alike(fit(make_problem, START, result.plan).params, params)


@pytest.fixture(params=["float64", "float32"])
def tolerance(request):
    with jax.enable_x64(request.param == "float64"):
        yield 1e-6 if request.param == "float64" else 1e-4


@pytest.mark.slow
def test_the_digits_of_float32(float32):
    result = fit(linear(), START, FLOWS)
    assert result.converged and result.params.dtype == np.float32
    params, covariance, _ = regression(FEATURES, FLOWS)
    close((result.params - params) * FEATURES.max(axis=(1, 2)), 0, 2e-6)
    alike(summary(linear(), result.params, FLOWS).standard_errors, np.sqrt(covariance.diagonal()), 1e-5)


@pytest.mark.parametrize(
    ("feature", "separated"),
    [(DUMMY, [2]), (-DUMMY * (1 + RIVER), [2]), (1 - DUMMY, [2]), (1000 * TOLL + DUMMY, [1, 2])],
    ids=["dummy", "unequal", "with the marginals", "with another feature"],
)
def test_separation(feature, separated, tolerance):
    make_problem, names = linear([KM, TOLL, feature], WITH_ZEROS), tuple(f"params[{k}]" for k in separated)
    with pytest.warns(ConvergenceWarning, match="no finite estimate") as warnings:
        fitted = fit(make_problem, START, WITH_ZEROS)
    assert f"of {' and '.join(names)}:" in str(warnings[0].message) and not fitted.converged
    params, covariance, expected = regression([KM, TOLL], WITH_ZEROS, ALLOWED & (DUMMY == 0), errors="robust")
    result, others = summary(make_problem, fitted.params, WITH_ZEROS, errors="robust"), slice(separated[0])
    alike(fitted.params[others], params[others], tolerance)
    alike(result.standard_errors[others], np.sqrt(covariance.diagonal())[others], tolerance)
    assert np.isinf(result.standard_errors[separated[0] :]).all() and result.separated == names
    assert result.degrees_of_freedom == expected.df_resid
    assert f"(separation): {' and '.join(names)}." in str(result)


def test_what_only_looks_like_separation(tolerance):
    both_signs = DUMMY * np.where(np.arange(M) < 2, 1, -1)[:, None]
    for features, flows in (([KM, TOLL, both_signs], WITH_ZEROS), ([KM, TOLL, DUMMY], WITH_ZEROS + 1e-2 * DUMMY)):
        alike(fit(linear(features, flows), START, flows).params, regression(features, flows)[0], tolerance)
    unreachable = linear([np.where(DUMMY, 1e9, KM), TOLL, RIVER], WITH_ZEROS)
    params, covariance, _ = regression(FEATURES, WITH_ZEROS, ALLOWED & (DUMMY == 0))
    alike(fit(unreachable, START, WITH_ZEROS).params, params, tolerance)
    alike(summary(unreachable, params, WITH_ZEROS).standard_errors, np.sqrt(covariance.diagonal()), tolerance)


def test_a_parameter_that_runs_off(tolerance):
    """The flows want a negative weight for the toll, which an exponential can only approach."""
    with pytest.warns(ConvergenceWarning, match=r"stopped responding to params\[1\]\."):
        result = fit(lambda params: linear()(params.at[1].set(jnp.exp(params[1]))), np.array([0, 5.0, 0]), FLOWS)
    alike(result.params[::2], regression([KM, RIVER], FLOWS)[0], 10 * tolerance)


@pytest.mark.parametrize(
    ("feature", "absorbed", "collinear"),
    [(RIVER[:, :1] + RIVER[:1], [2], []), (0 * RIVER, [2], []), (300 * TOLL + RIVER[:1], [], [1, 2])],
    ids=["absorbed", "unused", "collinear"],
)
def test_parameters_that_the_data_cannot_identify(feature, absorbed, collinear, tolerance):
    make_problem = linear([KM, TOLL, feature])
    fitted = fit(make_problem, START, FLOWS)
    result = summary(make_problem, fitted.params, FLOWS, clusters=CLUSTERS)
    assert [result.absorbed, result.collinear] == [tuple(f"params[{k}]" for k in ks) for ks in (absorbed, collinear)]
    assert " and ".join(result.absorbed + result.collinear) in str(result).splitlines()[-1]
    params, covariance, expected = regression([KM, TOLL], FLOWS, errors="clustered")
    others = slice(first := min(absorbed + collinear))
    alike(fitted.params[others], params[others], tolerance)
    alike(result.standard_errors[others], np.sqrt(covariance.diagonal())[others], tolerance)
    assert np.isinf(result.standard_errors[first:]).all() and result.degrees_of_freedom == expected.df_resid


@pytest.mark.slow
def test_a_model_that_uses_no_parameter():
    result = summary(lambda _: problem_of(0.004 * KM), 1.0, FLOWS)
    assert result.absorbed == ("params",) and result.degrees_of_freedom == 36 - 12


def test_clusters_in_other_forms():
    expected = summary(linear(), START, FLOWS, clusters=CLUSTERS).covariance
    for clusters in (pd.DataFrame(CLUSTERS).where(ALLOWED), CLUSTERS.tolist(), scipy.sparse.csr_array(CLUSTERS)):
        alike(summary(linear(), START, FLOWS, errors="robust", clusters=clusters).covariance, expected)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"errors": "hetero"}, "errors must be 'poisson' or 'robust'"),
        ({"clusters": CLUSTERS.T}, r"clusters has shape \(6, 7\)"),
        ({"clusters": RIVER}, r"must hold integers, but clusters\[0, 1\]"),
        ({"clusters": np.where(DUMMY, np.nan, 1)}, r"clusters\[0, 1\] is nan"),
        ({"clusters": ALLOWED}, "at least 2 groups"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(ValueError, match=message):
        summary(linear(), START, FLOWS, **options)


def test_bad_calls():
    with pytest.raises(TypeError, match="outside jit"):
        jax.jit(lambda params: summary(linear(), params, FLOWS).deviance)(START)
    with pytest.raises(TypeError, match=r"Pass its `\.params`"):
        summary(linear(), fit(linear(), START, FLOWS), FLOWS)
    with pytest.raises(ValueError, match=r"flow of 1 on pair \(0, 0\)"):
        summary(linear(), START, FLOWS + 1)


def test_labelled_tables_are_aligned():
    def shuffled(values):
        return pd.DataFrame(values, list("abcdefg"), list("uvwxyz")).iloc[[3, 1, 6, 0, 2, 5, 4], ::-1]

    flows = shuffled(FLOWS)
    make_problem = linear(source=flows.sum(axis=1).sort_index(), target=flows.sum(axis=0).sort_index())
    params, covariance, _ = regression(FEATURES, FLOWS, errors="clustered")
    alike(fit(make_problem, START, flows).params, params)
    alike(summary(make_problem, params, flows, clusters=shuffled(CLUSTERS)).covariance, covariance)
    with pytest.raises(ValueError, match=r"flow of 1 on pair \('a', 'u'\)"):
        fit(make_problem, START, flows + 1)


LIMITS = {
    "pair_capacity": {"pair_capacity": np.where(RIVER > 0.8, 0.6 * FLOWS + 1, inf)},
    "floor": {"floor": 1.2 * FLOWS.sum(0) * (np.arange(N) == 1)},
    "source_floor": {"source_floor": 1.3 * FLOWS.sum(1) * (np.arange(M) == 2)},
    "source_capacity": {"source_capacity": np.where(np.arange(M) == 4, 0.3 * FLOWS.sum(1), inf)},
}


@pytest.mark.slow
@pytest.mark.parametrize("name", LIMITS)
def test_limits(name):
    """All limits bind, with a gamma for each source, and the last parameter scales one of them."""

    @jax.jit
    def make_problem(params):
        limits = {key: jnp.asarray(value) for limit in LIMITS.values() for key, value in limit.items()}
        limits[name] = limits[name] * params[2]
        source_gamma = np.array([inf, 0, 1, inf, 3, 10, 0.5])
        cost = params[0] * KM + params[1] * TOLL
        return problem_of(cost, target=SIZES, gamma=2.0, source_gamma=source_gamma, **limits)

    truth = np.array([0.004, -900, 1])
    flows = np.random.default_rng(0).poisson(solved(make_problem(truth)).plan)
    statistics = check_by_differences(make_problem, [0.002, 0, 0.95], flows)
    assert (abs(statistics.params - truth) < 4 * statistics.standard_errors).all()
    assert statistics.degrees_of_freedom == 36 - 2 - 3


BLOCKS = np.array([[5.0, 2, 0, 0], [1, 6, 0, 0], [0, 0, 4, 3], [0, 0, 2, 7]])


def two_blocks(b, flows=BLOCKS, **changes):
    allowed = pd.DataFrame(np.kron([[1, 1], [0, 1]], np.ones((2, 2))), list("abcd"), list("wxyz"))
    return problem_of(-b * np.diag([1.0, 1, 2, 1]), flows, allowed=allowed, **changes)


@pytest.mark.slow
def test_pairs_that_the_totals_force_to_zero_are_left_out():
    b = fit(two_blocks, 0.0, BLOCKS).params
    result = summary(two_blocks, b, BLOCKS, errors="robust")
    assert (result.pair_count, result.degrees_of_freedom) == (8, 1)
    assert result.forced_zero.tolist() == [[0, 2], [0, 3], [1, 2], [1, 3]]
    assert "force these pairs to 0: ('a', 'y'), ('a', 'z')" in repr(result)
    used, dummies = BLOCKS > 0, [np.eye(4)[index] for index in np.nonzero(BLOCKS)]
    design = np.column_stack([np.diag([1, 1, 2, 1])[used], dummies[0], dummies[1][:, [0, 2]]])
    expected = sm.GLM(BLOCKS[used], design, sm.families.Poisson()).fit(cov_type="HC0")
    close((b, result.standard_errors, result.deviance), (expected.params[0], expected.bse[0], expected.deviance))


@pytest.mark.slow
def test_forced_pairs_follow_the_masses_and_not_the_flows():
    assert summary(lambda b: two_blocks(b, gamma=1e3), 1.0, BLOCKS).pair_count == 12
    assert summary(lambda b: two_blocks(b, 2 * BLOCKS), 1.0, BLOCKS).pair_count == 8
    with pytest.raises(ValueError, match=r"\('a', 'y'\), which the exact masses and limits force to 0"):
        summary(two_blocks, 1.0, BLOCKS + np.eye(4, k=2))
    with pytest.warns(ConvergenceWarning, match="force to 0"):
        fit(two_blocks, 1.0, BLOCKS + np.eye(4, k=2), max_iter=1)
    batch = summary(lambda b: jax.vmap(two_blocks)(b * np.ones(2)), 1.0, np.stack([BLOCKS] * 2))
    assert batch.pair_count == 16 and batch.forced_zero[-1].tolist() == [1, 1, 3]


@pytest.mark.slow
@pytest.mark.parametrize("options", [{"errors": "robust"}, {"clusters": ((0, 1), (2, 3))}])
def test_a_sandwich_with_no_residuals_warns(options):
    flows = np.array([[12.0, 10], [9, 11]])
    with pytest.warns(UserWarning, match="Nothing is left to estimate the standard error of params from"):
        result = summary(lambda b: problem_of(-b * np.eye(2), flows, allowed=None), 0.1915, flows, **options)
    assert result.unreliable == ("params",) and repr(result).splitlines()[3].endswith("-")


@pytest.mark.parametrize("options", [{"errors": "robust"}, {"clusters": np.arange(M * N).reshape(SHAPE) // 2}])
def test_so_does_a_parameter_that_one_pair_decides(options):
    single = np.zeros(SHAPE)
    single.flat[np.where(ALLOWED, FLOWS, inf).argmin()] = 1
    make_problem = linear([KM, TOLL, single], gamma=0)
    with pytest.warns(UserWarning, match=r"standard error of params\[2\] from"):
        summary(make_problem, fit(make_problem, START, FLOWS).params, FLOWS, **options)


@pytest.mark.slow
def test_two_way_clusters_agree_with_pyfixest():
    pyfixest = pytest.importorskip("pyfixest")
    rows, columns = np.indices(SHAPE)
    ways = rows, CLUSTERS
    names = "flow", "origin", "destination", "first", "second", "km", "toll", "river"
    table = pd.DataFrame(dict(zip(names, (x[ALLOWED] for x in (FLOWS, rows, columns, *ways, *FEATURES)), strict=True)))
    options = {"ssc": pyfixest.ssc(k_adj=False), "iwls_tol": 1e-12, "fixef_tol": 1e-12}
    expected = pyfixest.fepois(
        "flow ~ km + toll + river | origin + destination", table, {"CRV1": "first+second"}, **options
    )
    result = summary(linear(), fit(linear(), START, FLOWS).params, FLOWS, clusters=ways)
    assert result.cluster_count == 7
    close(result.standard_errors / expected.se().to_numpy(), 1, 1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("sparse_cost", [False, True])
def test_large_ids_stay_apart(float32, sparse_cost):
    rows, columns = np.nonzero(ALLOWED)
    ids = 60_750_100 + rows

    def count(clusters):
        def make_problem(b):
            return (
                problem_of(Sparse(rows, columns, b * KM[ALLOWED], SHAPE), allowed=None)
                if sparse_cost
                else problem_of(b * KM)
            )

        return summary(make_problem, 0.004, FLOWS, clusters=clusters).cluster_count

    listed = Sparse(rows, columns, ids, SHAPE)
    assert count(listed) == count(Sparse(columns, rows, ids * 10**10, SHAPE[::-1]).T) == count((listed, listed)) == 7
    assert count(scipy.sparse.coo_array((ids, (rows, columns)))) == count(Sparse(rows, columns, 1.0 * ids, SHAPE)) == 7
    for narrowed in (
        Sparse(rows, columns, ids.astype(np.float32), SHAPE),
        jax.jit(lambda same: same)(listed),
        listed.todense(),
    ):
        with pytest.raises(ValueError, match="neighbouring ids merge"):
            count(narrowed)
    with pytest.raises(ValueError, match=r"lists the pair \(0, 1\) twice"):
        count(Sparse(*(np.r_[x, x[0]] for x in (rows, columns, ids)), SHAPE))


def test_a_series_of_parameters_keeps_its_names():
    start = pd.Series(0.0, ["km", "toll", "river"])
    expected = fit(linear(), START, FLOWS).params

    def by_name(params):
        return problem_of(params["km"] * KM + params.toll * TOLL + params.loc["river"] * RIVER)

    for make_problem in (linear(), by_name):
        params = fit(make_problem, start, FLOWS).params
        result = pickle.loads(pickle.dumps(summary(make_problem, params, FLOWS)))
        assert isinstance(params, pd.Series) and result.names == tuple(params.index) == ("km", "toll", "river")
        assert result.standard_errors["toll"] == result.covariance[1, 1] ** 0.5 and "\nriver " in repr(result)
        close((params["toll"], params[1], jnp.negative(params)), (expected[1], expected[1], -expected))
        close(make_problem(params).cost, linear()(expected).cost)
    numbered = start.set_axis([2, 0, 1])
    close(fit(lambda p: problem_of(p[2] * KM + p[0] * TOLL + p[1] * RIVER), numbered, FLOWS).params, expected)
    close(fit(linear(), numbered, FLOWS).params, expected)
    nested = summary(lambda params: linear()(params["beta"]), {"beta": params}, FLOWS)
    assert nested.names[0] == "beta.km"


def test_a_long_table_that_repeats_pairs_is_told_what_to_do():
    rows, columns = (np.tile(index, 2) for index in np.nonzero(ALLOWED))
    for function in (fit, summary):
        with pytest.raises(ValueError, match=r"duplicate pair: \(0, 1\).*long table.*add up.*jax.vmap"):
            function(
                lambda b: problem_of(Sparse(rows, columns, b * KM[rows, columns], SHAPE), allowed=None),
                0.0,
                FLOWS[rows, columns] / 2,
            )


@pytest.mark.parametrize("cost", [0.0, KM, scipy.sparse.coo_array(KM)])
def test_a_prior_with_three_axes_is_told_what_to_do(cost):
    with pytest.raises(ValueError, match=r"prior has shape \(3, 7, 6\).*jax.vmap"):
        fit(lambda b: problem_of(cost, allowed=None, prior=jnp.exp(b * FEATURES)), 0.0, FLOWS)


@pytest.mark.slow
@pytest.mark.parametrize("hide", [lambda dummy: dummy, lambda dummy: 1 - dummy + 1000 * TOLL], ids=["plain", "mixed"])
def test_a_dummy_for_any_one_pair_has_no_robust_error(hide):
    for pair in np.flatnonzero(ALLOWED):
        make_problem = linear([KM, TOLL, hide(np.arange(M * N).reshape(SHAPE) == pair)])
        with pytest.warns(UserWarning, match="Nothing is left"):
            result = summary(make_problem, fit(make_problem, START, FLOWS).params, FLOWS, errors="robust")
        assert "params[2]" in result.unreliable and "params[0]" not in result.unreliable


def test_nor_has_a_feature_of_one_cluster_a_clustered_one():
    rows, columns = np.indices(SHAPE)
    for row in range(M):
        make_problem = linear([KM, TOLL, RIVER * (rows == row)])
        params = fit(make_problem, START, FLOWS).params
        for clusters in rows, (columns, rows):
            with pytest.warns(UserWarning, match="Nothing is left"):
                assert "params[2]" in summary(make_problem, params, FLOWS, clusters=clusters).unreliable
    assert not summary(linear(), fit(linear(), START, FLOWS).params, FLOWS, errors="robust").unreliable


def test_clusters_as_text_are_names():
    ids = np.arange(M * N).reshape(SHAPE) % 5
    names = np.array(["1", "01", "001", "1.0", "north"])[ids]
    params, covariance, _ = regression(FEATURES, FLOWS, errors="clustered", clusters=ids)
    table = pd.DataFrame(names, list("abcdefg"), list("uvwxyz"))
    make_problem = linear(source=pd.Series(FLOWS.sum(1), table.index), target=pd.Series(FLOWS.sum(0), table.columns))
    shuffled = table.where(ALLOWED).iloc[::-1, ::-1]
    mixed = np.where(ids == 4, 1, names.astype(object))
    for clusters in names, names.tolist(), mixed, shuffled, shuffled.astype("category"), (names, shuffled):
        result = summary(make_problem, params, FLOWS, clusters=clusters)
        assert result.cluster_count == 5
        alike(result.covariance, covariance)
    for missing in None, np.nan, pd.NA, "":
        with pytest.raises(ValueError, match=r"clusters\[0, 1\] is nan"):
            summary(make_problem, params, FLOWS, clusters=np.where(DUMMY, missing, names.astype(object)))
