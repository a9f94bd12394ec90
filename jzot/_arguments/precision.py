"""Costs that the problem's dtype cannot hold, such as 2**30 + 7 in float32.

Rounding does no harm if it is small beside epsilon, or the same on all large costs, or on pairs that the plan leaves
empty. A problem keeps one number for it, and only its solution tells the last.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jzot._inputs import arrays
from jzot._inputs.arrays import Numbers
from jzot._pairwise import Pairwise
from jzot._sparse import Sparse, exact_values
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
    error = jnp.minimum(abs(costs) * jnp.finfo(costs.dtype).eps / 2, problem._rounding.astype(costs.dtype))
    return error > _MOST_ROUNDING * problem.epsilon.astype(costs.dtype)


def rests_on_rounding(problem: Any, plan: Any) -> Array:
    """Whether such costs carry over a thousandth of the plan."""
    costs, masses = (each.values if isinstance(each, Sparse) else each for each in (problem.cost, plan))
    return masses.sum(where=is_too_coarse(problem, costs.astype(masses.dtype))) > masses.sum() / 1000


def _lost(given: Any, dtype: np.dtype) -> Numbers:
    """Without its last 11 bits, an integer is exact in the default float of NumPy or JAX, whichever holds it."""
    last = given & 2047 if given.dtype.kind in "iu" else np.float64(0)
    return (given - last).astype(float) - given.astype(dtype).astype(float) + last.astype(float)
