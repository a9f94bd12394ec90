"""A solution's potentials, for results that depend on them as the plan does.

Their own derivative is NaN wherever a weak link leaves them uncertain, as it does in most sharp matchings, even for a
loss that does not feel the link. So here they get the derivative that lies behind the plan's.
"""

import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jzot._costs import call_compiled
from jzot._inputs.arrays import default_tolerance
from jzot._problem import Problem, check_solution, is_joint, moves_masses
from jzot._solution import Solution, Status
from jzot._solve import solve_unguarded
from jzot._tools.pytrees import concrete, is_traced, moved, moving
from jzot._total import Total


class Potentials(NamedTuple):
    source: Array
    target: Array
    totals: tuple[Array, ...]

    @classmethod
    def of(cls, solution: Solution) -> "Potentials":
        return cls(solution.source_potential, solution.target_potential, solution.total_potentials)


def check_potentials(problem: Problem, solution: Solution) -> None:
    """Raise an error unless the solution has those that this problem calls for."""
    check_solution(problem, solution)
    found, wanted = [len(each) for each in solution.total_potentials], [each.count for each in problem.totals or ()]
    if found != wanted:
        raise ValueError(f"solution has totals of {found} groups, but the problem has {wanted}. Pass the one solved.")
    if (known := concrete((solution.status, solution.residual))) is not None and math.isnan(known[1]):
        status = Status(int(known[0]))
        raise ValueError(f"solution has no plan, since its status is {status.name}. {status.message}")


def potentials_of(problem: Problem, solution: Solution) -> Potentials:
    """The problem must be `without_closure`."""
    return _tied(problem, Potentials.of(solution), *lax.stop_gradient((solution.residual, solution.iterations)))


@jax.custom_jvp
def _tied(problem: Problem, potentials: Potentials, residual: Array, iterations: Array) -> Potentials:
    return potentials


@functools.partial(_tied.defjvp, symbolic_zeros=True)
def _tied_jvp(primals: tuple, tangents: tuple) -> tuple[Potentials, Potentials]:
    """If the problem and its solution both move, the first says how. Otherwise the potentials move as they are told."""
    change, own = tangents[:2]
    if not (moved(change) and moved(own)):
        return _tied(*primals), own
    (values, changes, problem_at), ending = moving(primals[0], change), lax.stop_gradient(primals[1:])
    # Outside `jit`, the solve would repeat a warning that the first has given.
    resumed: Any = _resumed if is_traced(ending) else functools.partial(call_compiled, _resumed)
    slopes = jax.jvp(
        lambda at: resumed(problem_at(at), *ending, in_masses=moves_masses(change)), (values,), (changes,)
    )[1]
    return _tied(*primals), jax.tree.map(lambda slope, value: slope.astype(value.dtype), slopes, primals[1])


def _resumed(problem: Problem, start: Potentials, residual: Array, iterations: Array, in_masses: bool) -> Potentials:
    """A solve from where the other ended, which most often stops at once. So the lightest method will do.

    The guard on the masses needs a solve that has converged, and compiles Newton's method anyway.
    """
    light = {"max_iter": iterations + 20, "method": "accelerated" if is_joint(problem) else "anderson"}
    solution = solve_unguarded(
        problem,
        guard_masses=in_masses,
        warm=True,
        init=(start.target, start.totals),
        tol=jnp.fmax(2 * residual, default_tolerance(problem.dtype)),
        autodiff="forward",
        **{} if in_masses else light,
    )
    return Potentials.of(solution)


def group_factors(total: Total, potential: Array) -> tuple[Array, Array]:
    """The potential of each pair's group and the pair's weight, shaped like the total's `groups` and `weights`."""
    spread = potential.at[total.groups].get(mode="fill", fill_value=0, wrap_negative_indices=False)
    weights = jnp.asarray(1 if total.weights is None else total.weights, potential.dtype)
    return spread, jnp.where(jnp.isfinite(weights), weights, 0)


def term_of(potential: Array, weights: Array) -> Array:
    """Their product. An infinite potential shuts its group, but for the pairs of weight 0."""
    shut = jnp.isinf(potential)
    return jnp.where(shut & (weights != 0), -jnp.inf, weights * jnp.where(shut, 0, potential))
