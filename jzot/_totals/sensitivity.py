"""Derivatives of the joint optimum, by the implicit rule of `_derivatives/implicit.py`.

Each row, target and group that is on a piece of its demand goes on getting just what it asks for as the problem moves,
and the others keep their potential of 0. The matrix of these equations is the dual's Hessian, which is symmetric.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jzot._costs.tiles import Tile
from jzot._solution import Status
from jzot._solver.dual.frame import Frame
from jzot._solver.dual.function import Point
from jzot._solver.dual.marginal import Marginal
from jzot._solver.dual.rows import Shift
from jzot._solver.verdict.stopping import Verdict
from jzot._tools.control import filled, nan_if
from jzot._tools.precise import exp
from jzot._totals.census import Census
from jzot._totals.demand import Piece
from jzot._totals.hessian import Hessian
from jzot._totals.joint import JointDual
from jzot._totals.statement import JointSetup


class Ending(NamedTuple):
    """The point at which derivatives are taken, as a `Footing` is in the core. A `Shift` has the groups as targets."""

    census: Census
    frame: Frame
    point: Point
    verdict: Verdict
    tol: Array
    polished: Array
    uncertain: Shift


class Vicinity:
    """The problem near an ending, as a differentiable function of its setup and of a shift of the potentials."""

    def __init__(self, setup: JointSetup, ending: Ending, shift: Shift) -> None:
        self.dual = dual = JointDual(setup, ending.census, ending.frame)
        point, fixed = ending.point, JointDual(lax.stop_gradient(setup), ending.census, ending.frame)
        self.piece: Piece = fixed.piece(point.offset, point.column)
        self.source: Marginal = dual.source.pinned(
            fixed.absorbed + point.sweep.row_offset, fixed.log_row_totals(point.sweep)
        )
        self.moving = Shift(self.source.open & ~self.source.free, self.piece.moving)
        # What a frame has absorbed moves with epsilon, in log units, but a potential of 0 does not.
        self.offsets = Shift(
            point.sweep.row_offset + jnp.where(self.moving.source, shift.source, fixed.absorbed - dual.absorbed),
            point.offset + jnp.where(self.moving.target, shift.target, fixed.base - dual.base),
        )
        whole = dual.absorbed + self.offsets.source, dual.base + self.offsets.target
        self.potentials = Shift(*(jnp.where(moves, each, 0) for moves, each in zip(self.moving, whole, strict=True)))

    def sums(self) -> Shift:
        def visit(tile: Tile, row_offset: Array) -> tuple[Array, Array]:
            mass = tile.kept[1].mass(self.dual.logs(tile, self.offsets.target, row_offset))
            return self.dual.sums(tile, mass), tile.rows.rough_sum(mass)

        return Shift(*self.dual.tiling.fold(visit, self.offsets.source)[::-1])

    def excess(self) -> Shift:
        sums, source = self.sums(), self.source
        of_rows = exp(jnp.where(self.moving.source, source.log_mass - self.potentials.source * source.inverse_gamma, 0))
        demand = self.dual.demand.on(self.piece, self.potentials.target, sums.target)
        return Shift(jnp.where(self.moving.source, sums.source - of_rows, 0), sums.target - demand)


def nothing(ending: Ending) -> Shift:
    return Shift(filled(ending.point.sweep.row_offset, 0), filled(ending.point.offset, 0))


def hessian_at(dual: JointDual, point: Point) -> Hessian:
    piece = dual.piece(point.offset, point.column)
    stiffness = jnp.where(piece.soft, point.column / jnp.where(piece.soft, dual.demand.gamma, 1), 0)
    return Hessian(dual, point, piece.moving, stiffness)


@jax.custom_jvp
def joint_shift(setup: JointSetup, ending: Ending) -> Shift:
    """How far the optimal potentials are from those that the solver found. That is 0; only its derivatives count."""
    return nothing(ending)


@joint_shift.defjvp
def _joint_shift_jvp(primals: tuple[JointSetup, Ending], tangents: tuple[JointSetup, Ending]) -> tuple[Shift, Shift]:
    (setup, ending), here = primals, joint_shift(*primals)
    fixed, eps = lax.stop_gradient(setup), jnp.finfo(ending.tol.dtype).eps

    def solve(_: object, rhs: Shift) -> Shift:
        hessian = hessian_at(JointDual(fixed, ending.census, ending.frame), ending.point)
        tolerance = jnp.where(ending.polished, 4 * eps, jnp.clip(ending.tol / 100, 4 * eps, 1e-5))
        shift, end = hessian.solve_with_rows(rhs, tolerance)
        # A failure must not pass for a derivative, and where there is no optimum there is none.
        failed = ~(end.met | end.flat) | (ending.verdict.status >= Status.INFEASIBLE)
        return Shift(*(side * nan_if(failed, eps.dtype) for side in shift))

    rows, others = jax.jvp(lambda setup: Vicinity(setup, ending, here).excess(), (setup,), (tangents[0],))[1]
    _, in_potentials = jax.linearize(lambda shift: Vicinity(setup, ending, shift).excess(), here)
    # JAX cannot transpose a solve if one part of its right side is known to be 0, so each is tied to the other.
    rhs = Shift(-jnp.where(True, rows, others.sum()), -jnp.where(True, others, rows.sum()))
    return here, lax.custom_linear_solve(in_potentials, rhs, solve, symmetric=True)
