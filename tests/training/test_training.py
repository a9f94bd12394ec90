"""`squared_distance`, `cost_scale`, `sample` and `divergence`."""

import functools
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
import scipy.stats
import workloads
from contract.programs import solved
from ott.geometry.geometry import Geometry
from ott.geometry.pointcloud import PointCloud
from ott.solvers import linear
from ott.tools.sinkhorn_divergence import sinkhorn_divergence
from support import FORMS, close, dense, effective_cost, in_form, inf, largest_array, nan, random_problem, small

import jzot
from jzot import Pairwise, Sparse, cost_scale, divergence, sample, solve, squared_distance
from jzot._costs import storing

RNG, KEY = np.random.default_rng(0), jax.random.key(0)
X, Y = RNG.normal(size=(7, 6)) / 2, RNG.normal(size=(5, 6)) / 2 + 0.3
SOURCE, TARGET = 2 * RNG.dirichlet(np.ones(7)), 2 * RNG.dirichlet(np.ones(5))


def natural(x, y):
    return ((x - y) ** 2).sum()


def all_pairs(cost_fn):
    return jax.vmap(jax.vmap(cost_fn, (None, 0)), (0, None))


@pytest.mark.parametrize("shape", [(), (3,), (2, 4)])
def test_squared_distance_and_its_derivatives(shape):
    x, y = RNG.normal(size=(4, *shape)), RNG.normal(size=(4, *shape))
    y[0] = x[0]

    @functools.partial(jax.jit, static_argnums=0)
    def results(cost_fn):
        def loss(x, y):
            return jnp.sin(1 + all_pairs(cost_fn)(x, y)).sum()

        by_columns = jax.vmap(jax.vmap(cost_fn, (0, None)), (None, 0))(x, y)
        derivatives = jax.grad(loss, (0, 1))(x, y), jax.hessian(loss)(x, y)
        return cost_fn(x[1], y[1]), jax.vmap(cost_fn)(x, y), by_columns, derivatives

    close(results(squared_distance), results(natural), 1e-11)


@pytest.mark.parametrize("dimensions", [2, 64])
def test_squared_distance_keeps_its_digits_far_from_the_origin(float32, dimensions):
    x, y = (np.float32(RNG.normal(size=(2, size, dimensions)) + np.c_[[1e4, -1e5]][..., None]) for size in (30, 20))
    y[:, 0], y[:, 1] = nan, x[:, 0]
    expected = ((x[:, :, None].astype(float) - y[:, None]) ** 2).sum(-1)
    inside = all_pairs(lambda x, y: jnp.where(x[0] < inf, squared_distance(x, y), inf))
    actual = jax.jit(jax.vmap(inside))(x, y)
    assert actual.dtype == np.float32 and np.isnan(actual[..., 0]).all() and (actual[..., 1:] >= 0).all()
    close(actual[..., 1:], expected[..., 1:], 1e-6 * np.nanmax(expected))


@pytest.mark.slow
@pytest.mark.parametrize("offset", [0, 1e4])
@pytest.mark.parametrize("real", [slice(0, 3), slice(17, 20), slice(8, 11), slice(1, 20, 7)])
def test_squared_distance_ignores_padding(float32, real, offset):
    points = np.float32(RNG.normal(size=(2, 3, 8)) + offset)
    expected = ((points[0, :, None].astype(float) - points[1, None]) ** 2).sum(-1)
    garbage = [1e7 * RNG.normal(size=(2, 20, 8))] if real.step is None else []
    for filler in (0, -9999, 1e30, inf, nan, *garbage):
        x, y = padded = np.full((2, 20, 8), filler, np.float32)
        padded[:, real] = points
        costs, pull_back = jax.vjp(lambda x, y=y: all_pairs(squared_distance)(x, y)[real, real], x)
        close(costs, expected, 1e-4)
        close(pull_back(np.ones_like(costs))[0][real], 2 * (points[0, :, None] - points[1, None]).sum(1), 1e-4)


def test_cost_scale_ignores_forbidden_points(float32):
    x, y = np.random.default_rng(0).normal(size=(2, 6, 8))
    x[4:], y[4:], real = -9999, -9999, np.arange(6) < 4
    cost = Pairwise(lambda x, y: jnp.where(x[1] & y[1], squared_distance(x[0], y[0]), inf), (x, real), (y, real))
    close(cost_scale(cost), 5.89, 0.005)


@pytest.mark.parametrize("dimensions", [1, 8])
def test_integer_points_keep_their_digits_or_are_refused(float32, dimensions):
    seconds = 1_700_000_000 + np.array([[0], [3], [50]]).repeat(dimensions, axis=1)
    expected = ((seconds[:, None] - seconds[None]) ** 2).sum(-1)
    close(all_pairs(squared_distance)(seconds, seconds), expected, 0)
    close(cost_scale(Pairwise(squared_distance, seconds, seconds), statistic="max"), expected.max(), 0)
    close(squared_distance(np.int8([-128, 127]), np.int8([127, -128])), 2 * 255**2, 0)
    milliseconds = 1_700_000_000_000 + np.array([0, 50]) * 86_400_000
    for call in (functools.partial(Pairwise, natural), squared_distance):
        with pytest.raises(ValueError, match="x holds 1700000000000, which does not fit JAX's int32"):
            call(milliseconds, milliseconds)


def test_squared_distance_is_one_matrix_product_at_full_precision():
    text = jax.jit(all_pairs(squared_distance)).lower(X, Y).as_text()
    assert text.count("dot_general") == text.count("[HIGHEST, HIGHEST]") == 1 and "7x5x6" not in text


@pytest.mark.slow
@pytest.mark.parametrize(
    ("cost_fn", "indexes"),
    [
        (natural, False),
        (lambda x, y: jnp.linalg.norm(x - 2 * y), False),
        (lambda x, y: jnp.sum(abs(x * x - y) ** 1.5 / np.array([1.0, 2, 3])) + x.sum(), False),
        (lambda x, y: jnp.sum(abs(x[0] * x - y)), True),
    ],
)
def test_sums_of_a_few_coordinates_keep_their_value(cost_fn, indexes):
    x, y = X[:, :3], Y[:, :3]
    mean = jax.jit(lambda x: cost_scale(Pairwise(cost_fn, x, y), statistic="mean"))
    expected = jax.jit(jax.value_and_grad(lambda x: all_pairs(cost_fn)(x, y).mean()))(x)
    close(jax.value_and_grad(mean)(x), expected, 1e-12)
    # The targets' axis comes last, unless the function indexes a point.
    assert bool(re.search("reduce.*7x5x3", mean.lower(x).as_text())) == indexes


@pytest.mark.slow
@pytest.mark.parametrize("form", FORMS)
def test_cost_scale_reads_allowed_pairs_only(form):
    problem = random_problem(prior=None, cost=RNG.normal(size=(7, 5)))
    values = effective_cost(problem)[np.asarray(problem.allowed)]
    statistics = "std", "mean", "max"

    @jax.jit
    @jax.vmap
    @jax.jacrev
    def slopes(factor):
        scaled = in_form(problem.replace(cost=factor * problem.cost), form)
        return [cost_scale(scaled.cost, allowed=scaled.allowed, statistic=name) for name in statistics]

    expected = [getattr(values, name)() for name in statistics]
    close(slopes(np.array([1.0, 3.0])), tuple(expected), 1e-12)
    problem = in_form(problem, form)
    close(cost_scale(problem.cost, allowed=problem.allowed), expected[0], 1e-12)


def test_cost_scale_in_float32(float32):
    cost = np.float32(RNG.normal(size=(2000, 1500)) + 1e4)
    for factor in (1, 1e25):
        scale = cost_scale(cost * factor)
        assert scale.dtype == np.float32
        close(scale / factor, cost.astype(float).std(), 1e-4)
    close(cost_scale(scipy.sparse.coo_array(([0, 4], ([0, 1], [1, 0])), (3, 3))), 2)
    close(jax.value_and_grad(cost_scale)(np.ones((2, 2))), (1, np.zeros((2, 2))))
    assert np.isnan(jax.jit(functools.partial(cost_scale, statistic="max"))(np.array([[1, nan]])))


@pytest.mark.parametrize("value", [0, 0.1, -7e5])
def test_equal_costs_give_a_uniform_plan_and_a_gradient(float32, value):
    cost = np.full((60, 20), value, np.float32)
    scale, gradient = jax.value_and_grad(cost_scale)(cost)
    plan = solved(small(cost, np.ones(60), np.full(20, 3), epsilon=0.05 * scale, gamma=inf)).plan
    close((scale / (abs(value) or 1), jax.jit(cost_scale)(cost) / scale, plan), (1, 1, 1 / 20), 1e-5)
    assert np.isfinite(gradient).all()
    if value == 0:
        assert cost_scale(cost, statistic="mean") == cost_scale(cost, statistic="max") == 1 and not gradient.any()


def test_costs_that_are_equal_but_for_rounding_have_their_size_as_scale(float32):
    close(cost_scale(Pairwise(squared_distance, 0.3 * np.eye(10)[:5], 0.3 * np.eye(10)[5:])), 0.18)


def test_cost_scale_takes_a_scalar_cost_as_solve_does():
    for allowed in (np.eye(3), scipy.sparse.eye_array(3)):
        close(cost_scale(2.5, allowed=allowed, statistic="mean"), 2.5)


def follows(counts, masses):
    """Whether the counts pass Pearson's test, and are 0 where the masses are."""
    expected = masses[masses > 0] / masses.sum() * counts.sum()
    return not counts[masses == 0].any() and scipy.stats.chisquare(counts[masses > 0], expected).pvalue > 1e-4


@pytest.mark.slow
@pytest.mark.parametrize("form", FORMS)
def test_samples_follow_the_plan(form):
    plan = solve(in_form(random_problem(), form)).plan
    masses = np.asarray(dense(plan))
    batch = jax.jit(jax.vmap(lambda key: sample(key, plan.T, 25_000)))(jax.random.split(KEY))
    for rows, columns in (sample(KEY, plan, 50_001), batch[::-1]):
        counts = np.zeros((7, 5))
        np.add.at(counts, (rows, columns), 1)
        assert follows(counts, masses) and counts.sum() >= 50_000 and min(rows.min(), columns.min()) == 0
    assert sample(KEY, plan, 0)[0].shape == (0,)


@pytest.mark.parametrize("shape", [(1, 2**23), (2**23, 1), "sparse"])
@pytest.mark.slow
def test_samples_are_unbiased_on_millions_of_pairs_in_float32(float32, shape):
    """After the first pair, a running sum would not move at all."""
    index = np.arange(2**23, dtype=np.int32)
    masses = np.float32(index % 3 * 1e-25)
    masses[0] = 2**25 * 1e-25
    plan = Sparse(index // 4096, index % 4096, masses, (2048, 4096)) if shape == "sparse" else masses.reshape(shape)
    drawn = np.ravel_multi_index(sample(KEY, plan, 100_000), plan.shape)
    groups = np.where(index == 0, 96, index // 2**18 * 3 + index % 3)
    assert follows(np.bincount(groups[drawn], minlength=97), np.bincount(groups, masses))
    assert len(np.unique(drawn)) > 0.99 * np.count_nonzero(drawn)


def test_a_plan_that_cannot_be_sampled_gives_no_pair_under_jit():
    plans = np.array([[[0, 0.0]], [[2, -1]], [[1, nan]], [[1, inf]], [[0, 1e-300]]])
    rows, columns = jax.vmap(lambda plan: sample(KEY, plan, 1))(plans)
    assert (rows.ravel().tolist(), columns.ravel().tolist()) == ([-1, -1, -1, -1, 0], [-1, -1, -1, -1, 1])


@pytest.mark.slow
def test_nothing_is_stored_for_a_large_pairwise_cost(float32, plain_sweeps):
    def step(x, y):
        cost = Pairwise(squared_distance, x, y)
        plan = solve(small(cost, np.ones(len(x)), np.ones(len(y)), epsilon=cost_scale(cost))).plan
        return sample(KEY, plan, 30_000), jax.grad(lambda x: divergence(squared_distance, x, y, epsilon=1).value)(x)

    x, y = np.zeros((20_000, 8)), np.zeros((15_000, 8))
    assert largest_array(jax.jit(step).lower(x, y).as_text()) < len(x) * len(y) / 50


@functools.partial(jax.jit, static_argnames="method")
@functools.partial(jax.value_and_grad, argnums=(0, 1, 2, 3), has_aux=True)
def ours(x, y, source, target, gamma, **options):
    return divergence(squared_distance, x, y, source, target, epsilon=0.5, gamma=gamma, **options)


@pytest.mark.slow
def test_divergence_agrees_with_ott():
    def theirs(x, y, a, b):
        return sinkhorn_divergence(PointCloud, x, y, a=a, b=b, epsilon=0.5, solve_kwargs={"threshold": 1e-12})[0]

    with jax.numpy_rank_promotion("allow"):
        expected, wanted = jax.jit(jax.value_and_grad(theirs, (0, 1, 2, 3)))(X, Y, SOURCE, TARGET)
    (value, converged), gradients = ours(X, Y, SOURCE, TARGET, inf)
    # Exact totals can only move together, so a constant may pass from one side's gradient to the other's.
    shift = (gradients[2] - wanted[2])[0]
    assert converged
    close((value, gradients), (expected, (*wanted[:2], wanted[2] + shift, wanted[3] - shift)), 1e-7)


@pytest.mark.slow
def test_an_unbalanced_divergence_is_its_definition_at_the_plans_of_ott(monkeypatch):
    """OTT-JAX's own unbalanced divergence leaves the prior out of its plans, so here it is put into the cost."""
    epsilon, gamma, target = 0.5, 3.0, 1.5 * TARGET

    def kl(p, q):
        return jnp.sum(p * jnp.log(p / q) - p + q)

    def transport(x, y, a, b):
        cost, prior = all_pairs(natural)(x, y), jnp.outer(a, b)
        shifted, *masses = jax.lax.stop_gradient((cost - epsilon * jnp.log(prior), a, b))
        options = {"tau_a": gamma / (1 + gamma), "tau_b": gamma / (1 + gamma), "threshold": 1e-12}
        plan = linear.solve(Geometry(shifted, epsilon=epsilon), *masses, **options).matrix
        return jnp.vdot(cost, plan) + epsilon * (kl(plan, prior) + gamma * (kl(plan.sum(1), a) + kl(plan.sum(0), b)))

    def definition(x, y, a, b):
        bias = transport(x, x, a, a) + transport(y, y, b, b) - epsilon * (a.sum() - b.sum()) ** 2
        return transport(x, y, a, b) - bias / 2

    with jax.numpy_rank_promotion("allow"):
        expected = jax.jit(jax.value_and_grad(definition, (0, 1, 2, 3)))(X, Y, SOURCE, target)
    stored = ours(X, Y, SOURCE, target, gamma)
    monkeypatch.setattr(storing, "MOST_PAIRS", 0)
    streamed = ours(X, Y, SOURCE, target, gamma, method="d-update")
    for (value, converged), gradients in (stored, streamed):
        assert converged
        close((value, gradients), expected, 1e-7)


@pytest.mark.slow
def test_a_point_may_be_split_in_two():
    x, y = X[[0, 1, 2, 3, 4, 0, 1]], X[:5]
    target = SOURCE[:5] + np.pad(SOURCE[5:], (0, 3))
    close(ours(x, y, SOURCE, target, 3.0)[0][0], 0, 1e-9)


@pytest.mark.parametrize("gamma", [inf, 3.0, 0.0])
@pytest.mark.slow
def test_divergence_and_its_gradient_are_zero_for_equal_inputs(gamma):
    """One of them has two more points, with masses of 0."""
    (value, converged), gradients = ours(X, X[:5], np.pad(SOURCE[:5], (0, 2)), SOURCE[:5], gamma)
    assert converged
    close((value, gradients), (0, (0, 0, 0, 0)), 1e-7)


@pytest.mark.slow
def test_divergence_ignores_padding():
    x, source = X.copy(), SOURCE.copy()
    x[:2], source[:2] = nan, 0
    results = ours(x, Y, source, TARGET, 3.0)
    close((results[1][0][:2], results), (0, ours(X, Y, source, TARGET, 3.0)), 1e-12)
    close(results[0][0], divergence(squared_distance, X[2:], Y, SOURCE[2:], TARGET, epsilon=0.5, gamma=3).value, 1e-9)


@jax.jit
@jax.vmap
def divergences(x, y, epsilon):
    return divergence(squared_distance, x, y, epsilon=epsilon)


@pytest.mark.slow
def test_a_shift_costs_its_square_in_a_batch_in_float32(float32):
    x, shifts = np.random.default_rng(0).normal(size=(30, 2)) / 2 + 1000, np.arange(10) / 8
    result = divergences(*map(np.float32, ([x] * 10, x + shifts[:, None, None], np.ones(10))))
    assert isinstance(result, jzot.Divergence) and result.converged.all() and result.value.dtype == np.float32
    close(result.value, 2 * shifts**2, 1e-4)


@pytest.mark.slow
def test_divergence_has_the_derivatives_of_its_value_for_a_cost_that_is_not_symmetric():
    def value(s):
        def cost_fn(x, y):
            return s * natural(x, y) + jnp.sin(x[0] * y[1])

        return divergence(cost_fn, s * X[:5], Y, epsilon=s, gamma=2 * s, tol=1e-12, method="d-update").value

    def run(s):
        (slope, found), curvature = jax.vjp(jax.grad(lambda s: (value(s),) * 2, has_aux=True), s)
        return np.array([found, slope, *curvature((1.0, 0.0))])

    found, differences = run(1.0), (run(1 + 1e-5) - run(1 - 1e-5)) / 2e-5
    close(found[1], differences[0], 1e-7)
    close(found[2], differences[1], 1e-5)


@pytest.mark.slow
def test_divergence_passes_its_options_on():
    with pytest.warns(jzot.ConvergenceWarning):
        assert not divergence(
            squared_distance, X[2:], Y, SOURCE[2:], TARGET, epsilon=0.5, gamma=3, max_iter=1
        ).converged


def test_bad_input_is_named():
    between = functools.partial(divergence, squared_distance, X, Y, epsilon=0.5)
    for call, message in [
        (lambda: squared_distance(X, Y), "two points of one shape"),
        (lambda: cost_scale(X, statistic="median"), "statistic must be one of"),
        (lambda: cost_scale(X[0]), r"must be \(m, n\)"),
        (lambda: cost_scale([[1, nan]]), r"cost\[0, 1\] is nan"),
        (lambda: cost_scale([[1, -inf]]), r"cost\[0, 1\] is -inf"),
        (lambda: cost_scale([[inf, inf]]), "no pair is allowed"),
        (lambda: cost_scale(Sparse([0, 0], [1, 1], [1.0, 2], (2, 2))), "duplicate"),
        (lambda: sample(KEY, [[1, -1]], 1), r"plan\[0, 1\] is -1"),
        (lambda: sample(KEY, [[0, 0]], 1), "positive total"),
        (lambda: sample(KEY, Sparse([0], [2], [1.0], (2, 2)), 1), "out of range"),
        (lambda: sample(KEY, np.ones((2, 2, 2)), 1), "use jax.vmap"),
        (lambda: sample(KEY, X, 1.5), "must be an integer"),
        (lambda: sample(KEY, X, -1), "0 or more"),
        (lambda: sample(0, X, 1), "key must come from jax.random.key"),
        (lambda: between(source=TARGET), "source has shape"),
        (lambda: between(source=-SOURCE), r"source\[0\] is -"),
        (lambda: between(source=SOURCE), "totals must agree"),
        (lambda: between(gamma=np.ones(5)), "holds for both sides"),
        (lambda: between(epsilon=0), "epsilon must be"),
        (lambda: between(method="newton"), "method must be one of"),
        (lambda: divergence(jnp.subtract, X, Y, epsilon=1), "must return a scalar"),
        (lambda: divergence(lambda x, y: jnp.log(natural(x, y)), X, Y, epsilon=1), "comparing x with itself"),
    ]:
        with pytest.raises((TypeError, ValueError), match=message):
            call()


@pytest.mark.slow
def test_divergence_takes_the_masses_that_solve_takes(float32):
    x, y = RNG.normal(size=(12, 2)), RNG.normal(size=(10, 2))
    masses = jnp.full(12, 1 / 12, jnp.bfloat16), jnp.full(10, 0.1, jnp.bfloat16)
    expected = divergence(natural, x, y, epsilon=1).value
    for given in (masses, (masses[0], None)):
        result = divergence(natural, x, y, *given, epsilon=1)
        assert result.converged
        close(result.value / expected, 1, 2**-8)
    with pytest.raises(ValueError, match="total"):
        divergence(natural, x, y, masses[0], 1.1 * masses[1], epsilon=1)


@pytest.mark.slow
def test_a_divergence_that_has_lost_its_digits_has_not_converged(float32):
    x, y = np.random.default_rng(0).normal(size=(2, 30, 2))
    epsilons = 10.0 ** np.arange(-1, 9)
    apart, equal = (divergences(*map(np.float32, ([x] * 10, [other] * 10, epsilons))) for other in (y, x))

    def transport(x, y, epsilon):
        """Sinkhorn's iteration, in NumPy's float64."""
        kernel, v = np.exp(-workloads.squared_distances(x, y) / epsilon) / 30, np.ones(30)
        for _ in range(2000):
            u = 1 / (kernel @ v)
            v = 1 / (u @ kernel)
        return epsilon * np.log(u * v).mean()

    for epsilon, value, converged in zip(epsilons, *apart, strict=True):
        expected = transport(x, y, epsilon) - (transport(x, x, epsilon) + transport(y, y, epsilon)) / 2
        assert abs(value / expected - 1) < 0.01 if converged else epsilon > 100
    assert equal.converged[:3].all()
    # As epsilon grows, only the means are compared.
    close(expected, natural(x.mean(0), y.mean(0)), 1e-4)
    with pytest.warns(jzot.ConvergenceWarning, match="may be off by"):
        assert not divergence(squared_distance, x, y, epsilon=1e6).converged
