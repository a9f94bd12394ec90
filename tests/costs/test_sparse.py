"""What only sparse costs have."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from contract.programs import solved
from support import (
    BASE,
    BASE_PLAN,
    base,
    by_anderson,
    close,
    in_form,
    inf,
    nan,
    random_problem,
    small,
    stack,
    violation,
)

from jzot import Sparse, Status, assign, solve

ROWS, COLS = np.array([2, 0, 1, 1, 0, 2, 1]), np.array([2, 1, 0, 2, 0, 1, 1])
VALUES = BASE["cost"][ROWS, COLS]


def test_the_plan_keeps_the_callers_order():
    plan = solve(base(cost=Sparse(ROWS, COLS, VALUES, (3, 3)))).plan
    close((plan.rows, plan.cols, plan.values), (ROWS, COLS, BASE_PLAN[ROWS, COLS]))


@pytest.mark.parametrize("kind", [scipy.sparse.coo_array, scipy.sparse.csr_matrix, scipy.sparse.csc_array])
def test_scipy_input_keeps_its_stored_zeros(kind):
    close(solve(base(cost=kind((VALUES, (ROWS, COLS))))).plan.todense(), BASE_PLAN)


def test_a_prior_and_a_mask_per_pair():
    problem = random_problem()
    cost = Sparse(*np.divmod(np.arange(35), 5), problem.cost.ravel(), (7, 5))
    sparse = problem.replace(cost=cost, prior=problem.prior.ravel(), allowed=problem.allowed.ravel())
    close(solve(sparse).plan.todense(), solve(problem).plan, 1e-12)
    with pytest.raises(ValueError, match="one entry per pair"):
        problem.replace(cost=cost)


@pytest.mark.slow
def test_padding_lets_patterns_share_a_batch():
    def padded(problem, filler):
        rows, columns = np.nonzero(np.asarray(problem.allowed))
        arrays = zip((rows, columns, problem.cost[rows, columns]), (filler, filler, inf), strict=True)
        cost = Sparse(*(np.pad(x, (35 - len(x), 0), constant_values=value) for x, value in arrays), (7, 5))
        return problem.replace(cost=cost, allowed=None)

    problems = [random_problem(seed, prior=None) for seed in range(3)]
    batch = jax.vmap(by_anderson)(stack(map(padded, problems, [0, -1, 99])))
    close(batch.plan.todense(), np.stack([solved(problem).plan for problem in problems]), 1e-8)


@pytest.mark.parametrize(
    ("row", "column", "message"),
    [
        (1, 0, r"duplicate pair: \(1, 0\) is at positions 2 and 6"),
        (3, 0, r"out of range.*rows\[6\] is 3"),
        (0, -2, r"out of range.*cols\[6\] is -2"),
        (2**32 + 1, 1, r"out of range.*rows\[6\]"),
    ],
)
def test_bad_pairs(row, column, message):
    problem = base(cost=Sparse(np.r_[ROWS[:-1], row], np.r_[COLS[:-1], column], VALUES, (3, 3)))
    with pytest.raises(ValueError, match=message):
        solve(problem)
    assert jax.jit(by_anderson)(problem).status == Status.INVALID_INPUT


@pytest.mark.parametrize("values", [[1, inf, 1, 1], [1, 1, inf, 1]])
def test_padding_does_not_hide_a_duplicate(values):
    with pytest.raises(ValueError, match="duplicate"):
        solve(small(Sparse([0, 0, 0, 0], [0, 1, 1, 0], values, (1, 2)), [1], [1, 1]))


def test_bad_arrays():
    with pytest.raises(ValueError, match=r"cols has shape \(6,\)"):
        Sparse(ROWS, COLS[1:], VALUES, (3, 3))
    with pytest.raises(TypeError, match="rows must hold integers"):
        Sparse(ROWS / 2, COLS, VALUES, (3, 3))
    with pytest.raises(ValueError, match=r"prior\[1, 0\] is nan"):
        solve(base(cost=Sparse(ROWS, COLS, VALUES, (3, 3)), prior=[1, 1, nan, 1, 1, 1, 1]))


def test_no_pairs_at_all():
    close(solve(small(Sparse([], [], [], (2, 1)), [0, 0], [2])).objective, 2, 1e-14)


@pytest.mark.slow
def test_memory_is_linear_in_the_pairs_however_uneven_the_rows():
    size = 20_000
    rows, columns = np.r_[np.zeros(size, int), 1:size], np.r_[:size, 1:size]

    def loss(values):
        return solve(small(Sparse(rows, columns, values, (size, size)), np.ones(size), np.ones(size))).transport_cost

    values = np.random.default_rng(0).random(len(rows))
    compiled = jax.jit(jax.grad(loss)).lower(values).compile()
    assert compiled.memory_analysis().temp_size_in_bytes < 50 * values.nbytes
    assert np.isfinite(compiled(values)).all()


@pytest.mark.slow
@pytest.mark.parametrize("method", [solve, jax.jit(solve, static_argnames="method")], ids=["eager", "jit"])
def test_donating_a_solution_leaves_the_problem(method):
    problem = in_form(random_problem(), "sparse")
    solution = method(problem, method="anderson")
    for result in (assign(problem, solution), solution):
        jax.jit(lambda tree: jax.tree.map(jnp.flip, tree), donate_argnums=0)(result)
        assert not any(leaf.is_deleted() for leaf in jax.tree.leaves(problem.cost))


@pytest.mark.slow
def test_a_column_of_some_thousands_of_equal_terms_in_float32(float32):
    problem = small(np.full((20_000, 3), 0.3), np.full(20_000, 0.1), np.ones(3))
    assert violation(problem, by_anderson(in_form(problem, "sparse")))[1] < 1.1e-5
