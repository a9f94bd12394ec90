"""What flows out of a set of sources and targets, and into it, in logs.

At the optimum, the difference is what the set's sources ship beyond what its targets take. The pairs within the set
drop out of that equation, so it has no cancellation however small the flows are. Raising the set's level by s adds s
to its sources' potentials and takes s off its targets'. That multiplies its outflow by exp(s), and divides its inflow.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jzot._costs.sparse_cost import Axis
from jzot._costs.tiles import Tile, Tiling, in_layout
from jzot._inputs.arrays import default_tolerance
from jzot._solution import Solution
from jzot._solver.dual.function import EACH_TOTAL
from jzot._solver.dual.marginal import Marginal
from jzot._solver.dual.setup import Setup
from jzot._tools.control import with_value
from jzot._tools.precise import exp, expm1, log, log_add


class Accuracy(NamedTuple):
    residual: Array
    weak: Array  # the share of a set's mass below which its flows are too small for the solve to have settled them

    @classmethod
    def of(cls, solution: Solution) -> "Accuracy":
        usual = default_tolerance(solution.residual.dtype)
        return cls(solution.residual, jnp.fmax(10 * solution.residual, usual**0.5))

    @property
    def goal(self) -> Array:
        """For a level, in log units."""
        return 10 * jnp.fmax(self.residual, default_tolerance(self.residual.dtype))

    @property
    def near(self) -> Array:
        """A mass within this share of its limit may be at it."""
        limits = jnp.finfo(self.residual.dtype)
        return jnp.clip(EACH_TOTAL * self.residual, 1000 * limits.eps, EACH_TOTAL * default_tolerance(limits.dtype))


class Nodes(NamedTuple):
    """The sources, the targets, and last the ground, which stands for all whose potential is known."""

    sign: Array  # 1 for a source and -1 for a target
    total: Array
    mass: Array  # what it asks for at a potential of 0, or the limit that holds it
    give: Array  # 1 / gamma
    potential: Array
    lowest: Array  # of its level, beyond which a limit would take hold or let go
    highest: Array
    grounded: Array
    firm: Array  # whether its gamma is so large that the link to the ground is weak
    faint: Array  # whether it yields, but takes too little mass to be anything but grounded

    @classmethod
    def of(cls, setup: Setup, solution: Solution, accuracy: Accuracy) -> "Nodes":
        sources = _side(setup, setup.source, 1, solution.source_potential, solution.source_marginal, accuracy)
        targets = _side(setup, setup.target, -1, solution.target_potential, solution.target_marginal, accuracy)
        ground = cls(1, jnp.inf, 0, 0, 0, 0, 0, True, False, False)  # type: ignore[arg-type]
        return jax.tree.map(lambda *parts: jnp.hstack(parts), sources, targets, ground)


def _side(setup: Setup, side: Marginal, sign: int, potential: Array, total: Array, accuracy: Accuracy) -> Nodes:
    total, exact = lax.stop_gradient(total / setup.unit), side.least >= side.most
    present = side.open & (total > 0)
    potential = jnp.where(jnp.isfinite(potential), potential, 0) / setup.epsilon
    firm = side.finite_gamma * accuracy.weak > 1
    wanted, fixed = side.unlimited(potential, log(jnp.where(present, total, 1))), exact
    mass, highest = jnp.where(exact, side.least, side.mass), jnp.full_like(total, jnp.inf)
    lowest = -highest
    for limit, log_limit, way in zip((side.floor, side.capacity), side.log_limits, (1, -1), strict=True):
        if limit is not None and log_limit is not None:
            used = jnp.isfinite(log_limit) & ~exact
            log_limit = jnp.where(used, log_limit, 0)
            beyond = way * (log_limit - wanted)
            # The solve cannot tell whether a limit that is nearly reached binds. The flows will.
            holds = used & (beyond > jnp.where(firm, 0, -accuracy.near))
            kink = side.finite_gamma * (side.log_mass - log_limit) - potential
            kink, rises = sign * jnp.where(holds & (beyond <= 0), 0, kink), holds == (sign * way > 0)
            used &= holds | firm
            lowest = jnp.where(used & rises & (kink > lowest), kink, lowest)
            highest = jnp.where(used & ~rises & (kink < highest), kink, highest)
            mass, fixed = jnp.where(holds, limit, mass), fixed | holds
    faint = side.open & ~fixed & (potential != 0) & (total < jnp.finfo(total.dtype).tiny ** 0.45)
    grounded = ~present | faint | (side.free & ~fixed)
    give, mass = jnp.where(grounded | fixed, 0, side.inverse_gamma).astype(total.dtype), jnp.where(grounded, 0, mass)
    signs = jnp.full_like(total, sign)
    return Nodes(signs, total, mass, give, potential, lowest, highest, grounded, firm & ~grounded, faint)


class Cut(NamedTuple):
    """For each set, under its label."""

    strongest: Array  # the log of the largest flow on a pair that crosses
    held: Array  # whether a pair crosses that a limit holds, or nearly
    yields: Array  # whether its link to the ground is stronger than any pair
    log_conductance: Array  # of how fast the balance changes with the level
    wish: Array  # Newton's step for the level, which is infinite if no level balances the set
    blur: Array  # how far the rounding of the masses may move that


class Cuts(NamedTuple):
    tiling: Tiling  # it keeps each pair's log mass, whether that is free to move, and whether a limit holds it
    nodes: Nodes
    accuracy: Accuracy
    sources: int  # how many

    @classmethod
    def of(cls, setup: Setup, floor: Array | None, logs: Any, solution: Solution, accuracy: Accuracy) -> "Cuts":
        """From the log of the plan, and the floors of its pairs."""

        def kept(tile: Tile, logs: Array) -> tuple[Array, Array, Array | None]:
            # A log beyond this has too few digits to balance. Its cost stands for a forbidden pair.
            plays, held = logs > -0.01 / jnp.finfo(logs.dtype).eps, None
            for limit, way in ((tile.extras, 1), (tile.pair.capacity, -1)):
                if limit is not None:
                    near = plays & (way * (logs - log(lax.stop_gradient(limit).astype(logs.dtype))) < accuracy.near)
                    held = near if held is None else held | near
            return logs - log(setup.unit), plays if held is None else plays & ~held, held

        tiling = Tiling(setup.cost, floor if floor is None else in_layout(setup.cost, floor)).holding(logs, kept)
        return cls(tiling, Nodes.of(setup, solution, accuracy), accuracy, len(solution.source_marginal))

    def measure(self, level: Array, labels: Array) -> Cut:
        """Only the `wish` has a derivative, and that is right where it is 0."""
        nodes, size, limits = self.nodes, len(labels), jnp.finfo(level.dtype)
        peak, sums, held = self._flows(level, labels)
        ways = jnp.where(nodes.sign > 0, labels, labels + size)
        top = jax.ops.segment_max(peak, ways, 2 * size)
        flows = jax.ops.segment_sum(sums * exp(peak - _or_zero(top)[ways]), ways, 2 * size).reshape(2, size)
        top = top.reshape(2, size)
        surplus, noise, yielding = self._surplus(level, labels, ways)

        # A link to the ground acts like a flow of half its conductance each way.
        both = log_add(top + log(lax.stop_gradient(flows)), log(yielding / 2)[None])
        known = lax.stop_gradient(surplus)
        whole = log_add(both, log(jnp.stack([-known, known]).clip(0)))
        slope = exp(both - _or_zero(whole)).sum(axis=0)
        wish = jnp.where(whole[0] == whole[1], 0, whole[1] - _or_zero(whole[0])) / slope.clip(1)
        wish = jnp.where((whole[0] == -jnp.inf) & (whole[1] > -jnp.inf), jnp.inf, wish)
        # Under a small gamma, the demand changes much faster than the flows.
        give = jax.ops.segment_max(nodes.give, labels, size).clip(0)
        wish /= 1 + lax.stop_gradient(give) * abs(wish).clip(max=1)

        scale, strongest = log_add(*both), top.max(axis=0)
        inverse = exp(jnp.minimum(-_or_zero(scale), np.log(limits.max) / 2))
        outflow, inflow = flows * exp(top - _or_zero(scale)[None])
        wish = with_value(inflow - outflow + surplus * inverse, wish)
        held = jax.ops.segment_max(held, labels, size) > 0
        return Cut(strongest, held, log(yielding) > strongest, scale, wish, noise * inverse)

    def partners(self, level: Array, labels: Array, strongest: Array) -> Array:
        """For each set, one that it has about its strongest flow with, or -1.

        Among those it picks at random. Equal or steadily growing flows would otherwise chain into one set.
        """
        enough = (strongest * (1 + 8 * jnp.finfo(level.dtype).eps) - 0.7)[labels]
        order = np.random.default_rng(0).permutation(len(labels)).astype(np.int32)
        ranks = jnp.asarray(order.argsort().astype(np.int32))[labels]

        def visit(tile: Tile, row: tuple[Array, ...]) -> tuple[Array, Array]:
            logs, _ = self._crossing(tile, level, labels, row)
            ends = tile.rows.spread(row[3]), self._columns(tile, ranks)
            least = tile.rows.spread(row[2]), self._columns(tile, enough)
            of_rows, of_columns = (
                jnp.where(logs > bound, other, -1) for bound, other in zip(least, ends[::-1], strict=True)
            )
            return tile.columns.max(of_columns, -1), tile.rows.max(of_rows, -1)

        found = self.tiling.fold_kept(visit, self._rows(level, labels, enough, ranks), largest=True)
        best = jax.ops.segment_max(_joined(found, -1), labels, len(labels))
        return jnp.where(best < 0, -1, jnp.asarray(order)[best.clip(0)])

    def _flows(self, level: Array, labels: Array) -> tuple[Array, Array, Array]:
        """For each node: the log of its largest flow across, their sum over that, and how many are held."""

        def largest(tile: Tile, row: tuple[Array, ...]) -> tuple[Array, Array]:
            logs = lax.stop_gradient(self._crossing(tile, level, labels, row)[0])
            return tile.columns.max(logs, -jnp.inf), tile.rows.max(logs, -jnp.inf)

        def add(tile: Tile, row: tuple[Array, ...]) -> tuple[Array, Array]:
            logs, held = self._crossing(tile, level, labels, row)

            def sums(line: Any, shift: Array) -> Array:
                flows = line.rough_sum(exp(logs - shift))
                count = 0 * flows if held is None else line.rough_sum(held.astype(logs.dtype))
                return jnp.stack([flows, count], axis=-1)

            return sums(tile.columns, self._columns(tile, base)), sums(tile.rows, tile.rows.spread(row[2]))

        peak = _joined(self.tiling.fold_kept(largest, self._rows(level, labels), largest=True), -jnp.inf)
        base = _or_zero(peak)
        sums, held = _joined(self.tiling.fold_kept(add, self._rows(level, labels, base)), 0).T
        return peak, sums, held

    def _crossing(self, tile: Tile, level: Array, labels: Array, row: tuple[Array, ...]) -> tuple[Array, Any]:
        """The logs of the flows between different sets, but for the pairs that are held; and which those are."""
        (logs, free, held), crosses = tile.kept, tile.rows.spread(row[1]) != self._columns(tile, labels)
        logs = logs + (tile.rows.spread(row[0]) - self._columns(tile, level))
        return jnp.where(crosses & free, logs, -jnp.inf), None if held is None else crosses & held

    def _surplus(self, level: Array, labels: Array, ways: Array) -> tuple[Array, Array, Array]:
        """What each set's sources ask for beyond its targets; the rounding of that; and how fast it falls."""
        nodes, size, eps = self.nodes, len(labels), jnp.finfo(level.dtype).eps
        change = -(nodes.potential + nodes.sign * level) * nodes.give
        masses = jnp.where(change > -1, nodes.mass, 0)
        rest = nodes.mass * jnp.where(change > -1, expm1(change), exp(change))
        supply, demand = Axis(ways, jnp.array(True), 2 * size).sum(masses).reshape(2, size)
        # Masses that agree but for rounding are meant to, and the rest would swamp the flows.
        agree = abs(supply - demand) <= max(16 * eps, 1e-13) * (supply + demand)
        terms = jnp.stack([nodes.sign * rest, abs(rest), (masses + rest) * nodes.give])
        rest, *others = jax.ops.segment_sum(terms.T, labels, size).T
        noise, yielding = lax.stop_gradient((eps * (others[0] + jnp.where(agree, 0, supply + demand)), others[1]))
        return with_value(supply - demand, jnp.where(agree, 0, supply - demand)) + rest, noise, yielding

    def _rows(self, *vectors: Array) -> tuple[Array, ...]:
        return tuple(vector[: self.sources] for vector in vectors)

    def _columns(self, tile: Tile, vector: Array) -> Array:
        return tile.columns.spread(vector[self.sources : -1])


def _joined(folded: tuple[Array, Array], ground: float) -> Array:
    of_columns, of_rows = folded
    return jnp.concatenate([of_rows, of_columns, jnp.full_like(of_columns[:1], ground)])


def _or_zero(logs: Array) -> Array:
    return jnp.where(logs > -jnp.inf, logs, 0)
