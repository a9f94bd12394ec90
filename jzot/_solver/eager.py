"""Sparing an eager call the wait for a compilation.

A plain mistake is named before anything is compiled. A small problem is padded with masses of 0 to one of a few
standard shapes, so that a new shape rarely needs a new program.
"""

import functools
from collections.abc import Callable, Hashable
from typing import Any

import jax
import numpy as np
from jax import Array

from jzot._costs.forms import cropped_plan, pad, padded_cost
from jzot._inputs.faults import check_plain_mistakes
from jzot._inputs.sides import ARGUMENTS
from jzot._problem import Problem
from jzot._solution import Solution
from jzot._tools.pytrees import altered, concrete, is_traced

# By then, padding has cost about as much time as a program for the shape itself takes to compile.
_MOST_PADDED_CALLS = 2000


def eagerly(
    run: Callable[[Problem, Any], Solution], problem: Problem, init: Array | None, options: Hashable
) -> Solution:
    """`run(problem, init)`, outside `jit`."""
    leaves = jax.tree.leaves((problem, init))
    if is_traced(leaves):
        # The values are known under `grad`, but not under `vmap`.
        if (values := concrete((problem, init))) is not None:
            check_plain_mistakes(*values)
        return run(problem, init)
    calls = _calls(options, *((leaf.shape, leaf.dtype) for leaf in leaves))
    if not calls[0]:
        check_plain_mistakes(problem, init)
    calls[0] += 1
    # Arrays that the user has placed on devices stay there.
    movable = calls[0] <= _MOST_PADDED_CALLS and not any(getattr(leaf, "committed", False) for leaf in leaves)
    standard = _padded(problem, init) if movable else None
    return run(problem, init) if standard is None else _cropped(problem, run(*standard))


@functools.lru_cache(maxsize=1024)
def _calls(*signature: Hashable) -> list[int]:
    """A counter for problems with this signature. After the first, a mistake costs no compilation either way."""
    return [0]


def _padded(problem: Problem, init: Array | None) -> tuple[Problem, np.ndarray | None] | None:
    """A concrete problem and its start in a standard shape, or None if they are large."""
    if (standard := padded_cost(problem)) is None:
        return None
    shape, changes = standard
    for names, size, larger in zip(ARGUMENTS.values(), problem.shape, shape, strict=True):
        vectors = {name: array for name in names if np.ndim(array := getattr(problem, name))}
        changes |= {name: pad(array, (size,), (larger,)) for name, array in vectors.items()}
    return altered(problem, **changes), None if init is None else pad(init, init.shape, shape[1:])


def _cropped(problem: Problem, solution: Solution) -> Solution:
    """The problem's solution, from that of its padded copy. Slicing on the device would compile for each shape."""
    parts = {"plan": cropped_plan(problem, solution.plan)}
    for side, size in zip(ARGUMENTS, problem.shape, strict=True):
        parts |= {
            name: np.asarray(getattr(solution, name))[:size] for name in (f"{side}_marginal", f"{side}_potential")
        }
    return altered(solution, **jax.device_put(parts))
