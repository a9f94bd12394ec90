"""The rows' answer when pairs have capacities: the plan is `min(capacity, exp(log K + x[i] + offset[j]))`.

A full pair's exponent can be any size, so all of this is in logs. Each row's x is the root of a monotone function.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.tree_util import Partial

from jzot._costs import Cost, Entries
from jzot._solver.dual.capped_pairs import End, Pairs
from jzot._solver.dual.frame import Absorbed, Frame
from jzot._solver.dual.marginal import Marginal
from jzot._solver.dual.response import Response
from jzot._solver.dual.roots import Filling, fill_rows
from jzot._solver.dual.rows import Answer, Shift
from jzot._solver.dual.setup import Setup
from jzot._tools.control import filled, with_value
from jzot._tools.precise import exp, log
from jzot._tools.sharding import varying_like


class Fill(NamedTuple):
    rows: Filling
    log_column: Array


class CappedRows:
    longest_move = 1e6
    longest_offset = 40.0  # in logs a frame never runs out, but it is between frames that travelling far is noticed

    def __init__(self, setup: Setup, source: Marginal, frame: Frame):
        self.cost, self.source, self.frame = setup.cost, source, frame
        self.pairs, self.epsilon = Pairs(*setup.scales, setup.unit), setup.epsilon
        self.absorbed = log(setup.unit) - frame.source.base / self.epsilon

    def _ends(self, x: Array, offset: Array) -> tuple[End, End]:
        return End(self.frame.source, x), End(self.frame.target, offset)

    def blank(self) -> Fill:
        zeros = jnp.zeros_like(self.frame.source.base)
        return Fill(Filling(zeros, zeros, zeros), jnp.zeros_like(self.frame.target.base))

    def answer(self, offset: Array, last: Fill) -> Answer:
        def measure(x: Array) -> Filling:
            source, target = self._ends(x, offset)
            peak = self.cost.row_max(Entries(Partial(Pairs.log_free_mass, self.pairs), source, target), -jnp.inf)
            source = source._replace(extra=jnp.where(peak > -jnp.inf, peak, 0))
            full, free = self.cost.row_sum(Entries(Partial(Pairs.row_parts, self.pairs), source, target))
            return Filling(x, log(full), log(free) + source.extra)

        rows, miss, passes = fill_rows(
            self.source, self.absorbed, measure, varying_like(last.rows.offset, (self.cost, offset))
        )
        log_column = _log_column_sums(self.cost, self.pairs, *self._ends(rows.offset, offset))
        opened = self.frame.target.open
        lost = opened & ~jnp.isfinite(log_column)
        log_column = jnp.where(opened & ~lost, log_column, 0)
        log_scale = _log_scale(log_column, opened)
        column = exp(jnp.where(opened, log_column - log_scale, -jnp.inf))
        drifted = jnp.any(self.source.open & ~jnp.isfinite(rows.log_total))
        unmet = jnp.sum(miss * exp(rows.log_total - log_scale)), miss.max()
        eps, fill = jnp.finfo(miss.dtype).eps, Fill(rows, log_column)
        imprecise = jnp.any((miss > 1000 * eps) & (abs(rows.offset) > 1000 + 64 * eps * abs(self.absorbed)))
        return Answer(fill, column, log_column - log_scale, log_scale, lost | drifted, unmet, passes - 1, imprecise)

    def rise(self, start: Fill, end: Fill, offset: Array, move: Array) -> Array:
        log_scale, moved = _log_scale(start.log_column, self.frame.target.open), end.rows.offset - start.rows.offset
        source, target = self._ends(start.rows.offset, offset)
        gains = Partial(Pairs.conjugate_gain, self.pairs, log_scale)
        pairs = self.cost.total(Entries(gains, source._replace(extra=moved), target._replace(extra=move)))
        total = exp(start.rows.log_total - log_scale)
        return pairs - self.source.gain(self.absorbed + start.rows.offset, moved, total, log_scale).sum()

    def response(self, sweep: Fill, offset: Array) -> Response:
        opened, tiny = self.frame.target.open, jnp.finfo(offset.dtype).tiny
        log_scale = _log_scale(sweep.log_column, opened)
        source, target = self._ends(sweep.rows.offset, offset)
        entries = Entries(
            Partial(Pairs.relative_free_mass, self.pairs), source, target._replace(extra=sweep.log_column)
        )
        kernel, ones = self.cost.kernel(entries), jnp.ones_like(sweep.rows.offset)
        scaling = exp(jnp.where(opened, sweep.log_column - log_scale, -jnp.inf))
        free, _, free_share = kernel.sweep(scaling, lambda _, ones: ones, ones)
        pinned = self.source.pinned(*self.potentials(sweep, jnp.zeros_like(log_scale)))
        stays = pinned.slack * exp(sweep.rows.log_total - log_scale)
        curvature = stays + pinned.pull * free
        counts = curvature > tiny**0.5
        curvature = jnp.where(counts, curvature, 1)
        weights, yielding = jnp.where(counts, pinned.pull / curvature, 0), jnp.where(counts, stays / curvature, 1)
        fixed = jnp.where(opened, jnp.maximum(0, 1 - free_share), 0)
        links, sums = Entries(Partial(Pairs.is_free, self.pairs), source, target), jnp.ones_like(scaling)
        return Response(self.cost, entries, links, kernel, ones, scaling, sums, weights, yielding, fixed)

    def potentials(self, sweep: Fill, level: Array) -> tuple[Array, Array]:
        absorbed = log(self.pairs.unit) - (self.frame.source.base + level) / self.epsilon  # those two may cancel
        potential = jnp.where(self.source.open, absorbed + sweep.rows.offset, 0)
        return potential, jnp.where(self.source.open, sweep.rows.log_total, 0)

    def totals(self, sweep: Fill, log_scale: Array) -> Array:
        return exp(sweep.rows.log_total)

    def plan(self, sweep: Fill, offset: Array, log_scale: Array) -> "CappedPlan":
        log_total = jnp.where(self.source.open, sweep.rows.log_total, 0)
        return CappedPlan(
            End(self.frame.source, sweep.rows.offset, log_total), End(self.frame.target, offset, sweep.log_column)
        )

    def adopt(self, fitted: Frame, sweep: Fill) -> Frame:
        """A row's largest entry may be on a full pair, far from those that count. So absorb its potential instead."""
        base = self.frame.source.base - self.epsilon * jnp.where(jnp.isfinite(sweep.rows.offset), sweep.rows.offset, 0)
        return Frame(Absorbed.of(base, fitted.source.open), Absorbed.of(fitted.target.base, fitted.target.open))


class CappedPlan(NamedTuple):
    """Each end's `extra` is its log total."""

    source: End
    target: End

    def _entries(self, function: Partial, shift: Shift, relative_to: str = "") -> Entries:
        ends = (
            End(end.absorbed, end.offset + change, end.extra if name == relative_to else None)
            for name, end, change in zip(self._fields, self, shift, strict=True)
        )
        return Entries(function, *ends)

    def entries(self, setup: Setup, shift: Shift, unit: Array) -> Entries:
        return self._entries(Partial(Pairs.plan, Pairs(*setup.scales, setup.unit), unit), shift)

    def log_growth(self, setup: Setup, shift: Shift) -> Shift:
        relative = Partial(Pairs.relative_mass, Pairs(*setup.scales, setup.unit))
        rows = setup.cost.row_sum(self._entries(relative, shift, "source"))
        columns = setup.cost.column_sum(self._entries(relative, shift, "target"))
        return Shift(
            log(with_value(rows, filled(self.source.offset, 1))),
            log(with_value(columns, filled(self.target.offset, 1))),
        )

    def conjugate(self, setup: Setup, shift: Shift, total: Array) -> Array:
        return setup.cost.total(self._entries(Partial(Pairs.conjugate, Pairs(*setup.scales, setup.unit)), shift))


def _log_column_sums(cost: Cost, pairs: Pairs, source: End, target: End) -> Array:
    peak = cost.column_max(Entries(Partial(Pairs.log_mass, pairs), source, target), -jnp.inf)
    peak = jnp.where(peak > -jnp.inf, peak, 0)
    return peak + log(
        cost.column_sum(Entries(Partial(Pairs.relative_mass, pairs), source, target._replace(extra=peak)))
    )


def _log_scale(log_column: Array, opened: Array) -> Array:
    return jnp.where(opened.any(), log_column.max(where=opened, initial=-jnp.inf), 0)
