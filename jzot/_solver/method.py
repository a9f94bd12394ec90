"""What a method is: a rule for the next offset, with a memory of its own."""

from typing import Any, NamedTuple

from jax import Array

from jzot._problem import Problem
from jzot._solver.dual.function import Dual
from jzot._solver.state import Phase, State
from jzot._solver.verdict.stopping import Goal


class Turn(NamedTuple):
    """What the driver shows a method. Except in `start`, `state.point` has just been evaluated."""

    problem: Problem
    dual: Dual
    state: State
    goal: Goal


class Method:
    """A subclass needs only `propose`. That is also called for a solve that is done, and then not heeded."""

    levelled = True  # whether its points are measured at their best level
    certifies = True  # whether each new frame is tried as a proof that no plan exists
    strides = True  # whether an accelerator may take several steps before it tests its loop

    def start(self, turn: Turn) -> Any:
        """The memory at `turn.state.offset`, in a new frame: any pytree of arrays."""
        return None

    def review(self, turn: Turn, memory: Any) -> Array | Phase:
        """DESCEND to accept the point, RETREAT to reject it, ABSORB to ask for a new frame, or HAND_OVER to give up."""
        return Phase.DESCEND

    def propose(self, turn: Turn, memory: Any) -> tuple[Array, Any, Array | int]:
        """The next offset, the new memory, and any sweeps that it took. At RETREAT, the point is the rejected one."""
        raise NotImplementedError

    def run(self, driver: Any, carry: Any) -> Any:
        """The whole solve, for a method that does more between frames than the driver does."""
        return driver.run(self, carry)

    def opening(self, problem: Problem) -> "Method | None":
        """A first part that is often enough. An eager call compiles the rest only if that part ends STALLED."""
        return None
