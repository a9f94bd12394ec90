"""Each row's best potential, given the rest of its pairs' exponents."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jzot._costs.tiles import Tile
from jzot._inputs import arrays
from jzot._solver.dual.marginal import Marginal
from jzot._solver.dual.roots import Filling, model_root
from jzot._tools.control import active, repeat
from jzot._tools.precise import exp, log
from jzot._tools.sharding import varying_like
from jzot._totals.loads import Limits

_MOST_PASSES = 100


class Bracket(NamedTuple):
    offset: Array
    below: Array
    above: Array
    stride: Array  # how far to go where the model has no root
    miss: Array
    passes: Array
    running: Array


def row_offsets(tile: Tile, logs: Array, limits: Limits, source: Marginal, absorbed: Array, guess: Array) -> Array:
    """What to add to each row of exponents. A row's potential is that plus what has been `absorbed`."""

    def measure(offset: Array) -> Filling:
        holds, held = limits.held(moved := logs + tile.rows.spread(offset))
        free = jnp.where(holds, -jnp.inf, moved)
        peak = tile.rows.max(free, -jnp.inf)
        peak = jnp.where(peak > -jnp.inf, peak, 0)
        log_free = peak + log(tile.rows.sum(exp(free - tile.rows.spread(peak))))
        return Filling(offset, log(tile.rows.sum(held) / limits.unit), log_free)

    if limits.floor is None and limits.capacity is None:
        log_total = measure(jnp.zeros_like(guess)).log_free
        return source.step(absorbed, jnp.where(log_total > -jnp.inf, log_total, 0))

    eps = jnp.finfo(guess.dtype).eps

    def narrow(search: Bracket) -> Bracket:
        """The model of `roots.py` is exact until a pair meets a limit. With floors it can overshoot either way."""
        filling, offset = measure(search.offset), search.offset
        usable = source.open & jnp.isfinite(filling.log_total)
        potential, log_total = absorbed + offset, jnp.where(usable, filling.log_total, 0)
        plain = jnp.where(usable, source.step(potential, log_total), 0)
        below, above = jnp.where(plain > 0, offset, search.below), jnp.where(plain < 0, offset, search.above)
        move = model_root(source, potential, filling)
        # No root is nearer than the plain step.
        flat = ~(jnp.isfinite(move) & (move * jnp.sign(plain) > abs(plain) / 2))
        trial = offset + jnp.where(flat, jnp.sign(plain) * jnp.maximum(abs(plain), search.stride), move)
        bracketed = jnp.isfinite(below) & jnp.isfinite(above)
        middle = jnp.where(bracketed, below, offset) / 2 + jnp.where(bracketed, above, offset) / 2
        trial = jnp.where((trial > below) & (trial < above), trial, middle)

        counted = source.pinned(potential, log_total).slack * potential
        noise = 2 * eps * (2 + abs(log_total) + jnp.minimum(abs(offset), 16) + abs(counted))
        exhausted = (trial == offset) | (above - below <= 4 * eps * abs(offset))
        swings = (abs(plain) < 16 * noise) & (abs(plain) >= search.miss)
        # The limits of a row's pairs may add up to its mass but for rounding.
        spent = (filling.log_free == -jnp.inf) & (abs(plain) < arrays.rounding(guess)) & flat
        unsolved = (abs(plain) > noise) & ~(exhausted | swings | spent)
        passes = search.passes + active(search.running).astype(jnp.int32)
        running = search.running & unsolved.any() & (passes < _MOST_PASSES)
        stride = jnp.where(flat, jnp.minimum(4 * search.stride, 1 / eps), 0.25)
        return Bracket(jnp.where(unsolved & running, trial, offset), below, above, stride, abs(plain), passes, running)

    guess, far = jnp.where(jnp.isfinite(guess), guess, 0), jnp.full_like(guess, jnp.inf)
    start = Bracket(guess, -far, far, jnp.full_like(guess, 0.25), far, jnp.int32(0), jnp.array(True))
    return repeat(lambda search: search.running, narrow, varying_like(start, (logs, source, absorbed, guess))).offset
