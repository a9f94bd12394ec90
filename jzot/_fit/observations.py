"""Reading what the user gives for each pair, and checking the flows against the problem."""

from collections.abc import Callable, Iterator

import jax
import numpy as np
import scipy.sparse

from jzot._arguments.labels import pair_subscript, subscript
from jzot._arguments.matrices import HostMatrix, MatrixLike, host_matrix
from jzot._costs.listing import Listing, stored_size
from jzot._costs.stored import stored_values
from jzot._diagnose.diagnosis import forced_to_zero
from jzot._faults.checks import check_feasible_masses, check_values
from jzot._fit.likelihood import Likelihood
from jzot._fit.parameters import namespace
from jzot._inputs import arrays
from jzot._inputs.arrays import Numbers
from jzot._inputs.sides import Needs
from jzot._problem import Problem
from jzot._tools.pytrees import is_traced

INFINITE_FEATURE = (
    "A feature that holds inf or NaN can do this, as 0 * inf is NaN. Forbid its pairs with `allowed`, and put a "
    "finite number there: jnp.where(allowed, feature, 0)."
)
_FORBIDDEN = "is forbidden or has an end of mass 0, so no plan can explain it. Allow the pair, or set its flow to 0."
_FORCED = "the exact masses and limits force to 0, so no plan can explain it. Take the masses from the flows."


def read_likelihood(problem: Problem, observed: MatrixLike) -> Likelihood:
    flows = read_pairs(problem, "observed", observed, check_matrix=_check_nothing_elsewhere)
    if not is_traced(problem, flows):
        _check(problem, np.asarray(flows))
    costs = stored_values(problem.cost)
    flows, costs = namespace(flows).asarray(flows, problem.dtype), namespace(costs).asarray(costs)
    return Likelihood(*jax.device_put((flows, costs == np.inf)))


def read_pairs(
    problem: Problem, name: str, value: MatrixLike, check_matrix: Callable[..., None] | None = None
) -> Numbers:
    """As an array shaped like the plan's values. For a sparse cost, a matrix is looked up at its pairs."""
    if stored_size(problem) is None:
        raise TypeError(
            "fit and summary need a flow for each pair, which a Pairwise cost cannot hold. Give a Sparse or dense "
            "cost, or minimise a loss of your own on solve(problem) with optax."
        )
    shape, whole = stored_values(problem.cost).shape, problem.source.shape[:-1] + problem.shape
    if shape == whole or not hasattr(value, "todense"):
        array = arrays.numbers(name, value.todense() if hasattr(value, "todense") else value)
        if shape == whole or array.shape != whole:
            arrays.check_shape(name, array, shape, f"the plan's values have shape {shape}")
            return array

    if is_traced(problem, value):
        raise TypeError(f"Under jit or vmap, give {name} as a vector with one entry for each pair of the sparse cost.")
    if (matrix := host_matrix(name, value)).shape != whole:
        raise ValueError(f"{name} has shape {matrix.shape}, but the plan has shape {whole}.")
    values, m = np.zeros(shape, matrix.table.dtype), problem.shape[0]
    for number, (index, member) in enumerate(members(problem)):
        _check_problem(member, index)
        pairs, own = Listing.of(member), HostMatrix(matrix.table[number * m : (number + 1) * m], problem.shape)
        values[index][pairs.allowed] = own.at(pairs.pick(pairs.rows), pairs.pick(pairs.columns))
        if check_matrix:
            check_matrix(member, index, own)
    return values


def members(problem: Problem) -> Iterator[tuple[tuple[int, ...], Problem]]:
    """Each problem of a concrete batch, on the host, with its index. A lone problem has the index ()."""
    problem = jax.tree.map(np.asarray, problem)
    for index in np.ndindex(problem.source.shape[:-1]):
        yield index, jax.tree.map(lambda leaf, index=index: leaf[(*index, ...)], problem)


def used_pairs(problem: Problem) -> Listing:
    """The pairs that a plan of one concrete problem can use."""
    return Listing.of(problem).among(*(Needs.of(problem, side).taking_part for side in ("source", "target")))


def forced_pairs(problem: Problem, flows: np.ndarray) -> np.ndarray:
    """A mask of the stored pairs that are allowed, but that the totals leave no room for."""
    forced = np.zeros(flows.shape, bool)
    for index, member in members(problem):
        pairs = used_pairs(member)
        forced[index][pairs.allowed] = forced_to_zero(member, pairs, pairs.pick(flows[index]).astype(float))
        _refuse_flows(member, index, pairs._replace(allowed=forced[index]), flows, _FORCED)
    return forced


def _check(problem: Problem, flows: np.ndarray) -> None:
    _check_flows(flows, pair_subscript(problem, flows.shape))
    for index, member in members(problem):
        _check_problem(member, index)
        check_feasible_masses(member)
        pairs = used_pairs(member)
        _refuse_flows(member, index, pairs._replace(allowed=~pairs.allowed), flows, _FORBIDDEN)


def _refuse_flows(problem: Problem, index: tuple[int, ...], empty: Listing, flows: np.ndarray, why: str) -> None:
    if (stray := empty._replace(allowed=empty.allowed & (flows[index] > 0))).allowed.any():
        row, column, flow = (stray.pick(values)[0] for values in (stray.rows, stray.columns, flows[index]))
        raise _forbidden_flow(problem, index, row, column, flow, why)


def _check_nothing_elsewhere(problem: Problem, index: tuple[int, ...], matrix: HostMatrix) -> None:
    """The look-up at the allowed pairs of a sparse cost must lose no flow, and no missing value."""
    pairs, flows = Listing.of(problem), scipy.sparse.coo_array(matrix.table)

    def where(at: tuple[int, ...]) -> str:
        return ", ".join([*map(str, index), subscript(problem, source=flows.row[at], target=flows.col[at])])

    _check_flows(flows.data, where)
    allowed = np.ravel_multi_index((pairs.pick(pairs.rows), pairs.pick(pairs.columns)), problem.shape)
    stray = (flows.data > 0) & ~np.isin(np.ravel_multi_index((flows.row, flows.col), problem.shape), allowed)
    if stray.any():
        raise _forbidden_flow(problem, index, *(each[stray][0] for each in (flows.row, flows.col, flows.data)))


def _check_flows(flows: np.ndarray, where: Callable[..., str] | None = None) -> None:
    try:
        arrays.refuse("observed", flows, ~((flows >= 0) & (flows < np.inf)), "must be finite and not negative", where)
    except ValueError as error:
        advice = " Set a missing flow to 0, and if it is unknown, forbid its pair too." if np.isnan(flows).any() else ""
        raise ValueError(f"{error}{advice}") from None


def _check_problem(problem: Problem, index: tuple[int, ...]) -> None:
    try:
        check_values(problem)
    except ValueError as error:
        where = f" This is in problem {_number(index)}." if index else ""
        advice = f" {INFINITE_FEATURE}" if str(error).startswith("cost must not be NaN") else ""
        raise ValueError(f"{error}{where}{advice}") from None


def _forbidden_flow(
    problem: Problem, index: tuple[int, ...], row: int, column: int, flow: float, why: str = _FORBIDDEN
) -> ValueError:
    where = f" of problem {_number(index)}" if index else ""
    return ValueError(
        f"observed has a flow of {flow:g} on pair ({subscript(problem, source=row, target=column)}){where}, which {why}"
    )


def _number(index: tuple[int, ...]) -> str:
    return ", ".join(map(str, index))
