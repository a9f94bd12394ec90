"""One side's totals among its masses and limits."""

from typing import TYPE_CHECKING, Literal

import numpy as np

from jzot._inputs.arrays import on_host
from jzot._inputs.sides import ARGUMENTS, Needs
from jzot._problem import Problem, check_solution
from jzot._solution import Solution
from jzot.plot._shared import GREEN, LIGHT_BLUE, MOST_CELLS, RED, axes, label_ticks, legend_above

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def marginals(
    problem: Problem, solution: Solution, *, ax: "Axes | None" = None, side: Literal["target", "source"] = "target"
) -> "Axes":
    """What each target receives, or each source ships, against its mass, floor and capacity.

    Totals that are far from the masses get a log scale.
    """
    check_solution(problem, solution)
    if side not in ARGUMENTS:
        raise ValueError(f"side must be 'target' or 'source', not {side!r}.")
    ax, needs = axes(ax), Needs.of(problem, side)
    totals, name = on_host(getattr(solution, f"{side}_marginal")), "delivered" if side == "target" else "shipped"
    edges = np.arange(len(totals) + 1) - 0.5
    if len(totals) <= MOST_CELLS:
        ax.bar(np.arange(len(totals)), totals, color=LIGHT_BLUE, label=name)
    else:
        ax.stairs(totals, edges, fill=True, color=LIGHT_BLUE, label=name)
    ax.stairs(needs.mass, edges, baseline=None, color="black", label="wanted")
    for label, limit, binding, color, style in (
        ("capacity", needs.capacity, needs.capacity < np.inf, RED, "--"),
        ("floor", needs.floor, (needs.floor > 0) & needs.taking_part, GREEN, ":"),
    ):
        if np.any(binding):
            heights = np.broadcast_to(np.where(binding, limit, np.nan), totals.shape)
            ax.stairs(heights, edges, baseline=None, color=color, linestyle=style, linewidth=2, label=label)
    if max(totals.max(), needs.mass.max()) > 30 * min(totals.max(), needs.mass.max()) > 0:
        ax.set_yscale("log")
    ax.set(xlabel=side, ylabel="mass")
    ax.locator_params(axis="x", integer=True)
    label_ticks(ax.xaxis, problem, side)
    legend_above(ax)
    return ax
