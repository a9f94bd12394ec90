"""All that the solver knows of a cost."""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import jax.numpy as jnp
from jax import Array

from jzot._tools.control import nan_if
from jzot._tools.precise import log


class Pair(NamedTuple):
    """What a cost holds for a pair. A forbidden one has a cost of `inf`."""

    cost: Array
    log_prior: Array
    known: Array | None = None  # the entry of the matrix that `Cost.knowing` was handed
    capacity: Array | None = None  # the most that the pair may carry, if the problem limits it

    @property
    def allowed(self) -> Array:
        return self.cost != jnp.inf


class Entries(NamedTuple):
    """A matrix over the pairs, entry by entry: `function(pair, sources[i], targets[j])`.

    `sources` and `targets` are pytrees of vectors.
    """

    function: Callable[[Pair, Any, Any], Array]
    sources: Any = None
    targets: Any = None


Weigh = Callable[[Array, Any], Array]


class Kernel(Protocol):
    """A matrix K, made ready for many products."""

    @property
    def values(self) -> Array | None:
        """The stored entries, in the form's own layout; None if it stores none."""

    def sweep(self, scaling: Array, weigh: Weigh, weights: Any, rough: bool = False) -> tuple[Array, ...]:
        """`rows = K @ scaling`, `u = weigh(rows, weights)` and `K.T @ u`, for an elementwise `weigh`.

        `rough` lets a form skip the care that long float32 sums need.
        """

    def gram(self, weights: Array) -> Array:
        """`K.T @ diag(weights) @ K`."""


class Cost(Protocol):
    """A pytree that holds a cost with its mask and prior, and evaluates `Entries` over it."""

    @property
    def dtype(self) -> Any: ...

    @property
    def pair_count(self) -> int:
        """The pairs that a pass visits."""

    @property
    def capacity(self) -> Array | None:
        """The pairs' capacities, if they have any."""

    def well_formed(self) -> Array:
        """Whether the pairs themselves make sense, whatever their values."""

    def row_max(self, entries: Entries, initial: float) -> Array: ...

    def column_max(self, entries: Entries, initial: float) -> Array: ...

    def row_sum(self, entries: Entries) -> Any:
        """The sums of entries that are not negative. The function may return a tuple of them, to share one pass."""

    def column_sum(self, entries: Entries) -> Array: ...

    def total(self, entries: Entries) -> Array: ...

    def kernel(self, entries: Entries) -> Kernel: ...

    def knowing(self, kernel: Array | None) -> "Cost":
        """This cost with the `values` of a kernel, so that no later pass has to take their `exp` again."""

    def without_padding(self, sources: Array, targets: Array) -> "Cost":
        """For a caller that masks all but these: nothing that the others hold can then spoil a derivative."""

    def matrix(self, entries: Entries) -> Any:
        """The entries in the form that the user gets as a plan."""


def pairs(
    cost: Array, allowed: Array | None, prior: Array | None, capacity: Array | None, known: Array | None, dtype: Any
) -> Pair:
    """Fold the mask, and the zeros of the prior and of the capacity, into the cost."""
    cost = cost.astype(dtype)
    if capacity is not None:
        capacity = capacity.astype(dtype)
        capacity = jnp.broadcast_to(capacity, cost.shape) if capacity.ndim else capacity
        # A bad capacity counts as a bad cost, so it too does no harm on a pair that is forbidden.
        cost = jnp.where(capacity == 0, jnp.inf, cost) + (nan_if(~(capacity >= 0) & (cost != jnp.inf), dtype) - 1)
    if allowed is not None:
        cost = jnp.where(jnp.broadcast_to(allowed, cost.shape), cost, jnp.inf)
    if prior is None:
        return Pair(cost, jnp.zeros((), dtype), known, capacity)
    prior = jnp.broadcast_to(prior.astype(dtype), cost.shape)
    cost = jnp.where(prior == 0, jnp.inf, cost)
    # A bad prior gives NaN without passing through the log, whose derivative would spread it to the gradient.
    usable = (prior > 0) & (prior < jnp.inf)
    fault = nan_if(~usable & (cost != jnp.inf), dtype) - 1
    return Pair(cost, log(jnp.where(usable, prior, 1)) + fault, known, capacity)
