"""Readers for Arrow's files and streams, Feather and ORC, which pyarrow reads a batch or stripe at a time."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, BinaryIO

import pyarrow as pa

from beam_partition.inputs.files.formats.base import FileError
from beam_partition.inputs.files.formats.typed import Batches, Path, TypedReader, numbered

# Each row of such a file is a change, which a later one may undo.
_HIVE_TRANSACTION_COLUMNS = [
    "operation",
    "originalTransaction",
    "bucket",
    "rowId",
    "currentTransaction",
    "row",
]


class ArrowFile(TypedReader):
    name = "Arrow"
    suffixes = (".arrow", ".arrows", ".feather", ".ipc")

    def open(self, source: BinaryIO) -> tuple[Any, pa.Schema]:
        head = source.read(6)
        source.seek(0)
        if head == b"ARROW1":
            file = pa.ipc.open_file(source)
            return map(file.get_batch, range(file.num_record_batches)), file.schema
        if head.startswith(b"FEA1"):
            from pyarrow import feather

            table = feather.read_table(source)
            return table.to_batches(), table.schema
        stream = pa.ipc.open_stream(source)
        return stream, stream.schema

    def batches(self, file: Any, paths: Sequence[Path]) -> Batches:
        for numbers, batch in numbered(file):
            for path in paths:
                _validate(batch.column(path[0].name))
            yield numbers, batch


class OrcFile(TypedReader):
    name = "ORC"
    suffixes = (".orc",)
    can_be_cut = True

    def open(self, source: BinaryIO) -> tuple[Any, pa.Schema]:
        from pyarrow import orc

        file = orc.ORCFile(source)
        if file.schema.names == _HIVE_TRANSACTION_COLUMNS:
            raise FileError("is part of a transactional Hive table; convert its current rows to Parquet")
        return file, file.schema

    def row_count(self) -> int:
        with self._file() as (file, _):
            return int(file.nrows)

    def batches(self, file: Any, paths: Sequence[Path]) -> Batches:
        # At least one column is read, or a stripe would have no length.
        names = list(dict.fromkeys(path[0].name for path in paths)) or file.schema.names[:1]
        # ORC takes a dot in a name for a path, so such a column can be had only by reading them all.
        columns = None if any("." in name for name in names) else names
        stripes = [index for index in range(file.nstripes) if self.piece.holds(index, file.nstripes)]
        self._first_stripe = stripes[0] if stripes else 0
        yield from numbered(file.read_stripe(index, columns) for index in stripes)

    def place(self, number: int) -> str:
        # Rows are counted from the piece's first stripe, as the earlier stripes are not read.
        place = super().place(number)
        return f"{place} from stripe {self._first_stripe + 1}" if self._first_stripe else place

    def unreadable(self, error: Exception) -> str:
        if "out of range for nanosecond" in str(error):
            return (
                "holds a time outside the years 1678 to 2261, which pyarrow cannot read from ORC; convert it"
            )
        return super().unreadable(error)


def _validate(column: pa.Array) -> None:
    """Refuses a damaged column. These files hold Arrow's memory as it is, so offsets could point anywhere."""
    try:
        column.validate(full=True)
    except pa.ArrowInvalid as error:
        # A value that is merely wrong makes a bad row, which is found when the column is encoded.
        if not any(word in str(error) for word in ("UTF8", "date64", "time32", "time64", "precision")):
            raise
