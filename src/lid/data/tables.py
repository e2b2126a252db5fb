"""Read tables as people and spreadsheets save them, and write them so that spreadsheets run nothing."""

import codecs
import csv
import math
import re
import unicodedata
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

from lid.support.console import warn
from lid.support.errors import LidError, some
from lid.support.files import write_text

MAX_TABLE_BYTES = 2 << 30
MAX_LINE_CHARACTERS = 1 << 20
_SEPARATORS = "\t;,|"
_TITLE_LINES = 20
_CELL_LINES = 50  # the most lines that one quoted cell may span
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_FORMULA = re.compile(r"'*[=+\-@]")
_SPACES = " \t\xa0\u200b\ufeff"


@dataclass(frozen=True)
class Table:
    """Text cells by column. Known columns have their standard names; the others keep their spelling."""

    path: Path
    columns: dict[str, list[str]]
    lines: Sequence[int]

    def __len__(self) -> int:
        return len(self.lines)

    def error(self, row: int, cause: str) -> LidError:
        return LidError(f"{self.path}, line {self.lines[row]}: {cause}")

    def filled(self, name: str) -> list[str]:
        """A column that may have no empty cell."""
        cells = self.columns[name]
        if not all(cells):
            raise self.error(cells.index(""), f"'{name}' is empty. Fill it in or remove the row.")
        return cells

    def unique(self, name: str) -> list[str]:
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
            try:
                number = float(cell.replace(",", ".").replace("\u2212", "-"))
            except ValueError:
                number = math.nan
            if not math.isfinite(number):
                raise self.error(row, f"'{name}' is '{cell[:40]}', not a finite number. Correct it.")
            numbers.append(number)
        return numbers


def read_lines(path: Path) -> list[str]:
    """Lines of UTF-8, UTF-16, UTF-32 or Windows-1252 text, with any line ending."""
    try:
        if not path.is_file():
            raise LidError(f"{path}: {'not a file' if path.exists() else 'no such file'}. Check the path.")
        if path.stat().st_size > MAX_TABLE_BYTES:
            raise LidError(f"{path}: larger than the limit of {MAX_TABLE_BYTES >> 30} GiB. Split it.")
        text = _decode(path)
    except OSError as error:
        raise LidError(f"{path}: {error.strerror}.") from error
    except UnicodeError as error:
        raise LidError(f"{path}: not readable as text ({error}). Save it as UTF-8 text.") from error
    if "\0" in text.rstrip("\0"):
        raise LidError(f"{path}: not a text table. Save it as tab-separated or CSV text.")
    # str.splitlines would also break at characters that occur inside transcripts.
    lines = text.rstrip("\0\x1a").replace("\r\n", "\n").replace("\r", "\n").split("\n")
    if max(map(len, lines)) > MAX_LINE_CHARACTERS:
        raise LidError(f"{path}: a line is longer than the limit of {MAX_LINE_CHARACTERS} characters.")
    return lines


def read_table(path: Path, names: Mapping[str, Sequence[str]], required: Sequence[str]) -> Table:
    """``names`` maps each standard column name to its other spellings, best first."""
    lines = read_lines(path)
    start, separator, header = _find_header(path, lines, names, required)
    width = len(header)
    cells: list[str] = []  # one flat list: a million small lists would keep the garbage collector busy
    numbers: list[int] = []
    header_line, position = lines[start], start + 1
    blank = _SPACES + separator + '"'
    while position < len(lines):
        line, used = lines[position], 1
        if line.strip(blank) and line != header_line:
            row = line.split(separator) if separator != " " else line.split()
            if '"' in line:
                row, used = _quoted_row(lines, position, separator, width)
            if len(row) != width:
                if line.startswith("#") and len(row) < width:
                    position += 1
                    continue
                if any(cell.strip() for cell in row[width:]):
                    raise LidError(
                        f"{path}, line {position + 1}: {len(row)} cells under a header of {width}. "
                        "Put quotation marks around cells that hold the separator."
                    )
                row = (row + [""] * width)[:width]
            cells += row
            numbers.append(position + 1)
        position += used
    if not numbers:
        raise LidError(f"{path}: the table has a header and no rows.")
    columns = {name: _clean(cells[at::width], name != "path") for at, name in enumerate(header) if name}
    return Table(path, columns, numbers)


def write_table(path: Path, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    write_text(path, "".join("\t".join(map(_cell, row)) + "\n" for part in ([header], rows) for row in part))


def _cell(value: object) -> str:
    if not isinstance(value, str):
        return "" if value is None else f"{value:.6f}" if isinstance(value, float) else str(value)
    # A leading apostrophe keeps a spreadsheet from running the cell; reading takes it off again.
    text = "'" + value if _FORMULA.match(value.lstrip()) else value
    return '"' + text.replace('"', '""') + '"' if re.search(r'["\t\n\r]', text) else text


def _clean(cells: list[str], compose: bool = True) -> list[str]:
    cells = [cell.strip(_SPACES) for cell in cells]
    joined = "".join(cells)
    if "'" in joined:
        cells = [cell[1:] if cell[:1] == "'" and _FORMULA.match(cell) else cell for cell in cells]
    if compose and not unicodedata.is_normalized("NFC", joined):
        cells = [unicodedata.normalize("NFC", cell) for cell in cells]
    return cells


def _decode(path: Path) -> str:
    raw = path.read_bytes()
    for mark, encoding in _MARKS:
        if raw.startswith(mark):
            return raw.decode(encoding)
    head = raw[:64]
    for encoding, high_bytes in (("utf-16-le", head[1::2]), ("utf-16-be", head[::2])):
        if high_bytes.count(0) > len(head) // 4:
            return raw.decode(encoding)
    try:
        return raw.decode("utf-8")
    except UnicodeDecodeError:
        warn(f"{path} is not UTF-8, so it is read as Windows-1252. If that is wrong, save it as UTF-8.")
        # Byte by byte, so that one stray byte does not garble a file that is otherwise UTF-8.
        text = raw.decode("utf-8", "surrogateescape")
        return re.sub("[\udc80-\udcff]", lambda byte: bytes([ord(byte[0]) & 0xFF]).decode("cp1252"), text)


def _folded(name: str) -> str:
    return re.sub(r"[\s_-]+", "", name.casefold())


def _find_header(
    path: Path, lines: list[str], names: Mapping[str, Sequence[str]], required: Sequence[str]
) -> tuple[int, str, list[str]]:
    """The first line that names every required column, under any separator."""
    nearest: list[str] = []
    candidates = [(at, line) for at, line in enumerate(lines[:1000]) if line.strip()][:_TITLE_LINES]
    for position, line in candidates:
        for separator in [*sorted(_SEPARATORS, key=line.count, reverse=True), " "]:
            cells = line.split() if separator == " " else _strict(line, separator) or line.split(separator)
            header = _standard_names(_clean(cells), names)
            is_title = separator == " " and any(mark in line for mark in _SEPARATORS)
            if set(required) <= set(header) and len(header) > 1 and not is_title:
                named = [name for name in header if name]
                if len(set(named)) < len(named):
                    twice = next(name for name in named if named.count(name) > 1)
                    raise LidError(f"{path}: two columns are named '{twice}'. Rename or remove one.")
                return position, separator, header
            if not nearest or len(names.keys() & header) > len(names.keys() & nearest):
                nearest = header
    if not nearest:
        raise LidError(f"{path}: the file is empty.")
    missing = [name for name in required if name not in nearest] or ["second"]
    raise LidError(
        f"{path}: no '{missing[0]}' column (found: {some((name[:30] for name in nearest), 8)}). "
        f"The header must name {' and '.join(required)}."
    )


def _standard_names(cells: list[str], names: Mapping[str, Sequence[str]]) -> list[str]:
    folded = [_folded(cell.lstrip("#")) for cell in cells]
    for standard, others in names.items():
        spelling = next((name for name in map(_folded, (standard, *others)) if name in folded), None)
        cells = [standard if fold == spelling else cell for cell, fold in zip(cells, folded)]
    return cells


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
