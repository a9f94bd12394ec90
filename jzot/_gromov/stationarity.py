"""Derivatives of a stationary plan.

The added cost G is the gradient `H T` at the plan T that `solve` gives for it, and stays so as the arguments move. Let
P be the derivative of that plan in G, and let the arguments alone move the plan by t and the gradient by h. Then

    (I - H P) dG = h + H t

and `solve`'s own rule does the rest. The rule calls the function that it defines, so it holds at every order.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jzot._costs.stored import stored_values
from jzot._gromov.distortion import Distortion
from jzot._gromov.linearised import Linearised, penalties, solve_with
from jzot._gromov.support import Support, inner
from jzot._problem import Problem, is_joint, moves_masses
from jzot._solution import Solution
from jzot._tools.orthomin import orthomin
from jzot._tools.pytrees import moved, moving


@jax.custom_jvp
def stationary(problem: Problem, quadratic: Any, end: Linearised, tol: Array) -> tuple[Solution, Array]:
    """The solution and the added cost at which the rounds ended, tied to the problem and to `(costs, weight)`."""
    return end.solution, end.added


@functools.partial(stationary.defjvp, symbolic_zeros=True)
def _stationary_jvp(primals: tuple, tangents: tuple) -> tuple[Any, Any]:
    (problem, quadratic, end, tol), (solution, added) = primals, stationary(*primals)
    plan, distortion = stored_values(solution.plan), Distortion.of(problem, *quadratic)

    # This solve starts at its answer, so only the guard on the masses needs Newton's method.
    light: Any = {} if is_joint(problem) or moves_masses(tangents[0]) else {"method": "anderson", "max_iter": 1000}
    solved: Any = functools.partial(solve_with, init=end.init, tol=2 * end.tol, autodiff="forward", **light)
    values, changes, problem_at = moving(problem, tangents[0])
    _, respond = jax.linearize(lambda at, added: solved(problem_at(at), added), values, added)

    # At a stationary plan the objective does not feel dG, which spares its gradient the linear system.
    rhs, objective = jnp.zeros_like(added), jnp.zeros_like(solution.objective)
    if moved(tangents[1]):
        rhs = _gradient_change(problem, quadratic, tangents[1], plan)
        objective = inner(plan, rhs) / 2
    if values:
        direct = respond(changes, jnp.zeros_like(added))
        rhs += distortion.differentiable_gradient(stored_values(direct.plan))
        objective += direct.objective

    def plan_change(change: Array) -> Array:
        return stored_values(respond(jax.tree.map(jnp.zeros_like, values), change).plan)

    def among_plans(rhs: Array) -> Array:
        """`(I - P H)^-1 rhs`. Costs have parts that P ignores, in which its rounding would swamp a norm."""
        metric, enough = _curvature(problem, distortion.support, end), tol.clip(32 * jnp.finfo(tol.dtype).eps, 1e-3)
        # Beyond that gain, the matrix might be singular at this tolerance.
        return orthomin(
            lambda change: change - plan_change(distortion.gradient(change)),
            metric,
            rhs,
            is_solved=lambda state: (state.error <= enough) & (state.gain * enough < 0.1),
            has_hope=lambda state: (state.gain * enough < 0.1) & (state.steps < 1000),
            depth=4,
        )

    change = lax.custom_linear_solve(
        lambda change: change - distortion.differentiable_gradient(plan_change(change)),
        rhs,
        solve=lambda _, rhs: rhs + distortion.gradient(among_plans(plan_change(rhs))),
        transpose_solve=lambda _, rhs: among_plans(distortion.support.only(rhs)),
    )
    slopes = dataclasses.replace(respond(changes, change), objective=objective, residual=jnp.zeros_like(objective))
    return (solution, added), (slopes, change)


def _gradient_change(problem: Problem, quadratic: Any, tangents: Any, plan: Array) -> Array:
    values, changes, quadratic_at = moving(quadratic, tangents)

    def gradient(at: Any) -> Array:
        return Distortion.of(problem, *quadratic_at(at)).differentiable_gradient(plan)

    return jax.jvp(gradient, (values,), (changes,))[1]


def _curvature(problem: Problem, support: Support, end: Linearised) -> Callable[[Array], Array]:
    """That of the entropy and the marginals' penalties, which P inverts. So P H is symmetric under it."""
    least, totals = jnp.finfo(end.plan.dtype).tiny ** 0.5, support.sums(end.plan)

    def apply(change: Array) -> Array:
        sides = zip(penalties(problem), support.sums(change), totals, strict=True)
        flexible = (gamma * sums / total.clip(least) for gamma, sums, total in sides)
        return (change / end.plan.clip(least) + support.outer(jnp.add, *flexible)).astype(change.dtype)

    return apply
