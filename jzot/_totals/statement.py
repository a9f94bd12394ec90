"""The setup of a problem with totals or a `pair_floor`.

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
from jzot._problem import Problem
from jzot._solver.dual.marginal import Marginal
from jzot._solver.dual.setup import Setup
from jzot._total import Total
from jzot._totals.demand import Demand


class Members(NamedTuple):
    """Each pair's group in one total, and its weight there."""

    groups: Array
    weights: Array | None = None
    unsound: Array | None = None  # where a weight was not finite, and has been replaced by 0

    @classmethod
    def of(cls, total: Any, cost: Cost) -> "Members":
        """For a total that a problem has laid out. A pair in no group gets the number `total.count`."""
        groups, weights = total.groups, total.weights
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
