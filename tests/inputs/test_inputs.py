"""Ordinary input of any kind gives the clean result."""

import dataclasses

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from contract.programs import solved
from support import BASE, BASE_PLAN, base, close, inf, small, stack, violation

from jzot import Problem, Sparse, kl, solve

COST, SOURCE, TARGET = np.array([[0, 1, 4], [1, 0, 2], [5, 3, 0]]), np.array([2, 3, 5]), np.array([4, 4, 2])
ARRAYS = COST, SOURCE, TARGET


def clean(**options):
    return solve(small(*(array.astype(float) for array in ARRAYS), **options)).plan


@pytest.mark.parametrize(
    "convert",
    [
        np.ndarray.tolist,
        lambda array: tuple(array.tolist()),
        lambda array: (pd.DataFrame if array.ndim == 2 else pd.Series)(array),
        lambda array: (pd.DataFrame if array.ndim == 2 else pd.Series)(array).convert_dtypes(),
        np.uint8,
        np.int16,
        np.uint64,
        jnp.uint32,
        np.asfortranarray,
    ],
)
def test_containers_and_integers(convert):
    plan = solve(small(*map(convert, ARRAYS))).plan
    assert plan.dtype == np.float64
    close(plan, clean(), 1e-12)


def test_large_integers_do_not_wrap_in_32_bits(float32):
    close(solve(small(COST, SOURCE * 10**12, TARGET)).plan / 1e12, clean(), 1e-4)


@pytest.mark.parametrize(
    ("cost", "masses", "expected"),
    [
        (np.float32, np.float32, np.float32),
        (np.float32, np.float64, np.float64),
        (np.float64, np.float32, np.float64),
        (np.float32, np.int64, np.float32),
        (np.float16, np.float16, np.float32),
        (jnp.bfloat16, jnp.bfloat16, np.float32),
    ],
)
@pytest.mark.slow
def test_the_widest_float_decides(cost, masses, expected):
    with jax.numpy_dtype_promotion("strict"):
        solution = solve(small(COST.astype(cost), SOURCE.astype(masses), TARGET.astype(masses), epsilon=np.float64(1)))
    assert {leaf.dtype for leaf in jax.tree.leaves(solution) if leaf.dtype.kind == "f"} == {np.dtype(expected)}
    close(solution.plan, clean(), 1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("mask", [[1, 0, 1], [[1.0, 0, 1]], [[1, 0, 1], [0, 1, 1], [1, 1, 0]], [[1], [1], [1]], True])
def test_masks_and_priors_broadcast(mask):
    expected = solve(small(np.where(mask, COST, inf), SOURCE, TARGET)).plan
    close(clean(allowed=mask), expected, 1e-12)
    close(clean(prior=3 * np.array(mask)), expected, 1e-8)


def test_a_problem_is_immutable_and_owns_its_arrays():
    cost = BASE["cost"].copy()
    problem = base(cost=cost)
    cost[0, 0] = 9
    with pytest.raises(dataclasses.FrozenInstanceError):
        problem.epsilon = 2
    assert problem.replace(epsilon=2).epsilon == 2
    close(solve(problem).plan, BASE_PLAN)


def test_one_row_or_one_column():
    close(solve(small([[1, inf, 3]], [3], [1, 0, 2], gamma=inf)).plan, [[1, 0, 2]], 1e-8)
    close(solve(small([[1], [-2], [3]], [1, 2, 3], [1])).plan, [[1], [2], [3]], 1e-14)


@pytest.mark.parametrize("dtype", [np.float16, np.float32, np.float64])
def test_balanced_totals_may_differ_by_rounding(dtype):
    problem = small(COST, dtype([1 / 3] * 3), dtype([0.1, 0.7, 0.2]), gamma=inf)
    close(solve(problem).target_marginal, [0.1, 0.7, 0.2], 4 * np.finfo(dtype).eps + 1e-5)


def test_masses_that_were_rounded_in_float32_still_balance():
    source, target = np.float32([1 / 3] * 3), np.array([0.1, 0.7, 0.2])
    assert violation(problem := Problem(COST, source, target, epsilon=1, gamma=inf), solve(problem))[1] < 1e-7


def test_a_solution_prints_briefly():
    assert str(solve(base())).startswith("Solution(3 x 3, float64: CONVERGED after ")
    assert len(repr(solve(base()))) < 150 and "objective -2.04626" in repr(solve(base()))
    batch = stack([solved(base(epsilon=epsilon), max_iter=99) for epsilon in (1, -1, 2)])
    assert "2 CONVERGED, 1 INVALID_INPUT" in repr(batch)
    assert repr(jax.eval_shape(solve, base())).startswith("Solution(")


def test_shapes_are_checked_when_chex_is_switched_off(request):
    request.addfinalizer(chex.enable_asserts)
    chex.disable_asserts()
    for name, build in (
        ("source", lambda: small([[0, 1]], [1, 1, 1], [1, 1])),
        ("values", lambda: Sparse([[0]], [[0]], [[1]], (1, 1))),
        ("init", lambda: solve(base(), init=[0])),
        ("q", lambda: kl([1, 2], [1])),
    ):
        with pytest.raises(ValueError, match=f"{name} has shape"):
            build()
