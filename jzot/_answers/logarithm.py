"""The logarithm of a plan, entry by entry, from its potentials."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.tree_util import Partial

from jzot._answers.potentials import Potentials, group_factors, term_of
from jzot._costs import Entries, Pair, cost_of
from jzot._costs.plans import beside
from jzot._costs.tiles import Tiling, in_layout, reached
from jzot._problem import Problem
from jzot._solution import Solution
from jzot._tools.control import nan_if, with_value
from jzot._tools.precise import log


def log_matrix(
    problem: Problem, potentials: Potentials, solution: Solution, level: Array | None = None, whole: bool = True
) -> Any:
    """In the plan's form, with the `level` of each source and target. If not `whole`, it is only for looking up."""
    cost = cost_of(problem)
    f, g, epsilon = (jnp.asarray(each, cost.dtype) for each in (potentials.source, potentials.target, problem.epsilon))
    # A point without an allowed pair may have no derivative. Finding those takes a pass, which a few pairs are spared.
    if whole and (real := cost.without_padding(*(ends := reached(cost)))) is not cost:
        cost, f, g = real, jnp.where(ends[0], f, -jnp.inf), jnp.where(ends[1], g, -jnp.inf)
    groups = list(map(group_factors, problem.totals or (), potentials.totals))
    extras = jax.tree.map(lambda array: in_layout(cost, array.astype(cost.dtype)), (problem.pair_floor, groups))
    cost, masses = beside(cost, solution.plan)
    entry = Partial(_log_entry, epsilon, solution.converged, masses.function)
    level = jnp.zeros(len(f) + len(g) + 1, cost.dtype) if level is None else level
    totals = solution.source_marginal.astype(cost.dtype)
    ceiling = 1 + log(totals.clip(jnp.finfo(cost.dtype).eps ** 2 * totals.max() + jnp.finfo(cost.dtype).tiny ** 0.5))
    sources, targets = ((f, masses.sources), level[: len(f)], ceiling), ((g, masses.targets), level[len(f) : -1])
    return Tiling(cost, None).matrix(Entries(Partial(_levelled_entry, entry), sources, targets), extras)


def _levelled_entry(entry: Partial, pair: Pair, source: tuple, target: tuple, extras: tuple) -> Array:
    """Pickled pairwise results name this. More than a row's whole mass means that the potentials are another cost's."""
    logs, shift = entry(pair, source[0], target[0], extras), source[1] - target[1]
    # Within a block, the rounding of its level must not spoil the digits of the plan.
    shift = with_value(shift, jnp.where(abs(shift) > 8 * jnp.finfo(logs.dtype).eps * abs(source[1]), shift, 0))
    return logs + shift + (nan_if(logs > source[2], logs.dtype) - 1)


def _log_entry(
    epsilon: Array, converged: Array, plan: Partial, pair: Pair, source: tuple, target: tuple, extras: tuple
) -> Array:
    """Pickled pairwise results name this."""
    floor, groups = extras
    terms = [target[0], -pair.cost, source[0], *(term_of(*factors) for factors in groups)]
    closed = functools.reduce(jnp.logical_or, (term == -jnp.inf for term in terms))
    terms = [jnp.where(closed, 0, term) for term in terms]
    logs = sum(terms) / epsilon + jnp.where(closed, 0, pair.log_prior)

    mass = plan(lax.stop_gradient(pair), source[1], target[1]).astype(logs.dtype)
    for limit, holds in ((floor, jnp.less_equal), (pair.capacity, jnp.greater_equal)):
        if limit is not None:
            held = (limit > 0) & holds(mass, limit)
            logs = jnp.where(held, log(jnp.where(held, limit, 1)), logs)
    value = _refined(*lax.stop_gradient((logs, mass, sum(map(abs, terms)) / epsilon)), converged)
    return jnp.where(closed, nan_if(closed & (mass != 0), logs.dtype) * -jnp.inf, with_value(logs, value))


def _refined(logs: Array, mass: Array, size: Array, converged: Array) -> Array:
    """Terms of a large size lose digits in their sum. The plan gives those back, unless it has underflowed.

    The result is NaN if too few are left, or if the two differ by more than rounding although the solve converged.
    """
    limits = jnp.finfo(logs.dtype)
    doubt, normal = 8 * limits.eps * (1 + size), ~(mass < limits.tiny)  # some twenty times the usual error
    known = jnp.where(normal, log(mass.clip(limits.tiny)), logs)
    sound = jnp.where(normal, (abs(known - logs) <= 0.1 + doubt) | ~converged, 2 * doubt <= abs(logs).clip(1))
    return jnp.where(converged, known.clip(logs - doubt, logs + doubt), known) * nan_if(~sound, logs.dtype)
