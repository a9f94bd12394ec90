"""The linear system of the implicit derivative, `(I - slope * P) z = b`, and its transpose."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jzot._solver.dual import Response
from jzot._solver.krylov import conjugate_gradients

_MOST_TARGETS_FOR_DIRECT = 64


class Gauge(NamedTuple):
    """The components whose potentials can all shift together, with no effect on the plan."""

    labels: Array
    floating: Array

    def sum(self, values: Array) -> Array:
        """For each target, the sum over its component."""
        return jax.ops.segment_sum(values, self.labels, len(self.labels))[self.labels]

    def ratio(self, values: Array, weights: Array) -> Array:
        """Each floating component's sum of values over its sum of weights; 0 elsewhere."""
        return jnp.where(self.floating, self.sum(values) / jnp.where(self.floating, self.sum(weights), 1), 0)


class System(NamedTuple):
    """P loses its eigenvalue of 1 on each floating component, so the system is regular."""

    response: Response
    slope: Array
    share: Array
    gauge: Gauge
    tolerance: Array

    def solve(self, _: Callable[[Array], Array], rhs: Array) -> Array:
        return rhs + self.slope * self._echo(self.response.scaling * rhs)

    def solve_transposed(self, _: Callable[[Array], Array], rhs: Array) -> Array:
        return rhs + self._column * self._echo(self.slope * rhs / self.response.sums)

    @property
    def _column(self) -> Array:
        return self.response.scaling * self.response.sums

    def _respond(self, change: Array) -> Array:
        return self.response.of_scaling(change) - self.gauge.ratio(self.response.sums * change, self._column)

    def _echo(self, change: Array) -> Array:
        """The x with `x = P (change / v + slope * x)`: the rows' answer, their answer to that, and so on.

        It is NaN if the solve fails, so that a failure cannot pass for a derivative.
        """
        n, eps = len(self.slope), jnp.finfo(self.slope.dtype).eps
        # A nearly deterministic plan has modes that rounding cannot tell from singular. This ridge is of its size.
        slope = self.slope * (1 - 8 * eps)
        first = self._respond(change)
        if n <= _MOST_TARGETS_FOR_DIRECT:
            return jnp.linalg.solve(self._matrix(slope), first)
        # Squares of the right side must stay in range, whatever the scale of the loss.
        size = jnp.max(abs(first) * jnp.sqrt(self.share)).clip(jnp.finfo(first.dtype).tiny)
        rest, _, _, solved = conjugate_gradients(
            lambda move: self._respond(self.response.scaling * move),
            slope,
            self.share,
            slope * first / size,
            self.tolerance,
            max_sweeps=10 * n + 10_000,
        )
        return jnp.where(solved, first + size * rest, jnp.nan)

    def _matrix(self, slope: Array) -> Array:
        """I - P * slope. The diagonal comes from the rows' known sums, since subtracting from 1 would cancel."""
        source = self.response.dual.source
        identity = jnp.eye(len(slope), dtype=slope.dtype)
        others = self.response.matrix() * (1 - identity)
        diagonal = (1 - slope) + slope * (source.slack + others.sum(axis=1))
        means = jax.vmap(self.gauge.ratio, (1, None), 1)(jnp.diag(self._column), self._column)
        return jnp.diag(diagonal) + (means - others) * slope[None, :]
