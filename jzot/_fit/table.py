"""What `summary` returns, and how it prints."""

import dataclasses
import textwrap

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
        standard_errors: Shaped like `params`. It is `inf` for those in `absorbed`, `collinear` and `separated`.
        covariance: A matrix over all the parameters, in the order of `names`.
        deviance: Twice `kl(observed, plan)`.
        degrees_of_freedom: `pair_count`, less the independent parameters and exact masses.
        plan: The fitted flows: an array or a `Sparse`, as the cost is.
        names: One for each number in `params`, in the order of `jax.tree.leaves`.
        errors: `"poisson"`, `"robust"` or `"clustered"`.
        pair_count: The pairs that take part, less any whose zeros a separated parameter fits exactly.
        cluster_count: The clusters among those pairs, or None.
        absorbed: The names of the parameters that have no effect on the plan.
        collinear: Those that have an effect, but one that others can undo.
        separated: Those that have no finite estimate.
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

    def __repr__(self) -> str:
        kind = self.errors.replace("poisson", "Poisson")
        if self.cluster_count:
            kind += f" in {self.cluster_count:,} groups"
        lines = [f"Poisson fit to {self.pair_count:,} pairs. Standard errors: {kind}.", "", *self._table(), ""]
        lines.append(f"Deviance {self.deviance:,.7g} on {self.degrees_of_freedom:,} degrees of freedom.")
        for names, fault in (
            (self.absorbed, "Absorbed by the marginals, or without effect on the plan"),
            (self.collinear, "The data cannot tell these apart"),
            (self.separated, "No finite estimate, because of flows of 0 (separation)"),
        ):
            if names:
                lines += textwrap.wrap(f"{fault}: {listed(names, most=len(names))}.", 100, subsequent_indent="  ")
        return "\n".join(lines)

    def _table(self) -> list[str]:
        estimates = np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(self.params)])
        rows = [("", "estimate", "std. error", "z", "p")]
        for name, estimate, error in zip(self.names, estimates, np.sqrt(self.covariance.diagonal()), strict=True):
            test = "-", "-"
            if 0 < error < np.inf:
                z = estimate / error
                p = 2 * scipy.special.ndtr(-abs(z))
                test = f"{z:.2f}", f"{p:.4f}" if p >= 1e-4 else "<0.0001"
            rows.append((name, f"{estimate:#.6g}", f"{error:#.4g}", *test))
        first, *widths = (max(map(len, column)) for column in zip(*rows, strict=True))
        return ["  ".join([name.ljust(first), *map(str.rjust, cells, widths)]) for name, *cells in rows]
