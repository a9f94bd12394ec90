"""The course of a solve."""

from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from jzot._problem import Problem
from jzot._solve import solve
from jzot.plot._shared import axes, legend_above

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def convergence(problem: Problem, *, ax: "Axes | None" = None, label: str | None = None, **options: Any) -> "Axes":
    """Solve the problem with `solve`'s `options`, and draw the residual against the sweeps."""
    ax = axes(ax)
    history: list[tuple[int, float]] = []
    solve(problem, progress=lambda *numbers: history.append(numbers), **options)
    jax.effects_barrier()
    ax.semilogy(*np.transpose(history), marker=".", label=label or options.get("method", "accelerated"))
    ax.set(xlabel="sweeps", ylabel="residual")
    ax.locator_params(axis="x", integer=True)
    legend_above(ax)
    return ax
