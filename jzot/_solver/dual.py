"""The problem with its rows eliminated: a convex function of the n target potentials.

Its gradient is the column totals less their demand, which is Lemma 2's residual.
"""

import copy
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jzot._solver.capped import CappedRows
from jzot._solver.frame import Frame, scaling_range
from jzot._solver.marginal import Marginal
from jzot._solver.rows import Rows
from jzot._solver.scaled import ScaledRows
from jzot._solver.setup import Setup
from jzot._tools.control import reduce_together

# Each exact total and each limit is met to within this many times `tol` of its own size.
EACH_TOTAL = 100
_IMPRECISE, _DRIFTED = 1, 2


class Point(NamedTuple):
    """An offset, and what one sweep tells about it."""

    offset: Array
    sweep: Any
    log_column: Array  # the log of the column totals, in the targets' unit of mass
    column: Array  # the column totals, over exp(log_scale)
    demand: Array  # what the targets ask for, over the plan's total
    total: Array  # the plan's total, over exp(log_scale)
    log_scale: Array
    imbalance: Array  # the L1 distance of the totals from their demand, over the plan's total
    breach: Array  # the most that an exact total or a limit is missed by, relative to its own size
    longest_step: Array  # the most that a plain step would move a potential
    fault: Array  # 0, _IMPRECISE or _DRIFTED

    @property
    def share(self) -> Array:
        return self.column / self.total

    @property
    def residual(self) -> Array:
        # Equal floats do not prove equal totals, so no residual is below one rounding.
        return self.imbalance + jnp.finfo(self.imbalance.dtype).eps

    @property
    def error(self) -> Array:
        """At most `tol` if the plan has converged. A tenth is kept in hand for the rounding of the plan."""
        return jnp.maximum(self.residual, self.breach * (1.1 / EACH_TOTAL))

    @property
    def imprecise(self) -> Array:
        """Whether an offset has too few digits left, so that it must be absorbed."""
        return self.fault >= _IMPRECISE

    @property
    def drifted(self) -> Array:
        """Whether a scaling is so far from the frame that nothing else here holds."""
        return self.fault >= _DRIFTED


class Dual:
    """The dual function of one problem, in one frame, at one temperature.

    If both sides are uniform, adding a constant, the level, to all target potentials only rescales the targets against
    the plan. A `levelled` dual measures every point at its best level.
    """

    def __init__(
        self,
        setup: Setup,
        frame: Frame,
        temperature: Array | float = 1.0,
        levelled: bool = False,
        fitted: Array | bool = True,
    ) -> None:
        self.setup, self.frame, self.levelled = setup, frame, levelled
        self.epsilon = setup.epsilon * temperature
        self.source = setup.source.heated(temperature, frame.source.open)
        self.target = setup.target.heated(temperature, frame.target.open)
        self.base = frame.target.base / self.epsilon
        self.range = scaling_range(setup.cost.dtype)
        self.known: Point | None = None
        self.rows: Rows
        if setup.limits_pairs:
            self.rows = CappedRows(setup, self.source, frame, temperature)
        else:
            self.rows = ScaledRows(setup, self.source, frame, temperature, fitted)

    def remembering(self, point: Point) -> "Dual":
        """A copy that need not sweep again for this point."""
        dual = copy.copy(self)
        dual.known = point
        return dual

    def blank(self, offset: Array) -> Point:
        """A point that has not been evaluated, to start a loop from."""
        zero, zeros = jnp.zeros((), offset.dtype), jnp.zeros_like(offset)
        vectors = dict.fromkeys(("log_column", "column", "demand"), zeros)
        scalars = dict.fromkeys(("log_scale", "imbalance", "breach", "longest_step", "fault"), zero)
        return Point(offset, self.rows.blank(), total=zero + 1, **vectors, **scalars)

    def evaluate(self, offset: Array, nearby: Point | None = None) -> tuple[Point, Array | int]:
        """The point at this offset, and the sweeps that it took beyond one."""
        if self.known is not None and self.known.offset is offset:
            return self.known, 0
        answer = self.rows.answer(offset, self.rows.blank() if nearby is None else nearby.sweep)
        target, potential, limits = self.target, self.base + offset, jnp.finfo(offset.dtype)
        wanted = jnp.where(target.open, target.log_mass - potential * target.inverse_gamma, -limits.max)
        total, largest = reduce_together([answer.column], [wanted])
        total, log_scale = jnp.maximum(total, limits.tiny), answer.log_scale
        if self.levelled:
            largest = jnp.where(largest > -limits.max, largest, 0)
            (asked,) = reduce_together([jnp.exp(wanted - largest)])
            log_scale = largest + jnp.log(jnp.maximum(asked, 1) / total)
        log_column = answer.log_column + log_scale
        share = answer.column * (1 / total)
        demand = jnp.exp(jnp.minimum(target.log_demand(potential, log_column) - log_scale, 2.5 * self.range)) / total
        step = target.step(potential, log_column)
        imprecise = abs(offset) > jnp.minimum(precise_range(target, potential), self.rows.longest_offset)
        faults = jnp.where(answer.lost | answer.drifted, _DRIFTED, _IMPRECISE * imprecise.astype(total.dtype))
        imbalance, longest_step, breach, fault = reduce_together(
            [abs(share - demand)], [abs(step), target.breach(log_column), faults]
        )
        if answer.unmet is not None:
            imbalance, breach = imbalance + answer.unmet[0] / total, jnp.maximum(breach, answer.unmet[1])
        point = Point(
            offset=offset,
            sweep=answer.sweep,
            log_column=log_column,
            column=answer.column,
            demand=demand,
            total=total,
            log_scale=log_scale,
            imbalance=imbalance,
            breach=breach,
            longest_step=longest_step,
            fault=fault,
        )
        return point, answer.extra_sweeps

    def step(self, point: Point, relief: Array | float = 0.0) -> Array:
        """The d-update, for log column totals that are lower by `relief`."""
        return self.target.step(self.base + point.offset, point.log_column - relief)

    def source_potential(self, point: Point) -> Array:
        return self.rows.potentials(point.sweep, jnp.zeros_like(point.total))[0]

    def potentials(self, source_offset: Array, offset: Array) -> tuple[Array, Array]:
        """Both sides' potentials, from their offsets to the frame."""
        absorbed = jnp.log(self.setup.unit) - self.frame.source.base / self.epsilon - self.frame.source.open_peak
        return absorbed + source_offset, self.base + offset

    def slope(self, point: Point) -> Array:
        """How much of a change in its log total each target's step undoes."""
        return jnp.where(self.target.open, self.target.pinned(self.base + point.offset, point.log_column).pull, 0)

    def descends(self, start: Point, end: Point) -> Array:
        """Whether the function is lower at the end."""
        move, log_unit = end.offset - start.offset, start.log_scale + jnp.log(start.total)
        gain, mean_slope = reduce_together(
            [
                self.target.gain(self.base + start.offset, move, start.demand, log_unit),
                (start.share - start.demand + end.share - end.demand) * move,
            ]
        )
        rise = self.rows.rise(start.sweep, end.sweep, start.offset, move) / start.total - gain
        # Where rounding hides the change of value, the slopes at both ends still tell its sign.
        return jnp.where(abs(rise) > 4 * jnp.finfo(rise.dtype).eps, rise, mean_slope) <= 0

    def centre(self, point: Point) -> Array:
        """The mean potential, weighted by demand."""
        return jnp.vdot(point.demand, self.base + point.offset, precision=lax.Precision.HIGHEST)

    def level(self, point: Point) -> tuple[Array, Array]:
        """The level that the point was measured at, and the `log_scale` of its plan."""
        source, target, level, log_scale = self.source, self.target, jnp.zeros_like(point.total), point.log_scale
        if self.levelled:
            assert isinstance(self.rows, ScaledRows) and target.gamma is not None
            give = target.inverse_gamma + source.slack
            matters = (give > 0) & (target.gamma > 0)
            level = jnp.where(matters, (log_scale - self.rows.log_scale) / jnp.where(matters, give, 1), 0)
            unmoved = source.exact | (target.gamma == 0)
            log_scale = jnp.where(unmoved, self.rows.log_scale, log_scale - level * target.inverse_gamma)
        # With both marginals exact any level will do. This one is the limit as gamma grows.
        return jnp.where(source.all_exact & target.all_exact, -self.centre(point), level), log_scale


def precise_range(target: Marginal, potential: Array) -> Array:
    """Beyond this, an offset has too few digits left for the kernel or, divided by gamma, for the demand."""
    assert target.gamma is not None
    widest = 2 * scaling_range(potential.dtype)
    # An offset no larger than the whole potential costs it no digits.
    return jnp.minimum(widest, jnp.maximum(widest * jnp.where(target.gamma > 0, target.gamma, 1), 2 * abs(potential)))
