"""The paper's two algorithms as methods of `solve`: a loop over the same steps that users can call."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array

from jzot._problem import Problem
from jzot._solver.method import Method, Turn
from jzot._solver.methods.framed import Framed
from jzot._solver.state import Phase, phase_of
from jzot._tools.control import reduce_together


@dataclasses.dataclass(frozen=True)
class Algorithm(Method):
    """Its memory is the algorithm's own state, and whether the last step had to be made good."""

    init: Callable[[Framed, Array], Any]
    update: Callable[[Problem, Any], Any]
    levelled = False

    def start(self, turn: Turn) -> tuple[Any, Array]:
        return self.init(Framed(turn.problem, turn.dual), turn.state.offset), jnp.array(False)

    def review(self, turn: Turn, memory: tuple[Any, Array]) -> Array:
        return phase_of((memory[1], Phase.ABSORB), otherwise=Phase.DESCEND)

    def propose(self, turn: Turn, memory: tuple[Any, Array]) -> tuple[Array, tuple[Any, Array], int]:
        point = turn.state.point
        state = self.update(Framed(turn.problem, turn.dual, point), memory[0]._replace(log_d2=point.offset))
        # Algorithm 1 works on the plan itself, where a total can underflow. It then starts again in a new frame.
        step = turn.dual.step(point)
        expected = point.offset + step
        noise = 16 * jnp.finfo(expected.dtype).eps * (1 + abs(expected))
        beyond = jnp.where(turn.dual.target.open, jnp.fmin(abs(state.log_d2 - expected) - noise, jnp.inf), 0)
        beyond, longest = reduce_together(maxima=[beyond, abs(step)], rough=True)
        spoiled = beyond > longest / 10
        return jnp.where(spoiled, expected, state.log_d2), (state, spoiled), 0
