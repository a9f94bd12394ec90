"""A subsample of the points."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jzot._costs.blocks import Blocks
from jzot._costs.ranking import quick_top_k
from jzot._costs.storing import all_costs
from jzot._solver.dual.marginal import Marginal
from jzot._solver.dual.setup import Setup

# Irrational steps suit any order of the points. The sides have their own, or clouds that are paired by their order
# would keep their pairs, and pass for sharper and easier than they are.
_SOURCE_STEP, _TARGET_STEP = (5**0.5 - 1) / 2, 2**0.5 - 1


class Subsample(NamedTuple):
    points: Array  # their indices
    weights: Array  # how many points each stands for

    @classmethod
    def of(cls, side: Marginal, size: int, step: float) -> "Subsample":
        """By priority sampling again, which keeps all heavy points."""
        steps = jnp.arange(1, len(side.mass) + 1, dtype=jnp.uint32) * np.uint32(int(step * 2**32) | 1)
        mass = jnp.where(side.open, side.mass, 0)
        keys = (mass / mass.max()).astype(jnp.float32) / (steps.astype(jnp.float32) / 2.0**32)
        keys, index = quick_top_k(keys, size + 1)
        kept = mass[index[:-1]]
        weights = jnp.where(kept > 0, jnp.maximum(1, keys[-1].astype(kept.dtype) * mass.max() / kept), 1)
        return cls(index[:-1], weights * (mass.sum() / (weights * kept).sum()))

    def take(self, tree: Any) -> Any:
        return jax.tree.map(lambda leaf: leaf[self.points] if leaf.ndim else leaf, tree)

    def marginal(self, side: Marginal) -> Marginal:
        return scaled(self.take(side), self.weights)


def scaled(side: Marginal, factors: Array) -> Marginal:
    """With its masses and limits times these."""
    floor, capacity = (None if limit is None else limit * factors for limit in (side.floor, side.capacity))
    return Marginal.of(side.mass * factors, side.gamma, floor, capacity)._replace(open=side.open)


def thinned_sources(setup: Setup, size: int) -> Subsample:
    """About so many, as they must split evenly among the devices."""
    cost: Any = setup.cost
    devices = Blocks.of(jax.tree.leaves(cost.x)[0], 1).devices
    return Subsample.of(setup.source, max(min(size, cost.shape[0] - 1) // devices, 1) * devices, _SOURCE_STEP)


def thinned(setup: Setup, size: int) -> tuple[Subsample, Subsample, Array]:
    """About so many sources and targets, and their costs. A bad one is forbidden here, and found by a full pass."""
    sources = thinned_sources(setup, size)
    targets = Subsample.of(setup.target, min(size, len(setup.target.mass) - 1), _TARGET_STEP)
    costs = all_costs(cost_between(setup, sources.points, targets.points))
    usable = sources.take(setup.source.open)[:, None] & targets.take(setup.target.open)[None] & jnp.isfinite(costs)
    return sources, targets, jnp.where(usable, costs, jnp.inf)


def cost_between(setup: Setup, sources: Array | None = None, targets: Array | None = None) -> Any:
    """The pairwise cost of the points with these indices. A side without any is left whole."""

    def chosen(points: Any, index: Array | None) -> Any:
        return points if index is None else jax.tree.map(lambda leaf: leaf[index], points)

    cost: Any = setup.cost
    return dataclasses.replace(cost, x=chosen(cost.x, sources), y=chosen(cost.y, targets))
