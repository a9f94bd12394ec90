"""The solver and its gradient lower for accelerators. Nothing here runs on one."""

import functools
import re

import jax
import launches
import numpy as np
import pytest
import workloads
from contract.programs import solved
from differences import unrolled
from support import by_anderson, close, in_form, random_problem

from jzot import Problem, Total, extend, log_plan, solve, top_k


def has_all_digits(text):
    """On a TPU the default may be 16 bits, at which the solver would stall."""
    calls = re.findall(r"stablehlo\.(?:log|exponential|power|dot_general).*", text)
    return calls and all(call.count("HIGHEST") >= 1 + ("dot_general" in call) for call in calls)


@pytest.mark.parametrize(
    ("form", "changes"),
    [
        ("dense", {"n": 70}),
        *(
            pytest.param(*case, marks=pytest.mark.slow)
            for case in (
                ("dense", {"pair_floor": 0.1, "totals": [Total(0, weights=2, floor=1)]}),
                ("sparse", {"pair_capacity": 0.6, "floor": 0.5, "source_gamma": 50}),
                ("pairwise", {}),
            )
        ),
    ],
    ids=["dense", "totals", "sparse with limits", "pairwise"],
)
def test_a_gradient_lowers_with_all_its_digits(form, changes, float32):
    problem = in_form(random_problem(**changes), form)

    def loss(cost, target):
        solution = solve(problem.replace(cost=cost, target=target))
        return solution.transport_cost + solution.objective

    gradient = jax.jit(
        lambda: jax.tree.leaves(jax.value_and_grad(loss, (0, 1), allow_int=True)(problem.cost, problem.target))
    )
    assert has_all_digits(jax.export.export(gradient, platforms=["cuda", "tpu"])().mlir_module())


@pytest.mark.slow
@pytest.mark.parametrize("form", ["dense", "pairwise"])
def test_answers_lower_with_all_their_digits(form, float32):
    problem = in_form(random_problem(), form)

    def loss(cost):
        solution = by_anderson(changed := problem.replace(cost=cost))
        shares = extend(changed, solution, cost, prior=problem.prior)
        return top_k(shares.T, 2)[0].sum() + log_plan(changed, solution, 0, 0)

    gradient = jax.jit(lambda: jax.tree.leaves(jax.value_and_grad(loss, allow_int=True)(problem.cost)))
    exported = jax.export.export(gradient, platforms=["cuda", "tpu"])()
    assert has_all_digits(exported.mlir_module())


def symbolic_batch(form, name):
    problem = random_problem(prior=None)
    value = getattr(problem, name)

    def batched(run):
        return jax.jit(jax.vmap(jax.value_and_grad(lambda value: run(problem.replace(**{name: value})).transport_cost)))

    kind = jax.ShapeDtypeStruct((*jax.export.symbolic_shape("batch"), *value.shape), value.dtype)
    exported = jax.export.export(batched(lambda problem: solve(in_form(problem, form), tol=1e-12)))(kind)
    return exported, batched(unrolled), np.stack([value, 2 * value, value / 2])


@pytest.mark.slow
def test_a_symbolic_batch_runs():
    exported, expected, values = symbolic_batch("dense", "cost")
    close(exported.call(values), expected(values), 1e-8)


@pytest.mark.slow
def test_a_symbolic_batch_may_share_a_pairwise_cost():
    assert [str(kind.shape) for kind in symbolic_batch("pairwise", "target")[0].out_avals] == ["(batch,)", "(batch, 5)"]


def for_cuda(function, *arrays):
    """The text of the program for CUDA, and what it returns when the CPU runs it."""
    unchecked = [jax.export.DisabledSafetyCheck.platform()]
    exported = jax.export.export(jax.jit(function), platforms=["cuda"], disabled_checks=unchecked)(*arrays)
    return exported.mlir_module(), exported.call(*arrays)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["cost", "target"])
def test_a_batch_for_cuda_has_no_chunks_and_the_same_results(name):
    problem = Problem(**workloads.clouds(30, 20, 0.002, 10))
    values = getattr(problem, name)[None] * np.linspace(0.01, 1, 53).reshape(-1, *[1] * getattr(problem, name).ndim)
    run = jax.jit(jax.vmap(lambda value: by_anderson(problem.replace(**{name: value})).plan))

    def has_chunks(text):
        return bool(set(re.findall(r"dynamic_slice.*\(tensor<53x.*-> tensor<(\d+)x", text)) - {"53"})

    text, plans = for_cuda(run, values)
    assert has_chunks(run.lower(values).as_text()) and not has_chunks(text)
    close(plans, np.stack([solved(problem.replace(**{name: value})).plan for value in values]), 1e-8)


@pytest.mark.slow
def test_a_gpu_would_wait_no_more_often_than_for_ott(float32):
    arrays, weights = launches.problem("minibatch")
    solvers = (functools.partial(run, **weights) for run in (launches.by_jzot, launches.by_ott))
    with jax.numpy_rank_promotion("allow"):
        ours, theirs = (launches.count(run, arrays) for run in solvers)
    assert ours[0] < 30 and 0 < sum(ours[2:]) <= min(16, sum(theirs[2:]))


def test_several_steps_between_tests_change_nothing():
    problem = random_problem(epsilon=0.05)

    def run(max_iter):
        solution = solve(problem, method="anderson", max_iter=max_iter)
        return solution.plan, solution.iterations, solution.status

    for max_iter in np.int32([3, 1000]):
        close(for_cuda(run, max_iter)[1], jax.jit(run)(max_iter), 1e-12)
