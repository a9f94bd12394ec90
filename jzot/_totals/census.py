"""What takes part in a problem with totals, and the faults that show before any step. It takes two passes."""

import functools
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jzot._costs.tiles import Tile
from jzot._faults.bounds import total_ranges
from jzot._inputs import arrays
from jzot._problem import Problem
from jzot._solution import Status
from jzot._solver.dual.marginal import Marginal
from jzot._solver.verdict.screening import screen
from jzot._solver.verdict.stopping import Verdict
from jzot._tools.control import ratio
from jzot._totals.loads import taking_part
from jzot._totals.statement import Family, JointSetup


class Census(NamedTuple):
    """The vectors but `sources` have an entry for each target and each group."""

    sources: Array  # those that are open
    open: Array
    shut: Array  # -1 or 1 for a group that a capacity or a floor of 0 leaves no choice but to be empty
    weight: Array  # the mean size of its pairs' weights
    spread: Array | float  # the share of a sum's size that the differences of its weights make up
    steepness: Array  # the largest exponent that a cost or a prior brings


def in_play(setup: JointSetup, tile: Tile, source_is_open: Array, open: Array, shut: Array) -> Array:
    """Which of a tile's pairs may carry mass."""
    targets, *totals = setup.families(tile.columns, tile.extras)
    ends_are_open = tile.rows.spread(source_is_open) & targets.spread(open)
    return taking_part(tile.pair, ends_are_open, [(family.spread(shut), family.weights) for family in totals])


def take_census(problem: Problem, setup: JointSetup, init: Array | None) -> tuple[Census, Verdict]:
    demand, shut, dtype = setup.demand(), _shut(setup), setup.cost.dtype
    beyond_any_row = jnp.finfo(dtype).max ** 0.5

    def tally(tile: Tile, source: Marginal) -> tuple[Array, tuple[Array, ...]]:
        pair, plays = tile.pair, in_play(setup, tile, source.open, demand.open, shut)
        have_mass = tile.rows.spread(source.mass > 0) & tile.columns.spread(setup.target.mass > 0)
        floor = jnp.where(pair.allowed & have_mass, 0 if tile.extras.floor is None else tile.extras.floor, 0)
        floor, ones = floor.astype(dtype), plays.astype(dtype)
        # The floor of a pair that a limit of 0 closes cannot be honoured.
        owed = tile.rows.sum(jnp.where(plays | (floor == 0), floor / setup.unit, beyond_any_row))
        steepness = jnp.where(plays, abs(pair.cost) / setup.epsilon + abs(pair.log_prior), 0)
        bad = _is_bad(setup, tile, plays, floor).astype(dtype)

        def weigh(family: Family) -> list[Array]:
            weights = family.weighed(ones, abs)
            return [family.grouping.rough_sum(terms) for terms in (weights, jnp.sign(weights))]

        return setup.per_family(tile, weigh), (owed, *(tile.rows.max(terms, 0) for terms in (ones, steepness, bad)))

    (weight, members), (owed, reached, steepness, bad) = setup.tiling.fold(tally, setup.by_source)
    weight, steepness = jnp.where(members > 0, weight / members.clip(1), 1), jnp.fmin(steepness.max(), beyond_any_row)
    census = Census(reached > 0, demand.open & (members > 0), shut, weight, _spread(setup, shut), steepness)

    most = jnp.minimum(setup.source.most * (1 + arrays.rounding(setup.target.mass)), beyond_any_row / 2)
    impossible = jnp.any((~census.sources & (setup.source.least > 0)) | (owed > most))
    impossible |= jnp.any(demand.open & ~census.open & ((demand.least > 0) | (demand.most < 0)))
    status, void = screen(problem, setup, None if init is None else init[setup.slices[0]])
    checks = [bad == 0, status != Status.INVALID_INPUT, *(good for _, _, good, _ in total_ranges(problem))]
    valid = functools.reduce(jnp.logical_and, map(jnp.all, checks + ([] if init is None else [~jnp.isnan(init)])))
    status = jnp.where(valid, jnp.where(impossible, Status.INFEASIBLE, status), Status.INVALID_INPUT)
    return census, Verdict(status.astype(jnp.int32), void | impossible | ~valid)


def _shut(setup: JointSetup) -> Array:
    """Such a group's potential has no finite limit, so its pairs are closed instead."""
    demand, dtype = setup.demand(), setup.cost.dtype

    def signs(tile: Tile, source_is_open: Array) -> tuple[Array, None]:
        plays = in_play(setup, tile, source_is_open, demand.open, jnp.zeros_like(demand.most))

        def count(family: Family) -> list[Array]:
            weights = family.weighed(plays.astype(dtype))
            return [family.grouping.rough_sum((sign * weights > 0).astype(dtype)) for sign in (1, -1)]

        return setup.per_family(tile, count), None

    positive, negative = setup.tiling.fold(signs, setup.source.open)[0] > 0
    by_floor, by_capacity = (demand.least == 0) & negative & ~positive, (demand.most == 0) & positive & ~negative
    return by_floor.astype(dtype) - by_capacity.astype(dtype)


def _spread(setup: JointSetup, shut: Array) -> Array | float:
    """Equal weights count a mass, and have 1. So do those that differ by a quarter of their size or more."""
    if all(members.weights is None for members in setup.extras.totals):
        return 1.0

    def extremes(tile: Tile, source_is_open: Array) -> tuple[Array, None]:
        plays = in_play(setup, tile, source_is_open, setup.demand().open, shut)

        def of(family: Family) -> list[Array]:
            weights = family.weighed(plays.astype(shut.dtype))
            return [family.grouping.max(jnp.where(weights != 0, way * weights, -jnp.inf), -jnp.inf) for way in (1, -1)]

        return setup.per_family(tile, of), None

    highest, negated = setup.tiling.fold(extremes, setup.source.open, largest=True)[0]
    spread, size = (highest + negated).clip(0), jnp.maximum(highest, negated).clip(0)
    return jnp.where(spread > 1.5 * jnp.finfo(shut.dtype).eps * size, 4 * ratio(spread, size), 1).clip(max=1)


def _is_bad(setup: JointSetup, tile: Tile, plays: Array, floor: Array) -> Array:
    pair = tile.pair
    good = (pair.cost + pair.log_prior > -jnp.inf) & (True if pair.capacity is None else floor <= pair.capacity)
    for members, count in zip(tile.extras.totals, setup.counts, strict=True):
        good &= True if members.unsound is None else ~members.unsound | (members.groups == count)
    return (plays & ~good) | ~((floor >= 0) & (floor < jnp.inf))
