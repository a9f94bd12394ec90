"""Fisher scoring within a trust region: the default where parameters are few.

With J the Jacobian of the log plan, the loss has the gradient `J' (plan - observed)` and the expected Hessian
`J' diag(plan) J`. For a cost that is linear in the parameters, under the flows' own totals, this is Newton's method.
The damping is that of Moré, "The Levenberg-Marquardt algorithm: implementation and theory".

With concrete values the steps are taken in NumPy, so that only the linearisation has to be compiled.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
from jax import lax
from numpy.typing import DTypeLike

from jzot._fit.identification import Effects, resolution, triangle
from jzot._fit.likelihood import Evaluation, solver_tolerance
from jzot._fit.linearisation import Linearisation, linearise
from jzot._fit.parameters import namespace
from jzot._fit.search import Search, Stopping, Task
from jzot._inputs.arrays import Numbers
from jzot._solution import Status
from jzot._tools.pytrees import is_traced

_FIRST_RADIUS = 20.0
_MOST_IDLE_STEPS = 30


class _Estimate(NamedTuple):
    """The quadratic model of the loss at some parameters."""

    vector: Numbers
    loss: Numbers
    gradient: Numbers
    information: Numbers  # the triangle of the expected Hessian
    effects: Effects
    sizes: Numbers  # each parameter's own effect on the log plan
    residual: Numbers
    outcome: Evaluation
    falling: Numbers  # whether the optimum still lies well below the plan on some pair with no flow
    drowned: Numbers

    @classmethod
    def of(cls, vector: Numbers, local: Linearisation, tol: Numbers) -> "_Estimate":
        xp, least = namespace(local), resolution(local.loss.dtype)
        # NumPy's factorisations would raise on a NaN.
        finite, names = local.finite, ("fitted", "observed", "jacobian", "gross", "spread")
        if xp is not np or not finite:
            local = local._replace(**{name: xp.where(finite, getattr(local, name), 0) for name in names})
        effects = Effects.of(local, least)
        gradient = (local.fitted - local.observed) @ local.jacobian
        information = triangle(xp.sqrt(local.fitted)[:, None] * local.jacobian)
        sizes = xp.linalg.norm(effects.directions * effects.sizes[None], axis=1)
        sizes = xp.where(sizes > least, sizes / effects.unit, 0)
        slopes = gradient @ effects.basis
        # The slope per unit of mass overlooks what small flows decide, so each pair's way to the optimum counts too.
        ahead = xp.where(local.weights > 0, xp.einsum("pk,k->p", local.jacobian, effects.basis @ -slopes), 0)
        miss = xp.where(local.observed > 0, abs(ahead), ahead).max()
        residual = xp.where(finite, xp.maximum(xp.linalg.norm(slopes), miss / 100), np.nan)
        falling = (ahead.min() < -0.5) & (miss < 1e-3)
        drowned = effects.drowned(local) if xp is not np or residual <= tol else np.zeros(len(vector), bool)
        return cls(vector, local.loss, gradient, information, effects, sizes, residual, local.outcome, falling, drowned)

    @property
    def usable(self) -> Numbers:
        return (self.residual < np.inf) & (self.outcome.status < int(Status.INFEASIBLE))

    def step(self, scales: Numbers, radius: Numbers | float) -> Numbers:
        """Towards the model's minimum, with `scales * step` no longer than the radius."""
        xp, unit, blind = namespace(self), self.effects.unit, self.effects.blind
        gradient = self.gradient * unit
        gradient = gradient - blind @ (gradient @ blind)
        scales = xp.where(scales > 0, scales * unit, 1)
        damping = xp.sqrt(xp.linalg.norm(gradient / scales) / radius) * scales + xp.finfo(unit.dtype).eps
        factor = triangle(xp.concatenate([self.information * unit[None], xp.diag(damping), blind.T]))
        return -xp.linalg.solve(factor, xp.linalg.solve(factor.T, gradient)) * unit


class _ScoringState(NamedTuple):
    best: _Estimate
    trial: Numbers
    scales: Numbers  # the largest effect that each parameter has had, so that one that fades takes no wild steps
    most_visible: Numbers  # the most directions that have had an effect at once
    radius: Numbers
    least_residual: Numbers
    idle: Numbers  # steps in a row that gained nothing
    iterations: Numbers
    fading: Numbers
    finished: Numbers


def score(task: Task, report: Callable[..., None]) -> Search:
    model, likelihood, params, start, stopping = task
    traced = is_traced(model, likelihood, params, stopping, model.problem(params))
    stopping = stopping if traced else jax.device_get(stopping)

    def step(state: _ScoringState) -> _ScoringState:
        trial = model.layout.unflatten(state.trial)
        local = linearise(likelihood, model.problem(trial), model.slopes(trial), state.best.outcome.potential)
        with np.errstate(all="ignore"), jax.default_matmul_precision("highest"):
            state = _advance(state, local if traced else local.on_host(dtype=None), stopping)
        report(state.iterations, state.best.residual)
        return state

    state = _start(model.layout.flatten(params), start)
    if traced:
        state = lax.while_loop(lambda state: ~state.finished, step, state)
    else:
        while not state.finished:
            state = step(state)
    best = state.best
    params = model.layout.unflatten(best.vector)
    return Search(params, best.loss, best.residual, state.iterations, best.outcome, state.fading, best.drowned)


def _start(vector: Numbers, outcome: Evaluation) -> _ScoringState:
    """A state whose first step only evaluates, so that a traced loop holds the solver once."""

    def filled(value: float, ndim: int = 0, dtype: DTypeLike = outcome.faintest.dtype) -> Numbers:
        return np.full((len(vector),) * ndim, value, dtype)

    zero, zeros, square = filled(0), filled(0, ndim=1), filled(0, ndim=2)
    effects, no, none = Effects(zeros, square, zeros, zero), filled(False, dtype=bool), filled(False, 1, bool)
    return _ScoringState(
        best=_Estimate(vector, zero, zeros, square, effects, zeros, filled(np.inf), outcome, falling=no, drowned=none),
        trial=vector,
        scales=zeros,
        most_visible=filled(0, dtype=np.int32),
        radius=filled(_FIRST_RADIUS),
        least_residual=filled(np.inf),
        idle=filled(0, dtype=np.int32),
        iterations=filled(-1, dtype=np.int32),
        fading=none,
        finished=no,
    )


def _advance(state: _ScoringState, local: Linearisation, stopping: Stopping) -> _ScoringState:
    """Judge the trial, see whether to stop, and propose the next."""
    before, state = state.best, _judge(state, _Estimate.of(state.trial, local, stopping.tol))
    best = state.best
    trial = best.vector + best.step(state.scales, state.radius).astype(best.vector.dtype)
    polishing = (best.residual > stopping.aim) & (best.residual < before.residual / 2)
    stuck = (state.idle >= _MOST_IDLE_STEPS) | ~best.usable | (trial == best.vector).all()
    settled = stuck | ((best.residual <= stopping.tol) & ~polishing)
    finished = settled | (state.iterations >= stopping.max_iter)
    return state._replace(trial=trial, fading=settled & _fading(state), finished=finished)


def _judge(state: _ScoringState, new: _Estimate) -> _ScoringState:
    """Keep the better point, and trust the model as far as it kept its promise."""
    xp, old, first, dtype = namespace(new), state.best, state.iterations < 0, new.loss.dtype
    moved = (new.vector - old.vector).astype(dtype)
    length = xp.linalg.norm(state.scales * moved)
    promised = -old.gradient @ moved - xp.sum((old.information @ moved) ** 2) / 2
    # Near the optimum the loss changes by less than its rounding, but its slopes still tell.
    measurable = xp.abs(old.loss - new.loss) > 10 * solver_tolerance(dtype) * (1 + old.loss)
    gain = xp.where(measurable, old.loss - new.loss, -(old.gradient + new.gradient) @ moved / 2)
    # A leap onto a plateau, where some parameter has lost its effect, may lower the loss but leaves no way back.
    leap = (new.sizes < old.sizes / 10).any() & (length > 1e-3)
    accepted = first | (new.usable & (gain > 0) & ~leap)
    best = jax.tree.map(lambda new, old: xp.where(accepted, new, old), new, old)

    wider = xp.where(gain > 0.75 * promised, xp.maximum(state.radius, 4 * length), state.radius)
    trusted = first | (accepted & (gain > 0.25 * promised))
    gained = (accepted & measurable) | (best.residual < 0.99 * state.least_residual)
    return state._replace(
        best=best,
        scales=xp.maximum(state.scales, best.sizes),
        most_visible=xp.maximum(state.most_visible, best.effects.visible.sum(dtype=np.int32)),
        radius=xp.where(trusted, wider, xp.minimum(state.radius, length) / 4),
        least_residual=xp.minimum(state.least_residual, best.residual),
        idle=xp.where(gained, 0, state.idle + 1),
        iterations=state.iterations + 1,
    )


def _fading(state: _ScoringState) -> Numbers:
    """Which parameters have lost their effect, or nearly so while an undamped step would take them further still."""
    best = state.best
    lost = (best.effects.visible.sum(dtype=np.int32) < state.most_visible) & best.effects.tangled & (state.scales > 0)
    onward = abs(best.step(state.scales, np.inf)) > 1e-3 * namespace(best).abs(best.vector.astype(best.loss.dtype))
    return lost | (((best.sizes < 1e-3 * state.scales) | best.falling) & onward)
