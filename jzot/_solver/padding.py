"""Small eager problems are padded with masses of 0 to a few standard shapes, so that a new shape rarely compiles."""

import jax
import numpy as np
from jax import Array

from jzot._costs.forms import cropped_plan, pad, padded_cost
from jzot._inputs.sides import ARGUMENTS
from jzot._problem import Problem
from jzot._solution import Solution
from jzot._tools.pytrees import altered


def padded(problem: Problem, init: Array | None) -> tuple[Problem, np.ndarray | None] | None:
    """A concrete problem and its start in a standard shape, or None if they are large or the user has placed them."""
    if any(getattr(leaf, "committed", False) for leaf in jax.tree.leaves((problem, init))):
        return None
    if (standard := padded_cost(problem)) is None:
        return None
    shape, changes = standard
    for names, size in zip(ARGUMENTS.values(), shape, strict=True):
        given = {name: getattr(problem, name) for name in names}
        changes |= {name: pad(array, (size,)) for name, array in given.items() if array is not None and array.ndim}
    return altered(problem, **changes), None if init is None else pad(init, shape[1:])


def cropped(problem: Problem, solution: Solution) -> Solution:
    """The problem's solution, from that of its padded copy. Slicing on the device would compile for each shape."""
    parts = {"plan": cropped_plan(problem, solution.plan)}
    for side, size in zip(ARGUMENTS, problem.shape, strict=True):
        parts |= {
            name: np.asarray(getattr(solution, name))[:size] for name in (f"{side}_marginal", f"{side}_potential")
        }
    return altered(solution, **jax.device_put(parts))
