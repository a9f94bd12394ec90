"""How the added cost changes from one round to the next.

The plain step closes the gap, so that the added cost is the gradient at the last plan (Peyré, Cuturi and Solomon,
2016). That descends if the quadratic term is concave, as it is for Euclidean distances between exact marginals.
Otherwise it may have to be shortened. Near an optimum it is mixed with earlier moves.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jzot._gromov.conjugate import History, mix, no_history, remembered
from jzot._gromov.linearised import Linearised, is_inert
from jzot._gromov.support import inner
from jzot._tools.control import ratio

_MIX_BELOW = 0.1  # a residual. Above it the steps choose among the local optima, and are left plain
_LONGEST_MIX, _ON_ANY_PAIR = 0.5, 10  # in epsilons; the first as a root mean square over the mass


class Stride(NamedTuple):
    history: History
    length: Array  # of the plain step, at most 1
    reach: Array  # the longest mix that is trusted

    @classmethod
    def first(cls, plan: Array) -> "Stride":
        return cls(no_history(plan), *(jnp.asarray(value, plan.dtype) for value in (1, _LONGEST_MIX)))

    def step(self, point: Linearised, epsilon: Array) -> tuple[Array, Array]:
        """The change of the added cost, and the size of the mix in it."""
        extra = mix(self.history, point.gap, self.length) / epsilon
        size = jnp.sqrt(ratio(inner(point.plan * extra, extra), point.plan.sum()))
        mixed = jnp.where((point.residual < _MIX_BELOW) & (size > 0), jnp.minimum(size, self.reach), 0)
        extra = jnp.where(mixed > 0, extra * ratio(mixed, size), 0).clip(-_ON_ANY_PAIR, _ON_ANY_PAIR)
        return self.length * point.gap + epsilon * extra, mixed

    def after(self, old: Linearised, new: Linearised, mixed: Array, accepted: Array, count: Array) -> "Stride":
        """What the round of this `count` has taught. That of -1 only finds the first plan."""
        cost, gap, plan = new.added - old.added, new.gap - old.gap, new.plan - old.plan
        # A long mix that failed still tells the curvature, which along a flat valley is slow to learn again.
        telling = accepted | ((mixed > 3 * old.residual) & jnp.isfinite(new.solution.objective))
        inert = is_inert(old, new)
        history = remembered(self.history, cost, gap, plan, telling & ~inert & (count >= 0), count)

        # A whole step is kept until it overshoots by half, so that a concave term follows the plain iteration's path.
        best = ratio(-inner(cost, plan), inner(gap, plan))
        heeded = (count >= 0) & (best > 0) & (best < jnp.where(self.length < 1, 1, 2 / 3))
        length = jnp.minimum(1.1 * self.length, jnp.where(heeded, best, 1))
        length = jnp.where(accepted, length, jnp.where(mixed > 0, self.length, self.length / 2))
        return Stride(
            history,
            jnp.where(inert, (4 * self.length).clip(max=1), length),
            jnp.where(accepted, (1.5 * self.reach).clip(max=_LONGEST_MIX), jnp.where(mixed > 0, mixed / 2, self.reach)),
        )
