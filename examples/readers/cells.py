"""Numbers and times as people write them. What one cell leaves open, another may settle; nothing is guessed."""

import datetime
import math
import re

from dateutil import parser

from .table import Cell

# 1,234 and 1.234 each have two readings. 0.234, 1.23 and 1234.567 have one.
TWO_READINGS = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
NUMERIC_DATE = re.compile(r"(?<![\d:./-])(\d\d?)([./-]) ?(\d\d?)\2 ?(\d{4}|\d\d)(?![\d:])")
CLOCK = re.compile(r"\d:\d\d|\d ?[ap]\.?m\b", re.IGNORECASE)


def _digits(cell: Cell, unit: str) -> str:
    text = re.sub(rf"(?i) ?{unit}$", "", cell.text).replace("\N{MINUS SIGN}", "-")
    return re.sub(r"(?<=\d)[ '\u2019](?=\d{3}(?!\d))", "", text)


def decimal_mark(cells: list[Cell], delimiter: str) -> str:
    """The decimal mark, from the first number that shows it."""
    undecided = []
    for cell in cells:
        text = _digits(cell, "kwh?")
        if TWO_READINGS.fullmatch(text):
            undecided.append(cell)
        elif (marks := re.findall("[.,]", text)) and marks.count(marks[-1]) == 1:
            return marks[-1]
    for cell in undecided:
        # Where commas part the cells, a point is a decimal point.
        if delimiter != "," or "," in cell.text:
            raise cell.fault("in which the mark may stand for decimals or thousands. Give --decimal point or comma.")
    return "."


def number(cell: Cell, mark: str, unit: str = "", thousands: bool = False) -> float:
    """A finite number that is not negative. Only with `thousands` may the other mark group its digits."""
    text, other = _digits(cell, unit), "," if mark == "." else "."
    if thousands and re.fullmatch(rf"[1-9]\d{{0,2}}([{other}]\d{{3}})+([{mark}]\d*)?", text):
        text = text.replace(other, "")
    if not re.fullmatch(r"[+-]?(\d+[.,]?\d*|[.,]\d+)([eE][+-]?\d+)?", text):
        raise cell.fault("but must be a number" + (f", in {unit}." if unit else "."))
    if other in text:
        raise cell.fault(f"but the file's decimal mark is {mark!r}. Write all numbers alike, or give --decimal.")
    if not 0 <= (value := float(text.replace(",", "."))) < math.inf:
        raise cell.fault("but must be finite and not negative.")
    return value


def day_comes_first(cells: list[Cell]) -> bool:
    """The order of day and month, from the first date that shows it."""
    dates = [(cell, match) for cell in cells if (match := NUMERIC_DATE.search(cell.text))]
    for _, match in dates:
        if max(int(match[1]), int(match[3])) > 12:
            return int(match[1]) > 12
    for cell, match in dates:
        # No convention puts the month first in a date with dots.
        if match[2] != "." and int(match[1]) != int(match[3]):
            raise cell.fault("which may have the day or the month first. Give --dates day-first or month-first.")
    return True


def moment(cell: Cell, day_first: bool) -> datetime.datetime | datetime.time:
    """A time of day, with its date if it has one."""

    def in_iso_order(match: re.Match) -> str:
        day, month = (match[1], match[3]) if day_first else (match[3], match[1])
        if int(month) > 12:
            raise cell.fault(f"but the file's dates have the {'day' if day_first else 'month'} first.")
        return f"{match[4] if len(match[4]) == 4 else '20' + match[4]}-{month:0>2}-{day:0>2}"

    def zone(name: str | None, offset: int | None) -> datetime.tzinfo | None:
        if name and offset is None:
            raise cell.fault(f"and {name} may mean several time zones. Write an offset such as -08:00, or none.")
        return None if offset is None else datetime.timezone(datetime.timedelta(seconds=offset))

    if not CLOCK.search(cell.text):
        raise cell.fault("but must be a time such as 18:30 or 2024-03-01 18:30.")
    text, midnight = re.subn(r"(?<![\d:])24:00(:00)?(?![\d:])", "00:00", NUMERIC_DATE.sub(in_iso_order, cell.text))
    # The parser fills in what is missing, so two different fillings show what was there.
    fillings = datetime.datetime(2000, 1, 1), datetime.datetime(2004, 3, 31)
    try:
        first, second = (parser.parse(text, default=filling, tzinfos=zone) for filling in fillings)
    except (parser.ParserError, OverflowError):
        raise cell.fault("which is not a valid date or time.") from None
    if first == second:
        return first + datetime.timedelta(days=midnight)
    if (first.date(), second.date()) != tuple(filling.date() for filling in fillings) or first.tzinfo:
        raise cell.fault("which needs a whole date, with the year.")
    return first.time()
