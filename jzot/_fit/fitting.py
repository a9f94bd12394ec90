"""Learning a problem's parameters from an observed plan."""

import functools
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array, lax

from jzot._fit.likelihood import Likelihood
from jzot._inputs import arrays
from jzot._problem import Problem
from jzot._solution import ConvergenceWarning
from jzot._solve import stopping_rule
from jzot._tools.progress import Progress, check_progress, reporter
from jzot._tools.pytrees import concrete


class Fit(NamedTuple):
    """What `fit` found.

    Attributes:
        params: The fitted parameters, with the structure of the initial ones.
        loss: `kl(observed, plan)` at them.
        converged: Whether `residual` meets `tol` and the last solve converged.
        iterations: The optimiser's steps.
        residual: The largest entry of the loss's gradient, per unit of observed mass and of change in the log kernel.
    """

    params: Any
    loss: Array
    converged: Array
    iterations: Array
    residual: Array


class _State(NamedTuple):
    params: Any
    optimizer: Any
    loss: Array
    gradient: Any
    potential: Array
    solved: Array
    iterations: Array
    idle: Array  # steps in a row that changed nothing


def fit(
    make_problem: Callable[[Any], Problem],
    params: Any,
    observed: Any,
    *,
    optimizer: optax.GradientTransformation | None = None,
    tol: Any = None,
    max_iter: Any = 1000,
    progress: Progress = None,
) -> Fit:
    """Find the `params` that minimise `kl(observed, solve(make_problem(params)).plan)`: the Poisson likelihood's fit.

    Args:
        make_problem: Builds a dense or sparse `Problem` from the parameters, or a batch of them by `jax.vmap`.
        params: Where to start. Any pytree of numbers.
        observed: The flows, shaped like the plan. For a sparse cost, one per pair, or any matrix.
        optimizer: Any optax optimiser. By default L-BFGS, with each parameter scaled by its effect on the kernel.
        tol: The bound on the result's `residual`. By default 1e-5 in float32 and 1e-8 in float64.
        max_iter: The most steps of the optimiser.
        progress: `True` for a bar, or a function that is called with `(iterations, residual)`.

    >>> km = jnp.array([[0.0, 300.0], [200.0, 0.0]])
    >>> trips = jnp.array([[60.0, 10.0], [20.0, 40.0]])
    >>> problem = Problem(km, trips.sum(1), trips.sum(0), epsilon=1, gamma=jnp.inf)
    >>> round(float(fit(lambda beta: problem.replace(cost=beta * km), 0.0, trips).params), 5)
    0.00497
    """
    check_progress(progress)
    params = jax.tree.map(_parameter, params)
    likelihood = Likelihood.of(make_problem, params, observed)
    tol, max_iter = stopping_rule(_default_tolerance(likelihood.observed.dtype) if tol is None else tol, max_iter)
    run = functools.partial(_minimise, make_problem, optimizer, progress)
    result = jax.jit(run)(likelihood.observed, params, tol, max_iter)
    if (values := concrete(result)) is not None and not values.converged:
        warnings.warn(
            f"fit did not converge: the residual is {values.residual:.2e} after {values.iterations} steps, and tol is "
            f"{tol:.2g}. Raise max_iter or tol, start nearer, or check that solve(make_problem(params)) converges.",
            ConvergenceWarning,
            stacklevel=2,
        )
    return result


def _parameter(leaf: Any) -> Array:
    array = arrays.numbers("params", leaf)
    return jnp.asarray(array, arrays.working_dtype(array))


def _default_tolerance(dtype: Any) -> float:
    return 1e-8 if dtype == jnp.float64 else 1e-5


def _minimise(
    make_problem: Callable[[Any], Problem],
    optimizer: optax.GradientTransformation | None,
    progress: Progress,
    observed: Array,
    params: Any,
    tol: Array,
    max_iter: Array,
) -> Fit:
    likelihood = Likelihood(make_problem, observed)
    report = reporter("fit", progress, tol)
    units = likelihood.units(params)
    # A user's optimiser sees the user's own parameters, which is what its learning rate and decay refer to.
    scales = units if optimizer is None else jax.tree.map(jnp.ones_like, params)
    optimizer = optax.with_extra_args_support(_lbfgs(observed.dtype) if optimizer is None else optimizer)

    def loss(scaled: Any, potential: Array) -> tuple[Array, tuple[Array, Array]]:
        return likelihood.loss(jax.tree.map(jnp.multiply, scaled, scales), potential)

    def residual(state: _State) -> Array:
        sizes = jax.tree.map(lambda g, unit, scale: abs(g * unit / scale).max(initial=0), state.gradient, units, scales)
        return jnp.stack(jax.tree.leaves(sizes)).max().astype(observed.dtype)

    def move(state: _State) -> _State:
        updates, inner = optimizer.update(
            state.gradient,
            state.optimizer,
            state.params,
            value=state.loss,
            grad=state.gradient,
            value_fn=lambda scaled: loss(scaled, state.potential)[0],
        )
        moved = optax.apply_updates(state.params, updates)
        still = jnp.stack(jax.tree.leaves(jax.tree.map(jnp.array_equal, moved, state.params))).all()
        inner = jax.tree.map(lambda new, old: jnp.asarray(new, old.dtype), inner, state.optimizer)
        return state._replace(params=moved, optimizer=inner, idle=jnp.where(still, state.idle + 1, 0))

    def step(state: _State) -> _State:
        # The first pass only evaluates, so that the solver is compiled once here and not again before the loop.
        state = lax.cond(state.iterations < 0, lambda state: state, move, state)
        (value, (potential, solved)), gradient = jax.value_and_grad(loss, has_aux=True)(state.params, state.potential)
        state = _State(
            state.params, state.optimizer, value, gradient, potential, solved, state.iterations + 1, state.idle
        )
        report(state.iterations, residual(state))
        return state

    def unfinished(state: _State) -> Array:
        hopeful = jnp.isfinite(state.loss) & (residual(state) > tol) & (state.idle < 100)
        return (state.iterations < 0) | (hopeful & (state.iterations < max_iter))

    scaled = jax.tree.map(jnp.divide, params, scales)
    inner = jax.tree.map(lambda leaf: jnp.asarray(leaf, jnp.result_type(leaf)), optimizer.init(scaled))
    potential = jnp.zeros(jax.eval_shape(make_problem, params).target.shape, observed.dtype)
    start = _State(
        scaled, inner, jnp.zeros((), observed.dtype), scaled, potential, jnp.array(False), jnp.int32(-1), jnp.int32(0)
    )
    end = lax.while_loop(unfinished, step, start)
    report(end.iterations, residual(end), finished=True)
    converged = end.solved & jnp.isfinite(end.loss) & (residual(end) <= tol)
    return Fit(
        jax.tree.map(jnp.multiply, end.params, scales),
        end.loss * likelihood.total,
        converged,
        end.iterations,
        residual(end),
    )


def _lbfgs(dtype: Any) -> optax.GradientTransformation:
    """Near the optimum the loss changes by less than its rounding, so the line search must go by the slope."""
    slack = 1e-6 if dtype == jnp.float64 else 1e-4
    search = optax.scale_by_zoom_linesearch(
        max_linesearch_steps=30, approx_dec_rtol=slack, initial_guess_strategy="one"
    )
    return optax.lbfgs(memory_size=20, linesearch=search)
