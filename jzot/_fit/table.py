"""What `summary` returns, and how it prints."""

import dataclasses
import textwrap
from typing import Any

import jax
import numpy as np
import scipy.special
from jax import Array

from jzot._fit.parameters import Params, listed
from jzot._sparse import Sparse


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Summary:
    """The statistics of a fit. It prints as a table.

    Attributes:
        params: The parameters that it was given.
        standard_errors: Shaped like `params`. It is `inf` for those in `absorbed`, `collinear` and `separated`, and
            for any whose effect is lost to rounding.
        covariance: A matrix over all the parameters, in the order of `names`.
        deviance: Twice `kl(observed, plan)`; NaN if the flows are so large that rounding would decide it.
        degrees_of_freedom: `pair_count`, less the independent parameters and exact masses.
        plan: The fitted flows: an array or a `Sparse`, as the cost is.
        names: One for each number in `params`, in the order of `jax.tree.leaves`.
        errors: `"poisson"`, `"robust"` or `"clustered"`.
        pair_count: The pairs that take part, less `forced_zero` and any whose zeros a separated parameter fits.
        cluster_count: The clusters among those pairs, or None. With two ways, the smaller count.
        absorbed: The names of the parameters that have no effect on the plan.
        collinear: Those that have an effect, but one that others can undo.
        separated: Those that have no finite estimate.
        unreliable: Those whose robust or clustered error the residuals cannot estimate.
        forced_zero: A (k, 2) array of the allowed pairs that the totals force to 0. In a batch, the problem's index
            comes first in each row.
    """

    params: Params
    standard_errors: Params
    covariance: np.ndarray
    deviance: float
    degrees_of_freedom: int
    plan: Array | Sparse
    names: tuple[str, ...]
    errors: str
    pair_count: int
    cluster_count: int | None
    absorbed: tuple[str, ...]
    collinear: tuple[str, ...]
    separated: tuple[str, ...]
    unreliable: tuple[str, ...] = ()
    forced_zero: np.ndarray = dataclasses.field(default_factory=lambda: np.zeros((0, 2), int))
    _first_forced: tuple[str, ...] = ()

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update({"forced_zero": np.zeros((0, 2), int)} | state)

    def __repr__(self) -> str:
        kind = self.errors.replace("poisson", "Poisson")
        if self.cluster_count:
            kind += f" in {self.cluster_count:,} groups"
        lines = [f"Poisson fit to {self.pair_count:,} pairs. Standard errors: {kind}.", "", *self._table(), ""]
        lines.append(f"Deviance {self.deviance:,.7g} on {self.degrees_of_freedom:,} degrees of freedom.")
        more = len(self.forced_zero) - len(self._first_forced)
        forced = self._first_forced + (f"{more:,} more",) * bool(more)
        for names, fault in (
            (self.absorbed, "Absorbed by the marginals, or without effect on the plan"),
            (self.collinear, "The data cannot tell these apart"),
            (self.separated, "No finite estimate, because of flows of 0 (separation)"),
            (self.unreliable, "Nothing is left to estimate the standard error from"),
            (forced, "Left out, because the totals force these pairs to 0"),
        ):
            if names:
                lines += textwrap.wrap(f"{fault}: {listed(names, most=len(names))}.", 100, subsequent_indent="  ")
        return "\n".join(lines)

    def _table(self) -> list[str]:
        estimates = np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(self.params)])
        rows = [("", "estimate", "std. error", "z", "p")]
        for name, estimate, error in zip(self.names, estimates, errors_of(self.covariance), strict=True):
            test = "-", "-"
            if 0 < error < np.inf and name not in self.unreliable:
                z = estimate / error
                p = 2 * scipy.special.ndtr(-abs(z))
                test = f"{z:.2f}", f"{p:.4f}" if p >= 1e-4 else "<0.0001"
            rows.append((name, f"{estimate:#.6g}", f"{error:#.4g}", *test))
        first, *widths = (max(map(len, column)) for column in zip(*rows, strict=True))
        return ["  ".join([name.ljust(first), *map(str.rjust, cells, widths)]) for name, *cells in rows]


def errors_of(covariance: np.ndarray) -> np.ndarray:
    """Clustering two ways can give a negative variance, whose error is NaN."""
    return np.sqrt(np.where(covariance.diagonal() < 0, np.nan, covariance.diagonal()))
