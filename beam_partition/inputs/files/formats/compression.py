"""Decompressing a text file. Every stream in it is read, and one that is cut short is refused.

Beam's decompressor takes a cut file for a whole one, and Python's bz2 and lzma pass over a damaged stream.
"""

from __future__ import annotations

import bz2
import lzma
import re
import zlib
from collections.abc import Callable, Iterable, Iterator
from typing import Any, BinaryIO

import pyarrow as pa

from beam_partition.inputs.files.formats.base import FileError

SUFFIX = re.compile(r"\.(gz|gzip|bgz|bz2|xz|zst|zstd|lz4)$")
# Zstandard may begin with a frame that is to be skipped, as pzstd writes.
_MAGIC = {
    rb"\x1f\x8b": "gzip",
    rb"BZh[1-9](1AY&SY|\x17rE8P\x90)": "bzip2",
    rb"\xfd7zXZ\x00": "xz",
    rb"\x28\xb5\x2f\xfd|[\x50-\x5f]\x2a\x4d\x18": "zstd",
    rb"\x04\x22\x4d\x18": "lz4",
}
# Both are round figures that bound memory.
_FEED_BYTES = (
    1 << 12
)  # Decompressed in one call. Small, as a byte of Zstandard or bzip2 can stand for thousands.
_CHUNK_BYTES = 4 << 20  # Read from the file, or yielded, at a time.
_ZSTD_MAX_WINDOW = 1 << 31  # The bytes that `zstd --long=31`, its largest setting, may refer back.


def codec_of(head: bytes) -> str | None:
    """The compression of a file that begins with these bytes, or None."""
    return next((codec for magic, codec in _MAGIC.items() if re.match(magic, head)), None)


def decompressed(codec: str, file: BinaryIO) -> Iterator[bytes]:
    """The file's content in chunks. Raises FileError if it is damaged or cut short."""
    if codec != "lz4":
        yield from _streams(codec, chunks_of(file))
        return
    try:
        yield from chunks_of(pa.CompressedInputStream(file, "lz4"))
    except OSError as error:
        raise error if error.errno else _failure(error) from None


def chunks_of(file: BinaryIO, size: int = _CHUNK_BYTES) -> Iterator[bytes]:
    return iter(lambda: file.read(size), b"")


def _streams(codec: str, chunks: Iterable[bytes]) -> Iterator[bytes]:
    """Decompresses one stream after another, as in files that were joined with `cat`."""
    import zstandard

    new: Callable[[], Any] = {
        "gzip": lambda: zlib.decompressobj(zlib.MAX_WBITS | 16),
        "bzip2": bz2.BZ2Decompressor,
        "xz": lzma.LZMADecompressor,
        "zstd": lambda: zstandard.ZstdDecompressor(max_window_size=_ZSTD_MAX_WINDOW).decompressobj(),
    }[codec]
    stream, held, size = None, [], 0
    for chunk in chunks:
        for start in range(0, len(chunk), _FEED_BYTES):
            data = chunk[start : start + _FEED_BYTES]
            while data := data if stream else data.lstrip(b"\0"):  # Zeros may pad a stream.
                stream = stream or new()
                try:
                    held.append(stream.decompress(data))
                except (OSError, zlib.error, lzma.LZMAError, zstandard.ZstdError) as error:
                    raise _failure(error) from None
                size += len(held[-1])
                stream, data = (None, stream.unused_data) if stream.eof else (stream, b"")
            if size >= _CHUNK_BYTES:
                yield b"".join(held)
                held, size = [], 0
    if stream:
        raise _failure(EOFError())
    yield b"".join(held)


def _failure(error: Exception) -> FileError:
    if "dictionary" in str(error).lower():
        return FileError("was compressed with a Zstandard dictionary; decompress it first with zstd -d -D")
    return FileError(f"cannot be decompressed: it is damaged or cut short ({type(error).__name__})")
