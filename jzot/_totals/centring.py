"""Taking a large offset off a total's weights, where it would drown their differences.

If each group is made of whole sources that are exact, or of whole targets, the offset adds a known amount to its sum.
So it can come off the bounds too, and only moves those sources' or targets' potentials.
"""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jzot._costs import cost_of
from jzot._costs.sparse_cost import Axis
from jzot._costs.tiles import Tile, Tiling, in_layout
from jzot._inputs.arrays import working_dtype
from jzot._problem import Problem
from jzot._solution import Solution
from jzot._solver.dual.setup import sides_of
from jzot._tools.pytrees import altered
from jzot._total import BOUNDS, Total

_NO_PAIR = -(2**30)


class Centring(NamedTuple):
    offset: Array  # 0 if it is small, or cannot come off
    sums: Array  # what it adds to each group's
    groups: tuple[Array, Array]  # of each source and each target, or -1 on the side that does not fix the mass

    @classmethod
    def of(cls, problem: Problem, total: Any) -> "Centring":
        def visit(tile: Tile, has_mass: Array) -> tuple[Array, tuple[Array, Array]]:
            groups, weights = tile.extras
            plays = tile.pair.allowed & tile.rows.spread(has_mass) & tile.columns.spread(problem.target > 0)

            def extremes(line: Any, values: Array, counted: Array, none: float) -> Array:
                return jnp.stack([line.max(jnp.where(counted, way * values, none), none) for way in (1, -1)], axis=-1)

            of_rows, of_columns = (extremes(line, groups.clip(-1), plays, _NO_PAIR) for line in tile[1:3])
            return of_columns, (of_rows, extremes(tile.rows, weights, plays & (groups >= 0), -jnp.inf))

        cost = cost_of(lax.stop_gradient(problem))
        extras = in_layout(cost, total.groups), in_layout(cost, lax.stop_gradient(total.weights).astype(cost.dtype))
        of_columns, (of_rows, weights) = Tiling(cost, extras).fold(visit, problem.source > 0, largest=True)
        fixed, masses, groups = [], [], []
        for side, (last, first) in zip(sides_of(problem), (of_rows.T, of_columns.T), strict=True):
            fixed.append(jnp.all((last < 0) | ((last == -first) & side.exact)))
            groups.append(last.clip(-1))
            by_group = Axis(jnp.where(last < 0, total.count, last), jnp.array(True), total.count + 1)
            masses.append(by_group.sum(side.mass.astype(cost.dtype))[:-1])

        highest, lowest = weights[:, 0].max(), -weights[:, 1].max()
        offset, spread = highest / 2 + lowest / 2, highest - lowest
        # Beyond the second bound, the rounding of the bounds themselves hides where in the spread they lie.
        pays = (abs(offset) > 4 * spread) & (abs(offset) * jnp.finfo(cost.dtype).eps < spread / 50)
        offset = jnp.where(pays & (fixed[0] | fixed[1]), offset, 0)
        groups = [jnp.where(used, each, -1) for used, each in zip((fixed[0], ~fixed[0]), groups, strict=True)]
        return cls(offset, offset * jnp.where(fixed[0], masses[0], masses[1]), (groups[0], groups[1]))

    def applied_to(self, total: Any) -> Total:
        changes = dict.fromkeys(BOUNDS, self.sums) | {"weights": self.offset}
        given = {name: value for name in changes if (value := getattr(total, name)) is not None}
        return altered(total, **{name: _minus(value, changes[name]) for name, value in given.items()})

    def shift(self, potential: Array, side: int) -> Array:
        """What the offset adds to each pair of a source (side 0) or a target, under these potentials of the groups."""
        spread = potential.at[self.groups[side]].get(mode="fill", fill_value=0, wrap_negative_indices=False)
        return self.offset.astype(spread.dtype) * jnp.where(jnp.isfinite(spread), spread, 0)


def _minus(value: Array, change: Array) -> Array:
    """In the wider dtype, so that the digits which the offset took come back."""
    dtype = working_dtype(value, change)
    return value.astype(dtype) - change.astype(dtype)


def centred(problem: Problem, init: Any) -> tuple[Problem, Any, dict[int, Centring]]:
    totals = dict(enumerate(problem.totals or ()))
    centrings = {
        index: Centring.of(problem, total) for index, total in totals.items() if getattr(total.weights, "ndim", 0)
    }
    for index, centring in centrings.items():
        totals[index] = centring.applied_to(totals[index])
        init = init and (init[0] + centring.shift(init[1][index], 1), init[1])
    return altered(problem, totals=tuple(totals.values()) or None), init, centrings


def restored(problem: Problem, solution: Solution, centrings: dict[int, Centring]) -> Solution:
    """The solution of the problem as it was given."""
    (source, target), sums = sides_of(problem), list(solution.totals)
    f, g, shares = solution.source_potential, solution.target_potential, target.mass / target.mass.sum()
    for index, centring in centrings.items():
        of_sources, of_targets = (centring.shift(solution.total_potentials[index], side) for side in (0, 1))
        level = jnp.where(source.all_exact & target.all_exact, shares, 0).astype(g.dtype) @ of_targets
        f, g, sums[index] = f - (of_sources + level), g - (of_targets - level), sums[index] + centring.sums
    return dataclasses.replace(solution, source_potential=f, target_potential=g, totals=tuple(sums))
