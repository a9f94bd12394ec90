"""Mixing the plain step with two earlier moves (short-term recurrence Anderson mixing; Wei, Bao and Liu, 2022).

The objective's slope along a move is `<gap, change of plan>`, so each move also tells the curvature along it. Moves
that are kept conjugate under that curvature can be minimised over one by one, as in conjugate gradients.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jzot._gromov.support import inner
from jzot._tools.control import ratio

_RENEWAL = 8  # rounds. Each move inherits from all before it, whose curvature has changed since


class Move(NamedTuple):
    """The changes that a step made. All are 0 if there was none."""

    cost: Array
    gap: Array
    plan: Array
    curvature: Array


History = tuple[Move, Move]


def no_history(plan: Array) -> History:
    zeros = jnp.zeros_like(plan)
    return (Move(zeros, zeros, zeros, jnp.zeros((), plan.dtype)),) * 2


def remembered(history: History, cost: Array, gap: Array, plan: Array, keep: Array, count: Array) -> History:
    """With the move of the round of this `count`; or with none at all, unless `keep`."""
    own, overlaps = inner(gap, plan), [inner(gap, move.plan) for move in history]
    parts = [ratio(overlap, move.curvature) for overlap, move in zip(overlaps, history, strict=True)]
    # What is left of a move that says nothing new is noise, and a move that curves down has no minimum.
    fresh = (count % _RENEWAL != 0) & (own - sum(map(jnp.multiply, parts, overlaps)) > 1e-3 * abs(own))
    first, second = (jnp.where(fresh, part, 0) for part in parts)
    cost, gap, plan = (
        new - first * one - second * other for new, one, other in zip((cost, gap, plan), *history, strict=False)
    )
    older = jax.tree.map(lambda leaf: jnp.where(keep & fresh, leaf, 0), history[1])
    return older, jax.tree.map(lambda leaf: jnp.where(keep, leaf, 0), Move(cost, gap, plan, inner(gap, plan)))


def mix(history: History, gap: Array, length: Array) -> Array:
    """What to add to the step `length * gap`. Along a move that curves down it leads away from the saddle."""
    first, second = (
        -ratio(inner(gap, move.plan), abs(move.curvature)) * (move.cost + length * move.gap) for move in history
    )
    return first + second
