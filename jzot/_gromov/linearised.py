"""One round: a solve with an added cost in place of the quadratic term, and how far that is from its gradient."""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jzot._costs.stored import stored_values, with_stored_costs
from jzot._gromov.distortion import Distortion
from jzot._gromov.support import inner
from jzot._problem import Problem
from jzot._solution import Solution
from jzot._solve import solve
from jzot._tools.control import ratio
from jzot._tools.precise import expm1


class Linearised(NamedTuple):
    """The plan is stationary when the gap is 0."""

    added: Array
    solution: Solution  # of the problem with that added cost, but with the objective of the whole
    gap: Array  # the quadratic term's gradient at that plan, less the added cost
    residual: Array
    tol: Array  # of the solve

    @property
    def plan(self) -> Array:
        return stored_values(self.solution.plan)

    @property
    def init(self) -> Any:
        return self.solution.target_potential, self.solution.total_potentials


def solve_with(problem: Problem, added: Array, **options: Any) -> Solution:
    return solve(with_stored_costs(problem, stored_values(problem.cost) + added), **options)


def linearise(problem: Problem, distortion: Distortion, added: Array, tol: Array, **options: Any) -> Linearised:
    solution, support = solve_with(problem, added, tol=tol, **options), distortion.support
    plan = stored_values(solution.plan)
    gap = distortion.gradient(plan) - added
    objective = solution.objective + inner(plan, gap - added) / 2

    # A constant along an exact row or column does not move the plan, so that part of the gap goes to its potential.
    rows, columns = support.sums(plan * gap)
    rows = _if_exact(problem.source_gamma, ratio(rows, solution.source_marginal))
    columns -= support.sums(plan * support.outer(lambda row, _: row, rows, columns))[1]
    columns = _if_exact(problem.gamma, ratio(columns, solution.target_marginal))
    absorbed = support.outer(jnp.add, rows, columns)
    potentials = solution.source_potential + rows, solution.target_potential + columns
    solution = dataclasses.replace(
        solution, objective=objective, source_potential=potentials[0], target_potential=potentials[1]
    )
    gap -= absorbed

    # The mass that each pair would gain or lose to its gap. One that has underflowed may gain too.
    tiny, sharpness = jnp.finfo(plan.dtype).tiny, (1 / problem.epsilon).astype(plan.dtype)
    change = inner(plan.clip(tiny), abs(expm1(-gap * sharpness))) / plan.sum().clip(tiny)
    return Linearised(added + absorbed, solution, gap, solution.residual + change.clip(max=1), tol)


def descends(problem: Problem, old: Linearised, new: Linearised) -> Array:
    """By a bound on the change of objective, since a difference of its values would be lost in the solves' errors.

    The new plan is optimal for its linear problem, by a margin of epsilon times the old one's divergences from it. The
    quadratic term must not take all of that back.
    """
    margin = _least_divergences(old.plan, new.plan).sum()
    for gamma, name in zip(penalties(problem), ("source_marginal", "target_marginal"), strict=True):
        margin += (gamma * _least_divergences(getattr(old.solution, name), getattr(new.solution, name))).sum()
    taken = inner(old.gap + new.gap + old.added - new.added, new.plan - old.plan) / 2
    # A move that is not much larger than the solves' errors cannot be judged, and the next solve will be tighter.
    unclear = abs(new.plan - old.plan).sum() <= 10 * old.plan.sum() * (old.solution.residual + new.solution.residual)
    return ((taken <= problem.epsilon * margin) | unclear) & jnp.isfinite(new.solution.objective)


def is_inert(old: Linearised, new: Linearised) -> Array:
    """Whether the gradient has barely answered the step, as where the plan is nearly a permutation.

    Such a step cannot have overshot. What it seems to tell of the curvature is the solves' error.
    """
    step = new.added - old.added
    return inner(new.plan, abs(step + new.gap - old.gap)) < 0.01 * inner(new.plan, abs(step))


def penalties(problem: Problem) -> list[Array | float]:
    """The gammas of both sides, and 0 where they are exact. Above 1e3, one would only magnify a solve's error."""
    gammas = problem.source_gamma, problem.gamma
    return [0.0 if gamma is None else jnp.where(gamma == jnp.inf, 0, gamma.clip(max=1e3)) for gamma in gammas]


def _least_divergences(old: Array, new: Array) -> Array:
    """The lower bound on each term of KL(old | new) behind Pinsker's inequality. No digits cancel in it."""
    return 1.5 * ratio(new - old, old + 2 * new) * (new - old)


def _if_exact(gamma: Array | None, values: Array) -> Array:
    return values if gamma is None else jnp.where(gamma == jnp.inf, values, 0)
