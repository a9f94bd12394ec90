"""Smart charging on a grid that is too small for everyone: deliver the most energy, and share the shortfall fairly.

Cars are sources and time slots are targets. A charger's rate limits each pair, and the grid limits each slot.
The charges are generated, or come from a CSV file with the columns kwh, arrival and departure (or first_slot and
end_slot), and optionally kw. docs/scheduling.md describes the file and the model.
"""

import argparse
import pathlib
import sys

import jax
import numpy as np
import scipy.sparse
from matplotlib import figure, pyplot
from readers.charges import Charges, add_options, positive, read_or_exit

import jzot

# A car with the share s of its energy values one more kWh at -CENTS * log(s): about a cent for each percent missing.
CENTS, SOURCE_GAMMA = 100, 1e4
BLUE, RED = "#8db8dc", "#d9594c"


def generated_charges(cars: int) -> Charges:
    """A day on which some cars stand at work, some stop briefly, and the rest stay overnight."""
    rng = np.random.default_rng(0)
    kind = rng.choice(3, cars, p=[0.6, 0.18, 0.22])
    arrival = rng.normal(np.array([8.5, 15, 19])[kind], np.array([1, 2.5, 1.5])[kind]) % 24
    stay = np.array([7.5, 2.5, 11])[kind] * rng.uniform(0.7, 1.2, cars)
    kw = rng.choice([3.7, 7.4, 11], cars)
    return Charges(rng.gamma(4, 3, cars), kw, arrival, arrival + stay, "midnight", daily=True)


def hours_plugged_in(charges: Charges, slot_hours: float) -> scipy.sparse.coo_array:
    """How long each car is plugged in during each slot."""
    # Rounding keeps a time on the edge of a slot from reaching into the next.
    start, end = (np.round(hours / slot_hours, 6) for hours in (charges.arrival, charges.departure))
    windows = [np.arange(int(first), int(np.ceil(last))) for first, last in zip(start, end, strict=True)]
    cars, slots = np.repeat(np.arange(len(windows)), list(map(len, windows))), np.concatenate(windows)
    part = np.minimum(end[cars], slots + 1) - np.maximum(start[cars], slots)
    count = round(24 / slot_hours) if charges.daily else slots.max() + 1
    hours = scipy.sparse.coo_array((part * slot_hours, (cars, slots % count)), (len(windows), count))
    hours.sum_duplicates()
    return hours


def charging_problem(charges: Charges, slot_hours: float) -> jzot.Problem:
    """The problem on a grid with no limit."""
    hours = hours_plugged_in(charges, slot_hours)
    return jzot.Problem(
        jzot.Sparse(hours.row, hours.col, np.zeros(hours.nnz), hours.shape),
        source=charges.kwh,
        target=np.ones(hours.shape[1]),
        epsilon=CENTS / SOURCE_GAMMA,
        gamma=0,  # slots have no wish of their own
        source_gamma=SOURCE_GAMMA,  # a car may go short, reluctantly
        source_capacity=charges.kwh,  # and takes no more than it asked for
        pair_capacity=charges.kw[hours.row] * hours.data,
        capacity=np.full(hours.shape[1], np.inf),
    )


def schedule(problem: jzot.Problem, grid_kw: float, slot_hours: float) -> tuple[jzot.Solution, np.ndarray]:
    """The schedule under a grid limit, and the cents that one more kW would be worth in each slot."""

    def objective(kw: jax.Array) -> tuple[jax.Array, jzot.Solution]:
        solution = jzot.solve(problem.replace(capacity=kw * slot_hours), tol=1e-7)
        return solution.objective, solution

    gradient, solution = jax.grad(objective, has_aux=True)(np.full(problem.shape[1], grid_kw, float))
    if not solution.converged:
        sys.exit(f"Found no schedule. {solution}")
    return solution, -np.asarray(gradient)


def shares(charges: Charges, solution: jzot.Solution) -> np.ndarray:
    """The part of its energy that each car gets, for the cars that asked for any."""
    asking = charges.kwh > 0
    return np.asarray(solution.source_marginal)[asking] / charges.kwh[asking]


def draw(
    charges: Charges, free: jzot.Solution, limited: jzot.Solution, value: np.ndarray, grid_kw: float, slot_hours: float
) -> figure.Figure:
    picture, (load, share, price) = pyplot.subplots(3, sharex=True, figsize=(8.5, 7), layout="constrained")
    unit, length = ("hours", 1) if len(value) * slot_hours <= 72 else ("days", 24)
    edges, arrival = np.arange(len(value) + 1) * slot_hours / length, charges.arrival[charges.kwh > 0] / length

    load.stairs(free.target_marginal / slot_hours, edges, baseline=None, color="gray", zorder=2, label="with no limit")
    load.stairs(limited.target_marginal / slot_hours, edges, color=BLUE, fill=True, label="with the limit")
    load.axhline(grid_kw, color=RED, linestyle="--", label="grid limit")
    load.set(ylabel="kW")
    share.plot(arrival, 100 * shares(charges, free), "o", color="gray", fillstyle="none", ms=5, label="with no limit")
    share.plot(arrival, 100 * shares(charges, limited), "o", color="#2b6ca3", ms=3, label="with the limit")
    share.set(ylabel="% of the energy asked for", ylim=(0, 105))
    price.stairs(value / slot_hours, edges, color=RED, fill=True)
    price.set(xlabel=f"{unit} from {charges.origin}", ylabel="cents per hour", xlim=(0, edges[-1]))
    price.set_ylim(0, max(1, price.get_ylim()[1]))

    titles = "The load", "Each car's share, by its arrival", "The value of one more kW"
    for ax, title in zip((load, share, price), titles, strict=True):
        ax.set_title(title, loc="left")
    for ax in (load, share):
        ax.legend(loc="lower right", bbox_to_anchor=(1, 1), ncols=3, frameon=False, borderaxespad=0)
    return picture


def parse_arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__)
    origin = parser.add_mutually_exclusive_group()
    origin.add_argument("charges", nargs="?", type=pathlib.Path, help="a .csv or .csv.gz of your own charges")
    origin.add_argument("--cars", type=int, default=300, help="how many charges to generate (default: 300)")
    parser.add_argument("--grid-kw", type=positive, help="the grid limit (default: half of the peak without one)")
    parser.add_argument("--charger-kw", type=positive, help="the rate of chargers that have none in the file (6.6)")
    parser.add_argument("--output", default="smart_charging.png")
    add_options(parser)
    arguments = parser.parse_args()
    if arguments.cars < 1:
        parser.error("--cars must be at least 1")
    if 24 * 60 % arguments.slot_minutes:
        parser.error("--slot-minutes must divide a day into whole slots")
    if not arguments.charges and (arguments.charger_kw or arguments.decimal or arguments.dates):
        parser.error("--charger-kw, --decimal and --dates describe a file of charges, but none was given")
    return arguments


def main() -> None:
    arguments = parse_arguments()
    jax.config.update("jax_enable_x64", True)
    slot_hours = arguments.slot_minutes / 60
    charges = read_or_exit(arguments.charges, arguments) if arguments.charges else generated_charges(arguments.cars)
    if (unrated := np.isnan(charges.kw)).any():
        charger_kw = arguments.charger_kw or 6.6
        print(f"{unrated.sum()} chargers have no rate in the file, and get {charger_kw:g} kW (--charger-kw).")
        charges = charges._replace(kw=np.where(unrated, charger_kw, charges.kw))
    if not (charges.kwh * charges.kw).any():
        sys.exit("There is nothing to schedule: every charge has a kwh or a kw of 0.")

    problem = charging_problem(charges, slot_hours)
    print(
        f"{len(charges.kwh)} cars ask for {charges.kwh.sum():.1f} kWh, "
        f"in {problem.shape[1]} slots of {arguments.slot_minutes:g} minutes (--slot-minutes)."
    )
    free, _ = schedule(problem, np.inf, slot_hours)
    grid_kw = arguments.grid_kw or float(f"{free.target_marginal.max() / slot_hours / 2:.2g}")
    limited, value = schedule(problem, grid_kw, slot_hours)
    for name, solution in (("no limit", free), ("the limit", limited)):
        print(
            f"With {name}: peak {solution.target_marginal.max() / slot_hours:.1f} kW, "
            f"{solution.source_marginal.sum() / charges.kwh.sum():.3%} of the energy delivered, "
            f"and the worst-served car gets {shares(charges, solution).min():.1%}."
        )
    print(f"The grid limit is {grid_kw:.1f} kW. One more kW throughout would be worth {value.sum():.0f} cents.")
    exact = problem.replace(source_gamma=np.inf, capacity=grid_kw * slot_hours)
    print("If no car could go short:", jzot.diagnose(exact))

    draw(charges, free, limited, value, grid_kw, slot_hours).savefig(arguments.output)
    print(f"Wrote {arguments.output}")


if __name__ == "__main__":
    main()
