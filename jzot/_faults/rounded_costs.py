"""Whether a solution is that of costs which its dtype has rounded, and not of those that were given."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jzot._arguments.precision import is_too_coarse
from jzot._costs import cost_of
from jzot._costs.tiles import Tile, Tiling
from jzot._problem import Problem
from jzot._tools.sharding import with_automatic_axes


def rests_on_rounding(problem: Problem, plan: Any) -> Array:
    """Whether such costs carry over a thousandth of the plan."""

    def visit(tile: Tile, _: None) -> tuple[None, tuple[Array, Array]]:
        coarse = jnp.where(is_too_coarse(problem, tile.pair.cost), tile.kept, 0)
        return None, (tile.rows.rough_sum(coarse), tile.rows.rough_sum(tile.kept))

    def compute(problem: Problem, plan: Any) -> Array:
        coarse, masses = Tiling(cost_of(problem), None).holding(plan, lambda _, masses: masses).fold(visit)[1]
        return coarse.sum() > masses.sum() / 1000

    return with_automatic_axes(compute, problem.cost, lambda _, replicated: replicated)(problem, plan)
