"""Avro container files. fastavro decodes the records, and Arrow or Python's own modules the compression."""

from __future__ import annotations

import bz2
import io
import itertools
import lzma
import zlib
from collections.abc import Callable, Iterator, Sequence
from typing import Any, BinaryIO

import pyarrow as pa

from beam_partition.inputs.files.formats import avro_schema, compression
from beam_partition.inputs.files.formats.base import FileError
from beam_partition.inputs.files.formats.typed import Batches, Path, TypedReader, numbered

_RECORDS_AT_ONCE = 1 << 15  # A round figure that bounds the records held as Python objects.
_MAGIC = b"Obj\x01"


def _record(name: str, **fields: Any) -> dict[str, Any]:
    return {"type": "record", "name": name, "fields": [{"name": n, "type": t} for n, t in fields.items()]}


# The container, as Avro's specification defines it. fastavro's own reader of it needs more libraries for
# Snappy and Zstandard, and refuses a schema with an invalid logical type, which is to be ignored.
_MARK = {"type": "fixed", "name": "mark", "size": 16}
_HEADER = _record("header", about={"type": "map", "values": "bytes"}, mark=_MARK)
_BLOCK = _record("block", records="long", data="bytes", mark=_MARK)


class AvroFile(TypedReader):
    name = "Avro"
    suffixes = (".avro",)
    damage = (
        ValueError,
        EOFError,
        OSError,
        LookupError,
        StopIteration,
        RuntimeError,
        zlib.error,
        lzma.LZMAError,
    )

    def open(self, source: BinaryIO) -> tuple[Any, pa.Schema]:
        import fastavro

        if source.read(len(_MAGIC)) != _MAGIC:
            raise ValueError
        header: Any = fastavro.schemaless_reader(source, _HEADER, None)
        codec = header["about"].get("avro.codec", b"null").decode()
        if codec not in _CODECS:
            raise FileError(f"is compressed with {codec}, which is not read; write it with deflate or snappy")
        schema, plain = avro_schema.translated(header["about"]["avro.schema"])
        return self._records(source, header["mark"], _CODECS[codec], plain), schema

    def batches(self, file: Any, paths: Sequence[Path]) -> Batches:
        wanted = {path[0].name: path[0].type for path in paths}
        rows = ([record[name] for name in wanted] for record in file)

        def tables() -> Iterator[pa.Table]:
            while some := list(itertools.islice(rows, _RECORDS_AT_ONCE)):
                columns = {
                    name: avro_schema.array_of([row[i] for row in some], kind)
                    for i, (name, kind) in enumerate(wanted.items())
                }
                yield pa.table(columns or {"": pa.nulls(len(some))})

        return numbered(tables())

    def _records(
        self, source: BinaryIO, mark: bytes, decompress: Callable[[bytes], bytes], schema: Any
    ) -> Iterator[Any]:
        import fastavro

        while source.tell() < self.piece.file_size:
            block: Any = fastavro.schemaless_reader(source, _BLOCK, None)
            if block["mark"] != mark:
                raise ValueError
            data = io.BytesIO(decompress(block["data"]))
            for _ in range(block["records"]):
                yield fastavro.schemaless_reader(data, schema, None, handle_unicode_errors="surrogateescape")


def _snappy(block: bytes) -> bytes:
    """A block starts with its size when decompressed, 7 bits to a byte, and ends with a checksum."""
    last = next(i for i, byte in enumerate(block) if byte < 0x80)
    size = sum((byte & 0x7F) << 7 * i for i, byte in enumerate(block[: last + 1]))
    data: bytes = pa.decompress(block[:-4], size, "snappy", asbytes=True)
    if zlib.crc32(data) != int.from_bytes(block[-4:], "big"):
        raise ValueError
    return data


_CODECS: dict[str, Callable[[bytes], bytes]] = {
    "null": bytes,
    "deflate": lambda block: zlib.decompressobj(-zlib.MAX_WBITS).decompress(block),
    "snappy": _snappy,
    "zstandard": lambda block: b"".join(compression.decompressed("zstd", io.BytesIO(block))),
    "bzip2": bz2.decompress,
    "xz": lzma.decompress,
    "lz4": lambda block: pa.decompress(
        block[4:], int.from_bytes(block[:4], "little"), "lz4_raw", asbytes=True
    ),
}
