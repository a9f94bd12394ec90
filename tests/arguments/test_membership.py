"""How the groups, weights and bounds of a `Total` are read, aligned and labelled. Nothing here is solved."""

import dataclasses
import datetime
import pickle
import zoneinfo

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import xarray as xr
from support import base, close, inf, nan

from jzot import Pairwise, Problem, Sparse, Total

CARS, HOURS = pd.Index(["van", "bus", "cab"], name="car"), pd.Index([8, 9, 10, 11], name="hour")
PANELS = pd.Series({"cab": "west", "van": "east", "bus": None})
PAIRS = Sparse([0, 2, 1, 0], [1, 3, 0, 2], [1.0, 2, 3, 4], (3, 4))


def charging(*totals, cost=None):
    cost = pd.DataFrame(0.0, CARS, HOURS) if cost is None else cost
    return Problem(cost, pd.Series(1.0, CARS), pd.Series(1.0, HOURS), epsilon=1, gamma=0, totals=totals)


@pytest.mark.parametrize(
    ("total", "count"),
    [
        (Total(0, exactly=1), 1),
        (Total([0, 3, -1], floor=1), 4),
        (Total([0, 1, 1], capacity=np.ones(5)), 5),
        (Total([0, 1, 1], capacity=1, count=7), 7),
        (Total([-1, -1, -1], capacity=1), 1),
        (Total(np.array([0, 2, 1], np.uint8), capacity=1), 3),
    ],
)
def test_the_count(total, count):
    assert base(totals=[total]).totals[0].count == count and total.groups.dtype == np.int32


def test_no_totals_are_none_and_one_needs_no_list():
    assert base().totals is None and base(totals=[]).totals is None and base().pair_floor is None
    assert jax.tree.structure(base(totals=())) == jax.tree.structure(base())
    problem = base(totals=Total(0, floor=1))
    assert len(problem.replace(epsilon=2).totals) == 1 and problem.replace(totals=None).totals is None
    assert dataclasses.replace(problem.totals[0], floor=2).floor == 2


@pytest.mark.parametrize(
    "groups",
    [
        ["a", None, "b"],
        ["a", nan, "b"],
        ["a", "", "b"],
        [0, None, 1],
        [0.0, nan, 1.0],
        [0, -(2**40), 1],
        pd.Series(["a", pd.NA, "b"], dtype="string"),
        pd.Series([0, pd.NA, 1], dtype="Int64"),
        pd.Categorical(["z", None, "a"], categories=["z", "a"]),
        pd.to_datetime(["2024-01-01", None, "2024-02-01"]),
    ],
    ids=range(10),
)
def test_a_missing_name_is_no_group(groups):
    total = Total(groups, capacity=[1, 2])
    assert total.groups.tolist() == [0, -1, 1] and total.count == 2


@pytest.mark.parametrize("kind", [pd.Series, dict])
def test_bounds_go_by_name_and_groups_by_the_problems_labels(kind):
    total = Total(
        PANELS, capacity=kind({"west": 5, "spare": 6, "east": 7}), floor=kind({"east": 1, "west": 2, "spare": 0})
    )
    problem = charging(total)
    (found,) = problem.totals
    close((found.groups, found.capacity, found.floor), ([[0], [-1], [2]], [7, 6, 5], [1, 0, 2]), 0)
    for restored in (problem.replace(epsilon=2), pickle.loads(pickle.dumps(problem))):
        assert restored.labelled(found.capacity, total=0).to_dict() == {"west": 5, "spare": 6, "east": 7}
    assert Total([101, 7, -1], capacity=kind({7: 1.0, 101: 2.0})).groups.tolist() == [1, 0, -1]


def test_bounds_without_names_go_to_the_sorted_ones():
    assert Total(["b", "a"], capacity=1).groups.tolist() == [1, 0]
    with pytest.warns(UserWarning, match="sorted names: 'a', 'b'"):
        Total(["b", "a"], capacity=[1, 2])


def test_tables_of_groups_and_weights_are_aligned():
    weights = pd.DataFrame(np.arange(12.0).reshape(3, 4), CARS, HOURS)
    groups = (weights % 2).map({0: "even", 1: "odd"}.get)
    for shuffle in (lambda table: table.iloc[::-1, [2, 0, 1, 3]].T, lambda table: xr.DataArray(table)[::-1].T):
        (total,) = charging(Total(shuffle(groups), weights=shuffle(weights), floor=0)).totals
        close((total.groups, total.weights), (weights.to_numpy() % 2, weights.to_numpy()), 0)
    by_hour = pd.Series([0, 0, 1, 1], HOURS[::-1])
    assert charging(Total(by_hour, floor=0)).totals[0].groups.tolist() == [1, 1, 0, 0]
    assert charging(Total(by_hour, floor=0), cost=PAIRS).totals[0].groups.tolist() == [[1, 1, 0, 0]]
    with pytest.raises(ValueError, match=r"totals\[0\].groups only partly match.*lacks 'bus'"):
        charging(Total(PANELS.dropna(), floor=0))


def test_the_order_of_a_dict_does_not_count_since_jax_sorts_it():
    def capacities(bounds):
        return charging(Total(PANELS, capacity=bounds)).totals[0].capacity

    bounds = {"west": 2.0, "east": 9.0}
    assert capacities(bounds).tolist() == jax.jit(capacities)(bounds).tolist() == [9, 2]
    assert jax.jit(lambda groups: Total(groups, floor={1: 5.0, 0: 3.0}).floor)(np.arange(2)).tolist() == [3, 5]


def test_a_problems_totals_keep_their_labels_for_the_next():
    weights = pd.Series([1.0, 2, 3, 4], HOURS)
    totals = charging(Total(PANELS, weights=weights, capacity=1)).replace(epsilon=2).totals
    for cost, shape in ((pd.DataFrame(0.0, CARS[::-1], HOURS[::-1]), (4,)), (PAIRS, (1, 4))):
        masses = pd.Series(1.0, CARS[::-1]), pd.Series(1.0, HOURS[::-1])
        (total,) = Problem(cost, *masses, epsilon=1, gamma=0, totals=totals).totals
        close((total.groups, total.weights), ([[1], [-1], [0]], np.reshape([4, 3, 2, 1], shape)), 0)
    zones = pd.DataFrame(0.0, CARS, CARS)
    square = Problem(zones, np.ones(3), np.ones(3), epsilon=1, gamma=0, totals=[Total(PANELS.to_frame().T, floor=0)])
    assert square.replace(totals=square.totals).totals[0].groups.tolist() == [[0, -1, 1]]


def test_labels_under_jit():
    problem = charging(Total(PANELS, capacity=1))
    inside = jax.jit(lambda x: problem.replace(totals=[Total(PANELS, capacity=x)]).totals[0].groups)(2.0)
    passed = jax.jit(lambda totals: problem.replace(totals=totals).totals[0].groups)
    assert inside.tolist() == passed(problem.totals).tolist() == [[0], [-1], [1]]
    with pytest.raises(ValueError, match=r"totals\[0\] left its labels behind"):
        jax.eval_shape(passed, [Total(pd.DataFrame({"panel": PANELS}), capacity=1)])


def test_matrices_follow_a_sparse_cost_and_its_successor():
    groups = scipy.sparse.coo_array(([0, 1], ([0, 2], [1, 3])), (3, 4))
    weights = np.arange(12.0).reshape(3, 4)
    problem = charging(Total(groups, weights=weights, floor=0), cost=PAIRS)
    close((problem.totals[0].groups, problem.totals[0].weights), ([0, 1, -1, -1], [1, 11, 4, 2]), 0)
    (total,) = problem.replace(epsilon=2).replace(cost=Sparse([2, 1], [3, 1], [0.0, 0], (3, 4))).totals
    close((total.groups, total.weights), ([1, -1], [11, 5]), 0)
    (total,) = problem.replace(cost=weights).totals
    close((total.groups, total.weights), ([[-1, 0, -1, -1], [-1] * 4, [-1, -1, -1, 1]], weights), 0)
    with pytest.warns(UserWarning, match="stores no 0"):
        Total(scipy.sparse.csr_array(np.eye(3, 4, dtype=int)), floor=0)
    with pytest.raises(ValueError, match=r"totals\[0\].groups lists a pair twice"):
        charging(Total(Sparse([0, 0], [1, 1], [0, 1], (3, 4)), floor=0))


def test_a_sparse_pair_floor_forbids_nothing():
    floor = scipy.sparse.coo_array(([0.5], ([2], [3])), (3, 4))
    problem = Problem(0, np.ones(3), np.ones(4), epsilon=1, gamma=0, pair_floor=floor)
    close((problem.cost, problem.pair_floor), (np.zeros((3, 4)), floor.toarray()), 0)
    close(problem.replace(cost=PAIRS, pair_floor=floor).pair_floor, [0, 0.5, 0, 0], 0)


def test_labelled_finds_whose_vector_it_is():
    problem = charging(Total(PANELS, capacity=1), Total(np.arange(3)[:, None], floor=0), Total(0, floor=0))
    assert problem.labelled(np.array([1.0, 2])).to_dict() == {"east": 1, "west": 2}
    assert problem.labelled(np.ones(3)).index.equals(CARS) and problem.labelled(np.ones(3), total=1).index[0] == 0
    whole = problem.labelled((jnp.ones(2), jnp.ones(3), jnp.ones(1)))
    assert [each.index.tolist() for each in whole] == [["east", "west"], [0, 1, 2], [0]]
    with pytest.raises(ValueError, match="give side='source' or total=0"):
        charging(Total(PANELS.fillna("north"), capacity=1)).labelled(np.ones(3))
    for options, message in (
        ({"total": 3}, "index of one"),
        ({"total": 1}, "has 3 groups"),
        ({"total": 0, "side": "source"}, "one of the two"),
    ):
        with pytest.raises(ValueError, match=message):
            problem.labelled(np.ones(2), **options)


@pytest.mark.parametrize(
    ("total", "cost", "message"),
    [
        (Total(0), None, r"totals\[1\] has no bound"),
        (Total(0, exactly=1, capacity=2), None, r"totals\[1\] has exactly beside a capacity"),
        (Total([0, 1, 1], floor=0), None, r"totals\[1\].groups has shape \(3,\).*\(m, 1\)"),
        (Total(0, weights=np.ones((4, 3)), floor=0), None, r"totals\[1\].weights has shape \(4, 3\)"),
        (Total(0, floor=[0, 0], capacity=[1, 1, inf]), None, r"totals\[1\].capacity has shape \(3,\).*\(2,\)"),
        (Total(0, floor=[[0]]), None, r"totals\[1\].floor has shape \(1, 1\)"),
        (Total(0, floor=[]), None, r"totals\[1\] has a count of 0"),
        (Total(["a"] * 4, floor=0, count=2), None, r"totals\[1\] has a count of 2, but names 1"),
        (Total([0, 1, 1], floor=0), PAIRS, r"totals\[1\].groups.*needs \(4,\) for one entry per pair"),
        (Total(np.ones((3, 4), int), floor=0), Pairwise(jnp.add, np.ones(3), np.ones(4)), "a scalar, a column"),
    ],
)
def test_a_total_that_does_not_fit_is_named(total, cost, message):
    with pytest.raises(ValueError, match=message):
        charging(Total(0, floor=0), total, cost=cost)


@pytest.mark.parametrize(
    ("build", "error", "message"),
    [
        (lambda: Total([True, False], floor=0), TypeError, r"jnp.where\(mask, 0, -1\)"),
        (lambda: Total([0, 0.5], floor=0), ValueError, r"whole numbers.*groups\[1\] is 0.5"),
        (lambda: Total(["a", 1], floor=0), TypeError, "mix kinds"),
        (lambda: Total(PANELS, floor={"east": 1}), ValueError, "floor of a Total names 'east'.*also hold 'west'"),
        (lambda: Total(["a"], floor={"a": 1}, capacity={"a": 1, "b": 2}), ValueError, "only some have 'b'"),
        (lambda: Total(["a"], floor=pd.Series([1, 2], ["a", "a"])), ValueError, "'a' twice"),
        (lambda: Total(0, floor=0, count=1.5), TypeError, "count"),
        (lambda: Total(None, floor=0), TypeError, "groups"),
        (lambda: base(totals=[(0, 1)]), TypeError, r"totals\[0\] must be a jzot.Total"),
        (lambda: base(totals={"a": Total(0, floor=0)}), TypeError, "a list of"),
        (
            lambda: jax.jit(lambda x: base(totals=[Total(x, floor=0)]))(np.arange(3)),
            ValueError,
            "give that Total a count",
        ),
        (lambda: jax.jit(lambda x: Total(x, floor=[0]))(np.zeros(3)), TypeError, "must be integers"),
    ],
)
def test_what_cannot_be_read(build, error, message):
    with pytest.raises(error, match=message):
        build()


@pytest.mark.parametrize("pairs", [1, 3])
def test_a_sparse_matrix_is_never_a_row_of_a_pairwise_cost(pairs):
    cost = Pairwise(jnp.subtract, np.arange(3), np.arange(3))
    diagonal = Sparse(range(pairs), range(pairs), [0] * pairs, (3, 3))
    for total in (Total(diagonal, floor=2.8), Total(0, weights=diagonal, floor=0)):
        with pytest.raises(ValueError, match=r"has shape \(3, 3\), but a Pairwise cost stores nothing per pair"):
            base(cost=cost, totals=[total])
        with pytest.raises(ValueError, match="stores nothing per pair"):
            base(cost=diagonal, totals=[total]).replace(cost=cost)
    one_source = Pairwise(jnp.subtract, np.arange(1), np.arange(3))
    total = Total(Sparse([0, 0, 0], [2, 0, 1], [0, 1, 2], (1, 3)), floor=0)
    assert base(cost=one_source, source=[1], totals=[total]).totals[0].groups.tolist() == [[1, 2, 0]]


def names(total):
    return base(totals=[total]).labelled(np.zeros(total.count), total=0).index.tolist()


def held(library, values):
    """As a column, and as a table of one."""
    module = pytest.importorskip(library)
    if library == "pyarrow":
        return module.array(values), module.table({"group": values})
    return (column := module.Series(values, **{"pandas": {"dtype": "Int64"}}.get(library, {}))), column.to_frame()


def test_a_categorical_of_polars_has_only_its_own_values():
    polars = pytest.importorskip("polars")
    other = polars.Series(["west", "spare", "east"], dtype=polars.Categorical)
    groups = polars.Series(["east", None, "west"], dtype=other.dtype)
    for each in (groups, groups.to_frame()):
        total = Total(each, capacity=[1, 2])
        assert total.groups.ravel().tolist() == [0, -1, 1] and names(total) == ["east", "west"]
    ranked = groups.cast(polars.String).cast(polars.Enum(["west", "east"]))
    assert names(Total(ranked, floor=0)) == names(Total(ranked.to_frame(), floor=0)) == ["west", "east"]


def test_categories_keep_their_order_in_a_table_and_an_empty_one_is_none():
    column = pd.Series(pd.Categorical(["low", "", "high"], ["low", "", "high"]))
    for groups in (column, column.to_frame(), pd.concat([column] * 3, axis=1)):
        total = Total(groups, capacity=[1, 2])
        assert np.reshape(total.groups, (3, -1))[:, 0].tolist() == [0, -1, 1] and names(total) == ["low", "high"]


def test_a_null_in_a_dictionary_of_arrow_is_missing():
    arrow = pytest.importorskip("pyarrow")
    for values in (["a", None, "b"], [0, None, 1]):
        column = arrow.chunked_array([arrow.array(values).dictionary_encode()])
        for groups in (column, arrow.table({"group": column})):
            assert Total(groups, floor=0).groups.ravel().tolist() == [0, -1, 1]
    np.testing.assert_array_equal(base(source=column).source, [0, nan, 1])


@pytest.mark.parametrize("library", ["pandas", "polars", "pyarrow"])
def test_ids_that_a_float_would_merge_stay_apart(library):
    ids = [2**53 + 1, None, 2**53]
    for groups in (*held(library, ids), ids, [ids[0], nan, ids[2]]):
        for capacity in (1, {2**53: 1, 2**53 + 1: 2}):
            total = Total(groups, capacity=capacity)
            assert total.groups.ravel().tolist() == [1, -1, 0] and names(total) == [2**53, 2**53 + 1]


@pytest.mark.parametrize("hold", [list, np.array, jnp.array, np.float64, pd.Series])
def test_large_ids_that_are_far_apart_are_names(hold):
    total = Total(hold([20270103, -1, 20270102]), capacity=1)
    assert total.groups.tolist() == [1, -1, 0] and names(total) == [20270102, 20270103]


@pytest.mark.parametrize("padding", [-1, inf])
def test_ids_in_a_sparse_matrix_stay_apart_in_float32(padding, float32):
    total = Total(Sparse([0, 1, 2], [0, 1, 2], [20270105, padding, 20270104], (3, 3)), capacity=1)
    assert total.groups.values.tolist() == [1, -1, 0] and names(total) == [20270104, 20270105]


def test_other_integers_stay_the_numbers_of_their_groups():
    for largest, options in ((2**20 - 1, {}), (2**20, {"count": 2**20 + 1}), (2**20, {"floor": np.zeros(2**20 + 1)})):
        total = Total([0, largest, None], capacity=1, **options)
        assert total.groups.tolist() == [0, largest, -1] and total.count == largest + 1
    assert Total(np.arange(0, 2**20 + 1, 8), capacity=1).count == 2**20 + 1
    assert Total([0, 2**20], capacity=1).count == 2
    with pytest.raises(ValueError, match="count of 700000000 groups, but must have from 1 to 33554432"):
        base(totals=[Total([0, 1, 2], capacity=1, count=700_000_000)])


DAYS = [datetime.date(2027, 1, 3), None, datetime.date(2027, 1, 2)]
MIDNIGHTS = [day and datetime.datetime.combine(day, datetime.time()) for day in DAYS]


@pytest.mark.parametrize("library", ["polars", "pyarrow"])
def test_dates_match_whichever_library_wrote_them(library):
    columns = [*held(library, DAYS), *held(library, MIDNIGHTS), DAYS, pd.to_datetime(DAYS), np.array(DAYS, "M8[ns]")]
    for groups in columns:
        for write in (lambda day: day, pd.Timestamp, np.datetime64, lambda day: np.datetime64(day, "ns")):
            total = Total(groups, capacity={write(DAYS[0]): 5, write(DAYS[2]): 7})
            close((total.groups.ravel(), total.capacity), ([1, -1, 0], [7, 5]), 0)
    zoned = [time and time.replace(tzinfo=zoneinfo.ZoneInfo("Europe/Paris")) for time in MIDNIGHTS]
    for groups in held(library, zoned):
        assert Total(groups, capacity={zoned[0]: 5, zoned[2]: 7}).groups.ravel().tolist() == [1, -1, 0]


def test_durations_and_nanoseconds_are_names():
    hours = {datetime.timedelta(hours=1): 5, datetime.timedelta(hours=2): 7}
    assert Total(np.array([2, 1], "m8[h]").astype("m8[ns]"), capacity=hours).groups.tolist() == [1, 0]
    assert Total(np.array([2, 1], "M8[ns]"), capacity=1).groups.tolist() == [1, 0]


def test_the_levels_of_bounds_match_by_name():
    grid = pd.DataFrame([[1.0, 2], [3, 4]], pd.Index([0, 1], name="x"), pd.Index([0, 1], name="y"))
    total = Total(grid.stack().index, floor=grid.T.stack(), capacity=grid.stack())
    close((total.groups, total.floor, total.capacity), ([0, 1, 2, 3], [1, 2, 3, 4], [1, 2, 3, 4]), 0)
