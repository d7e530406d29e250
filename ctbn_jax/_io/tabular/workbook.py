"""Excel workbooks. One is a zip of XML files, so its expansion is limited before it is parsed."""

import io
import re
import warnings
import zipfile
from typing import Any

from ..._errors import CTBNError, index_of, quoted
from .columns import as_text
from .frames import INSTALL
from .grid import MAX_TITLE_ROWS, Grid, Headers, check_cells, fullest, grid_of_rows, is_header

MAX_EXPANDED_BYTES = 2**28
MAX_SHEET_CELLS = 2**24

_MERGED = re.compile(rb'<(?:\w+:)?mergeCell\s+ref="([A-Z]+\d+:[A-Z]+\d+)"')
_UNCOMPUTED = re.compile(
    rb'<c r="([A-Z]+\d+)"(?![^<>]*t="str")[^<>]*><f[^<>]*>[^<>]*</f>(?:<v ?/>|<v></v>)?</c>'
)


def read_workbook(content: bytes, source: str, headers: Headers, sheet: str | None) -> Grid:
    try:
        import openpyxl
    except ImportError:
        raise CTBNError(f"{source}: xlsx files need openpyxl: {INSTALL}") from None
    try:
        archive = zipfile.ZipFile(io.BytesIO(content))
        _check_archive(archive, source)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # of styles and extensions that hold no data
            book = openpyxl.load_workbook(
                io.BytesIO(content), read_only=True, data_only=True, keep_links=False
            )
            chosen = _choose_sheet(book.worksheets, source, headers, sheet)
            if len(book.worksheets) > 1:
                source = f"{source}, sheet {quoted(chosen.title)}"
            rows = _rows(chosen, source)
        header = _header_row(rows, headers)
        header = fullest(rows[: MAX_TITLE_ROWS + 1] or [[]]) if header is None else header
        _apply_markup(archive.read(chosen._worksheet_path), rows, header, source)
    except CTBNError:
        raise
    except Exception as error:  # a damaged file can fail anywhere in zipfile, expat or openpyxl
        raise CTBNError(f"{source}: not a readable xlsx workbook: {quoted(error)}") from None
    if not any(rows):
        raise CTBNError(f"{source}: the sheet is empty")
    kept = [index for index in range(header + 1, len(rows)) if any(rows[index])]
    lines = [index + 1 for index in kept]
    return grid_of_rows(source, rows[header], [rows[index] for index in kept], lines, "row")


def _check_archive(archive: zipfile.ZipFile, source: str) -> None:
    members = archive.infolist()
    if not any(member.filename.endswith("workbook.xml") for member in members):
        raise CTBNError(f"{source}: this zip file is not an xlsx workbook; save it as xlsx or CSV")
    if sum(member.file_size for member in members) > MAX_EXPANDED_BYTES:
        limit = f"{MAX_EXPANDED_BYTES / 2**20:g} MiB"
        raise CTBNError(f"{source}: the workbook expands past the limit of {limit}; save it as CSV")
    for member in members:
        if member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
            raise CTBNError(f"{source}: the workbook is compressed as no spreadsheet does it")
        with archive.open(member) as file:
            tail = b""
            # Reading in blocks also finds a member that is larger than it claims to be.
            while block := file.read(2**20):
                if b"<!ENTITY" in (tail := tail[-16:] + block.replace(b"\0", b"")):
                    raise CTBNError(f"{source}: the workbook defines XML entities; none is read")


def _choose_sheet(sheets: list[Any], source: str, headers: Headers, name: str | None) -> Any:
    for sheet in sheets:
        sheet.reset_dimensions()  # some programs write a wrong size, which would cut rows off
    if name is not None:
        return sheets[index_of(name, [sheet.title for sheet in sheets], f"a sheet of {source}")]
    tops = [_rows(sheet, source, MAX_TITLE_ROWS + 1) for sheet in sheets]
    found = [
        s for s, top in zip(sheets, tops, strict=True) if _header_row(top, headers) is not None
    ]
    if len(found) > 1:
        titles = " and ".join(quoted(sheet.title) for sheet in found[:2])
        raise CTBNError(f"{source}: the sheets {titles} both hold a table; choose with `sheet=`")
    return found[0] if found else sheets[0]


def _rows(sheet: Any, source: str, most: int | None = None) -> list[list[str]]:
    rows, cells = [], 0
    for row in sheet.iter_rows(max_row=most, values_only=True):
        check_cells(cells := cells + max(len(row), 8), source, MAX_SHEET_CELLS)
        rows.append([as_text(value) for value in row])
    return rows


def _header_row(rows: list[list[str]], headers: Headers) -> int | None:
    top = rows[: MAX_TITLE_ROWS + 1]
    return next((index for index, row in enumerate(top) if is_header(row, headers)), None)


def _apply_markup(xml: bytes, rows: list[list[str]], header: int, source: str) -> None:
    """Two kinds of cell look filled in a spreadsheet, and reach us blank."""
    from openpyxl.utils import range_boundaries

    if formula := _UNCOMPUTED.search(xml):
        raise CTBNError(
            f"{source}, cell {formula[1].decode()}: the formula has no saved value; open the "
            "workbook in a spreadsheet and save it again"
        )
    filled = 0
    for merged in _MERGED.finditer(xml):
        corners: Any = range_boundaries(merged[1].decode())
        left, top, _, bottom = corners
        if header + 1 < top <= len(rows) and left <= len(rows[top - 1]):
            for row in rows[top:bottom]:
                check_cells(filled := filled + left, source, MAX_SHEET_CELLS)
                row.extend([""] * (left - len(row)))
                row[left - 1] = rows[top - 1][left - 1]
