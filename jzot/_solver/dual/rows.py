"""What the dual needs of the rows: their best answer to given target potentials.

`scaled.py` answers in closed form, with two products of a stored kernel. `capped.py` answers when pairs have
capacities, by a root search in logs.
"""

from typing import Any, NamedTuple, Protocol

from jax import Array

from jzot._costs import Entries
from jzot._solver.dual.frame import Frame
from jzot._solver.dual.response import Response
from jzot._solver.dual.setup import Setup


class Answer(NamedTuple):
    sweep: Any  # what these rows need to remember of it
    column: Array  # the column totals, over exp(log_scale)
    log_column: Array  # their logs, which are finite even where they underflow
    log_scale: Array
    drifted: Array  # for each column, whether the frame has failed it or any row
    unmet: tuple[Array, Array] | None = None  # if rows can miss: by how much mass in all, and the worst relative miss
    extra_sweeps: Array | int = 0
    imprecise: Array | bool = False  # whether a row misses for want of digits that a new frame would give it


class Shift(NamedTuple):
    """A change of the potentials, in log units."""

    source: Array
    target: Array


class LocalPlan(Protocol):
    """A pytree that gives the plan near an optimum, as a differentiable function of the problem and the potentials."""

    def entries(self, setup: Setup, shift: Shift, unit: Array) -> Entries: ...

    def log_growth(self, setup: Setup, shift: Shift) -> Shift:
        """The logs of the row and column totals, over those at the optimum. The value is 0; its derivatives count."""

    def conjugate(self, setup: Setup, shift: Shift, total: Array) -> Array:
        """The pairs' part of the dual, given the plan's total. Its derivative in each exponent is the plan."""


class Rows(Protocol):
    longest_move: float  # of a potential in one step, beyond which a frame cannot follow it
    longest_offset: float  # beyond which it is absorbed, even if the frame still holds

    def blank(self) -> Any:
        """A sweep to start from."""

    def answer(self, offset: Array, last: Any) -> Answer: ...

    def rise(self, start: Any, end: Any, offset: Array, move: Array) -> Array:
        """How much the rows' part of the dual grows when `offset` moves, in the unit of the start's `column`."""

    def response(self, sweep: Any, offset: Array) -> Response: ...

    def potentials(self, sweep: Any, level: Array) -> tuple[Array, Array]:
        """The rows' potentials and log totals, if `level`, in the cost's units, is added to the targets' potentials."""

    def totals(self, sweep: Any, log_scale: Array) -> Array: ...

    def plan(self, sweep: Any, offset: Array, log_scale: Array) -> LocalPlan: ...

    def adopt(self, fitted: Frame, sweep: Any) -> Frame:
        """The frame to go on in, given the one that was fitted to the cost."""
