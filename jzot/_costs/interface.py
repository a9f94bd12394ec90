"""All that the solver knows of a cost."""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import jax.numpy as jnp
from jax import Array


class Entries(NamedTuple):
    """A matrix over the pairs, entry by entry: `function(cost, log_prior, sources[i], targets[j])`.

    `sources` and `targets` are pytrees of vectors. A forbidden pair arrives with a cost of `inf`.
    """

    function: Callable[[Array, Array, Any, Any], Array]
    sources: Any = None
    targets: Any = None


Weigh = Callable[[Array, Array], Array]


class Kernel(Protocol):
    """A matrix K, made ready for many products."""

    def sweep(self, scaling: Array, weigh: Weigh, weights: Array, rough: bool = False) -> tuple[Array, ...]:
        """`rows = K @ scaling`, `u = weigh(rows, weights)` and `K.T @ u`, for an elementwise `weigh`.

        `rough` lets a form skip the care that long float32 sums need.
        """

    def gram(self, weights: Array) -> Array:
        """`K.T @ diag(weights) @ K`."""


class Cost(Protocol):
    """A pytree that holds a cost with its mask and prior, and evaluates `Entries` over it."""

    @property
    def dtype(self) -> Any: ...

    def well_formed(self) -> Array:
        """Whether the pairs themselves make sense, whatever their values."""

    def row_max(self, entries: Entries, initial: float) -> Array: ...

    def column_max(self, entries: Entries, initial: float) -> Array: ...

    def total(self, entries: Entries) -> Array: ...

    def kernel(self, entries: Entries) -> Kernel: ...

    def matrix(self, entries: Entries) -> Any:
        """The entries in the form that the user gets as a plan."""


def forbid(cost: Array, allowed: Array | None, prior: Array | None, dtype: Any) -> tuple[Array, Array]:
    """The cost, `inf` on every forbidden pair, and the log of the prior, 0 there."""
    cost = cost.astype(dtype)
    if allowed is not None:
        cost = jnp.where(jnp.broadcast_to(allowed, cost.shape), cost, jnp.inf)
    if prior is None:
        return cost, jnp.zeros((), dtype)
    prior = jnp.broadcast_to(prior.astype(dtype), cost.shape)
    cost = jnp.where(prior == 0, jnp.inf, cost)
    # A bad prior gives NaN without passing through the log, whose derivative would spread it to the gradient.
    usable = (prior > 0) & (prior < jnp.inf)
    return cost, jnp.log(jnp.where(usable, prior, 1)) + jnp.where(usable | (cost == jnp.inf), 0, jnp.nan).astype(dtype)
