"""A cotangent of 0 gives 0, so a member that has failed, and that the loss leaves out, does not spoil its batch."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from contract.programs import Gradient, gradient_of
from support import SWAP, by_anderson, close, dense, in_form, inf, nan, small

import jzot

# The first is sound. The second needs a forbidden pair, the third has a bad cost, and the totals of the last differ.
EXTRAS = np.array([[[0, 0], [0, 0]], [[0, inf], [0, 0]], [[0, nan], [0, 0]], [[0, 0], [0, 0]]])
TARGETS = np.array([[1, 1], [0.5, 1.5], [1, 1], [1, 2]])


def problem_of(w, extra, target, **options):
    return small(w * SWAP + extra, [1, 1], target, **{"epsilon": 0.5, "gamma": inf} | options)


def batch_and_alone(member):
    """The gradient of the batch without its failures, and that of each failure."""

    @jax.jit
    @jax.grad
    def gradient(w, weights):
        return jnp.where(weights > 0, jax.vmap(member, (None, 0, 0))(w, EXTRAS, TARGETS), 0).sum()

    sound, *failed = (gradient(1.0, weights) for weights in np.eye(4))
    return sound, np.array(failed)


def test_the_known_gradient():
    def loss(w):
        batch = jax.vmap(lambda *member: by_anderson(problem_of(w, *member)))(EXTRAS, TARGETS)
        return jnp.where(batch.converged, batch.transport_cost, 0).sum(), batch.converged

    gradient, converged = jax.jit(jax.grad(loss, has_aux=True))(1.0)
    assert converged.tolist() == [True, False, False, False]
    close(gradient, -0.1816, 1e-4)


def crossing(w):
    return jax.nn.sigmoid(-2 * w)


USES = {
    "potentials": (lambda _, s: s.target_potential[0] + s.source_potential[1], lambda w: jnp.log(crossing(w)) / 2 + w),
    "plan": (lambda _, s: (s.plan @ np.arange(2.0))[0], crossing),
    "top_k": (lambda _, s: jzot.top_k(s.plan, 2)[0][0, 1], crossing),
    "log_plan": (lambda p, s: dense(jzot.log_plan(p, s))[0, 1], lambda w: jnp.log(crossing(w))),
    "extend": (lambda p, s: dense(jzot.extend(p, s, p.cost))[1, 0], crossing),
}


@pytest.mark.slow
def test_whatever_is_made_of_a_pairwise_solution():
    def member(w, extra, target):
        solution = by_anderson(problem := in_form(problem_of(w, extra, target), "pairwise"))
        return sum(ours(problem, solution) for ours, _ in USES.values())

    sound, failed = batch_and_alone(member)
    close(sound, jax.grad(lambda w: sum(exact(w) for _, exact in USES.values()))(1.0))
    assert np.isnan(failed).all()


@pytest.mark.slow
def test_gromov_wasserstein():
    def member(w, extra, target):
        return jzot.gromov_wasserstein(problem_of(w, extra, target), w * SWAP, SWAP, weight=0).transport_cost

    sound, failed = batch_and_alone(member)
    close(sound, -0.1816, 1e-4)
    assert np.isnan(failed).all()


def test_a_weak_link_that_is_left_out():
    problem, program = problem_of(1, 0, [1, 1], epsilon=0.02), Gradient("flexible", "float32")
    assert np.isnan(gradient_of(problem, program, plan=[[0, 1], [0, 1]])[0]["target"]).any()
    close(gradient_of(problem, program)[0]["target"], 0, 0)


@pytest.mark.slow
def test_second_derivatives_keep_their_nans_and_their_values():
    def loss(w, extra, target):
        plan = by_anderson(problem_of(w, extra, target)).plan
        return (plan[0, 1] - jax.lax.stop_gradient(plan[0, 1])) ** 2 + 0 * w, plan[0, 1]

    squared, linear = jax.jit(jax.vmap(jax.hessian(loss), (None, 0, 0)))(1.0, EXTRAS, TARGETS)
    close((squared[0], linear[0]), (2 * jax.grad(crossing)(1.0) ** 2, jax.hessian(crossing)(1.0)))
    assert np.isnan(linear[1:]).all()
