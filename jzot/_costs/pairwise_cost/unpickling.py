"""Recognising a pickled pairwise plan by what it computes.

Its cost function is traced again, and the trace differs with the versions of JAX and jzot, as does the list of numbers
that it reads. The plan is the same if its rows and columns have the sums that they had.
"""

import dataclasses
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jzot._costs.pairwise_cost.fingerprint import Fingerprint
from jzot._costs.pairwise_cost.program import Program, Retraced


def recognised(plan: Any, totals: Any) -> Any:
    """The cost of a plan that has just been loaded, whose program is `Retraced`. Older pickles have no `totals`."""
    retraced: Any = plan.cost.program
    candidates = list(_candidates(plan, retraced))
    if totals is None and candidates and retraced.digest == retraced.program.fingerprint.digest:
        return candidates[0]
    for cost in candidates:
        found = dataclasses.replace(plan, cost=cost).totals()
        if _ships_its_unit(plan, found[0]) if totals is None else all(map(_agree, found, totals)):
            return cost
    if totals is None and candidates:
        return dataclasses.replace(candidates[0], program=dataclasses.replace(retraced.program, unchecked=True))
    # The rest of the solution is still good, so the error waits until the plan is used.
    lost = dataclasses.replace(retraced.program, fingerprint=Fingerprint("", (object(),)), jaxpr=None)
    return dataclasses.replace(plan.cost, program=lost)


def _candidates(plan: Any, retraced: Retraced) -> Iterator[Any]:
    """The cost with as many of its pickled constants as still fit: all, the arrays, or the weights alone."""
    program: Program = retraced.program
    pickled, fresh, kinds = plan.cost.constants, retraced.constants, program.inputs[0]
    weights = sum(type(constant) is jax.ShapeDtypeStruct for constant in fresh)
    counts = {len(fresh) - program.scalars, weights, *([len(fresh)] if len(fresh) == len(pickled) else [])}
    for count in sorted((count for count in counts if count <= len(pickled)), reverse=True):
        anew = [jnp.broadcast_to(each, plan.batch + np.shape(each)) for each in fresh[: len(fresh) - count]]
        constants = [*anew, *pickled[len(pickled) - count :]]
        if all(np.shape(each) == plan.batch + kind.shape for each, kind in zip(constants, kinds, strict=True)):
            dtype = jax.dtypes.canonicalize_dtype(plan.dtype)
            yield dataclasses.replace(plan.cost, program=program, constants=constants, dtype=dtype)


def _ships_its_unit(plan: Any, rows: np.ndarray) -> bool:
    """With exact sources, the last factor of a plan's entries is their total."""
    return _agree(rows.sum(-1, keepdims=True), np.asarray(plan.entries.function.args[-1])[..., None])


def _agree(found: np.ndarray, wanted: Any) -> bool:
    """Another trace rounds the costs otherwise, and a small epsilon magnifies that. A plan of NaN has no totals.

    A plan's logarithm has none in the rows and columns of forbidden pairs.
    """
    found, wanted = (np.where(each == -np.inf, 0, each) for each in (found, np.asarray(wanted)))
    bound = np.finfo(found.dtype).eps ** (1 / 3) * abs(wanted).sum(-1)
    return bool(np.all((abs(found - wanted).sum(-1) <= bound) | (np.isnan(bound) & np.isnan(found).any(-1))))
