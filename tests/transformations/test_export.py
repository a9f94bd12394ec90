"""The solver and its gradient lower for accelerators. Nothing here runs on one."""

import jax
import numpy as np
import pytest
from derivatives import unrolled
from support import FORMS, close, in_form, random_problem

from jzot import solve


@pytest.mark.parametrize(("form", "n"), [(form, 5) for form in FORMS] + [("dense", 70)])
def test_lowering_with_full_precision_products(form, n, float32):
    problem = random_problem(n=n)

    def loss(cost):
        solution = solve(in_form(problem.replace(cost=cost), form))
        return solution.transport_cost + solution.objective

    exported = jax.export.export(jax.jit(jax.value_and_grad(loss)), platforms=["cuda", "tpu"])(problem.cost)
    products = [line for line in exported.mlir_module().splitlines() if "stablehlo.dot_general" in line]
    assert (products or form == "sparse") and all("precision = [HIGHEST, HIGHEST]" in line for line in products)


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
