"""`solve`: check the options, run the loop, attach the derivatives, and speak up about failure."""

import functools
import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jzot import _arrays
from jzot._assemble import assemble
from jzot._costs import without_closure
from jzot._faults import check_feasible_masses, check_values, first_status
from jzot._implicit import RULES
from jzot._loop import METHODS, Loop
from jzot._problem import Problem, check_shapes, parameter
from jzot._progress import Progress, check_progress, reporter
from jzot._pytrees import concrete
from jzot._setup import Setup
from jzot._solution import ConvergenceWarning, Solution, Status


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
    tol, max_iter = stopping_rule(_arrays.default_tolerance(problem.dtype) if tol is None else tol, max_iter)
    if init is not None:
        init = parameter("init", init)
        _arrays.check_shape("init", init, problem.target.shape, f"a target potential has shape {problem.target.shape}")
    problem = without_closure(problem)
    solution = _solve(problem, init, tol, max_iter, method, autodiff, _Identity(progress))
    if (status := concrete(solution.status)) is not None and int(status) != Status.CONVERGED:
        _speak_up(problem, init, solution, tol)
    return solution


def stopping_rule(tol: Any, max_iter: Any) -> tuple[Any, Any]:
    """Both as arrays, so that new values need no new compilation."""
    tol, max_iter = parameter("tol", tol), parameter("max_iter", max_iter)
    for name, value in (("tol", tol), ("max_iter", max_iter)):
        _arrays.check_shape(name, value, (), "it must be a scalar")
        if isinstance(value, np.ndarray):
            _arrays.refuse(name, value, ~(value >= 0), "must be 0 or more")
    if isinstance(max_iter, np.ndarray):
        _arrays.refuse("max_iter", max_iter, max_iter != np.floor(max_iter), "must be a whole number")
    return tol, np.minimum(max_iter, 2**30).astype(np.int32) if isinstance(max_iter, np.ndarray) else jnp.minimum(
        max_iter, 2**30
    ).astype(np.int32)


class _Identity:
    """Lets any callback be a static argument, even the method of a list, which has no hash."""

    def __init__(self, value: Progress) -> None:
        self.value = value

    def __hash__(self) -> int:
        return id(self.value)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Identity) and self.value is other.value


@functools.partial(jax.jit, static_argnums=(4, 5, 6))
def _solve(
    problem: Problem, init: Array | None, tol: Array, max_iter: Array, method: str, autodiff: str, progress: _Identity
) -> Solution:
    setup = Setup.of(problem)
    dtype = setup.cost.dtype
    start = jnp.zeros_like(setup.target.mass) if init is None else init.astype(dtype)
    fixed, start, tol = lax.stop_gradient((setup, start, tol.astype(dtype)))
    report = reporter("solve", progress.value, tol)
    result = Loop(fixed, method, tol, max_iter, report).run(
        start, *first_status(lax.stop_gradient(problem), fixed, init)
    )
    report(result.iterations, result.residual, finished=True)
    return assemble(setup, result, RULES[autodiff](setup, result, tol))


def _speak_up(problem: Problem, init: Array | None, solution: Solution, tol: Array) -> None:
    status, residual, iterations, tol = lax.stop_gradient(
        (solution.status, solution.residual, solution.iterations, tol)
    )
    status = Status(int(status))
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
