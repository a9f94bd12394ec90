"""The rounds: mirror descent on the objective, in which each plan is the result of a `solve`.

The plain step makes the added cost the gradient at the last plan (Peyré, Cuturi and Solomon, 2016). That descends if
the quadratic term is concave, as it is for Euclidean distances between exact marginals. Otherwise it may have to be
shortened.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jzot._gromov.conjugate import History, mix, no_history, remembered
from jzot._gromov.distortion import Distortion
from jzot._gromov.linearised import Linearised, descends, linearise, solve_with
from jzot._gromov.support import inner, ratio
from jzot._problem import Problem
from jzot._solution import Status
from jzot._tools.control import active, choose, repeat
from jzot._tools.progress import Progress, reporter

_SOLVE_TO = 2e-3  # of the move that is expected. Looser solves would drown the differences that mixing goes by
_MIX_BELOW = 0.1  # a residual. Above it the steps choose among the local optima, and are left plain
_LONGEST_MIX, _ON_ANY_PAIR = 0.5, 10  # in epsilons; the first as a root mean square over the mass
_NUDGE = 0.03  # of the residual
_PATIENCE = 30  # rounds that get nowhere
_SWEEPS, _RUNNING = 100_000, -1


class Descent(NamedTuple):
    point: Linearised  # the last that was accepted
    history: History
    length: Array  # of the plain step, at most 1
    reach: Array  # the longest mix that is trusted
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
    nudged: bool  # whether steps carry a little noise, so that no symmetry can hold them at a saddle
    progress: Progress

    def run(self, plan: Array) -> Linearised:
        """From the gradient at this plan. The solution gets the verdict of the rounds."""
        end = repeat(lambda state: state.status == _RUNNING, self.step, self.start(plan))
        self.report(end, finished=True)
        verdict = {"status": end.status, "converged": end.status == Status.CONVERGED, "residual": end.point.residual}
        return end.point._replace(solution=dataclasses.replace(end.point.solution, iterations=end.rounds, **verdict))

    def start(self, plan: Array) -> Descent:
        """The first solve is a step of the loop too, so that the solver is compiled once."""
        zeros, one, eps = jnp.zeros_like(plan), jnp.ones_like(self.tol), jnp.finfo(plan.dtype).eps
        types = jax.eval_shape(lambda problem: solve_with(problem, zeros, None, tol=one, max_iter=0), self.problem)
        blank = jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), types)
        # A start that the user gives may be the answer, which a loose solve would lose.
        expected = one if self.nudged else self.tol
        point, tightest = (
            Linearised(self.distortion.gradient(plan), blank, zeros, one, one),
            jnp.clip(self.tol / 2, eps, 8 * eps),
        )
        counts = map(jnp.int32, (0, -1, _RUNNING))
        return Descent(
            point, no_history(plan), one, _LONGEST_MIX * one, jnp.array(False), expected, tightest, one, *counts
        )

    def step(self, state: Descent) -> Descent:
        point, running = state.point, active(state.status == _RUNNING)
        # If the last round is rejected, the plan before it is solved again, so that its limits hold to `tol`.
        first, last, spent = state.rounds < 0, state.rounds + 1 >= self.max_iter, state.rounds >= self.max_iter
        step, mixed = self.propose(state)
        tol = jnp.maximum(_SOLVE_TO * jnp.where(last, self.tol, state.expected).clip(max=_MIX_BELOW), state.tightest)
        added = point.added + jnp.where(spent, 0, step)
        trial = linearise(self.problem, self.distortion, added, point.solution, tol, running * _SWEEPS)

        solved = trial.solution.status
        failed = (solved == Status.INFEASIBLE) | (solved == Status.MAX_ITER)
        accepted = running & (first | spent | failed | descends(self.problem, point, trial))
        changes = trial.added - point.added, trial.gap - point.gap, trial.plan - point.plan
        length = jnp.where(accepted, _next_length(state.length, *changes), state.length / jnp.where(mixed > 0, 1, 2))
        reach = jnp.where(accepted, 1.5 * state.reach, jnp.where(mixed > 0, mixed / 2, state.reach))
        new = Descent(
            point := choose(accepted, trial, point),
            remembered(state.history, *changes, accepted & ~first, state.rounds),
            jnp.where(first, 1, length),
            reach.clip(max=_LONGEST_MIX),
            ~accepted,
            jnp.fmin(point.residual, 3 * abs(changes[2]).sum() / point.plan.sum()),
            jnp.where(solved == Status.STALLED, 2 * tol, state.tightest),
            *self.patience(state, point, accepted),
            state.rounds + (running & ~spent),
            state.status,
        )
        self.report(new)
        return new._replace(status=jnp.where(running, self.verdict(new), state.status))

    def propose(self, state: Descent) -> tuple[Array, Array]:
        """The change of the added cost, and the size of the mix in it."""
        point, epsilon = state.point, self.problem.epsilon.astype(self.tol.dtype)
        extra = mix(state.history, point.gap, state.length)
        size = jnp.sqrt(ratio(inner(point.plan * extra, extra), point.plan.sum())) / epsilon
        mixed = jnp.where((point.residual < _MIX_BELOW) & (size > 0), jnp.minimum(size, state.reach), 0)
        extra = jnp.where(mixed > 0, extra * ratio(mixed, size), 0).clip(
            -_ON_ANY_PAIR * epsilon, _ON_ANY_PAIR * epsilon
        )
        step = state.length * point.gap + extra
        if self.nudged:
            # Enough to be seen at `tol`, and too little to change which optimum is reached, but for a near tie.
            nudge = jnp.minimum(jnp.sqrt(self.tol.clip(jnp.finfo(size.dtype).eps)), _NUDGE * point.residual)
            step += jnp.where(state.rejected, 0, state.length * nudge * epsilon) * self.distortion.noise()
        return step, mixed

    def patience(self, state: Descent, point: Linearised, accepted: Array) -> tuple[Array, Array]:
        """On the way from a saddle the residual rises for long, so a rise only counts where rounding could cause it."""
        rounding = self.distortion.rounding(point.plan, self.problem.epsilon)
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


def _next_length(length: Array, cost: Array, gap: Array, plan: Array) -> Array:
    """It grows slowly, and not past the length that would have been best for the last move.

    A whole step is only given up once it overshoots by half, so that a concave term keeps the plain iteration's path.
    """
    best = ratio(-inner(cost, plan), inner(gap, plan))
    heeded = (best > 0) & (best < jnp.where(length < 1, 1, 2 / 3))
    return jnp.minimum(1.1 * length, jnp.where(heeded, best, 1))
