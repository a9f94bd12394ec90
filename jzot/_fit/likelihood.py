"""The Poisson likelihood of observed flows under a problem's plan, and its derivatives."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jzot._costs import Entries, Pair, cost_of
from jzot._costs.stored import stored_values, with_stored_costs
from jzot._fit.model import Slopes, with_leaves
from jzot._inputs import arrays
from jzot._problem import Problem
from jzot._solution import Solution, Status
from jzot._solve import solve


class Outcome(NamedTuple):
    """How the solves of a batch of problems went."""

    potential: Array  # the targets', for the next solve to start from
    status: Array  # the worst of them; CONVERGED if all meet the usual tolerance of `solve`
    faintest: Array  # the least share of the observed total that a plan gives to an allowed pair with no flow

    @classmethod
    def start(cls, problem: Problem) -> "Outcome":
        potential, faintest = np.zeros(problem.target.shape, problem.dtype), np.zeros((), problem.dtype)
        return cls(*jax.device_put((potential, np.int32(Status.CONVERGED), faintest)))


class Linearisation(NamedTuple):
    """The likelihood near some parameters. Vectors run over the stored pairs of all problems."""

    loss: Array
    observed: Array  # as shares of the observed total
    fitted: Array  # in the same unit
    jacobian: Array  # of the log plan, with a column for each parameter, and zeros on forbidden pairs
    gross: Array  # the size that each column would have if its terms did not cancel, which sets its rounding
    plan: Any
    outcome: Outcome

    @property
    def weights(self) -> Array:
        """A pair counts if it has a flow or should have one."""
        return (self.observed + self.fitted) / 2

    def on_host(self) -> "Linearisation":
        """With its numbers in NumPy and float64."""
        *numbers, plan, outcome = self
        return Linearisation._make([*(np.asarray(array, np.float64) for array in numbers), plan, outcome])


class Likelihood(NamedTuple):
    """Both fields have the shape of the plan's values, with leading axes for a batch of problems."""

    observed: Array
    forbidden: Array  # by an infinite cost at the start; `w * inf` must go on forbidding whatever w becomes

    @property
    def total(self) -> Array:
        total = self.observed.sum()
        return jnp.where(total == 0, 1, total)

    def loss(self, problem: Problem, init: Array) -> tuple[Array, Outcome]:
        """KL(observed | plan) over the observed total."""
        problem = self.cleared(problem)
        solution, log_plan = each(_solve_in_logs, problem, "reverse")(problem, init)
        return self._divergence(log_plan), self._outcome(solution, log_plan)

    @jax.jit
    def linearise(self, problem: Problem, slopes: Slopes, init: Array) -> Linearisation:
        def logs(leaves: list[Array | None]) -> tuple[tuple[Array, ...], Solution]:
            moved = self.cleared(with_leaves(problem, leaves))
            solution, log_plan = each(_solve_in_logs, moved, "forward")(moved, init)
            epsilon = lax.stop_gradient(moved.epsilon).astype(log_plan.dtype)
            terms = stored_values(moved.cost), solution.source_potential, solution.target_potential
            in_logs = (term.astype(epsilon.dtype) / _trailing(epsilon, term.ndim) for term in terms)
            return (log_plan, *in_logs), solution

        leaves = [None if slope is None else leaf for leaf, slope in zip(jax.tree.leaves(problem), slopes, strict=True)]
        (log_plan, *_), changes, solution = jax.vmap(
            lambda slope: jax.jvp(logs, (leaves,), (slope,), has_aux=True), out_axes=(None, 0, None)
        )(slopes)
        observed, fitted = self.observed / self.total, jnp.exp(log_plan) / self.total
        # At a large gamma the potentials can shift far in opposite directions, which only float32 cannot bear.
        share = (1e-6 if log_plan.dtype == jnp.float64 else 1) / self.total
        marginals = share * solution.source_marginal, share * solution.target_marginal
        weights = (observed + fitted, observed + fitted, *marginals)
        squares = sum(
            jnp.where(weight[None] > 0, weight[None] * change**2, 0).reshape(len(change), -1).sum(axis=1)
            for weight, change in zip(weights, changes, strict=True)
        )
        jacobian = changes[0].reshape(len(changes[0]), -1).T
        loss, gross, outcome = self._divergence(log_plan), jnp.sqrt(squares / 2), self._outcome(solution, log_plan)
        return Linearisation(loss, observed.ravel(), fitted.ravel(), jacobian, gross, solution.plan, outcome)

    def cleared(self, problem: Problem) -> Problem:
        """With a constant `inf` as the cost of each pair that takes no part, so that no derivative passes there."""
        costs = stored_values(problem.cost)
        unused = each(log_plan_at, problem)(problem) == -jnp.inf
        return with_stored_costs(problem, jnp.where(unused | (self.forbidden & ~jnp.isfinite(costs)), jnp.inf, costs))

    def _divergence(self, log_plan: Array) -> Array:
        observed, seen = self.observed, self.observed > 0
        # Term by term, a good fit keeps its digits. An unobserved pair just adds its plan.
        log_ratio = jnp.where(seen, log_plan - jnp.log(jnp.where(seen, observed, 1)), 0)
        close = log_ratio < 1
        terms = jnp.where(
            seen & close,
            observed * (jnp.expm1(jnp.where(close, log_ratio, 0)) - log_ratio),
            jnp.exp(log_plan) - observed * (1 + log_ratio),
        )
        return jnp.where(observed >= 0, terms, jnp.nan).sum() / self.total

    def _outcome(self, solution: Solution, log_plan: Array) -> Outcome:
        enough = (solution.status <= Status.STALLED) & (solution.residual <= arrays.default_tolerance(log_plan.dtype))
        status = jnp.where(enough, int(Status.CONVERGED), solution.status).max().astype(jnp.int32)
        faintest = jnp.where((self.observed == 0) & (log_plan > -jnp.inf), log_plan, jnp.inf).min()
        return Outcome(solution.target_potential, status, jnp.exp(faintest) / self.total)


def each(function: Callable[..., Any], problem: Problem, *options: Any) -> Callable[..., Any]:
    """`function(*arguments, *options)`, mapped over the axes of a batch of problems."""

    def mapped(*arguments: Any) -> Any:
        return function(*arguments, *options)

    for _ in problem.source.shape[:-1]:
        mapped = jax.vmap(mapped)
    return mapped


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
            log_capacity = jnp.log(jnp.where(limited, pair.capacity, 1))
            log_plan = jnp.where(limited & (log_plan > log_capacity), log_capacity, log_plan)
        return jnp.where(allowed, log_plan, -jnp.inf)

    return stored_values(cost_of(problem).matrix(Entries(entry, *potentials)))


def solver_tolerance(dtype: Any) -> float:
    """The optimiser needs a loss that is smooth well below its own tolerance."""
    return max(arrays.default_tolerance(dtype) / 100, 8 * float(jnp.finfo(dtype).eps))


def _solve_in_logs(problem: Problem, init: Array, autodiff: str) -> tuple[Solution, Array]:
    solution = solve(problem, init=init, tol=solver_tolerance(problem.dtype), autodiff=autodiff)
    return solution, log_plan_at(problem, (solution.source_potential, solution.target_potential))


def _trailing(array: Array, ndim: int) -> Array:
    return array.reshape(array.shape + (1,) * (ndim - array.ndim))
