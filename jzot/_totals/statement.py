"""The setup of a problem with totals or a `pair_floor`, and what two passes over its pairs show before any step.

One vector has an entry for each target and then, total by total, one for each group.
"""

import dataclasses
import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jzot._costs import Cost
from jzot._costs.tiles import Grouping, Tile, Tiling, in_layout
from jzot._inputs import arrays
from jzot._problem import Problem
from jzot._solution import Status
from jzot._solver.dual.marginal import Marginal
from jzot._solver.dual.setup import Setup
from jzot._solver.verdict.stopping import Verdict
from jzot._total import Total
from jzot._totals.demand import Demand
from jzot._totals.loads import taking_part


class Members(NamedTuple):
    """Each pair's group in one total, and its weight there."""

    groups: Array
    weights: Array | None = None
    unsound: Array | None = None  # where a weight was not finite, and has been replaced by 0

    @classmethod
    def of(cls, total: Total, cost: Cost) -> "Members":
        groups, weights = total.groups, total.weights
        assert isinstance(groups, Array) and total.count is not None
        groups = in_layout(cost, jnp.where(groups < 0, total.count, groups.clip(0, total.count)))
        if weights is None:
            return cls(groups)
        finite = jnp.isfinite(weights := in_layout(cost, jnp.asarray(weights, cost.dtype)))
        return cls(groups, jnp.where(finite, weights, 0), ~finite)


class Extras(NamedTuple):
    """What the pairs have beside the cost's own."""

    floor: Array | None  # in the user's unit of mass
    totals: tuple[Members, ...]


class Family(NamedTuple):
    """The targets, or the groups of one total, as a tile sees them."""

    grouping: Any
    weights: Array | None
    entries: slice

    def spread(self, vector: Array) -> Array:
        return self.grouping.spread(vector[self.entries])

    def weighed(self, terms: Array, by: Callable[[Array], Array] = lambda weights: weights) -> Array:
        return terms if self.weights is None else terms * by(self.weights)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, kw_only=True)
class JointSetup(Setup):
    extras: Extras
    least: Array  # for each entry of a total, in the setup's unit of mass
    most: Array
    counts: tuple[int, ...] = dataclasses.field(metadata={"static": True})

    @classmethod
    def with_totals(cls, problem: Problem) -> "JointSetup":
        setup, totals = Setup.of(problem), problem.totals or ()
        floor = jax.tree.map(lambda floor: in_layout(setup.cost, floor.astype(setup.cost.dtype)), problem.pair_floor)
        return cls(
            **vars(setup),
            extras=Extras(floor, tuple(Members.of(total, setup.cost) for total in totals)),
            least=_bounds(totals, "floor", -np.inf, setup.unit),
            most=_bounds(totals, "capacity", np.inf, setup.unit),
            counts=tuple(total.count or 0 for total in totals),
        )

    @property
    def tiling(self) -> Tiling:
        return Tiling(self.cost, self.extras)

    @property
    def clips_pairs(self) -> bool:
        return self.limits_pairs or self.extras.floor is not None

    @property
    def by_source(self) -> Marginal:
        """With an entry for each source in every field, so that it can be cut into tiles."""
        return jax.tree.map(lambda array: jnp.broadcast_to(array, self.source.mass.shape), self.source)

    @property
    def slices(self) -> list[slice]:
        """The entries of each family."""
        sizes = self.target.mass.shape[-1], *self.counts
        return [slice(*ends) for ends in itertools.pairwise(itertools.accumulate(sizes, initial=0))]

    def families(self, columns: Any, extras: Extras) -> list[Family]:
        targets, *others = self.slices
        return [Family(columns, None, targets)] + [
            Family(Grouping(groups, count), weights, entries)
            for (groups, weights, _), count, entries in zip(extras.totals, self.counts, others, strict=True)
        ]

    def per_family(self, tile: Tile, function: Callable[[Family], Any]) -> Array:
        """The vectors that the function gives for each family, or the stacks of them, end to end."""
        return jnp.concatenate([jnp.asarray(function(each)) for each in self.families(tile.columns, tile.extras)], -1)

    def per_total(self, vector: Array) -> tuple[Array, ...]:
        return tuple(vector[entries] for entries in self.slices[1:])

    def demand(self, open: Array | bool = True) -> Demand:
        zeros, bounded = jnp.zeros_like(self.least), (self.least > -jnp.inf) | (self.most < jnp.inf)
        groups = Demand(zeros, zeros, self.least, self.most, bounded)
        demand = jax.tree.map(jnp.append, Demand.of(self.target), groups)
        return demand._replace(open=demand.open & open)


def _bounds(totals: tuple[Total, ...], kind: str, none: float, unit: Array) -> Array:
    parts = [jnp.zeros(0, unit.dtype)]
    for total in totals:
        bound = next(each for each in (total.exactly, getattr(total, kind), none) if each is not None)
        parts.append(jnp.broadcast_to(jnp.asarray(bound, unit.dtype), (total.count,)))
    finite = jnp.isfinite(bounds := jnp.concatenate(parts))
    return jnp.where(finite, jnp.where(finite, bounds, 0) / unit, lax.stop_gradient(bounds))


class Census(NamedTuple):
    """What takes part. The vectors but `sources` have an entry for each target and each group."""

    sources: Array
    open: Array
    shut: Array  # -1 or 1 for a group that a capacity or a floor of 0 leaves no choice but to be empty
    weight: Array  # the mean size of its pairs' weights
    steepness: Array  # the largest exponent that a cost or a prior brings

    def plays(self, setup: JointSetup, tile: Tile, source_is_open: Array) -> Array:
        """Which of a tile's pairs may carry mass."""
        targets, *totals = setup.families(tile.columns, tile.extras)
        shut = [(family.spread(self.shut), family.weights) for family in totals]
        return taking_part(tile.pair, tile.rows.spread(source_is_open) & targets.spread(self.open), shut)


def take_census(setup: JointSetup) -> tuple[Census, Verdict]:
    """The verdict is that of the pairs: their bad values, and the needs that they cannot meet even alone."""
    dtype, demand, rounding = setup.cost.dtype, setup.demand(), arrays.rounding(setup.target.mass)
    is_group = np.arange(len(demand.open)) >= len(setup.target.mass)
    everyone = Census(setup.source.open, demand.open | is_group, jnp.zeros_like(demand.gamma), demand.gamma, setup.unit)

    def signs(tile: Tile, source_is_open: Array) -> tuple[Array, None]:
        plays = everyone.plays(setup, tile, source_is_open)

        def count(family: Family) -> list[Array]:
            weights = jnp.ones((), dtype) if family.weights is None else family.weights
            return [family.grouping.rough_sum((plays & (sign * weights > 0)).astype(dtype)) for sign in (1, -1)]

        return setup.per_family(tile, count), None

    positive, negative = setup.tiling.fold(signs, setup.source.open)[0] > 0
    shut = (demand.least == 0) & negative & ~positive, (demand.most == 0) & positive & ~negative
    census = everyone._replace(shut=jnp.where(is_group, shut[0].astype(dtype) - shut[1].astype(dtype), 0))

    def tally(tile: Tile, source: Marginal) -> tuple[Array, tuple[Array, ...]]:
        pair, plays = tile.pair, census.plays(setup, tile, source.open)
        counted = pair.allowed & tile.rows.spread(source.mass > 0) & tile.columns.spread(setup.target.mass > 0)
        floor = jnp.where(counted, 0 if tile.extras.floor is None else tile.extras.floor, 0).astype(dtype)
        capacity = jnp.inf if pair.capacity is None else pair.capacity
        size = jnp.where(plays, abs(pair.cost) / setup.epsilon + abs(pair.log_prior), 0)
        good = (
            (floor >= 0)
            & (floor < jnp.inf)
            & (~plays | ((floor <= capacity) & (pair.cost + pair.log_prior > -jnp.inf)))
        )
        for (groups, _, unsound), count in zip(tile.extras.totals, setup.counts, strict=True):
            good &= True if unsound is None else ~(plays & unsound & (groups < count))
        ones = plays.astype(dtype)

        def weigh(family: Family) -> list[Array]:
            weights = family.weighed(ones, abs)
            return [family.grouping.rough_sum(terms) for terms in (weights, jnp.sign(weights))]

        # A floor that cannot be honoured, because a limit of 0 closes its pair, is more than any row can ship.
        owed = tile.rows.sum(jnp.where(plays | (floor == 0), floor / setup.unit, jnp.finfo(dtype).max ** 0.5))
        by_row = tile.rows.max(ones, 0), owed, tile.rows.max(size, 0), tile.rows.max((~good).astype(dtype), 0)
        return setup.per_family(tile, weigh), by_row

    (weight, members), (reached, owed, steepness, bad) = setup.tiling.fold(tally, setup.by_source)
    census = Census(
        sources=reached > 0,
        open=demand.open & (members > 0),
        shut=census.shut,
        weight=jnp.where(members > 0, weight / members.clip(1), 1),
        steepness=jnp.fmin(steepness.max(), jnp.finfo(dtype).max),
    )
    stranded = demand.open & ~census.open & ((demand.least > 0) | (demand.most < 0))
    most = jnp.minimum(setup.source.most * (1 + rounding), jnp.finfo(dtype).max ** 0.4)
    impossible = stranded.any() | jnp.any((~census.sources & (setup.source.least > 0)) | (owed > most))
    invalid = bad.max() > 0
    return census, Verdict(jnp.where(invalid, Status.INVALID_INPUT, Status.INFEASIBLE), invalid | impossible)
