"""The price of each target that a new source faces."""

import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jzot._answers.levels.settlement import Settlement, tied
from jzot._answers.logarithm import log_matrix
from jzot._answers.potentials import Potentials, group_factors, term_of
from jzot._arguments.membership import goes_by_target
from jzot._costs import cost_of
from jzot._costs.plans import look_up, stores_nan
from jzot._costs.tiles import Tile, Tiling, in_layout
from jzot._problem import Problem
from jzot._tools.cotangents import sparing_zeros
from jzot._tools.pytrees import altered
from jzot._tools.sharding import with_automatic_axes


class Prices(NamedTuple):
    potential: Array  # at its level, and with the totals that count
    classes: Array | None  # equal for targets whose levels are known against each other
    unsound: Array  # whether the solution is another problem's


def target_prices(problem: Problem, own: Potentials, settlement: Settlement) -> Prices:
    def compute(problem: Problem, own: Potentials, settlement: Settlement) -> Prices:
        return sparing_zeros(functools.partial(prices_of, own, settlement), problem, member=settlement.solution.status)

    def prices_of(own: Potentials, settlement: Settlement, problem: Problem) -> Prices:
        (solution, levels), (m, n) = settlement, problem.shape
        potentials, level = tied(problem, own, settlement)
        prices = potentials.target
        for total, potential in zip(problem.totals or (), potentials.totals, strict=True):
            prices += _of_whole_targets(problem, total, potential)
        if level is not None:
            prices -= jnp.asarray(problem.epsilon, level.dtype) * level[m:-1]
        logs = log_matrix(*lax.stop_gradient((problem, potentials)), solution, whole=False)
        heaviest_row = look_up(logs, jnp.full(n, solution.source_marginal.argmax()), jnp.arange(n), -jnp.inf)
        return Prices(prices, None if levels is None else levels.classes[m:-1], stores_nan(heaviest_row))

    return with_automatic_axes(compute, problem.cost, lambda _, replicated: replicated)(problem, own, settlement)


def _of_whole_targets(problem: Problem, total: Any, potential: Array) -> Array | int:
    """What a total adds to each target's price, by those of its groups that treat all sources alike."""
    if goes_by_target(total, problem.cost):
        return term_of(*group_factors(total, potential)).ravel()
    members = total.groups, jnp.asarray(1 if total.weights is None else total.weights, potential.dtype)
    if any(array.ndim == 2 and array.shape[0] > array.shape[1] == 1 for array in members):
        return 0

    def visit(tile: Tile, has_mass: Array) -> tuple[Array, None]:
        plays = tile.pair.allowed & tile.rows.spread(has_mass)
        groups, weights = (
            tile.columns.max(jnp.where(plays, each, none), none)
            for each, none in zip(tile.extras, (-1, -jnp.inf), strict=True)
        )
        differs = (tile.extras[0] != tile.columns.spread(groups)) | (tile.extras[1] != tile.columns.spread(weights))
        uneven = plays & tile.columns.spread(tile.columns.max((plays & differs).astype(groups.dtype), 0) > 0)
        where = jnp.where(uneven, tile.extras[0], -1)
        counted = potential.at[where].set(0, mode="drop", wrap_negative_indices=False)
        return term_of(*group_factors(altered(total, groups=groups, weights=weights), counted)), None

    cost = cost_of(lax.stop_gradient(problem))
    return Tiling(cost, [in_layout(cost, array) for array in members]).fold(visit, problem.source > 0)[0]
