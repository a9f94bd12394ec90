"""Proof, inside the compiled loop, that no plan exists.

If the hard constraints cannot be met, the potentials run off along a direction in which the dual grows without bound.
By Farkas' lemma, any prices x for the sources and y for the targets prove it if

    sum(x * (least if x > 0 else most)) + sum(y * (least if y > 0 else most)) > sum(capacity * max(0, x[i] + y[j]))
"""

import jax.numpy as jnp
from jax import Array
from jax.tree_util import Partial

from jzot._costs import Entries, Pair
from jzot._inputs import arrays
from jzot._solver.dual.frame import Absorbed, Frame, in_play
from jzot._solver.dual.function import EACH_TOTAL
from jzot._solver.dual.marginal import Marginal
from jzot._solver.dual.setup import Setup
from jzot._tools.control import reduce_together, when


def proves_infeasible(setup: Setup, frame: Frame, tol: Array, rounded: Array) -> Array:
    """Whether the frame's potentials show that every plan misses the hard constraints by more than `tol` permits.

    They are taken as prices as they are or, if `rounded`, as 0 but for the largest, which can prove a small bottleneck.
    """
    source, target = (
        side._replace(open=side.open & end.open) for side, end in zip((setup.source, setup.target), frame, strict=True)
    )

    def test(_: Array) -> Array:
        cost, tolerance = setup.cost, jnp.maximum(tol, arrays.rounding(target.mass))
        prices = _signed(target, frame.target.base)
        if source.gamma is not None:
            # A source without a bound can supply any total over a pair without a capacity.
            unbounded = frame.source._replace(base=(source.most == jnp.inf).astype(prices.dtype))
            supplied = cost.column_max(Entries(Partial(_source_price), unbounded, frame.target), -jnp.inf) > 0
            prices = jnp.where(supplied, jnp.minimum(prices, 0), prices)
        (largest,) = reduce_together(maxima=[abs(prices)])

        def scaled(prices: Array) -> Array:
            prices = prices / jnp.where(largest > 0, largest, 1)
            return jnp.where(rounded, jnp.round(prices), prices)

        targets = frame.target._replace(base=scaled(prices))
        answers = -cost.row_max(Entries(Partial(_target_price), frame.source, targets), -jnp.inf)
        carried = jnp.zeros_like(tolerance)
        if setup.limits_pairs:
            answers = jnp.minimum(answers, _signed(source, scaled(-frame.source.base)))
            sources = frame.source._replace(base=answers)
            carried = cost.total(Entries(Partial(_carried), sources, targets)) / setup.unit
        shipped, received = _worth(source, answers), _worth(target, targets.base)
        of_sources, size, total = reduce_together([shipped, abs(shipped), source.mass])
        of_targets, other_size = reduce_together([received, abs(received)])
        size += other_size
        margin = jnp.maximum(tolerance * jnp.minimum(total, EACH_TOTAL * size), arrays.rounding(target.mass) * size)
        return of_sources + of_targets - carried > margin

    # It takes hard constraints on both sides, or on the pairs, to rule out every plan.
    hard = [side.exact.any() | side.limited for side in (source, target)]
    return when((hard[0] & hard[1]) | setup.limits_pairs, test, jnp.array(False))


def _signed(side: Marginal, prices: Array) -> Array:
    """A floor alone gives a price one sign, and a capacity alone the other."""
    return jnp.where(side.open & jnp.where(prices > 0, side.least > 0, side.most < jnp.inf), prices, 0)


def _worth(side: Marginal, prices: Array) -> Array:
    prices = jnp.where(side.open, prices, 0)
    return prices * jnp.where(prices >= 0, side.least, side.most)


def _unlimited(pair: Pair, source: Absorbed, target: Absorbed) -> Array:
    return in_play(pair, source, target) & (True if pair.capacity is None else pair.capacity == jnp.inf)


def _source_price(pair: Pair, source: Absorbed, target: Absorbed) -> Array:
    return jnp.where(_unlimited(pair, source, target), source.base, -jnp.inf)


def _target_price(pair: Pair, source: Absorbed, target: Absorbed) -> Array:
    return jnp.where(_unlimited(pair, source, target), target.base, -jnp.inf)


def _carried(pair: Pair, source: Absorbed, target: Absorbed) -> Array:
    assert pair.capacity is not None
    limited = in_play(pair, source, target) & ~_unlimited(pair, source, target)
    return jnp.where(limited, pair.capacity, 0) * jnp.where(limited, jnp.maximum(0, source.base + target.base), 0)
