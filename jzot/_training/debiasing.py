"""The Sinkhorn divergence, from three solves.

With J the objective of a `Problem` whose prior is the product of its masses,

    divergence(x, y) = J(x, y) - J(x, x) / 2 - J(y, y) / 2

J leaves out the prior's total. Putting it back would only cancel the usual term in the difference of the two totals.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.tree_util import Partial

from jzot._costs import Entries, Pair, call_compiled, cost_of
from jzot._costs.storing import stored_if_small
from jzot._inputs import arrays
from jzot._inputs.arrays import ArrayLike, ScalarLike
from jzot._pairwise import Pairwise
from jzot._problem import Problem
from jzot._solution import ConvergenceWarning, Solution
from jzot._solve import solve, solve_unguarded
from jzot._tools.control import when
from jzot._tools.precise import exp, log
from jzot._tools.pytrees import concrete
from jzot._tools.sharding import varying_like, with_automatic_axes

_MOST_STEPS = 20


class Divergence(NamedTuple):
    """What `divergence` returns.

    Attributes:
        value: The divergence.
        converged: Whether all three solves met their tolerance, and their difference has kept its digits.
    """

    value: Array
    converged: Array


def divergence(
    cost_fn: Callable[[Any, Any], Array],
    x: Any,
    y: Any,
    source: ArrayLike | None = None,
    target: ArrayLike | None = None,
    *,
    epsilon: ScalarLike,
    gamma: ScalarLike = math.inf,
    **solve_options: Any,
) -> Divergence:
    """The debiased Sinkhorn divergence between two clouds of points: a smooth loss that is 0 when they are equal.

    Args:
        cost_fn: The cost of two points, as in `Pairwise`. It is also applied within each cloud.
        x: The first cloud: a pytree of arrays, with the points along their first axes.
        y: The second.
        source: The masses of `x`. By default they are equal, and sum to 1.
        target: Those of `y`, likewise.
        epsilon: The weight of the entropy, in the cost's units.
        gamma: How firmly both sides hold to their masses. A scalar; if it is finite, their totals may differ.
        **solve_options: Passed to each `solve`, except that `init` is only for the one between `x` and `y`.

    >>> from jzot import squared_distance
    >>> x = jnp.array([0.0, 1.0, 3.0])
    >>> round(float(divergence(squared_distance, x, x + 2, epsilon=1).value), 3)
    4.0
    """
    cost = Pairwise(cost_fn, x, y)
    arrays.check_shape("gamma", arrays.numbers("gamma", gamma), (), "it holds for both sides, so it must be a scalar")
    masses = (
        np.ones(size, np.int8) if mass is None else mass
        for mass, size in zip((source, target), cost.shape, strict=True)
    )
    problem = Problem(cost, *masses, epsilon=epsilon, gamma=gamma, source_gamma=gamma)
    source, target = _masses(problem, source is None, target is None)

    def within(name: str, points: Any, masses: Array) -> Solution:
        try:
            alike = Pairwise(cost_fn, points, points)
            term = _with_prior(Problem(alike, masses, masses, epsilon=epsilon, gamma=gamma, source_gamma=gamma), alike)
            start = call_compiled(_symmetric_start, term, solve_options.get("tol"))
            # Both sides have the same masses, so the sum of their potentials counts, in which weak links cancel.
            return solve_unguarded(term, warm=True, **solve_options | {"init": start})
        except (TypeError, ValueError) as error:
            error.add_note(f"divergence was comparing {name} with itself.")
            raise

    between = solve(_with_prior(problem.replace(source=source, target=target), cost), **solve_options)
    first, second = within("x", cost.x, source), within("y", cost.y, target)
    value = ((between.objective - first.objective) + (between.objective - second.objective)) / 2
    solved = between.converged & first.converged & second.converged
    doubt = sum(_doubt(solution, problem.epsilon) for solution in lax.stop_gradient((between, first, second))) * 2 / 3
    tol = solve_options.get("tol")
    precise = call_compiled(_is_precise, problem.replace(source=source, target=target), value, doubt, tol)
    if concrete(solved & ~precise):
        arrays.warn(
            f"divergence is {concrete(value):.3g}, but may be off by {concrete(doubt):.2g}: it is a difference of "
            "terms that grow with epsilon. Lower epsilon or tol, or use float64.",
            ConvergenceWarning,
        )
    return Divergence(value, solved & precise)


def _doubt(solution: Solution, epsilon: Array) -> Array:
    """The error of an objective: its rounding, that of the prior within the costs, and the residual's square."""
    totals, epsilon = (solution.source_marginal, solution.target_marginal), epsilon.astype(solution.objective.dtype)
    size = abs(solution.objective) + epsilon * sum((total * abs(_log(total))).sum() for total in totals) / 4
    return jnp.finfo(size.dtype).eps * size + epsilon * totals[0].sum() * solution.residual**2


def _is_precise(problem: Problem, value: Array, doubt: Array, tol: Array | None) -> Array:
    """To 1% of the value or, since that may rightly be 0, to ten times `tol` of the cost of a random plan."""

    def compute(problem: Problem, value: Array, doubt: Array, tol: Array | None) -> Array:
        def beside_costs(_: Array) -> Array:
            shares = problem.target / problem.target.sum().clip(jnp.finfo(doubt.dtype).tiny)
            size = cost_of(problem).total(Entries(Partial(_spent), problem.source, shares))
            return (doubt <= 10 * (arrays.default_tolerance(doubt.dtype) if tol is None else tol) * size) | (size == 0)

        precise = varying_like(doubt <= abs(value) / 100, problem)
        return when(~precise, beside_costs, precise)

    return with_automatic_axes(compute, problem.cost, lambda _, replicated: replicated)(
        *lax.stop_gradient((problem, value, doubt, tol))
    )


def _spent(pair: Pair, source: Array, target: Array) -> Array:
    return jnp.where(pair.allowed, abs(pair.cost), 0) * source * target


def _masses(problem: Problem, *uniform: bool) -> list[Array]:
    masses = [mass.astype(problem.dtype) for mass in (problem.source, problem.target)]
    masses = [mass / len(mass) if default else mass for mass, default in zip(masses, uniform, strict=True)]
    # Totals that differ by the rounding of a narrow dtype would count as unequal in this one.
    supply, demand = (lax.stop_gradient(mass.sum()) for mass in masses)
    agree = (abs(supply - demand) <= arrays.rounding(problem.source, problem.target) * supply) & (demand > 0)
    masses[1] *= jnp.where(agree & (problem.gamma == jnp.inf), supply / jnp.where(agree, demand, 1), 1)
    # Exact totals can only move together, so a change of one alone has no derivative of its own. It counts as half a
    # change of both, which keeps the gradient 0 at equal inputs. The values stay as they are.
    logs = [_log(mass.sum(where=mass > 0)) for mass in masses]
    excess = jnp.where(problem.gamma == jnp.inf, logs[0] - logs[1], 0) / 2
    excess -= lax.stop_gradient(excess)
    return [masses[0] * exp(-excess), masses[1] * exp(excess)]


def _log(mass: Array) -> Array:
    """Masses of 0 take no part, and bad ones are for `solve` to name."""
    return log(jnp.where((mass > 0) & (mass < jnp.inf), mass, 1))


def _with_prior(problem: Problem, cost: Pairwise) -> Problem:
    """A pairwise cost takes no prior, but a product of masses is only a shift of each row and each column."""
    epsilon = jnp.asarray(problem.epsilon, problem.dtype)
    x, y = (cost.x, epsilon * _log(problem.source)), (cost.y, epsilon * _log(problem.target))
    return stored_if_small(problem.replace(cost=Pairwise(Partial(_shifted, cost.cost_fn), x, y)))


def _shifted(cost_fn: Callable[[Any, Any], Array], x: tuple[Any, Array], y: tuple[Any, Array]) -> Array:
    return jnp.asarray(cost_fn(x[0], y[0]), x[1].dtype) - (x[1] + y[1])


def _symmetric_start(problem: Problem, tol: Array | None) -> Array:
    """The potential of a cloud against itself, from the equation `u = (K @ (mass * u)) ** -pull` for its scaling.

    The plan is nearly diagonal, which is where alternating updates crawl. For a positive definite kernel, a damped step
    on this equation cuts the error to a third, whatever epsilon is. For any other cost the result is only a guess.
    """

    def compute(problem: Problem, tol: Array | None) -> Array:
        cost = cost_of(problem)
        mass, epsilon, gamma = (jnp.asarray(v, cost.dtype) for v in (problem.source, problem.epsilon, problem.gamma))
        pull, logs = 1 - 1 / (1 + gamma), _log(mass)
        enough = arrays.default_tolerance(cost.dtype) if tol is None else jnp.asarray(tol, cost.dtype)
        kernel = cost.kernel(Entries(Partial(_kernel, 1 / epsilon), logs, logs))

        def shortfall(potential: Array) -> Array:
            rows = kernel.sweep(mass * exp(potential), lambda rows, _: rows, mass)[0]
            return jnp.where(mass > 0, -pull * _log(rows) - potential, 0)

        def step(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            count, potential, _ = state
            # The first step is exact for a diagonal kernel.
            change = shortfall(potential) / (1 + jnp.where(count == 0, pull, pull / 2))
            return count + 1, potential + change, abs(change).max()

        def unsettled(state: tuple[Array, Array, Array]) -> Array:
            return (state[0] < _MOST_STEPS) & (state[2] > enough)

        zeros = varying_like(jnp.zeros_like(mass), problem)
        _, potential, _ = lax.while_loop(unsettled, step, (jnp.int32(0), zeros, zeros.max() + 1))
        return jnp.where(jnp.isfinite(start := epsilon * potential), start, 0)

    return with_automatic_axes(compute, problem.cost, lambda _, replicated: replicated)(
        *lax.stop_gradient((problem, tol))
    )


def _kernel(sharpness: Array, pair: Pair, source: Array, target: Array) -> Array:
    """Without the prior, so that the diagonal is 1 however small the masses are."""
    return exp(-pair.cost * sharpness - (source + target))
