"""Costs that the problem's dtype cannot hold, such as 2**30 + 7 in float32.

Rounding does no harm if it is small beside epsilon, or the same on all large costs, or on pairs that no plan needs.
"""

from typing import Any

import chex
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jzot._inputs import arrays
from jzot._inputs.arrays import Numbers
from jzot._inputs.sides import ARGUMENTS
from jzot._pairwise import Pairwise
from jzot._sparse import Sparse, exact_values
from jzot._tools.pytrees import concrete, is_traced
from jzot._tools.sharding import with_automatic_axes

_MOST_ROUNDING = 0.1  # of a cost, over epsilon


def rounding_of(cost: Numbers | Sparse | Pairwise, dtype: np.dtype, epsilon: Numbers) -> Numbers | None:
    """What each cost loses in this dtype. None for an ordinary cost, for which this takes a pass or two."""
    given = exact_values(cost) if isinstance(cost, Sparse) else cost
    if isinstance(given, Pairwise) or given.size < 2 or not arrays.is_finer(given, dtype):
        return None
    if is_traced(given) or arrays.is_scattered(given):
        return _lost(given, dtype).astype(dtype)
    given = arrays.on_host(given)
    with np.errstate(all="ignore"):
        low, high = (float(extreme.reduce(given, None)) for extreme in (np.fmin, np.fmax))
        high = high if high < np.inf else float(np.fmax.reduce(given * (given < np.inf), None))
        # Epsilon may be traced, or replaced later, so allow for any that is likely.
        large = _reach(dtype) * min(1, (high - low) / 1000, _known(epsilon) or 1)
        if not max(-low, high) > large:
            return None
        losses = _lost(given[(abs(given) > large) & (abs(given) <= np.finfo(dtype).max)], dtype)
        if not (losses != losses[:1]).any():
            return None
        # Only their differences count, and those must keep their own digits.
        return np.nan_to_num(_lost(given, dtype) - losses[0], posinf=0, neginf=0).astype(dtype)


def check_rounding(problem: Any, lost: Numbers) -> Array | None:
    """Raise a ValueError if rounding could change the plan. If that is traced, return the pairs at fault."""
    if isinstance(lost, np.ndarray) and np.ptp(lost) <= _MOST_ROUNDING * _known(problem.epsilon):
        return None
    problem = concrete(problem) or problem
    if isinstance(lost, Array) or is_traced(problem):
        faults = with_automatic_axes(_at_fault, lost, lambda rows, _: rows)(*jax.lax.stop_gradient((problem, lost)))
    else:
        faults = _at_fault(problem, lost, np)
    if not is_traced(faults) and faults.any():
        wider = ", or use float64: jax.config.update('jax_enable_x64', True)" if lost.dtype == np.float32 else ""
        raise ValueError(
            f"cost is too large for {lost.dtype}, which rounds pairs that the plan needs by over a tenth of epsilon. "
            f"Subtract a common offset, give a forbidden pair a cost of inf, raise epsilon{wider}."
        )
    return faults if is_traced(faults) else None


def _at_fault(problem: Any, lost: Any, xp: Any = jnp) -> Any:
    def read(name: str, absent: float = 1) -> Any:
        return xp.asarray(absent if (value := getattr(problem, name)) is None else value, lost.dtype)

    cost, reach, epsilon = problem.cost, _reach(lost.dtype), abs(read("epsilon"))
    values = xp.asarray(cost.values if isinstance(cost, Sparse) else cost)
    chex.assert_equal_shape([values, lost])
    allowed, least, most = values < np.inf, [], []
    for name in ("allowed", "prior", "pair_capacity"):
        allowed &= xp.broadcast_to(read(name), values.shape) != 0
    for axis, (mass, gamma, floor, capacity) in enumerate(ARGUMENTS.values()):
        # A penalty that could outweigh a large cost is as good as exact.
        exact = (100 * read(gamma) > reach) | (read(mass) == 0)
        least.append(xp.where(exact, read(mass), read(floor, 0)))
        most.append(xp.where(exact, read(mass), read(capacity, np.inf)))
        allowed &= _at_pairs(most[axis], cost, axis) > 0

    small = allowed & (abs(values) <= reach * epsilon)
    short = [_runs_short(xp, cost, small, axis, least[axis], most[1 - axis]) for axis in (0, 1)]
    used = allowed & ~small & (short[0] | short[1] | (bool(problem.totals) & ~small.any()) | (values < 0))
    return used & (lost - xp.where(used, lost, np.inf).min() > _MOST_ROUNDING * epsilon)


def _runs_short(xp: Any, cost: Any, pairs: Any, axis: int, least: Any, most: Any) -> Any:
    """Whether some entries of a side must have more than these pairs' other ends can.

    This is Hall's condition, for the entry with the fewest pairs, then the two with the fewest, and so on.
    """
    order = xp.argsort(_reduced("sum", pairs.astype(int), cost, axis))
    ranks = xp.where(pairs, _at_pairs(xp.argsort(order), cost, axis), len(least))
    first = _reduced("min", ranks, cost, 1 - axis)  # the rank from which each of the other ends is in reach
    room = xp.pad(xp.cumsum(most[xp.argsort(first)], dtype=float), (1, 0))
    reached = room[xp.searchsorted(xp.sort(first), xp.arange(len(least)), side="right")]
    return (xp.minimum(xp.cumsum(least[order], dtype=float), room[-1]) > 1.0001 * reached).any()


def _at_pairs(vector: Any, cost: Any, axis: int) -> Any:
    if isinstance(cost, Sparse):
        return vector.take((cost.rows, cost.cols)[axis], mode="clip")
    return vector[None] if axis else vector[:, None]


def _reduced(kind: str, integers: Any, cost: Any, axis: int) -> Any:
    """The "sum" or the "min" over the pairs of each source (axis 0) or target (axis 1)."""
    if not isinstance(cost, Sparse):
        return getattr(integers, kind)(axis=1 - axis)
    ends, size = (cost.rows, cost.cols)[axis], cost.shape[axis]
    if not isinstance(integers, np.ndarray):
        return getattr(jax.ops, f"segment_{kind}")(integers, ends, size)
    ufunc, start = (np.add, 0) if kind == "sum" else (np.minimum, max(cost.shape))
    ufunc.at(reduced := np.full(size, start), np.asarray(ends).clip(0, size - 1), integers)
    return reduced


def _lost(given: Any, dtype: np.dtype) -> Numbers:
    """Without its last 11 bits, an integer is exact in the default float of NumPy or JAX, whichever holds it."""
    last = given & 2047 if given.dtype.kind in "iu" else np.float64(0)
    return (given - last).astype(float) - given.astype(dtype).astype(float) + last.astype(float)


def _reach(dtype: np.dtype) -> float:
    """How many times epsilon a cost may be before its rounding can be too much."""
    return 2 * _MOST_ROUNDING / float(np.finfo(dtype).eps)


def _known(epsilon: Numbers) -> float:
    """0 if it is traced."""
    return 0 if is_traced(epsilon) else abs(float(epsilon))
