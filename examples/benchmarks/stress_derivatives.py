"""Derivatives of the stress families, against a reference in 80 digits. docs/benchmarks.md has the method."""

import argparse
import functools

import jax
import numpy as np
import scipy.sparse
from families import FAMILIES, draw
from precise import Reference
from stress import TOLERANCE
from timing import header, row

import jzot

MASSES = "source", "target", "floor", "capacity", "source_floor", "source_capacity", "pair_capacity"
KINDS = "plan in cost", "plan in masses and limits", "potential in cost"


@functools.partial(jax.jit, static_argnums=(2, 3))
def gradient(arguments, weights, kind, with_total=False):
    def loss(changes):
        totals = [jzot.Total(0, capacity=np.inf)] * with_total
        solution = jzot.solve(jzot.Problem(**arguments | changes, totals=totals))
        return (weights * (solution.target_potential if kind == "potential in cost" else solution.plan)).sum(), solution

    names = MASSES if kind == "plan in masses and limits" else ("cost",)
    return jax.grad(loss, has_aux=True)({name: arguments[name] for name in names if name in arguments})


def verdicts(arguments, seed=0, kinds=KINDS, with_total=False):
    """For each kind, "right", "NaN" if some entries are and the others are right, or "wrong"."""
    rng, dtype, reference = np.random.default_rng(seed), arguments["cost"].dtype.type, None
    on_plan, on_potential = (rng.normal(size=np.shape(arguments[name])).astype(dtype) for name in ("cost", "target"))
    for kind in kinds:
        weights = (0, on_potential) if kind == "potential in cost" else (on_plan, 0)
        found, solution = gradient(arguments, sum(weights), kind, with_total)
        reference = reference or Reference(arguments, solution.source_potential, solution.target_potential)
        expected = reference.gradient(*weights)
        found, expected = (np.concatenate([np.ravel(each[name]) for name in found]) for each in (found, expected))
        # A gradient that is next to 0 is measured by what `tol` leaves of its natural size.
        size = solution.source_marginal.max() / arguments["epsilon"] if kind == "plan in cost" else 1
        known = ~np.isnan(found)
        bound = max(abs(expected[known]).max(initial=0) / 100, 10 * TOLERANCE[dtype] * size)
        yield "wrong" if (abs(found - expected)[known] > bound).any() else "right" if known.all() else "NaN"


def is_connected(arguments):
    """If not, each component's potentials can have a constant of their own, which totals fix in another way."""
    allowed = arguments["allowed"].astype(int)
    return scipy.sparse.csgraph.connected_components(allowed.T @ allowed)[0] == 1


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("families", nargs="*", default=list(FAMILIES), help="all of them by default")
    parser.add_argument("--problems", type=int, default=20, help="of each family in each dtype")
    parser.add_argument("--dtypes", type=np.dtype, nargs="+", default=[np.dtype("float64"), np.dtype("float32")])
    parser.add_argument("--with-total", action="store_true", help="add an idle one, to check the totals' own rule")
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    header("Family", "Dtype", *(f"{kind.capitalize()}: right, NaN, wrong" for kind in KINDS))
    for name in options.families:
        for dtype in options.dtypes:
            judge = functools.partial(verdicts, with_total=options.with_total)
            drawn = {seed: draw(name, seed, dtype) for seed in range(options.problems)}
            drawn = {seed: each for seed, each in drawn.items() if not options.with_total or is_connected(each)}
            table = {seed: list(judge(each, seed)) for seed, each in drawn.items()}
            columns = zip(*table.values(), strict=True)
            counts = [[column.count(each) for each in ("right", "NaN", "wrong")] for column in columns]
            seeds = [seed for seed, found in table.items() if "wrong" in found]
            row(name, dtype.name + f"; see seeds {seeds}" * bool(seeds), *(str(each)[1:-1] for each in counts))
        jax.clear_caches()


if __name__ == "__main__":
    main()
