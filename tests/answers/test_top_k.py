"""`top_k`, against a stable sort in NumPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from grouped import in_lines
from support import FORMS, base, by_anderson, close, dense, in_form, inf, nan

from jzot import Pairwise, Problem, Sparse, solve, squared_distance, top_k


def by_sorting(matrix, k):
    columns = np.argsort(-np.asarray(matrix), axis=1, kind="stable")[:, :k]
    masses = np.take_along_axis(np.asarray(matrix), columns, 1)
    return masses, np.where(masses > 0, columns, -1)


def listed(matrix):
    """With its pairs shuffled, stored zeros, and padding."""
    order = np.random.default_rng(0).permutation(matrix.size)
    rows, columns = np.divmod(order[(matrix.ravel()[order] != 0) | (order % 3 == 0)], matrix.shape[1])
    values = np.r_[matrix[rows, columns], np.zeros(2, matrix.dtype)]
    return Sparse(np.r_[rows, 0, -7], np.r_[columns, 0, 999], values, matrix.shape)


@pytest.mark.parametrize("form", FORMS)
def test_the_known_answer(form):
    plan = solve(in_form(base(), form)).plan
    assert top_k(plan, 3)[1].tolist() == [[0, 1, -1], [1, 0, 2], [2, 1, -1]]
    close(top_k(plan.T, 2), by_sorting(dense(plan).T, 2), 1e-14)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("k", [3, 40])
@pytest.mark.parametrize("form", [np.asarray, listed])
def test_ties_and_short_rows(form, k, dtype):
    rng = np.random.default_rng(0)
    matrix = (rng.integers(1, 9, (30, 50)) * (rng.random((30, 50)) < np.linspace(0, 1, 30)[:, None])).astype(dtype)
    masses, columns = top_k(form(matrix), k)
    close((masses, columns), by_sorting(matrix, k), 0)
    assert masses.dtype == dtype and columns.dtype == np.int32


def test_other_containers():
    assert top_k(scipy.sparse.csr_array([[0, 2, 1], [0, 0, 0]]), 2)[1].tolist() == [[1, 2], [-1, -1]]
    assert top_k(Sparse([], [], [], (1, 2)), 1)[1].tolist() == [[-1]]


@pytest.mark.parametrize("form", [np.asarray, listed])
def test_a_batch_and_its_gradient(form):
    matrices = np.random.default_rng(0).random((2, 4, 5))
    plans = jax.tree.map(lambda *leaves: jnp.stack(leaves), *map(form, matrices))
    gradient = jax.jit(jax.vmap(jax.grad(lambda plan: (top_k(plan, 2)[0] ** 2).sum(), allow_int=True)))(plans)
    expected = 2 * matrices * (matrices >= np.sort(matrices)[..., -2:-1])
    close(getattr(gradient, "values", gradient), np.stack([getattr(form(e + 1e-99), "values", e) for e in expected]))


@pytest.mark.slow
def test_a_pairwise_plan_of_many_blocks_is_never_stored(float32):
    rng = np.random.default_rng(0)
    x, y = rng.random((4099, 2), np.float32), rng.random((2503, 2), np.float32)
    problem = Problem(Pairwise(squared_distance, x, y), np.ones(4099), np.ones(2503), epsilon=0.1, gamma=1)
    plan = by_anderson(problem).plan
    stored = np.asarray(plan.todense())
    for side, matrix in ((plan, stored), (plan.T, stored.T)):
        compiled = jax.jit(top_k, static_argnums=1).lower(side, 4).compile()
        masses, columns = compiled(side)
        np.testing.assert_allclose(masses, -np.sort(-matrix)[:, :4], 1e-5)
        np.testing.assert_allclose(masses, np.take_along_axis(matrix, np.asarray(columns), 1), 1e-5)
        assert compiled.memory_analysis().temp_size_in_bytes < stored.nbytes / 2


@pytest.mark.slow
def test_the_gradient_of_a_pairwise_plan_with_totals():
    plan = solve(in_form(in_lines(), "pairwise")).plan.T
    ranked, stored = (
        jax.jit(jax.grad(loss, allow_int=True))(plan).cost.x
        for loss in (lambda plan: top_k(plan, 2)[0].sum(), lambda plan: jnp.sort(plan.todense())[:, -2:].sum())
    )
    close(ranked, stored, 1e-12)
    assert abs(stored).max() > 0.1


@pytest.mark.parametrize("form", [np.asarray, listed])
@pytest.mark.parametrize("bad", [nan, -1, inf])
def test_a_bad_entry_is_an_error_or_voids_its_row(form, bad):
    plan = form(np.array([[1.0, 2, 3], [4, bad, 6]]))
    with pytest.raises(ValueError, match=r"plan(\.values)? must be finite and not negative"):
        top_k(plan, 2)
    masses, columns = jax.jit(top_k, static_argnums=1)(plan, 2)
    assert columns.tolist() == [[2, 1], [-1, -1]] and np.isnan(masses).tolist() == [[False] * 2, [True] * 2]


def test_bad_arguments():
    for k in (0, -1, 4):
        with pytest.raises(ValueError, match=f"k must lie in 1 to 3.* but k is {k}"):
            top_k(np.ones((5, 3)), k)
    with pytest.raises(TypeError, match="k must be an integer, and under jit a static one"):
        jax.jit(top_k)(np.ones((5, 3)), 2)
    with pytest.raises(ValueError, match="For a batch"):
        top_k(np.ones((2, 5, 3)), 1)
    with pytest.raises(TypeError, match="not a whole Solution"):
        top_k(solve(base()), 1)
    with pytest.raises(ValueError, match=r"plan\.cols is out of range"):
        top_k(Sparse([0], [3], [1.0], (1, 3)), 1)


def test_a_pair_that_is_listed_twice_is_refused():
    twice = Sparse([0, 0, 0], [0, 0, 1], [2, 2, 3], (1, 2))
    with pytest.raises(ValueError, match=r"lists a pair twice.*todense"):
        top_k(twice, 1)
    assert jax.jit(top_k, static_argnums=1)(twice, 1)[1].tolist() == [[-1]]
    assert top_k(Sparse([0, 0, 0], [0, 0, 1], [0, 2, 3], (1, 2)), 1)[1].tolist() == [[1]]
