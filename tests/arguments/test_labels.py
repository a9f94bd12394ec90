"""Labels of pandas and xarray mean what they say. Most tests read the problem's arrays, and so compile nothing."""

import copy
import pathlib
import pickle
import subprocess
import sys

import jax
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import xarray as xr
from compiling import compilations
from support import BASE, BASE_PLAN, base, close, in_form, nan, small, stack

from jzot import Pairwise, Problem, Sparse, Total, fit, gromov_wasserstein, kl, solve, top_k
from jzot._arguments.labels import align_pairs, align_side, describe
from jzot._inputs.points import take_point_labels

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

TOWNS, SHOPS = pd.Index(["north", "east", "south"], name="origin"), pd.Index(["x", "y", "z"], name="dest")
# Neither is its own inverse, so applying one backwards would show.
BY_TOWN, BY_SHOP = [1, 2, 0], [2, 0, 1]
COST = pd.DataFrame(BASE["cost"], TOWNS, SHOPS)
SOURCE, TARGET = pd.Series(BASE["source"], TOWNS), pd.Series(BASE["target"], SHOPS)
VECTOR, MATRIX = np.array([1.0, 2, 3]), np.arange(1.0, 10).reshape(3, 3)
LIBRARIES = pytest.mark.parametrize("convert", [lambda table: table, xr.DataArray], ids=["pandas", "xarray"])


def towns(**changes):
    return base(**{"cost": COST, "source": SOURCE, "target": TARGET} | changes)


def shuffled(values):
    return pd.DataFrame(values, TOWNS, SHOPS).iloc[BY_TOWN, BY_SHOP]


def same(problem, expected):
    jax.tree.map(np.testing.assert_array_equal, problem, expected)


def labels(problem):
    frame = problem.labelled(np.zeros(problem.shape))
    return frame.index.tolist(), frame.columns.tolist()


def test_north_ships_its_own_mass():
    cost = pd.DataFrame([[0, 2], [1, 0]], index=["north", "east"])
    problem = small(cost, pd.Series({"east": 9, "north": 1}), [5, 5])
    close(problem.labelled(solve(problem).plan).sum(axis=1)[["north", "east"]].to_numpy(), [1, 9])


@LIBRARIES
@pytest.mark.parametrize("build", [towns, lambda **changes: towns().replace(**changes)], ids=["new", "replace"])
def test_every_argument_is_put_in_the_costs_order(convert, build):
    for name in ("source", "source_gamma", "source_floor", "source_capacity"):
        same(build(**{name: convert(pd.Series(VECTOR, TOWNS).iloc[BY_TOWN])}), base(**{name: VECTOR}))
    for name in ("target", "gamma", "floor", "capacity"):
        same(build(**{name: convert(pd.Series(VECTOR, SHOPS).iloc[BY_SHOP])}), base(**{name: VECTOR}))
    for name, values in (("prior", MATRIX), ("pair_capacity", MATRIX), ("allowed", MATRIX > 2)):
        same(build(**{name: convert(shuffled(values))}), base(**{name: values}))
        same(build(**{name: convert(shuffled(values).T)}), base(**{name: values}))


@LIBRARIES
def test_failing_the_cost_the_masses_set_the_order(convert):
    problem = base(source=convert(SOURCE), target=convert(TARGET), prior=convert(shuffled(MATRIX)))
    same(problem, base(prior=MATRIX))
    assert labels(problem) == (list(TOWNS), list(SHOPS))


@LIBRARIES
@pytest.mark.parametrize("masses", [["source"], ["target"], ["source", "target"]])
def test_named_dimensions_decide_which_axis_is_which(convert, masses):
    zones = [index.rename(name) for index, name in ((TOWNS, "origin"), (TOWNS, "dest"))]
    given = {"source": SOURCE, "target": TARGET.set_axis(zones[1])}
    cost = convert(pd.DataFrame(MATRIX, *zones).T)
    same(base(cost=cost, **{name: convert(given[name]) for name in masses}), base(cost=MATRIX))


def test_dimensions_need_no_coordinates():
    source, target = xr.DataArray(BASE["source"], dims="origin"), xr.DataArray(BASE["target"], dims="dest")
    problem = base(cost=xr.DataArray(MATRIX.T, dims=("dest", "origin")), source=source, target=target)
    same(problem, base(cost=MATRIX))
    same(problem.replace(prior=source), base(cost=MATRIX, prior=BASE["source"][:, None]))
    assert problem.labelled(MATRIX).columns.name == "dest"
    with pytest.raises(ValueError, match=r"capacity needs one entry for each target.*'origin'"):
        problem.replace(capacity=source)


def test_one_name_for_both_sides_transposes_nothing():
    zones = TOWNS.rename("zone")
    cost, mass = pd.DataFrame(MATRIX, zones, list(zones)), pd.Series(VECTOR, zones).iloc[BY_TOWN]
    with pytest.raises(ValueError, match="prior is ambiguous"):
        base(cost=cost, target=mass, prior=mass)
    same(base(cost=cost, target=mass, prior=mass.to_frame().T), base(cost=MATRIX, target=VECTOR, prior=VECTOR[None]))
    same(base(cost=cost.rename_axis(columns="to"), source=mass, target=mass), small(MATRIX, VECTOR, VECTOR))


def test_without_names_the_labels_tell_the_axes_apart():
    plain = {"source": SOURCE.rename_axis(None), "target": TARGET.rename_axis(None)}
    cost = pd.DataFrame(MATRIX, list(TOWNS), list(SHOPS))
    same(base(cost=cost.T, prior=cost.T, **plain), base(cost=MATRIX, prior=MATRIX))
    same(base(cost=cost, prior=plain["source"].iloc[BY_TOWN]), base(cost=MATRIX, prior=BASE["source"][:, None]))


@LIBRARIES
def test_a_labelled_vector_broadcasts_along_its_own_side(convert):
    by_town, by_shop = pd.Series(VECTOR, TOWNS).iloc[BY_TOWN], pd.Series(VECTOR, SHOPS).iloc[BY_SHOP]
    same(towns(pair_capacity=convert(by_town)), base(pair_capacity=VECTOR[:, None]))
    same(towns(pair_capacity=convert(by_town.to_frame("rate"))), base(pair_capacity=VECTOR[:, None]))
    same(towns(pair_capacity=convert(by_shop)), base(pair_capacity=VECTOR))
    with pytest.raises(ValueError, match="lacks 'y', 'z'"):
        towns(pair_capacity=convert(by_town.to_frame("x")))


@pytest.mark.parametrize(
    "index",
    [
        pd.Index([10, 0, 1]),
        pd.Index([1.5, nan, 2]),
        pd.Index(["a", 1, (2, 3)], tupleize_cols=False),
        pd.date_range("2020-03-01", periods=3, tz="UTC"),
        pd.interval_range(0, 3),
        pd.CategoricalIndex(["b", "c", "a"]),
        pd.MultiIndex.from_tuples([("a", 1), ("a", 2), ("b", 1)], names=["site", "bay"]),
        pd.RangeIndex(3, name="zone"),
        pd.RangeIndex(2, -1, -1),
    ],
    ids=lambda index: f"{type(index).__name__}-{index.dtype}",
)
def test_any_kind_of_label(index):
    problem = base(cost=COST.set_axis(index), source=SOURCE.set_axis(index).iloc[BY_TOWN])
    same(problem, base())
    pd.testing.assert_index_equal(problem.labelled(VECTOR, side="source").index, index)


def test_levels_match_by_name():
    index = pd.MultiIndex.from_tuples([(1, 2), (2, 1), (1, 1)], names=["site", "bay"])
    same(base(cost=COST.set_axis(index), source=SOURCE.set_axis(index).swaplevel()), base())


@LIBRARIES
def test_a_stacked_grid_is_aligned_by_the_names_of_its_levels(convert):
    grid = pd.DataFrame([[1.0, 2], [3, 4]], pd.Index([0, 1], name="x"), pd.Index([0, 1], name="y"))
    cells, crossed = grid.stack(), convert(grid.T.stack())
    problem = small(pd.DataFrame(0.0, cells.index, SHOPS), crossed, TARGET)
    close((problem.source, problem.replace(prior=crossed).prior.ravel()), ([1, 2, 3, 4], [1, 2, 3, 4]), 0)
    assert kl(convert(cells), crossed) == 0


def test_a_list_of_labelled_rows():
    rows = [COST.iloc[0], COST.iloc[1, BY_SHOP], COST.iloc[2, ::-1]]
    same(base(cost=rows, target=TARGET.iloc[BY_SHOP]), base())


@LIBRARIES
@pytest.mark.parametrize(
    ("index", "message"),
    [
        (["north", "east", "west"], "source only partly match.*lacks 'south' and has 'west'"),
        (["north", "east"], "lacks 'south'"),
        (["north", "east", "south", "west"], "has 'west'"),
        (["north", "east", "south", "east"], "repeat: 'east'"),
    ],
)
def test_labels_that_do_not_match_are_named(convert, index, message):
    with pytest.raises(ValueError, match=message):
        towns(source=convert(pd.Series(1.0, index)))


def test_repeated_labels_must_be_in_one_order():
    cost, source = COST.set_axis(["a", "a", "b"]), SOURCE.set_axis(["a", "a", "b"])
    same(base(cost=cost, source=source), base())
    with pytest.raises(ValueError, match="repeat: 'a'"):
        base(cost=cost, source=source.iloc[BY_TOWN])


def test_no_label_in_common_goes_by_position_with_a_warning():
    with pytest.warns(UserWarning, match="source has no label in common.*7, 8, 9.*'north'") as caught:
        same(towns(source=SOURCE.set_axis([7, 8, 9])), base())
    assert [pathlib.Path(warning.filename).name for warning in caught] == ["support.py"]


@pytest.mark.parametrize(
    ("index", "alike"),
    [
        ([7, 8, 9], ["7", "8", "9"]),
        (TOWNS, ["North", "EAST", " south"]),
        (pd.date_range("2027-01-01", periods=3), ["2027-01-01", "2027-01-02", "2027-01-03"]),
    ],
    ids=["numbers", "case", "dates"],
)
def test_labels_that_only_look_alike_do_not_go_by_another_position(index, alike):
    with pytest.raises(ValueError, match="source has no label in common"):
        base(cost=COST.set_axis(index), source=SOURCE.set_axis(alike).iloc[BY_TOWN])
    with pytest.warns(UserWarning, match="goes by position"):
        same(base(cost=COST.set_axis(index), source=SOURCE.set_axis(alike)), base())


@LIBRARIES
def test_default_indexes_go_by_position(convert):
    for index in ([5, 0, 1], [0, 1, 2], [1, 0, 1], TOWNS):
        same(base(cost=convert(COST.set_axis(index)), source=convert(pd.Series(BASE["source"]))), base())
        same(base(cost=convert(pd.DataFrame(BASE["cost"])), source=convert(SOURCE.set_axis(index))), base())
    plain = jax.jit(lambda problem: problem)(base(cost=convert(pd.DataFrame(BASE["cost"]))))
    same(plain.replace(source=SOURCE), base())  # it had no labels to leave behind


COUNTED, MIXED = pd.Series([10.0, 20, 30]), pd.Series([30.0, 10, 20], [2, 0, 1])
MIXED_COST = COST.set_axis(MIXED.index)


@pytest.mark.parametrize(
    "build",
    [
        lambda: base(cost=MIXED_COST, source=COUNTED),
        lambda: base(cost=xr.DataArray(MIXED_COST), source=xr.DataArray(COUNTED)),
        lambda: base(cost=pd.DataFrame(MATRIX), target=MIXED),
        lambda: base(source=COUNTED, source_capacity=MIXED),
        lambda: base(cost=pd.DataFrame(MATRIX)).replace(epsilon=2).replace(source=MIXED),
        lambda: base(cost=MIXED_COST).replace(cost=pd.DataFrame(MATRIX)),
        lambda: base(cost=MIXED_COST, pair_capacity=COUNTED),
        lambda: base(cost=MIXED_COST, totals=[Total(pd.DataFrame({"panel": list("aab")}), floor=0)]),
        lambda: base(target=MIXED, totals=[Total(0, weights=COUNTED, floor=0)]),
        lambda: base(cost=Sparse(pd.Series([0, 1, 2]), [0, 1, 2], VECTOR, (3, 3)), prior=MIXED),
        lambda: base(cost=Pairwise(np.dot, pd.DataFrame(MATRIX), MATRIX), source=MIXED),
        lambda: solve(base(target=MIXED), init=COUNTED),
        lambda: kl(COUNTED, MIXED),
        lambda: gromov_wasserstein(base(), pd.DataFrame(MATRIX).iloc[BY_SHOP], MATRIX),
    ],
    ids=range(14),
)
def test_a_default_index_beside_its_own_numbers_in_another_order_is_ambiguous(build):
    with pytest.raises(ValueError, match=r"could go by label or by position.*2, 0, 1"):
        build()


def test_both_cures_for_an_ambiguous_default_index():
    close(base(cost=MIXED_COST, source=COUNTED.rename_axis("zone")).source, [30, 10, 20], 0)
    close(base(cost=MIXED_COST, source=COUNTED.to_numpy()).source, [10, 20, 30], 0)


def test_replace_keeps_the_order_and_the_labels():
    for changes in ({"cost": shuffled(BASE["cost"])}, {"cost": BASE["cost"], "source": SOURCE.iloc[BY_TOWN]}, BASE):
        same(problem := towns().replace(**changes), base())
        assert labels(problem) == labels(towns())
    with pytest.raises(TypeError, match="no argument 'costs'"):
        towns().replace(costs=COST)


def test_replacing_a_whole_side_may_give_it_new_labels():
    assert labels(towns().replace(cost=COST.T, source=TARGET, target=SOURCE)) == (list(SHOPS), list(TOWNS))
    assert labels(towns().replace(cost=COST[:2], source=SOURCE[:2])) == (["north", "east"], list(SHOPS))
    assert labels(towns().replace(cost=MATRIX, source=SOURCE.set_axis([7, 8, 9]))) == ([7, 8, 9], list(SHOPS))
    assert labels(towns().replace(cost=MATRIX[:2], source=[1, 2])) == ([0, 1], list(SHOPS))
    with pytest.warns(UserWarning, match="cost has no label in common"):
        assert labels(towns().replace(cost=COST.set_axis([7, 8, 9]))) == ([7, 8, 9], list(SHOPS))


def test_the_columns_of_a_table_of_pairs_are_aligned():
    table = pd.DataFrame({"row": [0, 1, 2], "column": [1, 2, 0], "cost": VECTOR}, index=[30, 10, 20])
    cost = Sparse(table.row, table.column.iloc[BY_SHOP], table.cost.iloc[BY_TOWN], (3, 3))
    problem = towns(cost=cost, prior=table.cost.sort_index())
    same(problem, base(cost=Sparse([0, 1, 2], [1, 2, 0], VECTOR, (3, 3)), prior=VECTOR))
    close(align_pairs(problem, "observed", table.cost.iloc[BY_SHOP]), VECTOR, 0)
    table = table.sort_index()
    with pytest.raises(ValueError, match="pairs in another order"):
        problem.replace(cost=Sparse(table.row, table.column, table.cost, (3, 3)))


def test_points_are_aligned_with_each_other():
    x, y = pd.DataFrame(MATRIX, TOWNS, list("abc")), pd.DataFrame(MATRIX, SHOPS, list("abc"))
    *points, known = take_point_labels(x, y.iloc[:, BY_SHOP])
    close(tuple(points), (MATRIX, MATRIX), 0)
    assert known["source"].labels.equals(TOWNS) and known["target"].labels.equals(SHOPS)
    close(take_point_labels({"at": x, "range": SOURCE.iloc[BY_TOWN]}, MATRIX)[0]["range"], BASE["source"], 0)


@pytest.mark.parametrize("library", ["pandas", "polars", "pyarrow"])
def test_the_columns_of_points_are_matched_in_any_library_and_inside_pytrees(library):
    module = pytest.importorskip(library)
    table = module.table if library == "pyarrow" else module.DataFrame
    x, y = {"east": [1.0, 2], "north": [3.0, 4]}, {"north": [7.0], "east": [5.0]}
    for first, second in ((table, table), (pd.DataFrame, table), (table, pd.DataFrame)):
        close(Pairwise(jax.numpy.dot, first(x), second(y)).y, [[5, 7]], 0)
        close(Pairwise(jax.numpy.dot, {"at": first(x)}, {"at": second(y)}).y["at"], [[5, 7]], 0)


@LIBRARIES
def test_kl_matches_labels(convert):
    assert kl(convert(pd.DataFrame(MATRIX, TOWNS, SHOPS)), convert(shuffled(MATRIX).T)) == 0
    assert kl(convert(SOURCE), convert(SOURCE.iloc[BY_TOWN])) == 0
    with pytest.raises(ValueError, match="labels of q only partly match"):
        kl(convert(SOURCE), convert(SOURCE.rename({"east": "west"})))


@pytest.mark.parametrize("cost", [MATRIX, scipy.sparse.coo_array(MATRIX)], ids=["dense", "sparse"])
def test_a_missing_flow_is_named_by_its_labels(cost):
    problem, flows = towns(cost=cost), np.where(MATRIX == 2, nan, MATRIX)
    with pytest.raises(ValueError, match=r"observed\['north', 'y'\] is nan"):
        fit(lambda gamma: problem.replace(gamma=gamma), 1.0, shuffled(flows))


def test_masses_follow_the_points_of_a_pairwise_cost():
    problem = base(cost=Pairwise(jax.numpy.take, COST, pd.Series(range(3), SHOPS)), source=SOURCE.iloc[BY_TOWN])
    close(problem.source, BASE["source"], 0)
    assert labels(problem) == (list(TOWNS), list(SHOPS))
    with pytest.raises(ValueError, match="sources in another order"):
        problem.replace(cost=Pairwise(jax.numpy.take, COST.iloc[BY_TOWN], np.arange(3)))


def test_other_arguments_can_be_aligned_to_a_problem():
    problem = towns()
    close(align_pairs(problem, "observed", shuffled(MATRIX)), MATRIX, 0)
    close(align_side(problem, "init", TARGET.iloc[BY_SHOP], "target"), BASE["target"], 0)
    assert align_pairs(problem, "observed", MATRIX) is MATRIX and align_side(problem, "init", None, "target") is None
    years = xr.concat([xr.DataArray(shuffled(MATRIX * year)) for year in (1, 2)], "year")
    close(align_pairs(problem, "observed", years.transpose("dest", "year", "origin")), [MATRIX, 2 * MATRIX], 0)
    assert (describe(problem, "source", 1), describe(base(), "target", 2)) == ("source 'east'", "target 2")


@pytest.mark.parametrize("form", ["dense", "sparse", "pairwise"])
def test_results_come_back_under_the_labels(form):
    problem = in_form(towns(), form)
    solution = solve(problem)
    pd.testing.assert_frame_equal(problem.labelled(solution.plan), pd.DataFrame(BASE_PLAN, TOWNS, SHOPS), atol=1e-6)
    pd.testing.assert_series_equal(problem.labelled(solution.source_marginal, side="source"), SOURCE)


def test_a_plan_as_a_list_of_pairs():
    matrix = np.array([[0, 2.0, 0], [0, 0, 0], [1, 0, 3]])
    expected = {"origin": ["north", "south", "south"], "dest": ["y", "x", "z"], "mass": [2, 1, 3]}
    for plan in (matrix, shuffled(matrix), Sparse([2, 0, 9, 2], [2, 1, 9, 0], [3, 2, 0, 1], (3, 3))):
        assert towns().labelled(plan, pairs=True).to_dict("list") == expected
    zones = towns(cost=COST.rename_axis(columns="origin"), target=BASE["target"])
    assert list(zones.labelled(matrix, pairs=True)) == list(base().labelled(matrix, pairs=True))
    assert towns().labelled(matrix[2:], pairs=True, sources=["new"]).values.tolist() == [
        ["new", "x", 1],
        ["new", "z", 3],
    ]
    for values, message in (
        (VECTOR, "pairs is for a plan"),
        (-matrix, "holds -2"),
        (matrix[1:], "as sources="),
        (stack([Sparse([0], [0], [1.0], (3, 3))] * 2), r"shape \(2, 3, 3\)"),
    ):
        with pytest.raises(ValueError, match=message):
            towns().labelled(values, pairs=True)


def test_best_partners_as_a_list_of_pairs():
    wide, matrix = towns(cost=COST[:2], source=SOURCE[:2]), np.array([[0, 2.0, 0], [1, 5, 0]])
    table = wide.labelled(top_k(matrix, 2))
    assert list(table) == ["origin", "dest", "rank", "mass"]
    assert table.values.tolist() == [["north", "y", 1, 2], ["east", "y", 1, 5], ["east", "x", 2, 1]]
    assert wide.labelled(top_k(matrix.T, 1)).values.tolist() == [["x", "east", 1, 1], ["y", "east", 1, 5]]
    best = top_k(MATRIX.T, 1)
    assert towns().labelled(best, side="target").values[0].tolist() == ["x", "south", 1, 7]
    assert towns().labelled(best, sources=dict.fromkeys("pqr").keys()).values[0].tolist() == ["p", "z", 1, 7]
    with pytest.raises(ValueError, match="give side='source', or side='target'"):
        towns().labelled(best)
    with pytest.raises(ValueError, match="needs one per source"):
        wide.labelled(best, side="source")


def test_only_a_square_problem_needs_the_side():
    wide = towns(cost=COST[:2], source=SOURCE[:2])
    assert wide.labelled([1, 2]).to_dict() == {"north": 1, "east": 2}
    assert wide.labelled(TARGET.iloc[BY_SHOP]).equals(TARGET)
    for problem, values, side, message in (
        (towns(), VECTOR, None, "side='source' or side='target'"),
        (towns(), VECTOR, "rows", "not 'rows'"),
        (towns(), MATRIX, "source", "is a plan"),
        (wide, VECTOR, "source", "one entry per source"),
        (wide, MATRIX, None, r"shape \(3, 3\).*\(2, 3\)"),
    ):
        with pytest.raises(ValueError, match=message):
            problem.labelled(values, side=side)
    with pytest.raises(TypeError, match="outside jit"):
        jax.eval_shape(towns().labelled, MATRIX)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"source": SOURCE.replace(0.3, -1).iloc[BY_TOWN]}, r"source\['east'\] is -1"),
        ({"capacity": [1, 1, nan]}, r"capacity\['z'\] is nan"),
        ({"cost": COST.replace(2, nan)}, r"cost\['east', 'z'\] is nan"),
        ({"cost": scipy.sparse.coo_array(([1, 1], ([2, 2], [0, 0])), (3, 3))}, r"duplicate pair: \('south', 'x'\)"),
        ({"allowed": shuffled(np.where(MATRIX == 6, nan, 1))}, r"allowed\['east', 'z'\] is nan"),
        ({"allowed": pd.Series([1, 1, 0], TOWNS)}, "source 'south' has an exact mass of 0.5 but no allowed target"),
    ],
)
def test_errors_name_entries_by_their_labels(changes, message):
    with pytest.raises(ValueError, match=message):
        solve(towns(**changes))


def test_errors_keep_the_labels_under_an_eager_gradient():
    with pytest.raises(ValueError, match=r"source\['east'\] is -1"):
        jax.grad(lambda epsilon: solve(towns(source=[1, -1, 1], epsilon=epsilon)).objective)(1.0)


def test_labels_cause_no_compilation():
    objective = jax.jit(lambda problem: problem.source.sum())
    with compilations() as first:
        solve(base()), objective(base())
    with compilations() as later:
        for problem in (towns(source=SOURCE.iloc[BY_TOWN]), base(cost=COST.set_axis([7, 8, 9]))):
            problem.labelled(solve(problem).plan), objective(problem)
    assert first and not later


def test_labels_never_come_back_stale():
    other, through = base(cost=COST.iloc[BY_TOWN]), jax.jit(lambda problem: problem.replace(epsilon=2))
    for problem in (towns(), other, base()):
        assert labels(through(problem)) == labels(base()) == ([0, 1, 2], [0, 1, 2])
    assert labels(jax.tree.map(lambda leaf: leaf[1], stack([towns(), other]))) == labels(base())


def test_a_problem_that_left_its_labels_behind_says_so():
    with pytest.raises(ValueError, match="source has labels, but the problem left its own behind"):
        jax.eval_shape(lambda problem: problem.replace(source=SOURCE.iloc[BY_TOWN]), towns())


def test_labels_survive_copies_and_transformations_that_close_over_them():
    problem = towns()
    batch = jax.vmap(lambda epsilon: problem.replace(epsilon=epsilon))(VECTOR[:2])
    member = jax.tree.map(lambda leaf: leaf[1], batch)
    for each in (pickle.loads(pickle.dumps(problem)), copy.deepcopy(problem), jax.device_put(problem), batch, member):
        assert labels(each) == (list(TOWNS), list(SHOPS))
    close(jax.jit(lambda: problem.replace(source=SOURCE.iloc[BY_TOWN]).source)(), BASE["source"], 0)


def test_a_problem_saved_before_there_were_labels():
    saved = pickle.loads((pathlib.Path(__file__).parents[1] / "released" / "objects.pickle").read_bytes())["dense"]
    assert labels(saved) == ([0, 1, 2], [0, 1, 2])
    assert labels(saved.replace(source=SOURCE)) == (list(TOWNS), [0, 1, 2])


def test_neither_library_is_needed():
    script = """
import sys
sys.modules.update(pandas=None, xarray=None)
import jzot
jzot.Problem([[0, None]], [1], [1, 1], epsilon=1, gamma=1).replace(gamma=2).labelled([1])
"""
    result = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert result.stderr.splitlines()[-1].startswith("ImportError: problem.labelled needs pandas")


@pytest.mark.parametrize("order", [["van", "bus"], ["bus", "van"]])
def test_a_vector_goes_to_the_only_side_that_has_its_labels(order):
    needs, rates = pd.Series({"van": 2, "bus": 6}), pd.Series({"van": 1.5, "bus": 7})[order]
    problem = Problem(np.zeros((2, 2)), needs, [1, 1], epsilon=1, gamma=0, pair_capacity=rates)
    close(solve(problem).plan, [[1, 1], [3, 3]])
    close(problem.replace(prior=rates).prior, [[1.5], [7]])
    close(Problem(np.zeros((2, 2)), [1, 1], needs, epsilon=1, gamma=0, prior=rates).prior, [1.5, 7])


def test_a_vector_whose_labels_name_both_sides_is_ambiguous():
    zones = pd.Series({"north": 2, "east": 6})
    problem = Problem(np.zeros((2, 2)), zones, zones, epsilon=1, gamma=0)
    with pytest.raises(ValueError, match=r"prior is ambiguous.*prior\.to_frame\(\)"):
        problem.replace(prior=zones)
    close(problem.replace(prior=zones[::-1].to_frame()).prior, [[2], [6]])
    close(problem.replace(prior=zones[::-1].to_frame().T).prior, [[2, 6]])


def test_a_vector_goes_to_its_side_under_a_sparse_cost_too():
    cost, rates = Sparse([0, 0, 1], [0, 1, 2], np.zeros(3), (3, 3)), pd.Series([0.1, 0.2, 0.3], TOWNS).iloc[BY_TOWN]
    problem = base(cost=cost, source=SOURCE, target=TARGET, pair_capacity=rates)
    close(problem.pair_capacity, [0.1, 0.1, 0.2])
    close(problem.replace(prior=pd.Series([1, 2, 3], SHOPS).iloc[BY_SHOP]).prior, [1, 2, 3])


def test_floats_in_a_table_of_points_round_no_integers(float32):
    points = pd.DataFrame({"time": 1_700_000_000 + np.array([0, 10]), "height": 0.5})
    with pytest.raises(ValueError, match="1700000010 in its column 'time', which float32 would round"):
        Pairwise(np.dot, points, points)
    points["time"] -= 1_700_000_000
    close(Pairwise(np.dot, points, points).x, points.to_numpy())
