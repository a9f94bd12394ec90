"""`gromov_wasserstein`: check the arguments, run the rounds, attach the derivatives, and speak up about failure."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jzot._arguments.labels import align_pairs
from jzot._costs.forms import is_computed
from jzot._costs.plans import Plan, check_masses, on_pairs_of, read_plan
from jzot._costs.stored import stored_values, with_stored_costs
from jzot._costs.within import Within, as_data, call_with_both, check_within, read_within
from jzot._faults.checks import check_feasible_masses, check_plain_mistakes, check_values
from jzot._gromov.descent import Rounds
from jzot._gromov.distortion import Distortion
from jzot._gromov.linearised import Linearised
from jzot._gromov.stationarity import stationary
from jzot._gromov.support import Support, inner
from jzot._inputs import arrays
from jzot._inputs.arrays import ArrayLike, MatrixLike, ScalarLike
from jzot._inputs.sides import ARGUMENTS
from jzot._pairwise import Pairwise
from jzot._problem import Problem, check_shapes, parameter, widest
from jzot._solution import ConvergenceWarning, Solution, Status
from jzot._solve import solution_shardings, stopping_rule, without_infinite
from jzot._solver.eager import is_eager
from jzot._tools.control import nan_if, ratio, with_value
from jzot._tools.cotangents import sparing_zeros
from jzot._tools.progress import Listener, Progress, check_progress
from jzot._tools.pytrees import altered, concrete
from jzot._tools.sharding import with_automatic_axes


def gromov_wasserstein(
    problem: Problem,
    source_cost: ArrayLike | Pairwise,
    target_cost: ArrayLike | Pairwise,
    *,
    weight: ScalarLike = 1,
    init: MatrixLike | None = None,
    tol: ScalarLike | None = None,
    max_iter: ScalarLike = 1000,
    progress: Progress = None,
) -> Solution:
    """Match two sides that lie in different spaces, by the costs within each.

    Descends to a plan T that is stationary for the problem's objective plus::

        weight * sum((source_cost[i, k] - target_cost[j, l]) ** 2 * T[i, j] * T[k, l])

    The problem's own cost is the fused term; give zeros for none. Its mask, gammas, limits and totals all hold. Errors,
    warnings and statuses are as in `solve`, and derivatives are implicit, in both modes.

    Args:
        problem: With a dense or a sparse cost.
        source_cost: The (m, m) costs among the sources: an array, or a `Pairwise`, which is never stored. They must be
            finite, and need not be symmetric.
        target_cost: The (n, n) costs among the targets, likewise.
        weight: A scalar, 0 or more.
        init: A plan to start from, of any form. By default the product of the masses on the allowed pairs. The
            optimum is local, and depends on it.
        tol: The bound on `solution.residual`. By default that of `solve`; or, if the quadratic term's rounding over
            epsilon is more, that, up to 1e-3 in float32 and 1e-7 in float64.
        max_iter: The most rounds to spend. Each is one `solve` and two matrix products, or four without symmetry.
        progress: `True` for a bar, or a function that is called with `(iterations, residual)`.

    Returns:
        A `Solution` whose `objective` includes the quadratic term, and whose `transport_cost` does not. `iterations`
        counts rounds. The potentials and `residual` are those of the problem with that term's gradient added to its
        cost, so `converged` says that the plan is stationary.

    >>> line, shuffled = [[0, 1, 3], [1, 0, 2], [3, 2, 0]], [[0, 3, 2], [3, 0, 1], [2, 1, 0]]
    >>> problem = Problem(jnp.zeros((3, 3)), [1, 1, 1], [1, 1, 1], epsilon=1, gamma=jnp.inf)
    >>> gromov_wasserstein(problem, line, shuffled).plan.argmax(axis=1).tolist()
    [1, 2, 0]
    """
    check_shapes(problem)
    if is_computed(problem):
        raise TypeError(
            "gromov_wasserstein stores a plan, so the problem's cost must be dense or sparse, not Pairwise. "
            "Only source_cost and target_cost may be Pairwise."
        )
    check_progress(progress)
    given = read_within(problem, "source", source_cost), read_within(problem, "target", target_cost)
    dtype = widest(problem.cost, problem.source, problem.target, problem.prior, given)
    costs = as_data(given[0], dtype), as_data(given[1], dtype)
    tol, max_iter = (None, stopping_rule(0.0, max_iter)[1]) if tol is None else stopping_rule(tol, max_iter)
    weight, start = _read_weight(weight), None if init is None else _read_start(problem, init)
    for side, cost in zip(ARGUMENTS, costs, strict=True):
        check_within(problem, side, cost)
    if is_eager() and (known := concrete(problem)) is not None:
        check_plain_mistakes(known)

    lean, options = without_infinite(problem, "source_gamma", "gamma"), (weight, start, tol, max_iter)
    solution, tol = call_with_both(_match, costs, lean, *options, progress=Listener(progress))
    if (status := concrete(solution.status)) is not None and status != Status.CONVERGED:
        _speak_up(*lax.stop_gradient((problem, solution, tol)), max_iter)
    return solution


def _read_weight(weight: Any) -> Any:
    arrays.check_shape("weight", weight := parameter("weight", weight), (), "it must be a scalar")
    if (known := concrete(weight)) is not None:
        known = arrays.on_host(known)
        arrays.refuse("weight", known, ~((known >= 0) & (known < np.inf)), "must be finite and not negative")
    return weight


def _read_start(problem: Problem, init: Any) -> Plan:
    if isinstance(init, Solution):
        raise TypeError("init must be a plan, not a whole Solution. Pass its `.plan`.")
    init = init if hasattr(init, "shape") else arrays.numbers("init", init)
    if len(init.shape) != 2 or (plan := read_plan(align_pairs(problem, "init", init), "init")).shape != problem.shape:
        raise ValueError(f"init has shape {init.shape}, but it must be a plan, of shape {problem.shape}.")
    if (known := concrete(plan)) is not None:
        check_masses(known, "init")
    return plan


def _match(costs: tuple[Within, Within], problem: Problem, *options: Any, progress: Listener) -> tuple[Solution, Array]:
    """The solution, and the tolerance that it was held to."""
    dtype = costs[0].dtype

    def compute(costs: Any, problem: Problem, weight: Array, init: Any, tol: Any, max_iter: Array) -> Any:
        problem, weight = with_stored_costs(problem, stored_values(problem.cost).astype(dtype)), weight.astype(dtype)
        numbers = {name: getattr(problem, name) for name in ("epsilon", "gamma", "source_gamma")}
        problem = altered(problem, **jax.tree.map(lambda number: number.astype(dtype), numbers))
        fixed, quadratic, init, tol = lax.stop_gradient((problem, (costs, weight), init, tol))
        distortion, usual = Distortion.of(fixed, *quadratic), arrays.default_tolerance(dtype)
        start = _first_plan(fixed, distortion.support, init).astype(dtype)
        reachable = jnp.clip(2 * distortion.rounding(fixed.source.sum(), fixed.epsilon), usual, 100 * usual)
        tol = reachable if tol is None else tol.astype(dtype)
        end = Rounds(fixed, distortion, tol, max_iter, progress.value).run(start, is_given=init is not None)
        results = functools.partial(_results, end, tol)
        return sparing_zeros(results, problem, (costs, weight), member=end.solution.status), tol

    def shardings(by_rows: Any, replicated: Any) -> Any:
        return dataclasses.replace(solution_shardings(problem)(by_rows, replicated), _linearised=True), replicated

    return with_automatic_axes(compute, problem.cost, shardings)(costs, problem, *options)


def _results(end: Linearised, tol: Array, problem: Problem, quadratic: tuple[Any, Array]) -> Solution:
    solution, (costs, weight) = stationary(problem, quadratic, end, tol)[0], quadratic
    plan, term = stored_values(solution.plan), Distortion.of(problem, costs, jnp.ones_like(tol))
    constant, (of_sources, of_targets) = term.constant((problem.source, problem.target))
    shares = ratio(problem.target, problem.target.sum()).astype(tol.dtype)
    level = jnp.where(term.exact[0], inner(shares, of_targets), 0)
    fixed = lax.stop_gradient(term)
    gradient = with_value(term.differentiable_gradient(plan), fixed.gradient(lax.stop_gradient(plan)))
    distortion = inner(plan, gradient) / 2 + constant
    return dataclasses.replace(
        solution,
        objective=solution.objective + weight * constant,
        transport_cost=inner(term.support.only(stored_values(problem.cost)), plan),
        source_potential=solution.source_potential + weight * (of_sources + level),
        target_potential=solution.target_potential + weight * (of_targets - level),
        distortion=with_value(distortion, distortion.clip(0)),
        _linearised=True,
    )


def _first_plan(problem: Problem, support: Support, init: Any) -> Array:
    if init is not None:
        plan = support.only(on_pairs_of(problem.cost, init))
        return plan * nan_if(~(plan >= 0), plan.dtype)
    wanted = support.outer(lambda _, target: target, problem.source, problem.target.astype(problem.dtype))
    return support.outer(jnp.multiply, ratio(problem.source, support.sums(wanted)[0]), problem.target)


def _speak_up(problem: Problem, solution: Solution, tol: Array, max_iter: Array) -> None:
    status, advice = Status(int(solution.status)), Status(int(solution.status)).message
    if np.isnan(float(solution.residual)) or status == Status.INFEASIBLE:
        check_values(problem)
        check_feasible_masses(problem)
    if status == Status.INVALID_INPUT:
        raise ValueError(
            f"The squares of source_cost or target_cost overflow {solution.objective.dtype}. Rescale them."
        )
    if status == Status.MAX_ITER and solution.iterations >= max_iter:
        advice = "The rounds ran out. Raise max_iter, go on from init=solution.plan, or raise epsilon."
    elif status == Status.STALLED:
        advice = (
            "Epsilon may be too small beside the squares of the inner costs: raise it, or scale them down. " + advice
        )
    elif status == Status.MAX_ITER:
        advice = "A solve ran out of sweeps. Raise epsilon, or ask jzot.diagnose(problem) whether any plan exists."
    arrays.warn(
        f"gromov_wasserstein did not converge ({status.name}): the residual is {solution.residual:.2e} after "
        f"{solution.iterations} rounds, and tol is {tol:.2g}. {advice}",
        ConvergenceWarning,
    )
