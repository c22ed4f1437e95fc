"""Known keys in a .txt file: one a line, with tabs between its parts and any count, and with escapes."""

from __future__ import annotations

import re
from collections.abc import Iterator

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from beam_partition.inputs import fields
from beam_partition.inputs.files.formats import lines
from beam_partition.inputs.files.formats.base import Columns, FileError, RowError
from beam_partition.inputs.files.formats.lines import Block, TextReader
from beam_partition.inputs.files.request import Piece, ReadRequest
from beam_partition.inputs.reshaping import Rows
from beam_partition.kernels.arrays import Integers
from beam_partition.known_keys.files.file_columns import FileColumns
from beam_partition.known_keys.key_columns import is_among, is_count
from beam_partition.outputs import formats
from beam_partition.plurals import several

_BAD_ESCAPE = "a backslash begins no escape; write \\\\ for a backslash"
_COUNT_AND_INTERVAL = re.compile(rb"\t-?[0-9]+\t[0-9]+\t([0-9]+|\\N)\Z")
_CONTROL = r"[\x00-\x08\x0b-\x1f]"
# The first line of a report in text form.
_REPORT = re.compile(rb"\w+ \(beam-partition \d\S*\)\Z")


class KnownTxt(TextReader):
    """`columns` must be called before `read`, since it finds whether lines end in a count."""

    starts_with_data = True

    def __init__(self, piece: Piece, request: ReadRequest, key: FileColumns) -> None:
        super().__init__(piece, request)
        self._key = key
        self._width = len(key.names)  # More if the first line has a count, or that and its interval.
        self._has_header = False

    def has(self, name: str) -> None:
        return None

    def columns(self) -> Columns:
        starts = (re.search(rb"[^\r\n]+", block.data) for block in self.blocks(self.piece.whole))
        first = next((match[0] for match in starts if match), b"")
        if _REPORT.match(first):
            raise FileError("is a report, not a list of keys; name the output itself")
        # Data may be in a .txt file too, and then has a header.
        cells = [cell.strip('"') for cell in re.split(r"[,\t;|]", first.decode(errors="replace"))]
        names_the_key = all(is_among(name, cells) for name in self._key.data.request.key_names)
        self._key.check_public(lambda name: names_the_key and is_among(name, cells))
        *parts, last = first.decode(errors="replace").split("\t")
        if len(parts) == len(self._key.names):
            has_count = bool(re.fullmatch(r"-?[0-9]+", last))
            # A line with one cell too many and no count is no key, so it can only be a header.
            is_named = list(map(fields.loose, parts)) == list(map(fields.loose, self._key.names))
            self._has_header = not has_count and (is_named or len(parts) == 1 and is_count(last))
            if self._has_header and not is_named:
                self._key.renamed(parts[0])
            self._width += has_count or self._has_header
        elif len(parts) == len(self._key.names) + 2 and _COUNT_AND_INTERVAL.search(first):
            self._width += 3
        return self.text_columns({})

    def read(self) -> Iterator[Rows]:
        return map(self._rows, self.blocks(self.piece))

    def _encoding_of(self, head: bytes) -> tuple[bytes, str]:
        # A key may begin with "ORC", as an ORC file does. A real one is refused for its control characters.
        return (b"", "utf-8") if head.startswith(b"ORC") else super()._encoding_of(head)

    def _rows(self, block: Block) -> Rows:
        texts = _lines_of(block)
        is_key = pc.binary_length(texts).to_numpy() > 0
        # Outputs are sorted, so the empty key is their first line. Any other empty line is only a gap.
        is_key[0] |= self._width == 1 and self.piece.start == 0 and block.line == 1
        if self._has_header and self.piece.start == 0 and block.line == 1:
            is_key[is_key.argmax()] = False
        texts, numbers = texts.filter(pa.array(is_key)), block.line + np.flatnonzero(is_key)
        cells, parts = pc.split_pattern(texts, "\t"), len(self._key.names)
        wanted = f"the key has {several(parts, 'part')}"
        if self._width > parts:
            wanted += " and the first line also a count"
        _refuse(
            pc.not_equal(pc.list_value_length(cells), self._width),
            numbers,
            f"{wanted}, so a line must have {several(self._width - 1, 'tab')}; "
            "write \\t for a tab within a key, or if the file is a table with a header, name it .tsv",
        )
        _refuse(
            pc.match_substring_regex(texts, _CONTROL),
            numbers,
            "the line has a control character; save the file as UTF-8 text, or write it as \\uXXXX",
        )
        if self._width > parts:
            is_count = pc.match_substring_regex(pc.list_element(cells, parts), "^-?[0-9]+$")
            _refuse(pc.invert(is_count), numbers, f"{wanted}, but this line does not end in a count")
        columns = [_unescaped(pc.list_element(cells, part), numbers) for part in range(parts)]
        return self.rows(columns, lambda row: int(numbers[row]))


def _lines_of(block: Block) -> pa.Array:
    if block.is_fragment:
        raise RowError(block.line, lines.LONG_LINE.cause)
    try:
        text = block.data.decode()
    except UnicodeDecodeError as error:
        line = block.line + lines.count_lines(block.data[: error.start])
        raise RowError(line, lines.WRONG_ENCODING.cause) from None
    text = text.replace("\r\n", "\n").replace("\r", "\n").removesuffix("\n")
    return pc.split_pattern(pa.array([text], pa.large_string()), "\n").flatten()


def _unescaped(cells: pa.Array, numbers: Integers) -> pa.Array:
    has_escape = pc.match_substring(cells, "\\")
    texts = []
    for row in np.flatnonzero(has_escape.to_numpy(zero_copy_only=False)):
        try:
            texts.append(formats.unescaped(cells[row].as_py()))
        except KeyError:
            raise RowError(int(numbers[row]), _BAD_ESCAPE) from None
    return pc.replace_with_mask(cells, has_escape, pa.array(texts, cells.type)) if texts else cells


def _refuse(is_bad: pa.Array, numbers: Integers, cause: str) -> None:
    """Raises RowError at the first bad row, if there is one. `numbers` has each row's line number."""
    if (row := pc.index(is_bad, True).as_py()) >= 0:
        raise RowError(int(numbers[row]), cause)
