"""Many seeded problems, each checked against the paper's Lemma 2 in NumPy. docs/benchmarks.md has the method."""

import argparse
import collections

import jax
import numpy as np
from families import FAMILIES, WITH_TOTALS, draw
from timing import header, row

import jzot

TOLERANCE = {np.float32: 1e-5, np.float64: 1e-9}
solve = jax.jit(jzot.solve)


def problem_of(arguments):
    return jzot.Problem(**arguments | {"totals": [jzot.Total(**total) for total in arguments.get("totals", ())]})


def group_errors(total, potential, plan):
    """A total's part of each pair's exponent, in the cost's units; its L1 error, as a mass; and its worst group."""
    groups, weights, _ = np.broadcast_arrays(total["groups"], np.asarray(total.get("weights", 1), float), plan)
    sums, sizes, squares = (
        np.bincount(groups.ravel() + 1, (w * plan).ravel(), len(potential) + 1)[1:]
        for w in (weights, abs(weights), weights**2)
    )
    floor, capacity = total["floor"], total["capacity"]
    wanted = np.where(potential < 0, capacity, np.where(potential > 0, floor, sums.clip(floor, capacity)))
    missed = abs(sums - wanted)
    worst = (missed / np.maximum(sizes, abs(wanted)))[missed > 0].max(initial=0)
    tilt = np.where((groups >= 0) & (weights != 0), weights * np.asarray(potential, float)[groups], 0)
    return tilt, (missed * np.where(squares > 0, sizes / squares, 1)).sum(), worst


def errors(arguments, solution):
    """The L1 errors of the plan's form and of its totals, over its mass; and the worst exact total or limit.

    The potentials are stored to the dtype's precision, so the first two leave out what their rounding explains.
    """
    numbers = {key: np.asarray(value, float) for key, value in arguments.items() if key != "totals"}
    given = collections.defaultdict(lambda: None, {"pair_floor": 0} | numbers)
    plan, eps = np.asarray(solution.plan, float), np.finfo(solution.plan.dtype).eps
    f, g = (np.asarray(x, float) / given["epsilon"] for x in (solution.source_potential, solution.target_potential))
    logs, blur = f[:, None] + g - given["cost"] / given["epsilon"], 4 * eps * (1 + abs(f)[:, None] + abs(g))
    with np.errstate(all="ignore"):
        totals, worst = 0, 0
        for total, potential in zip(arguments.get("totals", ()), solution.total_potentials, strict=True):
            tilt, missed, relative = group_errors(total, np.asarray(potential), plan)
            logs, blur = logs + tilt / given["epsilon"], blur + 4 * eps * abs(tilt) / given["epsilon"]
            totals, worst = totals + missed, max(worst, relative)
        limits = given["pair_floor"], given["pair_capacity"]
        low, high = (given["allowed"] * np.exp(np.minimum(logs + s * blur, 700)).clip(*limits) for s in (-1, 1))
        form = abs(plan - plan.clip(low, high)).sum()
        for side, prefix, total, potential in (("source", "source_", plan.sum(1), f), ("target", "", plan.sum(0), g)):
            mass, gamma, limits = (
                given[side],
                given[f"{prefix}gamma"],
                [given[prefix + x] for x in ("floor", "capacity")],
            )
            blur = 4 * eps * (abs(potential) + abs(f).max() + abs(np.log(total + np.finfo(float).tiny)) + 2)
            low, high = (
                np.exp(np.where(gamma > 0, np.log(mass) - p / gamma, np.log(total) - p)).clip(*limits)
                for p in (potential + blur, potential - blur)
            )
            totals += abs(total - total.clip(low, high)).sum()
            bound = np.where(gamma == np.inf, mass, total.clip(*limits))
            worst = max(worst, np.where(bound > 0, abs(total - bound) / bound, 0).max())
    if np.any((plan != plan.clip(given["pair_floor"], given["pair_capacity"])) & (given["allowed"] > 0)):
        worst = np.inf
    return form / plan.sum(), totals / plan.sum(), worst


def judge(name, seed, dtype):
    """One of "solved", "near" (unconverged within a residual of 1e-3), "far" and "false", and the sweeps used."""
    arguments = draw(name, seed, dtype)
    solution = solve(problem_of(arguments))
    form, totals, worst = errors(arguments, solution)
    # The plan's entries are rounded too.
    tol = TOLERANCE[dtype] + 20 * np.finfo(dtype).eps
    if solution.converged:
        verdict = "solved" if form <= tol and totals <= tol and worst <= 100 * tol else "false"
    else:
        verdict = "near" if solution.status == jzot.Status.STALLED and max(form, totals) <= 1e-3 else "far"
    return verdict, int(solution.iterations)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("families", nargs="*", default=[*FAMILIES, *WITH_TOTALS], help="all of them by default")
    parser.add_argument("--problems", type=int, default=100_000, help="in all, half of them in each dtype")
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    count = -(-options.problems // (2 * len(options.families)))
    header("Family", "Dtype", "Solved", "Stalled within 1e-3", "Worse", "Falsely converged", "Sweeps: median, most")
    for name in options.families:
        for dtype in (np.float64, np.float32):
            verdicts, sweeps = zip(*(judge(name, seed, dtype) for seed in range(count)), strict=True)
            good = ("solved",) if dtype == np.float64 else ("solved", "near")
            seeds = [seed for seed, verdict in enumerate(verdicts) if verdict not in good][:5]
            counts = (verdicts.count(each) for each in ("solved", "near", "far", "false"))
            effort = f"{np.median(sweeps):.0f}, {max(sweeps)}" + f"; see seeds {seeds}" * bool(seeds)
            row(name, dtype.__name__, *counts, effort)


if __name__ == "__main__":
    main()
