"""Derivatives of a stationary plan.

The added cost G is the gradient `H T` at the plan T that `solve` gives for it, and stays so as the arguments move. Let
P be the derivative of that plan in G, and let the arguments alone move the plan by t and the gradient by h. Then

    (I - H P) dG = h + H t

and `solve`'s own rule does the rest. The rule calls the function that it defines, so it holds at every order.
"""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jzot._costs.stored import stored_values
from jzot._gromov.distortion import Distortion
from jzot._gromov.linearised import Linearised, solve_with
from jzot._gromov.orthomin import orthomin
from jzot._gromov.support import inner
from jzot._problem import Problem, is_joint, moves_masses
from jzot._solution import Solution
from jzot._tools.pytrees import moving


@jax.custom_jvp
def stationary(problem: Problem, quadratic: Any, end: Linearised, tol: Array) -> tuple[Solution, Array]:
    """The solution and the added cost at which the rounds ended, tied to the problem and to `(costs, weight)`."""
    return end.solution, end.added


@functools.partial(stationary.defjvp, symbolic_zeros=True)
def _stationary_jvp(primals: tuple, tangents: tuple) -> tuple[Any, Any]:
    (problem, quadratic, end, tol), (solution, added) = primals, stationary(*primals)
    plan, distortion = stored_values(solution.plan), Distortion.of(problem, *quadratic)

    # The solve starts at its answer, so only the guard on the masses needs Newton's method.
    is_light = not (is_joint(problem) or moves_masses(tangents[0]))
    options = {"tol": 2 * end.tol, "autodiff": "forward"} | (
        {"method": "anderson", "max_iter": 1000} if is_light else {}
    )
    values, changes, problem_at = moving(problem, tangents[0])
    _, respond = jax.linearize(
        lambda at, added: solve_with(problem_at(at), added, end.solution, **options), values, added
    )

    def plan_change(change: Array) -> Array:
        return stored_values(respond(jax.tree.map(jnp.zeros_like, values), change).plan)

    def in_plans(rhs: Array) -> Array:
        """`(I - P H)^-1 rhs`. Between exact marginals that is symmetric, for changes relative to the plan's root."""
        scale = jnp.sqrt(lax.stop_gradient(plan).clip(jnp.finfo(plan.dtype).tiny ** 0.5))
        enough = jnp.clip(tol, 32 * jnp.finfo(tol.dtype).eps, 0.01)
        return orthomin(lambda change: change - plan_change(distortion.gradient(change)), rhs, scale, enough)

    own, own_changes, quadratic_at = moving(quadratic, tangents[1])
    rhs, objective = jnp.zeros_like(added), jnp.zeros_like(solution.objective)
    if own:
        rhs = jax.jvp(
            lambda at: Distortion.of(problem, *quadratic_at(at)).differentiable_gradient(plan), (own,), (own_changes,)
        )[1]
        objective = inner(plan, rhs) / 2
    if values:
        direct = respond(changes, jnp.zeros_like(added))
        rhs += distortion.differentiable_gradient(stored_values(direct.plan))
        objective += direct.objective  # at a stationary plan, which spares its gradient the linear system
    change = lax.custom_linear_solve(
        lambda change: change - distortion.differentiable_gradient(plan_change(change)),
        rhs,
        solve=lambda _, rhs: rhs + distortion.gradient(in_plans(plan_change(rhs))),
        transpose_solve=lambda _, rhs: in_plans(distortion.support.only(rhs)),
    )
    slopes = dataclasses.replace(respond(changes, change), objective=objective, residual=jnp.zeros_like(objective))
    return (solution, added), (slopes, change)
