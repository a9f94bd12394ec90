"""The solver and its gradient lower for accelerators. Nothing here runs on one."""

import functools
import re

import jax
import launches
import numpy as np
import pytest
import workloads
from differences import unrolled
from support import FORMS, by_anderson, close, in_form, random_problem

from jzot import Problem, Total, extend, log_plan, solve, top_k


@pytest.mark.parametrize(("form", "n"), [(form, 5) for form in FORMS] + [("dense", 70)])
def test_lowering_with_full_precision_products(form, n, float32):
    problem = random_problem(n=n)

    def loss(cost):
        solution = solve(in_form(problem.replace(cost=cost), form))
        return solution.transport_cost + solution.objective

    exported = jax.export.export(jax.jit(jax.value_and_grad(loss)), platforms=["cuda", "tpu"])(problem.cost)
    products = [line for line in exported.mlir_module().splitlines() if "stablehlo.dot_general" in line]
    assert (products or form == "sparse") and all("precision = [HIGHEST, HIGHEST]" in line for line in products)


@pytest.mark.slow
@pytest.mark.parametrize("form", FORMS)
def test_answers_lower_with_all_their_digits(form, float32):
    problem = in_form(random_problem(), form)

    def loss(cost):
        solution = by_anderson(changed := problem.replace(cost=cost))
        shares = extend(changed, solution, cost, prior=problem.prior)
        return top_k(shares.T, 2)[0].sum() + log_plan(changed, solution, 0, 0)

    gradient = jax.jit(lambda: jax.tree.leaves(jax.value_and_grad(loss, allow_int=True)(problem.cost)))
    exported = jax.export.export(gradient, platforms=["cuda", "tpu"])()
    calls = re.findall(r"stablehlo\.(?:log|exponential|dot_general).*", exported.mlir_module())
    assert calls and [call for call in calls if "HIGHEST" not in call] == []


def test_an_exported_solver_runs():
    problem = random_problem()
    exported = jax.export.export(jax.jit(lambda cost: solve(problem.replace(cost=cost)).plan))(problem.cost)
    close(exported.call(problem.cost), solve(problem).plan, 1e-12)


@pytest.mark.slow
@pytest.mark.parametrize(("form", "name"), [("dense", "cost"), ("pairwise", "target")])
def test_a_symbolic_batch(form, name):
    problem = random_problem(prior=None)
    value = getattr(problem, name)

    def batched(run):
        return jax.jit(jax.vmap(jax.value_and_grad(lambda value: run(problem.replace(**{name: value})).transport_cost)))

    kind = jax.ShapeDtypeStruct((*jax.export.symbolic_shape("batch"), *value.shape), value.dtype)
    exported = jax.export.export(batched(lambda problem: solve(in_form(problem, form), tol=1e-12)))(kind)
    values = np.stack([value, 2 * value, value / 2])
    close(exported.call(values), batched(unrolled)(values), 1e-8)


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

    def run(values):
        solution = jax.vmap(lambda value: solve(problem.replace(**{name: value})))(values)
        return solution.plan, solution.status

    def has_chunks(text):
        return bool(set(re.findall(r"dynamic_slice.*\(tensor<53x.*-> tensor<(\d+)x", text)) - {"53"})

    text, results = for_cuda(run, values)
    on_cpu = jax.jit(run).lower(values)
    assert has_chunks(on_cpu.as_text()) and not has_chunks(text)
    close(results, on_cpu.compile()(values), 1e-8)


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


@pytest.mark.slow
@pytest.mark.parametrize(
    "limits",
    [
        {},
        {"pair_capacity": 0.6, "floor": 0.5, "source_gamma": 50},
        {"pair_floor": 0.1, "totals": [Total(0, weights=2, floor=1)]},
    ],
    ids=["none", "limits", "totals"],
)
def test_no_log_or_exp_has_the_default_accuracy(limits, float32):
    """On a TPU that may be 16 bits, at which the solver would stall."""
    problem = random_problem(**limits)

    def loss(cost, target):
        solution = solve(problem.replace(cost=cost, target=target))
        return solution.transport_cost + solution.objective

    exported = jax.export.export(jax.jit(jax.value_and_grad(loss, (0, 1))), platforms=["cuda", "tpu"])
    calls = re.findall(r"stablehlo\.(?:log|exponential|power).*", exported(problem.cost, problem.target).mlir_module())
    assert calls and [call for call in calls if "HIGHEST" not in call] == []
