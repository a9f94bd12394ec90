"""The driver of every method: a start, a step and a stopping test.

A step has two phases. It descends in one frame, with one kernel, until the method has an outcome. Unless that ends the
solve, it then absorbs the offset into a new frame, perhaps at a new temperature.
"""

import dataclasses
import enum
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jzot._solution import Status
from jzot._solver.annealing import Annealing
from jzot._solver.certificate import proves_infeasible
from jzot._solver.dual import Dual, precise_range
from jzot._solver.frame import Frame
from jzot._solver.setup import Setup
from jzot._solver.state import RUNNING, Descent, Goal, Method, Outcome, Record, Verdict
from jzot._tools.control import active, choose, once, reduce_together, repeat
from jzot._tools.progress import Listener, reporter
from jzot._tools.sharding import varying_like


class Phase(enum.IntEnum):
    DESCEND = 0
    ABSORB = 1
    DONE = 2


class State(NamedTuple):
    """The target potential is `frame.target.base + epsilon * temperature * descent.point.offset`, up to its level."""

    phase: Array
    verdict: Verdict
    frame: Frame
    frames: Array  # how many have been fitted to the cost, which the first is not
    annealing: Annealing
    descent: Descent
    stalls: Array  # at this temperature


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Loop:
    setup: Setup
    tol: Array
    max_iter: Array
    method: Method = dataclasses.field(metadata={"static": True})
    progress: Listener = dataclasses.field(metadata={"static": True})

    def run(self, state: State, kernel: Array | None) -> tuple[State, Array | None]:
        """Step until done. The kernel is that of the state's frame, if the cost's form stores one."""
        return repeat(lambda carry: carry[0].phase != Phase.DONE, lambda carry: self.step(*carry), (state, kernel))

    def resume(self, state: State) -> State:
        """`run`, for a state that has ended a descent and has no kernel."""
        kernel = jax.eval_shape(self.kernel, state.frame, 1.0)
        return self.run(state, varying_like(jax.tree.map(jnp.zeros_like, kernel), state))[0]

    def start(self, init: Array | None, verdict: Verdict) -> State:
        """Begin at the target potential `init`, knowing the verdict of the screening."""
        zeros, none = jnp.zeros(self.setup.target.mass.shape, self.setup.cost.dtype), jnp.int32(0)
        frame = Frame.plain(self.setup, self._first_base(init))
        dual, unstarted = Dual(self.setup, frame), jnp.int32(Outcome.UNFIT)  # no offset has been evaluated yet
        state = State(
            phase=jnp.where(verdict.void, jnp.int32(Phase.DONE), jnp.int32(Phase.DESCEND)),
            verdict=verdict,
            frame=frame,
            frames=none,
            annealing=Annealing.initial(zeros),
            descent=Descent(dual.blank(zeros), Record.empty(none, zeros), unstarted, self.method.remember(dual)),
            stalls=none,
        )
        return varying_like(state, (self, init))

    def first_kernel(self, init: Array | None) -> Array | None:
        frame = Frame.plain(self.setup, self._first_base(init))
        return self.kernel(frame if self.setup.limits_pairs else frame.opened(), 1.0)

    def step(self, state: State, kernel: Array | None) -> tuple[State, Array | None]:
        state = self.descend(state, kernel)
        due = state.phase == Phase.ABSORB

        def absorb(carry: tuple[State, Array | None]) -> tuple[State, Array | None]:
            state = choose(active(due), self.absorb(carry[0]), carry[0])
            return state, self.kernel(state.frame, state.annealing.temperature)

        return once(due, absorb, (state, kernel))

    def descend(self, state: State, kernel: Array | None) -> State:
        """Let the method work in the state's frame, and decide what its outcome means for the solve."""
        due = active(state.phase == Phase.DESCEND) & ~state.verdict.void
        heated, start = state.annealing.heated, state.descent
        # A status that is known already leaves no sweeps: the descent then only evaluates the plan to be returned.
        goal = Goal(
            tol=jnp.where(heated, state.annealing.settled_below, self.tol),
            max_iter=jnp.where(state.verdict.status == RUNNING, self.max_iter, 0),
            heated=heated,
            progress=reporter("solve", self.progress.value, self.tol),
        )
        start = start._replace(outcome=jnp.where(due, Outcome.DESCENDING, start.outcome).astype(jnp.int32))
        descent = self.method.descend(self.dual(state, kernel), start, goal)

        outcome, hopeless = descent.outcome, (descent.outcome == Outcome.UNFIT) & (state.frames > 0)
        # A new frame often cures a stall, so only the second one counts.
        stalls = state.stalls + (outcome == Outcome.STALLED).astype(jnp.int32)
        # Each of these overrules those before it.
        status = jnp.where(descent.record.iterations >= self.max_iter, Status.MAX_ITER, RUNNING)
        status = jnp.where((~heated & (stalls > 1)) | hopeless, Status.STALLED, status)
        status = jnp.where(~heated & (outcome == Outcome.SETTLED), Status.CONVERGED, status)
        status = jnp.where(state.verdict.status == RUNNING, status, state.verdict.status).astype(jnp.int32)
        # Whatever ends the solve, the plan returned is one of the problem itself. After a stall it is the best seen.
        final = (status != RUNNING) & ~heated & ~descent.point.drifted & (outcome != Outcome.STALLED)
        phase = jnp.where(final | hopeless, jnp.int32(Phase.DONE), jnp.int32(Phase.ABSORB))
        decided = choose(
            due, (phase, Verdict(status, void=hopeless), stalls), (state.phase, state.verdict, state.stalls)
        )
        return state._replace(phase=decided[0], verdict=decided[1], stalls=decided[2], descent=descent)

    def absorb(self, state: State) -> State:
        """Move the offset into a frame that is fitted to the cost, and note what the passes over the cost reveal."""
        setup, dual, (point, record, outcome, memory) = self.setup, self.dual(state, None), state.descent
        centre, distance = reduce_together([point.demand * (dual.base + point.offset)], [abs(point.offset)])
        annealing, stalled = state.annealing, outcome == Outcome.STALLED
        level = jnp.where(point.drifted, 0, centre) if dual.levelled else 0
        move = dual.epsilon * (jnp.where(stalled, record.best_offset, point.offset) - level)
        if self.method.accelerated:
            potential, settled = state.frame.target.base + move, stalled | (outcome == Outcome.SETTLED)
            move += annealing.forecast(potential, settled, free=jnp.asarray(setup.target.gamma == 0))
            annealing = annealing.after(potential, distance, settled)
        temperature = jnp.where(state.verdict.status == RUNNING, annealing.temperature, 1)
        frame, bad_rows = Frame.fitted(setup, state.frame.target.base + move, temperature)
        frame = dual.rows.adopt(frame, point.sweep)
        # What rounding kept out of the new base stays in the offset, as far as that leaves room to move.
        absorbed, epsilon = frame.target.base - state.frame.target.base, setup.epsilon * temperature
        limit = precise_range(setup.target.heated(temperature, frame.target.open), frame.target.base / epsilon) / 8
        offset = jnp.clip((move - absorbed) / epsilon, -limit, limit)

        same = temperature == state.annealing.temperature
        record = record._replace(
            best_error=jnp.where(same, record.best_error, jnp.inf),
            best_offset=record.best_offset - level - absorbed / epsilon,
            idle_steps=jnp.where(stalled, 0, record.idle_steps),
            best_at=jnp.where(stalled, record.iterations, record.best_at),
        )
        verdict = self._verdict(state, frame, bad_rows)
        return State(
            phase=jnp.where(verdict.void, jnp.int32(Phase.DONE), jnp.int32(Phase.DESCEND)),
            verdict=verdict,
            frame=frame,
            frames=state.frames + 1,
            annealing=annealing._replace(temperature=temperature),
            descent=Descent(point._replace(offset=offset, sweep=dual.rows.blank()), record, outcome, memory),
            stalls=jnp.where(same, state.stalls, 0),
        )

    def dual(self, state: State, kernel: Array | None) -> Dual:
        setup = self.setup.within(state.frame, kernel)
        return Dual(setup, state.frame, state.annealing.temperature, self.levelled, fitted=state.frames > 0)

    def kernel(self, frame: Frame, temperature: Array | float) -> Array | None:
        """What the rows keep of a frame, if the cost's form stores anything."""
        entries = frame.log_kernel if self.setup.limits_pairs else frame.kernel
        return self.setup.cost.kernel(entries(self.setup.epsilon, temperature)).values

    @property
    def levelled(self) -> bool:
        return self.method.accelerated and self.setup.can_level

    def _first_base(self, init: Array | None) -> Array:
        target = self.setup.target
        if init is None:
            return jnp.zeros(target.mass.shape, target.mass.dtype)
        # A free target has a potential of 0, or less while it is full, or more while it is at its floor.
        free = jnp.where(jnp.where(init > 0, target.least > 0, target.most < jnp.inf), init, 0)
        base = jnp.where(target.open & (init > -jnp.inf), jnp.where(target.gamma == 0, free, init), 0)
        if self.levelled:
            base -= jnp.sum(base * (target.mass / target.mass.sum().clip(jnp.finfo(base.dtype).tiny)))
        return base

    def _verdict(self, state: State, frame: Frame, bad_rows: Array) -> Verdict:
        setup, dtype = self.setup, self.setup.cost.dtype
        no_target, no_source = (
            ((side.least > 0) & ~end.open).astype(dtype)
            for side, end in zip((setup.source, setup.target), frame, strict=True)
        )
        invalid, no_target = reduce_together(maxima=[bad_rows.astype(dtype), no_target])
        stranded = no_target + reduce_together(maxima=[no_source])[0] > 0
        infeasible = stranded
        if not setup.soft_targets:
            # Its two kinds of prices take turns, so that it is compiled once.
            infeasible |= proves_infeasible(setup, frame, self.tol, rounded=(state.frames & 1) == 1)
        status = jnp.where(infeasible, Status.INFEASIBLE, state.verdict.status)
        return Verdict(jnp.where(invalid > 0, Status.INVALID_INPUT, status).astype(jnp.int32), stranded)
