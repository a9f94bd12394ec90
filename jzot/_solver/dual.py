"""The problem with its rows eliminated: a smooth convex function of the n target potentials.

In a frame, the plan is `unit * exp(log_scale) * u[i] * K[i, j] * v[j]`. The offset gives v, and u is then the best
answer of the rows, which is why exact rows are exact in every plan.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jzot._solver.frame import Frame
from jzot._solver.marginal import growth
from jzot._solver.setup import Setup


def reach(dtype: jnp.dtype) -> float:
    """How far, in log units, a scaling may stray from its frame before products of three or four leave the dtype."""
    return min(100.0, -math.log(jnp.finfo(dtype).tiny) / 4)


class Sweep(NamedTuple):
    rows: Array  # K v
    row_scaling: Array  # u
    sums: Array  # K' u


class Point(NamedTuple):
    """An offset, and what one sweep tells about it."""

    offset: Array
    sweep: Sweep
    total: Array  # the sum of u K v
    log_scale: Array  # brings u K v to the targets' unit of mass
    log_column: Array  # the log of the column totals, in that unit
    share: Array  # the column totals, over the plan's total
    demand: Array  # what the targets ask for, over the plan's total
    residual: Array

    @property
    def drifted(self) -> Array:
        """Whether a scaling is so far from the frame that the kernel may have lost entries that matter."""
        return jnp.isnan(self.total)


class Dual:
    """The dual function of one problem, in one frame, at one temperature.

    Adding a constant, the level, to all target potentials only rescales the targets against the plan. If `levelled`,
    which needs one gamma and no capacity, every point is measured at its best level. `level` is a fixed one instead.
    """

    def __init__(
        self,
        setup: Setup,
        frame: Frame,
        temperature: Array | float = 1.0,
        levelled: bool = False,
        level: Array | float = 0.0,
        fitted: Array | bool = True,
    ) -> None:
        self.frame, self.levelled, self.fitted = frame, levelled, fitted
        self.entries = frame.kernel(setup.epsilon, temperature)
        self.kernel = setup.cost.kernel(self.entries)
        self.epsilon = setup.epsilon * temperature
        self.source = setup.source._replace(gamma=setup.source.gamma / temperature, open=frame.source.open)
        self.target = setup.target._replace(gamma=setup.target.gamma / temperature, open=frame.target.open)
        self.base = frame.target.base / self.epsilon + level
        self.reach = reach(setup.cost.dtype)
        self.weights, self.log_scale = lax.cond(
            self.source.exact,
            lambda: (self.source.mass, jnp.zeros_like(self.epsilon)),
            lambda: self._relaxed_weights(level - jnp.log(setup.unit)),
        )

    def _relaxed_weights(self, shift: Array) -> tuple[Array, Array]:
        """The row totals where K v is 1, over the largest of them, and the log of that one."""
        source, side = self.source, self.frame.source
        # An offset common to all costs is kept apart, where it cannot swamp the differences between rows.
        common = _largest(side.base, source.open)
        logs = source.pull * source.log_mass + source.slack * ((side.base - common) / self.epsilon + side.open_lift)
        largest = _largest(logs, source.open)
        weights = jnp.exp(jnp.where(source.open, logs - largest, -jnp.inf))
        return weights, largest + source.slack * (common / self.epsilon + shift)

    def _row_scaling(self, rows: Array, weights: Array) -> Array:
        """u. Drift is marked by NaN, which the sums then carry out at no cost."""

        def near(rows: Array) -> Array:
            inside = (rows > math.exp(-self.reach)) & (rows < math.exp(1.5 * self.reach))
            return jnp.where(weights > 0, jnp.where(inside, rows, jnp.nan), 1)

        def relaxed(rows: Array) -> Array:
            return weights * jnp.exp(-self.source.pull * jnp.log(near(rows)))

        return lax.cond(self.source.exact, lambda rows: weights / near(rows), relaxed, rows)

    def log_scaling(self, offset: Array) -> Array:
        """log v."""
        return offset + self.frame.target.open_lift

    def evaluate(self, offset: Array) -> Point:
        log_scaling = self.log_scaling(offset)
        scaling = jnp.where(log_scaling < self.reach, jnp.exp(log_scaling), jnp.nan)
        return self.measure(offset, Sweep(*self.kernel.sweep(scaling, self._row_scaling, self.weights)))

    def measure(self, offset: Array, sweep: Sweep) -> Point:
        target, potential = self.target, self.base + offset
        column = sweep.sums * jnp.exp(self.log_scaling(offset))
        # A plain frame can lose a whole column to underflow, or hide a target that nobody reaches.
        lost = target.open & (sweep.sums < jnp.where(self.fitted, 0, math.exp(-3 * self.reach)))
        total = jnp.maximum(jnp.where(lost, jnp.nan, column).sum(), jnp.finfo(column.dtype).tiny)
        log_scale = self.log_scale
        if self.levelled:
            wanted = target.log_mass - potential * target.inverse_gamma
            largest = _largest(wanted, target.open)
            log_scale = largest + jnp.log(jnp.where(target.open, jnp.exp(wanted - largest), 0).sum().clip(1) / total)
        # The log is taken by parts, because the total of a distant target can underflow.
        log_column = jnp.log(self._positive(sweep.sums)) + self.log_scaling(offset) + log_scale
        share = column / total
        demand = jnp.exp(target.log_demand(potential, log_column) - log_scale) / total
        # Equal floats do not prove equal totals, so no residual is below one rounding.
        residual = abs(share - demand).sum() + jnp.finfo(share.dtype).eps
        return Point(offset, sweep, total, log_scale, log_column, share, demand, residual)

    def centre(self, point: Point) -> Array:
        """The mean potential, weighted by demand."""
        return jnp.sum(point.demand * (self.base + point.offset))

    def level(self, point: Point) -> tuple[Array, Array]:
        """The level that the point was measured at, and the `log_scale` of its plan."""
        target, level, log_scale = self.target, jnp.zeros_like(self.log_scale), self.log_scale
        if self.levelled:
            give = target.inverse_gamma + self.source.slack
            level = jnp.where((give > 0) & (target.gamma > 0), (point.log_scale - log_scale) / give, 0)
            fixed = self.source.exact | (target.gamma == 0)
            log_scale = jnp.where(fixed, log_scale, point.log_scale - level * target.inverse_gamma)
        # With both marginals exact any level will do. This one is the limit as gamma grows.
        balanced = self.source.exact & (jnp.all(target.exact | ~target.open) if target.gamma.ndim else target.exact)
        return jnp.where(balanced, -self.centre(point), level), log_scale

    def step(self, point: Point, relief: Array | float = 0.0) -> Array:
        """The d-update, for log column totals lower by `relief`."""
        return self.target.step(self.base + point.offset, point.log_column - relief)

    def slope(self, point: Point) -> Array:
        return self.target.slope(self.base + point.offset, point.log_column)

    def full(self, point: Point) -> Array:
        return self.target.full(self.base + point.offset, point.log_column)

    def rise(self, start: Point, end: Point) -> Array:
        """How much the function grows from one point to the other, over the plan's total."""
        rows, row_scaling, _ = start.sweep
        growths = growth(jnp.log(jnp.where(row_scaling > 0, end.sweep.rows / rows, 1)), self.source.slack)
        log_unit = start.log_scale + jnp.log(start.total)
        gain = self.target.gain(self.base + start.offset, end.offset - start.offset, start.demand, log_unit)
        return jnp.sum(row_scaling * rows * growths) / start.total - gain

    def _positive(self, sums: Array) -> Array:
        return jnp.where(self.target.open, jnp.maximum(sums, jnp.finfo(sums.dtype).tiny), 1)

    def response(self, point: Point) -> "Response":
        rows, row_scaling, sums = point.sweep
        weights = jnp.where(row_scaling > 0, self.source.pull * row_scaling / rows, 0)
        return Response(self, weights, jnp.exp(self.log_scaling(point.offset)), self._positive(sums))


class Response(NamedTuple):
    """P: when the potentials move by z, the rows' answer lowers the log column totals by P z.

    P is self-adjoint in the product weighted by the column totals, with eigenvalues from 0 to 1. Newton's method and
    the derivatives both solve with `I - slope * P`.
    """

    dual: Dual
    weights: Array
    scaling: Array
    sums: Array

    def of_move(self, move: Array) -> Array:
        return self.of_scaling(self.scaling * move)

    def of_scaling(self, change: Array) -> Array:
        """P (change / v), which stays finite where v underflows."""
        return self.dual.kernel.sweep(change, jnp.multiply, self.weights, rough=True)[-1] / self.sums

    def matrix(self) -> Array:
        return self.dual.kernel.gram(self.weights) * self.scaling[None, :] / self.sums[:, None]


def _largest(values: Array, used: Array) -> Array:
    """The largest used value, or 0. It only serves as a shift that cancels, so it needs no derivative."""
    largest = lax.stop_gradient(values).max(where=used, initial=-jnp.inf)
    return jnp.where(largest > -jnp.inf, largest, 0)
