"""A subsample of the points, and what a very small one tells about the problem."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import logsumexp

from jzot._costs.blocks import Blocks
from jzot._costs.ranking import quick_top_k
from jzot._costs.storing import all_costs
from jzot._multiscale.surrogate import scaled
from jzot._solver.dual.marginal import Marginal
from jzot._solver.dual.setup import Setup
from jzot._tools.precise import log
from jzot._tools.sharding import varying_like

_PROBE_POINTS, _PROBE_SWEEPS, _EASY_RESIDUAL = 256, 6, 3e-3


class Subsample(NamedTuple):
    points: Array  # their indices
    weights: Array  # how many points each stands for

    @classmethod
    def of(cls, side: Marginal, size: int) -> "Subsample":
        """By priority sampling again, which keeps all heavy points. Steps of the golden ratio suit any order."""
        steps = jnp.arange(1, len(side.mass) + 1, dtype=jnp.uint32) * np.uint32(0x9E3779B9)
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


def thinned(setup: Setup, size: int) -> tuple[Subsample, Subsample, Array]:
    """About so many sources and targets, and their costs. A bad one is forbidden here, and found by a full pass."""
    cost: Any = setup.cost
    (m, n), devices = cost.shape, Blocks.of(jax.tree.leaves(cost.x)[0], 1).devices
    sources = Subsample.of(setup.source, max(min(size, m - 1) // devices, 1) * devices)
    targets = Subsample.of(setup.target, min(size, n - 1))
    costs = all_costs(dataclasses.replace(cost, x=sources.take(cost.x), y=targets.take(cost.y)))
    usable = sources.take(setup.source.open)[:, None] & targets.take(setup.target.open)[None] & jnp.isfinite(costs)
    return sources, targets, jnp.where(usable, costs, jnp.inf)


class Probe(NamedTuple):
    hard: Array  # whether plain sweeps would take longer than sampling does
    spread: Array  # of the costs, and at least epsilon

    @classmethod
    def of(cls, setup: Setup) -> "Probe":
        """From a few d-updates, in logs."""
        sources, targets, costs = thinned(setup, _PROBE_POINTS)
        allowed = costs < jnp.inf
        spread = jnp.mean(abs(costs - jnp.mean(costs, where=allowed)), where=allowed)
        logs = log(sources.weights / setup.unit)[:, None] + log(targets.weights)[None] - costs / setup.epsilon
        source, target = sources.marginal(setup.source), targets.marginal(setup.target)
        source, target = source._replace(open=allowed.any(axis=1)), target._replace(open=allowed.any(axis=0))

        def update(_: Array, last: tuple[Array, Array]) -> tuple[Array, Array]:
            potential, _ = last
            rows = source.step(0.0, logsumexp(logs + potential[None], axis=1))
            columns = logsumexp(logs + rows[:, None], axis=0)
            new = target.step(0.0, columns)
            # A common change is left out, since the solver finds the level at once.
            shares, change = jax.nn.softmax(columns + new), new - potential
            return new, (shares * abs(change - (shares * change).sum())).sum()

        start = varying_like((jnp.zeros_like(target.mass), spread), setup)
        residual = lax.fori_loop(0, _PROBE_SWEEPS, update, start)[1]
        return cls(~(residual < _EASY_RESIDUAL), jnp.fmax(spread, setup.epsilon))
