"""The updates within one frame: evaluate a trial offset, keep it if it is progress, propose the next."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jzot._solver.dual import Dual, Point, Sweep, reach
from jzot._solver.marginal import Marginal
from jzot._solver.newton import Prediction


class Tally(NamedTuple):
    """The sweeps so far, and the least residual at this temperature, to tell slow progress from none."""

    iterations: Array
    best: Array
    best_at: Array

    def noting(self, residual: Array) -> "Tally":
        better = residual < 0.99 * self.best
        return Tally(
            self.iterations, jnp.where(better, residual, self.best), jnp.where(better, self.iterations, self.best_at)
        )

    @property
    def stalled(self) -> Array:
        # Above the noise of rounding, a flat residual only means that the potentials are still on their way.
        at_noise = self.best < 1000 * jnp.finfo(self.best.dtype).eps
        return at_noise & (self.iterations - self.best_at > 20 + self.best_at // 4)


class Descent(NamedTuple):
    point: Point  # the last trial that held
    proposal: Array
    prediction: Prediction
    tally: Tally
    settled: Array
    drifted: Array
    finished: Array


def precise_range(target: Marginal) -> Array:
    """Beyond this, an offset has too few digits left for the kernel or, divided by gamma, for the demand."""
    return 2 * reach(target.mass.dtype) * jnp.where(target.gamma > 0, jnp.minimum(1, target.gamma), 1)


def descend(
    dual: Dual,
    offset: Array,
    tally: Tally,
    *,
    accelerate: bool,
    shortfall: Callable[[Point], Array],
    tol: Array,
    limit: Array,
    report: Callable[[Array, Array], None],
) -> Descent:
    """Update from `offset` until `shortfall` is at most `tol`, the frame stops serving, or the sweeps reach `limit`.

    The evaluation of `offset` itself is not counted, so that one iteration of a plain method is one update.
    """

    def update(state: Descent) -> Descent:
        trial, prediction = dual.evaluate(state.proposal), state.prediction
        held = ~trial.drifted
        if accelerate:
            held &= prediction.holds(dual, state.point, trial, state.tally.best)
        point = jax.tree.map(lambda new, old: jnp.where(held, new, old), trial, state.point)
        tally = state.tally.noting(point.residual)
        report(tally.iterations, point.residual)

        settled = held & (shortfall(point) <= tol)
        imprecise = jnp.any(abs(point.offset) > precise_range(dual.target))
        finished = trial.drifted | (held & (settled | imprecise | tally.stalled | (tally.iterations >= limit)))
        sweeps = jnp.int32(0)
        if accelerate:
            # From a cold start, a plain step gains nearly as much as a predicted one, for half the sweeps.
            cold = (tally.iterations == 0) & (point.residual > 0.25)
            budget = jnp.where(finished | cold, 0, limit - tally.iterations)
            prediction, sweeps = prediction.revised(dual, point, held, tol / shortfall(point), budget)
        tally = tally._replace(iterations=tally.iterations + jnp.where(finished, 0, sweeps + 1))
        proposal = point.offset + dual.step(point, prediction.relief)
        return Descent(point, proposal, prediction, tally, settled & ~imprecise, trial.drifted, finished)

    rows, zeros, nan, no = dual.weights, jnp.zeros_like(offset), jnp.full((), jnp.nan, offset.dtype), jnp.array(False)
    nowhere = Point(offset, Sweep(rows, rows, zeros), nan, nan, zeros, zeros, zeros, nan)
    start = Descent(nowhere, offset, Prediction.none(offset), tally, no, no, no)
    return lax.while_loop(lambda state: ~state.finished, update, start)
