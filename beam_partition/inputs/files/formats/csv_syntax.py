"""The grammar of CSV, twice: exactly in Python, and by Arrow for the blocks where the two must agree.

A cell is quoted if its first character other than a space is a quote. Inside, a doubled quote is a quote, and
after the closing quote only spaces may come. Spaces around a cell are dropped, and those inside quotes kept.
In Spark's dialect, a backslash inside quotes also escapes a quote or a backslash.
Arrow's parser is more forgiving, and would let one row's stray quote swallow the rows of other users.
"""

from __future__ import annotations

import codecs
import functools
import re
import string
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from beam_partition.inputs.files.formats.base import RowError

QUOTE_ADVICE = "if quotes are ordinary characters in this file, give --no-quotes"
GOES_ON = "a quoted cell goes on after its closing quote"
LINE = re.compile(r"([^\r\n]*)(?:\r\n?|\n|\Z)")

_QUOTE = ord('"')
_SPACE = ord(" ")
_ODD_RUN = re.compile(r'"(?<!"")(?:"")*(?!")')  # An odd number of quotes in a row.
_ESCAPE_OR_QUOTE = re.compile(r'\\[\\"]|""?')
_LINE_END = re.compile(r"\r\n?|\n")


@dataclass(frozen=True)
class Dialect:
    delimiter: str
    quotes: bool  # Whether a cell may be quoted.
    backslashes: bool = False  # Whether a backslash escapes within quotes.


@dataclass(frozen=True)
class Record:
    """The cells of one row, which takes `lines` lines from the one numbered `line`."""

    line: int
    cells: list[str]
    end: int  # The offset in the text just past this record.
    lines: int = 1
    quoted: Collection[int] = ()  # The positions of the cells that were in quotes.

    @property
    def is_blank(self) -> bool:
        return not "".join(self.cells).strip(string.whitespace)

    def cell_or_null(self, position: int) -> str | None:
        """A cell's text, or None if it is empty and unquoted, which is how writers tell null from ""."""
        return self.cells[position] or ("" if position in self.quoted else None)


def records(text: str, dialect: Dialect, line: int) -> Iterator[Record]:
    """The records of `text`, whose first line has the number `line`, up to one whose quote is still open."""
    position = 0
    while position < len(text) and (record := record_at(text, position, dialect, line)):
        yield record
        position, line = record.end, line + record.lines


def record_at(text: str, position: int, dialect: Dialect, line: int) -> Record | None:
    """The record that starts at `position`, or None if a quote is still open at the end of the text.

    Raises RowError if text follows a closing quote.
    """
    whole_line = LINE.match(text, position)
    assert whole_line
    if not (dialect.quotes and '"' in whole_line[1]):
        cells = [cell.strip(" ") for cell in whole_line[1].split(dialect.delimiter)]
        return Record(line, cells, whole_line.end())
    start_pattern, end_pattern = _cell_patterns(dialect.delimiter)
    cells, quoted, first = [], set(), position
    while True:
        start = start_pattern.match(text, position)
        assert start
        if start["quotes"] is None:
            cells.append(start["bare"].rstrip(" "))
            position = start.end()
        elif closing := _closing_quote(text, start, dialect):
            quoted.add(len(cells))
            position = closing.end()
            inside = text[start.start("quotes") + 1 : position - 1]
            escaped = dialect.backslashes and "\\" in inside
            cells.append(
                _ESCAPE_OR_QUOTE.sub(lambda m: m[0][1], inside) if escaped else inside.replace('""', '"')
            )
        else:
            return None
        end = end_pattern.match(text, position)
        if end is None:
            raise RowError(line, GOES_ON)
        position = end.end()
        if end[1] != dialect.delimiter:
            return Record(line, cells, position, 1 + len(_LINE_END.findall(text, first, end.start())), quoted)


def ends_in_quotes(line: str, dialect: Dialect) -> bool:
    """Whether a line ends inside a quoted cell."""
    try:
        return record_at(line, 0, dialect, 1) is None
    except RowError:
        return False


def _closing_quote(text: str, start: re.Match[str], dialect: Dialect) -> re.Match[str] | None:
    if dialect.backslashes:
        marks = _ESCAPE_OR_QUOTE.finditer(text, start.start("quotes") + 1)
        return next((mark for mark in marks if mark[0] == '"'), None)
    # Quotes come in pairs inside a cell, so it ends with the first run that evens their number.
    return start if len(start["quotes"]) % 2 == 0 else _ODD_RUN.search(text, start.end())


@functools.cache
def _cell_patterns(delimiter: str) -> tuple[re.Pattern[str], re.Pattern[str]]:
    """The patterns for the start of a cell and for its end."""
    escaped = re.escape(delimiter)
    padding = "" if delimiter == " " else " *"
    start = re.compile(rf'{padding}(?:(?P<quotes>"+)|(?P<bare>[^\r\n{escaped}]*))')
    return start, re.compile(rf"{padding}({escaped}|\r\n?|\n|\Z)")


class RecordSkipper:
    """Finds where a record ends without keeping it, for one that is too long to read.

    `state` says where it is in the current cell:

    - "start": before any character but spaces;
    - "bare": in a cell with no quotes;
    - "quoted": inside quotes, or "escaped" just after a backslash there;
    - "closing": just after a quote that ends the cell unless another follows;
    - "closed": in the spaces after the closing quote;
    - "broken": text came after the closing quote, so the record ends with its line.
    """

    def __init__(self, dialect: Dialect) -> None:
        self.spans_lines = self.met_backslash_quote = False
        self._previous = b""
        self.state = "start"
        self._dialect = dialect
        self._delimiter = dialect.delimiter.encode()
        special = re.escape(self._delimiter) + rb'"\\\r\n'
        self._tokens = re.compile(rb"\r\n|[^%b]+|[%b]" % (special, special))

    @property
    def is_well_formed(self) -> bool:
        return self.state not in ("broken", "quoted", "escaped")

    def end_in(self, data: bytes) -> int | None:
        """The offset just past the record, if it ends in this next part of it."""
        for match in self._tokens.finditer(data):
            token, state = match[0], self.state
            self.met_backslash_quote |= (self._previous, token) == (b"\\", b'"')
            self._previous = token
            if state in ("quoted", "escaped"):
                self.spans_lines |= token[:1] in b"\r\n"
                self.state = self._inside_quotes(state, token)
            elif token[:1] in b"\r\n":
                return match.end()
            elif state != "broken":
                self.state = self._outside_quotes(state, token)
        return None

    def _inside_quotes(self, state: str, token: bytes) -> str:
        if state == "escaped":
            return "quoted"
        if token == b"\\" and self._dialect.backslashes:
            return "escaped"
        return "closing" if token == b'"' else "quoted"

    def _outside_quotes(self, state: str, token: bytes) -> str:
        if token == self._delimiter:
            return "start"
        if token == b'"' and self._dialect.quotes and state in ("start", "closing"):
            return "quoted"
        if not token.strip(b" "):
            return "closed" if state == "closing" else state
        return "bare" if state in ("start", "bare") else "broken"


def parse_regular(
    block: bytes, dialect: Dialect, width: int, positions: Sequence[int]
) -> tuple[list[pa.Array], int] | None:
    """Parses a block's whole records with Arrow, or returns None if that might differ from the grammar.

    Returns (the columns at `positions`, the bytes that the records take). Cells are as `Record.cell_or_null`
    gives them.
    """
    end = _end_of_regular_records(block, dialect)
    if end is None:
        return None
    if end == 0:
        return [pa.array([], pa.string()) for _ in positions], 0
    names = [str(position) for position in range(width)]
    wanted = sorted({names[position] for position in positions})
    try:
        table = pyarrow.csv.read_csv(
            pa.BufferReader(pa.py_buffer(block).slice(0, end)),
            pyarrow.csv.ReadOptions(column_names=names, use_threads=False, block_size=end + 1),
            pyarrow.csv.ParseOptions(
                delimiter=dialect.delimiter,
                quote_char='"' if dialect.quotes else False,
                newlines_in_values=dialect.quotes,
            ),
            pyarrow.csv.ConvertOptions(
                include_columns=wanted,
                column_types=dict.fromkeys(wanted, pa.string()),
                check_utf8=False,
                null_values=[""],
                strings_can_be_null=True,
                quoted_strings_can_be_null=False,
            ),
        )
    except pa.ArrowInvalid:
        return None
    columns = [table[names[position]].combine_chunks() for position in positions]
    return list(map(_trimmed, columns)) if b" " in block else columns, end


def _trimmed(column: pa.Array) -> pa.Array:
    trimmed = pc.ascii_trim(column, " ")
    only_spaces = pc.and_(pc.equal(trimmed, ""), pc.not_equal(column, ""))
    return pc.if_else(only_spaces, None, trimmed) if pc.any(only_spaces).as_py() else trimmed


def _end_of_regular_records(block: bytes, dialect: Dialect) -> int | None:
    """The offset past the last whole record, or None if the block has anything that Arrow reads wrongly."""
    # Arrow drops a leading byte-order mark, and some versions lose their place after a NUL.
    if block.startswith(codecs.BOM_UTF8) or b"\0" in block or dialect.backslashes and b"\\" in block:
        return None
    if not dialect.quotes or b'"' not in block:
        return len(block)
    data = np.frombuffer(b"\n" + block + b"\n", np.uint8)
    quotes = np.flatnonzero(data == _QUOTE)
    borders = np.zeros(256, bool)
    borders[list(f'{dialect.delimiter}\r\n"'.encode())] = True
    # Quotes open and close in turn. Each must have a delimiter, a line end or a quote on its outer side.
    for marks, outward in ((quotes[0::2], -1), (quotes[1::2], 1)):
        outside, inside = data[marks + outward], data[marks - outward]
        # Arrow does not say which cells were quoted, so trimming would take the spaces inside quotes too.
        if not borders[outside].all() or ((inside == _SPACE) & (outside != _QUOTE)).any():
            return None
    if len(quotes) % 2 == 0:
        return len(block)
    line_ends = np.flatnonzero((data == ord("\n")) | (data == ord("\r")))
    return int(line_ends[np.searchsorted(quotes, line_ends) % 2 == 0][-1])
