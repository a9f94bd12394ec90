"""Proof, inside the compiled loop, that no plan exists.

When exact sources cannot fit, the potentials of the overloaded targets sink without end. Sorting the targets by
potential therefore lines up the bottleneck, and Hall's condition can be tested on every leading set at once.
"""

import jax.numpy as jnp
from jax import Array

from jzot import _arrays
from jzot._costs import Entries
from jzot._frame import Frame, is_allowed
from jzot._pytrees import when
from jzot._setup import Setup


def proves_infeasible(setup: Setup, frame: Frame, tol: Array) -> Array:
    """Whether some set of targets shows that every plan misses the constraints by more than `tol`."""
    source, target = setup.source, setup.target
    least = jnp.where(target.exact, target.mass, 0)
    most = jnp.where(target.exact, target.mass, jnp.exp(target.log_capacity))
    most = jnp.where(frame.target.open, most, 0)

    def test(_: Array) -> Array:
        order = jnp.argsort(frame.target.base).astype(jnp.int32)
        rank = jnp.zeros_like(order).at[order].set(jnp.arange(len(order), dtype=jnp.int32))
        last = setup.cost.row_max(Entries(_rank, frame.source, (frame.target, rank)), 0)

        def excess(confined: Array, room: Array, owed: Array) -> Array:
            """The sources confined to a set overfill it, or leave too little for the firm targets outside it."""
            return jnp.maximum(confined - room, confined + owed - source.mass.sum())

        confined = jnp.zeros_like(least).at[last].add(source.mass).cumsum()
        worst = excess(confined, most[order].cumsum(), least.sum() - least[order].cumsum()).argmax()
        # Running sums are too rough to convict, so the worst set is summed again.
        inside = rank <= worst
        proven = excess(source.mass.sum(where=last <= worst), most.sum(where=inside), least.sum(where=~inside))
        return jnp.maximum(proven, least.sum() - source.mass.sum()) > jnp.maximum(tol, _arrays.rounding(least))

    return when(source.exact & jnp.any(frame.target.open & (most < jnp.inf)), test, jnp.array(False))


def _rank(cost: Array, log_prior: Array, source: tuple, target: tuple) -> Array:
    return jnp.where(is_allowed(cost, source, target[0]), target[1], 0)  # type: ignore[arg-type]
