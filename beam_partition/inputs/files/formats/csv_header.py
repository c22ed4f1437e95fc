"""Finding a CSV file's header, which alone decides the delimiter and the columns."""

from __future__ import annotations

import contextlib
import itertools
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from beam_partition.inputs import fields
from beam_partition.inputs.files.formats.base import FileError, RowError, no_column
from beam_partition.inputs.files.formats.csv_syntax import LINE, Dialect, Record, record_at
from beam_partition.inputs.files.request import ReadRequest

# How far into a file its header is looked for. Both are round figures.
MAX_TITLE_LINES = 50
MAX_HEADER_BYTES = 1 << 20
DELIMITERS = ",\t;|"
_LINE_START = re.compile(r"\A|\r\n?|\n")
_NAME = re.compile(r"(?!\d)[\w .,()/%#:-]{0,64}")  # A cell that could be a column's name.
_IDENTIFIER = re.compile(r"(?!\d)[\w.]*")  # One that very likely is.


class HeaderInDoubt(FileError):
    """The line that has the columns' names may be a row of a table that starts above it."""


@dataclass(frozen=True)
class Header:
    dialect: Dialect
    width: int  # In cells.
    named_width: int  # Without the empty cells that a trailing delimiter makes.
    positions: list[int | None]  # For each requested column: its cell, or None if the file lacks it.
    end: int  # The bytes that the header and any title above it take.
    names: list[str]


def given_header(path: str, request: ReadRequest) -> Header:
    """The header that --columns gives a file with none."""
    delimiter = request.delimiter or ("\t" if re.search(r"\.(tsv|tab)(\.\w+)?$", path.lower()) else ",")
    return _header(list(request.columns), _dialect(delimiter, request), 0, request)


def find_header(block: bytes, request: ReadRequest, optional: Sequence[str]) -> Header:
    """The first line that has every requested name. No row below it has a say.

    It may lack the `optional` names, which the file's folders give. The very first line may also lack a key
    column, as in a file that is older than that column.
    """
    text = block[:MAX_HEADER_BYTES].decode(errors="surrogateescape")
    dialect, record = _header_line(text, request, optional)
    end = len(text[: record.end].encode(errors="surrogateescape"))
    return _header(record.cells, dialect, end, request)


def lacks(name: str, cells: list[str]) -> FileError:
    """The error for a first line without this name."""
    hint = fields.hint(name, cells)
    # The line is listed only if it is surely a header, with a name misspelt. Any other may be a row.
    if hint and all(map(_IDENTIFIER.fullmatch, cells)):
        return no_column(name, [cell for cell in cells if cell])
    return FileError(
        f"has no column {name!r}{hint} in its first line; give --columns if that is not a header"
    )


def _header_line(text: str, request: ReadRequest, optional: Sequence[str]) -> tuple[Dialect, Record]:
    """The header, in one search for all the ways in which the commas of --user may be meant."""
    spellings = filter(None, [request.names, request.user_as_typed and request.names_as_typed])
    wanted = [{fields.loose(name) for name in names if name not in optional} for names in spellings]
    found: tuple[Dialect, Record] | None = None
    for dialect, record in candidates(text, request):
        if found and record.line >= found[1].line + found[1].lines:
            break
        cells = set(map(fields.loose, record.cells))
        # The one that ends first wins, since an open quote in a title may run on into the rows.
        is_first = found is None or record.end < found[1].end
        if is_first and any(record.cells) and any(names <= cells for names in wanted):
            found = dialect, record
    if found is None:
        return _header_without_a_key(text, request, optional)
    for delimiter in request.delimiter or DELIMITERS:
        if _is_within_a_table(text, found, _dialect(delimiter, request), set().union(*wanted)):
            raise HeaderInDoubt(
                f"has the columns' names only in line {found[1].line}, below what looks like a table. "
                "Put an empty line above it if it is the header; or check the names, or give --columns"
            )
    return found


def _is_within_a_table(text: str, header: tuple[Dialect, Record], dialect: Dialect, names: set[str]) -> bool:
    """Whether the supposed header may be a row, or lie in a cell, of a table in this dialect.

    It may if a record above has its shape, and is either not set apart by an empty line or has one of the
    `names`. Refusing such a file keeps a row from becoming the header when the real one lacks a name.
    """
    *above, own = _records_through(text, header[1].line, dialect)
    if own.line < header[1].line and len(own.cells) > 1:
        return True
    if len(own.cells) == 1 and dialect != header[0]:
        return False
    adjacent = list(itertools.takewhile(lambda record: not record.is_blank, reversed(above)))
    named = [record for record in above if not names.isdisjoint(map(fields.loose, record.cells))]
    return any(
        len(record.cells) == len(own.cells)
        and _filled_width(record) >= _filled_width(own)
        and not record.cells[0].startswith("sep=")
        for record in (*adjacent, *named)
    )


def _records_through(text: str, last_line: int, dialect: Dialect) -> Iterator[Record]:
    """The records up to the one that holds this line. A line that follows no grammar is one cell."""
    position, line = 0, 1
    while line <= last_line:
        record = None
        with contextlib.suppress(RowError):
            record = record_at(text, position, dialect, line)
        if record is None:
            whole_line = LINE.match(text, position)
            assert whole_line
            record = Record(line, [whole_line[1]], whole_line.end())
        yield record
        position, line = record.end, line + record.lines


def _filled_width(record: Record) -> int:
    """The number of cells, without the empty ones that a spreadsheet pads a title with."""
    return max((i + 1 for i, cell in enumerate(record.cells) if cell), default=0)


def _header_without_a_key(text: str, request: ReadRequest, optional: Sequence[str]) -> tuple[Dialect, Record]:
    """The first line, if it has the user's columns, for a file in which no line has all the names."""
    filled = [(dialect, record) for dialect, record in candidates(text, request) if any(record.cells)]
    for dialect, record in filled:
        cells = record.cells
        if record.line > filled[0][1].line or not all(map(_NAME.fullmatch, cells)):
            continue
        is_whole = request.user_as_typed and all(fields.find(name, cells) for name in request.user_as_typed)
        users = [n for n in (request.user_as_typed if is_whole else request.user_names) if n not in optional]
        names = [*users, *(name for name in request.key_names if name not in optional)]
        lacking = [name for name in names if fields.find(name, cells) is None]
        if users and lacking[0] not in users:
            return dialect, record
        if len(lacking) < len(names):
            raise lacks(lacking[0], cells)
    raise FileError(
        f"has no header with the columns {', '.join(map(repr, request.names))} above its rows, in its first "
        f"{MAX_TITLE_LINES} lines; check the names and --delimiter, or give --columns if it has no header"
    )


def candidates(text: str, request: ReadRequest) -> Iterator[tuple[Dialect, Record]]:
    """Each of the first lines, as each delimiter would split it."""
    starts = itertools.islice(_LINE_START.finditer(text), MAX_TITLE_LINES)
    for line, start in enumerate(starts, 1):
        for delimiter in request.delimiter or DELIMITERS:
            dialect = _dialect(delimiter, request)
            try:
                record = record_at(text, start.end(), dialect, line)
            except RowError:
                continue  # A title follows no grammar.
            if record:
                yield dialect, record


def _dialect(delimiter: str, request: ReadRequest) -> Dialect:
    return Dialect(delimiter, request.quotes != "none", request.quotes == "backslash")


def _header(cells: list[str], dialect: Dialect, end: int, request: ReadRequest) -> Header:
    found = (fields.find(name, cells) for name in request.names)
    positions = [None if cell is None else cells.index(cell) for cell in found]
    named_width = 1 + max(i for i, cell in enumerate(cells) if cell or i in positions)
    return Header(dialect, len(cells), named_width, positions, end, cells)
