"""A preconditioner for the derivatives' linear system: the same system, on a sample of the pairs."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array

from jzot._multiscale.sample import Sample
from jzot._solver.dual.function import Dual
from jzot._solver.dual.setup import Setup
from jzot._solver.methods.newton.groups import Groups, preconditioner
from jzot._solver.methods.newton.krylov import conjugate_gradients
from jzot._solver.optimum import Optimum
from jzot._tools.control import when
from jzot._tools.sharding import varying_like

_TOLERANCE, _MOST_SWEEPS = 0.03, 300
_RIDGE = 1e-6  # for the links that the sample lacks


def sketched(setup: Setup, optimum: Optimum, column: Array, slope: Array) -> Callable[[Array], Array]:
    """An approximate inverse of `I - slope * P`, whose plan has these column totals.

    A solve that has ended in the plain frame was easy. It takes no sample, and gets the identity.
    """
    frame, offset = optimum.frame, optimum.point.offset
    due, potential = jnp.any(frame.target.base != 0), frame.target.base + setup.epsilon * offset
    empty = varying_like(Sample.empty(setup, retaining=False), optimum)
    dual = Dual(when(due, lambda _: Sample.of(setup, potential, jnp.int32(0)), empty).standing_in(setup), frame)
    response = dual.rows.response(dual.rows.answer(offset, optimum.point.sweep).sweep, offset)
    slope = slope * (1 - _RIDGE)
    groups = when(due, lambda _: Groups.of(response, slope), varying_like(Groups.none(slope), optimum))
    # An excess of mass must be the same in both systems, or the preconditioner would not be symmetric.
    ratio = jnp.where(due & (response.column > 0) & (column > 0), column / response.column, 1)
    share = response.column / response.column.sum().clip(jnp.finfo(column.dtype).tiny)

    def precondition(residual: Array) -> Array:
        rhs, sweeps = ratio * residual, jnp.where(due, _MOST_SWEEPS, 0)
        smooth = preconditioner(response, slope, groups)
        end = conjugate_gradients(
            response.__call__, slope, share, rhs, _TOLERANCE, sweeps, response.cost.pair_count, precondition=smooth
        )
        return rhs + slope * end.response

    return precondition
