"""A multilevel preconditioner for `I - slope * P`.

The system is the Laplacian of a graph on the targets. Its slow modes shift a whole group of tightly coupled targets
against the rest: a stretch of a time window, say, or a cluster of points. So each target joins the one that it is most
strongly coupled with, those groups join likewise, and so on (Boruvka's method). The preconditioner adds a diagonal step
for every group at every tier, and takes no product with the kernel. At the first tier each target is alone: one that
has its rows to itself has far less curvature than its mass suggests.

The graph is never formed. Each row is counted with its strongest target, its anchor, so that the pair (i, j) is an edge
from that anchor to j, whose weight is the pair's mass.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.tree_util import Partial

from jzot._costs import Entries, Pair
from jzot._solver.dual.response import Response
from jzot._tools.control import repeat, when
from jzot._tools.sharding import varying_like

SWEEPS_BEFORE_GROUPING = 90  # about what it costs to find the groups


class Groups(NamedTuple):
    """For each tier and target, its group, and one over that group's curvature, or 0 if the tier adds nothing."""

    labels: Array
    inverse: Array

    @classmethod
    def none(cls, like: Array) -> "Groups":
        # A group has three or four members, and conjugate gradients make short work of the last few groups.
        shape = 1 + math.ceil(math.log(max(len(like), 6) / 5, 4)), len(like)
        return cls(jnp.zeros(shape, jnp.int32), jnp.zeros(shape, like.dtype))

    @classmethod
    def of(cls, response: Response, slope: Array) -> "Groups":
        graph, n = Graph.of(response, slope), len(slope)
        moving = slope > 0
        # The curvature that a target has by itself, from its own penalty and from rows that yield.
        own = jnp.where(moving, response.column * ((1 - slope) / jnp.where(moving, slope, 1) + response.leak()), 0)

        def coarsen(state: tuple[Array, Array, Groups]) -> tuple[Array, Array, Groups]:
            tier, finer, groups = state
            labels = when(tier > 0, graph.joined, finer)
            curvature = graph.cut(labels) + jax.ops.segment_sum(own, labels, n)
            new = (tier == 0) | (jax.ops.segment_sum((labels != finer).astype(jnp.int32), labels, n) > 0)
            # Below the rounding of a group's own mass, its residual is noise.
            noise = 4 * jnp.finfo(own.dtype).eps * jax.ops.segment_sum(response.column, labels, n)
            inverse = jnp.where(new, 1 / jnp.maximum(curvature + noise, jnp.finfo(own.dtype).tiny ** 0.9), 0)
            return tier + 1, labels, Groups(groups.labels.at[tier].set(labels), groups.inverse.at[tier].set(inverse))

        start = jnp.int32(0), jnp.arange(n, dtype=jnp.int32), cls.none(slope)
        return lax.while_loop(lambda state: state[0] < len(start[2].labels), coarsen, varying_like(start, own))[2]

    @property
    def formed(self) -> Array:
        return self.inverse[0, 0] > 0

    def correction(self, excess: Array) -> Array:
        """The sum over all tiers of the move that each group's excess of mass asks for."""
        tiers, n = self.labels.shape
        labels = self.labels + n * jnp.arange(tiers, dtype=jnp.int32)[:, None]
        sums = jnp.zeros(tiers * n, excess.dtype).at[labels].add(excess[None, :], mode="promise_in_bounds")
        return (sums * self.inverse.ravel()).at[labels].get(mode="promise_in_bounds").sum(axis=0)


class Graph(NamedTuple):
    response: Response
    row_weight: Array
    moving: Array  # the targets whose potential can move. The others join no group.
    anchors: Array

    @classmethod
    def of(cls, response: Response, slope: Array) -> "Graph":
        weight = response.row_scaling * (1 if response.yielding is None else 1 - response.yielding)
        graph = cls(response, weight, slope > 0, jnp.full(len(weight), -1, jnp.int32))
        labels = jnp.arange(len(slope), dtype=jnp.int32)
        strongest = response.cost.row_max(graph._edges(_to_target, graph.anchors, labels), 0)
        return graph._replace(anchors=_label(strongest, len(slope)))

    def _edges(self, function: Callable[..., Array], rows: Array, columns: Array) -> Entries:
        entries, bits = self.response.entries, jnp.int32(_label_bits(len(columns)))
        # Equal or steadily growing couplings would chain into one group. This factor from 1 to 2 breaks such chains.
        index = jnp.arange(len(rows), dtype=jnp.uint32) * jnp.uint32(2654435761)
        scatter = 1 + (((index ^ (index >> 15)) * jnp.uint32(2246822519)) >> 8).astype(self.row_weight.dtype) / 2**24
        return Entries(
            Partial(function, entries.function, bits),
            Node(entries.sources, self.row_weight, rows, scatter),
            Node(entries.targets, self.response.scaling, columns, self.moving.astype(scatter.dtype)),
        )

    def cut(self, labels: Array) -> Array:
        """For each group, the weight of the edges that leave it."""
        rows, ones = labels[self.anchors], jnp.ones_like(self.response.sums)
        crossing = self.response.cost.kernel(self._edges(_crossing, rows, labels))
        of_rows, _, of_columns = crossing.sweep(ones, lambda sums, _: jnp.ones_like(sums), None, rough=True)
        return jax.ops.segment_sum(of_rows, rows, len(labels)) + jax.ops.segment_sum(of_columns, labels, len(labels))

    def joined(self, labels: Array) -> Array:
        """The labels after each group has joined its strongest neighbour."""
        cost, rows, n = self.response.cost, labels[self.anchors], len(labels)
        strongest = jnp.zeros(n, jnp.int32).at[rows].max(cost.row_max(self._edges(_to_target, rows, labels), 0))
        # One pass after the other, so that XLA holds one matrix of keys and not two.
        strongest, rows = lax.optimization_barrier((strongest, rows))
        strongest = strongest.at[labels].max(cost.column_max(self._edges(_to_anchor, rows, labels), 0))
        index = jnp.arange(n, dtype=jnp.int32)
        partner = jnp.where(strongest > 0, _label(strongest, n), index)
        # Two groups that choose each other are the root of a tree.
        partner = jnp.where((partner[partner] == index) & (index < partner), index, partner)
        return roots(partner)[labels]


class Node(NamedTuple):
    """What an edge knows of its row, or of its column."""

    kernel: object  # the kernel's own vectors
    scaling: Array
    label: Array
    preference: Array  # a factor on the weight, when the strongest edge is chosen


def roots(parents: Array) -> Array:
    """The root of each node's tree, by pointer jumping."""

    def jump(state: tuple[Array, Array]) -> tuple[Array, Array]:
        return state[0][state[0]], state[1] - 1

    def unfinished(state: tuple[Array, Array]) -> Array:
        return jnp.any(state[0][state[0]] != state[0]) & (state[1] > 0)

    return repeat(unfinished, jump, (parents, jnp.int32(len(parents).bit_length())))[0]


def _label_bits(count: int) -> int:
    return max(1, (count - 1).bit_length())


def _label(key: Array, count: int) -> Array:
    return key & (2 ** _label_bits(count) - 1)


def _crossing(kernel: Partial, bits: Array, pair: Pair, source: Node, target: Node) -> Array:
    # The mask comes first, or XLA would store the plan ahead of the loop over tiers.
    masked = jnp.where(source.label != target.label, source.scaling, 0)
    return masked * kernel(pair, source.kernel, target.kernel) * target.scaling


def _key(weight: Array, label: Array, bits: Array) -> Array:
    """An integer that sorts like the weight and ends in the label, so that one maximum finds both."""
    high = lax.bitcast_convert_type(weight.astype(jnp.float32), jnp.int32) >> bits << bits
    return jnp.where(high > 0, high | label, 0)


def _to_target(kernel: Partial, bits: Array, pair: Pair, source: Node, target: Node) -> Array:
    return _key(
        _crossing(kernel, bits, pair, source, target) * source.preference * target.preference, target.label, bits
    )


def _to_anchor(kernel: Partial, bits: Array, pair: Pair, source: Node, target: Node) -> Array:
    return _key(
        _crossing(kernel, bits, pair, source, target) * source.preference * target.preference, source.label, bits
    )


def preconditioner(response: Response, slope: Array, groups: Groups | None) -> Callable[[Array], Array]:
    """An approximate inverse of `I - slope * P`."""
    moving = slope > 0
    weights = jnp.where(moving, response.column / jnp.where(moving, slope, 1), 0)

    def precondition(residual: Array) -> Array:
        alone = residual if response.fixed is None else residual / (1 - slope * response.fixed)
        return alone if groups is None else alone + jnp.where(moving, groups.correction(weights * residual), 0)

    return precondition
