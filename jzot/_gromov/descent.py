"""The rounds: mirror descent on the objective, in which each plan is the result of a `solve`."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jzot._gromov.distortion import Distortion
from jzot._gromov.linearised import Linearised, descends, is_inert, linearise, solve_with
from jzot._gromov.stride import Stride
from jzot._problem import Problem
from jzot._solution import Status
from jzot._tools.control import active, choose, repeat
from jzot._tools.progress import Progress, reporter

# A solve's tolerance, as a share of the move that is expected, and at most. More would drown what mixing goes by.
_SOLVE_TO, _LOOSEST = 2e-3, 2e-4
_NUDGE = 0.03  # of the residual
_PATIENCE = 30  # rounds that get nowhere
_SWEEPS, _RUNNING = 100_000, -1


class Descent(NamedTuple):
    point: Linearised  # the last that was accepted
    stride: Stride
    rejected: Array  # whether the last step was
    expected: Array  # the share of the mass that the next step may move
    tightest: Array  # the least tolerance that a solve may still meet
    least: Array  # the least residual of late
    idle: Array  # the rounds since then
    rounds: Array  # -1 before the first solve
    status: Array


@dataclasses.dataclass(frozen=True)
class Rounds:
    problem: Problem
    distortion: Distortion
    tol: Array
    max_iter: Array
    progress: Progress

    def run(self, plan: Array, is_given: bool) -> Linearised:
        """From the gradient at this plan. The solution gets the verdict of the rounds."""
        end = repeat(lambda state: state.status == _RUNNING, self.step, self.start(plan, is_given))
        self.report(end, finished=True)
        verdict: Any = {
            "status": end.status,
            "converged": end.status == Status.CONVERGED,
            "residual": end.point.residual,
        }
        return end.point._replace(solution=dataclasses.replace(end.point.solution, iterations=end.rounds, **verdict))

    def start(self, plan: Array, is_given: bool) -> Descent:
        """The first solve is a step of the loop too, so that the solver is compiled once."""
        zeros, one, eps = jnp.zeros_like(plan), jnp.ones_like(self.tol), jnp.finfo(plan.dtype).eps
        # With arguments of the same types as in the loop, it is traced once too.
        init = jnp.zeros(self.problem.shape[1]), tuple(jnp.zeros(total.count) for total in self.problem.totals or ())
        types = jax.eval_shape(lambda: solve_with(self.problem, zeros, init=init, tol=one, max_iter=one))
        blank = jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), types)
        return Descent(
            Linearised(self.distortion.gradient(plan), blank, zeros, one, one),
            Stride.first(plan),
            rejected=jnp.array(False),
            expected=self.tol if is_given else one,  # the user's start may be the answer, which must not be lost
            tightest=jnp.clip(self.tol / 2, eps, 8 * eps),
            least=one,
            idle=jnp.int32(0),
            rounds=jnp.int32(-1),
            status=jnp.int32(_RUNNING),
        )

    def step(self, state: Descent) -> Descent:
        old, running = state.point, active(state.status == _RUNNING)
        epsilon = self.problem.epsilon.astype(self.tol.dtype)
        # If the last round is rejected, the plan before it is solved again, so that its limits hold to `tol`.
        first, last, spent = state.rounds < 0, state.rounds + 1 >= self.max_iter, state.rounds >= self.max_iter
        step, mixed = state.stride.step(old, epsilon)
        added = old.added + jnp.where(spent, 0, step + epsilon * self.nudge(state))
        tol = jnp.minimum(_SOLVE_TO * jnp.where(last, self.tol, state.expected), _LOOSEST).clip(state.tightest)
        sweeps = jnp.where(running, _SWEEPS, 0)
        new = linearise(self.problem, self.distortion, added, tol, init=old.init, max_iter=sweeps)

        solved = new.solution.status
        failed = (solved == Status.INFEASIBLE) | (solved == Status.MAX_ITER)
        falls = descends(self.problem, old, new) | ((mixed == 0) & is_inert(old, new))
        accepted = running & (first | spent | failed | falls)
        point = choose(accepted, new, old)
        after = Descent(
            point,
            state.stride.after(old, new, mixed, accepted, state.rounds),
            ~accepted,
            jnp.fmin(point.residual, 3 * abs(new.plan - old.plan).sum() / point.plan.sum()),
            jnp.where(solved == Status.STALLED, 2 * tol, state.tightest),
            *self.patience(state, point, accepted),
            state.rounds + (running & ~spent).astype(jnp.int32),
            state.status,
        )
        self.report(after)
        return after._replace(status=jnp.where(running, self.verdict(after), state.status))

    def nudge(self, state: Descent) -> Array:
        """Noise, so that no symmetry can hold the rounds at a saddle.

        It is in epsilons: enough to be seen at `tol`, and too little to change the optimum, but for a near tie.
        """
        size = jnp.minimum(jnp.sqrt(self.tol.clip(jnp.finfo(self.tol.dtype).eps)), _NUDGE * state.point.residual)
        return jnp.where(state.rejected, 0, state.stride.length * size) * self.distortion.noise()

    def patience(self, state: Descent, point: Linearised, accepted: Array) -> tuple[Array, Array]:
        """On the way from a saddle the residual rises for long, so a rise only counts where rounding could cause it."""
        rounding = self.distortion.rounding(point.plan.sum(), self.problem.epsilon)
        gains = accepted & ((point.residual < 0.9 * state.least) | (point.residual > 30 * (state.tightest + rounding)))
        return jnp.where(gains, point.residual, state.least), jnp.where(gains, 0, state.idle + 1)

    def verdict(self, state: Descent) -> Array:
        point, solved = state.point, state.point.solution.status
        outcomes = [
            ((solved != Status.CONVERGED) & (solved != Status.STALLED), solved),
            ((solved == Status.CONVERGED) & (jnp.maximum(point.residual, point.tol) <= self.tol), Status.CONVERGED),
            (jnp.isnan(point.residual) | (state.idle >= _PATIENCE), Status.STALLED),
            ((state.rounds >= self.max_iter) & (point.tol <= jnp.maximum(self.tol, state.tightest)), Status.MAX_ITER),
        ]
        status = jnp.int32(_RUNNING)
        for holds, outcome in reversed(outcomes):
            status = jnp.where(holds, jnp.int32(outcome), status)
        return status

    def report(self, state: Descent, finished: bool = False) -> None:
        reporter("gromov_wasserstein", self.progress, self.tol)(state.rounds, state.point.residual, finished)
