"""The acceleration of the d-update.

The plain update is slow because the rows answer each move and undo most of it. Their answer is predicted here by
conjugate gradients, and the same rule is handed the predicted totals. That is a damped Newton step. With the
prediction scaled down to nothing it is the plain update again, which never fails.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jzot._solver.dual import Dual, Point
from jzot._solver.krylov import conjugate_gradients

_FORCING = 0.1
_MOST_SWEEPS = 200
_MOST_RETREATS = 4


class Prediction(NamedTuple):
    """The fall of the log column totals that the next step counts on, and how far such predictions are trusted."""

    relief: Array
    length: Array  # the most that the relief moves a potential; 0 for a plain step
    retreats: Array
    damping: Array
    radius: Array

    @classmethod
    def none(cls, offset: Array) -> "Prediction":
        zero = jnp.zeros((), offset.dtype)
        return cls(jnp.zeros_like(offset), zero, jnp.int32(0), zero + 0.4, zero + 4)

    def holds(self, dual: Dual, start: Point, trial: Point, best: Array) -> Array:
        """Whether the trial is progress. Halving the best residual is proof enough, and spares a log for each row."""
        noise = 4 * jnp.finfo(best.dtype).eps
        obvious = (self.length == 0) | (trial.residual < best / 2)
        return lax.cond(obvious, lambda: jnp.array(True), lambda: dual.rise(start, trial) <= noise)

    def revised(
        self, dual: Dual, point: Point, held: Array, needed: Array, budget: Array
    ) -> tuple["Prediction", Array]:
        """A new prediction if the last trial held, else a quarter of this one; and the sweeps used, below `budget`.

        `needed` is the factor by which the error must still fall, beyond which precision is wasted.
        """
        trusted = held & (self.retreats == 0)
        damping = jnp.clip(self.damping * jnp.where(trusted, 0.25, jnp.where(held, 1, 4)), 1e-8, 1e4)
        grown = jnp.clip(jnp.where(trusted, 2 * self.length, 0), self.radius, dual.reach / 2)
        radius = jnp.where(held, grown, jnp.maximum(1, self.length / 4))

        step, slope = dual.step(point), dual.slope(point)
        if dual.levelled:
            step = step - jnp.sum(point.share * step)
        kept = 1 - jnp.clip(damping * jnp.minimum(1, point.residual), 4 * jnp.finfo(step.dtype).eps, 0.5)
        relief, length, sweeps, _ = conjugate_gradients(
            dual.response(point).of_move,
            kept * slope,
            point.share,
            step,
            tolerance=jnp.maximum(_FORCING, needed / 2),
            max_sweeps=jnp.where(held, jnp.minimum(_MOST_SWEEPS, budget - 2), 0),
            radius=radius,
        )
        relief, length = jnp.where(held, kept * relief, self.relief), jnp.where(held, length, self.length)
        retreats = jnp.where(held, 0, self.retreats + 1)
        # The last sweep of the budget goes to a plain step, so that the loop ends on a point that holds.
        plain = (retreats == _MOST_RETREATS) | (budget <= 1) | ~jnp.isfinite(length)
        factor = jnp.where(held, jnp.minimum(1, radius / length), 0.25)
        relief, length = jnp.where(plain, 0, factor * relief), jnp.where(plain, 0, factor * length)
        return Prediction(relief, length, retreats, damping, radius), sweeps
