"""The reader for CSV and TSV. Every cell is text.

The grammar in csv_syntax.py defines how a file is read. Arrow's faster parser gets only the blocks where it
must give the same result, so that one odd row cannot change how the rows beside it are read.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable, Generator, Iterator
from dataclasses import replace
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc

from beam_partition.inputs import fields
from beam_partition.inputs.files.formats import csv_header, csv_syntax, lines
from beam_partition.inputs.files.formats.base import Columns, RowError, no_column
from beam_partition.inputs.files.formats.csv_faults import BACKSLASH_QUOTE, BACKSLASHES, RecordJudge
from beam_partition.inputs.files.formats.csv_header import Header
from beam_partition.inputs.files.formats.csv_syntax import QUOTE_ADVICE, Record
from beam_partition.inputs.files.formats.lines import Block, TextReader
from beam_partition.inputs.names.values import Unreadable
from beam_partition.inputs.reshaping import Rows


class CsvFile(TextReader):
    suffixes = (".csv", ".tsv", ".tab", ".psv", ".txt")
    _header: Header

    @property
    def starts_with_data(self) -> bool:
        return bool(self.request.columns)

    @property
    def can_be_cut(self) -> bool:
        # From the middle of a file nobody can tell whether a line break is inside quotes.
        return self.request.quotes == "none" and super().can_be_cut

    def has_nulls(self, is_user: bool) -> bool:
        """Whether an empty cell with no quotes is null, and not the empty text.

        It matters for a user of several parts, who is missing if one is null, but not if one is blank.
        """
        return is_user and len(self.request.user_names) > 1

    def is_row(self, record: Record) -> bool:
        """Whether a well-formed record is a row of data, and not one to skip."""
        return not record.is_blank

    def has(self, name: str) -> bool | None:
        if self._take_header(self.blocks(self.piece)) is None:
            return None
        return fields.find(name, self._header.names) is not None or self.constant(name) is not None

    def columns(self) -> Columns | None:
        if self._take_header(self.blocks(self.piece)) is None:
            return None
        error = no_column if self.request.columns else csv_header.lacks
        found = zip(self.request.names, self._header.positions, strict=True)
        lacking = [name for name, position in found if position is None and self.constant(name) is None]
        return self.text_columns({name: error(name, self._header.names) for name in lacking})

    def read(self) -> Iterator[Rows]:
        blocks = self.blocks(replace(self.piece, start=0))
        if (first := self._take_header(blocks)) is None:
            return
        blocks = self.blocks(self.piece) if self.piece.start else itertools.chain([first], blocks)
        unfinished = Block(1, b"")  # A record whose quote is still open.
        for block in blocks:
            is_long = block.is_fragment or len(unfinished.data) > lines.MAX_LINE_BYTES
            if unfinished.data:
                block = block._replace(line=unfinished.line, data=unfinished.data + block.data)
            if is_long:
                block = yield from self._skip_record(block, blocks)
            unfinished = yield from self._parse(block, is_last=False)
        yield from self._parse(unfinished, is_last=True)

    def _take_header(self, blocks: Iterator[Block]) -> Block | None:
        """Finds the header, and gives what is left of its block. None for a file with nothing in it."""
        optional = [name for name in self.request.possible_names if self.constant(name) is not None]
        for block in blocks:
            if self.request.columns:
                self._header = csv_header.given_header(self.piece.path, self.request)
                return block
            if not block.data.isspace():
                self._header = csv_header.find_header(block.data, self.request, optional)
                return _after(block, self._header.end)
        return None

    def _parse(self, block: Block, is_last: bool) -> Generator[Rows, None, Block]:
        """Yields the rows of a block's whole records, and returns the unfinished record at its end."""
        by_arrow = None if is_last else self._by_arrow(block)
        rows, end = by_arrow or self._by_grammar(block, is_last)
        if end:
            yield rows
        return _after(block, end) if end < len(block.data) else Block(1, b"")

    def _by_arrow(self, block: Block) -> tuple[Rows, int] | None:
        """(rows, bytes that they take), or None if Arrow might read this block unlike the grammar."""
        header, data = self._header, block.data
        positions = [position for position in header.positions if position is not None]
        if not positions or len(data) > lines.MAX_LINE_BYTES or not lines.is_utf8(data):
            return None
        if (parsed := csv_syntax.parse_regular(data, header.dialect, header.width, positions)) is None:
            return None
        columns, end = parsed
        # An empty first cell may belong to a blank row, which is skipped. Telling needs all the row's cells.
        if pc.any(pc.equal(pc.ascii_trim_whitespace(columns[0]).fill_null(""), "")).as_py():
            return None
        if self._judge.guesses_quotes and BACKSLASH_QUOTE.encode() in data:
            return None
        if self._judge.distrusts_quotes and b'"' in data and len(columns[0]) != len(data[:end].splitlines()):
            return None

        def number_of(row: int) -> int:
            # Arrow skips only the lines with no character at all.
            text = data.decode()
            start, numbers = 0, []
            for record in csv_syntax.records(text, header.dialect, block.line):
                if text[start] not in "\r\n":
                    numbers.append(record.line)
                start = record.end
            return numbers[row]

        return self._with_constants(columns, len(columns[0]), number_of), end

    def _by_grammar(self, block: Block, is_last: bool) -> tuple[Rows, int]:
        """(rows, bytes that they take). A bad record gives a row whose first column is Unreadable."""
        text = block.data.decode(errors="surrogateescape")
        positions = [position for position in self._header.positions if position is not None]
        cells: list[Any] = []
        numbers: list[int] = []
        faults, start, line = {}, 0, block.line
        judge = self._judge
        while start < len(text) and (found := judge.next(text, start, line, is_last)):
            record, fault = found
            if fault:
                faults[len(numbers)] = fault
            if fault or self.is_row(record):
                cells += [None if fault else record.cell_or_null(position) for position in positions]
                numbers.append(line)
            start, line = record.end, line + record.lines
        columns = [cells[i :: len(positions)] for i in range(len(positions))]
        rows = self._with_constants(columns, len(numbers), numbers.__getitem__)
        if faults:
            parts: list[Any] = [*rows.users, *rows.keys]
            values = parts[0] if isinstance(parts[0], list) else parts[0].to_pylist()
            parts[0] = [faults.get(row, value) for row, value in enumerate(values)]
            rows = self.rows(parts, numbers.__getitem__)
        return rows, len(block.data) - len(text[start:].encode(errors="surrogateescape"))

    def _skip_record(self, first: Block, blocks: Iterator[Block]) -> Generator[Rows, None, Block]:
        """Passes over a record that is too long, and returns what follows it in its last block."""
        long_cell = f"a quoted cell {lines.TOO_LONG}"
        skipper = csv_syntax.RecordSkipper(self._header.dialect)
        fault = lines.LONG_LINE if first.is_fragment else Unreadable(f"{long_cell}; {QUOTE_ADVICE}")
        yield self.rows([[fault]] * len(self.request.names), lambda _: first.line)
        for block in itertools.chain([first], blocks):
            if (end := skipper.end_in(block.data)) is not None:
                break
        if self._judge.guesses_quotes and skipper.met_backslash_quote:
            raise RowError(first.line, BACKSLASHES)
        if skipper.spans_lines and (not skipper.is_well_formed or self._judge.distrusts_quotes):
            raise RowError(first.line, f"{long_cell}, and may hide other rows; {QUOTE_ADVICE}")
        return _after(block, len(block.data) if end is None else end)

    @property
    def _judge(self) -> RecordJudge:
        return RecordJudge(self._header, self.request)

    def _with_constants(self, found: list[Any], count: int, number_of: Callable[[int], int]) -> Rows:
        """`count` rows, from the columns `found` in the file. Any other is a folder's value, or null."""
        in_file = iter(found)
        columns = [
            pa.repeat(self.constant(name), count) if position is None else next(in_file)
            for name, position in zip(self.request.names, self._header.positions, strict=True)
        ]
        users = len(self.request.user_names)
        for i, position in enumerate(self._header.positions):
            if position is not None and not self.has_nulls(is_user=i < users):
                columns[i] = _without_nulls(columns[i])
        return self.rows(columns, number_of)


def _without_nulls(cells: Any) -> Any:
    return [cell or "" for cell in cells] if isinstance(cells, list) else cells.fill_null("")


def _after(block: Block, offset: int) -> Block:
    """The rest of a block, from this byte on."""
    return Block(
        block.line + lines.count_lines(block.data[:offset]),
        block.data[offset:],
        block.is_fragment and offset < len(block.data),
    )
