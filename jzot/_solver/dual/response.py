"""How the column totals respond to a move of the target potentials, once the rows have answered it."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jzot._costs import Cost, Entries, Kernel


class Response(NamedTuple):
    """P: when the target potentials move by z, the log column totals move by z - P z.

        P z = fixed * z + K' (weights * K (v * z)) / sums

    where `u[i] * K[i, j] * v[j]` is the part of the plan that is not held by a pair's capacity. P is self-adjoint in
    the product weighted by the column totals, `v * sums`, and its eigenvalues lie from 0 to 1. Newton's method and the
    derivatives both solve with `I - slope * P`.
    """

    cost: Cost
    entries: Entries  # of K
    links: Entries  # whether a pair's mass can change, even if its entry of K underflows
    kernel: Kernel
    row_scaling: Array  # u
    scaling: Array  # v
    sums: Array
    weights: Array
    yielding: Array | None  # the part of a change in its sum that each row lets stand; None if all are exact
    fixed: Array | None  # the part of each column that lies on full pairs; None without capacities on pairs

    @property
    def column(self) -> Array:
        return self.scaling * self.sums

    def __call__(self, move: Array) -> Array:
        return self.of_scaling(self.scaling * move, move)

    def of_scaling(self, change: Array, move: Array) -> Array:
        """P move, given `change = v * move`, which can be finite where v underflows."""
        answer = self.kernel.sweep(change, jnp.multiply, self.weights, rough=True)[-1] / self.sums
        return answer if self.fixed is None else answer + self.fixed * move

    def leak(self) -> Array:
        """1 - P 1, without the cancellation."""
        if self.yielding is None:
            return jnp.zeros_like(self.sums)
        weights = self.row_scaling * self.yielding
        return self.kernel.sweep(self.scaling, lambda _, weights: weights, weights, rough=True)[-1] / self.sums

    def complement(self, gram: Array) -> Array:
        """I - P, from `K' diag(weights) K`. Its diagonal comes from its rows' sums, since 1 - P[j, j] would cancel."""
        others = gram * self.scaling[None, :] / self.sums[:, None] * (1 - jnp.eye(len(gram), dtype=gram.dtype))
        return jnp.diag(self.leak() + others.sum(axis=1)) - others
