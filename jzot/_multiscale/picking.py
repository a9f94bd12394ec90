"""One pass over all pairs, which picks a few for each source and each target.

It is priority sampling (Duffield, Lund and Thorup, 2007): rank the pairs by their mass over a uniform random number,
and keep the first. A pair whose mass is above the threshold, the best rank that is left out, is kept, and a
lighter one with a chance in proportion. So a sharp plan gives its largest entries, and a diffuse one a fair sample.

To rank a whole row would take several passes' time. So only the best of each small bucket takes part, which a plain
maximum finds, since a key ends in the bits of its place. A heavy pair is then lost if a better one shares its bucket.
"""

import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jzot._costs.blocks import Blocks, rows_per_block
from jzot._costs.ranking import quick_top_k
from jzot._costs.storing import all_costs
from jzot._multiscale.thinning import cost_between, thinned_sources
from jzot._solver.dual.setup import Setup
from jzot._tools.sharding import varying_like

PER_SOURCE, PER_TARGET = 64, 8
# Each source also gets pairs of ever lower rank, and a good one in each region of the targets. They keep a sparse
# problem's potentials from running far past the point where a pair that it lacks would take the mass.
FAR, REGIONS = 8, 12
_LANDMARKS, _CANDIDATES = 16, 32  # the sources that tell the regions apart, and the targets that are tried in each
_BUCKET_BITS, _ROW_BITS = 5, 7
_TARGET_BUCKETS = 4 * PER_TARGET
_FIRST, _LAST, _FORBIDDEN = 1e30, -1e30, -2e30  # keys
MOST_NOISE = 24 * math.log(2)


class Picks(NamedTuple):
    """Those of the sources, or of the targets, with one column for each."""

    partners: Array
    costs: Array
    threshold: Array


class Picked(NamedTuple):
    """A pair's log mass counts as `(potential[j] - cost - height[i]) / epsilon`."""

    sources: Picks
    targets: Picks
    height: Array


def pick(setup: Setup, potential: Array, seed: Array) -> Picked:
    """For the plan of these target potentials, in the cost's units. Bad costs come first, and forbidden pairs last."""
    cost: Any = setup.cost
    (m, n), x = cost.shape, jax.tree.leaves(cost.x)[0]
    local = m // Blocks.of(x, 1).devices
    blocks = Blocks.of(x, max(1, min(rows_per_block(n), 2**_ROW_BITS, local // _TARGET_BUCKETS)))
    order = _dealt(n, seed)
    present = (order < n) & setup.target.open[order.clip(max=n - 1)]
    real = jnp.where(present, order, lax.argmax(setup.target.open, 0, jnp.int32))  # a closed one may have any cost
    y, prices = jax.tree.map(lambda leaf: leaf[real.ravel()], (cost.y, potential))
    places = jnp.zeros(order.size, jnp.int32).at[order.ravel()].set(jnp.arange(order.size, dtype=jnp.int32))[:n]
    targets = Deal(
        order.clip(max=n - 1),
        present.ravel(),
        jnp.where(present.ravel(), prices, -jnp.inf),
        scrambled(order.ravel(), seed + 1) | 1,
        places[_regions(setup, potential, seed)],
    )

    def step(best: Best, inputs: Any) -> tuple[Best, Any]:
        turn, x, rows, weights = inputs
        costs = cost.program.blocks(cost.constants, x, y).astype(cost.dtype)
        keys, height = jax.vmap(lambda *block: _keys(targets, setup.epsilon, seed, *block))(costs, rows, weights)
        picks = jax.vmap(lambda *block: _of_sources(targets, seed + 3 + turn, *block))(keys, costs)
        return jax.vmap(lambda *block: _of_targets(turn, *block))(best, keys, costs, rows), (picks, height)

    x, rows = _spread(blocks, (cost.x, jnp.arange(m, dtype=jnp.int32)), repeat=True)
    weights = jnp.where(_spread(blocks, setup.source.open), _spread(blocks, _log_weights(setup)), -jnp.inf)
    shape = blocks.devices, min(_TARGET_BUCKETS, blocks.count), order.size
    none = Best(
        jnp.full(shape, -jnp.inf, jnp.float32), jnp.zeros(shape, jnp.int32), jnp.full(shape, jnp.inf, cost.dtype)
    )
    turns = jnp.arange(blocks.count, dtype=jnp.int32)
    best, of_rows = lax.scan(step, varying_like(none, (setup, potential)), (turns, x, rows, weights))
    sources, height = jax.tree.map(lambda leaf: _gathered(blocks, leaf), of_rows)
    best = jax.tree.map(lambda leaf: leaf.reshape(-1, order.size).T[places], best)
    keys, buckets = quick_top_k(best.keys, PER_TARGET + 1)
    partners, costs = (jnp.take_along_axis(leaf, buckets[:, :-1], axis=1) for leaf in best[1:])
    return jax.tree.map(jnp.transpose, Picked(sources, Picks(partners, costs, keys[:, -1]), height))


class Deal(NamedTuple):
    """The targets, in the order of a block's columns."""

    order: Array  # with a column for each bucket
    present: Array
    potential: Array
    noise: Array
    regions: Array  # with a row of columns for each


class Best(NamedTuple):
    """For each target, the best pair so far in each bucket of sources."""

    keys: Array
    sources: Array
    costs: Array


def scrambled(index: Array, seed: Array | int) -> Array:
    """32 bits that look random. JAX's own generator takes several times as long to compile."""
    bits = index.astype(jnp.uint32) + (jnp.asarray(seed).astype(jnp.uint32) + 1) * np.uint32(0x9E3779B9)
    for factor in (0x85EBCA6B, 0xC2B2AE35):
        bits = (bits ^ (bits >> 15)) * np.uint32(factor)
    return bits ^ (bits >> 16)


def _below(limit: int, index: Array, seed: Array) -> Array:
    return (scrambled(index, seed) % np.uint32(limit)).astype(jnp.int32)


def _dealt(n: int, seed: Array) -> Array:
    """The targets in buckets, and then some padding. Neighbours, on a grid too, share a bucket only by chance."""
    depth = min(max(n // 512, 1), 2**_BUCKET_BITS)
    width, layers = -(-n // depth), jnp.arange(depth, dtype=jnp.int32)[:, None]
    return layers * width + (jnp.arange(width, dtype=jnp.int32)[None] + _below(width, layers, seed)) % width


def _regions(setup: Setup, potential: Array, seed: Array) -> Array:
    """The targets in equal parts, sorted by the landmark that suits them best, and otherwise at random."""
    costs = all_costs(cost_between(setup, thinned_sources(setup, _LANDMARKS).points))
    gaps = jnp.where(jnp.isfinite(costs) & setup.target.open[None], potential[None] - costs, _LAST)
    landmarks = lax.argmax(gaps - gaps.max(axis=1, keepdims=True).clip(min=_LAST / 2), 0, jnp.uint32)
    order = jnp.argsort(landmarks << 20 | scrambled(jnp.arange(len(potential)), seed) >> 12)
    return order[: len(order) // REGIONS * REGIONS].reshape(REGIONS, -1)


def _spread(blocks: Blocks, tree: Any, repeat: bool = False) -> Any:
    """(rows, ...) to (count, devices, size, ...), with neighbours in different blocks."""

    def spread(leaf: Array) -> Array:
        return jnp.moveaxis(leaf.reshape(blocks.devices, blocks.size, blocks.count, *leaf.shape[3:]), 2, 0)

    return jax.tree.map(spread, blocks.split(tree, repeat))


def _gathered(blocks: Blocks, array: Array) -> Array:
    return blocks.merge(jnp.moveaxis(array, 0, 2))


def _log_weights(setup: Setup) -> Array:
    """Bounded, since a target's picks must come close to its largest entry of the kernel too."""
    logs = setup.source.log_mass
    return jnp.maximum(logs - logs.max(where=setup.source.open, initial=-jnp.inf), -10)


def _bits(array: Array) -> Array:
    return lax.bitcast_convert_type(array, jnp.int32)


def _keys(targets: Deal, epsilon: Array, seed: Array, costs: Array, rows: Array, weights: Array) -> tuple[Array, Array]:
    top = (targets.potential[None] - costs).max(axis=1)
    # With the same difference here, XLA would store it.
    logs = (weights[:, None] - (costs - targets.potential[None] + top[:, None]) * (1 / epsilon)).astype(jnp.float32)
    # The bits of a float are close enough to its logarithm.
    uniform = ((scrambled(rows, seed + 2) | 1)[:, None] * targets.noise[None] >> 8 | 1).astype(jnp.int32)
    noise = (_bits(jnp.float32(2**24)) - _bits(uniform.astype(jnp.float32))).astype(jnp.float32) * (math.log(2) / 2**23)
    # With the bits of its place, a key of 0 would be a subnormal number, which a device may flush.
    keys = jnp.where(costs > -jnp.inf, jnp.where(logs > _LAST, logs + noise + 1e-30, _LAST), _FIRST)
    keys = jnp.where((costs != jnp.inf) & targets.present[None] & (weights[:, None] > -jnp.inf), keys, _FORBIDDEN)
    layers = lax.broadcasted_iota(jnp.int32, targets.order.shape, 0).ravel()
    places = jnp.arange(len(rows), dtype=jnp.int32)[:, None] << _BUCKET_BITS | layers[None]
    keys = _bits(keys) & -(2 ** (_BUCKET_BITS + _ROW_BITS)) | places
    return lax.optimization_barrier(lax.bitcast_convert_type(keys, jnp.float32)), top - epsilon * weights


def _of_sources(targets: Deal, seed: Array, keys: Array, costs: Array) -> Picks:
    depth, width = targets.order.shape
    best = _largest(jnp.split(keys, depth, axis=1))
    first, buckets = quick_top_k(best, PER_SOURCE + 1)
    # The best of fewer buckets is further down the ranking.
    most = max(1, width // (2 * FAR))
    start, counts = _below(width - FAR * most + 1, seed, seed), np.geomspace(most, 1, FAR).round()
    window = lax.dynamic_slice_in_dim(best, start, FAR * most, axis=1).reshape(-1, FAR, most)
    window = jnp.where(np.arange(most)[None, None] < counts[None, :, None], window, -jnp.inf)
    far = start + most * jnp.arange(FAR, dtype=jnp.int32)[None] + lax.argmax(window, 2, jnp.int32)
    buckets = jnp.concatenate([buckets[:, :-1], far], axis=1)
    chosen = jnp.take_along_axis(best, buckets, axis=1)
    start = _below(targets.regions.shape[1] - _CANDIDATES + 1, seed + 1, seed)
    candidates = lax.dynamic_slice_in_dim(targets.regions, start, _CANDIDATES, axis=1)
    regional = candidates[jnp.arange(REGIONS)[None], lax.argmax(keys[:, candidates], 2, jnp.int32)]
    columns = jnp.concatenate([(_bits(chosen) & 2**_BUCKET_BITS - 1) * width + buckets, regional], axis=1)
    costs = jnp.where(targets.present[columns], jnp.take_along_axis(costs, columns, axis=1), jnp.inf)
    return Picks(targets.order.ravel()[columns], costs, first[:, -1])


def _of_targets(turn: Array, best: Best, keys: Array, costs: Array, rows: Array) -> Best:
    top, bucket = _largest(list(keys)), turn % len(best.keys)
    places = _bits(top) >> _BUCKET_BITS & 2**_ROW_BITS - 1
    new = Best(top, rows[places], jnp.take_along_axis(costs, places[None], axis=0, mode="promise_in_bounds")[0])
    better = top > best.keys[bucket]
    return jax.tree.map(
        lambda old, new: lax.dynamic_update_index_in_dim(old, jnp.where(better, new, old[bucket]), bucket, 0), best, new
    )


def _largest(arrays: list[Array]) -> Array:
    """On a CPU this is several times quicker than a reduction along any axis but the last."""
    return lax.optimization_barrier(functools.reduce(jnp.maximum, arrays))
