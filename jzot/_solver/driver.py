"""The driver of every method: a start, a step and a stopping test."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jzot._problem import Problem
from jzot._solver.absorption import absorb, certified, first_offset
from jzot._solver.dual.frame import Frame
from jzot._solver.dual.function import Dual
from jzot._solver.dual.setup import Setup
from jzot._solver.method import Method, Turn
from jzot._solver.state import Phase, Record, State, phase_of
from jzot._solver.verdict.screening import screen
from jzot._solver.verdict.stopping import Goal
from jzot._tools.control import active, choose, once, repeat
from jzot._tools.progress import Listener, reporter
from jzot._tools.sharding import varying_like

Carry = tuple[State, Array | None]  # with the kernel of its frame, if the cost's form stores one


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Driver:
    problem: Problem
    setup: Setup
    goal: Goal
    progress: Listener = dataclasses.field(metadata={"static": True})

    def start(self, method: Method, init: Array | None) -> State:
        dual, none = Dual(self.setup, Frame.plain(self.setup), method.levelled), jnp.int32(0)
        (fault, void), offset = screen(self.problem, self.setup, init), first_offset(dual, init)
        phase = phase_of((void, Phase.VOID), otherwise=Phase.START)
        state = State(phase, dual.frame, none, offset, dual.blank(), none, Record.empty(offset, none), fault)
        return varying_like(state, (self, init))

    def step(self, method: Method, dual: Dual, state: State, memory: Any) -> tuple[State, Any]:
        """Evaluate the offset, test the point, and let the method propose the next offset."""
        point, extra_sweeps = dual.evaluate(state.offset, state.point)
        moved = state.descending & (state.phase != Phase.START)
        state = self._spending(state._replace(point=point), extra_sweeps, moved)
        state = self.goal.test(state, method.review(Turn(self.problem, dual, state, self.goal), memory))
        reporter("solve", self.progress.value, self.goal.tol)(
            state.iterations, jnp.where(point.drifted, jnp.inf, point.residual)
        )
        offset, memory, sweeps = method.propose(Turn(self.problem, dual, state, self.goal), memory)
        state = self._spending(state, 1 + sweeps, state.descending)  # 1 for the evaluation to come
        return state._replace(offset=jnp.where(state.descending, offset, state.offset)), memory

    def descend(self, method: Method, state: State, kernel: Array | None) -> tuple[State, Any]:
        """Step for as long as the frame serves."""
        dual = self.dual(method, state, kernel)
        carry = varying_like((state, method.start(Turn(self.problem, dual, state, self.goal))), state)
        work = self.setup.cost.pair_count if method.strides and not self.setup.limits_pairs else None
        return repeat(lambda carry: carry[0].descending, lambda carry: self.step(method, dual, *carry), carry, work)

    def run(self, method: Method, carry: Carry) -> Carry:
        """Descend in one frame after another, until the solve is over or the method gives up."""

        def in_one_frame(carry: Carry) -> Carry:
            state, _ = self.descend(method, *carry)
            return once(state.phase == Phase.ABSORB, reframe, (state, carry[1]))

        def reframe(carry: Carry) -> Carry:
            state = absorb(self.dual(method, carry[0], None), carry[0], self.setup)
            state = certified(self.setup, state, self.goal.tol) if method.certifies else state
            state = choose(active(carry[0].phase == Phase.ABSORB), state, carry[0])
            return state, state.frame.kernel(self.setup)

        return repeat(lambda carry: carry[0].running, in_one_frame, carry)

    def dual(self, method: Method, state: State, kernel: Array | None) -> Dual:
        return Dual(state.frame.around(self.setup, kernel), state.frame, method.levelled, fitted=state.frames > 0)

    def _spending(self, state: State, sweeps: Array | int, due: Array) -> State:
        return state._replace(iterations=jnp.minimum(state.iterations + jnp.where(due, sweeps, 0), self.goal.max_iter))
