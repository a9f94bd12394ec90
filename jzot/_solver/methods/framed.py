"""A problem in the paper's notation, with its kernel K in a frame that keeps it from underflowing.

The steps of `_updates.py` are written in these terms. Their scalings count from the frame.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax.numpy as jnp
from jax import Array, lax
from jax.tree_util import Partial

from jzot._costs import Cost, Entries, Pair, call_compiled
from jzot._costs.forms import holding
from jzot._problem import Problem, check_shapes, is_joint
from jzot._solver.dual.frame import Absorbed, Frame, exponent
from jzot._solver.dual.function import Dual, Point
from jzot._solver.dual.marginal import Marginal, log_or_zero
from jzot._solver.dual.setup import Setup
from jzot._tools.precise import exp, log

Update = TypeVar("Update", bound=Callable[..., Any])


class Masses(NamedTuple):
    """The sources or the targets, with the logs of the scalings that the frame has absorbed."""

    log_mass: Array
    pull: Array | float  # gamma / (1 + gamma)
    slack: Array | float  # 1 / (1 + gamma)
    marginal: Marginal
    absorbed: Array

    @classmethod
    def of(cls, marginal: Marginal, absorbed: Array) -> "Masses":
        return cls(marginal.log_mass, marginal.pull, marginal.slack, marginal, absorbed)

    def limit(self, log_scaling: Array, log_sums: Array) -> Array:
        """A scaling of these sums by the paper's formula, counted from the frame and cut off at any limits."""
        return self.marginal.limit(log_scaling - self.slack * self.absorbed, log_sums)


class Framed(Problem):
    """A problem that keeps its kernel and its last sweep, so that a step need not repeat them."""

    dual: Dual
    point: Point | None

    def __init__(self, problem: Problem, dual: Dual, point: Point | None = None) -> None:
        vars(self).update(vars(problem), dual=dual, point=point)


def masses(problem: Any) -> tuple[Masses, Masses]:
    dual, (source, _) = problem.dual, problem.dual.frame
    absorbed = log(dual.setup.unit) - source.base / dual.setup.epsilon - source.open_peak
    return Masses.of(dual.source, absorbed), Masses.of(dual.target, dual.base)


def sweep(problem: Any, log_d2: Array) -> tuple[Array, Array]:
    """The logs of K d2 and K' d1. Where pairs have capacities, K is cut down on those that are full."""
    dual, point = problem.dual, problem.point
    if point is None or point.offset is not log_d2:
        point, _ = dual.evaluate(log_d2, dual.blank())
    log_d1, log_rows = dual.rows.potentials(point.sweep, jnp.zeros_like(point.total))
    return log_rows - (log_d1 - masses(problem)[0].absorbed), point.log_column - log_d2


class Scalable(NamedTuple):
    """Algorithm 1's T. A form of cost that stores no plan has it from its scalings, as d1 K d2."""

    dual: Dual
    cost: Cost
    log_d1: Array
    log_d2: Array

    @classmethod
    def of(cls, problem: Any, plan: Any, log_d1: Array, log_d2: Array) -> "Scalable":
        cost = problem.dual.setup.cost.knowing(None)
        return cls(problem.dual, cost if plan is None else holding(cost, plan), log_d1, log_d2)

    def log_rows(self) -> Array:
        """log(T 1)."""
        return log_or_zero(self.cost.row_sum(self._entries(0.0, 0.0)), self.dual.source.open)

    def log_columns(self, log_c1: Array) -> Array:
        """log(T' c1)."""
        return log_or_zero(self.cost.column_sum(self._entries(log_c1, 0.0)), self.dual.target.open)

    def scaled(self, log_c1: Array | float = 0.0, log_c2: Array | float = 0.0) -> Any:
        """`c1[:, None] * T * c2`, in the cost's form."""
        return self.cost.matrix(self._entries(log_c1, log_c2))

    def _entries(self, log_c1: Array | float, log_c2: Array | float) -> Entries:
        source, target = self.dual.frame
        return Entries(
            Partial(_plan_entry, 1 / self.dual.setup.epsilon),
            (source, self.log_d1, jnp.zeros_like(self.log_d1) + log_c1),
            (target, self.log_d2 + target.open_peak, jnp.zeros_like(self.log_d2) + log_c2),
        )


def any_problem(enter: Callable[..., Any]) -> Callable[[Update], Update]:
    """Lets a step take any problem: one that has no frame yet gets it from `enter(update, problem, state)`."""

    def decorate(update: Any) -> Any:
        @functools.wraps(update)
        def framing(problem: Problem, state: Any) -> Any:
            return update(problem, state) if isinstance(problem, Framed) else enter(update, problem, state)

        return framing

    return decorate


def in_plain_frame(update: Callable[..., Any], problem: Problem, state: Any) -> Any:
    """Nothing is absorbed, so the plan is the paper's own."""
    refuse_pair_capacity(problem)
    return call_compiled(_in_plain_frame, problem, state, update=update)


def in_fitted_frame(update: Callable[..., Any], problem: Problem, state: Any) -> Any:
    """The state's d2 is absorbed, so that the step works however small K is."""
    refuse_totals(problem, "The d-update")
    return call_compiled(_in_fitted_frame, problem, state, update=update)


def refuse_totals(problem: Problem, who: str) -> None:
    check_shapes(problem)
    if is_joint(problem):
        limit = "totals" if problem.totals else "a pair_floor"
        raise ValueError(f"{who} cannot keep to {limit}. Use solve with its default method.")


def refuse_pair_capacity(problem: Problem) -> None:
    refuse_totals(problem, "The c-update")
    if problem.pair_capacity is not None:
        raise ValueError(
            "The c-update only scales rows and columns of the plan, so it cannot keep to a pair_capacity. "
            "Use the default method or the d-update."
        )


def _in_plain_frame(problem: Problem, state: Any, update: Callable[..., Any]) -> Any:
    setup = Setup.of(problem, normalised=False)
    reached, _ = Frame.fitted(lax.stop_gradient(setup), jnp.zeros_like(setup.target.mass))
    ends = (
        Absorbed.of(jnp.zeros_like(side.mass), end.open | (side.least > 0))
        for side, end in zip((setup.source, setup.target), reached, strict=True)
    )
    return update(Framed(problem, Dual(setup, Frame(*ends))), state)


def _in_fitted_frame(problem: Problem, state: Any, update: Callable[..., Any]) -> Any:
    setup = Setup.of(problem, normalised=False)
    log_d2 = jnp.where(jnp.isfinite(state.log_d2), state.log_d2, 0).astype(setup.cost.dtype)
    fixed, base = lax.stop_gradient((setup, setup.epsilon * log_d2))
    rows = Dual(fixed, Frame.plain(fixed)).rows
    framed = Framed(problem, Dual(setup, rows.adopt(Frame.fitted(fixed, base)[0], rows.blank())))
    new = update(framed, state._replace(log_d2=log_d2 - framed.dual.base))

    def whole(logs: Array, side: Masses, given: Marginal) -> Array:
        unreached = jnp.where(given.least > 0, jnp.inf, jnp.where(given.open, 0, -jnp.inf))
        return jnp.where(side.marginal.open, logs + side.absorbed, unreached)

    return type(new)(*map(whole, new, masses(framed), (setup.source, setup.target)))


def _plan_entry(sharpness: Array, pair: Pair, source: tuple, target: tuple) -> Array:
    plan = pair.known
    if plan is None:
        plan = exp(exponent(sharpness, 1.0, pair, source[0], target[0]) + source[1] + target[1])
    return exp(source[2]) * plan * exp(target[2])
