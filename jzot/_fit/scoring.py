"""Fisher scoring within a trust region: the default where parameters are few.

With J the Jacobian of the log plan, the loss has the gradient `J' (plan - observed)` and the expected Hessian
`J' diag(plan) J`. For a cost that is linear in the parameters, under the flows' own totals, this is Newton's method.
The damping is that of Moré, "The Levenberg-Marquardt algorithm: implementation and theory".
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.typing import DTypeLike

from jzot._fit.identification import Effects, resolution, triangle
from jzot._fit.likelihood import Likelihood, Linearisation, Outcome, solver_tolerance
from jzot._fit.model import Model
from jzot._fit.parameters import Params
from jzot._fit.search import Search, Stopping
from jzot._inputs.arrays import Numbers
from jzot._solution import Status
from jzot._tools.pytrees import is_traced

_FIRST_RADIUS = 20.0
_MOST_IDLE_STEPS = 30


class _Point(NamedTuple):
    """The quadratic model of the loss at some parameters."""

    vector: Array
    loss: Array
    gradient: Array
    information: Numbers  # the triangle of the expected Hessian
    effects: Effects
    sizes: Array  # each parameter's own effect on the log plan
    residual: Array
    outcome: Outcome

    @classmethod
    def of(cls, vector: Array, local: Linearisation) -> "_Point":
        least = resolution(local.loss.dtype)
        effects = Effects.of(local, least)
        gradient = (local.fitted - local.observed) @ local.jacobian
        information = triangle(jnp.sqrt(local.fitted)[:, None] * local.jacobian)
        sizes = jnp.linalg.norm(effects.directions * effects.sizes[None], axis=1)
        sizes = jnp.where(sizes > least, sizes / effects.unit, 0)
        residual = jnp.where(jnp.isfinite(local.gross).all(), jnp.linalg.norm(gradient @ effects.basis), jnp.nan)
        return cls(vector, local.loss, gradient, information, effects, sizes, residual, local.outcome)

    @property
    def usable(self) -> Array:
        return jnp.isfinite(self.loss + self.residual) & (self.outcome.status < Status.INFEASIBLE)

    def step(self, scales: Array, radius: Array | float) -> Array:
        """Towards the model's minimum, with `scales * step` no longer than the radius."""
        unit, blind = self.effects.unit, self.effects.blind
        gradient = self.gradient * unit
        gradient -= blind @ (gradient @ blind)
        scales = jnp.where(scales > 0, scales * unit, 1)
        damping = jnp.sqrt(jnp.linalg.norm(gradient / scales) / radius) * scales + jnp.finfo(unit.dtype).eps
        factor = triangle(jnp.concatenate([self.information * unit[None], jnp.diag(damping), blind.T]))
        return -jax.scipy.linalg.cho_solve((factor, False), gradient) * unit


class _State(NamedTuple):
    best: _Point
    trial: Array
    scales: Array  # the largest effect that each parameter has had, so that one that fades takes no wild steps
    most_visible: Array  # the most directions that have had an effect at once
    radius: Array
    least_residual: Array
    idle: Array  # steps in a row that gained nothing
    iterations: Array
    fading: Array
    finished: Array


def score(
    model: Model,
    likelihood: Likelihood,
    params: Params,
    start: Outcome,
    stopping: Stopping,
    report: Callable[..., None],
) -> Search:
    def linearise(vector: Array, init: Array) -> Linearisation:
        params = model.layout.unflatten(vector)
        return likelihood.linearise(model.problem(params), model.slopes(params), init)

    def step(state: _State) -> _State:
        state = _advance(state, linearise(state.trial, state.best.outcome.potential), stopping)
        report(state.iterations, state.best.residual)
        return state

    state = _start(model.layout.flatten(params), start)
    if is_traced(model, likelihood, params, stopping, model.problem(params)):
        state = lax.while_loop(lambda state: ~state.finished, step, state)
    else:
        while not state.finished:
            state = step(state)
    best = state.best
    params = model.layout.unflatten(best.vector)
    return Search(params, best.loss, best.residual, state.iterations, best.outcome, state.fading)


def _start(vector: Numbers, outcome: Outcome) -> _State:
    """A state whose first step only evaluates, so that a traced loop holds the solver once."""

    def filled(value: float, ndim: int = 0, dtype: DTypeLike = outcome.potential.dtype) -> Array:
        return jax.device_put(np.full((len(vector),) * ndim, value, dtype))

    zero, zeros, square, trial = filled(0), filled(0, ndim=1), filled(0, ndim=2), jax.device_put(vector)
    effects = Effects(zeros, square, zeros, zero)
    return _State(
        best=_Point(trial, zero, zeros, square, effects, zeros, residual=filled(np.inf), outcome=outcome),
        trial=trial,
        scales=zeros,
        most_visible=filled(0, dtype=np.int32),
        radius=filled(_FIRST_RADIUS),
        least_residual=filled(np.inf),
        idle=filled(0, dtype=np.int32),
        iterations=filled(-1, dtype=np.int32),
        fading=filled(False, ndim=1, dtype=bool),
        finished=filled(False, dtype=bool),
    )


@jax.jit
@jax.default_matmul_precision("highest")
def _advance(state: _State, local: Linearisation, stopping: Stopping) -> _State:
    """Judge the trial, see whether to stop, and propose the next."""
    before, state = state.best, _judge(state, _Point.of(state.trial, local))
    best = state.best
    trial = best.vector + best.step(state.scales, state.radius).astype(best.vector.dtype)
    polishing = (best.residual > stopping.aim) & (best.residual < before.residual / 2)
    stuck = (state.idle >= _MOST_IDLE_STEPS) | ~best.usable | (trial == best.vector).all()
    settled = stuck | ((best.residual <= stopping.tol) & ~polishing)
    finished = settled | (state.iterations >= stopping.max_iter)
    return state._replace(trial=trial, fading=settled & _fading(state), finished=finished)


def _judge(state: _State, new: _Point) -> _State:
    """Keep the better point, and trust the model as far as it kept its promise."""
    old, first, dtype = state.best, state.iterations < 0, new.loss.dtype
    moved = (new.vector - old.vector).astype(dtype)
    length = jnp.linalg.norm(state.scales * moved)
    promised = -old.gradient @ moved - jnp.sum((old.information @ moved) ** 2) / 2
    # Near the optimum the loss changes by less than its rounding, but its slopes still tell.
    measurable = abs(old.loss - new.loss) > 10 * solver_tolerance(dtype) * (1 + old.loss)
    gain = jnp.where(measurable, old.loss - new.loss, -(old.gradient + new.gradient) @ moved / 2)
    # A leap onto a plateau, where some parameter has lost its effect, may lower the loss but leaves no way back.
    leap = (new.sizes < old.sizes / 10).any() & (length > 1e-3)
    accepted = first | (new.usable & (gain > 0) & ~leap)
    best = jax.tree.map(lambda new, old: jnp.where(accepted, new, old), new, old)

    wider = jnp.where(gain > 0.75 * promised, jnp.maximum(state.radius, 4 * length), state.radius)
    trusted = first | (accepted & (gain > 0.25 * promised))
    gained = (accepted & measurable) | (best.residual < 0.99 * state.least_residual)
    return state._replace(
        best=best,
        scales=jnp.maximum(state.scales, best.sizes),
        most_visible=jnp.maximum(state.most_visible, best.effects.visible.sum(dtype=jnp.int32)),
        radius=jnp.where(trusted, wider, jnp.minimum(state.radius, length) / 4),
        least_residual=jnp.minimum(state.least_residual, best.residual),
        idle=jnp.where(gained, 0, state.idle + 1),
        iterations=state.iterations + 1,
    )


def _fading(state: _State) -> Array:
    """Which parameters have lost their effect, or nearly so while an undamped step would take them further still."""
    best = state.best
    lost = (best.effects.visible.sum(dtype=jnp.int32) < state.most_visible) & best.effects.tangled & (state.scales > 0)
    onward = abs(best.step(state.scales, jnp.inf)) > 1e-3 * abs(best.vector).astype(best.loss.dtype)
    return lost | ((best.sizes < 1e-3 * state.scales) & onward)
