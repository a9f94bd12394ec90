"""`solve`: check the options, run the loop, attach the derivatives, and speak up about failure."""

import dataclasses
import warnings
from typing import Any

import jax
import numpy as np
from jax import Array, lax

from jzot._costs import call_compiled, without_closure
from jzot._costs.pairwise_cost import PairwiseCost
from jzot._derivatives.assemble import assemble
from jzot._derivatives.implicit import RULES
from jzot._inputs import arrays
from jzot._inputs.faults import check_feasible_masses, check_values
from jzot._problem import Problem, check_shapes, parameter
from jzot._solution import ConvergenceWarning, Solution, Status
from jzot._solver.loop import METHODS, Loop
from jzot._solver.screening import first_status
from jzot._solver.setup import Setup
from jzot._sparse import Sparse
from jzot._tools.progress import Progress, check_progress, reporter
from jzot._tools.pytrees import Static, concrete
from jzot._tools.sharding import with_automatic_axes


def solve(
    problem: Problem,
    *,
    method: str = "accelerated",
    tol: Any = None,
    max_iter: Any = 100_000,
    init: Any = None,
    autodiff: str = "reverse",
    progress: Progress = None,
) -> Solution:
    """Find the optimal plan of a `Problem`.

    With concrete values, bad input raises a `ValueError` and a solve that does not converge emits a
    `ConvergenceWarning`. Under `jit` or `vmap` neither is possible, so read `solution.status`.

    Args:
        problem: What to solve.
        method: `"accelerated"`, or the paper's `"c-update"` (Algorithm 1) or `"d-update"` (Algorithm 2).
        tol: The bound on `solution.residual`. By default 1e-5 in float32 and 1e-9 in float64.
        max_iter: The most sweeps to spend.
        init: The `target_potential` of an earlier solution, to start from.
        autodiff: `"reverse"` for a custom VJP, or `"forward"` to allow `jvp` and `jacfwd` as well.
        progress: `True` for a bar, or a function that is called with `(iterations, residual)`.

    >>> solution = solve(Problem([[0, 1], [1, 0]], [30, 20], [26, 25], epsilon=1, gamma=1))
    >>> [round(total, 1) for total in solution.target_marginal.tolist()]
    [26.5, 23.5]
    """
    check_shapes(problem)
    for name, value, choices in (("method", method, METHODS), ("autodiff", autodiff, tuple(RULES))):
        if value not in choices:
            raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}, not {value!r}.")
    check_progress(progress)
    tol, max_iter = stopping_rule(arrays.default_tolerance(problem.dtype) if tol is None else tol, max_iter)
    if init is not None:
        init = parameter("init", init)
        arrays.check_shape("init", init, problem.target.shape, f"a target potential has shape {problem.target.shape}")
    problem = without_closure(problem)
    solution = call_compiled(
        _solve, problem, init, tol, max_iter, method=method, autodiff=autodiff, progress=Static(progress)
    )
    if (status := concrete(solution.status)) is not None and int(status) != Status.CONVERGED:
        _speak_up(problem, init, solution, Status(int(status)), tol)
    return solution


def stopping_rule(tol: Any, max_iter: Any) -> tuple[Any, Any]:
    """Both as arrays, so that new values need no new compilation."""
    tol, max_iter = parameter("tol", tol), parameter("max_iter", max_iter)
    for name, value in (("tol", tol), ("max_iter", max_iter)):
        arrays.check_shape(name, value, (), "it must be a scalar")
        if isinstance(value, np.ndarray):
            arrays.refuse(name, value, ~(value >= 0), "must be 0 or more")
    if isinstance(max_iter, np.ndarray):
        arrays.refuse("max_iter", max_iter, max_iter != np.floor(max_iter), "must be a whole number")
    return tol, max_iter.clip(0, 2**30).astype(np.int32)


def _solve(
    problem: Problem, init: Array | None, tol: Array, max_iter: Array, method: str, autodiff: str, progress: Static
) -> Solution:
    def compute(problem: Problem, init: Array | None, tol: Array, max_iter: Array) -> Solution:
        setup = Setup.of(problem)
        tol, init = jax.tree.map(lambda value: value.astype(setup.cost.dtype), (tol, init))
        problem, fixed, init, tol = lax.stop_gradient((problem, setup, init, tol))
        report = reporter("solve", progress.value, tol)
        result, iterations = Loop(fixed, method, tol, max_iter, report).run(init, *first_status(problem, fixed, init))
        report(iterations, result.residual, finished=True)
        setup = setup.knowing(result.kernel)
        return assemble(setup, result, iterations, RULES[autodiff](setup, result, tol))

    def shardings(by_rows: Any, replicated: Any) -> Solution:
        plan, sources = by_rows, replicated if isinstance(problem.cost, Sparse) else by_rows
        if isinstance(problem.cost, PairwiseCost):
            plan = problem.cost.matrix_shardings(by_rows, replicated)
        others = {field.name: replicated for field in dataclasses.fields(Solution)}
        return Solution(**others | {"plan": plan, "source_marginal": sources, "source_potential": sources})

    return with_automatic_axes(compute, problem.cost, shardings)(problem, init, tol, max_iter)


def _speak_up(problem: Problem, init: Array | None, solution: Solution, status: Status, tol: Array) -> None:
    residual, iterations, tol = lax.stop_gradient((solution.residual, solution.iterations, tol))
    if np.isnan(residual):
        problem, init = lax.stop_gradient((problem, init))
        check_values(problem, init)
        check_feasible_masses(problem)
    warnings.warn(
        f"solve did not converge ({status.name}): the residual is {residual:.2e} after {iterations} iterations, "
        f"and tol is {tol:.2g}. {status.message}",
        ConvergenceWarning,
        stacklevel=3,
    )
