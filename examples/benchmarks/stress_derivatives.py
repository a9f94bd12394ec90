"""Derivatives of the stress families, against a reference in 80 digits. docs/benchmarks.md has the method."""

import argparse
import functools

import jax
import numpy as np
import scipy.sparse
from families import FAMILIES, WITH_TOTALS, draw
from precise import Reference
from stress import TOLERANCE, problem_of
from timing import header, row

import jzot

MASSES = "source", "target", "floor", "capacity", "source_floor", "source_capacity", "pair_floor", "pair_capacity"
KINDS = "plan in cost", "plan in masses and limits", "potential in cost"


@functools.partial(jax.jit, static_argnums=2)
def gradient(arguments, weights, kind):
    def loss(changes):
        solution = jzot.solve(problem_of(arguments | changes))
        return (weights * (solution.target_potential if kind == "potential in cost" else solution.plan)).sum(), solution

    names = (*MASSES, "totals") if kind == "plan in masses and limits" else ("cost",)
    return jax.grad(loss, has_aux=True, allow_int=True)({name: arguments[name] for name in names if name in arguments})


def loss_weights(arguments, kind, seed, with_totals):
    """Those of the plan and of the target potential."""
    rng, dtype = np.random.default_rng(seed), arguments["cost"].dtype
    on_plan, on_potential = (rng.normal(size=np.shape(arguments[name])).astype(dtype) for name in ("cost", "target"))
    if with_totals:  # then only differences within a component have one right derivative
        components = target_components(arguments)
        on_potential -= (np.bincount(components, on_potential) / np.bincount(components))[components]
    return (0, on_potential) if kind == "potential in cost" else (on_plan, 0)


def target_components(arguments):
    allowed = np.broadcast_to(arguments.get("allowed", True) & (arguments["cost"] < np.inf), arguments["cost"].shape)
    return scipy.sparse.csgraph.connected_components(allowed.T @ allowed)[1]


def verdict(arguments, kind, found, expected, solution):
    """It is "right", "NaN" if some entries are and the others are right, or "wrong"."""
    found, expected = dict(found), dict(expected)
    for index, total in enumerate(found.pop("totals", ())):
        floor, capacity, given = f"totals[{index}].floor", f"totals[{index}].capacity", arguments["totals"][index]
        found |= {floor: total["floor"], capacity: total["capacity"]}
        for each in (found, expected):  # an exact bound can only move as both at once
            exact, both = given["floor"] == given["capacity"], each[floor] + each[capacity]
            each[floor], each[capacity] = np.where(exact, both, each[floor]), np.where(exact, both, each[capacity])
    found, expected = (np.concatenate([np.ravel(each[name]) for name in found]) for each in (found, expected))
    # A gradient that is next to 0 is measured by what `tol` leaves of its natural size.
    size = solution.source_marginal.max() / arguments["epsilon"] if kind == "plan in cost" else 1
    known = ~np.isnan(found + expected)
    bound = max(abs(expected[known]).max(initial=0) / 100, 10 * TOLERANCE[arguments["cost"].dtype.type] * size)
    return "wrong" if (abs(found - expected)[known] > bound).any() else "NaN" if np.isnan(found).any() else "right"


def verdicts(arguments, seed, kinds):
    reference = None
    for kind in kinds:
        weights = loss_weights(arguments, kind, seed, "totals" in arguments)
        found, solution = gradient(arguments, sum(weights), kind)
        reference = reference or Reference(arguments, solution)
        yield verdict(arguments, kind, found, reference.gradient(*weights), solution)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("families", nargs="*", default=[*FAMILIES, *WITH_TOTALS], help="all of them by default")
    parser.add_argument("--problems", type=int, default=20, help="of each family in each dtype")
    parser.add_argument("--dtypes", type=np.dtype, nargs="+", default=[np.dtype("float64"), np.dtype("float32")])
    parser.add_argument("--kinds", type=int, nargs="+", choices=range(3), default=range(3), help=f"of {KINDS}")
    options = parser.parse_args()
    kinds = [KINDS[index] for index in options.kinds]
    jax.config.update("jax_enable_x64", True)
    header("Family", "Dtype", *(f"{kind.capitalize()}: right, NaN, wrong" for kind in kinds))
    for name in options.families:
        for dtype in options.dtypes:
            table = {seed: list(verdicts(draw(name, seed, dtype), seed, kinds)) for seed in range(options.problems)}
            columns = zip(*table.values(), strict=True)
            counts = [[column.count(each) for each in ("right", "NaN", "wrong")] for column in columns]
            seeds = [seed for seed, found in table.items() if "wrong" in found]
            row(name, dtype.name + f"; see seeds {seeds}" * bool(seeds), *(str(each)[1:-1] for each in counts))
        jax.clear_caches()


if __name__ == "__main__":
    main()
