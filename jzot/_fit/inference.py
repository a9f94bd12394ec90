"""Standard errors and goodness of fit, as for a Poisson regression on the Jacobian of the log plan."""

import dataclasses
import functools
import warnings
from collections.abc import Callable
from typing import Literal

import jax
import numpy as np

from jzot._arguments.labels import subscript
from jzot._arguments.matrices import MatrixLike
from jzot._costs.listing import Listing, stored_size
from jzot._costs.stored import stored_values, with_stored_costs
from jzot._fit.digits import DROWNED, blurs, in_float64
from jzot._fit.freedom import fixed_effects
from jzot._fit.identification import Effects, Separation, resolution, spectrum, triangle
from jzot._fit.likelihood import Evaluation
from jzot._fit.linearisation import Linearisation, linearise
from jzot._fit.model import Model, Slopes
from jzot._fit.observations import INFINITE_FEATURE, forced_pairs, members, read_likelihood, used_pairs
from jzot._fit.parameters import Params, listed, read_params
from jzot._fit.sandwich import Sandwich, read_clusters
from jzot._fit.table import Summary, errors_of
from jzot._inputs import arrays
from jzot._problem import Problem
from jzot._solution import ConvergenceWarning, Status
from jzot._tools.pytrees import is_traced


def summary(
    make_problem: Callable[[Params], Problem],
    params: Params,
    observed: MatrixLike,
    *,
    errors: Literal["poisson", "robust"] = "poisson",
    clusters: MatrixLike | tuple[MatrixLike, ...] | None = None,
) -> Summary:
    """The standard errors and the deviance of a fit. Print the result for a table.

    With J the Jacobian of the log plan in the parameters, the information is `J' diag(plan) J`, and a pair's score is
    `(observed - plan) * J`. Under the flows' own totals, the errors are those of a Poisson regression with a fixed
    effect for each exact mass. This runs on the host, so not under `jit` or `vmap`.

    Args:
        make_problem: As for `fit`.
        params: The fitted parameters, `fit(...).params`.
        observed: As for `fit`.
        errors: `"poisson"` for the inverse of the information, which suits independent counts. `"robust"` for the
            sandwich, with no small-sample factor, which suits any flows.
        clusters: Integers or text, shaped like `observed`. The errors are then the sandwich of the scores summed within
            each of the G groups, times G / (G - 1). A tuple of two clusters both ways, with the smaller G.

    >>> km = jnp.array([[0.0, 300.0], [200.0, 0.0]])
    >>> trips = jnp.array([[60.0, 10.0], [20.0, 40.0]])
    >>> problem = Problem(km, trips.sum(1), trips.sum(0), epsilon=1, gamma=jnp.inf)
    >>> round(float(summary(lambda beta: problem.replace(cost=beta * km), 0.00497, trips).standard_errors), 5)
    0.00088
    """
    if errors not in ("poisson", "robust"):
        raise ValueError(f"errors must be 'poisson' or 'robust', not {errors!r}. For clustered errors, give clusters.")
    if hasattr(params, "converged") and hasattr(params, "params"):
        raise TypeError("params must be the parameters, not the whole result of fit. Pass its `.params`.")
    params, layout = read_params(params)
    model = Model.of(make_problem, params, layout)
    problem = model.problem(params)
    if is_traced(problem, observed, clusters):
        raise TypeError("summary needs concrete values. Call it outside jit, vmap and grad.")
    if stored_size(problem) is not None:
        # A cost of -inf is that of a pair that `w * inf` forbade, before the fit made w negative.
        problem = _forbidding(problem, np.asarray(stored_values(problem.cost)) == -np.inf)
    likelihood = read_likelihood(problem, model.aligned("observed", observed))
    forced = forced_pairs(problem, np.asarray(likelihood.observed))
    forced_zero = _places(problem, forced)
    problem = _forbidding(problem, forced)
    used = np.stack([used_pairs(member).allowed for _, member in members(problem)]).ravel()
    ways = [] if clusters is None else read_clusters(model, problem, clusters, used)

    slopes = model.slopes(params)
    local = linearise(likelihood, problem, slopes, Evaluation.start(problem).potential).on_host()
    _check(local)
    total, least = float(likelihood.total), resolution(problem.dtype)
    effects, separation = Effects.of(local, least), Separation.of(local, least)
    blurred, drowned = blurs(local.outcome.rounding, total, local.loss), effects.drowned(local) & ~separation.parameters
    if blurred or (drowned | (effects.tangled & ~separation.parameters)).any():
        again = functools.partial(summary, make_problem, observed=observed, errors=errors, clusters=clusters)
        # That cannot undo the rounding of the parameters themselves.
        if (result := in_float64(again, params, layout)) and not blurs(5e-9, total, result.deviance / 2 / total):
            plan = jax.tree.map(lambda new, old: jax.device_put(np.asarray(new, old.dtype)), result.plan, local.plan)
            params, sizes = map(layout.as_given, (params, layout.unflatten(errors_of(result.covariance))))
            return dataclasses.replace(result, params=params, standard_errors=sizes, plan=plan)
    if blurred or drowned.any():
        lost = "The deviance" if blurred else f"The effect of {listed(layout.names(drowned))}"
        arrays.warn(f"{lost} {DROWNED}")
    used &= ~separation.pairs

    # In this basis the information is near the identity, however the features are scaled or correlated.
    basis = effects.basis[:, effects.visible]
    jacobian = local.jacobian @ basis
    root = np.linalg.pinv(triangle(np.sqrt(total * local.fitted)[:, None] * jacobian))
    estimated = np.count_nonzero(spectrum((np.sqrt(local.weights)[:, None] * jacobian)[used])[0] > 0.5)
    freedom = int(used.sum() - estimated - fixed_effects(problem, used))
    lacking = effects.tangled | separation.parameters | drowned
    covariance, count, blind = np.array((basis @ root) @ (basis @ root).T), None, np.zeros_like(lacking)
    if ways or errors == "robust":
        flows = total * local.observed[used], total * local.fitted[used]
        influence = (jacobian @ root @ root.T @ basis.T)[used]
        ways = [groups[used] for groups in ways]
        covariance, count, blind = Sandwich.of(influence, _features(slopes, used), *flows, ways)
        perfect = blurred or freedom <= 0 or abs(local.observed - local.fitted).sum() < least / 10
        if (blind := (blind | perfect) & ~lacking).any():
            arrays.warn(
                f"Nothing is left to estimate the standard error of {listed(layout.names(blind))} from: the flows or "
                "clusters that decide it are fitted exactly, or are too few. Use fewer parameters, more clusters, or "
                "errors='poisson'."
            )

    covariance[lacking], covariance[:, lacking] = np.nan, np.nan
    covariance[lacking, lacking] = np.inf
    standard_errors, names = errors_of(covariance), layout.names
    absorbed = np.linalg.norm(effects.directions * effects.sizes, axis=1) <= least
    return Summary(
        params=layout.as_given(params),
        standard_errors=layout.as_given(layout.unflatten(standard_errors)),
        covariance=covariance,
        deviance=np.nan if blurred else float(2 * total * local.loss),
        degrees_of_freedom=freedom,
        plan=local.plan,
        names=names(),
        errors="clustered" if count else errors,
        pair_count=int(used.sum()),
        cluster_count=count,
        absorbed=names(absorbed & ~separation.parameters),
        collinear=names(effects.tangled & ~absorbed & ~separation.parameters),
        separated=names(separation.parameters),
        unreliable=names(blind),
        forced_zero=forced_zero,
        _first_forced=tuple(_in_words(model.outline, *place) for place in forced_zero[:12]),
    )


def _forbidding(problem: Problem, pairs: np.ndarray) -> Problem:
    costs = np.asarray(stored_values(problem.cost))
    return with_stored_costs(problem, jax.device_put(np.where(pairs, np.inf, costs)))


def _features(slopes: Slopes, used: np.ndarray) -> np.ndarray:
    """The derivatives of the cost and the prior, or whatever else has an entry for each pair."""
    tables = [np.asarray(slope, float).reshape(len(slope), -1).T for slope in slopes if slope is not None]
    features = sum((table for table in tables if len(table) == len(used)), np.zeros((len(used), 1)))[used]
    return np.where(np.isfinite(features), features, 0)


def _places(problem: Problem, chosen: np.ndarray) -> np.ndarray:
    """For a mask of stored pairs, a row for each: its problem's index in a batch, its source and its target."""
    if not chosen.any():
        return np.zeros((0, problem.source.ndim + 1), int)
    places = []
    for index, member in members(problem):
        pairs = Listing.of(member)._replace(allowed=chosen[index])
        places.append(np.column_stack(np.broadcast_arrays(*index, pairs.pick(pairs.rows), pairs.pick(pairs.columns))))
    return np.concatenate(places)


def _in_words(problem: Problem, *place: int) -> str:
    return f"({', '.join([*map(str, place[:-2]), subscript(problem, source=place[-2], target=place[-1])])})"


def _check(local: Linearisation) -> None:
    status = Status(int(local.outcome.status))
    if status >= Status.INFEASIBLE:
        raise ValueError(f"solve(make_problem(params)) ends as {status.name}. {status.message}")
    if not local.finite:
        raise ValueError(f"The plan or its derivative is not finite at these parameters. {INFINITE_FEATURE}")
    if status != Status.CONVERGED:
        message = f"summary rests on a solve that did not converge ({status.name}). {status.message}"
        warnings.warn(message, ConvergenceWarning, stacklevel=3)
