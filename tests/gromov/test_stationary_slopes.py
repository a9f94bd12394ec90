"""The derivatives of `gromov_wasserstein`, against differences of its values."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from matching import M, N, clouds, inner_costs, problem_of, ring
from support import close, in_dtype, in_form, inf

import jzot
from jzot import Pairwise, Total, gromov_wasserstein

pytestmark = pytest.mark.slow
RNG = np.random.default_rng(0)
SCORES, ALLOWED = RNG.normal(size=(M, N)), RNG.random((M, N)) < 0.8


def difference(function, arguments, name, direction, step=1e-5):
    above, below = (function(arguments | {name: arguments[name] + way * step * direction}) for way in (1, -1))
    return (above - below) / (2 * step)


def check(value_and_grad, arguments, tolerance=1e-6):
    """Along one random direction for each argument. The masses keep their total."""
    gradient, rng = value_and_grad(arguments)[1], np.random.default_rng(1)
    for name, value in arguments.items():
        direction = np.nan_to_num(abs(value), posinf=0).mean() * rng.normal(size=np.shape(value))
        direction -= direction.mean() if name in ("source", "target") else 0
        expected = difference(lambda moved: value_and_grad(moved)[0], arguments, name, direction)
        assert abs(expected) > 1e-5, name
        close(np.vdot(gradient[name], direction), expected, tolerance * max(1, abs(expected)))
    return gradient


def test_every_field_in_every_argument():
    @jax.jit
    @jax.value_and_grad
    def loss(arguments, gammas):
        *costs, weight = (arguments[name] for name in ("source_cost", "target_cost", "weight"))
        own = {name: arguments[name] for name in ("cost", "source", "target", "epsilon")}
        solution = gromov_wasserstein(jzot.Problem(**own, **gammas), *costs, weight=weight, tol=1e-12)
        fields = solution.objective + solution.transport_cost + solution.target_marginal @ SCORES[0]
        return jnp.vdot(solution.plan, SCORES) + fields + solution.target_potential @ SCORES[1]

    for kind, gamma, source_gamma in (("euclidean", inf, inf), ("asymmetric", 1, inf), ("opposed", 10, 3)):
        problem, costs = problem_of(0, 0.05, gamma, source_gamma, epsilon=0.03), inner_costs(kind)
        arguments = {name: np.asarray(getattr(problem, name)) for name in ("source", "target", "epsilon")}
        arguments |= {"cost": np.where(ALLOWED, problem.cost, inf), "weight": np.array(0.8)}
        arguments |= {"source_cost": costs[0], "target_cost": costs[1]}
        gammas = {"gamma": problem.gamma, "source_gamma": problem.source_gamma}
        gradient = check(lambda arguments: loss(arguments, gammas), arguments)  # noqa: B023
        assert not gradient["cost"][~ALLOWED].any()
    assert np.isnan(loss(arguments | {"weight": np.array(-1.0)}, gammas)[1]["source_cost"]).all()

    # Two rings can turn against each other for free, so the plan has no derivative.
    rings = {"source_cost": ring(M), "target_cost": ring(N), "source": np.ones(M) / M, "target": np.ones(N) / N}
    exact = {name: np.full_like(gamma, inf) for name, gamma in gammas.items()}
    flat = arguments | rings | {"cost": np.zeros((M, N)), "epsilon": np.array(0.1)}
    assert np.isnan(loss(flat, exact)[1]["source_cost"]).all()


def test_points_of_pairwise_costs_in_float32(monkeypatch):
    monkeypatch.setattr("jzot._gromov.distortion._GAIN_OF_A_PRODUCT", 0)
    problem, (x, y) = problem_of(0, 0.05, 3, cost=np.where(ALLOWED, 0, inf), epsilon=0.03), clouds()
    stored = ((y[:, None] - y) ** 2).sum(-1) / 10

    def by_points(x):
        cost = Pairwise(lambda x, y: jzot.squared_distance(x, y) / 10, x, x)
        sparse, target_cost = in_dtype((in_form(problem, "sparse"), stored), "float32")
        return jnp.vdot(gromov_wasserstein(sparse, cost, target_cost).plan.todense(), SCORES)

    def by_matrix(at):
        cost = ((at["x"][:, None] - at["x"]) ** 2).sum(-1) / 10
        return np.vdot(gromov_wasserstein(problem, cost, stored, tol=1e-12).plan, SCORES)

    gradient, direction = jax.jit(jax.grad(by_points))(np.float32(x)), RNG.normal(size=x.shape)
    assert np.isclose(np.vdot(gradient, direction), difference(by_matrix, {"x": x}, "x", direction), rtol=1e-3)


def test_the_bound_of_a_total_in_forward_mode():
    @jax.jit
    def value_and_slope(arguments):
        def loss(most):
            problem = problem_of(0, 0.05, 1, totals=[Total(0, weights=SCORES, capacity=most)], pair_capacity=0.04)
            solution = gromov_wasserstein(problem, *inner_costs(), tol=1e-12)
            return solution.plan[0] @ SCORES[1] + solution.objective + solution.total_potentials[0][0]

        value, slope = jax.jvp(loss, (arguments["most"],), (1.0,))
        return value, {"most": slope}

    check(value_and_slope, {"most": np.array(-0.5)})


def test_the_objective_needs_no_linear_solve_and_has_a_second_derivative():
    problem, costs = problem_of(0, 0.05), inner_costs("asymmetric")

    def value(cost):
        return gromov_wasserstein(problem, cost, costs[1], tol=1e-12).objective

    def slope(cost):
        return jnp.vdot(jax.grad(value)(cost), costs[0])

    def loops(function):
        return jax.jit(function).lower(costs[0]).as_text().count("stablehlo.while")

    assert loops(jax.value_and_grad(value)) == loops(value)
    check(jax.jit(jax.value_and_grad(lambda arguments: slope(arguments["cost"]))), {"cost": costs[0]})
