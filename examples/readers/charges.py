"""Read a .csv or .csv.gz file of charges, and print what it says: `python -m examples.readers.charges FILE`.

Each row is a charge. The columns, in any order:

  kwh                    the energy asked for
  arrival, departure     2024-03-01 18:30 and the like, or clock times in a day that repeats
  date, departure date   optional: the days of those clock times
  first_slot, end_slot   instead of the times: the slots from the first, up to but not including the end
  kw                     optional: the charger's top rate
  panel, panel_kw        optional: the panel that its station is wired to, and that panel's rating
  station                instead of those, if a file of stations has them
"""

import argparse
import datetime
import math
import pathlib
import sys
import textwrap
from typing import NamedTuple

import numpy as np

from .cells import day_comes_first, decimal_mark, moment, number
from .site import HEADINGS as SITE_HEADINGS
from .site import Wiring
from .table import BadFile, Cell, read_table

ARRIVAL, DEPARTURE = "(arrival|arrive[sd]?|start|plugin|connect(ion)?)", "(departure|departs?|end|plugout|disconnect)"
HEADINGS = {
    "kwh": "(energy|requested)?kwh(requested)?",
    "kw": "(rate|power|charger|max)?kw",
    "arrival": ARRIVAL + "(time|datetime)?",
    "departure": DEPARTURE + "(time|datetime)?",
    "date": ARRIVAL + "?(date|day)",
    "departure date": DEPARTURE + "(date|day)",
    "first_slot": "firstslot",
    "end_slot": "endslot",
    "panel": SITE_HEADINGS["panel"],
    "panel_kw": SITE_HEADINGS["panel_kw"],
}
# A longer file is more likely to hold a mistyped date, which would fill the memory with slots.
MOST_DAYS = 400
DAY, HOUR = datetime.timedelta(days=1), datetime.timedelta(hours=1)


class Charges(NamedTuple):
    kwh: np.ndarray
    kw: np.ndarray  # NaN where the charger's rate is not given
    arrival: np.ndarray  # in hours from `origin`
    departure: np.ndarray
    origin: str
    daily: bool  # whether the times are those of a day that repeats
    ignored: tuple[str, ...] = ()
    wiring: Wiring | None = None
    stations: tuple[Cell, ...] = ()


def read_charges(
    path: pathlib.Path,
    slot_minutes: float = 5,
    decimal: str | None = None,
    dates: str | None = None,
    by_station: bool = False,
) -> Charges:
    """The charges in a file. Raises `BadFile`, with the line, for anything that is wrong or ambiguous."""
    columns, ignored, delimiter, header = read_table(path, HEADINGS | (SITE_HEADINGS if by_station else {}))
    slotted = "first_slot" in columns or "end_slot" in columns
    stay = ("first_slot", "end_slot") if slotted else ("arrival", "departure")
    if missing := [name for name in ("kwh", *stay) if name not in columns]:
        found = textwrap.shorten(", ".join(repr(heading) for heading in header if heading), 1000)
        lack = f"column for {' or '.join(missing)}" if columns else "header with two of the columns that are needed"
        raise BadFile(
            f"{f'found no {lack}. The headers found are {found}' if header else 'it is empty'}. "
            "The header must name kwh, and either arrival and departure or first_slot and end_slot."
        )
    if slotted and ("arrival" in columns or "departure" in columns):
        raise BadFile("it has both slots and times, which may disagree. Remove or rename one pair of columns.")
    if not columns["kwh"]:
        raise BadFile("it has a header, but no charges.")

    numeric = [cell for name in ("kwh", "kw", "panel_kw", "first_slot", "end_slot") for cell in columns.get(name, [])]
    mark = {"point": ".", "comma": ","}[decimal] if decimal else decimal_mark(numeric, delimiter)
    # No car takes a thousand kWh, so a mark for thousands there is more likely a slip.
    kwh = np.array([number(cell, mark, "kWh", thousands=bool(decimal)) for cell in columns["kwh"]])
    kw = np.full(len(kwh), np.nan)
    for row, cell in enumerate(columns.get("kw", [])):
        if cell.text:
            kw[row] = number(cell, mark, "kW", thousands=bool(decimal))

    if slotted:
        arrival, departure = (np.array([_slot(cell, mark) * slot_minutes / 60 for cell in columns[x]]) for x in stay)
        origin, daily = "slot 0", False
        ignored += [columns[name][0].heading for name in ("date", "departure date") if name in columns]
    else:
        arrival, departure, origin, daily = _times(columns, dates)
    starts, ends = (columns[name] for name in stay)
    if (backwards := np.flatnonzero(departure <= arrival)).size:
        start, end = starts[backwards[0]], ends[backwards[0]]
        raise end.fault(f"but must come after {start.heading}, {start.text!r}.")
    if departure.max() > 24 * MOST_DAYS:
        since = origin if slotted else f"the first arrival, on line {starts[arrival.argmin()].line}"
        raise ends[departure.argmax()].fault(f"which is over {MOST_DAYS} days after {since}.")
    if "panel_kw" in columns and "panel" not in columns:
        raise BadFile(f"it has ratings under {columns['panel_kw'][0].heading!r}, but no column that names the panel.")
    wiring = Wiring.of(columns, mark, bool(decimal)) if "panel" in columns else None
    stations = tuple(columns.get("station", ()))
    return Charges(kwh, kw, arrival, departure, origin, daily, tuple(ignored), wiring, stations)


def _slot(cell: Cell, mark: str) -> float:
    if (value := number(cell, mark, thousands=True)) % 1:
        raise cell.fault("but must be a whole number.")
    return value


def _times(columns: dict[str, list[Cell]], dates: str | None) -> tuple[np.ndarray, np.ndarray, str, bool]:
    """The hours of arrival and of departure, what they count from, and whether the day repeats."""
    starts = _with_dates(columns["arrival"], columns.get("date"))
    ends = _with_dates(columns["departure"], columns.get("departure date"))
    day_first = dates == "day-first" if dates else day_comes_first(starts + ends)
    first = moment(starts[0], day_first)
    daily = isinstance(first, datetime.time)

    stays = []
    for start, end in zip(starts, ends, strict=True):
        arrival, departure = moment(start, day_first), moment(end, day_first)
        for cell, value in ((start, arrival), (end, departure)):
            dated = isinstance(value, datetime.datetime)
            if dated == daily and (dated or cell is start):
                raise cell.fault(f"but line {starts[0].line} starts {'without' if daily else 'with'} a date.")
            if dated and bool(value.tzinfo) != bool(first.tzinfo):
                raise cell.fault("but either all times must have a time zone, or none.")
        if daily:
            arrival = datetime.datetime.combine(datetime.date.min, arrival)
        if isinstance(departure, datetime.time):
            departure = datetime.datetime.combine(arrival.date(), departure, arrival.tzinfo)
            departure += DAY * (departure < arrival)
        stays.append((arrival, departure))
    midnight = min(stays)[0].replace(hour=0, minute=0, second=0, microsecond=0)
    hours = np.array([[(each - midnight) / HOUR for each in stay] for stay in stays])
    return *hours.T, "midnight" if daily else midnight.isoformat(" ", "minutes"), daily


def _with_dates(times: list[Cell], dates: list[Cell] | None) -> list[Cell]:
    if dates is None:
        return times
    return [
        Cell(time.line, f"{date.heading} with {time.heading}", f"{date.text} {time.text}".strip())
        for date, time in zip(dates, times, strict=True)
    ]


def positive(text: str) -> float:
    if not 0 < (value := float(text)) < math.inf:
        raise argparse.ArgumentTypeError(f"must be a positive number, not {text}")
    return value


def add_options(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--slot-minutes", type=positive, default=5, help="the length of a slot (default: 5)")
    parser.add_argument("--decimal", choices=["point", "comma"], help="for a file whose numbers leave it open")
    parser.add_argument("--dates", choices=["day-first", "month-first"], help="for a file whose dates leave it open")


def read_or_exit(path: pathlib.Path, options: argparse.Namespace, by_station: bool = False) -> Charges:
    try:
        charges = read_charges(path, options.slot_minutes, options.decimal, options.dates, by_station)
    except (BadFile, OSError) as error:
        sys.exit(f"{path}: {getattr(error, 'strerror', error)}")
    if charges.ignored:
        print(f"Columns that were not read: {', '.join(charges.ignored)}", file=sys.stderr)
    return charges


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("file", type=pathlib.Path)
    add_options(parser)
    options = parser.parse_args()
    charges = read_or_exit(options.file, options)
    print(f"{'kWh':>10} {'kW':>10} {'arrival':>10} {'departure':>10}  in hours from {charges.origin}")
    panels = charges.wiring.panels if charges.wiring else [None] * len(charges.kwh)
    for *row, panel in zip(charges.kwh, charges.kw, charges.arrival, charges.departure, panels, strict=True):
        print(" ".join(f"{value:10.3f}".replace("nan", "  -") for value in row) + (f"  on {panel}" if panel else ""))


if __name__ == "__main__":
    main()
