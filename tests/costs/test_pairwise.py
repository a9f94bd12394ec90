"""What only pairwise costs have."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from differences import unrolled
from jax.sharding import AxisType, PartitionSpec
from jax.tree_util import Partial
from support import by_anderson, close, in_form, inf, random_problem, small

import jzot
from jzot import Pairwise, solve
from jzot._costs import Entries, call_compiled, cost_of

RNG = np.random.default_rng(0)
X, Y, WEIGHTS = RNG.normal(size=(11, 3)), RNG.normal(size=(6, 3)), RNG.normal(size=(3, 2))


def labelled(x, y, weights, stored=False):
    def cost_fn(p, q):
        distance = jnp.sum((jnp.tanh(p["point"] @ weights) - jnp.tanh(q[0] @ weights)) ** 2)
        return jnp.where(p["label"] == q[1], inf, distance)

    sources, targets = {"point": x, "label": np.arange(len(x)) % 3}, (y, np.arange(len(y)) % 4)
    cost = Pairwise(cost_fn, sources, targets)
    if stored:
        cost = jax.vmap(jax.vmap(cost_fn, (None, 0)), (0, None))(sources, targets)
    return small(cost, 1.0 + np.arange(len(x)), 2.0 + np.arange(len(y)), epsilon=0.5)


def loss(x, y, weights, stored=False):
    solution = (unrolled if stored else by_anderson)(labelled(x, y, weights, stored))
    return solution.objective + jnp.sum((solution.plan @ y) ** 2) + jnp.sum((solution.plan.T @ x) ** 2)


@pytest.mark.slow
def test_gradients_reach_the_points_and_the_closure():
    gradient = jax.value_and_grad(loss, (0, 1, 2))
    close(gradient(X, Y, WEIGHTS), jax.jit(gradient, static_argnums=3)(X, Y, WEIGHTS, True), 1e-7)


@pytest.mark.slow
def test_a_batch_of_closures_returns_its_plans():
    weights = np.stack([WEIGHTS, WEIGHTS / 2])
    plans = jax.jit(jax.vmap(lambda weights: by_anderson(labelled(X, Y, weights), tol=1e-12).plan))(weights)
    close(plans.todense()[1], unrolled(labelled(X, Y, weights[1], True)).plan, 1e-9)


def reductions(problem):
    cost, source, target = cost_of(problem), problem.source, problem.target
    entries = Entries(lambda pair, source, target: jnp.exp(-pair.cost) * source * target, source, target)
    ranks = entries._replace(function=lambda *arguments: (-9 - 9 * entries.function(*arguments)).astype(jnp.int32))
    kernel = cost.kernel(entries)
    return (
        (cost.row_max(ranks, -(2**30)), cost.column_max(ranks, -(2**30)), cost.column_max(entries, -inf)),
        cost.row_sum(entries._replace(function=lambda *arguments: (entries.function(*arguments),) * 2)),
        (cost.column_sum(entries), kernel.gram(source)),
        kernel.sweep(target, lambda rows, weights: weights / rows, source),
    )


def smooth(weights, x, y):
    return jnp.sum(jax.nn.softplus((x - y) @ weights))


# 4099 rows are a prime number, and more than two blocks, so the last block is filled up.
MANY, MASSES = RNG.normal(size=(4099, 3)), (1 + RNG.random(4099), 1 + RNG.random(6))


def reduced(weights, x, source, stored=False):
    cost = Pairwise(lambda x, y: smooth(weights, x, y), x, Y)
    if stored:
        cost = jax.vmap(jax.vmap(cost.cost_fn, (None, 0)), (0, None))(x, Y)
    results = call_compiled(reductions, small(cost, source, MASSES[1]))
    return sum(leaf.mean() for leaf in jax.tree.leaves(results[1:])), results


def test_blocks_reduce_as_the_stored_matrix_does():
    gradient = jax.jit(jax.grad(reduced, (0, 1), has_aux=True), static_argnums=3)
    close(gradient(WEIGHTS, MANY, MASSES[0], False), gradient(WEIGHTS, MANY, MASSES[0], True), 1e-8)


@pytest.mark.slow
def test_blocks_make_no_nan_on_the_way():
    with jax.debug_nans(True), jax.disable_jit():
        assert np.isfinite(reduced(WEIGHTS, MANY, MASSES[0])[0])


@pytest.mark.slow
@pytest.mark.parametrize("varying", range(3))
def test_blocks_pass_the_checks_of_shard_map(varying):
    def member(*arguments):
        arguments = [argument[0] if index == varying else argument for index, argument in enumerate(arguments)]
        return reduced(*arguments)[0][None]

    arguments = WEIGHTS, MANY, MASSES[0]
    mesh, batch = jax.make_mesh((1,), ("batch",), (AxisType.Auto,)), PartitionSpec("batch")
    specs = tuple(batch if index == varying else PartitionSpec() for index in range(3))
    mapped = jax.shard_map(member, mesh=mesh, in_specs=specs, out_specs=batch)
    stacked = [argument[None] if index == varying else argument for index, argument in enumerate(arguments)]
    actual = jax.jit(jax.grad(lambda *arguments: mapped(*arguments)[0]))(*stacked)
    close(actual.reshape(3, 2), jax.grad(reduced, has_aux=True)(*arguments, True)[0], 1e-8)


def test_a_plan_can_leave_shard_map():
    def cost_fn(x, y):
        return jax.lax.cond(x[0] > 0, lambda: 2 * x[jnp.int32(y[0] > 0)], lambda: smooth(WEIGHTS, x, y))

    def costs(x):
        problem = small(Pairwise(cost_fn, x, Y), np.ones(11), np.ones(6))
        return cost_of(problem).matrix(Entries(Partial(lambda pair, *_: pair.cost), targets=problem.target))

    mesh, batch = jax.make_mesh((1,), ("batch",), (AxisType.Auto,)), PartitionSpec("batch")
    matrices = jax.jit(jax.shard_map(jax.vmap(costs), mesh=mesh, in_specs=batch, out_specs=batch))(X[None])
    close(matrices.todense()[0], jax.vmap(jax.vmap(cost_fn, (None, 0)), (0, None))(X, Y), 1e-12)


@pytest.mark.slow
def test_the_matrix_never_exists(float32, plain_sweeps):
    x, y = np.zeros((20_000, 3)), np.zeros((15_000, 3))
    compiled = jax.jit(jax.grad(loss, (0, 1, 2))).lower(x, y, WEIGHTS).compile()
    assert compiled.memory_analysis().temp_size_in_bytes < len(x) * len(y) * 4 / 10


def test_the_labels_of_the_points_align_the_masses():
    x = pd.DataFrame({"east": [0.0, 1], "north": [2.0, 3]}, ["a", "b"])
    y = pd.DataFrame({"north": [5.0], "east": [4.0]}, ["c"])
    problem = small(Pairwise(jzot.squared_distance, x, y), pd.Series({"b": 9, "a": 1}), [10])
    close((problem.source, problem.cost.y), ([1, 9], [[4, 5]]), 0)


def test_refusals_give_the_alternative():
    problem = labelled(X, Y, WEIGHTS)
    for call, message in [
        (lambda: problem.replace(allowed=np.ones((11, 6))), "return inf"),
        (lambda: problem.replace(prior=np.ones((11, 6))), "subtract epsilon"),
        (lambda: jzot.diagnose(problem), "Sparse or dense"),
        (lambda: jzot.fit(lambda _: problem, 0.0, np.ones((11, 6))), "Sparse or dense"),
        (lambda: solve(problem.replace(cost=Pairwise(jnp.subtract, X, Y))), "must return a scalar"),
        (lambda: Pairwise(jnp.dot, (X, Y), Y), "share a first axis"),
    ]:
        with pytest.raises((TypeError, ValueError), match=message):
            call()


def test_numpy_multiplies_a_plan_or_is_told_what_to_call():
    plan = jzot.solve(in_form(random_problem(), "pairwise")).plan
    close(
        (np.arange(7.0) @ plan, jnp.ones((2, 7)) @ plan),
        (np.arange(7.0) @ plan.todense(), np.ones((2, 7)) @ plan.todense()),
    )
    for use in (np.asarray, np.sum, np.exp, lambda plan: np.argmax(plan, axis=-1), lambda plan: np.ones(5) * plan):
        with pytest.raises(TypeError, match="todense"):
            use(plan)
    close(jax.linear_transpose(lambda y: plan @ y, np.ones(5))(np.ones(7)), (plan.todense().sum(0),))


def test_a_failure_gets_advice_that_can_be_followed():
    problem = in_form(random_problem(), "pairwise")
    with pytest.warns(jzot.ConvergenceWarning, match="diagnose, given the costs as an array or a Sparse"):
        jzot.solve(problem, max_iter=0)


@pytest.mark.slow
@pytest.mark.parametrize("targets", [150, 10])
def test_tight_clusters_far_apart_keep_their_distances(targets, float32):
    rng = np.random.default_rng(0)
    centres = 750 * rng.normal(size=(10, 8))
    x, y = (np.float32(centres[np.arange(size) % 10] + rng.normal(size=(size, 8))) for size in (200, targets))
    cost = ((np.float64(x)[:, None] - y) ** 2).sum(-1)
    plan = np.exp(cost.min(1, keepdims=True) - cost)
    plan /= plan.sum(1, keepdims=True)
    clouds = jzot.Pairwise(jzot.squared_distance, x, y)
    solution = jzot.solve(jzot.Problem(clouds, np.ones(200), np.ones(targets), epsilon=1, gamma=0), method="anderson")
    close((solution.plan.todense(), solution.transport_cost / 200), (plan, np.vdot(plan, cost) / 200), 1e-4)
    assert not jax.vmap(jax.vmap(jzot.squared_distance, (None, 0)), (0, None))(y, y).diagonal().any()
