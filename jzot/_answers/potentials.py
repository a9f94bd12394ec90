"""A solution's potentials, and what they add to the exponent of a pair."""

import math
from typing import NamedTuple, NoReturn

import jax.numpy as jnp
from jax import Array, lax

from jzot._faults.checks import check_values
from jzot._problem import Problem, check_solution
from jzot._solution import Solution, Status
from jzot._tools.pytrees import concrete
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
    if solution._linearised:
        raise ValueError(
            "The potentials of gromov_wasserstein belong to the cost with the quadratic term's gradient added, so "
            "log_plan and extend do not take its solution. Use its plan, or top_k, sample or assign."
        )
    found, wanted = [len(each) for each in solution.total_potentials], [each.count for each in problem.totals or ()]
    if found != wanted:
        raise ValueError(f"solution has totals of {found} groups, but the problem has {wanted}. Pass the one solved.")
    if (known := concrete((solution.status, solution.residual))) is not None and math.isnan(known[1]):
        status = Status(int(known[0]))
        raise ValueError(f"solution has no plan, since its status is {status.name}. {status.message}")


def refuse_potentials(problem: Problem) -> NoReturn:
    check_values(lax.stop_gradient(problem))
    raise ValueError(
        "The solution's potentials do not give its plan under this problem's cost and epsilon. Pass the problem that "
        f"was solved. If this is it, {problem.dtype} has lost their digits: lower gamma, take any large offset off the "
        "cost, or use float64."
    )


def group_factors(total: Total, potential: Array) -> tuple[Array, Array]:
    """The potential of each pair's group and the pair's weight, shaped like the total's `groups` and `weights`."""
    spread = potential.at[total.groups].get(mode="fill", fill_value=0, wrap_negative_indices=False)
    weights = jnp.asarray(1 if total.weights is None else total.weights, potential.dtype)
    return spread, jnp.where(jnp.isfinite(weights), weights, 0)


def term_of(potential: Array, weights: Array) -> Array:
    """Their product. An infinite potential shuts its group, but for the pairs of weight 0."""
    shut = jnp.isinf(potential)
    return jnp.where(shut & (weights != 0), -jnp.inf, weights * jnp.where(shut, 0, potential))
