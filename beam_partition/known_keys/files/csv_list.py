"""The reader for known keys in CSV.

Unlike in the data, a cell may be null or have an apostrophe that guards against formulas, and an empty row
may be a key.
"""

from __future__ import annotations

import itertools
import re
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc

from beam_partition.inputs import fields
from beam_partition.inputs.files.formats import csv_header, lines, suffix_of
from beam_partition.inputs.files.formats.base import Columns, FileError, RowError, no_column
from beam_partition.inputs.files.formats.csv import CsvFile
from beam_partition.inputs.files.formats.csv_header import Header
from beam_partition.inputs.files.formats.csv_syntax import Record
from beam_partition.inputs.files.formats.lines import Block
from beam_partition.inputs.files.request import Piece, ReadRequest
from beam_partition.inputs.names import arrow_types
from beam_partition.inputs.reshaping import Rows
from beam_partition.known_keys.files import shard_files
from beam_partition.known_keys.files.file_columns import FileColumns
from beam_partition.known_keys.key_columns import is_among
from beam_partition.outputs import formats, keys

_NAME = re.compile(r"\W*[^\W\d].*")  # A cell that could be a column's name.
_IDENTIFIER = re.compile(r"[^\W\d][\w.]*")  # One that very likely is.
_MAY_BE_GUARDED = r"(^|[;\t\r\n])'"
_EMPTY_ROW = "the row is empty; delete it, or move it to the end if it is the key whose parts are all null"
_NULL_OR_EMPTY = (
    'its only key is "", which an output writes for null and for the empty text alike; '
    "give that key in a .txt file, as \\N or as an empty line"
)


class KnownCsv(CsvFile):
    """`columns` must be called before `read`, since it finds the key's columns."""

    def __init__(self, piece: Piece, request: ReadRequest, key: FileColumns, raw_csv: bool) -> None:
        is_csv = suffix_of(piece.path) == ".csv"
        super().__init__(piece, replace(request, quotes="double" if is_csv else None))
        self._key = key
        self._is_guarded = is_csv and not raw_csv
        self._is_raw = is_csv and raw_csv
        # What an empty row means depends on its place, which is known at the end of the file.
        self._empty_rows: list[int] = []
        self._header_line = 0
        self._last_line = 0  # The last that is not empty.
        self._blank_lines = 0  # How many follow it.

    def has_nulls(self, is_user: bool) -> bool:
        return True

    def is_row(self, record: Record) -> bool:
        width = self._header.width
        is_alone = width == 1 and record.cells == [""] and bool(record.quoted)
        is_all_null = 1 < width == len(record.cells) and not (any(record.cells) or record.quoted)
        if is_alone or is_all_null and width <= len(self._key.names):
            self._empty_rows.append(record.line)
            return False
        return bool(record.quoted) or not record.is_blank

    def columns(self) -> Columns | None:
        first = next((block for block in self.blocks(self.piece) if not block.data.isspace()), None)
        if first is None:
            return None
        head = first.data[: csv_header.MAX_HEADER_BYTES]
        self.request = self._request_for(head)
        header = self._header_in(head)
        self._header_line = first.line + len(head[: header.end].splitlines()) - 1
        return self.text_columns({})

    def read(self) -> Iterator[Rows]:
        for rows in super().read():
            yield replace(rows, keys=list(map(_unguarded, rows.keys))) if self._is_guarded else rows
        if cells := self._empty_keys():
            columns = [cells for position in self._header.positions if position is not None]
            yield self._with_constants(columns, len(cells), lambda _: self._last_line)

    def blocks(self, piece: Piece) -> Iterator[Block]:
        self._last_line = self._blank_lines = 0
        for block in super().blocks(piece):
            if filled := block.data.rstrip(b"\r\n"):
                self._last_line = block.line + lines.count_lines(filled)
            self._blank_lines = block.line + lines.count_lines(block.data) - 1 - self._last_line
            yield block

    def _empty_keys(self) -> list[str | None]:
        """The keys that the file's empty rows stand for: the empty text, null, both or neither.

        An output is sorted, with the empty text first and null last. See `_csv_lines` in outputs/formats.py.
        """
        is_first = self._header_line + 1 in self._empty_rows
        is_last = self._last_line in self._empty_rows
        earlier = [line for line in self._empty_rows if line != self._last_line]
        if self._header.width > 1:
            if earlier:
                raise RowError(earlier[0], _EMPTY_ROW)
            return [None] if is_last else []
        if self._blank_lines == 1 and (self._is_raw or is_first):  # Null was written as an empty line.
            return ["", None] if self._empty_rows else [None]
        if not self._is_guarded:
            return [""] if self._empty_rows else []
        if is_first and is_last and not earlier:
            return [self._only_key()]
        found: list[str | None] = [""] if earlier else []
        return [*found, None] if is_last else found

    def _only_key(self) -> str | None:
        """What "" means as a file's only row. The key's type or the shard's number may tell."""
        kind = self._key.data.key_schema.types[0]
        if not (arrow_types.is_text(kind) or arrow_types.is_bytes(kind)):
            return None
        shard, shards = shard_files.shard_of_file(self.piece.path)
        fitting = [key for key in ("", None) if keys.shard_of_key(key, shards, counted=False) == shard]
        if len(fitting) != 1:
            raise RowError(self._last_line, _NULL_OR_EMPTY)
        return fitting[0]

    def _request_for(self, head: bytes) -> ReadRequest:
        """The request, with the delimiter and the key's columns as the header in `head` spells them."""
        filled = [
            (dialect.delimiter, record)
            for dialect, record in csv_header.candidates(head.decode(errors="surrogateescape"), self.request)
            if (any(record.cells) or record.quoted) and not record.cells[0].startswith("sep=")
        ]
        firsts = [(delimiter, record) for delimiter, record in filled if record.line == filled[0][1].line]
        for delimiter, record in firsts:
            self._check_header(record.cells)
            spelled = {name: self._spelling(name, record.cells) for name in self._key.names}
            if any(spelled.values()) and all(spelled[n] or self._key.is_in_folders(n) for n in spelled):
                names = tuple(cell or name for name, cell in spelled.items())
                return replace(self.request, keys=names, delimiter=delimiter)
        if not firsts:
            return self.request
        delimiter, record = max(firsts, key=lambda first: len(first[1].cells))
        cells = [cell for cell in record.cells if cell]
        below = {other.line - record.line for _, other in filled} - {0}
        is_title = below and record.lines not in below  # An empty line sets it apart.
        may_be_header = not is_title and self._key.may_be_renamed(cells) and _NAME.fullmatch(cells[0])
        if self._has_title(head, bool(may_be_header and _IDENTIFIER.fullmatch(cells[0]))):
            return self.request
        if may_be_header:
            return replace(self.request, keys=self._key.renamed(cells[0]), delimiter=delimiter)
        lacking = next(name for name in self._key.names if not self._spelling(name, cells))
        if all(map(_IDENTIFIER.fullmatch, cells)) and fields.hint(lacking, cells):
            raise no_column(lacking, cells)
        raise FileError(
            f"has no header with the column {lacking!r}; add one, or name a list with no header .txt"
        )

    def _has_title(self, head: bytes, starts_with_a_name: bool) -> bool:
        """Whether the first line is a title, with the header further down."""
        try:
            header = self._header_in(head)
        except csv_header.HeaderInDoubt:
            if starts_with_a_name:
                return False  # The key's name is just one of the keys.
            raise FileError(
                "has the key's name below lines that may be keys; "
                "make it the first line, or put an empty line above it"
            ) from None
        except FileError:
            return False
        self._check_header(header.names)
        return not (header.width == 1 and starts_with_a_name)

    def _header_in(self, head: bytes) -> Header:
        optional = [name for name in self.request.names if self._key.is_in_folders(name)]
        return csv_header.find_header(head, self.request, optional)

    def _spelling(self, name: str, cells: list[str]) -> str | None:
        """The header's cell for this name, which may be guarded, or None."""
        plain = {formats.unguarded(cell): cell for cell in cells}
        if name in plain and (self._is_guarded or name not in cells):
            return plain[name]
        own = fields.find(name, cells) or plain.get(fields.find(name, plain) or "")
        return own or fields.find(fields.identifier(name), cells)

    def _check_header(self, cells: list[str]) -> None:
        names = list(itertools.chain(cells, map(formats.unguarded, cells)))
        self._key.check_public(lambda name: is_among(name, names))
        self._key.check_grouping(lambda name: is_among(name, names))


def _unguarded(cells: Any) -> Any:
    if isinstance(cells, list):
        return [formats.unguarded(cell) if isinstance(cell, str) and "'" in cell else cell for cell in cells]
    chosen = pc.match_substring_regex(cells.cast(pa.string()), _MAY_BE_GUARDED).fill_null(False)
    if not pc.any(chosen).as_py():
        return cells
    texts = pa.array(list(map(formats.unguarded, cells.filter(chosen).to_pylist())), cells.type)
    return pc.replace_with_mask(cells, chosen, texts)
