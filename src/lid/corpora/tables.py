"""Read tables as people and spreadsheets save them, and write them so that spreadsheets run nothing."""

import csv
import math
import re
import unicodedata
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import chain, islice
from pathlib import Path

from lid.corpora import spreadsheets
from lid.corpora.text import stream_lines
from lid.support.console import warn
from lid.support.errors import LidError, some
from lid.support.files import atomic

FENCE = "```"  # stands around a table that was copied from Markdown
_SEPARATORS = "\t;,|"
_TITLE_LINES = 20  # that are not blank, among the first ``_HEAD_LINES``
_HEAD_LINES = 1000
_CELL_LINES = 50  # the most lines that one quoted cell may span
_FORMULA = re.compile(r"'*[=+\-@]")
_NEEDS_QUOTES = re.compile(r'["\t\n\r]')
_SPACES = " \t\xa0\u200b\ufeff"

Names = Mapping[str, Sequence[str]]  # each standard column name, with its other spellings, best first
Row = dict[str, str]


class MissingColumn(LidError):
    """A table lacks a column that is required, so it may be some other kind of table."""


@dataclass(frozen=True)
class Table:
    """Text cells by column. Known columns have their standard names; ``spellings`` has the file's own."""

    path: Path
    columns: dict[str, list[str]]
    lines: Sequence[int]
    spellings: Mapping[str, str] = field(default_factory=dict)
    origins: Sequence[Path] = ()  # each row's own file, where the rows were gathered from several

    def __len__(self) -> int:
        return len(self.lines)

    def rows(self) -> Iterator[Row]:
        """Each row's cells by column name."""
        return (dict(zip(self.columns, cells)) for cells in zip(*self.columns.values()))

    def take(self, rows: Sequence[int]) -> "Table":
        """These rows, in this order."""
        columns = {name: [cells[row] for row in rows] for name, cells in self.columns.items()}
        origins = [self.origins[row] for row in rows] if self.origins else ()
        return Table(self.path, columns, [self.lines[row] for row in rows], self.spellings, origins)

    def error(self, row: int, cause: str) -> LidError:
        """A refusal that names the file and line of ``row``."""
        return LidError(
            f"{self.origins[row] if self.origins else self.path}, line {self.lines[row]}: {cause}"
        )

    def filled(self, name: str) -> list[str]:
        """A column that may have no empty cell."""
        cells = self.columns[name]
        if not all(cells):
            raise self.error(cells.index(""), f"'{name}' is empty. Fill it in or remove the row.")
        return cells

    def unique(self, name: str) -> list[str]:
        """A column that may have no empty or repeated cell."""
        cells = self.filled(name)
        if len(set(cells)) < len(cells):
            first: dict[str, int] = {}
            for row, cell in enumerate(cells):
                if first.setdefault(cell, row) != row:
                    earlier = self.lines[first[cell]]
                    raise self.error(
                        row, f"duplicate {name} '{cell}' (also on line {earlier}). Make it unique."
                    )
        return cells

    def numbers(self, name: str, empty: float | None = None) -> list[float]:
        """Finite numbers, with a decimal point or comma; ``empty`` stands in for empty cells if given."""
        numbers = []
        for row, cell in enumerate(self.columns[name]):
            if not cell and empty is not None:
                numbers.append(empty)
                continue
            number = as_number(cell)
            if not math.isfinite(number):
                raise self.error(row, f"'{name}' is '{cell[:40]}', not a finite number. Correct it.")
            numbers.append(number)
        return numbers


def as_number(cell: str) -> float:
    """NaN where the text is no number. Thousands may be marked wherever that cannot be a decimal mark."""
    try:
        return float(cell)
    except ValueError:
        cell = unicodedata.normalize("NFKC", cell).replace("\u2212", "-")
    if grouped := re.fullmatch(r"(-?\d{1,3}(?:([,.' \u2019])\d{3})+)(?!\2)[.,](\d+)", cell):
        cell = grouped[1].replace(grouped[2], "") + "." + grouped[3]
    elif re.fullmatch(r"-?\d{1,3}((?:[' \u2019]\d{3})+|([,.])\d{3}(\2\d{3})+)", cell):
        cell = re.sub(r"[^-\d]", "", cell)
    try:
        return float(cell.replace(",", "."))
    except ValueError:
        return math.nan


def table_of(path: Path, rows: Iterable[Row], lines: Sequence[int] | None = None) -> Table:
    """A table with every column that any of ``rows`` has."""
    rows = list(rows)
    names = dict.fromkeys(chain.from_iterable(rows))
    columns = {name: [row.get(name, "") for row in rows] for name in names}
    return Table(path, columns, lines or range(1, len(rows) + 1))


def gathered(path: Path, tables: Sequence[Table]) -> Table:
    """The rows of several tables, one after another."""
    names = dict.fromkeys(name for table in tables for name in table.columns)
    columns = {
        name: [cell for table in tables for cell in table.columns.get(name) or [""] * len(table)]
        for name in names
    }
    lines = [line for table in tables for line in table.lines]
    origins = [origin for table in tables for origin in table.origins or [table.path] * len(table)]
    return Table(path, columns, lines, origins=origins)


def read_table(path: Path, names: Names, required: Sequence[str]) -> Table:
    """A text table, gzipped or not, or the first sheet of a workbook that has the ``required`` columns."""
    (table,) = table_parts(path, names, required)
    return table


def table_parts(
    path: Path, names: Names, required: Sequence[str], size: int | None = None
) -> Iterator[Table]:
    """The same in parts of ``size`` rows. A text table is never in memory whole."""
    if not spreadsheets.is_workbook(path):
        yield from _parse(path, stream_lines(path), names, required, size)
        return
    for table in _parse(path, iter(_sheet_lines(path, names, required)), names, required, size):
        for name in table.columns.keys() & {*names, *required}:
            if spreadsheets.NO_VALUE in table.columns[name]:
                raise table.error(
                    table.columns[name].index(spreadsheets.NO_VALUE),
                    f"'{name}' is a formula with no saved value, and formulas are not evaluated. "
                    "Save the workbook from a spreadsheet program, or type the value.",
                )
        yield table


def write_table(
    path: Path, header: Sequence[str], rows: Iterable[Sequence[object]], separator: str = "\t"
) -> None:
    """Tab-separated UTF-8, unless another ``separator`` is given. The file appears only once it is whole."""
    with (
        atomic(path) as temporary,
        temporary.open("w", encoding="utf-8", errors="backslashreplace", newline="\n") as file,
    ):
        file.writelines(table_line(row, separator) + "\n" for row in chain([header], rows))


def table_line(row: Iterable[object], separator: str) -> str:
    """One row, quoted where it needs to be, and with no formula that a spreadsheet would run."""
    return separator.join(_cell(value, separator) for value in row)


def clean(cells: list[str], compose: bool = True) -> list[str]:
    """Without outer spaces or the apostrophe that guards a formula; with accents composed unless told not."""
    cells = [cell.strip(_SPACES) for cell in cells]
    joined = "".join(cells)
    if "'" in joined:
        cells = [cell[1:] if cell[:1] == "'" and _FORMULA.match(cell) else cell for cell in cells]
    if compose and not unicodedata.is_normalized("NFC", joined):
        cells = [unicodedata.normalize("NFC", cell) for cell in cells]
    return cells


def standard_names(cells: list[str], names: Names) -> list[str]:
    """A header in which the best spelling of each of ``names`` has become the standard one."""
    folded = [_folded(cell.lstrip("#")) for cell in cells]
    for standard, others in names.items():
        spelling = next((name for name in map(_folded, (standard, *others)) if name in folded), None)
        cells = [standard if fold == spelling else cell for cell, fold in zip(cells, folded)]
    return cells


def as_text(cell: str) -> str:
    """A leading apostrophe keeps a spreadsheet from running the cell; reading takes it off again."""
    return "'" + cell if _FORMULA.match(cell.lstrip()) else cell


def _cell(value: object, separator: str) -> str:
    if value is None:
        return ""
    if isinstance(value, float):
        return f"{value:.6f}"
    if not isinstance(value, str):
        return str(value)
    return _quoted(as_text(value), separator)


def _quoted(text: str, separator: str) -> str:
    return '"' + text.replace('"', '""') + '"' if separator in text or _NEEDS_QUOTES.search(text) else text


def _folded(name: str) -> str:
    return re.sub(r"[\s_-]+", "", name.casefold())


@dataclass(frozen=True)
class _Header:
    """``position`` counts lines from 0. ``names`` are standard where known; ``cells`` are as written."""

    position: int
    separator: str
    names: list[str]
    cells: list[str]
    lines: int = 1  # more where a quoted name holds a line break


def _sheet_lines(path: Path, names: Names, required: Sequence[str]) -> list[str]:
    """The first sheet that has the columns, as the lines of a text table."""
    fitting: dict[str, list[str]] = {}
    refusals = []
    for name, rows in spreadsheets.read_sheets(path):
        lines = ["\t".join(_quoted(cell, "\t") for cell in row) for row in rows]
        try:
            _find_header(path, lines, names, required)
            fitting[name] = lines
        except MissingColumn as refusal:
            refusals += [refusal] if lines else []
    if not fitting:
        raise refusals[0] if refusals else LidError(f"{path}: the workbook is empty.")
    first, *others = fitting
    if others:
        warn(f"{path}: only the sheet '{first}' is read, and not {some(others)}.")
    return fitting[first]


def _parse(
    path: Path, lines: Iterator[str], names: Names, required: Sequence[str], size: int | None
) -> Iterator[Table]:
    head = list(islice(lines, _HEAD_LINES))
    header = _find_header(path, head, names, required)
    width = len(header.names)
    rows = _split_rows(path, chain(head[header.position :], lines), header)
    found = False
    while True:
        cells: list[str] = []  # one flat list: a million small lists would keep the garbage collector busy
        numbers = []
        for number, row in islice(rows, size):
            cells += row
            numbers.append(number)
        if not numbers:
            break
        found = True
        columns = {
            name: clean(cells[at::width], name != "path") for at, name in enumerate(header.names) if name
        }
        yield Table(path, columns, numbers, dict(zip(header.names, header.cells)))
    if not found:
        raise LidError(f"{path}: the table has a header and no rows.")


def _split_rows(path: Path, lines: Iterator[str], header: _Header) -> Iterator[tuple[int, list[str]]]:
    """The line number and cells of each row, from ``lines`` that begin with the header."""
    separator = header.separator
    width = len(header.names)
    blank = _SPACES + separator + '"'
    header_line, *_ = islice(lines, header.lines)
    number = header.position + header.lines + 1
    window: list[str] = []
    while True:
        more = list(islice(lines, _HEAD_LINES))
        window += more
        # The last lines wait for the next round, so that a quoted cell can always look ahead.
        ready = len(window) - _CELL_LINES if more else len(window)
        position = 0
        while position < ready:
            line = window[position]
            used = 1
            if line.strip(blank) and line != header_line and line != FENCE:
                row = line.split(separator) if separator != " " else line.split()
                if '"' in line:
                    row, used = _quoted_row(window, position, separator, width)
                if len(row) == width:
                    yield number + position, row
                elif len(row) > width or not line.startswith("#"):
                    yield number + position, _fitted(row, width, f"{path}, line {number + position}")
            position += used
        if not more:
            return
        del window[:position]
        number += position


def _fitted(row: list[str], width: int, where: str) -> list[str]:
    if any(cell.strip() for cell in row[width:]):
        raise LidError(
            f"{where}: {len(row)} cells under a header of {width}. "
            "Put quotation marks around cells that hold the separator."
        )
    return (row + [""] * width)[:width]


def _find_header(path: Path, lines: list[str], names: Names, required: Sequence[str]) -> _Header:
    """The first line that names every required column, under any separator."""
    filled = [(at, line) for at, line in enumerate(lines[:_HEAD_LINES]) if line.strip()][:_TITLE_LINES]
    if not filled:
        raise MissingColumn(f"{path}: the file is empty.")
    readings = []
    for position, line in filled:
        separators = sorted(_SEPARATORS, key=line.count, reverse=True)
        if not line.count(separators[0]):
            separators.append(" ")
        for separator in separators:
            cells, used = _header_cells(lines, position, separator)
            readings.append(_Header(position, separator, standard_names(cells, names), cells, used))
    fitting = [header for header in readings if set(required) <= set(header.names)]
    # One name alone may be a title. But if it is the header, a row such as "audio 1.wav" is not.
    alone = [header for header in fitting if len(header.names) == 1]
    several = [
        header for header in fitting if len(header.names) > 1 and not (alone and header.separator == " ")
    ]
    if several or alone:
        header = (several or alone)[0]
        named = [name for name in header.names if name]
        if len(set(named)) < len(named):
            twice = next(name for name in named if named.count(name) > 1)
            raise LidError(f"{path}: two columns are named '{twice}'. Rename or remove one.")
        return header
    nearest = max((header.names for header in readings), key=lambda found: len(names.keys() & found))
    raise missing_column(path, nearest, required)


def _header_cells(lines: list[str], position: int, separator: str) -> tuple[list[str], int]:
    """The names in a header that starts at ``position``, and the lines that it spans."""
    line = lines[position]
    if separator == " ":
        return clean(line.split()), 1
    for used in range(1, _CELL_LINES if f'{separator}"' in separator + line else 2):
        if cells := _strict("\n".join(lines[position : position + used]), separator):
            return clean(cells), used
    return clean(line.split(separator)), 1


def missing_column(path: Path, found: Sequence[str], required: Sequence[str]) -> MissingColumn:
    """The refusal of a table whose columns are ``found``."""
    missing = next(name for name in required if name not in found)
    return MissingColumn(
        f"{path}: no '{missing}' column (found: {some((name[:30] for name in found), 8)}). "
        f"The header must name {' and '.join(required)}."
    )


def _strict(text: str, separator: str) -> list[str] | None:
    try:
        return next(csv.reader([text], delimiter=separator, strict=True, skipinitialspace=True))
    except csv.Error:
        return None


def _quoted_row(lines: list[str], position: int, separator: str, width: int) -> tuple[list[str], int]:
    """A row with quotation marks, and the lines it spans.

    Marks are quoting only where they give a well-formed row and take in no line that is a row itself.
    """
    text = lines[position]
    plain = text.split(separator)
    if (row := _strict(text, separator)) is not None:
        return (plain if len(row) != width == len(plain) else row), 1
    for used, line in enumerate(lines[position + 1 : position + _CELL_LINES], start=2):
        if line.count(separator) >= width - 1 and len(plain) >= width:
            break
        text += "\n" + line
        if (row := _strict(text, separator)) is not None:
            return (row, used) if len(row) == width else (plain, 1)
    return plain, 1
