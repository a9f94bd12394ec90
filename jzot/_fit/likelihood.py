"""The Poisson likelihood of observed flows under a problem's plan."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jzot._costs import Entries, Pair, cost_of
from jzot._costs.stored import stored_values, with_stored_costs
from jzot._fit.parameters import namespace
from jzot._inputs import arrays
from jzot._inputs.arrays import Numbers
from jzot._problem import Problem
from jzot._solution import Solution, Status
from jzot._solve import solve_unguarded
from jzot._tools.precise import exp, expm1, log


class Evaluation(NamedTuple):
    """How the solves of a batch of problems went."""

    potential: Numbers  # the targets', for the next solve to start from
    status: Numbers  # the worst of them; CONVERGED if all meet the usual tolerance of `solve`
    faintest: Numbers  # the least share of the observed total that a plan gives to an allowed pair with no flow

    @classmethod
    def start(cls, problem: Problem) -> "Evaluation":
        status = np.array(Status.CONVERGED, np.int32)
        return cls(np.zeros(problem.target.shape, problem.dtype), status, np.zeros((), problem.dtype))


class Likelihood(NamedTuple):
    """Both fields have the shape of the plan's values, with leading axes for a batch of problems."""

    observed: Array
    forbidden: Array  # by an infinite cost at the start; `w * inf` must go on forbidding whatever w becomes

    @property
    def total(self) -> Array:
        total = namespace(self).asarray(self.observed).sum()
        return namespace(total).where(total == 0, 1, total)

    def loss(self, problem: Problem, init: Numbers) -> tuple[Array, Evaluation]:
        """KL(observed | plan) over the observed total."""
        problem = self.cleared(problem)
        solution, log_plan = each(solve_in_logs, problem)(problem, init)
        return self.divergence(log_plan), self.outcome(solution, log_plan)

    def cleared(self, problem: Problem) -> Problem:
        """With a constant `inf` as the cost of each pair that takes no part, so that no derivative passes there."""
        costs = stored_values(problem.cost)
        unused = each(log_plan_at, problem)(problem) == -jnp.inf
        return with_stored_costs(problem, jnp.where(unused | (self.forbidden & ~jnp.isfinite(costs)), jnp.inf, costs))

    def divergence(self, log_plan: Array) -> Array:
        observed, seen = self.observed, self.observed > 0
        # Term by term, a good fit keeps its digits. An unobserved pair just adds its plan.
        log_ratio = jnp.where(seen, log_plan - log(jnp.where(seen, observed, 1)), 0)
        close = log_ratio < 1
        terms = jnp.where(
            seen & close,
            observed * (expm1(jnp.where(close, log_ratio, 0)) - log_ratio),
            exp(log_plan) - observed * (1 + log_ratio),
        )
        return jnp.where(observed >= 0, terms, jnp.nan).sum() / self.total

    def outcome(self, solution: Solution, log_plan: Array) -> Evaluation:
        enough = (solution.status <= Status.STALLED) & (solution.residual <= arrays.default_tolerance(log_plan.dtype))
        status = jnp.where(enough, int(Status.CONVERGED), solution.status).max().astype(jnp.int32)
        faintest = jnp.where((self.observed == 0) & (log_plan > -jnp.inf), log_plan, jnp.inf).min()
        return Evaluation(solution.target_potential, status, exp(faintest) / self.total)


def each(function: Callable[..., Any], problem: Problem) -> Callable[..., Any]:
    """The function, mapped over the axes of a batch of problems."""
    for _ in problem.source.shape[:-1]:
        function = jax.vmap(function)
    return function


def log_plan_at(problem: Problem, potentials: tuple[Array, ...] | None = None) -> Array:
    """The log of the plan at these potentials, or at 0. It is finite even where the plan underflows."""
    if potentials is None:
        masses = problem.source, problem.target
        potentials = tuple(jnp.where(mass > 0, 0, -jnp.inf).astype(problem.dtype) for mass in masses)

    def entry(pair: Pair, f: Array, g: Array) -> Array:
        allowed = pair.allowed & (f != -jnp.inf) & (g != -jnp.inf)
        gap = jnp.where(allowed, f + g - pair.cost, 0)
        log_plan = gap / jnp.asarray(problem.epsilon, gap.dtype) + pair.log_prior
        if pair.capacity is not None:
            limited = allowed & (pair.capacity < jnp.inf)
            log_capacity = log(jnp.where(limited, pair.capacity, 1))
            log_plan = jnp.where(limited & (log_plan > log_capacity), log_capacity, log_plan)
        return jnp.where(allowed, log_plan, -jnp.inf)

    return stored_values(cost_of(problem).matrix(Entries(entry, *potentials)))


def solver_tolerance(dtype: Any) -> float:
    """The optimiser needs a loss that is smooth well below its own tolerance."""
    return max(arrays.default_tolerance(dtype) / 100, 8 * float(jnp.finfo(dtype).eps))


def solve_in_logs(problem: Problem, init: Array, **options: Any) -> tuple[Solution, Array]:
    # Across a weak link the log plan is uncertain, but there the likelihood gives it no weight.
    solution = solve_unguarded(problem, init=init, tol=solver_tolerance(problem.dtype), **options)
    return solution, log_plan_at(problem, (solution.source_potential, solution.target_potential))
