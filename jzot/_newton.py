"""The accelerated d-update.

The plain update is slow because the rows answer each move and undo most of it. This one predicts their answer by
conjugate gradients and hands the same rule the predicted totals. That is a damped Newton step, and with the
prediction scaled down to nothing it is the plain update again, which never fails.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jzot._dual import Dual, Point, reach
from jzot._krylov import conjugate_gradients

_FORCING = 0.1
_MOST_SWEEPS = 200
_MOST_RETREATS = 4
_FIRST_RADIUS = 4.0


class Trust(NamedTuple):
    """How far the prediction is believed."""

    damping: Array
    radius: Array

    @classmethod
    def initial(cls, dtype: jnp.dtype) -> "Trust":
        return cls(jnp.array(0.1, dtype), jnp.array(_FIRST_RADIUS, dtype))


def accelerated_update(
    dual: Dual, point: Point, trust: Trust, best: Array, tol: Array, budget: Array
) -> tuple[Point, Trust, Array]:
    """The next point, the new trust and the sweeps used, at most `budget`. `best` is the least residual so far."""
    dtype = point.offset.dtype
    step, slope = dual.step(point), dual.slope(point)
    if dual.levelled:
        step = step - jnp.sum(point.share * step)
    kept = 1 - jnp.clip(trust.damping * jnp.minimum(1, point.residual), 4 * jnp.finfo(dtype).eps, 0.5)
    relief, sweeps, _ = conjugate_gradients(
        dual.response(point),
        kept * slope,
        point.share,
        jnp.where(slope > 0, step, 0),
        tolerance=jnp.maximum(_FORCING, 0.5 * tol / point.residual),
        max_sweeps=jnp.minimum(_MOST_SWEEPS, budget - _MOST_RETREATS - 1),
        radius=trust.radius,
    )
    length = jnp.max(abs(slope * relief))
    relief = jnp.where(jnp.isfinite(length), kept * relief * jnp.minimum(1, trust.radius / length), 0)

    def attempt(carry: tuple[Point, Array, Array]) -> tuple[Point, Array, Array]:
        _, retreats, _ = carry
        plain = (retreats == _MOST_RETREATS) | (sweeps == 0)
        trial = dual.evaluate(
            point.offset + dual.step(point, jnp.where(plain, 0, relief / 4 ** retreats.astype(dtype)))
        )
        noise = 4 * jnp.finfo(dtype).eps
        # Halving the residual is proof enough, and spares a logarithm for each row.
        accepted = lax.cond(
            plain | (trial.residual < best / 2), lambda: jnp.array(True), lambda: dual.rise(point, trial) <= noise
        )
        return trial, retreats + 1, accepted

    trial, attempts, _ = lax.while_loop(lambda carry: ~carry[2], attempt, (point, jnp.int32(0), jnp.array(False)))
    retreat = 4 ** (attempts - 1).astype(dtype)
    trust = Trust(
        jnp.clip(jnp.where(attempts == 1, trust.damping / 4, trust.damping * retreat), 1e-8, 1e4),
        jnp.where(
            attempts == 1,
            jnp.clip(2 * jnp.minimum(length, trust.radius), trust.radius, reach(dtype) / 2),
            jnp.maximum(1, jnp.fmin(length, trust.radius) / retreat),
        ),
    )
    return trial, trust, sweeps + attempts
