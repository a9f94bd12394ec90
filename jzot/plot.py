"""Pictures of plans, totals and convergence. Each function draws on `ax`, or on a new one, and returns it.

They need matplotlib, which the `plot` extra installs.
"""

from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from jzot._costs import allowed_pairs
from jzot._pairwise import Pairwise
from jzot._problem import Problem, check_shapes
from jzot._solution import Solution
from jzot._solve import solve
from jzot._sparse import Sparse

if TYPE_CHECKING:
    from matplotlib.axes import Axes

__all__ = ["convergence", "marginals", "plan"]

_MOST_CELLS = 100
_FORBIDDEN = "#d9594c"


def plan(problem: Problem, solution: Solution, *, ax: "Axes | None" = None) -> "Axes":
    """The plan as a heat map, with forbidden pairs in red.

    Beyond 100 sources or targets, each cell is the mean over a group. Sources that have the same forbidden targets
    are then drawn together, so that the pattern survives the averaging.
    """
    _check(problem, solution)
    if isinstance(problem.cost, Pairwise):
        raise TypeError(
            "A Pairwise plan is too large to draw. Use plot.marginals, or solve a sample with a dense cost."
        )
    ax = _axes(ax)
    from matplotlib import colormaps, patches

    (m, n), (rows, columns) = problem.shape, allowed_pairs(problem)
    height, width = min(m, _MOST_CELLS), min(n, _MOST_CELLS)
    row_cell, column_cell = np.arange(m) * height // m, np.arange(n) * width // n
    if m > height:
        pattern = np.zeros((m, width), bool)
        pattern[rows, column_cell[columns]] = True
        row_cell[np.lexsort(np.packbits(~pattern, axis=1).T[::-1])] = row_cell.copy()

    def cells(rows: Any, columns: Any, weights: Any = None) -> np.ndarray:
        index = row_cell[rows] * width + column_cell[columns]
        return np.bincount(index, weights, height * width).reshape(height, width)

    if isinstance(solution.plan, Sparse):
        stored = solution.plan
        mass = cells(np.clip(stored.rows, 0, m - 1), np.clip(stored.cols, 0, n - 1), np.asarray(stored.values))
    else:
        mass = cells(rows, columns, np.asarray(solution.plan)[rows, columns])
    count = cells(rows, columns)
    image = ax.imshow(
        np.ma.masked_where(count == 0, mass / count.clip(1)),
        cmap=colormaps["Blues"].with_extremes(bad=_FORBIDDEN),
        vmin=0,
        aspect="auto",
        interpolation="nearest",
        extent=(-0.5, n - 0.5, m - 0.5, -0.5),
    )
    ax.figure.colorbar(image, ax=ax, label="mass" if (m, n) == (height, width) else "mean mass of an allowed pair")
    if (count == 0).any():
        ax.legend(handles=[patches.Patch(color=_FORBIDDEN, label="forbidden")], loc="lower right", framealpha=1)
    ax.set(xlabel="target", ylabel="sources, grouped by forbidden targets" if m > height else "source")
    ax.locator_params(integer=True)
    return ax


def marginals(problem: Problem, solution: Solution, *, ax: "Axes | None" = None) -> "Axes":
    """What each target receives, against what it wants and its capacity. Far apart, they get a log scale."""
    _check(problem, solution)
    ax = _axes(ax)
    delivered, wanted = np.asarray(solution.target_marginal), np.asarray(problem.target)
    edges = np.arange(len(wanted) + 1) - 0.5
    if len(wanted) <= _MOST_CELLS:
        ax.bar(np.arange(len(wanted)), delivered, color="#8db8dc", label="delivered")
    else:
        ax.stairs(delivered, edges, fill=True, color="#8db8dc", label="delivered")
    ax.stairs(wanted, edges, baseline=None, color="black", label="wanted")
    if problem.capacity is not None:
        capacity = np.broadcast_to(np.where(np.isinf(problem.capacity), np.nan, problem.capacity), wanted.shape)
        ax.stairs(capacity, edges, baseline=None, color=_FORBIDDEN, linestyle="--", linewidth=2, label="capacity")
    if max(delivered.max(), wanted.max()) > 30 * min(delivered.max(), wanted.max()) > 0:
        ax.set_yscale("log")
    ax.set(xlabel="target", ylabel="mass")
    ax.locator_params(axis="x", integer=True)
    ax.legend()
    return ax


def convergence(problem: Problem, *, ax: "Axes | None" = None, label: str | None = None, **options: Any) -> "Axes":
    """Solve the problem with `solve`'s `options`, and draw the residual against the sweeps."""
    ax = _axes(ax)

    history: list[tuple[int, float]] = []
    solve(problem, progress=lambda *numbers: history.append(numbers), **options)
    jax.effects_barrier()
    ax.semilogy(*np.transpose(history), marker=".", label=label or options.get("method", "accelerated"))
    ax.set(xlabel="sweeps", ylabel="residual")
    ax.locator_params(axis="x", integer=True)
    ax.legend()
    return ax


def _check(problem: Problem, solution: Solution) -> None:
    check_shapes(problem)
    shape = (*solution.source_marginal.shape, *solution.target_marginal.shape)
    if shape != problem.shape:
        raise ValueError(f"The solution's marginals have sizes {shape}, but the problem has shape {problem.shape}.")


def _axes(ax: "Axes | None") -> "Axes":
    if ax is not None:
        return ax
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise ImportError("jzot.plot needs matplotlib. Install it, or jzot with the `plot` extra.") from error
    return pyplot.subplots(layout="constrained")[1]
