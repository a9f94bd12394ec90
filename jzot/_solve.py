"""`solve`: check the options, run the loop, attach the derivatives, and speak up about failure."""

import dataclasses
import functools
import warnings
from collections.abc import Callable
from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jzot._arguments.labels import align_side
from jzot._arguments.membership import in_group_order
from jzot._arguments.precision import ROUNDED
from jzot._costs import call_compiled, without_closure
from jzot._costs.forms import is_computed, plan_shardings
from jzot._derivatives.assemble import RULES, assemble, with_prices_of_zeros
from jzot._derivatives.implicit import Footing
from jzot._derivatives.weak_links import Guards
from jzot._faults.checks import check_feasible_masses, check_values
from jzot._faults.rounded_costs import rests_on_rounding
from jzot._inputs import arrays
from jzot._inputs.arrays import ArrayLike, ScalarLike
from jzot._multiscale import by_samples, may_gain
from jzot._problem import Problem, check_shapes, is_joint, parameter
from jzot._solution import ConvergenceWarning, Solution, Status
from jzot._solver.batching import run_to_end
from jzot._solver.driver import Driver
from jzot._solver.dual.frame import plain_kernel
from jzot._solver.dual.setup import Setup
from jzot._solver.eager import eagerly, is_eager
from jzot._solver.method import Method
from jzot._solver.methods.accelerated import Accelerated
from jzot._solver.methods.anderson import Anderson
from jzot._solver.methods.framed import refuse_pair_capacity, refuse_totals
from jzot._solver.methods.paper import Algorithm
from jzot._solver.optimum import Optimum
from jzot._solver.verdict.stopping import Goal
from jzot._tools.cotangents import sparing_zeros
from jzot._tools.progress import Listener, Progress, check_progress, reporter
from jzot._tools.pytrees import altered, concrete, is_traced
from jzot._tools.sharding import with_automatic_axes
from jzot._totals.results import solve_jointly
from jzot._updates import c_start, c_update, d_start, d_update

METHODS: dict[str, Method] = {
    "accelerated": Accelerated(),
    "anderson": Anderson(),
    "d-update": Algorithm(d_start, d_update),
    "c-update": Algorithm(c_start, c_update),
}


def solve(
    problem: Problem,
    *,
    method: Literal["accelerated", "anderson", "d-update", "c-update"] = "accelerated",
    tol: ScalarLike | None = None,
    max_iter: ScalarLike = 100_000,
    init: ArrayLike | tuple[ArrayLike, tuple[ArrayLike, ...]] | None = None,
    autodiff: Literal["reverse", "forward"] = "reverse",
    progress: Progress = None,
) -> Solution:
    """Find the optimal plan of a `Problem`.

    With concrete values, bad input raises a `ValueError` and a solve that does not converge emits a
    `ConvergenceWarning`. Under `jit` or `vmap` neither is possible, so read `solution.status`.

    Args:
        problem: What to solve.
        method: `"accelerated"` is Anderson mixing and then, if that is slow, Newton's method. `"anderson"` is the first
            alone, which compiles sooner. The paper's own are `"c-update"` (Algorithm 1) and `"d-update"` (Algorithm 2).
            Only the default takes `totals` or a `pair_floor`.
        tol: The bound on `solution.residual`. By default 1e-5 in float32 and 1e-9 in float64. Each exact total and
            each limit must also hold to 100 times `tol` of its own size. Derivatives are solved for to `tol` too.
        max_iter: The most sweeps to spend.
        init: The `target_potential` of an earlier solution, to start from. With totals, a better start is the pair
            `(target_potential, total_potentials)`.
        autodiff: `"reverse"` for a custom VJP, or `"forward"` to allow `jvp` and `jacfwd` as well.
        progress: `True` for a bar, or a function that is called with `(iterations, residual)`.

    >>> solution = solve(Problem([[0, 1], [1, 0]], [30, 20], [26, 25], epsilon=1, gamma=1))
    >>> [round(total, 1) for total in solution.target_marginal.tolist()]
    [26.5, 23.5]
    """
    return _call(problem, method, tol, max_iter, init, autodiff, progress, Guards(True, True))


def solve_unguarded(problem: Problem, *, guard_masses: bool = False, warm: bool = False, **options: Any) -> Solution:
    """`solve`, for a caller whose result does not feel the weak links, although the potentials that it uses do.

    Derivatives are taken where the loop ends, and are not NaN for the sake of those links. With `guard_masses`, those
    in the masses and limits keep their guard. `warm` says that `init` is most often the answer, so that a large problem
    takes a sample for its derivatives alone.
    """
    return _call(problem, **(solve.__kwdefaults__ or {}) | options, guards=Guards(guard_masses, False), warm=warm)


def _call(
    problem: Problem,
    method: Any,
    tol: Any,
    max_iter: Any,
    init: Any,
    autodiff: str,
    progress: Progress,
    guards: Guards,
    warm: bool = False,
) -> Solution:
    check_shapes(problem)
    name, method = method, method if isinstance(method, Method) else _chosen("method", method, METHODS)
    _chosen("autodiff", autodiff, RULES)
    if not isinstance(method, Accelerated):
        refuse_totals(problem, f"method={name!r}")
    if method is METHODS["c-update"]:
        refuse_pair_capacity(problem)
    check_progress(progress)
    tol, max_iter = stopping_rule(arrays.default_tolerance(problem.dtype) if tol is None else tol, max_iter)
    start = None if init is None else _read_init(problem, init)
    problem = without_closure(problem, start, tol, max_iter)

    eager = is_eager() and not is_traced(tol, max_iter)
    # An eager call must not compile anew for another gamma.
    soft_targets = not eager and _has_soft_targets(problem)
    options = {"autodiff": autodiff, "soft_targets": soft_targets, "guards": guards, "progress": Listener(progress)}
    large = (warm or isinstance(method, Accelerated)) and may_gain(problem, eager)
    options |= {"sampled": large and not warm, "sketched": large}

    def run(problem: Problem, start: Any, method: Method) -> Solution:
        problem = without_infinite(problem, "source_gamma", *([] if eager else ["gamma"]))
        return call_compiled(_solve, problem, start, tol, max_iter, method=method, **options)

    opening = None if progress else method.opening(problem)  # a bar would start again
    solution = eagerly(run, problem, start, method, opening) if eager else run(problem, start, method)
    if (status := concrete(solution.status)) is not None and np.asarray(status).item() != Status.CONVERGED:
        _speak_up(problem, start, solution, Status(int(status)), tol)
    return solution


def _read_init(problem: Problem, init: Any) -> Any:
    """The targets' potentials. For a joint problem, also a tuple with those of each total."""
    is_pair = (
        isinstance(init, tuple) and len(init) == 2 and not np.isscalar(init[1]) and getattr(init[1], "ndim", 1) > 0
    )
    if is_pair and not isinstance(init[1], tuple | list):
        raise TypeError("A pair as init must be (target_potential, total_potentials), the second a tuple of vectors.")
    totals = problem.totals or ()
    targets, others = init if is_pair else (init, [np.zeros(total.count or 0) for total in totals])
    targets = parameter("init", align_side(problem, "init", targets, "target"))
    arrays.check_shape("init", targets, problem.target.shape, f"a target potential has shape {problem.target.shape}")
    if len(others) != len(totals):
        raise ValueError(f"init has the potentials of {len(others)} totals, but the problem has {len(totals)}.")
    if not is_joint(problem):
        return targets
    return targets, tuple(
        parameter("init", in_group_order(total, f"init[1][{index}]", others[index]))
        for index, total in enumerate(totals)
    )


def _chosen(name: str, value: Any, choices: dict[str, Any]) -> Any:
    if not (isinstance(value, str) and value in choices):
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}, not {value!r}.")
    return choices[value]


def stopping_rule(tol: ScalarLike, max_iter: ScalarLike) -> tuple[Any, Any]:
    """Both as arrays, so that new values need no new compilation."""
    read: Any = _remembered_rule if type(tol) is float and type(max_iter) is int else _read_rule
    return read(tol, max_iter, arrays.working_dtype())


def _read_rule(tol: Any, max_iter: Any, _: np.dtype) -> tuple[Any, Any]:
    tol, max_iter = parameter("tol", tol), parameter("max_iter", max_iter)
    for name, value in (("tol", tol), ("max_iter", max_iter)):
        arrays.check_shape(name, value, (), "it must be a scalar")
        if isinstance(value, np.ndarray):
            arrays.refuse(name, value, ~(value >= 0), "must be 0 or more")
    if isinstance(max_iter, np.ndarray):
        arrays.refuse("max_iter", max_iter, max_iter != np.floor(max_iter), "must be a whole number")
    return tol, max_iter.clip(0, 2**30).astype(np.int32)


_remembered_rule = functools.lru_cache(_read_rule)  # reading it takes as long as a small solve


def _has_soft_targets(problem: Problem) -> bool:
    """Whether the targets are known before tracing to take any totals, with a give that rounding cannot hide."""
    unlimited = problem.floor is None and problem.capacity is None and problem.pair_capacity is None
    gamma, firmest = problem.gamma, np.finfo(problem.dtype).eps ** -0.3
    return unlimited and isinstance(gamma, np.ndarray | np.generic) and bool(np.all(gamma < firmest))


def without_infinite(problem: Problem, *gammas: str) -> Problem:
    """A side that is known to be exact needs no code for any other kind."""
    known = (name for name in gammas if isinstance(getattr(problem, name), np.ndarray | np.generic))
    return altered(problem, **{name: None for name in known if getattr(problem, name).tolist() == np.inf})


def _solve(
    problem: Problem,
    init: Array | None,
    tol: Array,
    max_iter: Array,
    method: Method,
    autodiff: str,
    soft_targets: bool,
    sampled: bool,
    sketched: bool,
    guards: Guards,
    progress: Listener,
) -> Solution:
    def compute(problem: Problem, init: Any, tol: Array, max_iter: Array) -> Solution:
        if is_joint(problem):
            solution = solve_jointly(problem, init, tol, max_iter, autodiff, guards, progress)
        else:
            solution = by_scaling(problem, init, tol, max_iter)
        if problem._rounding is not None:
            blurred = solution.converged & rests_on_rounding(*lax.stop_gradient((problem, solution.plan)))
            status = jnp.where(blurred, jnp.int32(Status.STALLED), solution.status)
            solution = dataclasses.replace(solution, status=status, converged=status == Status.CONVERGED)
        return with_prices_of_zeros(problem, solution)

    def by_scaling(problem: Problem, init: Any, tol: Array, max_iter: Array) -> Solution:
        setup = dataclasses.replace(Setup.of(problem, soft_targets=soft_targets), sketched=sketched)
        tol, init = jax.tree.map(lambda value: value.astype(setup.cost.dtype), (tol, init))
        fixed, init, tol = lax.stop_gradient((setup, init, tol))
        driver = Driver(lax.stop_gradient(problem), fixed, Goal(tol, max_iter), progress)
        start = driver.start(method, init)
        start = by_samples(driver, start) if sampled else start
        state, kernel = run_to_end(method, driver, (start, plain_kernel(fixed)))
        reporter("solve", progress.value, tol)(state.iterations, state.point.residual, finished=True)

        verdict = driver.goal.verdict(state)
        # A bad value closes its row, which would turn the NaN of its derivatives into 0.
        state = state._replace(frame=state.frame.opened(verdict.status == Status.INVALID_INPUT))
        optimum = Optimum.of(driver.dual(method, state, kernel), state.point, verdict)
        footing = Footing.rough(optimum, tol)

        def results(setup: Setup) -> Solution:
            return assemble(state.frame.around(setup, kernel), footing, state.iterations, autodiff, guards)

        return sparing_zeros(results, setup, member=verdict.status)

    return with_automatic_axes(compute, problem.cost, solution_shardings(problem))(problem, init, tol, max_iter)


def solution_shardings(problem: Problem) -> Callable[[Any, Any], Solution]:
    def shardings(by_rows: Any, replicated: Any) -> Solution:
        plan, sources = plan_shardings(problem, by_rows, replicated)
        others = {field.name: replicated for field in dataclasses.fields(Solution) if not field.metadata}
        return Solution(**others | {"plan": plan, "source_marginal": sources, "source_potential": sources})

    return shardings


def _speak_up(problem: Problem, init: Array | None, solution: Solution, status: Status, tol: Array) -> None:
    residual, iterations, tol = lax.stop_gradient((solution.residual, solution.iterations, tol))
    if np.isnan(float(residual)) or status == Status.INFEASIBLE:
        problem, init = lax.stop_gradient((problem, init))
        check_values(problem, init)
        check_feasible_masses(problem)
    if problem._rounding is not None and call_compiled(rests_on_rounding, *lax.stop_gradient((problem, solution.plan))):
        raise ValueError(ROUNDED.format(problem.dtype))
    small_total = ", but a small total misses its own bound" if residual <= tol else ""
    advice = status.message
    if is_computed(problem):
        advice = advice.replace("jzot.diagnose(problem)", "jzot.diagnose, given the costs as an array or a Sparse,")
    warnings.warn(
        f"solve did not converge ({status.name}): the residual is {residual:.2e} after {iterations} iterations, "
        f"and tol is {tol:.2g}{small_total}. {advice}",
        ConvergenceWarning,
        stacklevel=4,
    )
