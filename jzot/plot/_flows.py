"""Fitted against observed flows."""

from typing import TYPE_CHECKING

import numpy as np
import scipy.sparse

from jzot._arguments.matrices import host_matrix
from jzot._inputs.alignment import in_the_order_of
from jzot._inputs.arrays import MatrixLike
from jzot.plot._shared import BLUE, ORANGE, axes, legend_above

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def flows(observed: MatrixLike, fitted: MatrixLike, *, ax: "Axes | None" = None) -> "Axes":
    """A dot for each pair: its fitted flow against the observed one. A perfect fit lies on the diagonal.

    The scales are logarithmic, but linear near 0, so that zeros show. Pairs with no flow of either kind, such as the
    forbidden ones, are left out.

    Args:
        observed: The flows, as `fit` takes them.
        fitted: A plan, or a batch of plans, such as `summary(...).plan`. Pairs are matched by label if both have
            labels, as `problem.labelled(plan)` does, and otherwise by position.
        ax: Where to draw.
    """
    seen, expected = _paired(in_the_order_of(fitted, observed, "observed", "fitted flows"), fitted)
    ax, zero = axes(ax), seen == 0
    # Many dots are small and faint, so that their density shows.
    crowding = np.clip(500 / len(seen), 0.15, 1)
    for chosen, color, label in ((~zero, BLUE, "pairs"), (zero, ORANGE, "observed 0")):
        if chosen.any():
            style = {"color": color, "alpha": crowding**0.5, "linewidths": 0, "rasterized": len(seen) > 10_000}
            ax.scatter(seen[chosen], expected[chosen], 25 * crowding, label=label, **style)

    # A plan's entries can be ever so small, so it is the observed flows that say how far down the logarithm goes.
    linear = 10 ** np.floor(np.log10(expected.max() if zero.all() else seen[~zero].min()))
    ends = -0.3 * linear, 1.5 * max(seen.max(), expected.max())
    ax.plot((0, ends[1]), (0, ends[1]), color="black", linewidth=0.8, label="perfect fit")
    for set_scale in (ax.set_xscale, ax.set_yscale):
        set_scale("symlog", linthresh=linear, linscale=max(0.5, np.log10(ends[1] / linear) / 8))
    ax.locator_params(numticks=7)
    ax.set(xlim=ends, ylim=ends, xlabel="observed flow", ylabel="fitted flow")
    legend_above(ax)
    return ax


def _paired(observed: MatrixLike, fitted: MatrixLike) -> tuple[np.ndarray, np.ndarray]:
    """Both flows, for each pair on which either is not 0."""
    seen, plan = host_matrix("observed", observed, pairs_of=fitted), host_matrix("fitted", fitted)
    if seen.shape != plan.shape:
        raise ValueError(f"observed has shape {seen.shape}, but fitted has shape {plan.shape}.")
    rows, columns = (scipy.sparse.csr_array(seen.table != 0) + scipy.sparse.csr_array(plan.table != 0)).nonzero()
    x, y = seen.at(rows, columns).astype(float), plan.at(rows, columns).astype(float)
    # A table need have no number for a forbidden pair.
    kept = ~(np.isnan(x) & (y == 0))
    for name, values in (("observed", x), ("fitted", y)):
        if (bad := np.flatnonzero(kept & ~((values >= 0) & (values < np.inf)))).size:
            index = np.unravel_index(int(rows[bad[0]]) * seen.table.shape[1] + int(columns[bad[0]]), seen.shape)
            entry = f"{name}[{', '.join(map(str, index))}]"
            raise ValueError(f"{name} must be finite and not negative, but {entry} is {values[bad[0]]}.")
    if not kept.any():
        raise ValueError("All observed and fitted flows are 0, so there is nothing to draw.")
    return x[kept], y[kept]
