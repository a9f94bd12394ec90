"""Standard errors and goodness of fit, as for a Poisson regression on the Jacobian of the log plan."""

import warnings
from collections.abc import Callable
from typing import Literal

import jax
import numpy as np
import scipy.sparse
from scipy.sparse.csgraph import connected_components

from jzot._costs.listing import stored_size
from jzot._costs.matrices import MatrixLike
from jzot._costs.stored import stored_values, with_stored_costs
from jzot._fit.identification import Effects, Separation, resolution, spectrum, triangle
from jzot._fit.likelihood import Evaluation
from jzot._fit.linearisation import Linearisation, linearise
from jzot._fit.model import Model
from jzot._fit.observations import INFINITE_FEATURE, members, read_likelihood, read_pairs, used_pairs
from jzot._fit.parameters import Params, read_params
from jzot._fit.table import Summary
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
    clusters: MatrixLike | None = None,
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
        clusters: Integers shaped like `observed`. The errors are then the sandwich of the scores summed within each of
            the G groups, times G / (G - 1).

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
    params = read_params(params)
    model = Model.of(make_problem, params)
    problem = model.problem(params)
    if is_traced(problem, observed, clusters):
        raise TypeError("summary needs concrete values. Call it outside jit, vmap and grad.")
    problem = _as_fitted(problem)
    likelihood = read_likelihood(problem, model.aligned("observed", observed))
    used = np.stack([used_pairs(member).allowed for _, member in members(problem)]).ravel()
    groups = None if clusters is None else _read_clusters(problem, model.aligned("clusters", clusters), used)

    local = linearise(likelihood, problem, model.slopes(params), Evaluation.start(problem).potential).on_host()
    _check(local)
    total, least = float(likelihood.total), resolution(problem.dtype)
    effects, separation = Effects.of(local, least), Separation.of(local, least)
    used &= ~separation.pairs

    # In this basis the information is near the identity, however the features are scaled or correlated.
    basis = effects.basis[:, effects.visible]
    jacobian = local.jacobian @ basis
    root = np.linalg.pinv(triangle(np.sqrt(total * local.fitted)[:, None] * jacobian))
    influence = (total * (local.observed - local.fitted))[:, None] * (jacobian @ root @ root.T @ basis.T)
    count = None
    if groups is not None:
        sums = _sums_within(groups[used], influence[used])
        covariance, count = sums.T @ sums * len(sums) / (len(sums) - 1), len(sums)
    elif errors == "robust":
        covariance = influence.T @ influence
    else:
        covariance = (basis @ root) @ (basis @ root).T

    lacking = effects.tangled | separation.parameters
    covariance[lacking], covariance[:, lacking] = np.nan, np.nan
    covariance[lacking, lacking] = np.inf
    standard_errors = np.sqrt(covariance.diagonal())
    estimated = np.count_nonzero(spectrum((np.sqrt(local.weights)[:, None] * jacobian)[used])[0] > 0.5)
    names = model.layout.names
    absorbed = np.linalg.norm(effects.directions * effects.sizes, axis=1) <= least
    return Summary(
        params=jax.device_put(params),
        standard_errors=jax.device_put(model.layout.unflatten(standard_errors)),
        covariance=covariance,
        deviance=float(2 * total * local.loss),
        degrees_of_freedom=int(used.sum() - estimated - _fixed_effects(problem, used)),
        plan=local.plan,
        names=names(),
        errors="clustered" if count else errors,
        pair_count=int(used.sum()),
        cluster_count=count,
        absorbed=names(absorbed & ~separation.parameters),
        collinear=names(effects.tangled & ~absorbed & ~separation.parameters),
        separated=names(separation.parameters),
    )


def _as_fitted(problem: Problem) -> Problem:
    """A cost of -inf is that of a pair that `w * inf` forbade, before the fit made w negative."""
    if stored_size(problem) is None:
        return problem
    costs = np.asarray(stored_values(problem.cost))
    return with_stored_costs(problem, jax.device_put(np.where(costs == -np.inf, np.inf, costs)))


def _check(local: Linearisation) -> None:
    status = Status(int(local.outcome.status))
    if status >= Status.INFEASIBLE:
        raise ValueError(f"solve(make_problem(params)) ends as {status.name}. {status.message}")
    if not local.finite:
        raise ValueError(f"The plan or its derivative is not finite at these parameters. {INFINITE_FEATURE}")
    if status != Status.CONVERGED:
        message = f"summary rests on a solve that did not converge ({status.name}). {status.message}"
        warnings.warn(message, ConvergenceWarning, stacklevel=3)


def _read_clusters(problem: Problem, clusters: MatrixLike, used: np.ndarray) -> np.ndarray:
    """A pair that takes no part needs no cluster, so a pivoted table may have holes there."""
    groups = np.asarray(read_pairs(problem, "clusters", clusters))
    if groups.dtype.kind == "f":
        whole = np.isfinite(groups) & (groups == np.floor(groups))
        arrays.refuse("clusters", groups, used.reshape(groups.shape) & ~whole, "must hold integers")
    return groups.ravel()


def _sums_within(groups: np.ndarray, rows: arrays.Numbers) -> np.ndarray:
    distinct, groups = np.unique(groups, return_inverse=True)
    if len(distinct) < 2:
        raise ValueError(f"clusters must put the allowed pairs in at least 2 groups, not {len(distinct)}.")
    return np.stack([np.bincount(groups, column) for column in rows.T], axis=1)


def _fixed_effects(problem: Problem, used: np.ndarray) -> int:
    """The exact masses, less one for each connected component with no other kind, whose totals must agree."""
    count, (m, n) = 0, problem.shape
    used = used.reshape(stored_values(problem.cost).shape)
    for index, member in members(problem):
        pairs = used_pairs(member)._replace(allowed=used[index])
        ends = pairs.pick(pairs.rows), m + pairs.pick(pairs.columns)
        graph = scipy.sparse.coo_array((np.ones(len(ends[0])), ends), shape=(m + n, m + n))
        components, labels = connected_components(graph, directed=False)
        exact = np.r_[np.broadcast_to(member.source_gamma, m), np.broadcast_to(member.gamma, n)] == np.inf
        count += exact.sum() - (components - len(np.unique(labels[~exact])))
    return count
