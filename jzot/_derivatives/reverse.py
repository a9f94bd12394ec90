"""The custom VJP: the transpose of a JVP rule, with all the work left to the backward pass."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero, custom_vjp_primal_tree_values

from jzot._solver.dual.rows import Shift
from jzot._solver.dual.setup import Setup
from jzot._tools.sharding import varying_axes

Rule = Callable[[Any, Any], Shift]  # of a setup, and of the point at which derivatives are taken


def reversed_rule(function: Rule) -> Rule:
    def remember(*arguments: Any) -> tuple[Shift, Any]:
        setup, footing = custom_vjp_primal_tree_values(arguments)
        # JAX keeps one tree of residuals for every use of a trace, so only a shape can tell which leaves are moved.
        marks = [jnp.zeros((0, int(leaf.perturbed))) for leaf in jax.tree.leaves(arguments[0])]
        return function(setup, footing), (marks, setup, footing)

    def pull_back(saved: Any, cotangent: Shift) -> tuple[Setup, None]:
        marks, setup, footing = saved
        leaves, structure = jax.tree.flatten(setup)
        moved = [leaf if mark.shape[1] else None for leaf, mark in zip(leaves, marks, strict=True)]

        def of_moved(moved: list[Array | None]) -> Shift:
            merged = (old if new is None else new for new, old in zip(moved, leaves, strict=True))
            return function(jax.tree.unflatten(structure, merged), footing)

        def scaled_back(slope: Array) -> Array:
            return slope if slope.dtype == jax.dtypes.float0 else (slope * size).astype(slope.dtype)

        value, pull = jax.vjp(of_moved, moved)
        cotangent = jax.tree.map(
            lambda side, zero: jnp.zeros_like(zero) if type(side) is SymbolicZero else side, cotangent, value
        )
        # The kernel's scalings take up much of the dtype's range, so the scale of the loss is kept apart.
        size = _size(lax.stop_gradient(cotangent), jax.tree.leaves(moved))
        (slopes,) = pull(Shift(*(side / size for side in cotangent)))
        return jax.tree.unflatten(structure, jax.tree.map(scaled_back, slopes)), None

    reverse = jax.custom_vjp(lambda setup, footing: function(setup, footing))
    reverse.defvjp(remember, pull_back, symbolic_zeros=True)
    return reverse


def _size(cotangent: Shift, moved: list[Array]) -> Array:
    size = jnp.maximum(*(abs(side).max() for side in cotangent))
    size = jnp.where((size > jnp.finfo(size.dtype).tiny) & (size < 1 / jnp.finfo(size.dtype).tiny), size, 1)
    # The devices of a `shard_map` add up their slopes in what they share, so they must then agree on the scale.
    shared = frozenset().union(*(varying_axes(size) - varying_axes(leaf) for leaf in moved))
    return lax.pmax(size, tuple(shared)) if shared else size
