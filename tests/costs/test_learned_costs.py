"""Pairwise costs whose functions hold weights: never an old answer, and no compilation that is not needed."""

import copy
import functools
import gc
import pickle
import weakref

import compiling
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.special
from differences import unrolled
from jax.experimental import hijax
from jax.extend.core import Primitive
from jax.interpreters import batching, mlir
from jax.tree_util import Partial
from support import by_anderson, close, dense, nan, small

from jzot import Pairwise, cost_scale, solve
from jzot._costs import Entries, call_compiled, cost_of

RNG = np.random.default_rng(0)
X, Y, W = RNG.normal(size=(5, 3)), RNG.normal(size=(4, 3)), RNG.normal(size=(3, 2))
SOURCE, TARGET = 1.0 + np.arange(5), 2.0 + np.arange(4)
SCALE = 1.0


def stored(cost_fn, x=X, y=Y):
    return jax.vmap(jax.vmap(cost_fn, (None, 0)), (0, None))(x, y)


def problem_of(cost_fn, x=X):
    return small(Pairwise(cost_fn, x, Y), SOURCE, TARGET)


def dense_solution(cost_fn, x=X):
    return unrolled(small(stored(cost_fn, x), SOURCE, TARGET))


def _total(problem):
    return cost_of(problem).total(Entries(lambda pair, *_: pair.cost))


def total(cost_fn, x=X):
    """The sum of the costs, by the way that `solve` takes into `jit`. It compiles far sooner."""
    return call_compiled(_total, problem_of(cost_fn, x))


def costs_of(cost_fn):
    """The costs in the form of a plan."""
    return cost_of(problem_of(cost_fn)).matrix(Entries(Partial(_cost), targets=TARGET))


def embedded(weights, x, y):
    return jnp.sum((jax.nn.relu(x @ weights) - jax.nn.relu(y @ weights)) ** 2)


def scaled(x, y):
    return SCALE * jnp.sum((x - y) ** 2)


class Equinox(eqx.Module):
    network: eqx.nn.MLP
    power: int = 2

    def __call__(self, x, y):
        return jnp.sum((self.network(x) - self.network(y)) ** self.power)


def flax_model(seed):
    return pytest.importorskip("flax_cost", exc_type=ImportError).Flax(seed)


MODELS = {
    "equinox": lambda seed: Equinox(eqx.nn.MLP(3, 2, 4, 1, key=jax.random.key(seed))),
    "flax": flax_model,
    "partial": lambda seed: Partial(embedded, W + seed),
}


@pytest.fixture
def compilations():
    with compiling.compilations() as seen:
        yield seen


def test_a_changed_python_scalar_changes_the_answer_and_compiles_nothing(monkeypatch, compilations):
    problem, squares = problem_of(scaled), ((X[:, None] - Y[None]) ** 2).sum(-1)
    expected = unrolled(small(3 * squares, SOURCE, TARGET))
    first = solve(problem)
    before = np.asarray(first.plan.todense())
    monkeypatch.setitem(globals(), "SCALE", 3.0)
    compilations.clear()
    second = solve(problem)
    assert not compilations
    assert abs(second.objective - first.objective) > 1
    close((second.objective, second.plan.todense(), first.plan.todense()), (expected.objective, expected.plan, before))


@pytest.mark.slow
def test_weights_in_a_nested_jit_are_noticed():
    def cost_fn(x, y):
        return jnp.sum((embed(x) - embed(y)) ** 2)

    problem = problem_of(cost_fn)
    for weights in (W, 2 * W):
        embed = jax.jit(lambda x, weights=weights: x @ weights)
        close(solve(problem).objective, dense_solution(cost_fn).objective, 1e-8)


@pytest.mark.slow
@pytest.mark.parametrize(
    "make",
    [
        lambda k: lambda x, y: jnp.sum(x * y) ** k,
        lambda k: lambda x, y: jnp.sum(x * x) ** (k / 2),
        lambda k: lambda x, y: k * x[0],
        lambda k: lambda x, y: float(k),
        lambda k: lambda x, y: jax.lax.cond(x[0] > 0, lambda: x @ (k * W) @ W[0], lambda: y[0] / k),
        lambda k: lambda x, y: jax.lax.fori_loop(0, 2, lambda _, z: z * (k / 3) + y[0], x[0]),
        lambda k: jax.checkpoint(jax.jit(lambda x, y: embedded(k * W, x, y))),
        lambda k: jax.jit(functools.partial(lambda key, x, y: x @ jax.random.normal(key, 3), jax.random.key(k))),
        lambda k: lambda x, y: jax.pure_callback(lambda x: k * x, x[0], x[0], vmap_method="expand_dims"),
    ],
)
def test_a_change_is_noticed_wherever_it_hides(make):
    for k in (2, 3):
        close(total(make(k)), stored(make(k)).sum(), 1e-10)


def with_jvp(slope):
    function = jax.custom_jvp(lambda z: z)
    function.defjvp(lambda primals, tangents: (function(*primals), slope() * tangents[0]))
    return function


def with_vjp(slope):
    function = jax.custom_vjp(lambda z: z)
    function.defvjp(lambda z: (z, None), lambda _, cotangent: (slope() * cotangent,))
    return function


@pytest.mark.parametrize("make", [with_jvp, with_vjp])
def test_a_changed_derivative_rule_is_noticed(make):
    def check(rule, slope):
        close(jax.grad(lambda x: total(lambda x, y: rule(x @ y), x))(X), slope * np.tile(Y.sum(0), (5, 1)), 1e-10)

    slopes = [2.0]
    mutable = make(lambda: slopes[0])
    total(lambda x, y: mutable(x @ y))
    slopes[0] = 3.0
    check(make(lambda: 2.0), 2)
    check(mutable, 3)
    check(make(lambda: np.full(1, 4.0)[0]), 4)


def test_a_rule_that_only_a_second_derivative_reaches_is_noticed():
    for slope in (2.0, 3.0):
        inner, square = with_jvp(lambda slope=slope: slope), jax.custom_jvp(lambda z: z**2 / 2)
        square.defjvps(lambda tangent, _, z, inner=inner: inner(z) * tangent)
        curvature = jax.grad(jax.grad(lambda s, square=square: total(lambda x, y: square(s))))(1.0)
        close(curvature, 20 * slope, 1e-10)


@pytest.mark.slow
def test_a_custom_vjp_reaches_the_gradient_of_a_solve():
    def gradient(solution, slope):
        rule = with_vjp(lambda: slope)
        return jax.grad(lambda x: solution(lambda x, y: rule(x @ y), x).transport_cost)(X)

    close(gradient(lambda *arguments: by_anderson(problem_of(*arguments)), 2.0), gradient(dense_solution, 2.0))


def test_a_mutated_flax_module_is_noticed():
    model = flax_model(0)
    problems = problem_of(model), problem_of(lambda x, y: model(x, y)), problem_of(model.__call__)
    compiled = jax.jit(functools.partial(call_compiled, _total))
    for _ in range(2):
        totals = [call_compiled(_total, problem) for problem in problems] + [compiled(problems[0])]
        close(np.array(totals), stored(model).sum(), 1e-10)
        model.layer.kernel[...] *= 2


@pytest.mark.slow
@pytest.mark.parametrize("library", MODELS)
def test_a_modules_weights_are_leaves_and_it_compiles_once(library, compilations):
    models = [MODELS[library](seed) for seed in range(2)]
    expected = eqx.filter_grad(lambda model: stored(model).sum())(models[1])
    gradient = jax.grad(lambda problem: call_compiled(_total, problem))
    for transform in (lambda function: function, jax.jit):
        step = transform(gradient)
        step(problem_of(models[0]))
        problem = problem_of(models[1])
        compilations.clear()
        slopes = step(problem).cost.cost_fn
        assert not compilations
        close(jax.tree.leaves(eqx.filter(slopes, eqx.is_array))[0], jax.tree.leaves(expected)[0], 1e-10)
    batch = jax.tree.map(lambda *leaves: jnp.stack(leaves), *map(problem_of, models))
    for axes in (0, jax.tree.map(lambda _: 0, batch)):
        totals = jax.vmap(lambda problem: call_compiled(_total, problem), (axes,))(batch)
        close(totals, np.array([stored(model).sum() for model in models]), 1e-10)


@pytest.mark.slow
@pytest.mark.parametrize("library", ["equinox", "flax"])
def test_a_module_trains_through_a_solve(library):
    @functools.partial(eqx.filter_grad, has_aux=True)
    def gradient_and_plan(model, run):
        solution = run(model)
        return solution.transport_cost, dense(solution.plan)

    model = MODELS[library](0)
    found = gradient_and_plan(model, lambda model: by_anderson(problem_of(model)))
    close(found, gradient_and_plan(model, dense_solution))


def test_a_float_in_a_partial_is_a_leaf():
    cost_fn = Partial(lambda scale, x, y: scale * x @ y, 2.0)
    slopes = jax.grad(lambda problem: call_compiled(_total, problem))(problem_of(cost_fn))
    close(slopes.cost.cost_fn.args[0], (X @ Y.T).sum(), 1e-10)


def test_a_new_lambda_at_each_step_compiles_nothing_and_is_not_kept(compilations):
    functions = []

    def loss(weights, scale):
        def cost_fn(x, y):
            return scale * embedded(weights, x, y)

        functions.append(weakref.ref(cost_fn))
        return total(cost_fn)

    for step in range(4):
        compilations.clear()
        jax.grad(loss)(W + step, 1.0 + step)
    assert not compilations
    gc.collect()
    assert not any(function() for function in functions)


@pytest.mark.slow
def test_programs_that_cannot_be_shared_are_freed():
    def executables(steps):
        for step in steps:
            jax.grad(lambda x, step=step: total(jax.jit(lambda x, y: jnp.sum((x * y) @ (W + step))), x))(X)
        gc.collect()
        return len(jax.devices()[0].client.live_executables())

    assert executables(range(4)) >= executables(range(4, 8))


@pytest.mark.parametrize("cost_fn", [scaled, Partial(embedded, W), functools.partial(embedded, W), "flax"])
def test_a_matrix_survives_a_pickle(cost_fn):
    cost_fn = flax_model(0) if cost_fn == "flax" else cost_fn
    close(pickle.loads(pickle.dumps(costs_of(cost_fn))).todense(), stored(cost_fn), 1e-12)


def test_a_pickled_plan_is_recognised_by_what_it_computes(monkeypatch):
    def rewritten(x, y):
        return 0.5 * jnp.dot(x - y, x - y) + 0.5 * jnp.square(y - x).sum()

    def changed_for_one_pair(x, y):
        return rewritten(x, y) + ((x[0] == X[3, 0]) & (y[0] == Y[1, 0]))

    data, expected = pickle.dumps(costs_of(scaled).T), stored(scaled).T
    monkeypatch.setitem(globals(), "scaled", rewritten)
    close(pickle.loads(data).todense(), expected, 1e-12)
    monkeypatch.setitem(globals(), "scaled", changed_for_one_pair)
    with pytest.raises(ValueError, match="now computes something else"):
        pickle.loads(data) @ SOURCE


def test_a_released_pairwise_is_just_its_three_fields():
    cost = object.__new__(Pairwise)
    vars(cost).update(cost_fn=scaled, x=jnp.asarray(X), y=jnp.asarray(Y))
    problem = small(pickle.loads(pickle.dumps(cost)), SOURCE, TARGET)
    close(call_compiled(_total, problem), stored(scaled).sum(), 1e-10)


def test_results_pickle_and_copy(monkeypatch):
    problem = problem_of(scaled)
    solve(problem_of(lambda x, y: 2.0 * jnp.sum((x - y) ** 2)))  # the same program, from a function that cannot
    solution = solve(problem)
    data = pickle.dumps(solution)
    close(solve(pickle.loads(pickle.dumps(problem))).objective, solution.objective, 0)
    monkeypatch.setitem(globals(), "SCALE", 3.0)
    for other in (pickle.loads(data), copy.deepcopy(solution)):
        close((other.objective, other.plan.todense()), (solution.objective, solution.plan.todense()), 0)
    monkeypatch.setitem(globals(), "scaled", jnp.dot)
    changed = pickle.loads(data)
    close(changed.objective, solution.objective, 0)
    with pytest.raises(ValueError, match="now computes something else"):
        changed.plan.todense()


@pytest.mark.slow
@pytest.mark.usefixtures("frozen_heap")
def test_a_plan_from_jit_pickles_if_its_function_is_a_pytree():
    with jax.checking_leaks():
        held = jax.jit(costs_of)(Partial(embedded, W))
        closed = jax.jit(lambda weights: costs_of(functools.partial(embedded, weights)))(W)
    for matrix in (pickle.loads(pickle.dumps(held)), copy.deepcopy(closed)):
        close(matrix.todense(), stored(Partial(embedded, W)), 1e-12)
    with pytest.raises(TypeError, match="closes over traced values"):
        pickle.dumps(closed)


def _cost(pair, *_):
    return pair.cost


def test_padding_takes_any_filler():
    @jax.jit
    @functools.partial(jax.grad, argnums=(0, 1, 2))
    def gradient(scale, x, y, masses):
        cost = Pairwise(lambda x, y: jnp.linalg.norm(scale * (x - y)), x, y)
        return by_anderson(small(cost, masses, masses)).transport_cost

    for filler in (0, nan, np.inf):
        x, y = np.array([[filler, filler], [1.0, 0]]), np.array([[filler, filler], [0, 1.0]])
        slope = np.array([[0, 0], [1, -1]]) / 2**0.5
        close(gradient(1.0, x, y, np.array([0.0, 1])), (1.414214, slope, -slope))
        close(gradient(1.0, x, y, np.zeros(2)), (0, 0 * slope, 0 * slope))


@pytest.mark.slow
@pytest.mark.parametrize("filler", [0, nan])
def test_points_that_cost_fn_forbids_spoil_no_gradient(filler):
    def distance(weights, x, y):
        return jnp.linalg.norm((x - y) @ weights)

    def loss(weights):
        x, y = ((np.r_[np.full((1, 3), filler), points], np.arange(len(points) + 1) > 0) for points in (X, Y))
        cost = Pairwise(lambda x, y: jnp.where(x[1] & y[1], distance(weights, x[0], y[0]), jnp.inf), x, y)
        return by_anderson(small(cost, np.ones(6), np.ones(5), source_gamma=1)).transport_cost + cost_scale(cost)

    def without_them(weights):
        cost = stored(functools.partial(distance, weights))
        return unrolled(small(cost, np.ones(5), np.ones(4), source_gamma=1)).transport_cost + cost.std()

    close(jax.value_and_grad(loss)(W), jax.jit(jax.value_and_grad(without_them))(W), 1e-7)


@pytest.mark.parametrize("wrap", [lambda function: function, jax.jit, lambda f: jax.checkpoint(jax.jit(f))])
def test_a_plan_keeps_weights_that_are_then_changed_in_place(wrap):
    weights = W.copy()
    plan = costs_of(wrap(lambda x, y: embedded(weights, x, y)))
    weights *= 3
    close(plan.todense(), stored(Partial(embedded, W)), 1e-12)


def test_the_settings_under_which_a_function_draws_random_numbers_are_noticed():
    def noisy(partitionable):
        def cost_fn(x, y):
            with jax.threefry_partitionable(partitionable):
                return jax.random.normal(jax.random.key(0), 3) @ (x * y)

        return cost_fn

    assert abs(stored(noisy(True)).sum() - stored(noisy(False)).sum()) > 0.1
    for partitionable in (True, False):
        close(total(noisy(partitionable)), stored(noisy(partitionable)).sum(), 1e-10)


def test_a_changed_hijax_primitive_is_noticed(monkeypatch):
    class Scaled(getattr(hijax, "HiPrim", None) or hijax.VJPHiPrimitive):
        def __init__(self, kind):
            self.in_avals, self.out_aval, self.params = (kind,), kind, {}
            super().__init__()

        def expand(self, z):
            return SCALE * z

        def batch(self, _, arguments, axes):
            return Scaled(jax.typeof(*arguments))(*arguments), axes[0]

        def jvp(self, primals, tangents):
            return self(*primals), self(*tangents)

    for scale in (2.0, 3.0):
        monkeypatch.setitem(globals(), "SCALE", scale)
        close(total(lambda x, y: Scaled(jax.typeof(x @ y))(x @ y)), scale * (X @ Y.T).sum(), 1e-10)


def test_a_primitive_of_the_users_own_is_noticed():
    primitive = Primitive("stretch")
    primitive.def_abstract_eval(lambda kind: kind)
    batching.defvectorized(primitive)
    for scale in (2.0, 3.0):
        mlir.register_lowering(primitive, mlir.lower_fun(lambda z, scale=scale: scale * z, multiple_results=False))
        close(total(lambda x, y: primitive.bind(x @ y)), scale * (X @ Y.T).sum(), 1e-10)


@pytest.mark.parametrize("newer_rules", [False, True])
@pytest.mark.parametrize("function", [jax.nn.logsumexp, lambda z: jax.nn.relu(z).sum()])
def test_the_functions_of_jax_compile_once(function, newer_rules, compilations):
    if newer_rules and not hasattr(jax.config, "jax_custom_jvp3"):
        pytest.skip("this JAX has one kind of custom_jvp")
    expected = stored(lambda x, y: function(x - y)).sum()
    try:
        if newer_rules:
            jax.config.update("jax_custom_jvp3", True)
        for _ in range(2):
            compilations.clear()
            found = total(lambda x, y: function(x - y))
    finally:
        if newer_rules:
            jax.config.update("jax_custom_jvp3", False)
    assert not compilations
    close(found, expected, 1e-10)


@pytest.mark.parametrize(
    "read",
    [
        lambda ref, x: ref[1:, 0] @ x[1:] + ref[::2, 1].sum(),
        lambda ref, x: ref[x.argmax(), 1] + ref[jnp.argsort(x)][0, 0],
        lambda ref, x: jax.lax.cond(x[0] > 0, lambda: ref[0, 0], lambda: ref[1, 1]),
        lambda ref, x: jax.lax.fori_loop(0, 3, lambda k, total: total + ref[k, 0] * x[k], 0.0),
        lambda ref, x: jax.checkpoint(lambda x: jax.nn.relu(x @ ref[...]).sum())(x),
    ],
)
def test_a_ref_reads_as_its_array(read):
    weights = jax.new_ref(jnp.asarray(W))
    close(total(lambda x, y: read(weights, x)), stored(lambda x, y: read(jnp.asarray(W), x)).sum(), 1e-10)


def test_a_ref_is_read_at_each_solve():
    def cost_fn(x, y):
        return jax.jit(lambda x, y: embedded(weights[...], x, y))(x, y)

    def counting(x, y):
        weights[...] += 1
        return x @ y

    weights = jax.new_ref(jnp.asarray(W))
    first = costs_of(cost_fn)
    weights[...] = 2 * W
    close(first.todense(), stored(Partial(embedded, W)), 1e-12)
    close(total(cost_fn), stored(Partial(embedded, 2 * W)).sum(), 1e-10)
    with pytest.raises(ValueError, match="cost_fn may read a ref but not write"):
        total(counting)


@pytest.mark.slow
def test_a_solve_and_its_gradient_read_a_ref():
    weights = jax.new_ref(jnp.asarray(W))

    @jax.value_and_grad
    def found(x):
        return by_anderson(problem_of(lambda x, y: embedded(weights[...], x, y), x)).transport_cost

    expected = jax.value_and_grad(lambda x: dense_solution(Partial(embedded, W), x).transport_cost)
    close((found(X), jax.jit(found)(X)), (expected(X),) * 2)


@pytest.mark.slow
def test_collectives_under_vmap():
    def cost_fn(x, y):
        return jax.lax.pmean(scaled(x, y), "batch") + jax.lax.axis_index("batch") * x[0] * y[0]

    def losses(solution):
        batched = jax.vmap(lambda x: solution(cost_fn, x).transport_cost, axis_name="batch")
        return jax.value_and_grad(lambda xs: batched(xs) @ np.array([1.0, 2]))(np.stack([X, X / 2]))

    close(losses(lambda *arguments: by_anderson(problem_of(*arguments))), losses(dense_solution))


@pytest.mark.slow
def test_the_gradient_in_narrow_points_adds_up_in_float32(float32):
    x = np.random.default_rng(0).normal(2, 1, 2_000_000).astype(np.float32)

    def objective(y):
        cost = Pairwise(lambda x, y: (x - y) ** 2, x, y)
        return by_anderson(small(cost, np.full(len(x), 1 / len(x)), np.ones(2), gamma=0)).objective

    gaps = np.array([0, 1]) - x[:, None].astype(float)
    expected = (2 * gaps * scipy.special.softmax(-(gaps**2), axis=1)).mean(axis=0)
    close(expected, [-0.207, -2.054], 2e-3)
    gradient = jax.jit(jax.grad(objective))(jnp.array([0, 1], jnp.bfloat16))
    close(np.float32(gradient) / expected, 1, 2**-7)


@pytest.mark.slow
@pytest.mark.parametrize("where", ["weights", "points", "operand"])
def test_other_sums_of_narrow_gradients(float32, where):
    x = jnp.ones(300_000, jnp.bfloat16)

    def loss(z):
        weights, y, operand = (z if where == name else x[:2] for name in ("weights", "points", "operand"))
        problem = small(Pairwise(lambda x, y: x * y * weights[0] * weights[1], x, y), np.ones(len(x)), np.ones(2))
        return (cost_of(problem).matrix(Entries(Partial(_cost))) @ operand).sum()

    close(np.float32(jax.grad(loss)(x[:2])) / len(x), 2 if where == "weights" else 1, 2**-6)
