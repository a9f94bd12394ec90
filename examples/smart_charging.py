"""Smart charging on a grid that is too small for everyone: deliver the most energy, and share the shortfall fairly.

Cars are sources and time slots are targets. A charger's rate limits each pair, the grid limits each slot, and a panel
limits its stations in each slot. Under a tariff, cheap hours come first. The charges are generated, or come from a CSV
file with the columns kwh, arrival and departure (or first_slot and end_slot), and optionally kw, panel and panel_kw.
docs/scheduling.md describes the file and the model.
"""

import argparse
import itertools
import pathlib
import sys
from typing import NamedTuple

import jax
import numpy as np
import scipy.sparse
from matplotlib import figure, pyplot
from readers.charges import Charges, add_options, positive, read_or_exit
from readers.site import Tariff, Wiring, rating, ratings_of, read_stations
from readers.table import BadFile

import jzot

# A car with the share s of its energy values one more kWh at -CENTS * log(s): about a cent for each percent missing.
CENTS, SOURCE_GAMMA = 100, 1e4
TARIFF = "0=10,7=18,16=32,21=14"  # for generated charges
BLUE, RED = "#8db8dc", "#d9594c"


def generated_charges(cars: int) -> Charges:
    """A day on which some cars stand at work, some stop briefly, and the rest stay overnight."""
    rng = np.random.default_rng(0)
    kind = rng.choice(3, cars, p=[0.6, 0.18, 0.22])
    arrival = rng.normal(np.array([8.5, 15, 19])[kind], np.array([1, 2.5, 1.5])[kind]) % 24
    stay = np.array([7.5, 2.5, 11])[kind] * rng.uniform(0.7, 1.2, cars)
    kw = rng.choice([3.7, 7.4, 11], cars)
    kwh, panels = rng.gamma(4, 3, cars), np.array(["office", "visitors", "homes"])[kind].tolist()
    wiring = Wiring(panels, {"office": 0.7 * cars, "visitors": 0.3 * cars, "homes": 0.4 * cars})
    return Charges(kwh, kw, arrival, arrival + stay, "midnight", daily=True, wiring=wiring)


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


def charging_problem(charges: Charges, slot_hours: float, tariff: Tariff | None = None) -> jzot.Problem:
    """The problem on a grid with no limit."""
    hours, epsilon = hours_plugged_in(charges, slot_hours), CENTS / SOURCE_GAMMA
    cost = np.zeros(hours.shape[1])
    if tariff:
        # Below 0, so that a kWh is worth taking even in the dearest hour.
        cost = tariff.per_slot(hours.shape[1], slot_hours) - tariff.cents.max() - 10 * epsilon
    return jzot.Problem(
        jzot.Sparse(hours.row, hours.col, cost[hours.col], hours.shape),
        source=charges.kwh,
        target=np.ones(hours.shape[1]),
        epsilon=epsilon,
        gamma=0,  # slots have no wish of their own
        source_gamma=SOURCE_GAMMA,  # a car may go short, reluctantly
        source_capacity=charges.kwh,  # and takes no more than it asked for
        pair_capacity=charges.kw[hours.row] * hours.data,
        capacity=np.full(hours.shape[1], np.inf),
    )


def with_panels(problem: jzot.Problem, wiring: Wiring, ratings: dict[str, float], slot_hours: float) -> jzot.Problem:
    """One group for each panel in each slot."""
    places, slots = {name: place for place, name in enumerate(ratings)}, problem.shape[1]
    panel = np.array([places.get(name, -1) for name in wiring.panels])[problem.cost.rows]
    groups = np.where(panel >= 0, panel * slots + problem.cost.cols, -1)
    return problem.replace(totals=[jzot.Total(groups, capacity=np.repeat(list(ratings.values()), slots) * slot_hours)])


def schedule(problem: jzot.Problem, grid_kw: float, slot_hours: float) -> tuple[jzot.Solution, np.ndarray]:
    """The schedule under a grid limit, and the cents that one more kW would be worth in each slot."""
    solution = jzot.solve(problem.replace(capacity=np.full(problem.shape[1], grid_kw * slot_hours)), tol=1e-7)
    if not solution.converged:
        sys.exit(f"Found no schedule. {solution}")
    # A limit's potential is the objective's slope in it.
    return solution, worth(solution.target_potential, slot_hours)


def worth(potential: jax.Array, slot_hours: float) -> np.ndarray:
    """In cents per kW. It is infinite for a limit of 0, since a car that gets nothing would pay any price."""
    return abs(np.asarray(potential)) * slot_hours


class Panel(NamedTuple):
    name: str
    rating: float
    load: np.ndarray  # in kW, in each slot
    value: float  # the cents that one more kW throughout would be worth

    @property
    def price(self) -> str:
        return f"{self.value:.0f} cents" if self.value < np.inf else "any price"


class Site(NamedTuple):
    slot_hours: float
    grid_kw: float
    value: np.ndarray  # of one more kW from the grid, in each slot
    prices: np.ndarray | None  # the tariff's, in each slot
    panels: list[Panel]


def panels_of(solution: jzot.Solution, ratings: dict[str, float], slot_hours: float) -> list[Panel]:
    if not ratings:
        return []
    loads, potentials = (
        np.reshape(each[0], (len(ratings), -1)) for each in (solution.totals, solution.total_potentials)
    )
    rows = zip(ratings.items(), loads / slot_hours, worth(potentials, slot_hours).sum(axis=1), strict=True)
    return [Panel(name, rating, load, value) for (name, rating), load, value in rows]


def shares(charges: Charges, solution: jzot.Solution) -> np.ndarray:
    """The part of its energy that each car gets, for the cars that asked for any."""
    asking = charges.kwh > 0
    return np.asarray(solution.source_marginal)[asking] / charges.kwh[asking]


def draw(charges: Charges, free: jzot.Solution, limited: jzot.Solution, site: Site) -> figure.Figure:
    """The load, each car's share and the grid's price; and beside them, each panel's load."""
    panels, slot_hours, columns = site.panels, site.slot_hours, -(-len(site.panels) // 6)
    picture = pyplot.figure(figsize=(8.5 + 4.5 * columns, 7), layout="constrained")
    left, *right = picture.subfigures(1, 2, width_ratios=[8.5, 4.5 * columns]) if panels else [picture]
    load, share, price = left.subplots(3, sharex=True)
    unit, length = ("hours", 1) if len(site.value) * slot_hours <= 72 else ("days", 24)
    edges, arrival = np.arange(len(site.value) + 1) * slot_hours / length, charges.arrival[charges.kwh > 0] / length

    load.stairs(free.target_marginal / slot_hours, edges, baseline=None, color="gray", zorder=2, label="with no limit")
    load.stairs(limited.target_marginal / slot_hours, edges, color=BLUE, fill=True, label="with the limits")
    load.axhline(site.grid_kw, color=RED, linestyle="--", label="grid limit")
    load.set(ylabel="kW")
    share.plot(arrival, 100 * shares(charges, free), "o", color="gray", fillstyle="none", ms=5, label="with no limit")
    share.plot(arrival, 100 * shares(charges, limited), "o", color="#2b6ca3", ms=3, label="with the limits")
    share.set(ylabel="% of the energy asked for", ylim=(0, 105))
    price.stairs(site.value / slot_hours, edges, color=RED, fill=True, label="one more kWh from the grid")
    if site.prices is not None:
        price.stairs(site.prices, edges, baseline=None, color="black", label="the tariff")
    price.set(xlabel=f"{unit} from {charges.origin}", ylabel="cents per kWh", xlim=(0, edges[-1]))
    price.set_ylim(min(0, price.get_ylim()[0]), max(1, price.get_ylim()[1]))
    for ax, title in ((load, "The load"), (share, "Each car's share, by its arrival"), (price, "Prices")):
        ax.set_title(title, loc="left")
        ax.legend(loc="lower right", bbox_to_anchor=(1, 1), ncols=3, frameon=False, borderaxespad=0)

    axes = right[0].subplots(-(-len(panels) // columns), columns, sharex=True, squeeze=False).ravel() if panels else []
    for ax, panel in itertools.zip_longest(axes, panels):
        ax.set_visible(panel is not None)
        if panel:
            ax.stairs(panel.load, edges, color=BLUE, fill=True)
            ax.axhline(panel.rating, color=RED, linestyle="--")
            ax.set_title(f"Panel {panel.name}: one more kW is worth {panel.price}", loc="left", fontsize=10)
            ax.set(xlabel=price.get_xlabel() * (panel is panels[-1]), ylabel="kW", xlim=(0, edges[-1]))
    return picture


def parse_arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__)
    origin = parser.add_mutually_exclusive_group()
    origin.add_argument("charges", nargs="?", type=pathlib.Path, help="a .csv or .csv.gz of your own charges")
    origin.add_argument("--cars", type=int, default=300, help="how many charges to generate (default: 300)")
    parser.add_argument("--grid-kw", type=positive, help="the grid limit (default: half of the peak without one)")
    parser.add_argument("--charger-kw", type=positive, help="the rate of chargers that have none in the file (6.6)")
    parser.add_argument("--tariff", type=Tariff.of, help=f"cents per kWh from each hour of the day on, as in {TARIFF}")
    parser.add_argument(
        "--stations", type=pathlib.Path, help="a .csv with the columns station, panel and maybe panel_kw"
    )
    parser.add_argument(
        "--panel-kw", type=rating, action="append", default=[], metavar="[NAME=]KW", help="a panel's rating; repeatable"
    )
    parser.add_argument("--output", default="smart_charging.png")
    add_options(parser)
    arguments = parser.parse_args()
    if arguments.cars < 1:
        parser.error("--cars must be at least 1")
    if 24 * 60 % arguments.slot_minutes:
        parser.error("--slot-minutes must divide a day into whole slots")
    if not arguments.charges and (arguments.charger_kw or arguments.stations or arguments.decimal or arguments.dates):
        parser.error("--charger-kw, --stations, --decimal and --dates describe a file of charges, but none was given")
    return arguments


def read_site(arguments: argparse.Namespace) -> tuple[Charges, dict[str, float]]:
    """The charges, each with its rate and panel, and the panels' ratings."""
    path, by_station = arguments.charges, bool(arguments.stations)
    charges = read_or_exit(path, arguments, by_station) if path else generated_charges(arguments.cars)
    if (unrated := np.isnan(charges.kw)).any():
        charger_kw = arguments.charger_kw or 6.6
        print(f"{unrated.sum()} chargers have no rate in the file, and get {charger_kw:g} kW (--charger-kw).")
        charges = charges._replace(kw=np.where(unrated, charger_kw, charges.kw))
    if not (charges.kwh * charges.kw).any():
        sys.exit("There is nothing to schedule: every charge has a kwh or a kw of 0.")
    if arguments.stations:
        if charges.wiring or not charges.stations:
            sys.exit(f"With --stations, {path} needs a column for the station, and none for the panel.")
        try:
            charges = charges._replace(wiring=read_stations(arguments.stations, charges.stations, arguments.decimal))
        except (BadFile, OSError) as error:
            sys.exit(f"{arguments.stations}: {getattr(error, 'strerror', error)}")
    try:
        return charges, ratings_of(charges.wiring or Wiring([], {}), dict(arguments.panel_kw))
    except ValueError as error:
        sys.exit(str(error))


def report(charges: Charges, free: jzot.Solution, limited: jzot.Solution, site: Site) -> None:
    for name, solution in (("no limit", free), ("the limit", limited)):
        bill = "" if site.prices is None else f" for ${solution.target_marginal @ site.prices / 100:.2f}"
        print(
            f"With {name}: peak {solution.target_marginal.max() / site.slot_hours:.1f} kW, "
            f"{solution.source_marginal.sum() / charges.kwh.sum():.3%} of the energy delivered{bill}, "
            f"and the worst-served car gets {shares(charges, solution).min():.1%}."
        )
    values = {"the grid limit": site.value.sum()}
    print(
        f"The grid limit is {site.grid_kw:.1f} kW. One more kW throughout would be worth {site.value.sum():.0f} cents."
    )
    for panel in site.panels:
        rated = f"of {panel.rating:g}" if panel.rating < np.inf else "and has no rating (--panel-kw)"
        valued = f" One more kW would be worth {panel.price}." if panel.rating < np.inf else ""
        print(f"Panel {panel.name} peaks at {panel.load.max():.1f} kW {rated}.{valued}")
        values[f"the rating of panel {panel.name}"] = panel.value
    if site.panels:
        best = max(values, key=values.get)
        print(f"It would pay most to raise {best}." if values[best] >= 0.5 else "No rating is worth raising.")


def main() -> None:
    arguments = parse_arguments()
    jax.config.update("jax_enable_x64", True)
    slot_hours, (charges, ratings) = arguments.slot_minutes / 60, read_site(arguments)
    tariff = arguments.tariff or (None if arguments.charges else Tariff.of(TARIFF))
    problem = charging_problem(charges, slot_hours, tariff)
    print(
        f"{len(charges.kwh)} cars ask for {charges.kwh.sum():.1f} kWh, "
        f"in {problem.shape[1]} slots of {arguments.slot_minutes:g} minutes (--slot-minutes)."
    )
    free, _ = schedule(problem, np.inf, slot_hours)
    grid_kw = arguments.grid_kw or float(f"{free.target_marginal.max() / slot_hours / 2:.2g}")
    if ratings:
        problem = with_panels(problem, charges.wiring, ratings, slot_hours)
    limited, value = schedule(problem, grid_kw, slot_hours)

    prices = tariff and tariff.per_slot(problem.shape[1], slot_hours)
    site = Site(slot_hours, grid_kw, value, prices, panels_of(limited, ratings, slot_hours))
    report(charges, free, limited, site)
    exact = problem.replace(source_gamma=np.inf, capacity=grid_kw * slot_hours)
    print("If no car could go short:", diagnosis := jzot.diagnose(exact))
    if diagnosis.missed:
        names = np.array(list(ratings))[np.unique(diagnosis.groups[0] // problem.shape[1])]
        print(f"There, sources are charges and targets are slots. The groups are slots of panel {', '.join(names)}.")
    draw(charges, free, limited, site).savefig(arguments.output)
    print(f"Wrote {arguments.output}")


if __name__ == "__main__":
    main()
