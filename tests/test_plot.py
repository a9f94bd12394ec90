"""The pictures show the numbers."""

import numpy as np
import pytest
import workloads
from matplotlib import pyplot
from support import close, in_form, inf, random_problem

from jzot import Problem, plot, solve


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
    close(image.filled(0), solve(random_problem()).plan, 1e-9)


def test_the_pattern_survives_ten_thousand_rows(ax):
    problem = Problem(**workloads.build("paper"))
    assert plot.plan(problem, solve(problem), ax=ax).images[0].get_array().mask.mean() == 0.25


def test_marginals(ax):
    problem = random_problem(capacity=[2, inf, 3, inf, inf])
    plot.marginals(problem, solution := solve(problem), ax=ax)
    close(np.array([bar.get_height() for bar in ax.containers[0]]), solution.target_marginal, 0)
    assert set(ax.get_legend_handles_labels()[1]) == {"delivered", "wanted", "capacity"}
    with pytest.raises(ValueError, match="sizes"):
        plot.marginals(random_problem(m=6), solution)


def test_convergence(ax):
    plot.convergence(random_problem(), ax=plot.convergence(random_problem(), ax=ax), method="d-update")
    fast, slow = ax.lines
    assert fast.get_xdata()[-1] < slow.get_xdata()[-1] and slow.get_ydata()[-1] <= 1e-9
