"""The plan as a heat map."""

from typing import TYPE_CHECKING

import numpy as np

from jzot._arguments.matrices import host_matrix
from jzot._costs.listing import Listing, stored_size
from jzot._inputs.arrays import rounding
from jzot._problem import Problem, check_solution
from jzot._solution import Solution
from jzot.plot._shared import MOST_CELLS, ORANGE, RED, axes, label_ticks, legend_above

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def plan(problem: Problem, solution: Solution, *, ax: "Axes | None" = None) -> "Axes":
    """The plan as a heat map, with forbidden pairs in red and a dot on each pair that is at its `pair_capacity`.

    Beyond 100 sources or targets, each cell is the mean over a group, and its dot grows with the share of full pairs.
    Sources that have the same forbidden targets are then drawn together, so that the pattern survives the averaging.
    """
    check_solution(problem, solution)
    if stored_size(problem) is None:
        raise TypeError(
            "A Pairwise plan is too large to draw. Use plot.marginals, or solve a sample with a dense cost."
        )
    ax = axes(ax)
    from matplotlib import colormaps, lines, patches

    (m, n), pairs = problem.shape, Listing.of(problem)
    rows, columns = pairs.pick(pairs.rows), pairs.pick(pairs.columns)
    height, width = min(m, MOST_CELLS), min(n, MOST_CELLS)
    row_cell, column_cell = np.arange(m) * height // m, np.arange(n) * width // n
    if m > height:
        pattern = np.zeros((m, width), bool)
        pattern[rows, column_cell[columns]] = True
        row_cell[np.lexsort(np.packbits(~pattern, axis=1).T[::-1])] = row_cell.copy()
    cell = row_cell[rows] * width + column_cell[columns]
    count = np.bincount(cell, minlength=height * width)

    def means(values: np.ndarray) -> np.ndarray:
        return np.ma.masked_where(count == 0, np.bincount(cell, values, len(count)) / count.clip(1)).reshape(-1, width)

    mass = host_matrix("plan", solution.plan).at(rows, columns)
    image = ax.imshow(
        means(mass),
        cmap=colormaps["Blues"].with_extremes(bad=RED),
        vmin=0,
        aspect="auto",
        interpolation="nearest",
        extent=(-0.5, n - 0.5, m - 0.5, -0.5),
    )
    ax.figure.colorbar(image, ax=ax, label="mass" if (m, n) == (height, width) else "mean mass of an allowed pair")

    handles: list = [patches.Patch(color=RED, label="forbidden")] if (count == 0).any() else []
    limit = np.inf if pairs.pair_capacity is None else pairs.pick(pairs.pair_capacity)
    if (full := mass >= limit * (1 - rounding(solution.source_marginal))).any():
        y, x = (share := means(full)).nonzero()
        area = min(7, 200 / max(height, width)) ** 2 * share[y, x]
        ax.scatter((x + 0.5) * n / width - 0.5, (y + 0.5) * m / height - 0.5, area, color=ORANGE, linewidths=0)
        handles.append(lines.Line2D([], [], color=ORANGE, marker="o", linestyle="", label="full"))
    if handles:
        legend_above(ax, handles)
    ax.set(xlabel="target", ylabel="sources, grouped by forbidden targets" if m > height else "source")
    ax.locator_params(integer=True)
    label_ticks(ax.xaxis, problem, "target")
    label_ticks(ax.yaxis, problem, "source")
    return ax
