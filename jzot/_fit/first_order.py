"""A compiled loop around an optax optimiser: the user's own, or L-BFGS where parameters are many."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array, lax

from jzot._costs import cost_of
from jzot._costs.tiles import Tiling
from jzot._fit.likelihood import Evaluation, Likelihood, each, log_plan_at
from jzot._fit.parameters import Layout, Params
from jzot._fit.search import Search, Task
from jzot._inputs.arrays import Numbers
from jzot._problem import Problem

_PROBES = 16
_FAINT_SHARE = 0.01
_MOST_IDLE_STEPS = 100
# An optimiser has no name, but its state has.
_UNFIT = {
    "LookaheadState": "optax.lookahead, which keeps two sets of parameters",
    "DifferentiallyPrivateAggregateState": "optax.contrib.dpsgd, which needs a gradient for each example",
    "SAMState": "optax.contrib.sam, which needs gradients at points of its own",
    "SophiaState": "optax.contrib.sophia, which needs second derivatives",
}


class _OptimizerState(NamedTuple):
    params: Params
    optimizer: Any
    loss: Array
    gradient: Params
    outcome: Evaluation
    iterations: Array
    idle: Array  # steps in a row that changed nothing


def check_optimizer(optimizer: optax.GradientTransformation, params: Params) -> None:
    if not (hasattr(optimizer, "init") and hasattr(optimizer, "update")):
        raise TypeError(f"optimizer must be an optax optimiser, such as optax.adam(0.1), not {optimizer!r}.")
    unfit = _UNFIT
    if any(leaf.ndim == 0 for leaf in jax.tree.leaves(params)):
        unfit = unfit | {"ScaleBySM3State": "optax.sm3 on a scalar parameter, as it needs arrays"}
    for node in jax.tree.leaves(jax.eval_shape(optimizer.init, params), lambda node: type(node).__name__ in unfit):
        if name := unfit.get(type(node).__name__):
            raise TypeError(f"fit cannot use {name}. Leave optimizer out, or choose another.")


def descend(task: Task, report: Callable[..., None], optimizer: optax.GradientTransformation | None) -> Search:
    """It counts a parameter as `drowned` if its slope says little, which only the Jacobian can clear up."""
    return jax.jit(functools.partial(_descend, report=report, optimizer=optimizer))(task)


def _descend(task: Task, report: Callable[..., None], optimizer: optax.GradientTransformation | None) -> Search:
    model, likelihood, params, start, stopping = task
    dtype = likelihood.observed.dtype
    make_problem = model.shielded_problem if model.is_small(likelihood.observed.size) else model.problem
    size, seen, in_rows, in_columns = _sizes(make_problem, likelihood, params)
    unit = jnp.where((size > 0) & (size < jnp.inf), 1 / size, 1)
    shares = jnp.minimum(in_rows, in_columns) * unit
    # A user's optimiser sees the user's own parameters, which is what its learning rate and decay refer to.
    scales = model.layout.unflatten(unit if optimizer is None else jnp.ones_like(unit))
    if not model.has_jacobian(likelihood.observed.size) and model.is_linear(params):
        # Fisher scoring cannot check this fit, so a faint parameter's slope must be that much smaller.
        unit *= jnp.where(shares > 16 * jnp.finfo(dtype).eps, jnp.maximum(1, _FAINT_SHARE / shares), 1)
    optimizer = optax.with_extra_args_support(_lbfgs(dtype) if optimizer is None else optimizer)

    def loss(scaled: Params, potential: Numbers) -> tuple[Array, Evaluation]:
        return likelihood.loss(make_problem(jax.tree.map(jnp.multiply, scaled, scales)), potential)

    def residual(state: _OptimizerState) -> Array:
        slopes = model.layout.flatten(jax.tree.map(jnp.divide, state.gradient, scales))
        return jnp.abs(slopes * unit).max().astype(dtype)

    def move(state: _OptimizerState) -> _OptimizerState:
        # Optax's own arithmetic mixes dtypes.
        with jax.numpy_dtype_promotion("standard"):
            updates, inner = optimizer.update(
                state.gradient,
                state.optimizer,
                state.params,
                value=state.loss,
                grad=state.gradient,
                value_fn=lambda scaled: loss(scaled, state.outcome.potential)[0],
            )
            moved = optax.apply_updates(state.params, updates)
        still = jnp.array_equal(model.layout.flatten(moved), model.layout.flatten(state.params))
        inner = jax.tree.map(lambda new, old: jnp.asarray(new, old.dtype), inner, state.optimizer)
        return state._replace(params=moved, optimizer=inner, idle=jnp.where(still, state.idle + 1, 0))

    def step(state: _OptimizerState) -> _OptimizerState:
        # The first pass only evaluates, so that the solver is compiled once here and not again before the loop.
        state = lax.cond(state.iterations < 0, lambda state: state, move, state)
        (value, outcome), gradient = jax.value_and_grad(loss, has_aux=True)(state.params, state.outcome.potential)
        state = state._replace(loss=value, gradient=gradient, outcome=outcome, iterations=state.iterations + 1)
        report(state.iterations, residual(state))
        return state

    def unfinished(state: _OptimizerState) -> Array:
        hopeful = jnp.isfinite(state.loss) & (residual(state) > stopping.tol) & (state.idle < _MOST_IDLE_STEPS)
        return (state.iterations < 0) | (hopeful & (state.iterations < stopping.max_iter))

    scaled = jax.tree.map(jnp.divide, params, scales)
    inner = jax.tree.map(lambda leaf: jnp.asarray(leaf, jnp.result_type(leaf)), optimizer.init(scaled))
    first = _OptimizerState(
        scaled, inner, jnp.zeros((), dtype), scaled, start, iterations=jnp.int32(-1), idle=jnp.int32(0)
    )
    end = lax.while_loop(unfinished, step, first)
    params = jax.tree.map(jnp.multiply, end.params, scales)
    separated = (seen == 0) & (size > 0)  # it moves only pairs with no flow
    return Search(params, end.loss, residual(end), end.iterations, end.outcome, separated, shares < _FAINT_SHARE)


def _sizes(make_problem: Callable[[Params], Problem], likelihood: Likelihood, params: Params) -> Array:
    """Each parameter's effect on the log kernel: on a typical pair, on a typical flow, and within a row or column."""

    def logs(params: Params) -> Array:
        problem = likelihood.cleared(make_problem(params))
        return each(log_plan_at, problem)(problem)

    values, pull_back = jax.vjp(logs, params)
    allowed = (values > -jnp.inf).astype(values.dtype)
    problem, flows = make_problem(params), likelihood.observed / likelihood.total
    weights = jnp.sqrt((flows + allowed / allowed.sum().clip(1)) / 2)

    def centred(problem: Problem, flows: Array, noise: Array) -> list[Array]:
        ends, tiny = Tiling(cost_of(problem), None).ends, jnp.finfo(flows.dtype).tiny
        return [noise - flows * end.spread(end.rough_sum(noise) / end.rough_sum(flows).clip(tiny)) for end in ends]

    # Random signs give the squared norms of all columns of the Jacobian at once (Hutchinson's estimate).
    def probe(key: Array) -> Numbers:
        signs = jax.random.rademacher(key, values.shape, values.dtype)
        noise = jnp.sqrt(flows) * signs
        noises = jnp.stack([weights * signs, noise, *each(centred, problem)(problem, flows, noise)])
        return jax.vmap(lambda noise: Layout.of(params).flatten(pull_back(noise)[0]))(noises)

    samples = jax.lax.map(probe, jax.random.split(jax.random.key(0), _PROBES))
    return jnp.sqrt(jnp.mean(samples**2, axis=0))


def _lbfgs(dtype: Any) -> optax.GradientTransformation:
    """Near the optimum the loss changes by less than its rounding, so the line search must go by the slope."""
    slack = 1e-6 if dtype == jnp.float64 else 1e-4
    search = optax.scale_by_zoom_linesearch(
        max_linesearch_steps=30, approx_dec_rtol=slack, initial_guess_strategy="one"
    )
    return optax.lbfgs(memory_size=20, linesearch=search)
