"""Sparse formats, missing values and masks, however they are held."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import xarray as xr
from compiling import compilations
from jax.experimental.sparse import BCOO, BCSR
from support import BASE, BASE_PLAN, base, by_anderson, close, inf, small

from jzot import Pairwise, Sparse, Status, cost_scale, kl, solve
from jzot._costs.listing import Listing

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

ALLOWED = BASE["cost"] < inf
PAIRS = np.nonzero(ALLOWED)
COO = scipy.sparse.coo_array((BASE["cost"][PAIRS], PAIRS))
KERNEL = np.exp(-BASE["cost"])
FORMATS = ["coo", "csr", "csc", "lil", "dok", "dia", "bsr"]


def read(problem, name="cost"):
    """An argument as the solver will see it, as a matrix with inf on the forbidden pairs."""
    pairs, matrix = Listing.of(problem), np.full(problem.shape, inf)
    matrix[pairs.pick(pairs.rows), pairs.pick(pairs.columns)] = pairs.pick(getattr(pairs, name))
    return matrix


def ones(cost, **options):
    return small(cost, np.ones(cost.shape[0]), np.ones(cost.shape[1]), **options)


@pytest.mark.parametrize("kind", [scipy.sparse.coo_array, scipy.sparse.coo_matrix])
@pytest.mark.parametrize("layout", FORMATS)
def test_every_scipy_format_keeps_the_pairs_and_their_zeros(kind, layout):
    cost = kind(COO).tobsr((1, 1)) if layout == "bsr" else kind(COO).asformat(layout)
    close(read(base(cost=cost)), BASE["cost"], 0)


def test_a_stored_diagonal_of_zeros_is_free():
    problem = ones(scipy.sparse.diags_array([1.0, 0.0, 1.0], offsets=[-1, 0, 1], shape=(4, 4)))
    close(solve(problem).plan.todense()[0, 0], 0.744, 5e-4)


@pytest.mark.parametrize("shape", [(3, 5), (5, 3)])
def test_diagonals_end_at_the_edges(shape):
    cost = scipy.sparse.dia_array((np.arange(1.0, 13).reshape(3, 4), [2, -1, 0]), shape)
    problem = ones(cost, prior=cost.tocoo().data)
    for name in ("cost", "prior"):
        close(read(problem, name), np.where(cost.toarray(), cost.toarray(), inf), 0)


@pytest.mark.parametrize("convert", [scipy.sparse.dia_array, lambda x: scipy.sparse.bsr_array(x, blocksize=(2, 2))])
def test_a_zero_that_may_be_filling_is_refused(convert):
    cost = np.kron(np.eye(2), [[1.0, 2], [3, 0]])
    with pytest.raises(ValueError, match=r"fills out.*\(\d, \d\) may be a cost of 0 or a forbidden pair"):
        ones(convert(cost))
    close(read(ones(convert(cost + 1))), cost + 1, 0)


@pytest.mark.parametrize("kind", [scipy.sparse.lil_array, scipy.sparse.dok_array])
def test_formats_that_drop_an_assigned_zero_warn(kind):
    cost = kind((3, 3))
    cost[PAIRS] = BASE["cost"][PAIRS]
    with pytest.warns(UserWarning, match="drops an entry that is set to 0"):
        base(cost=cost)


def test_jax_matrices_and_their_padding():
    indices = np.r_[np.transpose(PAIRS), [[3, 3]]]
    padded = BCOO((jnp.array(np.r_[COO.data, 0]), jnp.array(indices)), shape=(3, 3))
    for cost in (padded, BCSR.from_scipy_sparse(COO.tocsr())):
        close(read(base(cost=cost)), BASE["cost"], 0)
    close(read(jax.jit(lambda cost: base(cost=cost))(padded)), BASE["cost"], 0)
    close(read(base(cost=0, prior=BCOO.fromdense(KERNEL, nse=9)), "prior"), np.where(ALLOWED, KERNEL, inf), 0)
    with pytest.raises(ValueError, match="no batch or dense axis"):
        base(cost=BCOO.fromdense(KERNEL, n_batch=1))


@pytest.mark.parametrize("convert", [np.array, pd.DataFrame, scipy.sparse.csc_array])
def test_matrix_balancing_needs_no_dummy_cost(convert):
    problem = base(cost=0, prior=convert(KERNEL))
    close(problem.labelled(solve(problem).plan).to_numpy(), BASE_PLAN)


def test_a_scalar_cost_takes_its_shape_and_dtype_from_the_others():
    for given in ({"allowed": ALLOWED}, {"pair_capacity": KERNEL}, {"allowed": scipy.sparse.csr_array(ALLOWED)}):
        close(read(base(cost=2, **given)), np.where(ALLOWED, 2, inf), 0)
        close(read(jax.jit(lambda cost, given=given: base(cost=cost, **given))(2.0)), np.where(ALLOWED, 2, inf), 0)
    assert small(0.0, [1, 2], [1, 2, 3], prior=np.ones((1, 3))).cost.shape == (2, 3)
    for prior in (np.float32(KERNEL), scipy.sparse.csr_array(np.float32(KERNEL))):
        assert small(0.0, [1, 2, 3], [1, 2, 3], prior=prior).dtype == np.float32
    with pytest.raises(ValueError, match="a scalar will only do if"):
        base(cost=0)
    with pytest.raises(ValueError, match=r"source has shape \(2,\)"):
        base(cost=0, prior=KERNEL, source=[1, 2])


@pytest.mark.parametrize("layout", FORMATS)
@pytest.mark.parametrize("cost", [BASE["cost"], COO.tocsc()], ids=["dense", "sparse"])
def test_sparse_weights_are_looked_up_at_the_costs_pairs(cost, layout):
    weights = np.array([[2.0, 0, 7], [3, 4, 5], [0, 6, 8]])
    used = ALLOWED & (weights > 0)
    for name in ("prior", "pair_capacity"):
        problem = base(cost=cost, **{name: scipy.sparse.coo_array(weights).asformat(layout)})
        close(read(problem, name), np.where(used, weights, inf), 0)
    allowed = scipy.sparse.coo_array(weights > 0).asformat(layout)
    close(read(base(cost=cost, allowed=allowed)), np.where(used, BASE["cost"], inf), 0)


@pytest.mark.parametrize("cost", [BASE["cost"], COO], ids=["dense", "sparse"])
def test_repeated_weights_add_up_and_may_be_traced(cost):
    def problem(values):
        return base(cost=cost, prior=Sparse([2, 0, 2, 9], [1, 0, 1, 9], values, (3, 3)))

    for build in (problem, jax.jit(problem)):
        close(read(build(np.array([1.0, 2, 4, 0])), "prior"), [[2, inf, inf], [inf] * 3, [inf, 5, inf]], 0)
    with pytest.raises(ValueError, match=r"out of range.*prior.values\[3\] is 1"):
        problem([1.0, 1, 1, 1])


def test_replace_lays_sparse_weights_out_anew():
    weights = np.where(ALLOWED, np.arange(1.0, 10).reshape(3, 3), inf)
    problem = base(cost=COO, prior=scipy.sparse.csr_array(np.where(ALLOWED, weights, 0)))
    problem = pickle.loads(pickle.dumps(problem.replace(epsilon=2)))
    for cost in (COO.tocsc(), BASE["cost"]):
        close(read(problem.replace(cost=cost), "prior"), weights, 0)
    balancing = base(cost=1, prior=scipy.sparse.eye_array(3), allowed=ALLOWED)
    close(read(balancing.replace(prior=scipy.sparse.csr_array(np.ones((3, 3))))), np.where(ALLOWED, 1, inf), 0)


def test_sparse_weights_that_cannot_be_used():
    prior = scipy.sparse.eye_array(3)
    with pytest.raises(ValueError, match=r"prior has shape \(4, 4\), but cost has shape \(3, 3\)"):
        base(prior=scipy.sparse.eye_array(4))
    with pytest.raises(ValueError, match="takes no `prior`"):
        base(cost=Pairwise(jnp.subtract, np.zeros(3), np.zeros(3)), prior=prior)
    with pytest.raises(TypeError, match="traced and cannot be matched"):
        jax.eval_shape(lambda cost: base(cost=cost, prior=prior), base(cost=COO).cost)


def test_a_sparse_vector_of_masses():
    close(base(source=scipy.sparse.coo_array(np.array([1.0, 0, 2]))).source, [1, 0, 2], 0)


def polars(rows):
    return pytest.importorskip("polars").DataFrame(rows, orient="row")


def arrow(rows):
    return pytest.importorskip("pyarrow").table(dict(zip("abc", map(list, zip(*rows, strict=True)), strict=True)))


HOLDERS = {
    "None": lambda rows: rows,
    "pd.NA": lambda rows: [[pd.NA if entry is None else entry for entry in row] for row in rows],
    "objects": lambda rows: np.array(rows, object),
    "nullable": lambda rows: pd.DataFrame(rows).convert_dtypes(),
    "pandas on Arrow": lambda rows: arrow(rows).to_pandas(types_mapper=pd.ArrowDtype),
    "pandas sparse": lambda rows: pd.DataFrame(np.array(rows, float)).astype(pd.SparseDtype(float)),
    "xarray": lambda rows: xr.DataArray(np.ma.masked_invalid(np.array(rows, float))),
    "polars": polars,
    "Arrow": arrow,
    "JAX": lambda rows: jnp.array(np.array(rows, float)),
}


@pytest.mark.parametrize("hold", HOLDERS.values(), ids=HOLDERS)
def test_a_missing_value_is_named_or_ignored_on_a_forbidden_pair(hold):
    cost = hold([[0, 1, None], [1, 0, 2], [None, 3, 0]])
    close(read(base(cost=cost, allowed=ALLOWED)), BASE["cost"], 0)
    with pytest.raises(ValueError, match=r"cost\[0, .*\] is nan. 2 entries"):
        solve(base(cost=cost))
    with pytest.raises(ValueError, match=r"allowed\[1, .*\] is nan"):
        base(allowed=hold([[True, True, False], [True, None, True], [False, True, True]]))


@pytest.mark.parametrize("dtype", ["Int64", "Float32", "category", object])
@pytest.mark.parametrize("name", ["source", "gamma", "capacity"])
def test_a_missing_entry_of_a_vector_is_named(name, dtype):
    with pytest.raises(ValueError, match=rf"{name}\[1\] is nan"):
        solve(base(**{name: pd.Series([1, pd.NA, 1], dtype=dtype)}))


def test_a_mask_is_never_dropped():
    masked = np.ma.masked_invalid(BASE["cost"])
    objects = BASE["cost"].astype(object)
    objects[0, 2:] = [np.ma.masked]
    for cost in (masked, list(masked), tuple(masked), [list(row) for row in masked], objects):
        with pytest.raises(TypeError, match="cost is or holds a masked array"):
            base(cost=cost)
    with pytest.raises(TypeError, match="values is or holds a masked array"):
        Sparse([0, 1, 2], [0, 1, 2], masked[0], (3, 3))


def test_sparse_columns_of_pandas_stand_for_their_dense_values():
    close(read(base(cost=pd.DataFrame(BASE["cost"]).astype(pd.SparseDtype(float, inf)))), BASE["cost"], 0)
    with pytest.warns(UserWarning, match="absent entries read as 0"):
        close(read(base(cost=pd.DataFrame(KERNEL).astype(pd.SparseDtype(float, 0)))), KERNEL, 0)


@pytest.mark.parametrize("x64", [False, True])
def test_building_from_host_arrays_compiles_nothing(x64):
    matrix = np.arange(13 * 11).reshape(13, 11) % 3
    masses, sparse = (matrix.sum(1), matrix.sum(0).tolist()), scipy.sparse.csr_array(matrix)
    with jax.enable_x64(x64), compilations() as seen:
        small(matrix, *masses, allowed=matrix.clip(0, 1), prior=matrix, pair_capacity=matrix, floor=masses[1])
        small(sparse, *masses, allowed=sparse > 0, prior=sparse / 2).replace(gamma=masses[1])
        small(0, *masses, prior=sparse, allowed=matrix > 1).replace(epsilon=2)
        Sparse([0, 1], np.uint8([1, 0]), np.float16([1, 2]), (2, 2))
    assert not seen


@pytest.mark.parametrize("name", ["cost", "prior", "allowed", "pair_capacity"])
def test_a_column_of_labels_among_the_values_is_named(name):
    table = pd.DataFrame(np.ones((3, 3)), pd.Index(["north", "east", "south"], name="town"), list("xyz")).reset_index()
    target = pd.Series(BASE["target"], list("xyz"))
    with pytest.raises(ValueError, match=rf"{name} must hold only .* column 'town' has 'north'.*set_index\('town'\)"):
        base(target=target, **{name: table})


@pytest.mark.parametrize("hold", [polars, arrow])
def test_a_column_of_text_is_named_in_other_libraries(hold):
    with pytest.raises(ValueError, match=r"its column '(b|column_1)' has 'north'.*drop it"):
        base(cost=hold([[1.0, "north", 2.0]] * 3))


def test_text_is_named_in_vectors_and_points():
    with pytest.raises(ValueError, match="source must hold only numbers, but it has 'n/a'"):
        base(source=pd.Series([1, "n/a", 2]))
    with pytest.raises(ValueError, match="rows must hold only numbers, but it has 'north'"):
        Sparse(pd.Series(["north"]), [0], [1.0], (1, 1))
    with pytest.raises(ValueError, match="x must hold only numbers, but its column 'town' has 'north'"):
        Pairwise(jnp.dot, pd.DataFrame({"height": [1.0], "town": ["north"]}), np.ones((1, 2)))


def test_a_whole_object_in_place_of_its_field_is_named():
    problem = base()
    solution = jax.eval_shape(solve, problem)
    for call in (problem.labelled, lambda init: solve(problem, init=init), lambda plan: kl(BASE_PLAN, plan)):
        with pytest.raises(TypeError, match=r"not a whole Solution\. Pass one of its fields, such as `\.plan`"):
            call(solution)
    with pytest.raises(TypeError, match=r"cost must be an array, not a whole Problem.*`\.cost`"):
        cost_scale(problem)
    with pytest.raises(ValueError, match=r"values has shape \(\)"):
        problem.labelled(None)


@pytest.mark.parametrize("sparse", [False, True])
def test_nan_in_a_traced_mask_is_a_nan_cost_until_the_mask_is_replaced(sparse):
    cost, mask = (Sparse(*PAIRS, COO.data, (3, 3)), np.ones(7)) if sparse else (BASE["cost"], np.ones((3, 3)))
    mask.flat[1] = np.nan

    @jax.jit
    def build(mask):
        problem = base(cost=cost, allowed=mask)
        return problem, problem.replace(cost=cost), problem.replace(gamma=2).replace(allowed=None)

    *spoilt, mended = build(mask)
    for problem in spoilt:
        assert problem.allowed.dtype == bool and np.argwhere(np.isnan(read(problem))).tolist() == [[0, 1]]
    close(read(mended), BASE["cost"], 0)


@pytest.mark.slow
def test_nan_in_a_traced_mask_is_invalid_input():
    masks = np.stack([ALLOWED, np.where(ALLOWED, 1, np.nan)])
    solutions = jax.vmap(lambda mask: by_anderson(base(cost=np.where(ALLOWED, BASE["cost"], 0), allowed=mask)))(masks)
    assert solutions.status.tolist() == [Status.CONVERGED, Status.INVALID_INPUT]
    close(solutions.plan[0], BASE_PLAN, 1e-6)


def test_a_sparse_plan_where_only_an_array_will_do():
    with pytest.raises(ValueError, match=r"q must be .* not this Sparse\. Pass its todense\(\)"):
        kl(BASE_PLAN, Sparse(*PAIRS, BASE_PLAN[PAIRS], (3, 3)))


def test_a_sparse_plan_multiplies_from_either_side():
    plan, matrix = Sparse([0, 1, 1], [2, 0, 1], [1.0, 2, 3], (2, 3)), np.array([[0, 0, 1.0], [2, 3, 0]])
    for left in (np.array([1.0, 5]), np.arange(8.0).reshape(4, 2)):
        for product in (left @ plan, jnp.array(left) @ plan, left.tolist() @ plan, jax.jit(lambda x: x @ plan)(left)):
            close(product, left @ matrix, 0)
    close((np.matmul(plan, np.ones(3)), np.matmul(np.ones(2), plan)), ([1, 5], [2, 3, 1]), 0)


@pytest.mark.parametrize(
    "use",
    [
        np.asarray,
        np.sum,
        np.mean,
        np.exp,
        jnp.asarray,
        lambda plan: np.argmax(plan, axis=-1),
        lambda plan: np.ones((3, 3)) * plan,
        lambda plan: plan - np.ones((3, 3)),
        lambda plan: np.dot(np.ones(3), plan),
        lambda plan: np.stack([plan, plan]),
        lambda plan: np.array_equal(BASE_PLAN, plan),
        lambda plan: jnp.ones((3, 3)) * plan,
    ],
    ids=range(12),
)
def test_numpy_is_told_what_to_call_on_a_sparse_plan(use):
    with pytest.raises(TypeError, match=r"Call its \.todense\(\)"):
        use(Sparse(*PAIRS, BASE_PLAN[PAIRS], (3, 3)))


def test_a_list_of_any_scalars_is_one_array_of_points():
    cost = Pairwise(jnp.subtract, [1, pd.NA, 3], list(np.float32([4, 5])))
    np.testing.assert_array_equal(cost.x, [1, np.nan, 3])
    close(cost.y, [4, 5], 0)
