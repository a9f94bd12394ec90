"""Costs and weights that the problem's dtype cannot hold, such as 2**30 + 7 in float32.

The rounding of a cost does no harm if it is small beside epsilon, or the same on all large costs, or on pairs that the
plan leaves empty. A problem keeps one number for it, and only its solution tells the last.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jzot._inputs import arrays
from jzot._inputs.arrays import Numbers
from jzot._pairwise import Pairwise
from jzot._sparse import Sparse, exact_values
from jzot._tools.control import nan_if
from jzot._tools.pytrees import is_traced

_MOST_ROUNDING = 0.1  # of a cost, over epsilon
ROUNDED = (
    "cost is too large for {0}, which rounds pairs that the plan uses by over a tenth of epsilon. Subtract a common "
    "offset, give a forbidden pair a cost of inf, raise epsilon, or use a wider dtype than {0}."
)


def rounding_of(cost: Numbers | Sparse | Pairwise, dtype: np.dtype, epsilon: Numbers) -> Numbers | None:
    """How unequally the large costs are rounded. None for an ordinary cost, for which this takes a pass or two."""
    given = exact_values(cost) if isinstance(cost, Sparse) else cost
    if isinstance(given, Pairwise) or given.size < 2 or not arrays.is_finer(given, dtype):
        return None
    reach = 2 * _MOST_ROUNDING / float(np.finfo(dtype).eps)
    if is_traced(given) or arrays.is_scattered(given):
        losses, wide = _lost(given, dtype), jnp.abs(given.astype(dtype)) > reach
        most, least = jnp.max(losses, where=wide, initial=-np.inf), jnp.min(losses, where=wide, initial=np.inf)
        return (most - least).astype(dtype)
    given = arrays.on_host(given)
    with np.errstate(all="ignore"):
        low, high = (float(extreme.reduce(given, None)) for extreme in (np.fmin, np.fmax))
        high = high if high < np.inf else float(np.fmax.reduce(given * (given < np.inf), None))
        # Epsilon may be traced, or replaced later, so allow for any that is likely.
        large = reach * min(1, (high - low) / 1000, 1 if is_traced(epsilon) else abs(float(epsilon)))
        if not max(-low, high) > large:
            return None
        losses = _lost(given[(abs(given) > large) & (abs(given) <= np.finfo(dtype).max)], dtype)
    return np.asarray(np.ptp(losses), dtype) if (losses != losses[:1]).any() else None


def is_too_coarse(problem: Any, costs: Array) -> Array:
    """Which of these costs of a problem that has a `_rounding` have lost what its epsilon would tell apart."""
    return error_of(problem, costs) > _MOST_ROUNDING * problem.epsilon.astype(costs.dtype)


def error_of(problem: Any, costs: Any) -> Any:
    """At most. A `_rounding` of `inf` stands for integers that were not seen, of which the small ones are exact."""
    most = abs(costs) * (np.finfo(costs.dtype).eps / 2)
    return most.clip(max=problem._rounding.astype(costs.dtype)) * ((problem._rounding < np.inf) | (most > 1))


def held_weights(weights: Numbers, bounds: list[Numbers], count: int | None, dtype: np.dtype) -> Numbers:
    """A total's weights, unless an offset leaves this dtype too few digits for their differences, as with timestamps.

    That is an error, or NaN if they are traced.
    """
    if weights.size < 2 or not arrays.is_finer(weights, dtype):
        return weights
    if is_traced(weights):
        spread, lost = jnp.ptp(rounded := weights.astype(dtype)), jnp.abs(_lost(weights, dtype)).max()
        return rounded * nan_if((spread < 100 * lost) & (weights.max() > weights.min()), dtype)
    given = arrays.on_host(weights)
    if (given := given[np.isfinite(given) & (given != 0)]).size and _are_blurred(given, bounds, count, dtype):
        raise ValueError(
            f"The weights of a Total are about {given[0]:.3g}, so {dtype} would blur their differences. Subtract a "
            "common offset from them, and from each bound that offset times its group's mass. Or use a wider dtype."
        )
    return weights


def _are_blurred(weights: np.ndarray, bounds: list[Numbers], count: int | None, dtype: np.dtype) -> bool:
    """Whether their rounding, or that of the bounds, is over a hundredth of their differences."""
    spread, size = weights.max().item() - weights.min().item(), abs(float(weights[0]))
    if not 0 < 4 * spread < size:
        return False
    lost = np.abs(_lost(weights, dtype)).max()
    if (weights != np.floor(weights)).any():
        return bool(1e-8 * size < spread < 100 * lost)  # any closer, and they are meant to be equal
    limits = np.hstack([0.0, *(arrays.on_host(bound) for bound in bounds if not is_traced(bound))])
    limits = limits[(limits != 0) & (abs(limits) < np.finfo(dtype).max)]
    # One of several groups may hold only neighbours.
    step = np.median(np.diff(np.unique(weights))) if lost and count != 1 else spread
    return bool(step < 100 * lost or spread < 100 * size * np.abs(_lost(limits, dtype) / limits).max(initial=0))


def _lost(given: Any, dtype: np.dtype) -> Numbers:
    """Without its last 11 bits, an integer is exact in the default float of NumPy or JAX, whichever holds it."""
    last = given & 2047 if given.dtype.kind in "iu" else np.float64(0)
    return (given - last).astype(float) - given.astype(dtype).astype(float) + last.astype(float)
