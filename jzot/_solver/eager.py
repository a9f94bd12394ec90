"""Sparing an eager call the wait for a compilation.

A plain mistake is named before anything is compiled. A small problem is padded with masses of 0 to one of a few
standard shapes, so that a new shape rarely needs a new program. And the heavy part of a method is compiled only
for a problem that needs it.
"""

import dataclasses
import functools
from collections.abc import Callable, Hashable
from typing import Any, ClassVar, TypeVar

import jax
import numpy as np
from jax import Array, lax
from jax.extend.core import get_opaque_trace_state

from jzot._costs.forms import cropped_plan, pad, padded_cost
from jzot._faults.checks import check_plain_mistakes
from jzot._inputs.sides import ARGUMENTS
from jzot._problem import Problem
from jzot._solution import Solution, Status
from jzot._solver.method import Method
from jzot._tools.pytrees import altered, concrete, is_traced

# A shape gets a program of its own once padding has cost as much time as that takes to compile. If only the opening
# has to be compiled, it is enough that a loop seems to have settled on the shape.
_MOST_PADDED_CALLS, _MOST_IN_A_ROW = 2000, 32

Run = Callable[[Problem, Any, Method], Solution]
T = TypeVar("T")
with jax.ensure_compile_time_eval():
    _UNTRANSFORMED = get_opaque_trace_state()


def is_eager() -> bool:
    """Inside `jit`, even an operation on concrete values gives a tracer."""
    return get_opaque_trace_state() == _UNTRANSFORMED or not is_traced(lax.stop_gradient(np.float32(0)))


@dataclasses.dataclass
class Seen:
    """What is known of the calls with one signature."""

    calls: int = 0  # after the first, a mistake costs no compilation either way
    in_a_row: int = 0
    pads: bool = True
    hard: bool = False  # whether one has needed more than the opening, so that the whole method is compiled anyway
    latest: ClassVar["Seen | None"] = None

    def count(self) -> None:
        self.calls, self.in_a_row, Seen.latest = self.calls + 1, self.in_a_row * (Seen.latest is self) + 1, self
        self.pads &= self.calls <= _MOST_PADDED_CALLS and (self.hard or self.in_a_row <= _MOST_IN_A_ROW)

    def run(self, run: Callable[[Method], T], method: Method, opening: Method | None) -> T:
        """`run(opening)` if that is enough, and otherwise `run(method)`. The result has the `status` of its solves."""
        if opening is not None and not self.hard:
            result: Any = run(opening)
            self.hard = Status.STALLED in np.asarray(result.status).ravel().tolist()
            if not self.hard:
                return result
        return run(method)


@functools.lru_cache(maxsize=1024)
def _seen(*signature: Hashable) -> Seen:
    return Seen()


def seen_with(key: Hashable, arrays: list[Any]) -> Seen:
    return _seen(key, *[(array.shape, array.dtype) for array in arrays])


def eagerly(run: Run, problem: Problem, init: Any, method: Method, opening: Method | None) -> Solution:
    """`run(problem, init, method)`, outside `jit`. The `opening` is a part of that method which may be enough."""
    leaves = jax.tree.leaves((problem, init))
    if is_traced(leaves):
        # The values are known under `grad`, but not under `vmap`.
        if (values := concrete((problem, init))) is not None:
            check_plain_mistakes(*values)
        return run(problem, init, method)
    seen = seen_with(method, leaves)
    if not seen.calls:
        check_plain_mistakes(problem, init)
    seen.count()
    # Arrays that the user has placed on devices stay there.
    movable = seen.pads and not any(getattr(leaf, "committed", False) for leaf in leaves)
    padded, start = (_padded(problem, init) if movable else None) or (problem, init)
    solution = seen.run(functools.partial(run, padded, start), method, opening)
    return solution if padded is problem else _cropped(problem, solution)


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
