"""A preconditioner for the derivatives' linear system: the same system, on a sample of the pairs."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jzot._multiscale.sample import Sample
from jzot._solver.dual.frame import Frame
from jzot._solver.dual.function import Dual, Point
from jzot._solver.dual.response import Response
from jzot._solver.dual.setup import Setup
from jzot._solver.methods.newton.groups import Groups, preconditioner
from jzot._solver.methods.newton.krylov import conjugate_gradients
from jzot._solver.optimum import Optimum
from jzot._tools.control import when
from jzot._tools.sharding import on_every_device, varying_like

_TOLERANCE, _MOST_SWEEPS = 0.03, 300
_RIDGE = 1e-6  # for the links that the sample lacks


def sketched(setup: Setup, optimum: Optimum, column: Array, slope: Array, needed: Array | bool) -> "Sketch":
    """An approximate inverse of `I - slope * P`, whose plan has these column totals.

    A solve that has ended in the plain frame was easy. It takes no sample, and gets the identity.
    """
    frame, point = optimum.frame, optimum.point
    due, potential = jnp.any(frame.target.base != 0) & needed, frame.target.base + setup.epsilon * point.offset
    empty = varying_like(Sample.empty(setup, retaining=False), optimum)
    sparse = when(due, lambda _: Sample.of(setup, potential, jnp.int32(0)), empty).standing_in(setup)
    return on_every_device(Sketch.of, due, sparse, frame, point, column, slope * (1 - _RIDGE), agreed=False)


class Sketch(NamedTuple):
    response: Response
    slope: Array
    groups: Groups
    ratio: Array  # of the true column totals to these
    formed: Array

    @classmethod
    def of(cls, due: Array, sparse: Setup, frame: Frame, point: Point, column: Array, slope: Array) -> "Sketch":
        rows = Dual(sparse, frame).rows
        response = rows.response(rows.answer(point.offset, point.sweep).sweep, point.offset)
        groups = when(due, lambda _: Groups.of(response, slope), varying_like(Groups.none(slope), point))
        ratio = jnp.where(due & (response.column > 0) & (column > 0), column / response.column, 1)
        return cls(response, slope, groups, ratio, due)

    def solve(self, residual: Array) -> Array:
        return on_every_device(Sketch._solve, self, residual)

    def _solve(self, residual: Array) -> Array:
        response, slope, groups, ratio, formed = self
        sweeps = jnp.where(formed, _MOST_SWEEPS, 0)
        # An excess of mass must be the same in both systems, or the preconditioner would not be symmetric.
        rhs, smooth = ratio * residual, preconditioner(response, slope, groups)
        share = response.column / response.column.sum().clip(jnp.finfo(rhs.dtype).tiny)
        end = conjugate_gradients(
            response.__call__, slope, share, rhs, _TOLERANCE, sweeps, response.cost.pair_count, precondition=smooth
        )
        return rhs + slope * end.response
