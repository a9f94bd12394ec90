"""`extend`: where new sources would go."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.tree_util import Partial

from jzot._answers.levels.settlement import OPEN_LEVEL, settle
from jzot._answers.potentials import Potentials, check_potentials, refuse_potentials
from jzot._answers.prices import Prices, target_prices
from jzot._arguments.labels import describe, for_new_sources
from jzot._arguments.per_pair import shape_of
from jzot._arguments.precision import ROUNDED, is_too_coarse
from jzot._costs import Cost, Entries, Pair, call_compiled, cost_of, without_closure
from jzot._costs.forms import plan_shardings
from jzot._costs.tiles import Tile, Tiling
from jzot._faults.checks import check_values
from jzot._inputs import arrays
from jzot._inputs.arrays import MatrixLike
from jzot._inputs.tables import Table
from jzot._pairwise import Pairwise
from jzot._problem import Problem
from jzot._solution import Plan, Solution
from jzot._tools.control import nan_if, with_value
from jzot._tools.cotangents import sparing_zeros
from jzot._tools.precise import exp
from jzot._tools.pytrees import altered, concrete
from jzot._tools.sharding import with_automatic_axes

_NONE = -(2**30)
_MOST_ROUNDING = 0.01  # of a potential, over epsilon


def extend(
    problem: Problem,
    solution: Solution,
    cost: MatrixLike | Pairwise,
    *,
    allowed: MatrixLike | None = None,
    prior: MatrixLike | None = None,
) -> Plan:
    """Where new sources would go at the solved target potentials: a plan in the form of `cost` whose rows sum to 1.

    Each row is in proportion to `prior * exp((target_potential - cost) / epsilon)`, so `extend(...) @ y` is the
    entropic map. It is differentiable, and finite however far a source lies. A group of a total counts if it is made
    of whole targets, with one weight for each. Other groups, and limits on pairs, belong to the old sources alone.

    A source with no allowed target or a bad cost raises a `ValueError`, as does one whose choice the solution leaves
    open. Under `jit` or `vmap` its row is NaN.

    Args:
        problem: The problem that was solved.
        solution: Its solution.
        cost: From the new sources to the problem's targets, in any form that `Problem` takes.
        allowed: The new sources' mask, as in `Problem`.
        prior: Their prior, on the scale of the problem's own from target to target. All ones by default.

    >>> problem = Problem([[0, 1], [1, 0]], [1, 1], [1, 1], epsilon=1, gamma=jnp.inf)
    >>> [round(share, 3) for share in extend(problem, solve(problem), [[5, 7]])[0].tolist()]
    [0.881, 0.119]
    """
    check_potentials(problem, solution)
    if prior is None and problem.prior is not None and problem.prior.shape[-1:] not in ((), (1,)):
        arrays.warn("The problem has a prior, but its new sources have none. Give them theirs, or pass prior=1.")
    new = without_closure(_with_new_sources(problem, cost, allowed, prior, solution.target_potential.dtype))
    problem = without_closure(problem)
    prices = call_compiled(target_prices, problem, Potentials.of(solution), settle(problem, solution))
    if concrete(prices.unsound):
        refuse_potentials(problem)
    plan, *faults = call_compiled(_extended, new, prices)
    if (flags := concrete(faults)) is not None:
        _speak_up(new, *map(arrays.on_host, flags))
    return plan


def _with_new_sources(problem: Problem, cost: Any, allowed: Any, prior: Any, dtype: np.dtype) -> Problem:
    cost, target = for_new_sources(problem, cost, np.ones(problem.shape[1], dtype))
    others = {"allowed": allowed, "prior": prior}
    count, targets = shape_of({"cost": cost.values if isinstance(cost, Table) else cost} | others)
    if targets != problem.shape[1]:
        raise ValueError(
            f"cost has shape {count, targets}, but needs a column for each of the {problem.shape[1]} targets. "
            "For new points, give a Pairwise cost."
        )
    return Problem(cost, np.ones(count, np.int8), target, epsilon=problem.epsilon, gamma=0, **others)


class Row(NamedTuple):
    """What one pass tells of each new source."""

    base: Array  # the best pair's `g - cost`. It comes off first, so that a far source keeps its digits
    peak: Array  # of the exponents that are then left
    total: Array
    size: Array  # of the potentials of the targets that it goes to, summed by their shares of the total
    length: Array
    torn: Array  # whether it may go to targets whose levels are not known against each other


def _extended(new: Problem, prices: Prices) -> tuple[Any, Array, Array, Array, Array]:
    """The plan; which rows have none; which of those for want of digits, or of a level; and which targets are open."""

    def compute(new: Problem, prices: Prices) -> tuple:
        return sparing_zeros(plan_of, new, prices, member=prices.unsound)

    def plan_of(new: Problem, prices: Prices) -> tuple:
        g, cost, epsilon = prices.potential.astype(new.dtype), cost_of(new), jnp.asarray(new.epsilon, new.dtype)
        takers, row = _measured(*lax.stop_gradient((cost, g, epsilon)), prices.classes)
        # The potentials' rounding counts if they dwarf the costs, and if it could sway the choice among targets.
        size = jnp.minimum(abs(row.base), row.size / row.total.clip(1))
        rounding = size * jnp.finfo(prices.potential.dtype).eps / lax.stop_gradient(epsilon)
        blurred = rounding > jnp.where(row.total > 1.01, _MOST_ROUNDING, 1)
        if new._rounding is not None:
            blurred |= is_too_coarse(lax.stop_gradient(new), row.base)
        faulty = ~((row.total > 0) & (row.total < jnp.inf)) | ~cost.well_formed() | blurred | row.torn
        faulty |= prices.unsound
        # A sparse row without pairs cannot hold a NaN, so the others do.
        void = nan_if(faulty | (row.length == 0).any(), cost.dtype) - 1

        # A point without an allowed pair may have no derivative.
        cost, reached = cost.without_padding(~faulty, takers > 0), jnp.where(takers > 0, g, -jnp.inf)

        def shares(scale: Array, void: Array) -> Entries:
            return Entries(Partial(_share, epsilon), (row.base, row.peak, scale, void), reached)

        total = with_value(cost.row_sum(shares(jnp.ones_like(void), jnp.zeros_like(void))), row.total)
        return cost.matrix(shares(1 / jnp.where(faulty, 1, total), void)), faulty, blurred, row.torn, g != -jnp.inf

    def shardings(by_rows: Any, replicated: Any) -> tuple:
        return plan_shardings(new, by_rows, replicated)[0], *[replicated] * 4

    return with_automatic_axes(compute, new.cost, shardings)(new, prices)


def _measured(cost: Cost, potential: Array, epsilon: Array, classes: Array | None) -> tuple[Array, Row]:
    """How many sources may go to each target, and the rows."""

    def visit(tile: Tile, _: None) -> tuple[Array, Row]:
        pair, rows, g = tile.pair, tile.rows, tile.columns.spread(potential)
        plays = pair.allowed & (g != -jnp.inf)
        base = _or_zero(rows.max(jnp.where(plays, g - pair.cost, -jnp.inf), -jnp.inf))
        logs = _exponent(epsilon, pair, rows.spread(base), g)
        peak = _or_zero(rows.max(logs, -jnp.inf))
        shares = exp(logs - rows.spread(peak))
        sums = rows.sum(shares), rows.rough_sum(shares * abs(_or_zero(g))), rows.rough_sum(jnp.ones_like(logs))
        torn = jnp.zeros_like(peak, bool)
        if classes is not None:
            first, last = (
                rows.max(jnp.where(plays, way * tile.columns.spread(classes), _NONE), _NONE) for way in (-1, 1)
            )
            torn = -first < last
        return tile.columns.rough_sum(plays.astype(logs.dtype)), Row(base, peak, *sums, torn)

    return Tiling(cost, None).fold(visit)


def _or_zero(values: Array) -> Array:
    return jnp.where(jnp.isfinite(values), values, 0)


def _exponent(epsilon: Array, pair: Pair, base: Array, potential: Array) -> Array:
    plays = pair.allowed & (potential != -jnp.inf)
    gap = jnp.where(plays, potential, 0) - jnp.where(plays, pair.cost + base, 0)
    return jnp.where(plays, gap / epsilon + pair.log_prior, -jnp.inf)


def _share(epsilon: Array, pair: Pair, source: tuple, potential: Array) -> Array:
    """Pickled pairwise results name this."""
    base, peak, scale, fault = source
    return exp(_exponent(epsilon, pair, base, potential) - peak) * scale + fault


def _speak_up(new: Problem, faulty: np.ndarray, blurred: np.ndarray, torn: np.ndarray, is_open: np.ndarray) -> None:
    if blurred.any() and new._rounding is not None:
        raise ValueError(ROUNDED.format(new.dtype))
    if blurred.any():
        raise ValueError(
            f"The target potentials are so large that {new.dtype} has lost their differences, as it does if gamma is "
            "huge and the totals differ. Rescale target to the total of source, lower gamma, or use float64."
        )
    if torn.any():
        raise ValueError(
            f"Where the new {describe(new, 'source', int(torn.argmax()))} would go is not determined. {OPEN_LEVEL} "
            "If no allowed pair joins the blocks, give extend a mask that keeps each new source to one of them."
        )
    if faulty.any():
        check_values(altered(lax.stop_gradient(new), target=is_open.astype(new.dtype)))
        raise ValueError(
            f"The new {describe(new, 'source', int(faulty.argmax()))} has no allowed target that takes part. "
            f"{arrays.how_many(faulty.sum())} Allow it one with mass and room, or leave it out."
        )
