"""Osborne's iteration for balancing a matrix, on nested blocks, and the derivative of its result.

A cycle starts with each source and target as a set of its own. Every set takes a step towards its balance, and then
joins the one that it has its strongest flow with (Boruvka's method), until no flows are left. So each block, at any
depth of nesting, is a set at some tier.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jzot._answers.levels.cuts import Cut, Cuts
from jzot._tools.control import ratio, with_value
from jzot._tools.orthomin import Test, orthomin
from jzot._tools.precise import exp
from jzot._tools.sharding import varying_like

_MOST_BLUR = 0.02  # of a level, in log units
_DEPTH = 10  # of Orthomin


class Levels(NamedTuple):
    """What a cycle has found. The vectors have an entry for each node, or for each set under its label."""

    level: Array
    labels: Array  # of each node's set at each tier, and at the end
    paces: Array  # the share of its step that each set took there: half, as its neighbours move too, or none
    blocks: Array  # each node's smallest weak set, or 0
    floating: Array  # whether nothing ties the level of its last set to the ground
    weak: Array  # whether any set with flows is, or is far from its balance
    moving: Array
    open: Array  # whether some level could not be settled

    @classmethod
    def blank(cls, size: int, dtype: Any) -> "Levels":
        shape, no = (size.bit_length() + 1, size), jnp.array(False)
        labels, zeros = jnp.zeros((shape[0] + 1, size), jnp.int32), jnp.zeros(shape, dtype)
        return cls(zeros[0], labels, zeros, labels[0], jnp.zeros(size, bool), no, no, no)

    @property
    def classes(self) -> Array:
        """Equal for the nodes whose levels are known against each other."""
        return jnp.where(self.open, self.blocks, jnp.where(self.floating, self.labels[-1], -1))


def balanced(cuts: Cuts, most_cycles: int) -> Levels:
    """The first cycle tells whether there are weak links at all. If not, the levels are 0."""
    nodes = cuts.nodes
    start = Levels.blank(len(nodes.sign), nodes.sign.dtype)._replace(weak=jnp.array(True), moving=jnp.array(True))

    def advance(state: tuple[Array, Array, Array, Levels]) -> tuple[Array, Array, Array, Levels]:
        """With Nesterov's momentum, which starts again where it has overshot or would cross a limit."""
        cycles, streak, ahead, last = state
        found = _cycle(cuts, ahead)
        found = found._replace(weak=found.weak | (cycles > 0))  # a set that was far from its balance keeps its level
        move = found.level - last.level
        onward = found.level + move * (streak / (streak + 3))
        crosses = ((onward > nodes.highest) & (move > 0)) | ((onward < nodes.lowest) & (move < 0))
        keeps = (((found.level - ahead) * move).sum() > 0) & ~crosses.any()
        return cycles + 1, jnp.where(keeps, streak + 1, 0), jnp.where(keeps, onward, found.level), found

    first = varying_like((jnp.int32(0), jnp.zeros((), start.level.dtype), start.level, start), nodes)
    end = lax.while_loop(lambda state: (state[0] < most_cycles) & state[3].weak & state[3].moving, advance, first)[3]
    # The sets know nothing of a firm entry's weak link to the ground beyond its limit, nor of a faint entry's.
    at_kink = nodes.firm & (jnp.minimum(end.level - nodes.lowest, nodes.highest - end.level) < cuts.accuracy.goal)
    unseen = (at_kink | nodes.faint).any() & (end.blocks > 0).any()
    return end._replace(level=jnp.where(end.weak, end.level, 0), open=end.weak & (end.open | end.moving | unseen))


def _cycle(cuts: Cuts, level: Array) -> Levels:
    nodes, accuracy, size, eps = cuts.nodes, cuts.accuracy, len(level), jnp.finfo(level.dtype).eps
    own, blank = jnp.arange(size, dtype=jnp.int32), Levels.blank(size, level.dtype)
    ground = own[-1]

    def tier(state: tuple[Array, Array, Levels]) -> tuple[Array, Array, Levels]:
        depth, _, found = state
        labels, level = found.labels[-1], found.level
        cut, mass = cuts.measure(level, labels), jax.ops.segment_sum(nodes.total, labels, size)
        partner = cuts.partners(level, labels, cut.strongest)
        linked, partner = partner >= 0, jnp.where(cut.yields, ground, jnp.where(partner >= 0, partner, own))
        # A set that dwarfs its partner would lose that one's masses in its rounding. It waits to be joined.
        takes_part = (mass > 0) & (own != ground) & (mass[partner] >= accuracy.weak * mass)
        partner = jnp.where(takes_part, partner, own)
        # A pair that a limit holds could let go at any step, so its sets stay where the solve left them.
        share = exp(cut.log_conductance) / mass
        weak = takes_part & (share < jnp.where(cut.held, accuracy.near, accuracy.weak))
        pace = (takes_part & ~cut.held).astype(level.dtype) / 2
        step = _step(cuts, level, labels, cut, pace)
        lost = ~jnp.isfinite(step) | (cut.blur > _MOST_BLUR)
        pace, step = jnp.where(lost, 0, pace), jnp.where(lost, 0, step)
        # A set that a limit stops is tied to the ground by it.
        stopped = weak & (pace > 0) & (abs(pace * cut.wish - step) > accuracy.goal / 2)
        unknown = weak & ~stopped & (pace == 0)

        rounding = 4 * eps * (abs(jnp.where(linked, cut.strongest, 0)) + abs(level).max()) + cut.blur
        moves = abs(step) > jnp.where(weak, accuracy.goal, accuracy.goal / share.clip(max=1)) + rounding
        untied = ~linked & ~stopped & (own != ground) & (unknown | (cut.log_conductance == -jnp.inf))
        joined = _roots(jnp.where(stopped, ground, jnp.where(untied, own, partner)))[labels]
        found = Levels(
            level + step[labels],
            found.labels.at[depth].set(labels).at[-1].set(joined),
            found.paces.at[depth].set(pace),
            jnp.where(weak[labels] & (found.blocks == 0), 1 + depth * size + labels, found.blocks),
            untied[labels],
            found.weak | ((weak & linked) | (abs(step) > 3 * accuracy.weak + rounding)).any(),
            found.moving | moves.any(),
            found.open | (unknown & linked).any(),
        )
        return depth + 1, (joined != labels).any(), found

    start = blank._replace(level=level, labels=blank.labels.at[-1].set(jnp.where(nodes.grounded, ground, own)))
    _, unfinished, found = lax.while_loop(
        lambda state: state[1] & (state[0] < len(blank.paces)),
        tier,
        varying_like((jnp.int32(0), jnp.array(True), start), nodes),
    )
    return found._replace(weak=found.weak | unfinished, open=found.open | unfinished)


def _step(cuts: Cuts, level: Array, labels: Array, cut: Cut, pace: Array) -> Array:
    """Each set's, as far as the limits of its nodes permit. A step of mere rounding does not bring a limit in."""
    lowest = jax.ops.segment_max(cuts.nodes.lowest - level, labels, len(labels))
    highest = jax.ops.segment_min(cuts.nodes.highest - level, labels, len(labels))
    step, goal = pace * jnp.where(pace > 0, cut.wish, 0), cuts.accuracy.goal
    return jnp.where(step < lowest.clip(max=0) - goal, lowest, jnp.where(step > highest.clip(0) + goal, highest, step))


def _roots(partner: Array) -> Array:
    """The largest label on the loop that following the partners ends in. With ties, it can be of any length."""

    def jump(_: int, state: tuple[Array, Array]) -> tuple[Array, Array]:
        ahead, largest = state
        return ahead[ahead], jnp.maximum(largest, largest[ahead])

    ahead, largest = lax.fori_loop(0, len(partner).bit_length(), jump, (partner, partner))
    return largest[ahead]


def level_change(
    cuts_at: Callable[[Any], Cuts], at: Any, change: Any, levels: Levels, level: Array, goal: Array, most: int
) -> Array:
    """The implicit derivative: the steps of the last cycle stay 0 as the arguments of the cuts move."""

    def steps(at: Any, level: Array) -> Array:
        cuts = cuts_at(at)

        @jax.checkpoint
        def tier(moved: Array, recorded: tuple[Array, Array]) -> tuple[Array, None]:
            labels, pace = recorded
            step = _step(cuts, moved, labels, cuts.measure(moved, labels), pace)
            return moved + with_value(step, jnp.zeros_like(step))[labels], None

        end = lax.scan(tier, jnp.where(cuts.nodes.grounded, 0, level), (levels.labels[:-1], levels.paces))[0]
        # Where a common shift does nothing, one node is held still.
        end -= jnp.where(levels.floating, end[levels.labels[-1]], 0)
        return end - level + 0 * cuts.nodes.potential  # the way back for a NaN, if no set has moved

    def solve(multiply: Callable[[Array], Array], rhs: Array) -> Array:
        return iterate(multiply, rhs, lambda state: ~levels.open & (state.error <= goal))

    def transposed(multiply: Callable[[Array], Array], rhs: Array) -> Array:
        """What is left within a block is for the solve's own rule. So a loss that no level moves is done at once."""
        sizes = ratio(abs(rhs), abs(rhs).max())
        sizes = ratio(sizes, jnp.linalg.norm(sizes))
        by_block = functools.partial(
            jax.ops.segment_sum, segment_ids=levels.blocks - 1, num_segments=levels.labels.size
        )
        enough = goal * sizes.max() + 32 * jnp.finfo(rhs.dtype).eps * by_block(sizes)
        return iterate(multiply, rhs, lambda state: jnp.all(abs(by_block(state.residual)) <= enough))

    def iterate(multiply: Callable[[Array], Array], rhs: Array, is_solved: Test) -> Array:
        tests = (lambda state: ~levels.weak | is_solved(state)), (lambda state: ~levels.open & (state.steps < most))
        return orthomin(multiply, lambda same: same, varying_like(rhs, levels), *tests, _DEPTH)

    rhs = jax.jvp(lambda at: steps(at, level), (at,), (change,))[1]
    _, multiply = jax.linearize(lambda level: -steps(at, level), level)
    return lax.custom_linear_solve(multiply, rhs, solve, transposed)
