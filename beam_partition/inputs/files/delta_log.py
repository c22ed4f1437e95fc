"""What a Delta table's log says: the files of its current snapshot, and their deleted rows.

deltalake, which is the `delta` extra, reads the log and the deletion vectors. The files are read like any
Parquet, in parallel, by formats/delta.py.
"""

from __future__ import annotations

import base64
import contextlib
import functools
import json
import os
import re
import shutil
import tempfile
import uuid
from collections.abc import Iterator
from pathlib import Path
from typing import Any
from urllib.parse import unquote

import numpy as np
import pyarrow as pa

from beam_partition.errors import InputError
from beam_partition.inputs.files import storage
from beam_partition.inputs.files.request import DeltaEntry, Piece
from beam_partition.kernels.arrays import Bools

LOG = "_delta_log"
# The features that readers must know, and that are read here. A table with any other is refused.
_FEATURES = re.compile(
    "columnMapping|deletionVectors|timestampNtz|v2Checkpoint|vacuumProtocolCheck"
    "|(typeWidening|variantType|variantShredding)(-preview)?"
)
_COPY_BYTES = 1 << 24  # Fetched from a bucket at a time: a round figure, large so that requests are few.
# A deletion vector's file is named by a UUID in Z85, which is base 85 with other characters than Python's.
_Z85_TO_BASE85 = str.maketrans(
    "0123456789abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ.-:+=^!/*?&<>()[]{}@%$#",
    "0123456789ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz!#$%&()*+-;<=>?@^_`{|}~",
)
_Z85_UUID_LENGTH = 20
_FRAME_BYTES = 8  # In its file, a deletion vector has 4 bytes of length before it, and 4 of checksum after.


def snapshot(root: str) -> list[Piece]:
    """The table's live files. If it has none, one piece of no bytes carries its schema."""
    with _reading(root) as deltalake, _with_local_log(root) as local:
        table = deltalake.DeltaTable(local)
        schema, files = pa.schema(table.schema().to_arrow()), pa.table(table.get_add_actions(flatten=False))
        features, about, version = table.protocol().reader_features or [], table.metadata(), table.version()
    if unknown := [feature for feature in features if not _FEATURES.fullmatch(feature)]:
        raise _unreadable(root, f"it has the feature {unknown[0]}")
    mapping = about.configuration.get("delta.columnMapping.mode", "none")
    if not len(files):
        return [Piece(root, "delta", 0, root, delta=DeltaEntry(root, version, schema, mapping))]
    stored = pa.schema(field for field in schema if field.name not in about.partition_columns)
    # Before version 1.7, deltalake does not say which files have deleted rows.
    deletions = [True if "deletionVectors" in features else None] * len(files)
    if "deletion_vector" in files.column_names:
        deletions = files["deletion_vector"].to_pylist()
    pieces = []
    for row, (name, size) in enumerate(
        zip(*files.select(["path", "size_bytes"]).to_pydict().values(), strict=True)
    ):
        path, entry = _path_of(name, root), DeltaEntry(root, version, stored, mapping, deletions[row])
        constants = tuple((column, files["partition"][row][column]) for column in about.partition_columns)
        pieces.append(Piece(path, "delta", size, path, constants, delta=entry))
    return pieces


def kept_rows(piece: Piece, rows: int) -> Bools:
    """Which of a file's rows have not been deleted."""
    entry = piece.delta
    assert entry
    with _reading(entry.root) as deltalake:
        if entry.deletions is True:
            mask = _all_masks(entry.root, entry.version).get(piece.path, pa.array([], pa.bool_()))
        else:
            with _table_of_one_file(entry, rows) as folder:
                (mask,) = _masks(deltalake.DeltaTable(folder), folder).values()
    # A mask may stop at the last deleted row.
    return np.append(mask.to_numpy(zero_copy_only=False), np.ones(max(rows - len(mask), 0), bool))


def _masks(table: Any, root: str) -> dict[str, pa.BooleanArray]:
    found = pa.table(table.deletion_vectors())
    paths = (_path_of(uri, root) for uri in found["filepath"].to_pylist())
    return {path: mask.values for path, mask in zip(paths, found["selection_vector"], strict=True)}


@functools.lru_cache(maxsize=1)
def _all_masks(root: str, version: int) -> dict[str, pa.BooleanArray]:
    """The masks of a whole table, for a deltalake that cannot give those of one file."""
    with _reading(root) as deltalake:
        table = deltalake.DeltaTable(root, version=version)
        masks, names = _masks(table, root), pa.table(table.get_add_actions())["path"].to_pylist()
    if not {_path_of(name, root) for name in names}.issuperset(masks):
        raise _unreadable(root, "its deleted rows need deltalake 1.7 or later")
    return masks


@contextlib.contextmanager
def _table_of_one_file(entry: DeltaEntry, rows: int) -> Iterator[str]:
    """A local table with only this deletion vector, since deltalake decodes all of a table's at once."""
    with tempfile.TemporaryDirectory() as folder:
        vector = {name: value for name, value in entry.deletions.items() if value is not None}
        if vector["storageType"] != "i":  # It is not in the log itself.
            copy = Path(folder, "vector.bin")
            with storage.open_bytes(_vector_path(vector, entry.root)) as file:
                version = file.read(1)
                file.seek(vector.get("offset", len(version)))
                copy.write_bytes(version + file.read(vector["sizeInBytes"] + _FRAME_BYTES))
            vector |= {"storageType": "p", "pathOrInlineDv": copy.as_uri(), "offset": len(version)}
        features = ["deletionVectors"]
        protocol = {"minReaderVersion": 3, "minWriterVersion": 7}
        columns = [{"name": "row", "type": "long", "nullable": True, "metadata": {}}]
        about = {"id": "0", "format": {"provider": "parquet", "options": {}}, "partitionColumns": []}
        added = {"path": "0", "size": 1, "partitionValues": {}, "modificationTime": 0, "dataChange": True}
        schema = json.dumps({"type": "struct", "fields": columns})
        actions = [
            {"protocol": protocol | {"readerFeatures": features, "writerFeatures": features}},
            {"metaData": about | {"schemaString": schema, "configuration": {}}},
            {"add": added | {"deletionVector": vector, "stats": json.dumps({"numRecords": rows})}},
        ]
        with storage.create(os.path.join(folder, LOG, f"{0:020d}.json")) as log:
            log.write("\n".join(map(json.dumps, actions)).encode())
        yield folder


def _vector_path(vector: dict[str, Any], root: str) -> str:
    place = vector["pathOrInlineDv"]
    if vector["storageType"] == "p":
        return _path_of(place, root)
    folder, name = (
        place[:-_Z85_UUID_LENGTH],
        base64.b85decode(place[-_Z85_UUID_LENGTH:].translate(_Z85_TO_BASE85)),
    )
    return "/".join(filter(None, [root, folder, f"deletion_vector_{uuid.UUID(bytes=name)}.bin"]))


def _path_of(uri: str, root: str) -> str:
    """The path that a log's URI means. Hadoop writes file:/tmp for /tmp, and s3a:// for s3://."""
    path = unquote(re.sub(r"^s3[an]://", "s3://", re.sub(r"^file:(//(localhost)?(?=/))?", "", uri)))
    return path if path.startswith("/") or not storage.is_local(path) else f"{root}/{path}"


def _unreadable(root: str, cause: str) -> InputError:
    return InputError(f"{root} is a Delta table that cannot be read, as {cause}; export its rows to Parquet")


@contextlib.contextmanager
def _reading(root: str) -> Iterator[Any]:
    """Gives the module deltalake, and turns its errors into ours."""
    try:
        import deltalake
    except ImportError:
        raise InputError(
            f"{root} is a Delta table, whose files also hold deleted rows; "
            "to read its current snapshot, pip install 'beam-partition[delta]'"
        ) from None
    try:
        yield deltalake
    except deltalake.exceptions.DeltaError as error:
        # Its message may quote the statistics of a file, which are users' values, so only a name is taken.
        named = re.search(r"(?:Feature '|features required: \[|table type: ')([\w-]+)", str(error))
        cause = f"deltalake lacks its feature {named[1]}" if named else "its log is damaged or incomplete"
        raise _unreadable(
            root, "a catalog manages it" if "Catalog-managed" in str(error) else cause
        ) from None


@contextlib.contextmanager
def _with_local_log(root: str) -> Iterator[str]:
    """A folder with the table's log. A bucket's is copied, so that only Beam's credentials are needed."""
    if storage.is_local(root):
        yield root
        return
    names = [path.removeprefix(f"{root}/") for path in storage.sizes(f"{root}/{LOG}/", "**")]
    checkpoints = [name for name in names if re.fullmatch(rf"{LOG}/\d{{20}}\.checkpoint\.parquet", name)]
    # The log before its last checkpoint is not needed.
    first = max(checkpoints, default="").partition(".")[0]
    with tempfile.TemporaryDirectory() as folder:
        for name in (name for name in names if name >= first and ".." not in name):
            with (
                storage.open_bytes(f"{root}/{name}") as source,
                storage.create(os.path.join(folder, name)) as copy,
            ):
                shutil.copyfileobj(source, copy, _COPY_BYTES)
        yield folder
