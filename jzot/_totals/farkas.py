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


def rules_out_every_plan(dual: JointDual, point: Point, tol: Array, attempt: Array) -> Array:
    """Three kinds of prices take turns: the potentials, the large ones alone, and their moves in this frame."""
    demand, sweep, rounding = dual.demand, point.sweep, arrays.rounding(point.offset)
    pruned, moves = attempt % 3 == 1, attempt % 3 == 2
    prices = jnp.where(moves, point.offset, dual.potential(point.offset))
    prices = demand._replace(gamma=jnp.zeros_like(demand.gamma)).permitted(prices)
    largest = jnp.max(abs(prices) * sweep.weight).clip(1)

    def scaled(prices: Array, weight: Array | float) -> Array:
        return jnp.where(pruned & (abs(prices) * weight < 0.02 * largest), 0, prices / largest)

    def visit(tile: Tile, row: tuple[Marginal, Array]) -> tuple[None, tuple[Array, Array]]:
        (source, own), (logs, limits) = row, tile.kept
        plays, capped = logs > -jnp.inf, jnp.asarray(limits.log_capacity < jnp.inf)
        sums = weighted_sum(dual.spread(tile, prices))
        # No z may be positive on a pair without a capacity.
        price = -tile.rows.max(jnp.where(plays & ~capped, sums, -jnp.inf), -jnp.inf)
        if dual.setup.clips_pairs:
            price = jnp.minimum(price, jnp.where(source.most < jnp.inf, own, jnp.maximum(own, 0)))
        price = jnp.where(source.open & ((source.least > 0) | (price < 0)), price, 0)
        worth, z = price * jnp.where(price >= 0, source.least, source.most), sums + tile.rows.spread(price)
        carried = jnp.zeros_like(logs)
        for limit, used in ((limits.floor, z < 0), (limits.capacity, (z > 0) & capped)):
            carried += 0 if limit is None else z * jnp.where(plays & used, limit, 0) / limits.unit
        return None, (worth - tile.rows.rough_sum(carried), abs(worth) + tile.rows.rough_sum(abs(carried)))

    prices, own = scaled(prices, sweep.weight), scaled(sweep.row_offset + jnp.where(moves, 0, dual.absorbed), 1)
    if dual.source.gamma is not None:
        prices = _with_room_for_unbounded_sources(dual, prices, largest)
    of_rows, size = dual.tiling.fold(visit, (dual.source, own))[1]
    worth = prices * jnp.where(prices > 0, demand.least, jnp.where(prices < 0, demand.most, 0))
    own_size = jnp.sum(jnp.maximum(abs(worth), abs(prices) * sweep.size))
    margin = jnp.maximum(tol / 4 * jnp.minimum(point.total, EACH_TOTAL * own_size), rounding * (size.sum() + own_size))
    return ~point.drifted & (of_rows.sum() + worth.sum() > margin)


def _with_room_for_unbounded_sources(dual: JointDual, prices: Array, largest: Array) -> Array:
    """Prices that are read off a solve are never exact, and a z above 0 for such a source would refute them all.

    So those of the floors shrink by about their noise, and the targets that can take up what is left do.
    """
    unbounded, targets = dual.source.open & (dual.source.most == jnp.inf), dual.setup.slices[0]
    prices *= jnp.where(unbounded.any() & (prices > 0), 1 - jnp.minimum(30 / largest, 0.5), 1)

    def visit(tile: Tile, unbounded: Array) -> tuple[Array, None]:
        (logs, limits), z = tile.kept, weighted_sum(dual.spread(tile, prices))
        counts = tile.rows.spread(unbounded) & (logs > -jnp.inf) & (limits.log_capacity == jnp.inf)
        return tile.columns.max(jnp.where(counts, z, 0), 0), None

    excess = dual.tiling.fold(visit, unbounded, largest=True)[0]
    margin = jnp.where(excess > 0, 4 * jnp.finfo(prices.dtype).eps * (excess + abs(prices[targets])), 0)
    return prices.at[targets].add(-(excess + margin))
