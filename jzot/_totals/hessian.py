"""The joint dual's second derivative, and systems with it.

Totals can repeat what other limits say, so the matrix is often singular, and rounding makes such a system inconsistent.
Conjugate gradients would diverge on it. Conjugate residuals end at its least-squares solution.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jzot._costs.tiles import Grouping, Tile
from jzot._solver.dual.function import Point
from jzot._solver.dual.rows import Shift
from jzot._tools.control import repeat
from jzot._tools.sharding import varying_like
from jzot._totals.joint import JointDual
from jzot._totals.loads import weighted_sum
from jzot._totals.statement import Family

_FLAT = 8  # curvature of so many roundings cannot be told from none


class Solved(NamedTuple):
    move: Array
    rest: Array  # the preconditioned residual
    direction: Array
    image: Array  # of the direction
    curvature: Array  # along the last rest
    sweeps: Array
    met: Array  # whether the residual is within the tolerance
    flat: Array  # or else lies where the matrix is singular
    running: Array


class Hessian:
    """For the entries that are `moving`, with `stiffness` added to its diagonal.

    A pair that a limit holds has no curvature, but soon may have. It counts for `softness` of its mass, or less.
    """

    def __init__(
        self, dual: JointDual, point: Point, moving: Array, stiffness: Array, softness: Array | None = None
    ) -> None:
        def curvature(tile: Tile, row_offset: Array) -> Array:
            logs, limits = dual.logs(tile, point.offset, row_offset), tile.kept[1]
            if softness is None or not dual.setup.clips_pairs:
                return limits.free(logs)
            held = limits.held(logs)[1] / limits.unit
            return limits.free(logs) + softness * held / (1 + abs(limits.beyond(logs))) ** 2

        def diagonal(tile: Tile, row: tuple[Array, Array]) -> tuple[Array, Array]:
            pull, own = row
            firmness = pull * tile.rows.sum(tile.kept) + own
            give = pull / jnp.where(firmness > info.tiny**0.9, firmness, jnp.inf)
            return dual.setup.per_family(tile, lambda family: _diagonal(family, tile, give)), give

        info, sweep = jnp.finfo(point.offset.dtype), point.sweep
        source = dual.pinned_source(sweep)
        self.dual, self.tiling = dual, dual.tiling.keeping(curvature, sweep.row_offset)
        pull = jnp.where(source.open, source.pull, 0).astype(info.dtype)
        # `give` is how far a row's potential moves for each unit of mass that is pushed on it.
        (gross, net), self.give = self.tiling.fold(diagonal, (pull, source.slack * sweep.row_total))
        self.stiffness, self.gross = jnp.where(moving, stiffness, 0), jnp.where(moving, gross, 0)
        # The preconditioner. Near a permutation, the rows undo nearly all of the gross curvature.
        scale = jnp.maximum(net, info.eps**0.5 * gross) + stiffness
        self.moving = moving & (scale > info.tiny**0.9)
        self.scale = jnp.where(self.moving, scale, 1)

    def answer(self, move: Array, push: Array | None = None) -> tuple[Array, Array]:
        """How the sums change with a move, once the rows have answered it and any mass pushed on them; and the rows."""

        def visit(tile: Tile, row: tuple[Array, Array | None]) -> tuple[Array, Array]:
            (give, push), moved = row, weighted_sum(self.dual.spread(tile, move))
            rows = give * ((0 if push is None else push) - tile.rows.rough_sum(tile.kept * moved))
            change = tile.kept * (moved + tile.rows.spread(rows))
            return self.dual.sums(tile, change), rows

        change, rows = self.tiling.fold(visit, (self.give, push))
        return jnp.where(self.moving, change + self.stiffness * move, 0), rows

    def solve(self, rhs: Array, tolerance: Array | float, max_sweeps: Array | int) -> Solved:
        """Until the residual has fallen to `tolerance` of the right side, or can fall no further."""
        # Squares of the right side must stay in range, whatever its scale.
        limits, rhs = jnp.finfo(rhs.dtype), jnp.where(self.moving, rhs, 0)
        size = jnp.max(abs(rhs) / jnp.sqrt(self.scale)).clip(limits.tiny**0.9)
        noise = _FLAT * limits.eps * self.gross
        first = rhs / size / self.scale
        end = _conjugate_residuals(lambda move: self.answer(move)[0], first, self.scale, noise, tolerance, max_sweeps)
        return end._replace(move=size * end.move, rest=size * end.rest)

    def solve_with_rows(self, rhs: Shift, tolerance: Array | float) -> tuple[Shift, Solved]:
        """The whole system, from which this one is left when the rows are eliminated."""
        passed_on = self.answer(jnp.zeros_like(rhs.target), rhs.source)[0]
        end = self.solve(rhs.target - passed_on, tolerance, 10 * len(rhs.target) + 10_000)
        # One more step settles the entries that are too small to count in the residual's norm.
        move = end.move + jnp.where(end.met, end.rest, 0)
        return Shift(self.answer(move, rhs.source)[1], move), end


def _diagonal(family: Family, tile: Tile, give: Array) -> list[Array]:
    """Before and after the rows' answer. The second is an estimate where a group has several pairs of a row."""
    terms = family.weighed(tile.kept)
    gross = family.grouping.rough_sum(family.weighed(terms))
    together = family.grouping.within_rows(terms) if isinstance(family.grouping, Grouping) else terms
    return [gross, gross - family.grouping.rough_sum(together * tile.rows.spread(give) * together)]


def _conjugate_residuals(
    multiply: Callable[[Array], Array],
    first: Array,
    scale: Array,
    noise: Array,
    tolerance: Array | float,
    max_sweeps: Array | int,
) -> Solved:
    goal = tolerance**2 * (squared := jnp.sum(scale * first * first))

    def advance(state: Solved) -> Solved:
        product = multiply(state.rest)
        curvature = jnp.sum(state.rest * product)
        flat = state.flat | (state.running & (curvature <= jnp.sum(noise * state.rest * state.rest)))
        sound = state.running & ~flat
        carried = jnp.where(sound, curvature, 0) / jnp.where(sound, state.curvature, 1)
        direction, image = state.rest + carried * state.direction, product + carried * state.image
        stride = jnp.where(sound, curvature, 0) / jnp.where(sound, jnp.sum(image * (image / scale)), 1)
        move, rest = state.move + stride * direction, state.rest - stride * (image / scale)
        sweeps, squared = state.sweeps + state.running.astype(jnp.int32), jnp.sum(scale * rest * rest)
        running = sound & (squared > goal) & (sweeps < max_sweeps)
        return Solved(move, rest, direction, image, curvature, sweeps, squared <= goal, flat, running)

    zeros, met = jnp.zeros_like(first), squared <= goal
    flags = met, jnp.array(False), ~met & (max_sweeps > 0)
    start = Solved(zeros, first, zeros, zeros, jnp.ones_like(squared), jnp.int32(0), *flags)
    return repeat(lambda state: state.running, advance, varying_like(start, (first, scale)))
