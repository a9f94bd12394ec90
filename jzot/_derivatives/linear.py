"""The linear system of the implicit derivative, `(I - slope * (P - M)) z = b`, and its transpose.

M takes the mean over each floating component. That rids P of its eigenvalues of 1, so the system is regular.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jzot._derivatives.gauge import Gauge, NoGauge
from jzot._solver.groups import SWEEPS_BEFORE_GROUPING, Groups, preconditioner
from jzot._solver.krylov import conjugate_gradients
from jzot._solver.response import Response
from jzot._tools.control import choose, nan_if, repeat, when
from jzot._tools.sharding import varying_like

_MOST_TARGETS_FOR_DIRECT = 64
# XLA runs a loop without groups as one kernel on one thread, which pays while it is small.
_MOST_TARGETS_FOR_ONE_THREAD = 256
# A nearly deterministic plan has modes that rounding cannot tell from singular. This many roundings keep them finite.
RIDGE = 8


class System(NamedTuple):
    response: Response
    slope: Array
    gauge: Gauge | NoGauge
    tolerance: Array
    ridged: Array  # the targets that get the ridge
    careful: Array  # whether weak links and small targets count, as they do not for the plan's derivative in the cost

    def solve(self, _: Callable[[Array], Array], rhs: Array) -> Array:
        return rhs + self.slope * self._total_response(self.response.scaling * rhs, rhs)

    def solve_transposed(self, _: Callable[[Array], Array], rhs: Array) -> Array:
        column = self.response.column
        move = self.slope * rhs / jnp.where(column > 0, column, jnp.inf)
        return rhs + column * self._total_response(self.slope * rhs / self.response.sums, move)

    def _respond(self, change: Array, move: Array) -> Array:
        """(P - M) move, where `change = v * move`."""
        mean = self.gauge.ratio(self.response.sums * change, self.gauge.sum(self.response.column))
        return self.response.of_scaling(change, move) - mean

    def _total_response(self, change: Array, move: Array) -> Array:
        """The x with `x = (P - M) (move + slope * x)`: the rows' answer, their answer to that, and so on.

        It is NaN if the solve fails, so that a failure cannot pass for a derivative.
        """
        slope = jnp.where(self.ridged, self.slope * (1 - RIDGE * jnp.finfo(self.slope.dtype).eps), self.slope)
        first = self._respond(change, move)
        if len(slope) <= _MOST_TARGETS_FOR_DIRECT:
            return jnp.linalg.solve(self._matrix(slope), first)
        # Squares of the right side must stay in range, whatever the scale of the loss.
        share = self.response.column / self.response.column.sum().clip(jnp.finfo(first.dtype).tiny)
        size = jnp.max(abs(first) * jnp.sqrt(share)).clip(jnp.finfo(first.dtype).tiny)
        rest, solved = self._iterate(slope, share, slope * first / size)
        return (first + size * rest) * nan_if(~solved, first.dtype)

    def _iterate(self, slope: Array, share: Array, rhs: Array) -> tuple[Array, Array]:
        """Conjugate gradients. If they take long, they start again with groups.

        A rough solve first tries that without the ridge, which in float32 would swamp the slow modes of a long window.
        """
        most_sweeps = 10 * len(rhs) + 10_000

        def run(slope: Array, groups: Groups | None, max_sweeps: Array | int) -> tuple[Array, Array]:
            smooth = preconditioner(self.response, slope, groups)

            def precondition(residual: Array) -> Array:
                mean = self.gauge.mean(residual, share)
                smoothed = smooth(residual - mean)
                return smoothed - self.gauge.mean(smoothed, share) + mean

            end = conjugate_gradients(
                lambda move: self._respond(self.response.scaling * move, move),
                slope,
                share,
                rhs,
                self.tolerance,
                max_sweeps=max_sweeps,
                precondition=smooth if groups is None and self.response.fixed is None else precondition,
                each=jnp.where(self.careful, 1e-4 * abs(rhs).max(), jnp.inf),
            )
            return end.response, end.solved

        def attempt(state: tuple[Array, tuple[Array, Array]]) -> tuple[Array, tuple[Array, Array]]:
            attempts, last = state
            none = varying_like(Groups.none(slope), rhs)
            groups, bare = when(attempts > 0, lambda _: Groups.of(self.response, slope), none), attempts == 1
            sweeps = jnp.array([SWEEPS_BEFORE_GROUPING, len(rhs), most_sweeps], jnp.int32)[attempts]
            end = run(jnp.where(bare, self.slope, slope), groups, jnp.where(last[1] | (bare & self.careful), 0, sweeps))
            return attempts + 1, choose(last[1], last, end)

        start = jnp.int32(0), (rhs, jnp.array(False))
        if len(rhs) <= _MOST_TARGETS_FOR_ONE_THREAD:
            start = jnp.int32(1), run(slope, None, SWEEPS_BEFORE_GROUPING)
        return repeat(lambda state: (state[0] < 3) & ~state[1][1], attempt, start)[1]

    def _matrix(self, slope: Array) -> Array:
        """I - (P - M) * slope."""
        response = self.response
        totals = self.gauge.sum(response.column)
        means = jax.vmap(self.gauge.ratio, (1, None), 1)(jnp.diag(response.column), totals)
        return (
            jnp.diag(1 - slope) + (response.complement(response.kernel.gram(response.weights)) + means) * slope[None, :]
        )
