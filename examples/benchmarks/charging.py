"""A month of charging under grid limits: a warm solve against SciPy's HiGHS on the bare linear program.

The charges are caltech_charges/charges.csv in the folder that JZOT_REFERENCE_DATA names; see docs/scheduling.md.
"""

import argparse
import functools
import os
import pathlib

import jax
import numpy as np
import scipy.optimize
import scipy.sparse
from timing import duration, fastest, header, row

import jzot

SLOTS_PER_HOUR, CHARGER_KW, GRID_LIMITS = 12, 6.6, (10, 20, 30, np.inf)


def caltech_charges(folder):
    """Each charge's kWh, first slot and end slot."""
    table = np.genfromtxt(pathlib.Path(folder) / "caltech_charges" / "charges.csv", delimiter=",", names=True)
    return table["kwh"], table["first_slot"].astype(int), table["end_slot"].astype(int)


def generated_charges(shrink):
    """About as many charges a day as at Caltech, over a part of a month."""
    rng, cars, days = np.random.default_rng(0), max(2, 954 // shrink), max(1, 31 // shrink)
    arrival = 24 * rng.integers(0, days, cars) + rng.normal(11, 3, cars).clip(0)
    first = (SLOTS_PER_HOUR * arrival).astype(int)
    return rng.gamma(2, 4.5, cars), first, first + rng.integers(6, 150, cars)


def charging_problem(kwh, first_slot, end_slot, grid_kw):
    cars = np.repeat(np.arange(len(kwh)), end_slot - first_slot)
    slots = np.concatenate(list(map(np.arange, first_slot, end_slot)))
    return jzot.Problem(
        jzot.Sparse(cars, slots, np.zeros(len(cars)), (len(kwh), end_slot.max())),
        source=kwh,
        target=np.ones(end_slot.max()),
        epsilon=1,
        gamma=0,
        source_gamma=1e4,
        source_capacity=kwh,
        pair_capacity=CHARGER_KW / SLOTS_PER_HOUR,
        capacity=grid_kw / SLOTS_PER_HOUR,
    )


def linear_program(problem):
    """A function that finds the most energy that the limits allow, with its matrices built beforehand."""
    (m, n), pairs = problem.shape, np.arange(len(problem.cost.rows))
    index = np.r_[problem.cost.rows, m + problem.cost.cols], np.r_[pairs, pairs]
    totals = scipy.sparse.csr_array((np.ones(2 * len(pairs)), index), (m + n, len(pairs)))
    most = np.r_[problem.source_capacity, np.full(n, problem.capacity)]
    arguments = -np.ones(len(pairs)), totals[most < np.inf], most[most < np.inf]
    return lambda: -scipy.optimize.linprog(*arguments, bounds=(0, float(problem.pair_capacity)), method="highs").fun


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--shrink", type=int, help="generate the charges, and divide the month by this")
    shrink, folder = parser.parse_args().shrink, os.environ.get("JZOT_REFERENCE_DATA")
    if shrink is None and not folder:
        parser.error("set JZOT_REFERENCE_DATA, or give --shrink=1 for a generated month")
    if shrink is not None and shrink < 1:
        parser.error("--shrink must be at least 1")
    jax.config.update("jax_enable_x64", True)
    charges = generated_charges(shrink) if shrink else caltech_charges(folder)
    asked = charges[0]

    print(f"{len(asked)} {'generated' if shrink else 'Caltech'} charges.")
    header("Grid limit", "Most possible", "Delivered", "Worst share", "Sweeps", "jzot", "HiGHS", "jzot over HiGHS")
    for grid_kw in GRID_LIMITS:
        problem = charging_problem(*charges, grid_kw)
        runs = {"jzot": functools.partial(jzot.solve, problem, tol=1e-7), "HiGHS": linear_program(problem)}
        if not (solution := runs["jzot"]()).converged:
            raise SystemExit(f"At {grid_kw} kW: {solution}")
        delivered, times = np.asarray(solution.source_marginal), fastest(runs, seconds=3 / (shrink or 1))
        row(
            f"{grid_kw} kW" if grid_kw < np.inf else "none",
            f"{runs['HiGHS']() / asked.sum():.3%}",
            f"{delivered.sum() / asked.sum():.3%}",
            f"{(delivered / asked).min():.3f}",
            solution.iterations,
            *map(duration, times.values()),
            f"{times['jzot'] / times['HiGHS']:.2f}",
        )


if __name__ == "__main__":
    main()
