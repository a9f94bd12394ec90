"""The search for each row's potential when pairs have capacities.

If a row's potential moves by d while its full pairs stay full and the others stay free, its total becomes
`full + free * exp(d)`. That model is never below the true total, so its root is never beyond the true one. From below,
each pass therefore fills more pairs, and the search ends in a finite number of them.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jzot._solver.dual.marginal import Marginal
from jzot._tools.control import active, repeat
from jzot._tools.precise import exp, expm1, log, log_add
from jzot._tools.sharding import varying_like

_MOST_PASSES = 200
_NEWTON_STEPS = 8


class Filling(NamedTuple):
    """The rows' potentials, less what the frame has absorbed, and the logs of their mass on full and on other pairs."""

    offset: Array
    log_full: Array
    log_free: Array

    @property
    def log_total(self) -> Array:
        return log_add(self.log_full, self.log_free)


class RootSearch(NamedTuple):
    filling: Filling
    proposal: Array
    stride: Array  # how far to go down where the model has no root
    miss: Array
    passes: Array
    running: Array


def fill_rows(
    source: Marginal, absorbed: Array, measure: Callable[[Array], Filling], guess: Array
) -> tuple[Filling, Array, Array]:
    """The rows at their roots, the relative error that is left in each total, and the passes used."""
    eps = jnp.finfo(guess.dtype).eps

    def step(search: RootSearch) -> RootSearch:
        filling = measure(search.proposal)
        usable = source.open & jnp.isfinite(filling.log_total)
        potential, log_total = absorbed + filling.offset, jnp.where(usable, filling.log_total, 0)
        plain = jnp.where(usable, source.step(potential, log_total), 0)
        move = model_root(source, potential, filling)
        too_full = move == -jnp.inf
        move = jnp.where(too_full, jnp.minimum(plain, -search.stride), jnp.where(move < jnp.inf, move, 0))
        # The potential of a row that a limit holds can be huge, but has no part in its equation.
        counted = source.pinned(potential, log_total).slack * potential
        # A row that has strayed far has few digits left, but gets them back if it returns.
        size = jnp.minimum(abs(filling.offset), abs(filling.offset + move))
        noise = 2 * eps * (2 + abs(log_total) + size + abs(counted))
        # A long row's sum has more rounding than that, and would swing about its root for ever.
        swings = (abs(plain) < 16 * noise) & (abs(plain) >= search.miss)
        unsolved = (abs(plain) > noise) & (abs(move) > noise) & ~swings
        passes = search.passes + active(search.running).astype(jnp.int32)
        running = search.running & unsolved.any() & (passes < _MOST_PASSES)
        return RootSearch(
            filling,
            jnp.where(unsolved & running, filling.offset + move, filling.offset),
            jnp.where(too_full, 4 * search.stride, 0.25),
            abs(plain),
            passes,
            running,
        )

    guess = jnp.where(jnp.isfinite(guess), guess, 0)
    start = RootSearch(
        filling=Filling(guess, guess, guess),
        proposal=guess,
        stride=jnp.full_like(guess, 0.25),
        miss=jnp.full_like(guess, jnp.inf),
        passes=jnp.int32(0),
        running=jnp.array(True),
    )
    end = repeat(lambda search: search.running, step, varying_like(start, (source, absorbed, guess)))
    return end.filling, end.miss, end.passes


def model_root(source: Marginal, potential: Array, filling: Filling) -> Array:
    """The d at which the model meets the row's demand; infinite if no move is enough."""

    def to_reach(log_total: Array) -> Array:
        above = log_total > filling.log_full
        log_total = jnp.where(above, log_total, 0)
        rest = log_total + log(-expm1(jnp.where(above, filling.log_full - log_total, -1)))
        return jnp.where(above, rest - filling.log_free, -jnp.inf)

    move = to_reach(source.log_mass)
    if source.gamma is None:
        return move
    move = jnp.where(source.exact, move, _relaxed_root(source, potential, filling))
    least, most = (None if limit is None else to_reach(limit) for limit in source.log_limits)
    # A row whose pairs are all full has come as near to its floor as it can, which rounding may leave it short of.
    return jnp.clip(move, None if least is None else jnp.where(least < jnp.inf, least, 0), most)


def _relaxed_root(source: Marginal, potential: Array, filling: Filling) -> Array:
    """Newton's method on `pull * log(total / mass) + slack * potential`, which is convex, from above its root."""
    pull, slack = source.pull, jnp.where(source.exact, 1, source.slack)
    has_full, has_free = filling.log_full > -jnp.inf, filling.log_free > -jnp.inf

    def error(log_total: Array, used: Array) -> Array:
        return pull * (jnp.where(used, log_total, 0) - source.log_mass) + slack * potential

    # Either part alone makes a smaller total than both, and so a root that is further on.
    bound = jnp.minimum(
        jnp.where(has_full, -error(filling.log_full, has_full) / slack, jnp.inf),
        jnp.where(has_free, -error(filling.log_free, has_free) / (pull + slack), jnp.inf),
    )

    def improve(_: int, move: Array) -> Array:
        log_total = log_add(filling.log_full, filling.log_free + move)
        free_share = exp(filling.log_free + move - jnp.where(has_free, log_total, 0))
        excess = error(log_total, has_full | has_free) + slack * move
        return jnp.minimum(bound, move - excess / (pull * free_share + slack))

    return lax.fori_loop(0, _NEWTON_STEPS, improve, jnp.minimum(bound, 0))
