"""A sample of the pairs, weighted so that it stands for all of them."""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jzot._costs import SparseCost
from jzot._costs.sparse_cost import Axis
from jzot._multiscale.picking import FAR, MOST_NOISE, PER_SOURCE, PER_TARGET, REGIONS, pick, scrambled
from jzot._solver.dual.setup import Setup
from jzot._sparse import Sparse
from jzot._tools.control import choose
from jzot._tools.precise import exp

_RETAINED = 16, 4  # of an earlier sample, for each source and each target
_SPARE = 0.03  # the weight of a retained pair that has probably been picked already
# A far pair stands for about so many, as among duplicated points, but has at most this share of a picked one's mass.
_FAR_WEIGHT, _FAR_SHARE = 30, 0.1


def sample_size(m: int, n: int, retaining: bool = True) -> int:
    return m * (PER_SOURCE + FAR + REGIONS) + n * PER_TARGET + retaining * (m * _RETAINED[0] + n * _RETAINED[1])


class Sample(NamedTuple):
    """Pairs may repeat. A weight is a factor on the pair's mass."""

    rows: Array
    columns: Array
    costs: Array
    weights: Array | None

    @classmethod
    def empty(cls, setup: Setup, retaining: bool) -> "Sample":
        size, dtype = sample_size(*_shape(setup), retaining), setup.cost.dtype
        return cls(*_forbidden(size, *_shape(setup), dtype), jnp.ones(size, dtype))

    @classmethod
    def of(cls, setup: Setup, potential: Array, seed: Array, earlier: "Sample | None" = None) -> "Sample":
        """From the plan of these target potentials, with the best pairs of an earlier sample."""
        sources, targets, height = pick(setup, potential, seed)
        by_source, by_target = (jnp.indices(side.costs.shape, jnp.int32)[1] for side in (sources, targets))
        near, far = slice(PER_SOURCE), slice(PER_SOURCE, None)
        parts = [
            (by_source[near], sources.partners[near], sources.costs[near]),
            (targets.partners, by_target, targets.costs),
            (by_source[far], sources.partners[far], sources.costs[far]),
            *([] if earlier is None else earlier._best(potential, *_shape(setup))),
        ]
        rows, columns, costs = (jnp.concatenate([array.ravel() for array in part]) for part in zip(*parts, strict=True))

        logs = (potential[columns] - costs - height[rows]) / setup.epsilon
        thresholds = sources.threshold[rows], targets.threshold[columns]
        expected = sum(exp(jnp.clip(logs - threshold.astype(logs.dtype), -MOST_NOISE, 0)) for threshold in thresholds)
        index = jnp.arange(len(rows)) - by_target.size
        weights = jnp.select(
            [index < by_source[near].size, index < by_source.size],
            [1 / expected, 1 / (expected / _FAR_SHARE + 1 / _FAR_WEIGHT)],
            jnp.maximum(1 - expected, _SPARE),
        )
        return cls(rows, columns, costs, jnp.where(jnp.isfinite(weights), weights, 1))

    def _best(self, potential: Array, m: int, n: int) -> list[tuple[Array, Array, Array]]:
        """Those that carry most at this potential. Without them, each sample could undo what the last one taught."""
        gaps, index = potential[self.columns] - self.costs, jnp.arange(len(self.costs), dtype=jnp.int32)
        logs = gaps - _axis(self.rows, m).max(gaps, -jnp.inf)[self.rows]

        def best(own: Array, size: int, other: Array, count: int) -> tuple[Array, Array, Array]:
            slots = _axis((scrambled(other, 0) % count).astype(jnp.int32) * size + own, count * size)
            usable = jnp.where(logs > -jnp.inf, logs, -jnp.inf)
            chosen = slots.max(jnp.where(logs == slots.spread(slots.max(usable, -jnp.inf)), index, -1), -1)
            kept = self.rows[chosen], self.columns[chosen], self.costs[chosen]
            return choose((chosen >= 0) & (logs[chosen] > -jnp.inf), kept, _forbidden(len(chosen), m, n, logs.dtype))

        return [best(self.rows, m, self.columns, _RETAINED[0]), best(self.columns, n, self.rows, _RETAINED[1])]

    def standing_in(self, setup: Setup) -> Setup:
        """The setup with these pairs alone."""
        pairs = object.__new__(Sparse)
        vars(pairs).update(rows=self.rows, cols=self.columns, values=self.costs, shape=_shape(setup))
        return dataclasses.replace(setup, cost=SparseCost.of(pairs, None, self.weights, None, setup.cost.dtype))


def _forbidden(count: int, m: int, n: int, dtype: Any) -> tuple[Array, Array, Array]:
    """Pairs for empty slots. They lie all over, since sums into one place wait for each other."""
    index = jnp.arange(count, dtype=jnp.int32)
    return index % m, index % n, jnp.full(count, jnp.inf, dtype)


def _shape(setup: Setup) -> tuple[int, int]:
    return len(setup.source.mass), len(setup.target.mass)


def _axis(index: Array, size: int) -> Axis:
    return Axis(index, jnp.array(False), size)
