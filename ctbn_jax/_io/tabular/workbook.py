"""Excel workbooks. One is a zip of XML files, so its expansion is limited before it is parsed."""

import io
import warnings
import zipfile
from typing import Any
from xml.etree import ElementTree

import numpy as np

from ..._errors import CTBNError, index_of, quoted
from .frames import INSTALL, as_text
from .grid import (
    MAX_TITLE_ROWS,
    Coded,
    Grid,
    Headers,
    check_cells,
    code_texts,
    find_header,
    is_header,
)

MAX_EXPANDED_BYTES = 2**28
MAX_SHEET_CELLS = 2**24


def read_workbook(content: bytes, source: str, headers: Headers, sheet: str | None) -> Grid:
    try:
        import openpyxl
    except ImportError:
        raise CTBNError(f"{source}: xlsx files need openpyxl: {INSTALL}") from None
    try:
        archive = zipfile.ZipFile(io.BytesIO(content))
        is_stale = _check_archive(archive, source)
        with warnings.catch_warnings(action="ignore"):  # of styles and extensions that hold no data
            book = openpyxl.load_workbook(
                io.BytesIO(content), read_only=True, data_only=True, keep_links=False
            )
            chosen = _choose_sheet(book.worksheets, source, headers, sheet)
            if len(book.worksheets) > 1:
                source = f"{source}, sheet {quoted(chosen.title)}"
            rows = _rows(chosen, source)
        if not any(rows):
            raise CTBNError(f"{source}: the sheet is empty")
        header = find_header(rows[: MAX_TITLE_ROWS + 1], headers)
        unknown = _apply_markup(
            archive.open(chosen._worksheet_path), rows, header, is_stale, source
        )
    except CTBNError:
        raise
    except Exception as error:  # a damaged file can fail anywhere in zipfile, expat or openpyxl
        raise CTBNError(f"{source}: not a readable xlsx workbook: {quoted(error)}") from None
    kept = [index for index in range(header + 1, len(rows)) if any(rows[index])]

    def cells(index: int) -> Coded:
        if index in unknown:
            raise CTBNError(
                f"{source}, cell {unknown[index]}: the formula has no saved value; open the "
                "workbook in a spreadsheet and save it again"
            )
        return code_texts(rows[k][index] if index < len(rows[k]) else "" for k in kept)

    return Grid(source, rows[header], cells, lambda _: None, np.array(kept, int) + 1, "row")


def _check_archive(archive: zipfile.ZipFile, source: str) -> bool:
    """Whether the workbook says that its formulas need computing."""
    members = archive.infolist()
    if not (books := [member for member in members if member.filename.endswith("workbook.xml")]):
        raise CTBNError(f"{source}: this zip file is not an xlsx workbook; save it as xlsx or CSV")
    if sum(member.file_size for member in members) > MAX_EXPANDED_BYTES:
        limit = f"{MAX_EXPANDED_BYTES / 2**20:g} MiB"
        raise CTBNError(f"{source}: the workbook expands past the limit of {limit}; save it as CSV")
    for member in members:
        if member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
            raise CTBNError(f"{source}: the workbook is compressed as no spreadsheet does it")
        if b"<!ENTITY" in archive.open(member).read(member.file_size + 1).replace(b"\0", b""):
            raise CTBNError(f"{source}: the workbook defines XML entities; none is read")
    # openpyxl takes a missing flag for a true one.
    settings = ElementTree.parse(archive.open(books[0])).iterfind("{*}calcPr")
    return any(own.get("fullCalcOnLoad") in ("1", "true") for own in settings)


def _choose_sheet(sheets: list[Any], source: str, headers: Headers, name: str | None) -> Any:
    for sheet in sheets:
        sheet.reset_dimensions()  # some programs write a wrong size, which would cut rows off
    if name is not None:
        return sheets[index_of(name, [sheet.title for sheet in sheets], f"a sheet of {source}")]
    tops = ((sheet, _rows(sheet, source, MAX_TITLE_ROWS + 1)) for sheet in sheets)
    found = [sheet for sheet, top in tops if any(is_header(row, headers) for row in top)]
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


def _apply_markup(
    xml: Any, rows: list[list[str]], header: int, is_stale: bool, source: str
) -> dict[int, str]:
    """Fill in cells merged down a column, and find each column's first formula with no value."""
    from openpyxl.utils import range_boundaries

    unknown, filled = {}, 0
    for _, element in ElementTree.iterparse(xml):
        tag = element.tag.rpartition("}")[2]
        if tag == "row":
            element.clear()
        elif tag == "mergeCell" or (tag == "c" and element.find("{*}f") is not None):
            corners: Any = range_boundaries(element.get("ref") or element.get("r") or "A1")
            left, top, _, bottom = corners
            if not (header + 1 < top <= len(rows) and left <= len(rows[top - 1])):
                continue
            value = element.findtext("{*}v")  # XlsxWriter saves 0 for what it did not compute
            if (
                tag == "c"
                and element.get("t") != "str"
                and (not value or (is_stale and value == "0"))
            ):
                unknown.setdefault(left - 1, element.get("r"))
            for row in rows[top:bottom]:
                check_cells(filled := filled + left, source, MAX_SHEET_CELLS)
                row.extend([""] * (left - len(row)))
                row[left - 1] = rows[top - 1][left - 1]
    return unknown
