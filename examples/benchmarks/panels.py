"""A month of charging under the ratings of panels and transformers: a warm solve against SciPy's HiGHS, and its memory.

The charges are jpl_charges/ in the folder that JZOT_REFERENCE_DATA names; see docs/totals.md.
"""

import argparse
import functools
import os
import pathlib

import jax
import numpy as np
import scipy.optimize
import scipy.sparse
from timing import duration, fastest, header, row, timed

import jzot

KWH_PER_AMPERE, CHARGER_AMPERES, SLOTS_PER_WEEK = 0.052, 32, 7 * 96
RATINGS = {"panel": {"1F-1": 100, "1F-2": 100, "3F": 225, "4F": 225}, "transformer": {"1F": 125, "3F+4F": 416.67}}


def jpl_charges(folder):
    """Columns with an entry for each charge: its kWh and slots, and its station's phases, panel and transformer."""
    charges, stations = (
        np.genfromtxt(pathlib.Path(folder) / "jpl_charges" / name, delimiter=",", names=True, dtype=None, encoding=None)
        for name in ("charges.csv", "stations.csv")
    )
    places = {station: place for place, station in enumerate(stations["station"])}
    stations = stations[[places[station] for station in charges["station"]]]
    return {name: table[name] for table in (charges, stations) for name in table.dtype.names}


def generated_charges(shrink):
    """About as many charges a day as at JPL, over a part of a month."""
    rng, cars, days = np.random.default_rng(0), max(2, 1421 // shrink), max(1, 20 // shrink)
    first, panel = 96 * rng.integers(1, days + 1, cars) + rng.integers(24, 48, cars), rng.integers(0, 4, cars)
    names = {level: np.array(list(ratings)) for level, ratings in RATINGS.items()}
    stations = {"panel": names["panel"][panel], "transformer": names["transformer"][panel // 2]}
    stays = {"first_slot": first, "end_slot": first + rng.integers(12, 44, cars)}
    return {"kwh": rng.gamma(3, 4.5, cars), "phases": rng.choice(["AB", "BC", "CA"], cars)} | stays | stations


def repeated(charges, times):
    """The same charges again and again, each time a whole number of weeks later."""
    period = -(-charges["end_slot"].max() // SLOTS_PER_WEEK) * SLOTS_PER_WEEK
    later = np.repeat(period * np.arange(times), len(charges["kwh"]))
    return {
        name: np.tile(x, times) + later if name.endswith("slot") else np.tile(x, times) for name, x in charges.items()
    }


def tariff(slots):
    """Dollars per kWh in quarter-hours that count from a Sunday's start: SCE's TOU-EV-4, in summer."""
    weekday, hour = np.isin(slots // 96 % 7, range(1, 6)), slots % 96 / 4
    return np.select(
        [weekday & (hour >= 12) & (hour < 18), weekday & (hour >= 8) & (hour < 23)], [0.26668, 0.0925], 0.05623
    )


def panels_problem(charges, share):
    """With this share of each rating. Each level and phase is a total, with a group for each unit and slot."""
    cars = np.repeat(np.arange(len(charges["kwh"])), charges["end_slot"] - charges["first_slot"])
    slots, n = (
        np.concatenate(list(map(np.arange, charges["first_slot"], charges["end_slot"]))),
        charges["end_slot"].max(),
    )
    totals = []
    for level, ratings in RATINGS.items():
        unit = np.select([charges[level] == name for name in ratings], range(len(ratings)), -1)
        capacity = share * KWH_PER_AMPERE * np.repeat(list(ratings.values()), n)
        for phase in "ABC":
            draws = (unit >= 0) & (np.char.find(charges["phases"], phase) >= 0)
            totals.append(jzot.Total(np.where(draws[cars], unit[cars] * n + slots, -1), capacity=capacity))
    return jzot.Problem(
        jzot.Sparse(cars, slots, tariff(slots) - 1, (len(charges["kwh"]), n)),
        source=charges["kwh"],
        target=np.ones(n),
        epsilon=0.002,
        gamma=0,
        source_gamma=0,
        source_capacity=charges["kwh"],
        pair_capacity=CHARGER_AMPERES * KWH_PER_AMPERE,
        totals=totals,
    )


def energy_and_bill(problem, kwh):
    return float(kwh.sum()), float(kwh @ tariff(np.asarray(problem.cost.cols)))


def linear_program(problem):
    """A function that finds the cheapest kWh for each pair, with its matrices built beforehand."""
    limits = [(problem.cost.rows, problem.source_capacity), *((each.groups, each.capacity) for each in problem.totals)]
    blocks = []
    for groups, most in jax.device_get(limits):
        pairs = np.flatnonzero(groups >= 0)
        blocks.append(scipy.sparse.csr_array((np.ones(len(pairs)), (groups[pairs], pairs)), (len(most), len(groups))))
    arguments = np.asarray(problem.cost.values), scipy.sparse.vstack(blocks), np.concatenate([x for _, x in limits])
    return lambda: scipy.optimize.linprog(*arguments, bounds=(0, float(problem.pair_capacity)), method="highs").x


def solved(run):
    if not (solution := run()).converged:
        raise SystemExit(str(solution))
    return solution


def race(charges, seconds):
    header("Ratings", "kWh, and HiGHS's", "Bill, and HiGHS's", "Binding", "Sweeps", "jzot", "HiGHS", "jzot over HiGHS")
    for name, share in (("full", 1), ("half", 0.5)):
        problem = panels_problem(charges, share)
        runs = {"jzot": functools.partial(jzot.solve, problem, tol=1e-7), "HiGHS": linear_program(problem)}
        solution, times = solved(runs["jzot"]), fastest(runs, seconds)
        energies, bills = zip(
            *(energy_and_bill(problem, x) for x in (solution.plan.values, runs["HiGHS"]())), strict=True
        )
        row(
            name,
            ", ".join(f"{energy:.2f}" for energy in energies),
            ", ".join(f"${bill:.2f}" for bill in bills),
            sum(map(np.count_nonzero, solution.total_potentials)),
            solution.iterations,
            *map(duration, times.values()),
            f"{times['jzot'] / times['HiGHS']:.2f}",
        )


def growth(charges):
    """The memory is what XLA sets aside for the compiled program: its arguments, temporaries and results."""
    header("Months", "Pairs", "Groups", "Sweeps", "Time", "Memory", "Bytes per pair or group")
    for times in (1, 10):
        problem = panels_problem(repeated(charges, times), 1)
        program = jax.jit(functools.partial(jzot.solve, tol=1e-7)).lower(problem).compile()
        (seconds, solution), memory = (
            timed(functools.partial(solved, functools.partial(program, problem))),
            program.memory_analysis(),
        )
        size = memory.argument_size_in_bytes + memory.temp_size_in_bytes + memory.output_size_in_bytes
        counts = len(problem.cost.values), sum(total.count for total in problem.totals)
        row(times, *counts, solution.iterations, duration(seconds), f"{size / 1e6:.1f} MB", round(size / sum(counts)))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--shrink", type=int, help="generate the charges, and divide the month by this")
    parser.add_argument("--only", choices=["race", "growth"])
    options, folder = parser.parse_args(), os.environ.get("JZOT_REFERENCE_DATA")
    if options.shrink is None and not folder:
        parser.error("set JZOT_REFERENCE_DATA, or give --shrink=1 for a generated month")
    if options.shrink is not None and options.shrink < 1:
        parser.error("--shrink must be at least 1")
    jax.config.update("jax_enable_x64", True)
    charges = generated_charges(options.shrink) if options.shrink else jpl_charges(folder)
    print(f"{len(charges['kwh'])} {'generated' if options.shrink else 'JPL'} charges.")
    if options.only != "growth":
        race(charges, seconds=6 / (options.shrink or 1))
    if options.only != "race":
        growth(charges)


if __name__ == "__main__":
    main()
