"""Proof that no plan meets the totals, as `_solver/verdict/certificate.py` gives for the other limits.

If no plan exists, the potentials run off along prices y of the targets and groups, and x of the sources, for which

    sum(x * (least if x > 0 else most)) + sum(y * (least if y > 0 else most)) > sum(z * (capacity if z > 0 else floor))

where a pair's z is its x plus its weighted y's.
"""

import jax.numpy as jnp
from jax import Array

from jzot._costs.tiles import Tile
from jzot._inputs import arrays
from jzot._solver.dual.function import EACH_TOTAL, Point
from jzot._solver.dual.marginal import Marginal
from jzot._totals.joint import JointDual
from jzot._totals.loads import weighted_sum


def rules_out_every_plan(dual: JointDual, point: Point, tol: Array, pruned: Array) -> Array:
    """The potentials are taken as prices as they are or, if `pruned`, only the large ones, for a small bottleneck."""
    demand, sweep, rounding = dual.demand, point.sweep, arrays.rounding(point.offset)
    prices = demand._replace(gamma=jnp.zeros_like(demand.gamma)).permitted(dual.potential(point.offset))
    largest = jnp.max(abs(prices) * sweep.weight).clip(1)

    def scaled(prices: Array, weight: Array | float) -> Array:
        return jnp.where(pruned & (abs(prices) * weight < 0.02 * largest), 0, prices / largest)

    def visit(tile: Tile, row: tuple[Marginal, Array]) -> tuple[None, tuple[Array, Array]]:
        (source, own), (logs, limits), plays = row, tile.kept, tile.kept[0] > -jnp.inf
        sums, capped = weighted_sum(dual.spread(tile, prices)), limits.log_capacity < jnp.inf
        price = -tile.rows.max(jnp.where(plays & ~jnp.asarray(capped), sums, -jnp.inf), -jnp.inf)
        if dual.setup.clips_pairs:
            price = jnp.minimum(price, jnp.where(jnp.where(own > 0, source.least > 0, source.most < jnp.inf), own, 0))
        # A source without a bound would refute any proof, if that went by more than rounding.
        price = jnp.where(source.open & ((source.most < jnp.inf) | (abs(price) > rounding)), price, 0)
        price = jnp.where(source.least > 0, price, jnp.minimum(price, 0))
        worth, carried = price * jnp.where(price >= 0, source.least, source.most), jnp.zeros_like(logs)
        z = sums + tile.rows.spread(price)
        for limit, used in ((limits.floor, z < 0), (limits.capacity, (z > 0) & capped)):
            carried += 0 if limit is None else z * jnp.where(plays & used, limit, 0) / limits.unit
        return None, (worth - tile.rows.rough_sum(carried), abs(worth) + tile.rows.rough_sum(abs(carried)))

    prices = scaled(prices, sweep.weight)
    of_rows, size = dual.tiling.fold(visit, (dual.source, scaled(dual.absorbed + sweep.row_offset, 1)))[1]
    worth = prices * jnp.where(prices > 0, demand.least, jnp.where(prices < 0, demand.most, 0))
    own_size = jnp.sum(jnp.maximum(abs(worth), abs(prices) * sweep.size))
    margin = jnp.maximum(tol / 4 * jnp.minimum(point.total, EACH_TOTAL * own_size), rounding * (size.sum() + own_size))
    return ~point.drifted & (of_rows.sum() + worth.sum() > margin)
