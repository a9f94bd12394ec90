"""Named columns from a CSV file, in whichever way a spreadsheet saved it."""

import codecs
import csv
import gzip
import io
import pathlib
import re
import statistics
import unicodedata
import zlib
from collections.abc import Iterator
from typing import NamedTuple

# UTF-32 comes first, because its mark starts with that of UTF-16.
MARKS = {
    "utf-32": (codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE),
    "utf-16": (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE),
}
DELIMITERS = ",;\t|"
GZIP = b"\x1f\x8b"
OTHER_PACKINGS = {
    "a workbook or a zip archive. Save it as CSV, or unpack it": rb"PK\x03\x04|\xd0\xcf\x11\xe0",
    "compressed, but not with gzip. Unpack it": rb"BZh\d1AY|\xfd7zXZ|\x28\xb5\x2f\xfd",
    "a tar archive. Unpack it": rb"(?s).{257}ustar[\x00 ]",
}


class BadFile(ValueError):
    """The file cannot be read, or can be read in more than one way."""


class Cell(NamedTuple):
    line: int
    heading: str
    text: str

    def fault(self, reason: str) -> BadFile:
        return BadFile(f"line {self.line}: {self.heading} is {repr(self.text) if self.text else 'empty'}, {reason}")


class Table(NamedTuple):
    columns: dict[str, list[Cell]]
    ignored: list[str]  # the other headings
    delimiter: str
    header: list[str]  # as it is written; if none was recognised, the row that looks most like one


def read_table(path: pathlib.Path, headings: dict[str, str]) -> Table:
    """The columns that `headings` describes, by a pattern for each name.

    The header is the first row with two of them, so a title may stand above it. Empty rows are skipped.
    The file may be compressed with gzip.
    """
    data = path.read_bytes()
    text = _decode(_unpack(data))
    for delimiter in DELIMITERS:
        for line, header in _rows(text, delimiter, strict=False):
            names = [_name_of(heading, headings) for heading in header]
            if len(set(names) - {None}) >= 2:
                return _below_header(text, delimiter, line, header, names)
    # Browsers unpack a download and keep its name, so the name alone is no fault.
    if path.suffix.lower() == ".gz" and not data.startswith(GZIP):
        raise BadFile("its name ends in .gz, but it holds neither gzip data nor a header that could be read.")
    return Table({}, [], ",", _likeliest_header(text, headings))


def _likeliest_header(text: str, headings: dict[str, str]) -> list[str]:
    """The first row that is as wide as most, which a title is not. One with a known heading goes before the others."""
    candidates = []
    for delimiter in DELIMITERS:
        if rows := list(_rows(text, delimiter, strict=False)):
            width = max(statistics.multimode(len(row) for _, row in rows))
            line, row = next((line, row) for line, row in rows if len(row) >= width)
            candidates.append((not any(_name_of(cell, headings) for cell in row), len(row) == 1, line, row))
    return min(candidates)[-1] if candidates else []


def _below_header(text: str, delimiter: str, start: int, header: list[str], names: list[str | None]) -> Table:
    for name in filter(None, names):
        if len(same := [heading for heading, each in zip(header, names, strict=True) if each == name]) > 1:
            raise BadFile(f"line {start}: the columns {same[0]!r} and {same[1]!r} both mean {name}. Rename one.")
    columns: dict[str, list[Cell]] = {name: [] for name in names if name}
    for line, row in _rows(text, delimiter, strict=True):
        if line <= start or row == header:
            continue
        if len(row) > len(header):
            raise BadFile(
                f"line {line} has {len(row)} values, but the header has {len(header)}. "
                f"Put quotes around any value with a {delimiter!r} in it."
            )
        row += [""] * (len(header) - len(row))
        for name, heading, value in zip(names, header, row, strict=True):
            if name:
                columns[name].append(Cell(line, heading, value))
    ignored = [each for each, name in zip(header, names, strict=True) if each and not name]
    return Table(columns, ignored, delimiter, header)


def _unpack(data: bytes) -> bytes:
    if data.startswith(GZIP):
        try:
            data = gzip.decompress(data)
        except EOFError:
            raise BadFile("its gzip data is cut short. Copy or download it again.") from None
        except (gzip.BadGzipFile, zlib.error) as error:
            raise BadFile(f"its gzip data is damaged ({error}). Copy or download it again.") from None
    for packing, start in OTHER_PACKINGS.items():
        if re.match(start, data):
            raise BadFile(f"this is {packing}.")
    return data


def _decode(data: bytes) -> str:
    for encoding, marks in MARKS.items():
        if data.startswith(marks):
            return data.decode(encoding, errors="replace")
    if data.count(0) > len(data) / 4:
        return data.decode("utf-16-le" if data[1::2].count(0) > data[::2].count(0) else "utf-16-be", errors="replace")
    try:
        return data.decode("utf-8-sig")
    except UnicodeDecodeError:
        # Only numbers and times are read, and all code pages agree on those.
        return data.decode("cp1252", errors="replace")


def _rows(text: str, delimiter: str, strict: bool) -> Iterator[tuple[int, list[str]]]:
    """Each row that is not empty, with the line on which it starts, and without empty cells at its end."""
    reader = csv.reader(io.StringIO(text, newline=""), delimiter=delimiter, skipinitialspace=True, strict=strict)
    line = 1
    try:
        for cells in reader:
            row = [_tidy(cell) for cell in cells]
            while row and not row[-1]:
                row.pop()
            if row:
                yield line, row
            line = reader.line_num + 1
    except csv.Error as error:
        if strict:
            raise BadFile(f"line {line} is not valid CSV ({error}). Check its quotes.") from None


def _tidy(cell: str) -> str:
    """Without invisible characters, or the `="..."` and `'...` with which spreadsheets keep a value as text."""
    cell = re.sub("[\ufeff\u200b\u200e\u200f\x1a]", "", unicodedata.normalize("NFKC", cell))
    return " ".join(re.sub(r'^="(.*)"$', r"\1", cell.strip()).removeprefix("'").split())


def _name_of(heading: str, headings: dict[str, str]) -> str | None:
    letters = re.sub(r"[\W_]", "", heading.casefold())
    return next((name for name, pattern in headings.items() if re.fullmatch(pattern, letters)), None)
