"""The gauge: potentials that can shift together, the targets' up and the sources' down, with no effect on the plan.

With exact rows, that holds for each connected component whose targets all yield alike. If they yield little or not at
all, the shift makes the derivative's system singular or nearly so. It is taken out of the system, and put back here.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.tree_util import Partial

from jzot._costs import Entries, Pair
from jzot._solver.dual.marginal import Marginal, log_or_zero
from jzot._solver.dual.response import Response
from jzot._solver.dual.rows import Shift
from jzot._solver.methods.newton.groups import roots
from jzot._tools.control import repeat
from jzot._tools.precise import exp
from jzot._tools.sharding import varying_like


class Gauge(NamedTuple):
    source_labels: Array  # each source's component, or -1
    labels: Array  # each target's: the index of the last target in it
    floating: Array  # the targets whose component can shift

    @classmethod
    def of(cls, response: Response, source: Marginal, target: Marginal, firm_alike: Array) -> "Gauge":
        """For pinned marginals. `firm_alike` says that the targets that are not exact share one large gamma."""
        source_labels, labels = _components(response, source.open, target.open)
        gauge = cls(source_labels, labels, target.open)

        def none(flags: Array) -> Array:
            return gauge.sum((flags & target.open).astype(jnp.int32)) == 0

        floating = none(~target.exact) | (firm_alike & none(target.exact))
        if source.gamma is not None:
            floating &= gauge.sum_of_sources((source.open & ~source.exact).astype(jnp.int32)) == 0
        return gauge._replace(floating=floating & target.open & (gauge.sum(response.column) > 0))

    def sum(self, values: Array) -> Array:
        """For each target, the sum over the targets of its component."""
        return jax.ops.segment_sum(values, self.labels, len(self.labels))[self.labels]

    def sum_of_sources(self, values: Array) -> Array:
        return jax.ops.segment_sum(values, self.source_labels, len(self.labels))[self.labels]

    def ratio(self, values: Array, totals: Array) -> Array:
        """Each floating component's sum of values over its total; 0 elsewhere."""
        return jnp.where(self.floating, self.sum(values) / jnp.where(self.floating, totals, 1), 0)

    def mean(self, values: Array, weights: Array) -> Array:
        return self.ratio(weights * values, self.sum(weights))

    def level(self, source: Marginal, target: Marginal, potential: Array) -> Shift:
        """The shift of each floating component at which its targets ask for what its sources ship.

        For exact targets any would do; this is the limit as gamma grows, a weighted mean potential of 0.
        """
        demand = exp(jnp.where(self.floating, target.log_mass - potential * target.inverse_gamma, -jnp.inf))
        yielding = self.floating & ~target.exact
        supply = jnp.where(yielding, self.sum_of_sources(source.mass), 1)
        level = target.finite_gamma * log_or_zero(self.ratio(demand, supply), yielding)
        level = jnp.where(target.exact, -self.mean(potential, demand), level)
        return Shift(jnp.where(self.source_labels >= 0, -level[self.source_labels], 0), level)


class NoGauge(NamedTuple):
    """For a problem in which nothing floats, so that its components need not be found."""

    def sum(self, values: Array) -> Array:
        return values

    def ratio(self, values: Array, totals: Array) -> Array:
        return jnp.zeros_like(values)

    def mean(self, values: Array, weights: Array) -> Array:
        return jnp.zeros_like(values)

    def level(self, source: Marginal, target: Marginal, potential: Array) -> Shift:
        return varying_like(Shift(jnp.zeros_like(source.mass), jnp.zeros_like(potential)), potential)


def _components(response: Response, open_sources: Array, open_targets: Array) -> tuple[Array, Array]:
    """The connected components of the pairs whose mass can change."""
    cost, links = response.cost, response.links

    def through_pairs(sources: Array, targets: Array) -> Entries:
        ends = (links.sources, open_sources, sources), (links.targets, open_targets, targets)
        return Entries(Partial(_label, links.function), *ends)

    def of_sources(labels: Array) -> Array:
        return cost.row_max(through_pairs(jnp.full(len(open_sources), -1, jnp.int32), labels), -1)

    def spread(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        labels, _ = carry
        reached = jnp.maximum(labels, cost.column_max(through_pairs(of_sources(labels), labels), -1))
        # Handing each find to the label's owner, then following owners, crosses a long chain in few passes.
        merged = roots(reached.at[labels].max(reached))
        single = jnp.all((merged == merged.max(where=open_targets, initial=0)) | ~open_targets)
        return merged, jnp.any(merged != labels) & ~single

    start = jnp.arange(len(open_targets), dtype=jnp.int32), jnp.array(True)
    labels, _ = repeat(lambda carry: carry[1], spread, varying_like(start, response.sums))
    return of_sources(labels), labels


def _label(is_link: Partial, pair: Pair, source: tuple, target: tuple) -> Array:
    linked = is_link(pair, source[0], target[0]) & source[1] & target[1]
    return jnp.where(linked, jnp.maximum(source[2], target[2]), -1)
