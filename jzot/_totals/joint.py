"""The dual with its rows eliminated: a convex function of the potentials of the targets and of the groups.

Its gradient is each sum less its demand. As in the core, a potential is a frame's base, in the cost's units, plus an
offset in log units, and a point is an offset with what one pass over the pairs tells about it.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jzot._costs.tiles import Tile
from jzot._solver.dual.frame import Frame, scaling_range
from jzot._solver.dual.function import DRIFTED, EACH_TOTAL, IMPRECISE, Point
from jzot._solver.dual.marginal import Marginal
from jzot._tools.precise import exp, log
from jzot._totals.census import Census, in_play
from jzot._totals.demand import Piece
from jzot._totals.filling import row_offsets
from jzot._totals.loads import Limits, Spread, log_kernel, weighted_sum
from jzot._totals.statement import Family, JointSetup

LONGEST_OFFSET = 12.0  # several of them add up in one exponent, whose rounding must stay below `tol`


def negligible(dtype: jnp.dtype) -> float:
    """A sum or a curvature up to this counts as none. It leaves room to divide by what is larger."""
    return jnp.finfo(dtype).tiny ** 0.9


class Pass(NamedTuple):
    """A point's `sweep`."""

    row_offset: Array
    row_total: Array
    size: Array  # of each sum, were all its weights positive
    weight: Array  # how much its pairs' exponents move with its potential, where the mass is


class JointDual:
    def __init__(self, setup: JointSetup, census: Census, frame: Frame) -> None:
        self.setup, self.census, self.frame = setup, census, frame
        self.source, self.demand = setup.by_source._replace(open=census.sources), setup.demand(census.open)
        self.absorbed = log(setup.unit) - frame.source.base / setup.epsilon
        self.base = frame.target.base / setup.epsilon
        # Each tile keeps its exponents at the frame's potentials, and its limits.
        self.tiling = setup.tiling.keeping(self._kernel, (census.sources, frame.source.base))

    def _kernel(self, tile: Tile, row: tuple[Array, Array]) -> tuple[Array, Limits]:
        bases = [(-tile.rows.spread(row[1]), None), *self.spread(tile, self.frame.target.base)]
        plays = in_play(self.setup, tile, row[0], self.census.open, self.census.shut)
        logs = log_kernel(self.setup.scales, tile.pair, plays, bases)
        return logs, Limits.of(tile.extras.floor, tile.pair.capacity, self.setup.unit)

    def spread(self, tile: Tile, vector: Array) -> Spread:
        return [(each.spread(vector), each.weights) for each in self.setup.families(tile.columns, tile.extras)]

    def logs(self, tile: Tile, offset: Array, row_offset: Array | None = None) -> Array:
        """The exponents of a tile's pairs."""
        logs = tile.kept[0] + weighted_sum(self.spread(tile, offset))
        return logs if row_offset is None else logs + tile.rows.spread(row_offset)

    def sums(self, tile: Tile, masses: Array) -> Array:
        """What these masses on a tile's pairs add to each target and group."""
        return self.setup.per_family(tile, lambda family: family.grouping.rough_sum(family.weighed(masses)))

    def blank(self) -> Point:
        zero, zeros, rows = jnp.zeros((), self.base.dtype), jnp.zeros_like(self.base), jnp.zeros_like(self.absorbed)
        return Point(zeros, Pass(rows, rows, zeros, zeros + 1), zeros, zeros, zeros, zero + 1, zero, zero, zero, zero)

    def evaluate(self, offset: Array, nearby: Point) -> tuple[Point, int]:
        def visit(tile: Tile, row: tuple[Marginal, Array, Array]) -> tuple[Array, tuple[Array, Array]]:
            logs, limits = self.logs(tile, offset), tile.kept[1]
            row_offset = row_offsets(tile, logs, limits, *row)
            mass = limits.mass(logs + tile.rows.spread(row_offset))
            return self.setup.per_family(tile, lambda each: _moments(each, mass)), (row_offset, tile.rows.sum(mass))

        rows = self.source, self.absorbed, nearby.sweep.row_offset
        (sums, size, squares), (row_offset, row_total) = self.tiling.fold(visit, rows)
        known = jnp.minimum(size, squares) > negligible(size.dtype)
        weight = jnp.where(known, squares / jnp.where(known, size, 1), self.census.weight)
        return self._judged(offset, sums, Pass(row_offset, row_total, size, weight)), 0

    def potential(self, offset: Array) -> Array:
        """A hard entry's is exactly 0 where its offset cancels its base."""
        potential = self.base + offset
        return jnp.where(self.demand.hard & (abs(potential) <= self._rounding(offset)), 0, potential)

    def piece(self, offset: Array, sums: Array) -> Piece:
        return self.demand.piece(self.potential(offset), sums, jnp.where(self.demand.hard, 0, self._rounding(offset)))

    def _rounding(self, offset: Array) -> Array:
        return 2 * jnp.finfo(offset.dtype).eps * (abs(self.base) + abs(offset))

    def log_row_totals(self, sweep: Pass) -> Array:
        return log(sweep.row_total.clip(jnp.finfo(sweep.row_total.dtype).tiny))

    def pinned_source(self, sweep: Pass) -> Marginal:
        return self.source.pinned(self.absorbed + sweep.row_offset, self.log_row_totals(sweep))

    def _judged(self, offset: Array, sums: Array, sweep: Pass) -> Point:
        limits, potential, piece = jnp.finfo(offset.dtype), self.potential(offset), self.piece(offset, sums)
        demand, total = self.demand.on(piece, potential, sums), sweep.row_total.sum().clip(limits.tiny)
        bound = jnp.where(piece.soft, sums.clip(self.demand.least, self.demand.most), demand)
        # A bound of 0 has no size of its own.
        size = jnp.maximum(sweep.size, jnp.where(bound == 0, limits.eps * total * sweep.weight, abs(bound)))
        # An offset of the weights must not hide a miss, nor must the rounding that it brings.
        rounding = jnp.where(self.census.spread < 1, limits.eps * sweep.size, 0)
        at_bound = piece.moving | (sums + rounding > self.demand.most) | (sums - rounding < self.demand.least)
        miss = jnp.where(self.demand.open, abs(sums - bound) + jnp.where(at_bound, rounding, 0), 0)
        worst = jnp.max(miss / (size * self.census.spread).clip(limits.tiny))

        row_potential, log_rows = self.absorbed + sweep.row_offset, self.log_row_totals(sweep)
        asked = exp(jnp.minimum(self.source.log_demand(row_potential, log_rows), 2.5 * scaling_range(limits.dtype)))
        missed = jnp.sum(abs(sums - demand) / sweep.weight) + jnp.sum(abs(sweep.row_total - asked))
        residual = missed / total + limits.eps
        worst = jnp.maximum(worst, self.source.miss(row_potential, log_rows).max())
        error = jnp.maximum(residual, worst * (1.1 / EACH_TOTAL))

        # Under a small gamma, the demand needs more of an offset's digits than the plan does.
        steep = piece.soft & (abs(offset) > jnp.maximum(LONGEST_OFFSET * self.demand.gamma, 2 * abs(potential)))
        imprecise = jnp.any(steep | (abs(offset) * sweep.weight > LONGEST_OFFSET))
        imprecise |= jnp.any(abs(sweep.row_offset) > LONGEST_OFFSET)
        drifted = ~(log(total) < 2 * scaling_range(limits.dtype) - 1) | jnp.isnan(error)
        strain = jnp.where(drifted, DRIFTED, IMPRECISE * imprecise.astype(limits.dtype))
        log_sums = log(abs(sums).clip(limits.tiny))
        return Point(offset, sweep, log_sums, sums, demand, total, jnp.zeros_like(total), residual, error, strain)


def _moments(family: Family, mass: Array) -> list[Array]:
    """The weighted sums; those with the weights' sizes; and those with their squares."""
    if family.weights is None:
        return [family.grouping.sum(mass)] * 3
    above, below = (family.grouping.sum(mass * jnp.maximum(sign * family.weights, 0)) for sign in (1, -1))
    return [above - below, above + below, family.grouping.rough_sum(mass * family.weights**2)]
