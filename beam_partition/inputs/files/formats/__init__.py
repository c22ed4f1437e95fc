"""A reader class for each file format, and how a file's format is recognised."""

from __future__ import annotations

import os

from beam_partition.errors import InputError
from beam_partition.inputs.files import storage
from beam_partition.inputs.files.formats import compression, first_bytes
from beam_partition.inputs.files.formats.arrow import ArrowFile, OrcFile
from beam_partition.inputs.files.formats.avro import AvroFile
from beam_partition.inputs.files.formats.base import EmptyFile, Reader
from beam_partition.inputs.files.formats.csv import CsvFile
from beam_partition.inputs.files.formats.delta import DeltaFile
from beam_partition.inputs.files.formats.jsonl import JsonLinesFile
from beam_partition.inputs.files.formats.parquet import ParquetFile
from beam_partition.inputs.files.request import FORMATS, Piece, ReadRequest

READERS: dict[str, type[Reader]] = {
    "csv": CsvFile,
    "jsonl": JsonLinesFile,
    "parquet": ParquetFile,
    "avro": AvroFile,
    "orc": OrcFile,
    "arrow": ArrowFile,
    "delta": DeltaFile,
    "empty": EmptyFile,
}


def reader_for(piece: Piece, request: ReadRequest) -> Reader:
    return READERS[piece.format](piece, request)


def suffix_of(path: str) -> str:
    """A file's suffix in lower case, ignoring compression: ".csv" for "a.CSV.gz"."""
    return os.path.splitext(compression.SUFFIX.sub("", path.lower()))[1]


def format_by_suffix(path: str) -> str | None:
    suffix = suffix_of(path)
    return next((name for name, reader in READERS.items() if suffix in reader.suffixes), None)


def format_by_content(path: str, label: str) -> str:
    """A key of READERS, by the file's first bytes. `label` names it in errors."""
    with storage.open_bytes(path) as file:
        head = file.read(first_bytes.HEAD_BYTES)
    if known := first_bytes.format_of(head):
        return known
    if advice := first_bytes.advice_if_unsupported(head, suffix_of(path)):
        raise InputError(f"{label} {advice}")
    raise InputError(
        f"cannot tell the format of {label}; give --format {', '.join(FORMATS[:-1])} or {FORMATS[-1]}, "
        "or leave the file out with a pattern such as 'folder/*.csv'"
    )
