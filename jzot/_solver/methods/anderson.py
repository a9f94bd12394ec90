"""The d-update with Anderson mixing (Anderson, 1965; Walker and Ni, 2011).

The last few moves show how the d-update's step changes with the offset. Of the offsets that they span, take the one
whose step would be least, and step from there. The changes are kept orthonormal, so that this takes no linear solve.
"""

import dataclasses
import functools
from collections.abc import Iterable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jzot._solver.method import Method, Turn
from jzot._solver.state import Phase, phase_of
from jzot._tools.control import choose, reduce_together

_DEPTH = 4  # the moves that are kept beside the newest. When they are used up, the history starts again.
_LONGEST_MIX = 4  # the most that mixing may move a potential
_STRETCH = 0.35  # of the secant's step length (Barzilai and Borwein, 1988), which overshoots on easy problems


class History(NamedTuple):
    """The last point that was accepted, and the moves that led to it."""

    offset: Array
    step: Array
    excess: Array
    moves: Array  # of the offset, one in each slot
    changes: Array  # of the step in those moves. Weighted by demand, they are orthonormal.
    points: Array  # since the history was last dropped


class Sums(NamedTuple):
    """The inner products that the newest move brings."""

    climb: Array  # the dual's derivative along the move, summed over its two ends
    stiffness: Array  # how much the step has changed against the move
    of_change: tuple[Array, ...]  # the step's change, with itself and with each earlier change
    of_step: tuple[Array, ...]  # the step, with the same

    @classmethod
    def of(cls, turn: Turn, last: History) -> "Sums":
        point, step = turn.state.point, turn.dual.step(turn.state.point)
        move, change = point.offset - last.offset, step - last.step
        # Even a tiny target has some weight, or mixing could throw it far off unnoticed.
        weights = point.demand.clip(1e-4 * point.total, point.total)
        terms = [weights * a * b for a in (change, step) for b in (change, *last.changes)]
        sums = reduce_together([(last.excess + point.excess) * move, -weights * change * move, *terms], rough=True)
        return cls(sums[0], sums[1], sums[2 : 2 + len(terms) // 2], sums[2 + len(terms) // 2 :])


@dataclasses.dataclass(frozen=True)
class Anderson(Method):
    def start(self, turn: Turn) -> Any:
        zeros = jnp.zeros_like(turn.state.offset)
        empty = jnp.zeros((max(1, min(_DEPTH, len(zeros) - 2)), len(zeros)), zeros.dtype)
        return History(zeros, zeros, zeros, empty, empty, jnp.int32(0))

    def review(self, turn: Turn, last: Any) -> Array:
        """A mixed step has overshot if it went uphill on average. An unmixed one never does."""
        overshot = turn.state.point.drifted | ~(Sums.of(turn, last).climb <= 0)
        return phase_of((overshot & (last.points > 1), Phase.RETREAT), otherwise=Phase.DESCEND)

    def propose(self, turn: Turn, last: Any) -> tuple[Array, Any, int]:
        point, retreats = turn.state.point, turn.state.phase == Phase.RETREAT
        offset, step, excess = choose(retreats, last[:3], (point.offset, turn.dual.step(point), point.excess))
        _, stiffness, (square, *overlaps), (newest, *parts) = Sums.of(turn, last)

        # Gram-Schmidt, which gives the step's `parts` along the changes. One that says nothing new ends the history.
        rest = square - _dot(overlaps, overlaps)
        usable = ~retreats & (last.points > 0) & (rest > 1e-4 * square)
        scale = lax.rsqrt(jnp.where(usable, rest, 1))
        move = scale * (offset - last.offset - _dot(overlaps, last.moves))
        change = scale * (step - last.step - _dot(overlaps, last.changes))
        parts = [scale * (newest - _dot(overlaps, parts)), *parts]

        # Where the rows undo most of each move, what is left of the step is worth stretching.
        stretch = jnp.clip(_STRETCH * stiffness / jnp.where(usable, square, 1), 1, 100)
        mixed = stretch * (step - _dot(parts, [change, *last.changes])) - _dot(parts, [move, *last.moves])
        mix = jnp.where(usable, (mixed - step).clip(-_LONGEST_MIX, _LONGEST_MIX), 0)

        # Apart from their level, n targets can only move in n - 1 directions. Padding must not count.
        depth = jnp.clip(turn.dual.target.open.sum(dtype=jnp.int32) - 2, 1, _DEPTH)
        slot, slots = lax.rem(last.points - 1, depth + 1), jnp.arange(len(last.moves), dtype=jnp.int32)[:, None]
        moves, changes = (
            jnp.where(usable & (slot < depth), jnp.where(slots == slot, new[None], old), 0)
            for new, old in ((move, last.moves), (change, last.changes))
        )
        history = History(offset, step, excess, moves, changes, jnp.where(usable, last.points + 1, 1))
        return offset + step + mix, history, 0


def _dot(factors: Iterable[Array], others: Iterable[Array]) -> Array:
    """Term by term, which XLA fuses with what follows."""
    return functools.reduce(jnp.add, map(jnp.multiply, factors, others))
