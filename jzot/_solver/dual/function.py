"""The problem with its rows eliminated: a convex function of the n target potentials.

Its gradient is the column totals less their demand, which is Lemma 2's residual.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jzot._solver.dual.capped import CappedRows
from jzot._solver.dual.frame import Frame, scaling_range
from jzot._solver.dual.rows import Answer, Rows
from jzot._solver.dual.scaled import ScaledRows
from jzot._solver.dual.setup import Setup
from jzot._tools.control import reduce_together
from jzot._tools.precise import exp, log

# Each exact total and each limit is met to within this many times `tol` of its own size.
EACH_TOTAL = 100
IMPRECISE, DRIFTED = 1, 2


class Point(NamedTuple):
    """An offset, and what one sweep tells about it. Masses are over `exp(log_scale)`."""

    offset: Array
    sweep: Any
    log_column: Array  # the log of the column totals, in the setup's unit of mass
    column: Array
    demand: Array
    total: Array
    log_scale: Array
    residual: Array  # the L1 distance of the column totals from their demand, over the total
    error: Array  # the one measure that must meet `tol`: the residual, or more if a single total is far off
    strain: Array  # on the frame: 0, IMPRECISE or DRIFTED

    @property
    def imprecise(self) -> Array:
        """Whether an offset has too few digits left, so that it must be absorbed."""
        return self.strain >= IMPRECISE

    @property
    def drifted(self) -> Array:
        """Whether a scaling is so far from the frame that nothing else here holds."""
        return self.strain >= DRIFTED

    @property
    def excess(self) -> Array:
        """The dual's gradient."""
        return self.column - self.demand


class Dual:
    """The dual function of one problem, in one frame.

    If both sides are uniform, adding a constant, the level, to all target potentials only rescales the targets against
    the plan. A `levelled` dual measures every point at its best level.
    """

    def __init__(self, setup: Setup, frame: Frame, levelled: bool = False, fitted: Array | bool = True) -> None:
        self.setup, self.frame, self.levelled = setup, frame, levelled and setup.can_level
        self.source = setup.source._replace(open=frame.source.open)
        self.target = setup.target._replace(open=frame.target.open)
        self.base = frame.target.base / setup.epsilon
        self.rows: Rows = (
            CappedRows(setup, self.source, frame)
            if setup.limits_pairs
            else ScaledRows(setup, self.source, frame, fitted)
        )

    def blank(self) -> Point:
        """A point that has not been evaluated, to start a loop from."""
        zero, zeros = jnp.zeros((), self.base.dtype), jnp.zeros_like(self.base)
        return Point(zeros, self.rows.blank(), zeros, zeros, zeros, zero + 1, zero, zero, zero, zero)

    def evaluate(self, offset: Array, nearby: Point) -> tuple[Point, Array | int]:
        """The point at this offset, and the sweeps that it took beyond one."""
        answer = self.rows.answer(offset, nearby.sweep)
        target, potential, limits = self.target, self.base + offset, jnp.finfo(offset.dtype)
        demand, log_scale = self._demand(potential, answer)
        log_column = answer.log_column + log_scale

        longest = jnp.minimum(self.precise_range(potential), self.rows.longest_offset)
        imprecise = (abs(offset) > longest) | answer.imprecise
        strain = jnp.where(answer.drifted, DRIFTED, IMPRECISE * imprecise.astype(limits.dtype))
        total, missed, worst, strain = reduce_together(
            [answer.column, abs(answer.column - demand)], [target.miss(potential, log_column), strain], rough=True
        )
        if answer.unmet is not None:
            missed, worst = missed + answer.unmet[0], jnp.maximum(worst, answer.unmet[1])
        total = jnp.maximum(total, limits.tiny)
        # Equal floats do not prove equal totals, so no residual is below one rounding.
        residual = missed / total + limits.eps
        # A tenth is kept in hand for the rounding of the plan.
        error = jnp.maximum(residual, worst * (1.1 / EACH_TOTAL))
        point = Point(
            offset, answer.sweep, log_column, answer.column, demand, total, log_scale, residual, error, strain
        )
        return point, answer.extra_sweeps

    def _demand(self, potential: Array, answer: Answer) -> tuple[Array, Array]:
        """The demand, and its `log_scale`. At the best level, it has the plan's total."""
        limits, log_scale = jnp.finfo(potential.dtype), answer.log_scale
        if not self.levelled or self.setup.balanced:
            wanted = self.target.log_demand(potential, answer.log_column, log_scale)
            return exp(jnp.minimum(wanted, 2.5 * scaling_range(limits.dtype))), log_scale
        wanted = self.target.log_demand(potential, answer.log_column)
        total, largest = reduce_together([answer.column], [wanted])
        largest = jnp.where(largest > -jnp.inf, largest, 0)
        demand = exp(wanted - largest)
        ratio = jnp.maximum(total, limits.tiny) / jnp.maximum(reduce_together([demand])[0], 1)
        return demand * ratio, largest - log(ratio) + jnp.where(self.target.free, log_scale, 0)

    def precise_range(self, potential: Array) -> Array | float:
        """Beyond this, an offset has too few digits left for the kernel or, divided by gamma, for the demand."""
        widest, gamma = 2 * scaling_range(potential.dtype), self.target.gamma
        if gamma is None:
            return widest
        # An offset no larger than the whole potential costs it no digits.
        return jnp.minimum(widest, jnp.maximum(widest * jnp.where(gamma > 0, gamma, 1), 2 * abs(potential)))

    def step(self, point: Point, relief: Array | float = 0.0) -> Array:
        """The d-update's change of the offset, for log column totals that are lower by `relief`."""
        return self.target.step(self.base + point.offset, point.log_column - relief)

    def centre(self, point: Point) -> Array:
        """The mean potential, weighted by demand."""
        weights = jnp.where(point.demand < jnp.inf, point.demand / point.total, 0)
        moment, weight = reduce_together([weights * (self.base + point.offset), weights])
        return jnp.where(abs(moment) < jnp.inf, moment / weight.clip(jnp.finfo(weight.dtype).tiny), 0)

    def spare_level(self, point: Point) -> Array | int:
        """What can be taken off all offsets, for a levelled dual to put back."""
        return self.centre(point) if self.levelled else 0

    def level(self, point: Point) -> tuple[Array, Array]:
        """The level that the point was measured at, and the `log_scale` of its plan."""
        source, target, level, log_scale = self.source, self.target, jnp.zeros_like(point.total), point.log_scale
        if self.levelled and not self.setup.balanced:
            assert isinstance(self.rows, ScaledRows)
            give = target.inverse_gamma + source.slack
            matters = (give > 0) & ~target.free
            level = jnp.where(matters, (log_scale - self.rows.log_scale) / jnp.where(matters, give, 1), 0)
            unmoved = source.exact | target.free
            log_scale = jnp.where(unmoved, self.rows.log_scale, log_scale - level * target.inverse_gamma)
        # With both marginals exact any level will do. This one is the limit as gamma grows.
        return jnp.where(source.all_exact & target.all_exact, -self.centre(point), level), log_scale
