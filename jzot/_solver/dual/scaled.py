"""The rows' answer as a scaling of a stored kernel: the plan is `exp(log_scale) * u[i] * K[i, j] * v[j]`.

The offset gives v, and u follows in closed form, which is why exact rows are exact in every plan.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.tree_util import Partial

from jzot._costs import Entries, Kernel, Pair
from jzot._solver.dual.frame import Frame, in_play, kernel_entry, known_entry, scaling_range
from jzot._solver.dual.marginal import Marginal, log_or_zero
from jzot._solver.dual.response import Response
from jzot._solver.dual.rows import Answer, Shift
from jzot._solver.dual.setup import Setup
from jzot._tools.control import any_of, filled, reduce_together, with_value
from jzot._tools.precise import exp, log
from jzot._tools.sharding import varying_like


class Sweep(NamedTuple):
    rows: Array  # K v
    sums: Array  # K' u


class Rule(NamedTuple):
    """Each row's total over `exp(log_scale)`: `clip(weight * (K v) ** slack, floor, capacity)`."""

    weight: Array
    log_weight: Array | None = None  # for rows that differ in kind, whose weights can underflow and yet matter
    slack: Array | None = None
    log_floor: Array | None = None
    log_capacity: Array | None = None


class ScaledRows:
    def __init__(self, setup: Setup, source: Marginal, frame: Frame, fitted: Array | bool):
        self.cost, self.source, self.frame, self.fitted = setup.cost, source, frame, fitted
        self.entries, self.epsilon, self.log_unit = frame.entries(setup), setup.epsilon, log(setup.unit)
        self.range = scaling_range(setup.cost.dtype)
        self.longest_move, self.longest_offset = self.range / 2, math.inf
        self.rule, self.log_scale = self._rule()

    @property
    def kernel(self) -> Kernel:
        return self.cost.kernel(self.entries)

    def _rule(self) -> tuple[Rule, Array]:
        source, absorbed = self.source, self.frame.source
        exact = Rule(jnp.where(source.open, source.mass, 0)), jnp.zeros_like(self.epsilon)
        if source.gamma is None:
            return exact
        # An offset common to all costs is kept apart, where it cannot swamp the differences between rows.
        common = _largest(absorbed.base, source.open) if source.uniform else 0.0
        logs = source.pull * source.log_mass + source.slack * (
            (absorbed.base - common) / self.epsilon + absorbed.open_peak
        )
        apart = source.slack * (common / self.epsilon - self.log_unit)
        # The unit makes masses large where small ones would underflow, and the scale must not undo that.
        room = jnp.maximum(_largest(source.log_mass, source.open), 0)
        if source.uniform:
            largest = _largest(logs, source.open) - room
            weight = jnp.where(source.exact, exact[0].weight, exp(jnp.where(source.open, logs - largest, -jnp.inf)))
            return Rule(weight), jnp.where(source.exact, 0, largest + apart)
        largest = _largest(source.clip(logs + apart), source.open) - room
        limits = (None if limit is None else limit - largest for limit in source.log_limits)
        slack = jnp.broadcast_to(source.slack, logs.shape)
        return Rule(exact[0].weight, logs + apart - largest, slack, *limits), largest

    def _in_range(self, rows: Array) -> Array:
        """The upper bound leaves room for a long row of the largest scalings."""
        return jnp.clip(rows, math.exp(-self.range), math.exp(1.4 * self.range))

    def _row_scaling(self, rows: Array, rule: Rule) -> Array:
        """u, the paper's d1."""
        rows = self._in_range(rows)
        if self.source.gamma is None:
            return rule.weight / rows
        if rule.log_weight is None or rule.slack is None:
            rows, weight = varying_like((rows, rule.weight), (rows, rule, self.source.gamma))
            return lax.cond(
                self.source.exact, lambda: weight / rows, lambda: weight * exp(-self.source.pull * log(rows))
            )
        log_total = jnp.clip(rule.log_weight + rule.slack * log(rows), rule.log_floor, rule.log_capacity)
        return exp(jnp.where(rule.weight > 0, log_total, -jnp.inf)) / rows

    def _log_scaling(self, offset: Array) -> Array:
        """log v."""
        return offset + self.frame.target.open_peak

    def _root_scaling(self, offset: Array) -> Array:
        """The square root of v. For a tiny target v itself can underflow, though its column of the plan does not."""
        return jnp.where(self.frame.target.open, exp(jnp.minimum(self._log_scaling(offset), self.range) / 2), 0)

    def _positive(self, sums: Array) -> Array:
        return jnp.where(self.frame.target.open, jnp.maximum(sums, jnp.finfo(sums.dtype).tiny), 1)

    def blank(self) -> Sweep:
        return Sweep(jnp.ones_like(self.frame.source.base), jnp.ones_like(self.frame.target.base))

    def answer(self, offset: Array, last: Sweep) -> Answer:
        log_scaling, root = self._log_scaling(offset), self._root_scaling(offset)
        rows, _, sums = self.kernel.sweep(root * root, self._row_scaling, self.rule)
        drifted = any_of((rows != self._in_range(rows)) & (self.rule.weight > 0), rows.dtype)
        # A plain frame can lose a whole column to underflow, or hide a target that nobody reaches.
        least = jnp.where(self.frame.target.open & ~jnp.asarray(self.fitted), math.exp(-2.2 * self.range), 0)
        lost = ~(sums >= least.astype(sums.dtype)) | (log_scaling > self.range)
        log_column = log(self._positive(sums)) + log_scaling
        return Answer(Sweep(rows, sums), sums * root * root, log_column, self.log_scale, lost | drifted)

    def rise(self, start: Sweep, end: Sweep, offset: Array, move: Array) -> Array:
        before, after = (self._row_scaling(sweep.rows, self.rule) for sweep in (start, end))
        moved = log(jnp.where(before * after > 0, after, 1) / jnp.where(before * after > 0, before, 1))
        total = before * start.rows
        if self.source.gamma is None:
            return reduce_together([-total * moved])[0]
        potential = self.potentials(start, jnp.zeros_like(self.epsilon))[0]
        gain = self.source.gain(potential, moved, total, self.log_scale)
        return reduce_together([jnp.where(self.source.exact, 0, after * end.rows - total) - gain])[0]

    def response(self, sweep: Sweep, offset: Array) -> Response:
        rows, row_scaling = self._in_range(sweep.rows), self._row_scaling(sweep.rows, self.rule)
        source = self.source.pinned(*self.potentials(sweep, jnp.zeros_like(self.epsilon)))
        weights = source.pull * row_scaling / rows
        yielding = None if source.gamma is None else jnp.broadcast_to(source.slack, rows.shape)
        scaling, sums = self._root_scaling(offset) ** 2, self._positive(sweep.sums)
        kernel = self.entries, Entries(Partial(in_play), *self.frame), self.kernel
        return Response(self.cost, *kernel, row_scaling, scaling, sums, weights, yielding, None)

    def potentials(self, sweep: Sweep, level: Array) -> tuple[Array, Array]:
        source, absorbed = self.source, self.frame.source
        unscaled = log_or_zero(sweep.rows, source.open) + absorbed.open_peak - self.log_unit
        unscaled = unscaled + (absorbed.base + level) / self.epsilon
        return source.step(0.0, unscaled), source.clip(source.pull * source.log_mass + source.slack * unscaled)

    def totals(self, sweep: Sweep, log_scale: Array) -> Array:
        relaxed = exp(log_scale) * self._row_scaling(sweep.rows, self.rule) * sweep.rows
        return jnp.where(self.source.exact, self.source.mass, relaxed)

    def plan(self, sweep: Sweep, offset: Array, log_scale: Array) -> "ScaledPlan":
        sums = Sweep(self._in_range(sweep.rows), self._positive(sweep.sums))
        u, root = self._row_scaling(sweep.rows, self.rule), self._root_scaling(offset)
        return ScaledPlan(self.frame, log_scale, u, root, sums)

    def adopt(self, fitted: Frame, sweep: Sweep) -> Frame:
        return fitted


class ScaledPlan(NamedTuple):
    frame: Frame
    log_scale: Array
    row_scaling: Array
    root_scaling: Array
    sweep: Sweep

    def entries(self, setup: Setup, shift: Shift, unit: Array) -> Entries:
        function, root = Partial(_scaled_entry, 1 / setup.epsilon, unit * exp(self.log_scale)), self.root_scaling
        sources, targets = (self.frame.source, self.row_scaling), (self.frame.target, root, root)
        return Entries(Partial(_grown, function), (sources, exp(shift.source)), (targets, exp(shift.target)))

    def log_growth(self, setup: Setup, shift: Shift) -> Shift:
        u, v = self.row_scaling * exp(shift.source), self.root_scaling**2 * exp(shift.target)
        rows, _, sums = setup.cost.kernel(self.frame.entries(setup)).sweep(v, lambda _, u: u, u, rough=True)
        return Shift(
            shift.source + log(with_value(rows / self.sweep.rows, filled(self.sweep.rows, 1))),
            shift.target + log(with_value(sums / self.sweep.sums, filled(self.sweep.sums, 1))),
        )

    def conjugate(self, setup: Setup, shift: Shift, total: Array) -> Array:
        return with_value(setup.cost.total(self.entries(setup, shift, jnp.ones_like(total))), total)


def _scaled_entry(sharpness: Array, scale: Array, pair: Pair, source: tuple, target: tuple) -> Array:
    """Its derivatives go by its value, since u times v can overflow."""
    value = source[1] * kernel_entry(sharpness, 1.0, pair, source[0], target[0]) * target[1] * target[2]
    return known_entry(sharpness, 1.0, pair._replace(known=lax.stop_gradient(value)), source[0], target[0]) * scale


def _grown(entry: Partial, pair: Pair, source: tuple, target: tuple) -> Array:
    """Both factors are 1. As they come last, their cotangents are the row and column sums of one matrix."""
    return entry(pair, source[0], target[0]) * (source[1] * target[1])


def _largest(values: Array, used: Array) -> Array:
    """The largest used value, or 0. It only serves as a shift that cancels, so it needs no derivative."""
    (largest,) = reduce_together(maxima=[jnp.where(used, values, -jnp.inf)])
    return jnp.where(largest > -jnp.inf, largest, 0)
