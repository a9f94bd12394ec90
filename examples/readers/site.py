"""What a site adds to its charges: a tariff, and the panel that each station is wired to, with its rating."""

import argparse
import math
import pathlib
import re
from typing import NamedTuple

import numpy as np

from .cells import decimal_mark, number
from .table import BadFile, Cell, read_table

HEADINGS = {"station": "(station|evse)(id|name)?", "panel": "panel(id|name)?", "panel_kw": "panel(rating)?kw"}


class Tariff(NamedTuple):
    """Cents per kWh from each hour of the day on. The last price lasts until the next day's first."""

    hours: np.ndarray
    cents: np.ndarray

    @classmethod
    def of(cls, text: str) -> "Tariff":
        """From words like `7=20,16:30=35,21=12`."""
        prices = {}
        for part in text.split(","):
            match = re.fullmatch(r"\s*([01]?\d|2[0-3])(?::([0-5]\d))?\s*=\s*(-?\d*\.?\d+)\s*", part)
            if not match or (hour := int(match[1]) + int(match[2] or 0) / 60) in prices:
                raise argparse.ArgumentTypeError(f"needs HOUR=CENTS, each hour once, as in 7=20,16:30=35; not {part!r}")
            prices[hour] = float(match[3])
        return cls(*np.array(sorted(prices.items())).T)

    def per_slot(self, count: int, slot_hours: float) -> np.ndarray:
        """The mean price in each slot, the first of which starts at midnight."""
        minutes = (np.arange(24 * 60) + 0.5) / 60
        paid = np.r_[0, np.cumsum(self.cents[np.searchsorted(self.hours, minutes) - 1]) / 60]
        days, hours = np.divmod(np.arange(count + 1) * slot_hours, 24)
        return np.diff(days * paid[-1] + np.interp(hours, np.arange(len(paid)) / 60, paid)) / slot_hours


class Wiring(NamedTuple):
    panels: list[str | None]  # for each row of a file
    ratings: dict[str, float]  # in kW, for the panels that the file rates

    @classmethod
    def of(cls, columns: dict[str, list[Cell]], mark: str, thousands: bool = False) -> "Wiring":
        panels, ratings = [cell.text or None for cell in columns["panel"]], {}
        for panel, cell in zip(panels, columns.get("panel_kw", []), strict=False):
            if cell.text and panel is None:
                raise cell.fault("but this row has no panel.")
            if cell.text and ratings.setdefault(panel, kw := number(cell, mark, "kW", thousands)) != kw:
                raise cell.fault(f"but an earlier row gives the panel {panel!r} {ratings[panel]:g} kW.")
        return cls(panels, ratings)


def read_stations(path: pathlib.Path, stations: tuple[Cell, ...], decimal: str | None = None) -> Wiring:
    """The wiring of charges at these stations, from a file with the columns station, panel and optionally panel_kw."""
    columns, _, delimiter, header = read_table(path, HEADINGS)
    if not {"station", "panel"} <= columns.keys():
        raise BadFile(f"its header must name station and panel, but has {', '.join(map(repr, header)) or 'nothing'}.")
    mark = {"point": ".", "comma": ","}[decimal] if decimal else decimal_mark(columns.get("panel_kw", []), delimiter)
    wiring, panels = Wiring.of(columns, mark, bool(decimal)), {}
    for cell, panel in zip(columns["station"], wiring.panels, strict=True):
        if panels.setdefault(cell.text, panel) != panel:
            raise cell.fault("but an earlier row wires that station to another panel.")
    if unknown := [cell for cell in stations if cell.text not in panels]:
        raise BadFile(f"it lacks the station {unknown[0].text!r}, which the charges have on line {unknown[0].line}.")
    return wiring._replace(panels=[panels[cell.text] for cell in stations])


def rating(text: str) -> tuple[str | None, float]:
    """From `NAME=KW`, or from `KW` for every panel that has no other."""
    name, _, kw = text.rpartition("=")
    if not re.fullmatch(r"\d*\.?\d+|inf", kw.strip()):
        raise argparse.ArgumentTypeError(f"needs KW or NAME=KW, not {text!r}")
    return name.strip() or None, float(kw)


def ratings_of(wiring: Wiring, options: dict[str | None, float]) -> dict[str, float]:
    """Each panel's rating: from an option that names it, from the file, or from the option for all. Otherwise `inf`."""
    names = sorted(set(wiring.panels) - {None})
    if unknown := sorted(options.keys() - {None, *names}):
        raise ValueError(
            f"--panel-kw names {unknown[0]!r}, but the panels are {', '.join(map(repr, names)) or 'none'}."
        )
    if options and not names:
        raise ValueError("--panel-kw was given, but no charge has a panel. Add a column for it, or give --stations.")
    return {name: options.get(name, wiring.ratings.get(name, options.get(None, math.inf))) for name in names}
