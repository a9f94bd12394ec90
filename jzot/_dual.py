"""The problem with its rows eliminated: a smooth convex function of the n target potentials.

In a frame, the plan is `unit * exp(log_scale) * u[i] * K[i, j] * v[j]`. The offset gives v, and u is then the best
answer of the rows, which is why exact rows are exact in every plan.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jzot._frame import Frame
from jzot._marginal import Marginal, growth
from jzot._setup import Setup


def reach(dtype: jnp.dtype) -> float:
    """How far, in log units, a scaling may stray from its frame before products of three or four leave the dtype."""
    return min(100.0, -math.log(jnp.finfo(dtype).tiny) / 4)


class Point(NamedTuple):
    """An offset, and what one sweep tells about it."""

    offset: Array
    rows: Array  # K v
    sums: Array  # K' u
    total: Array  # the sum of u K v
    log_scale: Array  # brings u K v to the targets' unit of mass
    log_column: Array  # the log of the column totals, in that unit
    share: Array  # the column totals, over the plan's total
    demand: Array  # what the targets ask for, over the plan's total
    residual: Array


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
    ) -> None:
        self.frame, self.levelled = frame, levelled
        self.entries = frame.kernel(setup.epsilon, temperature)
        self.kernel = setup.cost.kernel(self.entries)
        self.epsilon = setup.epsilon * temperature
        self.source = setup.source._replace(gamma=setup.source.gamma / temperature, open=frame.source.open)
        self.target = setup.target._replace(gamma=setup.target.gamma / temperature, open=frame.target.open)
        self.base = frame.target.base / self.epsilon + level
        self.weights, self.log_scale = lax.cond(
            self.source.exact,
            lambda: (self.source.mass, jnp.zeros_like(self.epsilon)),
            lambda: self._relaxed_weights(level - jnp.log(setup.unit)),
        )

    def _relaxed_weights(self, shift: Array) -> tuple[Array, Array]:
        """The row totals where K v is 1, as shares and the log of their sum."""
        source, side = self.source, self.frame.source
        # An offset common to all costs is kept apart, where it cannot swamp the differences between rows.
        common = jnp.where(source.open.any(), side.base.max(where=source.open, initial=-jnp.inf), 0)
        logs = source.pull * source.log_mass + source.slack * ((side.base - common) / self.epsilon + side.open_lift)
        log_sum = _log_sum_exp(logs, source.open)
        weights = jnp.exp(jnp.where(source.open, logs - log_sum, -jnp.inf))
        return weights, log_sum + source.slack * (common / self.epsilon + shift)

    def row_scaling(self, rows: Array, weights: Array) -> Array:
        """u, from K v."""
        rows = jnp.where(weights > 0, rows, 1)
        return lax.cond(self.source.exact, lambda: weights / rows, lambda: weights * rows**-self.source.pull)

    def log_scaling(self, offset: Array) -> Array:
        """log v."""
        return offset + self.frame.target.open_lift

    def sweep(self, offset: Array) -> tuple[Array, Array]:
        return self.kernel.sweep(jnp.exp(self.log_scaling(offset)), self.row_scaling, self.weights)

    def evaluate(self, offset: Array) -> Point:
        return self.measure(offset, *self.sweep(offset))

    def measure(self, offset: Array, rows: Array, sums: Array) -> Point:
        target, potential = self.target, self.base + offset
        column = sums * jnp.exp(self.log_scaling(offset))
        total = jnp.where(column.sum() == 0, 1, column.sum())
        log_scale = self.log_scale
        if self.levelled:
            log_scale = _log_sum_exp(target.log_mass - potential * target.inverse_gamma, target.open) - jnp.log(total)
        # The log is taken by parts, because the total of a distant target can underflow.
        log_column = jnp.log(self._positive(sums)) + self.log_scaling(offset) + log_scale
        share = column / total
        demand = jnp.exp(target.log_demand(potential, log_column) - log_scale) / total
        return Point(offset, rows, sums, total, log_scale, log_column, share, demand, abs(share - demand).sum())

    def level(self, point: Point) -> tuple[Array, Array]:
        """The level that the point was measured at, and the `log_scale` of its plan."""
        target, gap = self.target, point.log_scale - self.log_scale
        give = target.inverse_gamma + self.source.slack
        level = jnp.zeros_like(gap)
        if self.levelled:
            level = jnp.where((give > 0) & (target.gamma > 0), gap / give, 0)
        # With both marginals exact any level will do. This one is the limit as gamma grows.
        balanced = self.source.exact & jnp.all(target.exact | ~target.open)
        level = jnp.where(balanced, -mean_potential(target, self.base + point.offset), level)
        if not self.levelled:
            return level, self.log_scale
        return level, jnp.where(
            self.source.exact | (target.gamma == 0), self.log_scale, point.log_scale - level * target.inverse_gamma
        )

    def step(self, point: Point, relief: Array | float = 0.0) -> Array:
        """The d-update, for log column totals lower by `relief`."""
        return self.target.step(self.base + point.offset, point.log_column - relief)

    def slope(self, point: Point) -> Array:
        return self.target.slope(self.base + point.offset, point.log_column)

    def rise(self, start: Point, end: Point) -> Array:
        """How much the function grows from one point to the other, over the plan's total."""
        used = self.weights > 0
        shares = self.row_scaling(start.rows, self.weights) * start.rows / start.total
        rows = jnp.log(jnp.where(used, end.rows / start.rows, 1))
        rows = lax.cond(self.source.exact, lambda: rows, lambda: growth(rows, self.source.slack))
        log_unit = start.log_scale + jnp.log(start.total)
        gain = self.target.gain(self.base + start.offset, end.offset - start.offset, start.demand, log_unit)
        return jnp.sum(shares * rows) - gain

    def drifted(self, point: Point) -> Array:
        """Whether the point is so far from the frame that the kernel may have lost entries that matter."""
        limit = reach(point.offset.dtype)
        rows_near = (point.rows > math.exp(-limit)) & (point.rows < math.exp(1.5 * limit))
        columns_near = (self.log_scaling(point.offset) < limit) & jnp.isfinite(point.sums)
        return ~(jnp.all(rows_near | (self.weights == 0)) & jnp.all(columns_near))

    def _positive(self, sums: Array) -> Array:
        return jnp.where(self.target.open, jnp.maximum(sums, jnp.finfo(sums.dtype).tiny), 1)

    def response(self, point: Point) -> "Response":
        rows = jnp.where(self.weights > 0, point.rows, 1)
        weights = self.source.pull * self.row_scaling(rows, self.weights) / rows
        return Response(self, weights, jnp.exp(self.log_scaling(point.offset)), self._positive(point.sums))


class Response(NamedTuple):
    """P: when the potentials move by z, the rows' answer lowers the log column totals by P z.

    P is self-adjoint in the product weighted by the column totals, with eigenvalues from 0 to 1. Newton's method and
    the derivatives both solve with `I - slope * P`.
    """

    dual: Dual
    weights: Array
    scaling: Array
    sums: Array

    def __call__(self, move: Array) -> Array:
        return self.of_scaling(self.scaling * move)

    def of_scaling(self, change: Array) -> Array:
        """P (change / v), which stays finite where v underflows."""
        return self.dual.kernel.sweep(change, jnp.multiply, self.weights, rough=True)[1] / self.sums

    def matrix(self) -> Array:
        return self.dual.kernel.gram(self.weights) * self.scaling[None, :] / self.sums[:, None]


def mean_potential(target: Marginal, potential: Array) -> Array:
    """The mean of the potentials, weighted by what the targets ask for at them."""
    logs = target.log_mass - potential * target.inverse_gamma
    return jnp.sum(jnp.where(target.open, jnp.exp(logs - _log_sum_exp(logs, target.open)) * potential, 0))


def _log_sum_exp(logs: Array, used: Array) -> Array:
    """Over the used entries; 0 if there are none."""
    return jax.nn.logsumexp(jnp.where(used, logs, jnp.where(used.any(), -jnp.inf, -math.log(len(logs)))))
