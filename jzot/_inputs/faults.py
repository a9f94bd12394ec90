"""Bad values: found in the compiled program as a status, and named on the host once it has failed."""

from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jzot._costs import Entries, Pair, allowed_entries, cost_of
from jzot._costs.pairwise_cost import PairwiseCost
from jzot._inputs.arrays import refuse
from jzot._problem import Problem
from jzot._solver.frame import Frame, is_allowed
from jzot._solver.setup import Setup, is_balanced, totals_differ
from jzot._sparse import Sparse


def ranges(problem: Problem, init: Array | None) -> Iterator[tuple[str, Any, Any, str]]:
    """Each argument's name, its values, which of them are good, and what good means."""
    for name in ("source", "target"):
        mass = getattr(problem, name)
        yield name, mass, (mass >= 0) & (mass < np.inf), "must be finite and not negative"
    yield "epsilon", problem.epsilon, (problem.epsilon > 0) & (problem.epsilon < np.inf), "must be finite and positive"
    for name in ("gamma", "source_gamma", "capacity"):
        if (values := getattr(problem, name)) is not None:
            yield name, values, values >= 0, "must be 0 or more"
    if init is not None:
        yield "init", init, init < np.inf, "must not be NaN or +inf"


def check_values(problem: Problem, init: Array | None = None) -> None:
    """Raise a ValueError for the first bad value of a concrete problem, if it has one."""
    for name, values, good, rule in ranges(problem, init):
        refuse(name, values, ~good, rule)
    if isinstance(problem.cost, Sparse):
        _check_pairs(problem, problem.cost)
    setup = Setup.of(problem)
    frame = Frame.plain(setup, jnp.zeros_like(setup.target.mass))
    columns = frame.target, jnp.arange(problem.shape[1], 0, -1, dtype=jnp.int32)
    # The largest of the columns counted from the end is the first.
    from_end = np.asarray(setup.cost.row_max(Entries(_bad_column, frame.source, columns), 0))
    if from_end.any():
        row = int(from_end.astype(bool).argmax())
        _name_pair(problem, row, problem.shape[1] - int(from_end[row]))


def check_feasible_masses(problem: Problem) -> None:
    """Raise a ValueError if an exact mass has nowhere to go, or the totals of a balanced problem differ."""
    setup = Setup.of(problem)
    used = Entries(_used, *Frame.plain(setup, jnp.zeros_like(setup.target.mass)))
    for name, other, marginal, reached, weight in (
        ("source", "target", setup.source, setup.cost.row_max(used, 0), "source_gamma"),
        ("target", "source", setup.target, setup.cost.column_max(used, 0), "gamma"),
    ):
        if (stranded := marginal.open & marginal.exact & (reached == 0)).any():
            index = int(stranded.argmax())
            raise ValueError(
                f"{name} {index} has an exact mass of {getattr(problem, name)[index]:g} but no allowed {other} to "
                f"match it. Allow it a {other} of positive mass, set its mass to 0, or make {weight} finite."
            )
    if is_balanced(problem) and totals_differ(problem):
        supply, demand = (np.asarray(mass, np.float64).sum() for mass in (problem.source, problem.target))
        digits = 7 if abs(supply - demand) > 1e-6 * supply else 12
        raise ValueError(
            f"Both marginals are exact, so their totals must agree, but source sums to {supply:.{digits}g} and target "
            f"to {demand:.{digits}g}. Rescale one of them, or make gamma finite."
        )


def _used(pair: Pair, source: Any, target: Any) -> Array:
    return is_allowed(pair, source, target).astype(jnp.int32)


def _bad_column(pair: Pair, source: Any, target: Any) -> Array:
    return jnp.where(is_allowed(pair, source, target[0]) & ~jnp.isfinite(pair.cost + pair.log_prior), target[1], 0)


def _name_pair(problem: Problem, row: int, column: int) -> None:
    cost, prior = problem.cost, problem.prior
    if isinstance(cost, Sparse):
        index = np.flatnonzero(allowed_entries(problem) & (cost.rows == row) & (cost.cols == column))[0]
        value, weight = cost.values[index], 1 if prior is None else np.broadcast_to(prior, cost.values.shape)[index]
    elif isinstance(form := cost_of(problem), PairwiseCost):
        pair = jax.tree.map(lambda x: x[row], form.x), jax.tree.map(lambda y: y[column], form.y)
        value, weight = form.program(form.constants, *pair), 1
    else:
        value, weight = (
            np.asarray(cost)[row, column],
            1 if prior is None else np.broadcast_to(prior, cost.shape)[row, column],
        )
    if not 0 <= weight < np.inf:
        raise ValueError(f"prior must be finite and not negative, but prior[{row}, {column}] is {weight}.")
    raise ValueError(
        f"cost must not be NaN or -inf on an allowed pair, but cost[{row}, {column}] is {value}. "
        "To forbid the pair, give it a cost of +inf."
    )


def _check_pairs(problem: Problem, cost: Sparse) -> None:
    allowed, rows, columns = allowed_entries(problem), np.asarray(cost.rows), np.asarray(cost.cols)
    for name, index, size in (("rows", rows, cost.shape[0]), ("cols", columns, cost.shape[1])):
        refuse(
            name, index, allowed & ((index < 0) | (index >= size)), f"is out of range: it must lie in 0 to {size - 1}"
        )
    keys = np.sort((rows.astype(np.int64) * cost.shape[1] + columns)[allowed])
    if (repeated := keys[1:][keys[1:] == keys[:-1]]).size:
        row, column = divmod(int(repeated[0]), cost.shape[1])
        first, second = np.flatnonzero(allowed & (rows == row) & (columns == column))[:2]
        raise ValueError(
            f"cost has a duplicate pair: ({row}, {column}) is at positions {first} and {second}. "
            "Keep one, or give the other a value of inf."
        )
