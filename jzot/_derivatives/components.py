"""The connected components of the pairs that carry mass."""

import jax.numpy as jnp
from jax import Array, lax
from jax.tree_util import Partial

from jzot._costs import Cost, Entries, Pair


def components(cost: Cost, kernel: Entries, open_targets: Array) -> tuple[Array, Array]:
    """A label for each source and each target: the index of the last target in its component."""

    def through_pairs(sources: Array | None, targets: Array | None) -> Entries:
        return Entries(Partial(_label, kernel.function), (kernel.sources, sources), (kernel.targets, targets))

    def spread(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        labels, _ = carry
        sources = cost.row_max(through_pairs(None, labels), 0)
        reached = jnp.maximum(labels, cost.column_max(through_pairs(sources, None), 0))
        # Handing each find to the label's owner, then following owners, crosses a long chain in few passes.
        merged = _follow(reached.at[labels].max(reached))
        single = jnp.all((merged == merged.max(where=open_targets, initial=0)) | ~open_targets)
        return merged, jnp.any(merged != labels) & ~single

    start = jnp.arange(len(open_targets), dtype=jnp.int32)
    labels, _ = lax.while_loop(lambda carry: carry[1], spread, (start, jnp.array(True)))
    return cost.row_max(through_pairs(None, labels), 0), labels


def _follow(owners: Array) -> Array:
    return lax.while_loop(lambda owners: jnp.any(owners[owners] != owners), lambda owners: owners[owners], owners)


def _label(kernel: Partial, pair: Pair, source: tuple, target: tuple) -> Array:
    label = target[1] if source[1] is None else source[1]
    return jnp.where(kernel(pair, source[0], target[0]) > 0, label, 0)
