"""The paper's two algorithms as methods of `solve`: a loop over the same step that users can call."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jzot._solver.dual import Dual
from jzot._solver.state import Descent, Goal, Outcome, outcome_of
from jzot._tools.sharding import varying_like


@dataclasses.dataclass(frozen=True)
class Algorithm:
    """`start(dual, offset)` and `update(dual, state)` give states whose `log_d2` is an offset from the dual's frame."""

    start: Callable[[Dual, Array], Any]
    update: Callable[[Any, Any], Any]
    accelerated = False

    def remember(self, dual: Dual) -> None:
        return None

    def descend(self, dual: Dual, start: Descent, goal: Goal) -> Descent:
        def step(carry: tuple[Any, Descent, Array]) -> tuple[Any, Descent, Array]:
            state, descent, first = carry
            point, _ = dual.evaluate(state.log_d2)
            record = descent.record.noting(point, (~first).astype(jnp.int32), jnp.array(True))
            goal.report(record.iterations, point)
            state = self.update(dual.remembering(point), state)
            descent = Descent(point, record, outcome_of(point, record, goal, first), None)
            return state, _unless_spoiled(dual, descent, state.log_d2), jnp.array(False)

        carry = self.start(dual, start.point.offset), start, jnp.array(True)
        carry = varying_like(carry, start)
        return lax.while_loop(
            lambda carry: carry[1].outcome == Outcome.DESCENDING, lambda carry: varying_like(step(carry), start), carry
        )[1]


def _unless_spoiled(dual: Dual, descent: Descent, log_d2: Array) -> Descent:
    """Algorithm 1 works on the plan itself, where a total can underflow. Its step is then made good in a new frame."""
    point, record, outcome, _ = descent
    expected = point.offset + dual.step(point)
    noise = 16 * jnp.finfo(expected.dtype).eps * (1 + abs(expected))
    close = jnp.all((abs(log_d2 - expected) <= noise + point.longest_step / 10) | ~dual.target.open)
    spoiled = (outcome == Outcome.DESCENDING) & ~close
    return Descent(
        point._replace(offset=jnp.where(spoiled, expected, point.offset)),
        record._replace(iterations=record.iterations + spoiled.astype(jnp.int32)),
        jnp.where(spoiled, jnp.int32(Outcome.IMPRECISE), outcome),
        None,
    )
