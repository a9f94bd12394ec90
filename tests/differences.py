"""Problems, finite differences and an unrolled loop, for the tests of derivatives."""

import dataclasses
import types

import jax
import jax.numpy as jnp
import numpy as np
from support import effective_cost, inf, random_problem

import jzot

FIELDS = (
    "plan",
    "objective",
    "transport_cost",
    "source_marginal",
    "target_marginal",
    "source_potential",
    "target_potential",
)


def _two_components(m, n, gamma):
    plan = np.random.default_rng(1).random((m, n)) * (np.arange(m)[:, None] % 2 == np.arange(n) % 2)
    return random_problem(m=m, n=n, source=plan.sum(1), target=plan.sum(0), allowed=plan > 0, gamma=gamma)


REGIMES = {
    "soft": lambda m, n: random_problem(m=m, n=n, gamma=0.4),
    "firm": lambda m, n: random_problem(m=m, n=n, gamma=30),
    "free": lambda m, n: random_problem(m=m, n=n, gamma=0),
    "balanced": lambda m, n: random_problem(m=m, n=n, balanced=True),
    "both relaxed": lambda m, n: random_problem(m=m, n=n, source_gamma=1.5),
    "exact columns": lambda m, n: random_problem(m=m, n=n, source_gamma=1.5, gamma=inf),
    "two components": lambda m, n: _two_components(m, n, 5),
    "two balanced components": lambda m, n: _two_components(m, n, inf),
}


def unique(regime):
    """Which of the probes have one right value. Each balanced component's potentials are free to shift."""
    return np.s_[:-2] if regime == "two balanced components" else np.s_[:]


def split(problem):
    """The numbers of a problem, by name, and the problem."""
    given = {field.name: getattr(problem, field.name) for field in dataclasses.fields(problem)}
    return {name: value for name, value in given.items() if value is not None and name != "allowed"}, problem


def probes(numbers, problem, **options):
    """One fixed projection of each field that describes the optimum."""
    solution = jzot.solve(problem.replace(**numbers), tol=1e-13, **options)
    fields = [getattr(solution, name) for name in FIELDS]
    weights = [np.cos(np.arange(field.size)).reshape(field.shape) / field.size**0.5 for field in fields]
    return jnp.stack([jnp.sum(jnp.where(x == -inf, 0, x) * w) for x, w in zip(fields, weights, strict=True)])


def direction_for(problem, names):
    """A random change of the named numbers that keeps the problem valid, and balanced if it is."""
    rng, (numbers, _) = np.random.default_rng(0), split(problem)
    direction = {
        name: np.where(np.isfinite(value) & (name in names), value * rng.normal(size=value.shape) / 4, 0)
        for name, value in numbers.items()
    }
    if np.all(problem.gamma == inf) and np.all(problem.source_gamma == inf):
        change = problem.allowed * rng.normal(size=problem.shape) * ("source" in names) / 10
        direction |= {"source": np.sum(change, 1), "target": np.sum(change, 0)}
    return direction


def inner(gradient, direction):
    return sum(jax.tree.leaves(jax.tree.map(jnp.vdot, gradient, direction)))


def slope(function, x, direction, step=1e-4):
    """The derivative along a direction, by central differences of fourth order."""

    def at(t):
        return function(jax.tree.map(lambda x, d: x + t * step * d, x, direction))

    return jax.tree.map(lambda a, b, c, d: (8 * (b - c) - (a - d)) / (12 * step), at(2), at(1), at(-1), at(-2))


def unrolled(problem, sweeps=300):
    """The paper's Algorithm 2, written apart from the library, for JAX to differentiate step by step.

    It stands in for `solve` on a mild dense problem without limits.
    """
    cost, epsilon = effective_cost(problem, jnp), problem.epsilon
    allowed = jnp.isfinite(cost)
    kernel = jnp.where(allowed, jnp.exp(-jnp.where(allowed, cost, 0) / epsilon), 0)
    sides = (problem.source, problem.source_gamma), (problem.target, problem.gamma)

    def scaling(sums, mass, gamma):
        return (mass / sums) ** (1 - 1 / (1 + gamma))

    def sweep(d2, _):
        return scaling(scaling(kernel @ d2, *sides[0]) @ kernel, *sides[1]), None

    def penalty(total, mass, gamma):
        return jnp.where(gamma == inf, 0, gamma) * jnp.sum(total * jnp.log(total / mass) - total + mass)

    d2, _ = jax.lax.scan(sweep, jnp.ones(problem.shape[1]), length=sweeps)
    d1 = scaling(kernel @ d2, *sides[0])
    plan = d1[:, None] * kernel * d2[None, :]
    rows, columns = plan.sum(1), plan.sum(0)
    entropic = rows @ jnp.log(d1) + columns @ jnp.log(d2) - plan.sum()
    return types.SimpleNamespace(
        plan=plan,
        objective=epsilon * (entropic + penalty(rows, *sides[0]) + penalty(columns, *sides[1])),
        transport_cost=jnp.vdot(plan, jnp.where(allowed, problem.cost, 0)),
        target_potential=epsilon * jnp.log(d2),
    )
