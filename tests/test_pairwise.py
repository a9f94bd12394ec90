"""What only pairwise costs have."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import close, inf, small

import jzot
from jzot import Pairwise, solve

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
    solution = solve(labelled(x, y, weights, stored))
    return solution.objective + jnp.sum((solution.plan @ y) ** 2) + jnp.sum((solution.plan.T @ x) ** 2)


def test_gradients_reach_the_points_and_the_closure():
    gradient = jax.value_and_grad(loss, (0, 1, 2))
    close(gradient(X, Y, WEIGHTS), jax.jit(gradient, static_argnums=3)(X, Y, WEIGHTS, True), 1e-7)


def test_a_batch_of_closures_returns_its_plans():
    weights = np.stack([WEIGHTS, WEIGHTS / 2])
    plans = jax.jit(jax.vmap(lambda weights: solve(labelled(X, Y, weights)).plan))(weights)
    close(plans.todense()[1], solve(labelled(X, Y, weights[1], True)).plan, 1e-9)


def test_a_changed_closure_is_noticed():
    def cost_fn(x, y):
        return scale * abs(x - y)

    x, y = np.arange(3.0), np.arange(2.0)
    for scale in (1.0, 3.0):
        expected = solve(small(scale * abs(x[:, None] - y), [1, 2, 3], [1, 2])).objective
        close(solve(small(Pairwise(cost_fn, x, y), [1, 2, 3], [1, 2])).objective, expected, 1e-12)


def test_the_matrix_never_exists(float32):
    x, y = np.zeros((20_000, 3)), np.zeros((15_000, 3))
    compiled = jax.jit(jax.grad(loss, (0, 1, 2))).lower(x, y, WEIGHTS).compile()
    assert compiled.memory_analysis().temp_size_in_bytes < len(x) * len(y) * 4 / 10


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
