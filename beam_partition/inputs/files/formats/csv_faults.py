"""What is wrong with a CSV record, and whether the file can be read past it.

A bad record is Unreadable, and may be dropped. Where its end is in doubt the file is refused, because a
wrong guess would swallow other people's rows, or read one person's text as rows of many.
"""

from __future__ import annotations

import re
from dataclasses import replace

from beam_partition.inputs.files.formats import csv_syntax, lines
from beam_partition.inputs.files.formats.base import RowError
from beam_partition.inputs.files.formats.csv_header import Header
from beam_partition.inputs.files.formats.csv_syntax import QUOTE_ADVICE, Record
from beam_partition.inputs.files.request import ReadRequest
from beam_partition.inputs.names.values import Unreadable

BACKSLASH_QUOTE = '\\"'
BACKSLASHES = (
    "a backslash stands before a quote; if it escapes the quote, as Spark writes it, "
    "give --quotes backslash, or else --quotes double"
)
_SWALLOWS = (
    "a quoted cell runs on over lines that look like rows; "
    f"{QUOTE_ADVICE}, and if cells hold line breaks, --quotes double"
)
_UNDECODED = re.compile("[\udc80-\udcff]")


class RecordJudge:
    """Reads a file's records one at a time, and says what is wrong with each."""

    def __init__(self, header: Header, request: ReadRequest) -> None:
        self._header, self._is_headerless = header, bool(request.columns)
        self.guesses_quotes = request.quotes is None
        # Files with tabs or pipes are often written with no quoting, so a quote may be a user's own.
        self.distrusts_quotes = self.guesses_quotes and header.dialect.delimiter not in ",;"

    def next(
        self, text: str, start: int, line: int, is_last: bool
    ) -> tuple[Record, Unreadable | None] | None:
        """The record at `start` and its fault, or None if more of the file is needed to tell."""
        cause = "a quote is never closed"
        try:
            record = csv_syntax.record_at(text, start, self._header.dialect, line)
            if record is None and not is_last:
                return None
        except RowError as error:
            record, cause = None, error.cause
        if record is None:
            return self._broken(text, start, line), Unreadable(f"{cause}; {QUOTE_ADVICE}")
        raw = text[start : record.end]
        if self.guesses_quotes and BACKSLASH_QUOTE in raw:
            # The file may be in Spark's dialect. See whether the record would then end elsewhere.
            try:
                other = csv_syntax.record_at(
                    text, start, replace(self._header.dialect, backslashes=True), line
                )
                if other is None and not is_last:
                    return None
            except RowError:
                other = None
            if not self._fits(record) or other and other.end != record.end and self._fits(other):
                raise RowError(line, BACKSLASHES)
        return record, self._fault(record, raw)

    def _broken(self, text: str, start: int, line: int) -> Record:
        """A record for just the first line of one with broken quotes, unless the file must be refused.

        No writer that escapes its quotes makes such a record, so the next line is taken as the next row.
        """
        first_line = csv_syntax.LINE.match(text, start)
        assert first_line
        if self.guesses_quotes:
            if BACKSLASH_QUOTE in text[start : text.find('"', first_line.end()) + 1 or first_line.end()]:
                raise RowError(line, BACKSLASHES)
        elif first_line.end() < len(text) and csv_syntax.ends_in_quotes(first_line[1], self._header.dialect):
            raise RowError(
                line, f"a quoted cell is never properly closed: the file may be cut short; {QUOTE_ADVICE}"
            )
        return Record(line, [], first_line.end())

    def _fits(self, record: Record) -> bool:
        """Whether a record has a cell for each named column, and only empty ones past the header's."""
        return len(record.cells) >= self._header.named_width and not any(record.cells[self._header.width :])

    def _fault(self, record: Record, raw: str) -> Unreadable | None:
        fits = self._fits(record)
        if record.lines > 1 and (self.distrusts_quotes or not fits) and self._looks_like_rows(raw):
            raise RowError(record.line, _SWALLOWS)
        limit = lines.MAX_LINE_BYTES
        # A character takes at most 4 bytes, so most rows need not be encoded to be measured.
        if 4 * len(raw) > limit and len(raw.rstrip("\r\n").encode(errors="surrogateescape")) > limit:
            return Unreadable(f"the row {lines.TOO_LONG}")
        if not raw.isascii() and _UNDECODED.search(raw):
            return lines.WRONG_ENCODING
        if fits or record.is_blank:
            return None
        if self._is_headerless and len(record.cells) == 1:
            return Unreadable(
                "the row has fewer cells than --columns names; give --delimiter, if not a comma"
            )
        amount = "fewer" if len(record.cells) < self._header.named_width else "more"
        return Unreadable(
            f"the row has {amount} cells than the header; "
            "a cell that holds the delimiter or a line break must be in quotes"
        )

    def _looks_like_rows(self, raw: str) -> bool:
        """Whether a record of several lines could as well be several rows."""
        header, physical = self._header, re.split(r"\r\n?|\n", raw.rstrip("\r\n"))
        whole = [line.count(header.dialect.delimiter) + 1 >= header.named_width for line in physical]
        return any(whole[1:-1]) or whole[0] and whole[-1]
