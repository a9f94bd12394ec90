"""What the driver promises to any method, even a poor one."""

import dataclasses

import jax
import jax.numpy as jnp
import pytest
from support import close, convex_solution, random_problem

from jzot import Status, solve
from jzot._solver.method import Method
from jzot._solver.state import Phase


@dataclasses.dataclass(frozen=True)
class Toy(Method):
    factor: float = 1.0
    wish: Phase = Phase.DESCEND

    def review(self, turn, memory):
        return self.wish

    def propose(self, turn, memory):
        return turn.state.point.offset + self.factor * turn.dual.step(turn.state.point), memory, 0


def solved_by(method):
    return jax.jit(lambda problem: solve(problem, method=method, max_iter=200))(random_problem())


def test_a_rule_for_the_next_offset_is_enough():
    solution = solved_by(Toy(1.2))
    assert solution.converged
    close(solution.plan, convex_solution(random_problem())[0], 1e-5)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("method", "status"),
    [
        (Toy(0.0, Phase.RETREAT), Status.MAX_ITER),
        (Toy(wish=Phase.ABSORB), Status.MAX_ITER),
        (Toy(wish=Phase.HAND_OVER), Status.STALLED),
        (Toy(jnp.nan), Status.MAX_ITER),
    ],
    ids=["rejects all", "only absorbs", "gives up", "gives NaN"],
)
def test_a_poor_method_ends_and_the_problem_gets_no_blame(method, status):
    assert solved_by(method).status == status
