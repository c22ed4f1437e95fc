"""A text file as blocks of whole lines in UTF-8, whatever its compression, encoding and line ends."""

from __future__ import annotations

import codecs
import re
from collections.abc import Iterator
from dataclasses import replace
from typing import BinaryIO, NamedTuple

from beam_partition.inputs.files import storage
from beam_partition.inputs.files.formats import compression, first_bytes
from beam_partition.inputs.files.formats.base import FileError, Reader
from beam_partition.inputs.files.request import Piece
from beam_partition.inputs.names.values import Unreadable

# Both are round figures that bound a reader's memory.
BLOCK_BYTES = 4 << 20  # Read and parsed at a time.
MAX_LINE_BYTES = 16 << 20  # A longer line is a bad row.
TOO_LONG = f"is longer than the limit of {MAX_LINE_BYTES >> 20} MiB"
LONG_LINE = Unreadable(f"the line {TOO_LONG}")
WRONG_ENCODING = Unreadable(
    "the text is not in the expected encoding (UTF-8 by default); "
    "name the right one, such as --encoding cp1252"
)
LINE_END = re.compile(rb"\r\n?|\n")

# UTF-32 comes first, because its little-endian mark begins with that of UTF-16.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32-le",
    codecs.BOM_UTF32_BE: "utf-32-be",
    codecs.BOM_UTF16_LE: "utf-16-le",
    codecs.BOM_UTF16_BE: "utf-16-be",
    codecs.BOM_UTF8: "utf-8",
}

# Undecodable bytes become invalid UTF-8, so that one check finds them, where the line is known.
_KEEP_INVALID = "beam_partition.keep_invalid"
codecs.register_error(_KEEP_INVALID, lambda error: ("\udcff", error.end))


class Block(NamedTuple):
    """Whole lines, or if `is_fragment` a part of one that is too long. They may not be valid UTF-8.

    This is unrelated to the blocks of pairs in kernels/ and engine/.
    """

    line: int  # The number of the first line, counted from 1 in the piece.
    data: bytes
    is_fragment: bool = False


class TextReader(Reader):
    """The base of the readers of text formats."""

    @property
    def starts_with_data(self) -> bool:
        """Whether the file's first bytes are somebody's row, and so must not decide how it is read."""
        return False

    @property
    def can_be_cut(self) -> bool:
        return not compression.SUFFIX.search(self.piece.path.lower())

    def place(self, number: int) -> str:
        return f"{self.piece.label}, line {self._lines_before() + number}"

    def blocks(self, piece: Piece) -> Iterator[Block]:
        """The lines of a piece, about BLOCK_BYTES at a time."""
        line, rest, in_long_line = 1, b"", False
        for chunk in self._utf8_chunks(piece):
            data = rest + chunk
            # A carriage return at the very end may be half of a Windows line end.
            usable = len(data) - data.endswith(b"\r")
            first_end = LINE_END.search(data, 0, usable) if in_long_line or usable > MAX_LINE_BYTES else None
            if in_long_line or (first_end.start() if first_end else usable) > MAX_LINE_BYTES:
                end, in_long_line = first_end.end() if first_end else usable, first_end is None
                yield Block(line, data[:end], is_fragment=True)
                line, data = line + (not in_long_line), data[end:]
            end = max(data.rfind(b"\n"), data.rfind(b"\r", 0, -1)) + 1
            block, rest = data[:end], data[end:]
            if block:
                yield Block(line, block)
                line += count_lines(block)
        if rest:
            yield Block(line, rest, in_long_line)

    def _lines_before(self) -> int:
        """How many lines earlier pieces hold. It reads them all, so it is for error messages only."""
        if not self.piece.start:
            return 0
        total, last = 0, b""
        for chunk in self._utf8_chunks(replace(self.piece, start=0, stop=self.piece.start)):
            total += count_lines(last + chunk) - count_lines(last)
            last = chunk[-1:]
        return total

    def _utf8_chunks(self, piece: Piece) -> Iterator[bytes]:
        """The piece's text, decompressed and in UTF-8, in chunks that may end within a line."""
        with storage.open_bytes(piece.path) as file:
            head = file.read(first_bytes.HEAD_BYTES)
            file.seek(0)
            codec = compression.codec_of(head)
            # Some signatures are plain ASCII, and all are text in a code page, so a first row can look like
            # one. One user must not decide how the file is read, so the suffix then has to agree.
            could_be_a_row = self._named_encoding != "utf-8" or _starts_like_utf8(head)
            if self.starts_with_data and could_be_a_row and not compression.SUFFIX.search(piece.path.lower()):
                codec = None
            if codec is None and (found := self._encoding_of(head))[1] == "utf-8":
                yield from _range(file, piece, len(found[0]))
            elif piece.start == 0:
                # Such a file cannot be entered in the middle, so its first piece reads all of it.
                plain = compression.chunks_of(file, BLOCK_BYTES)
                # Chunks stay short, or a line that is too long could hide in one behind a short line.
                for data in self._transcoded(compression.decompressed(codec, file) if codec else plain):
                    yield from (data[at : at + BLOCK_BYTES] for at in range(0, len(data), BLOCK_BYTES))

    @property
    def _named_encoding(self) -> str:
        return codecs.lookup(self.request.encoding or "utf-8").name.removesuffix("-sig")

    def _encoding_of(self, head: bytes) -> tuple[bytes, str]:
        """The byte-order mark to skip, and the encoding."""
        named = self._named_encoding
        # If the first bytes are a user's row, they must not override --encoding.
        is_settled = self.starts_with_data and self.request.encoding is not None
        if not is_settled and (other := first_bytes.advice_if_not(self.piece.format, head)):
            raise FileError(other)
        for mark, encoding in _MARKS.items():
            if head.startswith(mark) and (not is_settled or encoding.startswith(named)):
                return mark, encoding
        if named in ("utf-16", "utf-32") or (named == "utf-8" and b"\0" in head[:2] and not is_settled):
            raise FileError(
                "has no byte-order mark, and does not begin like UTF-8; "
                "name its encoding, such as --encoding utf-16-le"
            )
        return b"", named

    def _transcoded(self, chunks: Iterator[bytes]) -> Iterator[bytes]:
        if not (first := next(chunks, b"")):
            return
        mark, encoding = self._encoding_of(first)
        if encoding == "utf-8":
            yield first[len(mark) :]
            yield from chunks
            return
        decoder = codecs.getincrementaldecoder(encoding)(_KEEP_INVALID)
        yield decoder.decode(first[len(mark) :]).encode(errors="surrogatepass")
        for chunk in chunks:
            yield decoder.decode(chunk).encode(errors="surrogatepass")
        yield decoder.decode(b"", final=True).encode(errors="surrogatepass")


def count_lines(block: bytes) -> int:
    """The number of line ends: LF, CRLF or CR."""
    lone_returns = block.count(b"\r") - block.count(b"\r\n") if b"\r" in block else 0
    return block.count(b"\n") + lone_returns


def is_utf8(data: bytes) -> bool:
    try:
        return data.isascii() or bool(data.decode())
    except UnicodeDecodeError:
        return False


def _starts_like_utf8(head: bytes) -> bool:
    try:
        codecs.getincrementaldecoder("utf-8")().decode(head)
    except UnicodeDecodeError:
        return False
    return True


def _range(file: BinaryIO, piece: Piece, mark_bytes: int) -> Iterator[bytes]:
    """The bytes from the first line that starts in the piece to the end of the last one that does."""
    position = piece.start - 1 if piece.start else mark_bytes
    file.seek(position)
    started = piece.start == 0
    for chunk in compression.chunks_of(file, BLOCK_BYTES):
        end = 0 if piece.stop is None else chunk.find(b"\n", max(piece.stop - 1 - position, 0)) + 1
        begin = 0 if started else chunk.find(b"\n") + 1
        started = started or begin > 0
        position += len(chunk)
        if started:
            yield chunk[begin : end or None]
        if end or (not started and piece.stop is not None and position >= piece.stop):
            return
