"""The Poisson likelihood of observed flows under a problem's plan."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jzot._costs import Entries, Pair, cost_of
from jzot._costs.stored import stored_values, with_stored_costs
from jzot._costs.tiles import Grouping, Tiling, in_layout
from jzot._fit.parameters import namespace
from jzot._inputs import arrays
from jzot._inputs.arrays import Numbers
from jzot._problem import Problem
from jzot._solution import Solution, Status
from jzot._solve import solve_unguarded
from jzot._tools.precise import exp, expm1, log
from jzot._totals.statement import Members


class Evaluation(NamedTuple):
    """How the solves of a batch of problems went."""

    potential: Any  # the `init` of the next solve
    status: Numbers  # the worst of them; CONVERGED if all meet the usual tolerance of `solve`
    faintest: Numbers  # the least share of the observed total that a plan gives to an allowed pair with no flow
    rounding: Numbers  # the typical error of the log plan

    @classmethod
    def start(cls, problem: Problem) -> "Evaluation":
        status = np.array(Status.CONVERGED, np.int32)
        *batch, n = problem.target.shape
        sizes = n, *(total.count or 0 for total in problem.totals or ())
        zeros = [np.zeros((*batch, size), problem.dtype) for size in sizes]
        return cls((zeros[0], tuple(zeros[1:])), status, *np.zeros(2, problem.dtype))


class Likelihood(NamedTuple):
    """Both fields have the shape of the plan's values, with leading axes for a batch of problems."""

    observed: Array
    forbidden: Array  # by an infinite cost at the start; `w * inf` must go on forbidding whatever w becomes

    @property
    def total(self) -> Array:
        total = namespace(self).asarray(self.observed).sum()
        return namespace(total).where(total == 0, 1, total)

    def loss(self, problem: Problem, init: Any) -> tuple[Array, Evaluation]:
        """KL(observed | plan) over the observed total."""
        problem = self.cleared(problem)
        solution, log_plan = each(solve_in_logs, problem)(problem, init)
        return self.divergence(log_plan), self.outcome(problem, solution, log_plan)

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

    def outcome(self, problem: Problem, solution: Solution, log_plan: Array) -> Evaluation:
        enough = (solution.status <= Status.STALLED) & (solution.residual <= arrays.default_tolerance(log_plan.dtype))
        status = jnp.where(enough, int(Status.CONVERGED), solution.status).max().astype(jnp.int32)
        faintest = jnp.where((self.observed == 0) & (log_plan > -jnp.inf), log_plan, jnp.inf).min()
        ends = jnp.concatenate([solution.source_potential, solution.target_potential], axis=-1)
        terms = (jnp.where(jnp.isfinite(ends), abs(ends), 0).max(axis=-1) / problem.epsilon.astype(ends.dtype)).max()
        rounding = jnp.finfo(ends.dtype).eps * (terms + abs(log(self.total))) / 4 + solution.residual.max()
        potential = solution.target_potential, solution.total_potentials
        return Evaluation(potential, status, exp(faintest) / self.total, rounding)

    def beside_masses(self, problem: Problem, solution: Solution) -> tuple[Array, Array]:
        """Which flows both their masses round away; and how far the flows' totals are from the plan's, where held."""
        sides = (problem.source_gamma, solution.source_marginal), (problem.gamma, solution.target_marginal)
        share = max(100 * float(jnp.finfo(problem.source.dtype).eps), 1e-9)
        hidden, unmet = self.observed > 0, jnp.zeros((), problem.dtype)
        for axis, (gamma, totals) in zip(Tiling(cost_of(problem), None).ends, sides, strict=True):
            hidden &= self.observed < axis.spread(jnp.where(gamma > 1e4, share * totals, 0))
            unmet += jnp.where(gamma > 0, abs(axis.rough_sum(self.observed) - totals), 0).sum()
        return hidden, unmet


def each(function: Callable[..., Any], problem: Problem) -> Callable[..., Any]:
    """The function, mapped over the axes of a batch of problems."""
    for _ in problem.source.shape[:-1]:
        function = jax.vmap(function)
    return function


def log_plan_at(problem: Problem, solution: Solution | None = None) -> Array:
    """The log of the plan at a solution's potentials, or at 0. It is finite even where the plan underflows."""
    cost, floor = cost_of(problem), None
    ends = [jnp.where(mass > 0, 0, -jnp.inf).astype(problem.dtype) for mass in (problem.source, problem.target)]
    if solution is not None:
        ends = [solution.source_potential, solution.target_potential]
        floor = jax.tree.map(lambda floor: in_layout(cost, floor.astype(cost.dtype)), problem.pair_floor)

    def entry(pair: Pair, f: Array, g: Array) -> Array:
        allowed, gain = pair.allowed & (f != -jnp.inf) & (g != -jnp.inf), f + g
        for total, h in zip(problem.totals or (), solution.total_potentials, strict=True) if solution else ():
            members = Members.of(total, cost)
            h, weights = Grouping(members.groups, len(h)).spread(h), 1 if members.weights is None else members.weights
            # An infinite potential closes its group, but for the pairs of weight 0.
            allowed, gain = allowed & ~(jnp.isinf(h) & (weights != 0)), gain + weights * jnp.where(jnp.isinf(h), 0, h)
        gap = jnp.where(allowed, gain - pair.cost, 0)
        log_plan = gap / jnp.asarray(problem.epsilon, gap.dtype) + pair.log_prior
        for limit, beyond in ((floor, jnp.less), (pair.capacity, jnp.greater)):
            if limit is not None:
                limited = allowed & (limit > 0) & (limit < jnp.inf)
                log_limit = log(jnp.where(limited, limit, 1))
                log_plan = jnp.where(limited & beyond(log_plan, log_limit), log_limit, log_plan)
        return jnp.where(allowed, log_plan, -jnp.inf)

    return stored_values(cost.matrix(Entries(entry, *ends)))


def solver_tolerance(dtype: Any) -> float:
    """The optimiser needs a loss that is smooth well below its own tolerance."""
    return max(arrays.default_tolerance(dtype) / 100, 8 * float(jnp.finfo(dtype).eps))


def solve_in_logs(problem: Problem, init: Any, **options: Any) -> tuple[Solution, Array]:
    # Across a weak link the log plan is uncertain, but there the likelihood gives it no weight.
    solution = solve_unguarded(problem, init=init, tol=solver_tolerance(problem.dtype), **options)
    return solution, log_plan_at(problem, solution)
