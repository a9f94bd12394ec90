"""The linear system of the implicit derivative, `(I - slope * P) z = b`, and its transpose.

Most often a few steps of conjugate gradients solve it. Otherwise it is solved thoroughly, with P - M in place of P,
where M takes the mean over each floating component. That rids P of its eigenvalues of 1, so the system is regular.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import lu_factor, lu_solve

from jzot._derivatives.gauge import Gauge, NoGauge
from jzot._multiscale import Sketch
from jzot._solver.dual.response import Response
from jzot._solver.methods.newton.groups import SWEEPS_BEFORE_GROUPING, Groups, preconditioner
from jzot._solver.methods.newton.krylov import conjugate_gradients
from jzot._tools.control import choose, nan_if, repeat, when
from jzot._tools.sharding import varying_like

_MOST_TARGETS_FOR_DIRECT = 64
_MOST_SKETCHED_SWEEPS = 40
# A nearly deterministic plan has modes that rounding cannot tell from singular. This many roundings keep them finite.
RIDGE = 8

Preconditioner = Callable[[Array], Array]
AnyGauge = Gauge | NoGauge
Solver = Callable[[AnyGauge, Array], tuple[Array, Array]]  # from `first` to x below, and whether it was found


class System(NamedTuple):
    """z is `b + slope * x`, where x is the rows' `first` answer to b, their answer to that, and so on."""

    response: Response
    slope: Array
    find_gauge: Callable[[], AnyGauge]
    tolerance: Array
    ridged: Array  # the targets that get the ridge
    careful: Array  # whether weak links and small targets count, as they do not for the plan's derivative in the cost
    sketch: Sketch | None = None  # for a large problem, a solve on a sample of its pairs

    def solve(self, _: Callable[[Array], Array], rhs: Array) -> Array:
        z, solved = self._forward(NoGauge(), self._quickly, rhs)
        return when(~solved, lambda _: self.solve_thoroughly(rhs), z)

    def solve_transposed(self, _: Callable[[Array], Array], rhs: Array) -> Array:
        z, solved = self._backward(NoGauge(), self._quickly, rhs)
        return when(~solved, lambda _: _or_nan(*self._backward(self.find_gauge(), self._thoroughly, rhs)), z)

    def solve_thoroughly(self, rhs: Array) -> Array:
        return _or_nan(*self._forward(self.find_gauge(), self._thoroughly, rhs))

    def _forward(self, gauge: AnyGauge, solver: Solver, rhs: Array) -> tuple[Array, Array]:
        """On a floating component the equation need only hold up to a constant, and the mean of z is 0 instead."""
        rhs = rhs - gauge.mean(rhs, self.response.column)
        x, solved = solver(gauge, self._respond(gauge, self.response.scaling * rhs, rhs))
        return rhs + self.slope * x, solved

    def _backward(self, gauge: AnyGauge, solver: Solver, rhs: Array) -> tuple[Array, Array]:
        column = self.response.column
        move = self.slope * rhs / jnp.where(column > 0, column, jnp.inf)
        x, solved = solver(gauge, self._respond(gauge, self.slope * rhs / self.response.sums, move))
        z = rhs + column * x
        return z - column * gauge.ratio(z, gauge.sum(column)), solved

    def _respond(self, gauge: AnyGauge, change: Array, move: Array) -> Array:
        """(P - M) move, where `change = v * move`."""
        mean = gauge.ratio(self.response.sums * change, gauge.sum(self.response.column))
        return self.response.of_scaling(change, move) - mean

    @property
    def _ridged_slope(self) -> Array:
        return jnp.where(self.ridged, self.slope * (1 - RIDGE * jnp.finfo(self.slope.dtype).eps), self.slope)

    @property
    def _is_hard(self) -> Array:
        """Whether plain sweeps are not worth trying. A sketch needs the gauge, or it would amplify a free shift."""
        return self.careful if self.sketch is None else self.careful | self.sketch.formed

    def _quickly(self, gauge: AnyGauge, first: Array) -> tuple[Array, Array]:
        sweeps = jnp.where(self._is_hard, 0, SWEEPS_BEFORE_GROUPING)
        x, solved = self._iterate(gauge, first, self._ridged_slope, None, sweeps)
        return x, solved & ~self._is_hard

    def _thoroughly(self, gauge: AnyGauge, first: Array) -> tuple[Array, Array]:
        """Directly if the targets are few, and otherwise with a sketch or groups.

        A rough solve first tries those without the ridge, which in float32 would swamp the slow modes of a long window.
        """
        slope, n = self._ridged_slope, len(first)
        if n <= _MOST_TARGETS_FOR_DIRECT:
            # Pivoting among the equations would mix the huge right side of a tiny target into the others'.
            return lu_solve(lu_factor(self._matrix(gauge, slope).T), first, trans=1), jnp.array(True)
        if self.sketch is not None:
            tried = jnp.where(self.careful, slope, self.slope)
            x, solved = self._iterate(gauge, first, tried, self.sketch.solve, self._is_hard * _MOST_SKETCHED_SWEEPS)
            return when(~solved, lambda _: self._replace(sketch=None)._thoroughly(gauge, first), (x, solved))
        groups = Groups.of(self.response, slope)

        def attempt(state: tuple[Array, tuple[Array, Array]]) -> tuple[Array, tuple[Array, Array]]:
            attempts, last = state
            bare = attempts == 0
            sweeps = jnp.where(last[1] | (bare & self.careful), 0, jnp.where(bare, n, 10 * n + 10_000))
            tried = jnp.where(bare, self.slope, slope)
            end = self._iterate(gauge, first, tried, preconditioner(self.response, tried, groups), sweeps)
            return attempts + 1, choose(last[1], last, end)

        start = varying_like((jnp.int32(0), (first, jnp.array(False))), first)
        return repeat(lambda state: (state[0] < 2) & ~state[1][1], attempt, start)[1]

    def _iterate(
        self, gauge: AnyGauge, first: Array, slope: Array, strong: Preconditioner | None, max_sweeps: Array
    ) -> tuple[Array, Array]:
        # Squares of the right side must stay in range, whatever the scale of the loss.
        tiny, smooth = jnp.finfo(first.dtype).tiny, strong or preconditioner(self.response, slope, None)
        share = self.response.column / self.response.column.sum().clip(tiny)
        size = jnp.max(abs(first) * jnp.sqrt(share)).clip(tiny)
        rhs = slope * first / size

        def precondition(residual: Array) -> Array:
            mean = gauge.mean(residual, share)
            smoothed = smooth(residual - mean)
            return smoothed - gauge.mean(smoothed, share) + mean

        end = conjugate_gradients(
            lambda move: self._respond(gauge, self.response.scaling * move, move),
            slope,
            share,
            rhs,
            self.tolerance,
            max_sweeps=max_sweeps,
            work=self.response.cost.pair_count,
            precondition=precondition,
            each=None if strong is None else jnp.where(self.careful, 1e-4 * abs(rhs).max(), jnp.inf),
        )
        return first + size * end.response, end.solved

    def _matrix(self, gauge: AnyGauge, slope: Array) -> Array:
        """I - (P - M) * slope."""
        response = self.response
        means = jax.vmap(gauge.ratio, (1, None), 1)(jnp.diag(response.column), gauge.sum(response.column))
        complement = response.complement(response.kernel.gram(response.weights))
        return jnp.diag(1 - slope) + (complement + means) * slope[None, :]


def _or_nan(z: Array, solved: Array) -> Array:
    """A failure must not pass for a derivative."""
    return z * nan_if(~solved, z.dtype)
