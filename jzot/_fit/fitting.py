"""Learning a problem's parameters from an observed plan."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
import optax
from jax import Array

from jzot._arguments.matrices import MatrixLike
from jzot._fit.digits import DROWNED, blurs, in_float64
from jzot._fit.first_order import check_optimizer, descend
from jzot._fit.identification import FAINT, Separation, resolution
from jzot._fit.likelihood import Evaluation, Likelihood
from jzot._fit.linearisation import linearise
from jzot._fit.model import Model
from jzot._fit.observations import INFINITE_FEATURE, forced_pairs, read_likelihood
from jzot._fit.parameters import Params, listed, read_params
from jzot._fit.scoring import score
from jzot._fit.search import Search, Stopping, Task
from jzot._inputs import arrays
from jzot._inputs.arrays import ScalarLike
from jzot._problem import Problem
from jzot._solution import ConvergenceWarning, Status
from jzot._solve import stopping_rule
from jzot._tools.progress import Progress, check_progress, reporter
from jzot._tools.pytrees import is_traced


class Fit(NamedTuple):
    """What `fit` found.

    Attributes:
        params: The fitted parameters, with the structure of the initial ones.
        loss: `kl(observed, plan)` at them.
        converged: Whether `residual` meets `tol`, the last solve converged, and no parameter was seen to run off or to
            be lost to rounding.
        iterations: The optimiser's steps.
        residual: The slope of the loss, per unit of observed mass and of change in the log of the plan. In Fisher
            scoring, at least a hundredth of the most that the log of any fitted flow has yet to move.
    """

    params: Params
    loss: Array
    converged: Array
    iterations: Array
    residual: Array


def fit(
    make_problem: Callable[[Params], Problem],
    params: Params,
    observed: MatrixLike,
    *,
    optimizer: optax.GradientTransformation | None = None,
    tol: ScalarLike | None = None,
    max_iter: ScalarLike = 1000,
    progress: Progress = None,
) -> Fit:
    """Find the `params` that minimise `kl(observed, solve(make_problem(params)).plan)`: the Poisson likelihood's fit.

    With concrete values, a fit that does not converge, or a parameter that has no finite estimate, emits a
    `ConvergenceWarning`. Under `jit` or `vmap`, read `converged`. For standard errors, call `summary`. Outside them, a
    fit for which float32 has too few digits is finished in float64.

    Args:
        make_problem: Builds a dense or sparse `Problem` from the parameters, or a batch of them by `jax.vmap`.
        params: Where to start. Any pytree of numbers, which may hold pandas Series.
        observed: The flows, shaped like the plan. For a sparse cost, one per pair, or any matrix.
        optimizer: An optax optimiser, but not lookahead, dpsgd, sam or sophia. By default Fisher scoring, or L-BFGS
            if the parameters are many.
        tol: The bound on the result's `residual`. By default 1e-5 in float32 and 1e-8 in float64, and Fisher scoring
            goes on from there while it gains digits fast.
        max_iter: The most steps of the optimiser.
        progress: `True` for a bar, or a function that is called with `(iterations, residual)`.

    >>> km = jnp.array([[0.0, 300.0], [200.0, 0.0]])
    >>> trips = jnp.array([[60.0, 10.0], [20.0, 40.0]])
    >>> problem = Problem(km, trips.sum(1), trips.sum(0), epsilon=1, gamma=jnp.inf)
    >>> round(float(fit(lambda beta: problem.replace(cost=beta * km), 0.0, trips).params), 5)
    0.00497
    """
    check_progress(progress)
    params, layout = read_params(params)
    if optimizer is not None:
        check_optimizer(optimizer, params)
    model = Model.of(make_problem, params, layout)
    problem = model.problem(params)
    likelihood = read_likelihood(problem, model.aligned("observed", observed))
    dtypes = [problem.dtype, *(leaf.dtype for leaf in model.layout.leaves)]
    stopping = _stopping(tol, max_iter, problem.dtype, single=np.float32 in dtypes)
    report = reporter("fit", progress, jax.device_put(stopping.tol))
    task = Task(model, likelihood, params, Evaluation.start(problem), stopping)
    search = _search(task, report, optimizer)
    report(search.iterations, search.residual, finished=True)
    if not is_traced(search) and not search.fading.any() and _lacks_digits(task, search):
        tol = tol if optimizer is None else stopping.tol  # the user's optimiser need not reach float64's
        again = functools.partial(fit, make_problem, observed=observed, optimizer=optimizer, tol=tol, max_iter=max_iter)
        if result := in_float64(again, search.params, layout):
            loss, residual = (np.asarray(each, problem.dtype) for each in (result.loss, result.residual))
            rest = jax.device_put((loss, result.converged, np.add(search.iterations, result.iterations), residual))
            return Fit(layout.as_given(layout.unflatten(layout.flatten(result.params))), *rest)

    solved = (search.outcome.status == int(Status.CONVERGED)) & (search.loss < np.inf)
    converged = solved & (search.residual <= stopping.tol) & ~(search.fading | search.drowned).any()
    if not is_traced(search) and (complaint := _complaint(task, search, bool(converged))):
        arrays.warn(complaint, ConvergenceWarning)
        converged = np.array(False)
    fields = search.loss * likelihood.total, converged, search.iterations, search.residual
    return Fit(layout.as_given(search.params), *jax.device_put(fields))


def _search(task: Task, report: Callable[..., None], optimizer: optax.GradientTransformation | None) -> Search:
    model, entries, stopping = task.model, task.likelihood.observed.size, task.stopping
    # A nonlinear model of some size may be a small network, which has no sharp optimum for scoring to close in on.
    suits_scoring = model.has_jacobian(entries) and (model.layout.size <= 12 or model.is_linear(task.params))
    if optimizer is None and suits_scoring and model.is_small(entries):
        return score(task, report)
    first = descend(task, report, optimizer)
    met = first.residual <= stopping.tol
    if not suits_scoring or not (is_traced(first) or (met and first.drowned.any())):
        return first._replace(drowned=np.zeros(model.layout.size, bool))
    # A small slope does not prove an optimum, so Fisher scoring has the last word.
    rest = Stopping(stopping.tol, stopping.tol, met.astype(np.int32) * (stopping.max_iter - first.iterations))
    task = task._replace(params=first.params, start=first.outcome, stopping=rest)
    last = score(task, lambda steps, residual: report(first.iterations + steps, residual))
    # Scoring cannot see a parameter that has already taken its pairs to 0.
    separated = first.fading & (last.outcome.faintest < FAINT)
    return last._replace(iterations=first.iterations + last.iterations, fading=last.fading | separated)


def _lacks_digits(task: Task, search: Search) -> bool:
    """Whether more of them might help. They cannot meet a `tol` that is too fine for the parameters' own dtype."""
    if search.residual <= task.stopping.tol:
        return bool(search.drowned.any()) or blurs(search.outcome.rounding, task.likelihood.total, search.loss)
    return bool(search.residual > task.stopping.tol >= 1e-6 and search.iterations < task.stopping.max_iter)


def _stopping(tol: ScalarLike | None, max_iter: ScalarLike, dtype: np.dtype, single: bool) -> Stopping:
    usual, finest = (1e-5, 1e-7) if single else (1e-8, 1e-11)
    bound, max_iter = stopping_rule(usual if tol is None else tol, max_iter)
    return Stopping(bound.astype(dtype), np.array(finest, dtype) if tol is None else bound.astype(dtype), max_iter)


def _complaint(task: Task, search: Search, converged: bool) -> str | None:
    """What is wrong with the result of a concrete search, if anything is."""
    model, stopping = task.model, task.stopping
    loss, residual, steps = float(search.loss), float(search.residual), int(search.iterations)
    status = Status(int(search.outcome.status))
    if np.isfinite(loss + residual) and (names := _separated(model, task.likelihood, search)):
        return (
            f"There is no finite estimate of {listed(names)}: the fit only gets better as some flows of 0 are fitted "
            "more closely (separation). The other estimates are not harmed. Forbid those pairs and drop a parameter."
        )
    if names := model.layout.names(search.fading):
        return (
            f"The plan has stopped responding to {listed(names)}. There may be no finite estimate, or it lies at a "
            "bound, or a limit no longer binds. Try another start, or a simpler model."
        )
    if names := model.layout.names(search.drowned):
        return f"fit did not converge: the effect of {listed(names)} {DROWNED}"
    if converged:
        return None
    if status == Status.CONVERGED and np.isfinite(loss):
        try:
            forced_pairs(model.problem(search.params), np.asarray(task.likelihood.observed))
        except ValueError as error:
            return f"fit did not converge: {error}"
    if status != Status.CONVERGED:
        cause = f"after {steps} steps, solve(make_problem(params)) ends as {status.name}. {status.message}"
    elif not np.isfinite(loss):
        cause = f"the loss is {loss} after {steps} steps. The plan overflows, or is 0 where there is a flow."
    elif not np.isfinite(residual):
        cause = (
            f"the gradient is not finite after {steps} steps. {INFINITE_FEATURE} Otherwise make_problem has no "
            "derivative at these parameters, as with a square root at 0, or the plan is too sharp: start elsewhere."
        )
    else:
        advice = "Raise max_iter or tol, or start nearer."
        if steps < stopping.max_iter:
            advice = "Steps no longer help, because of rounding, a kink or a bound. Raise tol, or use float64."
        cause = f"the residual is {residual:.2e} after {steps} steps, and tol is {stopping.tol:.2g}. {advice}"
    return f"fit did not converge: {cause}"


def _separated(model: Model, likelihood: Likelihood, search: Search) -> tuple[str, ...]:
    if not (float(search.outcome.faintest) < FAINT and model.has_jacobian(likelihood.observed.size)):
        return ()
    problem, slopes = model.problem(search.params), model.slopes(search.params)
    local = linearise(likelihood, problem, slopes, search.outcome.potential).on_host()
    if not local.finite:
        return ()
    return model.layout.names(Separation.of(local, resolution(problem.dtype)).parameters)
