"""Read the cells of an Excel workbook as text. A formula is never evaluated: its saved value is taken."""

import datetime
import re
import zipfile
import zlib
from collections.abc import Iterator
from pathlib import Path

from lid.corpora import text
from lid.support.errors import LidError

NO_VALUE = "#NO-VALUE"  # stands for a formula that was saved without a value, or with an error
MAX_CELLS = 50_000_000  # the reader holds every cell up to the last one used, empty or not
_BLOCK_BYTES = 1 << 20
_OLD_EXCEL = b"\xd0\xcf\x11\xe0"
_CELL = re.compile(rb"""<(?:\w+:)?c\s[^>]*?\br=["']([A-Za-z]{1,7})(\d{1,10})["']""")
# What follows a cell's reference where it holds a formula and no value, or an error.
_VALUELESS = re.compile(
    rb"""[^>]*\bt=["']e["']|[^>]*>\s*<f\b(?:[^>]*/>|[^>]*>[^<]*</f>)\s*(?:<v\s*/>|<v></v>)?\s*</c>"""
)
_EMPTY_TEXT = re.compile(rb"""[^>]*\bt=["']str["']""")

Place = tuple[int, int]  # row and column, from 0


def is_workbook(path: Path) -> bool:
    """By content. The old binary format is refused."""
    try:
        if not path.is_file():
            return False
        with path.open("rb") as file:
            head = file.read(4)
    except OSError:
        return False
    if head == _OLD_EXCEL:
        raise LidError(f"{path}: an old or password-protected Excel file. Save it as plain .xlsx or CSV.")
    return head == b"PK\3\4"


def read_sheets(path: Path) -> Iterator[tuple[str, list[list[str]]]]:
    """The name and rows of each visible sheet."""
    from python_calamine import CalamineError, CalamineWorkbook, SheetTypeEnum, SheetVisibleEnum

    try:
        valueless = _survey(path)
        with path.open("rb") as file:
            workbook = CalamineWorkbook.from_filelike(file)
        for sheet in workbook.sheets_metadata:
            if sheet.typ != SheetTypeEnum.WorkSheet or sheet.visible != SheetVisibleEnum.Visible:
                continue
            values = workbook.get_sheet_by_name(sheet.name).to_python(skip_empty_area=False)
            rows = [[_as_text(value) for value in row] for row in values]
            for row, column in valueless:
                if row < len(rows) and column < len(rows[row]) and not rows[row][column]:
                    rows[row][column] = NO_VALUE
            yield sheet.name, rows
    except (CalamineError, zipfile.BadZipFile, zlib.error, EOFError, RuntimeError, OSError) as error:
        raise LidError(f"{path}: not a readable workbook ({error}). Save it again, or as CSV.") from error


def _survey(path: Path) -> list[Place]:
    """Refuse a workbook that would not fit in memory, and find the cells that have no value."""
    valueless = []
    with zipfile.ZipFile(path) as archive:
        if "xl/workbook.xml" not in archive.namelist():
            raise LidError(f"{path}: a zip archive, but not an .xlsx workbook. Save it as .xlsx or CSV.")
        if sum(member.file_size for member in archive.infolist()) > text.MAX_TABLE_BYTES:
            raise text.too_large(path, "unpacks to something")
        for member in archive.infolist():
            height = width = 0
            # Reading to the end also checks that a member is no larger than it says.
            for block in _blocks(archive, member):
                for cell in _CELL.finditer(block):
                    row = int(cell[2])
                    column = _column_number(cell[1])
                    height = max(height, row)
                    width = max(width, column)
                    if _VALUELESS.match(block, cell.end()) and not _EMPTY_TEXT.match(block, cell.end()):
                        valueless.append((row - 1, column - 1))
            if height * width > MAX_CELLS:
                raise LidError(
                    f"{path}: a sheet spans {height} rows and {width} columns, past the limit of "
                    f"{MAX_CELLS} cells. Delete stray cells, or save it as CSV."
                )
    return valueless


def _blocks(archive: zipfile.ZipFile, member: zipfile.ZipInfo) -> Iterator[bytes]:
    """Overlapping, so that no cell is seen only in halves."""
    before = b""
    with archive.open(member) as file:
        while block := file.read(_BLOCK_BYTES):
            yield before + block
            before = block[-1024:]


def _column_number(letters: bytes) -> int:
    number = 0
    for letter in letters.upper():
        number = number * 26 + letter - ord("A") + 1
    return number


def _as_text(value: object) -> str:
    if isinstance(value, float) and value.is_integer():
        return str(int(value))  # Excel holds the id 7 as 7.0
    if isinstance(value, datetime.timedelta):
        minutes, seconds = divmod(value.total_seconds(), 60)
        return f"{minutes // 60:.0f}:{minutes % 60:02.0f}:{seconds:06.3f}"
    return str(value)
