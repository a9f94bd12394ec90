"""Derivatives under totals, against finite differences."""

import functools

import families
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import stress_derivatives
from differences import FIELDS, inner, slope
from grouped import in_lines, overlapping, sums_of
from support import SWAP, close, dense, in_dtype, in_form, inf, random_problem

from jzot import Problem, Total, solve

slow = pytest.mark.slow


def probes(problem, fields, **options):
    """One fixed projection of each field."""
    solution = solve(problem, tol=1e-13, **options)
    flat = (jnp.concatenate(list(map(jnp.ravel, jax.tree.leaves(dense(getattr(solution, name)))))) for name in fields)
    return jnp.stack([values @ np.cos(np.arange(values.size)) / values.size**0.5 for values in flat])


def floats_of(problem):
    """Its floating leaves by their paths, and the way back."""
    leaves, structure = jax.tree.flatten_with_path(problem)
    named = {jax.tree_util.keystr(path): leaf for path, leaf in leaves}
    numbers = {name: leaf for name, leaf in named.items() if jnp.issubdtype(leaf.dtype, jnp.floating)}
    return numbers, lambda numbers: jax.tree.unflatten(structure, list((named | numbers).values()))


@functools.partial(jax.jit, static_argnames="fields")
def pulled_back(numbers, problem, cotangent, fields):
    values, pull_back = jax.vjp(lambda numbers: probes(floats_of(problem)[1](numbers), fields), numbers)
    return values, pull_back(cotangent)[0]


def random_direction(numbers, names):
    rng = np.random.default_rng(0)
    sizes = {name: np.where(np.isfinite(value) & (name in names), value, 0) for name, value in numbers.items()}
    return {name: size * rng.normal(size=size.shape) / 4 for name, size in sizes.items()}


def check_every_number(problem, fields=(*FIELDS, "totals", "total_potentials")):
    numbers, cotangents = floats_of(problem)[0], np.eye(len(fields))
    run = functools.partial(pulled_back, problem=problem, fields=fields)
    gradients = [run(numbers, cotangent=cotangent)[1] for cotangent in cotangents]
    for name in numbers:
        direction = random_direction(numbers, [name])
        expected = slope(lambda numbers: run(numbers, cotangent=cotangents[0])[0], numbers, direction, 1e-5)
        close(np.array([inner(gradient, direction) for gradient in gradients]), expected, 2e-6)


@slow
@pytest.mark.parametrize(("seed", "gamma", "source_gamma"), [(1, 2, inf), (2, 0, 0), (3, 0.3, 30), (4, inf, 1)])
def test_every_field_in_every_number(seed, gamma, source_gamma):
    check_every_number(overlapping(seed, gamma, source_gamma))


@slow
@pytest.mark.parametrize("form", ["sparse", "pairwise"])
def test_the_other_forms_of_cost(form):
    problem = in_lines(allowed=None, pair_floor=0.1)
    check_every_number(in_form(problem, form), ("plan", "objective", "totals"))


def test_the_slope_of_the_objective_in_a_bound_is_its_potential():
    problem = in_lines()

    def objective(totals):
        return (solution := solve(problem.replace(totals=totals))).objective, solution.total_potentials

    run = jax.jit(jax.value_and_grad(objective, has_aux=True, allow_int=True))
    (_, potentials), gradients = run(problem.totals)
    for gradient, potential in zip(gradients[:2], potentials, strict=False):
        close((gradient.floor, gradient.capacity), (potential.clip(0), potential.clip(None, 0)), 1e-12)
    numbers, rebuild = floats_of(problem.totals)
    direction = random_direction(numbers, numbers)
    slopes = {name: leaf for name, leaf in floats_of(gradients)[0].items() if name in numbers}
    close(inner(slopes, direction), slope(lambda numbers: run(rebuild(numbers))[0][0], numbers, direction), 1e-6)
    assert {-1, 1} <= set(np.sign(np.concatenate(potentials)).tolist())


@slow
def test_forward_mode_and_second_derivatives():
    problem = in_lines()
    direction = np.random.default_rng(0).normal(size=problem.shape)

    def along(t):
        moved = problem.replace(cost=problem.cost + t * direction, epsilon=0.3 + t / 10)
        return probes(moved, ("plan", "objective"), autodiff="forward")

    def with_slope(t):
        return jax.jvp(along, (t,), (1.0,))

    run = jax.jit(lambda t: jax.jvp(with_slope, (t,), (1.0,)))
    close(run(0.0)[1], slope(lambda t: run(t)[0], 0.0, 1.0), 1e-6)


@slow
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_bounds_that_repeat_each_other_under_vmap(dtype):
    """A third margin leaves the potentials free to float, and yet the plan has its derivatives."""
    rng = np.random.default_rng(0)
    table, change, kind = rng.random((2, 30, 20)) + 0.2, rng.normal(size=(30, 20)), rng.integers(0, 4, (30, 20))
    members, cost = kind == np.arange(4)[:, None, None], rng.random((30, 20))

    def loss(t, table):
        table = (table + t * change).astype(t.dtype)
        totals = [Total(kind, exactly=(members * table[None]).sum((1, 2)))]
        moved = (cost + t * change).astype(t.dtype)
        return (
            solve(Problem(moved, table.sum(1), table.sum(0), epsilon=0.2, gamma=inf, totals=totals)).plan ** 2
        ).sum()

    def raked(t, table):
        table, plan = table + t * change, np.exp(-(cost + t * change) / 0.2)
        for groups in [*np.indices(plan.shape), kind] * 300:
            plan *= (sums_of(table, groups, 1, 30) / sums_of(plan, groups, 1, 30).clip(1e-300))[groups]
        return (plan**2).sum()

    found = jax.jit(jax.vmap(jax.grad(loss)))(np.zeros(2, dtype), table)
    expected = [slope(functools.partial(raked, table=each), 0.0, 1.0) for each in table]
    np.testing.assert_allclose(found, expected, rtol=1e-6 if dtype == np.float64 else 2e-3)


@slow
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_a_slope_across_a_weak_link_is_right_or_nan(dtype):
    def solved(t, epsilon):
        totals = [Total([-1, 0], exactly=0.5 + t)]
        problem = Problem(SWAP, np.full(2, 0.5), np.ones(2), epsilon=epsilon, gamma=0, totals=totals)
        return solve(in_dtype(problem, dtype))

    runs = [jax.jit(jax.grad(f)) for f in (lambda *x: solved(*x).plan[:, 1].sum(), lambda *x: solved(*x).objective)]
    slopes, prices = (np.array([run(0.0, epsilon) for epsilon in np.geomspace(0.5, 1e-3, 40)]) for run in runs)
    assert np.all(abs(prices) <= 1)  # a grain more costs 1, and a grain less too
    assert np.all(np.isnan(slopes) | (abs(slopes - 1) < 0.01))
    assert np.isnan(slopes[-1]) and not np.isnan(slopes[: 16 if dtype == np.float64 else 8]).any()


@slow
@pytest.mark.parametrize(("seed", "dtype"), [(4, np.float64), (3, np.float32)])
def test_a_target_with_next_to_no_mass_does_not_drown_the_others(seed, dtype):
    arguments, kinds = families.draw("gamma_per_target", seed, dtype), ["potential in cost"]
    assert list(stress_derivatives.verdicts(arguments, seed, kinds, with_total=True)) == ["right"]


@slow
@pytest.mark.parametrize("seed", [17, 18])
def test_the_potential_of_a_target_that_underflows_has_no_wrong_slope(seed):
    arguments, kinds = families.draw("gamma_per_target", seed, np.float32), ["potential in cost"]
    assert list(stress_derivatives.verdicts(arguments, seed, kinds, with_total=True)) in (["right"], ["NaN"])


@slow
def test_a_potential_that_stays_at_0_has_no_slope_beside_tiny_targets():
    arguments = families.draw("gamma_per_target", 17, np.float32)
    free = (arguments["gamma"] == 0).astype(np.float32)
    assert free.any() and not stress_derivatives.gradient(arguments, free, "potential in cost", True)[0]["cost"].any()


@slow
def test_components_that_each_have_a_constant_of_their_own():
    """Differences of potentials within one, and changes that keep each in balance, have one right slope."""
    allowed, cost = np.kron(np.eye(2), np.ones((2, 2))) > 0, np.random.default_rng(0).random((4, 4))

    def loss(t):
        masses = np.array([[1.0, 2, 3, 4], [2, 1, 5, 2]]) + t * np.array([[1, 0, 0, 2], [0, 1, 2, 0]])
        totals = [Total(0, weights=cost, capacity=5.9)]
        problem = Problem((1 + t) * cost, *masses, epsilon=0.5, gamma=inf, allowed=allowed, totals=totals)
        solution = solve(problem, tol=1e-13)
        return solution.target_potential @ np.array([1, -1, -2, 2]) + (solution.plan**2).sum(), solution

    run = jax.jit(jax.value_and_grad(loss, has_aux=True))
    (_, solution), found = run(0.0)
    assert solution.converged and solution.total_potentials[0] < 0
    close(found, slope(lambda t: run(t)[0][0], 0.0, 1.0), 1e-6)


@slow
def test_no_plan_has_no_slope_and_forbidden_pairs_have_none():
    problem = random_problem(totals=[Total([0, 0, -1, -1, -1], floor=3.0), Total([0, 0, 0, -1, -1], capacity=8.0)])
    cost = jnp.where(problem.allowed, problem.cost, np.nan)

    @jax.jit
    @jax.grad
    def gradient(cost, capacity):
        totals = [problem.totals[0], Total(problem.totals[1].groups, capacity=capacity)]
        return solve(problem.replace(cost=cost, totals=totals)).transport_cost

    assert np.isfinite(found := gradient(cost, 8.0)).all() and not found[~problem.allowed].any()
    assert np.isnan(gradient(cost, 2.0)[problem.allowed]).all()
