"""The pictures show the numbers."""

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import workloads
import xarray
from contract.programs import solved
from matplotlib import pyplot
from support import close, in_form, inf, nan, random_problem, stack, with_plan

from jzot import Problem, Sparse, plot, solve


@pytest.fixture
def ax():
    yield pyplot.subplots()[1]
    pyplot.close("all")


@pytest.mark.parametrize("form", ["dense", "sparse"])
def test_plan_marks_forbidden_pairs(form, ax):
    problem = in_form(random_problem(), form)
    assert plot.plan(problem, solve(problem), ax=ax) is ax
    image = ax.images[0].get_array()
    assert (image.mask == ~random_problem().allowed).all()
    close(image.filled(0), solved(random_problem()).plan, 1e-8)


def test_the_pattern_survives_ten_thousand_rows(ax):
    problem = Problem(**workloads.build("paper"))
    assert plot.plan(problem, with_plan(1.0 * problem.allowed), ax=ax).images[0].get_array().mask.mean() == 0.25


def test_marginals(ax):
    problem = random_problem(capacity=[2, inf, 3, inf, inf])
    plot.marginals(problem, solution := solved(problem), ax=ax)
    close(np.array([bar.get_height() for bar in ax.containers[0]]), solution.target_marginal, 0)
    assert set(ax.get_legend_handles_labels()[1]) == {"delivered", "wanted", "capacity"}
    with pytest.raises(ValueError, match="sizes"):
        plot.marginals(random_problem(m=6), solution)


@pytest.mark.slow
def test_convergence(ax):
    plot.convergence(random_problem(), ax=plot.convergence(random_problem(), ax=ax), method="d-update")
    fast, slow = ax.lines
    assert fast.get_xdata()[-1] < slow.get_xdata()[-1] and slow.get_ydata()[-1] <= 1e-9


def sparse(matrix):
    """Its entries that are not 0, backwards, and padding that is out of range."""
    rows, columns = (index[::-1] for index in np.nonzero(matrix))
    return Sparse([*rows, 99], [*columns, -1], [*matrix[rows, columns], 0], matrix.shape)


def dots(ax):
    return sorted(tuple(dot) for collection in ax.collections for dot in collection.get_offsets().tolist())


def legend(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


PLAN, LIMIT = np.array([[2.0, 1, 0], [0.5, 3, 2.999]]), np.array([[2, inf, 0], [1, 3, 3]])


def test_plan_marks_full_pairs(ax):
    plot.plan(
        Problem(np.zeros((2, 3)), [3, 6], [1, 1, 1], epsilon=1, gamma=0, pair_capacity=LIMIT), with_plan(PLAN), ax=ax
    )
    assert dots(ax) == [(0, 0), (1, 1)] and legend(ax) == ["forbidden", "full"]
    assert ax.images[0].get_array().mask.tolist() == (LIMIT == 0).tolist()


def test_a_dot_grows_with_the_share_of_full_pairs(ax):
    plan = np.zeros((1, 400))
    plan[0, [0, 396, 397, 398]] = 1
    problem = Problem(np.zeros((1, 400)), [4], np.ones(400), epsilon=1, gamma=0, pair_capacity=1)
    plot.plan(problem, with_plan(plan), ax=ax)
    first, last = ax.collections[0].get_sizes()
    assert dots(ax) == [(1.5, 0), (397.5, 0)] and last == 3 * first


@pytest.mark.parametrize(
    ("side", "totals", "steps"),
    [
        ("target", PLAN.sum(0), {"wanted": [1, 1, 0], "floor": [nan, 4, nan]}),
        ("source", PLAN.sum(1), {"wanted": [4, 7], "capacity": [3, nan], "floor": [2, 2]}),
    ],
)
def test_marginals_show_the_limits_of_either_side(side, totals, steps, ax):
    limits = {"floor": [0, 4, 5], "source_floor": 2, "source_capacity": [3, inf]}
    problem = Problem(np.zeros((2, 3)), [4, 7], [1, 1, 0], epsilon=1, gamma=0, source_gamma=1, **limits)
    plot.marginals(problem, with_plan(PLAN), ax=ax, side=side)
    close(np.array([bar.get_height() for bar in ax.containers[0]]), totals, 0)
    drawn = {patch.get_label(): patch.get_data().values for patch in ax.patches if hasattr(patch, "get_data")}
    np.testing.assert_equal(drawn, steps)
    with pytest.raises(ValueError, match="'target' or 'source'"):
        plot.marginals(problem, with_plan(PLAN), side="rows")


OBSERVED, FITTED = np.array([[0.0, 20, 0], [3, 0, 4000]]), np.array([[1e-200, 25, 0], [0, 2, 3500]])
DOTS = [(0, 1e-200), (0, 2), (3, 0), (20, 25), (4000, 3500)]
TABLE = {"index": ["north", "east"], "columns": ["a", "b", "c"]}
GRID = {"dims": ("origin", "destination"), "coords": dict(zip(("origin", "destination"), TABLE.values(), strict=True))}


@pytest.mark.parametrize(
    ("observed", "fitted"),
    [
        (OBSERVED.tolist(), FITTED),
        (np.where(OBSERVED + FITTED, OBSERVED, nan), FITTED),
        (OBSERVED, sparse(FITTED)),
        (sparse(OBSERVED), sparse(FITTED)),
        (scipy.sparse.coo_matrix(OBSERVED), FITTED),
        (OBSERVED.ravel()[::-1], Sparse(*np.divmod(np.arange(6)[::-1], 3), FITTED.ravel()[::-1], (2, 3))),
        (pd.DataFrame(OBSERVED, **TABLE).iloc[::-1, [1, 2, 0]], pd.DataFrame(FITTED, **TABLE)),
        (xarray.DataArray(OBSERVED, **GRID)[::-1].T, xarray.DataArray(FITTED, **GRID)),
        (xarray.DataArray(OBSERVED, **GRID)[::-1], pd.DataFrame(FITTED, **TABLE)),
    ],
    ids=["lists", "nan", "sparse plan", "both sparse", "scipy", "per pair", "pandas", "xarray", "mixed"],
)
def test_flows_match_the_pairs(observed, fitted, ax):
    assert plot.flows(observed, fitted, ax=ax) is ax and dots(ax) == DOTS


@pytest.mark.parametrize("form", [np.asarray, sparse])
def test_flows_of_a_batch(form, ax):
    plot.flows(np.stack([OBSERVED, 2 * OBSERVED[::-1]]), stack([form(FITTED), form(2 * FITTED[::-1])]), ax=ax)
    assert dots(ax) == sorted(DOTS + [(2 * x, 2 * y) for x, y in DOTS])


def test_flows_of_a_labelled_batch(ax):
    observed, fitted = (
        xarray.concat([xarray.DataArray(each, **GRID) * times for times in (1, 2)], pd.Index([2020, 2021], name="year"))
        for each in (OBSERVED, FITTED)
    )
    plot.flows(observed[::-1, ::-1], fitted.transpose("origin", "destination", "year"), ax=ax)
    assert dots(ax) == sorted(DOTS + [(2 * x, 2 * y) for x, y in DOTS])


def test_ticks_carry_the_labels(ax):
    problem = Problem(pd.DataFrame(LIMIT, **TABLE), [3, 6], [1, 1, 1], epsilon=1, gamma=0)
    plot.plan(problem, with_plan(PLAN), ax=ax)
    other = plot.marginals(problem, with_plan(PLAN), side="source")
    ticks = [[tick.get_text() for tick in axis.get_ticklabels()] for axis in (ax.yaxis, ax.xaxis, other.xaxis)]
    assert ticks == [TABLE["index"], TABLE["columns"], TABLE["index"]]


def test_zero_flows_stay_visible(ax):
    plot.flows(OBSERVED, FITTED, ax=ax)
    places = (ax.transData + ax.transAxes.inverted()).transform(DOTS)
    assert (places > 0.01).all() and (places < 0.99).all() and places[2, 0] - places[1, 0] > 0.1


def test_flows_refuses(ax):
    for observed, message in [
        (OBSERVED.T, r"observed has shape \(3, 2\)"),
        (-OBSERVED, r"observed\[0, 1\] is -20"),
        (OBSERVED * nan, r"observed\[0, 0\] is nan"),
        (pd.DataFrame(OBSERVED, **TABLE).rename(index={"east": "west"}), "west"),
    ]:
        with pytest.raises(ValueError, match=message):
            plot.flows(observed, pd.DataFrame(FITTED, **TABLE), ax=ax)


@pytest.mark.parametrize("layout", [None, "constrained"])
def test_a_legend_covers_neither_data_nor_title(layout):
    problem, solution = random_problem(capacity=9, floor=1, pair_capacity=0.5), solved(random_problem())
    figure, axes = pyplot.subplots(1, 3, figsize=(13, 4.8), layout=layout)
    plot.plan(problem, solution, ax=axes[0])
    plot.marginals(problem, solution, ax=axes[1])
    plot.flows(OBSERVED, FITTED, ax=axes[2])
    for ax in axes:
        ax.set_title("A title")
    figure.canvas.draw()
    for ax in axes:
        box, title = ax.get_legend().get_window_extent(), ax.title.get_window_extent()
        assert ax.bbox.y1 - 1e-6 <= box.y0 < box.y1 <= title.y0 < title.y1 <= figure.bbox.y1
    pyplot.close(figure)
