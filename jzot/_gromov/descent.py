"""The rounds: mirror descent on the objective, with each plan the result of a `solve`.

The plain step makes the added cost the gradient at the last plan (Peyré, Cuturi and Solomon, 2016). That descends if
the quadratic term is concave, as it is for Euclidean distances between exact marginals. Otherwise it may have to be
shortened.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jzot._gromov.conjugate import History, mix, no_history, remembered
from jzot._gromov.distortion import Distortion
from jzot._gromov.linearised import Linearised, linearise, solve_with
from jzot._gromov.support import inner, ratio
from jzot._problem import Problem
from jzot._solution import Status
from jzot._tools.control import active, choose, repeat
from jzot._tools.progress import Progress, reporter

_SOLVE_TO = 2e-3  # of the last residual. Looser solves would drown the differences that mixing goes by.
_MIX_BELOW = 0.1  # a residual. Above it the steps choose among the local optima, and stay plain.
_LONGEST_MIX = 0.5  # in epsilons, as a root mean square over the mass
_RENEW = 8
_NUDGE = 0.03  # of the residual
_PATIENCE = 30  # rounds that get nowhere
_SWEEPS, _RUNNING = 100_000, -1


class Descent(NamedTuple):
    point: Linearised  # the last that was accepted
    history: History
    length: Array  # of the plain step, at most 1
    rejected: Array  # whether the last step was
    rounds: Array
    status: Array
    tightest: Array  # the least tolerance that a solve may still meet
    least: Array  # the least residual of late
    idle: Array  # rounds since then


@dataclasses.dataclass(frozen=True)
class Rounds:
    problem: Problem
    distortion: Distortion
    tol: Array
    max_iter: Array
    nudged: bool  # whether steps carry a little noise, so that no symmetry can hold them at a saddle
    progress: Progress

    def run(self, plan: Array) -> Linearised:
        """From the gradient at this plan. The solution's verdict is that of the rounds."""
        end = repeat(lambda state: state.status == _RUNNING, self.step, self.start(plan))
        point, verdict = end.point, {"status": end.status, "converged": end.status == Status.CONVERGED}
        self.report(end, finished=True)
        solution = dataclasses.replace(point.solution, iterations=end.rounds, residual=point.residual, **verdict)
        return point._replace(solution=solution)

    def start(self, plan: Array) -> Descent:
        """The first solve is a step of the loop too, so that the solver is compiled once."""
        zeros, one, eps = jnp.zeros_like(plan), jnp.ones_like(self.tol), jnp.finfo(plan.dtype).eps
        blank = jax.eval_shape(lambda problem: solve_with(problem, zeros, None, tol=one), self.problem)
        blank = jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), blank)
        # The user's start may be the answer, which a loose solve would lose.
        point = Linearised(self.distortion.gradient(plan), blank, zeros, one if self.nudged else self.tol, one)
        tightest, unset = jnp.clip(self.tol / 2, eps, 8 * eps), jnp.int32(_RUNNING)
        return Descent(point, no_history(plan), one, jnp.array(False), unset, unset, tightest, one, jnp.int32(0))

    def step(self, state: Descent) -> Descent:
        point, running = state.point, active(state.status == _RUNNING)
        # Before the first round there is no plan yet, and after the last it may not be tight enough to return.
        first, spent = state.rounds < 0, state.rounds >= self.max_iter
        step, plain = self.propose(state)
        step = jnp.where(spent, 0, step)
        aim = jnp.where(state.rounds + 1 >= self.max_iter, self.tol, point.residual)
        tol = jnp.maximum(_SOLVE_TO * aim.clip(max=_MIX_BELOW), state.tightest)
        trial = linearise(
            self.problem, self.distortion, point.added + step, point.solution, tol=tol, max_iter=running * _SWEEPS
        )

        changes = trial.added - point.added, trial.gap - point.gap, trial.plan - point.plan
        failed = (trial.solution.status == Status.INFEASIBLE) | (trial.solution.status == Status.MAX_ITER)
        accepted = running & (first | spent | failed | self.descends(point, trial))
        history = remembered(state.history, *changes, keep=accepted & ~first, renew=state.rounds % _RENEW == 0)
        # A step that ends beyond the minimum by half is too long, although it descends.
        best = ratio(-inner(changes[0], changes[2]), inner(changes[1], changes[2]))
        length = jnp.where((best > 0) & ((best < state.length / 1.5) | (state.length < 1)), best, 1)
        length = jnp.where(accepted, jnp.minimum(length, 1.1 * state.length), state.length / jnp.where(plain, 2, 1))

        point = choose(accepted, trial, point)
        stalled = trial.solution.status == Status.STALLED
        tightest = jnp.where(stalled, jnp.fmax(2 * tol, state.tightest), state.tightest)
        least, idle = self.patience(state, point, accepted)
        rounds = state.rounds + ~spent
        length = jnp.where(first, 1, length.clip(max=1))
        new = Descent(point, history, length, ~accepted, rounds, state.status, tightest, least, idle)
        self.report(new)
        return new._replace(
            status=jnp.where(running, self.verdict(new), state.status), rounds=jnp.where(running, rounds, state.rounds)
        )

    def propose(self, state: Descent) -> tuple[Array, Array]:
        """The change of the added cost, and whether it is the plain step."""
        point, epsilon = state.point, self.problem.epsilon.astype(self.tol.dtype)
        mixed = mix(state.history, point.gap, state.length)
        size = jnp.sqrt(ratio(inner(point.plan * mixed, mixed), point.plan.sum())) / epsilon
        mixes = (point.residual < _MIX_BELOW) & (size > 0)
        step = state.length * point.gap + jnp.where(mixes, mixed * (_LONGEST_MIX / size).clip(max=1), 0)
        if self.nudged:
            # Enough to be seen at `tol`, and too little to change the optimum that is reached, but for a near tie.
            nudge = jnp.minimum(jnp.sqrt(jnp.maximum(self.tol, jnp.finfo(size.dtype).eps)), _NUDGE * point.residual)
            step += jnp.where(state.rejected, 0, state.length * nudge * epsilon) * self.distortion.noise()
        return step, ~mixes

    def descends(self, old: Linearised, new: Linearised) -> Array:
        """By a bound on the change of objective. A difference of its values would be lost in the solves' errors.

        The new plan is optimal for its linear problem, by a margin of at least epsilon times the divergence of the
        old one from it, of which `margin` is a lower bound. The quadratic term must not take all that back.
        """
        change, epsilon = new.plan - old.plan, self.problem.epsilon
        margin = 1.5 * epsilon * inner(ratio(change, old.plan + 2 * new.plan), change)
        taken = inner(old.gap + new.gap + old.added - new.added, change) / 2
        doubt = epsilon * old.plan.sum() * old.residual * (old.solution.residual + new.solution.residual)
        return (taken <= margin + doubt) & jnp.isfinite(new.solution.objective)

    def patience(self, state: Descent, point: Linearised, accepted: Array) -> tuple[Array, Array]:
        """The residual may rise for long on the way from a saddle, so that only counts where rounding could explain it."""
        eps, mass = jnp.finfo(self.tol.dtype).eps, point.plan.sum()
        noise = 30 * (state.tightest + eps * mass * self.distortion.size / self.problem.epsilon)
        gains = accepted & ((point.residual < 0.9 * state.least) | (point.residual > noise))
        return jnp.where(gains, point.residual, state.least), jnp.where(gains, 0, state.idle + 1)

    def verdict(self, state: Descent) -> Array:
        point, solved = state.point, state.point.solution.status
        tight = point.tol <= jnp.maximum(self.tol, state.tightest)
        outcomes: list[tuple[Array, Any]] = [
            ((solved != Status.CONVERGED) & (solved != Status.STALLED), solved),
            ((solved == Status.CONVERGED) & (jnp.maximum(point.residual, point.tol) <= self.tol), Status.CONVERGED),
            (jnp.isnan(point.residual) | (state.idle >= _PATIENCE), Status.STALLED),
            ((state.rounds >= self.max_iter) & tight, Status.MAX_ITER),
        ]
        return jnp.select(
            [holds for holds, _ in outcomes], [jnp.int32(each) for _, each in outcomes], jnp.int32(_RUNNING)
        )

    def report(self, state: Descent, finished: bool = False) -> None:
        reporter("gromov_wasserstein", self.progress, self.tol)(state.rounds, state.point.residual, finished)
