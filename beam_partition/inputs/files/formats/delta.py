"""Delta tables, at their current snapshot. They need deltalake, which is the `delta` extra."""

from __future__ import annotations

import contextlib
import os
import re
import shutil
import tempfile
from collections.abc import Iterator, Sequence
from typing import Any, BinaryIO
from urllib.parse import unquote

import pyarrow as pa

from beam_partition.errors import InputError
from beam_partition.inputs import fields
from beam_partition.inputs.files import storage
from beam_partition.inputs.files.formats.typed import Batches, Path, TypedReader, numbered
from beam_partition.inputs.files.request import Piece, ReadRequest

LOG = "_delta_log"
# With only these, a table's rows are exactly those of the Parquet files in its snapshot.
_PLAIN_FEATURES = {"timestampNtz", "v2Checkpoint", "vacuumProtocolCheck", "columnMapping"}
_COPY_BYTES = 1 << 24  # Fetched from a bucket at a time: a round figure, large so that requests are few.


class DeltaScan(TypedReader):
    """A whole table that has deletion vectors or renamed columns, read by deltalake on one worker."""

    name = "Delta"

    def source(self) -> contextlib.AbstractContextManager[Any]:
        return _reading(self.piece.path)

    def open(self, source: BinaryIO) -> tuple[Any, pa.Schema]:
        table = _deltalake(self.piece.path).DeltaTable(self.piece.path)
        return table, pa.schema(table.schema().to_arrow())

    def batches(self, file: Any, paths: Sequence[Path]) -> Batches:
        columns = list({path[0].name for path in paths})
        yield from numbered(pa.RecordBatchReader.from_stream(file.scan(columns)))


def snapshot(root: str, request: ReadRequest) -> list[Piece]:
    """The table's live Parquet files, or else one piece for a DeltaScan."""
    with _reading(root), _with_local_log(root) as local:
        table = _deltalake(root).DeltaTable(local)
        schema, files = pa.schema(table.schema().to_arrow()), pa.table(table.get_add_actions(flatten=False))
        features = set(table.protocol().reader_features or ())
        renames = table.metadata().configuration.get("delta.columnMapping.mode", "none") != "none"
    if "deletion_vector" in files.column_names and files["deletion_vector"].null_count == len(files):
        features.discard("deletionVectors")
    if renames or features - _PLAIN_FEATURES or not len(files):
        return [Piece(root, "delta", 1, root)]
    # A file that is older than a column has nulls in it.
    wanted = {outer for name in request.possible_names for outer, _ in fields.readings(name, schema.names)}
    nulls = {name: pa.scalar(None, schema.field(name).type) for name in wanted}
    pieces = []
    for row, (name, size) in enumerate(
        zip(*files.select(["path", "size_bytes"]).to_pydict().values(), strict=True)
    ):
        name = unquote(name).removeprefix("file://")
        path = name if name.startswith("/") or not storage.is_local(name) else f"{root}/{name}"
        partition = files["partition"][row] if "partition" in files.column_names else {}
        constants = nulls | {column: partition[column] for column in wanted.intersection(partition)}
        pieces.append(Piece(path, "parquet", size, path, tuple(constants.items())))
    return pieces


def _deltalake(root: str) -> Any:
    try:
        import deltalake
    except ImportError:
        raise InputError(
            f"{root} is a Delta table, whose files also hold deleted rows; "
            "to read its current snapshot, pip install 'beam-partition[delta]'"
        ) from None
    return deltalake


@contextlib.contextmanager
def _reading(root: str) -> Iterator[None]:
    deltalake = _deltalake(root)
    try:
        yield
    except deltalake.exceptions.DeltaError as error:
        # Its message may quote the statistics of a file, which are users' values.
        raise InputError(
            f"{root} is a Delta table that deltalake cannot read ({type(error).__name__}); "
            "export its current rows to Parquet"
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
