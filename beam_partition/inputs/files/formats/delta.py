"""The reader for one Parquet file of a Delta table. The table's log, and not the file, has the schema."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from beam_partition.inputs import fields
from beam_partition.inputs.files import delta_log
from beam_partition.inputs.files.formats.base import FileError
from beam_partition.inputs.files.formats.parquet import ParquetFile
from beam_partition.inputs.files.formats.typed import Batches, Path
from beam_partition.inputs.files.request import DeltaEntry
from beam_partition.inputs.names import arrow_types
from beam_partition.inputs.reshaping import Rows
from beam_partition.inputs.tables.adapters import ArrowTable

_PHYSICAL_NAME = b"delta.columnMapping.physicalName"
_ID_IN_LOG = b"delta.columnMapping.id"
_ID_IN_FILE = b"PARQUET:field_id"


class DeltaFile(ParquetFile):
    """Gives a file's columns the names and the nesting that the log has, and leaves out deleted rows."""

    suffixes = ()

    @property
    def schema(self) -> pa.Schema:
        return self._entry.schema

    def schema_of(self, file: pq.ParquetFile) -> pa.Schema:
        return self.schema

    def read(self) -> Iterator[Rows]:
        return super().read() if self.piece.file_size else iter(())  # An empty table's one piece is no file.

    def batches(self, file: pq.ParquetFile, paths: Sequence[Path]) -> Batches:
        stored = pa.struct(file.schema_arrow)
        wanted = pa.struct({path[0].name: path[0] for path in paths}.values())
        kept = None
        for numbers, batch in super().batches(
            file, list(filter(None, (self._stored(stored, p) for p in paths)))
        ):
            columns = self._children(wanted, batch.schema, batch.columns, len(batch))
            table = pa.table(columns or {"": pa.nulls(len(batch))})
            if not self._entry.deletions:
                yield numbers, table
                continue
            if kept is None:
                kept = delta_log.kept_rows(self.piece, file.metadata.num_rows)
            chosen = kept[numbers.start - 1 : numbers.stop - 1]
            yield numbers.start + np.flatnonzero(chosen), ArrowTable(table).filtered(chosen)

    @property
    def _entry(self) -> DeltaEntry:
        assert self.piece.delta
        return self.piece.delta

    def _stored(self, within: pa.DataType, path: Path) -> Path | None:
        """The file's own fields for a path, as far as its first list or map. None if it is older than one."""
        found = []
        for field in path:
            if not pa.types.is_struct(within):
                break
            if (position := self._position(field, list(within))) is None:
                return None
            found.append(within.field(position))
            within = found[-1].type
        return found

    def _position(self, field: pa.Field, stored: list[pa.Field]) -> int | None:
        """Which of a file's fields holds a field of the log. A renamed one has a fixed name or id."""
        about, mode = field.metadata or {}, self._entry.column_mapping
        ids = [(each.metadata or {}).get(_ID_IN_FILE) for each in stored]
        if mode == "id" and stored:
            if not any(ids):
                raise FileError("has no ids for its columns, which its Delta table needs")
            return ids.index(about[_ID_IN_LOG]) if about[_ID_IN_LOG] in ids else None
        names = [each.name for each in stored]
        name = fields.find(about[_PHYSICAL_NAME].decode() if mode == "name" else field.name, names)
        return None if name is None else names.index(name)

    def _children(
        self, wanted: pa.StructType, stored: Iterable[pa.Field], arrays: list[pa.Array], rows: int
    ) -> dict[str, pa.Array]:
        """The array for each wanted field, from those of the stored ones. A field that was added is null."""
        positions = (self._position(field, list(stored)) for field in wanted)
        return {
            field.name: pa.nulls(rows, field.type) if at is None else self._reshaped(arrays[at], field.type)
            for field, at in zip(wanted, positions, strict=True)
        }

    def _reshaped(self, array: pa.Array, kind: pa.DataType) -> pa.Array:
        """An array with the structs of `kind`. Its scalars keep their types, which schema.py casts."""
        if pa.types.is_null(array.type):
            return pa.nulls(len(array), kind)
        if pa.types.is_struct(kind) and pa.types.is_struct(array.type):
            children = self._children(kind, array.type, array.flatten(), len(array))
            return pa.StructArray.from_arrays(children.values(), list(children), mask=array.is_null())
        if pa.types.is_map(kind) and pa.types.is_map(array.type):
            items = self._reshaped(array.items, kind.item_type)
            return pa.MapArray.from_arrays(array.offsets.to_numpy(), array.keys, items)
        if arrow_types.is_list(kind) and arrow_types.is_list(array.type):
            return fields.with_items(array, lambda items: self._reshaped(items, kind.value_type))
        if pa.types.is_nested(kind) or pa.types.is_nested(array.type) and not pa.types.is_union(array.type):
            raise FileError(f"holds {array.type} where the log of its Delta table has {kind}")
        return array
