"""Reads tables of numbers from CSV files, as spreadsheets in any locale save them.

The dialect is not known in advance, so a file is read in four steps:

  1. The header is the first line that names all the wanted columns, with any usual delimiter.
  2. The lines below it are split into records. A first record of units joins the header.
  3. All the numbers vote on whether the decimal mark is a point or a comma.
  4. Each number is parsed, and converted to our unit.

A bad row costs no other row. A number such as 1,234 could mean two things, and is refused unless
the other numbers or the delimiter show which.
"""

import contextlib
import csv
import math
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

from rangefeed.config.errors import UserError
from rangefeed.config.text_files import Notify, read_text
from rangefeed.files.tables import headings

_DELIMITERS = ",;\t|"
_MAX_TITLE_LINES = 100  # how far down the header is looked for
_MAX_CELL_LINES = 50  # a record with quoted line breaks must span fewer
_LIKE_AN_ID = re.compile(r"id$|^(id|point|pt|gcp|n[or]$|num)|name|label")
# The typographic minus, and full-width digits and signs.
_TO_ASCII = {ord("−"): "-"} | {0xFEE0 + ord(char): char for char in "0123456789+-.,"}
# 1,234 and 1.234 may each be a little over one, or over a thousand.
_AMBIGUOUS = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
# For each decimal mark: a sign, digits that may be grouped in threes by the other mark, a space or
# an apostrophe, a fraction, and an exponent.
_NUMBER = {
    mark: re.compile(
        rf"[+-]?(\d*|[1-9]\d{{0,2}}([{grouping}\s'\u2019]\d{{3}})+)([{mark}]\d*)?([eE][+-]?\d+)?"
    )
    for mark, grouping in (".,", ",.")
}


@dataclass(frozen=True, slots=True)
class Row:
    """One record of a table: its line in the file, its id, and its numbers or else its problem."""

    line: int
    label: str
    numbers: tuple[float, ...]  # all NaN if there is a problem
    problem: str = ""


def read_table(path: Path, columns: Sequence[str], notify: Notify) -> list[Row]:
    """Reads the named columns as numbers in our units, and the likeliest id column as labels.

    Other columns, blank rows, comments, repeated headers and whatever is above the header are
    ignored. A bad row becomes a `Row` with a problem. A missing column raises `UserError`.
    """
    lines = read_text(path, notify).split("\n")
    header_line, delimiter, header = _find_header(path, lines, columns)
    keys = list(map(headings.normalise, header))
    records = [
        (line, cells + [""] * (len(header) - len(cells)))
        for line, cells in _records(lines, header_line, delimiter, len(header))
        if any(cells) and list(map(headings.normalise, cells)) != keys and not _is_comment(cells)
    ]
    if records and _is_row_of_units(records[0][1], header, columns):
        units = records.pop(0)[1]
        header = [f"{h} ({unit})" if unit else h for h, unit in zip(header, units, strict=False)]
    try:
        indices, factors = zip(*(_column(header, name) for name in columns), strict=True)
    except ValueError as error:
        raise UserError(f"{path}, line {header_line}: {error}") from None
    label_column = _label_column(keys, indices, [cells for _, cells in records])
    mark = _decimal_mark([cells[index] for _, cells in records for index in indices], delimiter)
    rows = []
    for line, cells in records:
        text = "" if label_column is None else cells[label_column]
        try:
            if any(cells[len(header) :]):
                raise ValueError(f"{len(cells)} cells under {len(header)} headings")
            named = zip(columns, indices, factors, strict=True)
            rows.append(Row(line, text, tuple(_number(n, cells[p], mark) * f for n, p, f in named)))
        except ValueError as error:
            rows.append(Row(line, text, (math.nan,) * len(columns), str(error)))
    return rows


def _column(header: list[str], name: str) -> tuple[int, float]:
    """Returns the index of the best heading for `name`, and the factor to our unit."""
    found = {p: h for p, text in enumerate(header) if (h := headings.recognise(text, [name]))}
    best, *others = sorted(found, key=lambda index: found[index].rank)
    if others and found[others[0]].rank == found[best].rank:
        raise ValueError(f"two columns are named {name}: {header[best]}, {header[others[0]]}")
    return best, found[best].factor()


def _is_row_of_units(cells: list[str], header: list[str], columns: Sequence[str]) -> bool:
    """Whether the cells under the wanted headings hold a known unit, and no digit."""
    found = (headings.recognise(text, columns) for text in header)
    under = [(cell, heading.name) for cell, heading in zip(cells, found, strict=False) if heading]
    has_number = any(char.isdigit() for cell, _ in under for char in cell)
    return not has_number and any(headings.is_unit(cell, name) for cell, name in under)


def _label_column(keys: list[str], taken: Sequence[int], rows: list[list[str]]) -> int | None:
    """Picks the column that identifies the rows, from those that are not `taken` or empty.

    A column named `id` is best. Next is the most varied of those with a name like an id's, so
    `Point ID` wins over `Image ID`. Failing that, it is the first.
    """
    free = [p for p in range(len(keys)) if p not in taken and any(cells[p] for cells in rows)]
    likely = [index for index in free if _LIKE_AN_ID.search(keys[index])]
    likely.sort(key=lambda p: (keys[p] != "id", -len({cells[p] for cells in rows})))
    return next(iter(likely + free), None)


def _is_comment(cells: list[str]) -> bool:
    return cells[0].startswith("#") and not any(cells[1:])


def _split(text: str, delimiter: str, *, strict: bool = False) -> list[str]:
    """Splits one record into trimmed cells. Returns none if `text` is not exactly one record."""
    try:
        (cells,) = csv.reader([text], delimiter=delimiter, skipinitialspace=True, strict=strict)
    except (csv.Error, ValueError):
        return []
    return [cell.strip() for cell in cells]


def _find_header(
    path: Path, lines: list[str], columns: Sequence[str]
) -> tuple[int, str, list[str]]:
    """Returns the header's line number, the delimiter and the header's cells.

    If no line names every column, the error points to the line that came closest.
    """
    stated = re.match(r'"?sep=(.)', lines[0], re.IGNORECASE)  # Excel's way to name a delimiter
    missing, where = list(columns), str(path)
    for line, text in enumerate(lines[:_MAX_TITLE_LINES], start=1):
        for delimiter in stated[1] if stated else _DELIMITERS:
            header = _split(text, delimiter)
            found = {h.name for cell in header if (h := headings.recognise(cell, columns))}
            absent = [name for name in columns if name not in found]
            if not absent:
                return line, delimiter, header
            if len(absent) < len(missing):
                missing, where = absent, f"{path}, line {line}"
    raise UserError(f"{where}: no column named {', '.join(missing)}")


def _records(
    lines: list[str], index: int, delimiter: str, width: int
) -> Iterator[tuple[int, list[str]]]:
    """Yields each record from `lines[index]` on, with its line number.

    Lines are parsed one by one, since a reader of the whole file would let a stray quote swallow
    all that follows. A line with an open quote is joined to later ones only if that gives `width`
    cells.
    """
    while index < len(lines):
        cells, length = _split(lines[index], delimiter, strict=True), 1
        if not cells and lines[index]:
            cells = _split(lines[index], delimiter) or lines[index].split(delimiter)
            for span in range(2, _MAX_CELL_LINES):
                joined = _split("\n".join(lines[index : index + span]), delimiter, strict=True)
                if len(joined) == width:
                    cells, length = joined, span
                    break
        yield index + 1, cells
        index += length


def _decimal_mark(cells: list[str], delimiter: str) -> str | None:
    """Returns the decimal mark that most of the numbers show, or None if they leave it open.

    A majority decides, so that one odd cell cannot change how the others are read.
    """
    # Spreadsheets choose semicolons where the comma is the decimal mark.
    usual = "," if delimiter == ";" else "."
    votes: Counter[str] = Counter()
    ambiguous: Counter[str] = Counter()
    for text in (cell.translate(_TO_ASCII) for cell in cells):
        if _AMBIGUOUS.fullmatch(text):
            ambiguous[text[-4]] += 1
        elif len(marks := [mark for mark in ".," if _NUMBER[mark].fullmatch(text)]) == 1:
            votes[marks[0]] += 1
    votes[usual] += ambiguous[usual]
    for mark, other in (".", ","), (",", "."):
        # A mark turns ambiguous numbers with the other mark into thousands, so it must outnumber
        # those too.
        if votes[mark] > max(votes[other], ambiguous[other]):
            return mark
    return None


def _number(name: str, cell: str, mark: str | None) -> float:
    """Parses a cell by the table's decimal mark, or else by the other. Raises `ValueError`."""
    if not cell:
        raise ValueError(f"{name} is empty")
    text = cell.translate(_TO_ASCII)
    if mark is None and _AMBIGUOUS.fullmatch(text):
        raise ValueError(
            f"{name} is {cell!r}, which could be thousands; save it with four decimals"
        )
    for decimal in ",." if mark == "," else ".,":
        if _NUMBER[decimal].fullmatch(text):
            digits = re.sub(rf"[^\deE+{decimal}-]", "", text).replace(",", ".")
            with contextlib.suppress(ValueError):
                if math.isfinite(value := float(digits)):
                    return value
    raise ValueError(f"{name} is {cell[:40]!r}, not a number")
