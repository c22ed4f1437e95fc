"""Avro container files, decoded by fastavro and given the Arrow types that their schema means."""

from __future__ import annotations

import itertools
import zlib
from collections.abc import Iterator, Sequence
from typing import Any, BinaryIO

import pyarrow as pa

from beam_partition.inputs.files.formats.typed import Batches, Path, TypedReader

_RECORDS_AT_ONCE = 1 << 15  # A round figure that bounds the records held as Python objects.
# The most digits in each of Arrow's decimal types.
_DECIMAL128_DIGITS = 38
_DECIMAL256_DIGITS = 76
_PRIMITIVES = {
    "null": pa.null(),
    "boolean": pa.bool_(),
    "int": pa.int32(),
    "long": pa.int64(),
    "float": pa.float32(),
    "double": pa.float64(),
    "bytes": pa.binary(),
    "fixed": pa.binary(),
    "string": pa.string(),
    "enum": pa.string(),
}
_UNITS = {"millis": "ms", "micros": "us", "nanos": "ns"}
_LOGICAL: dict[tuple[str, Any], pa.DataType] = {
    ("int", "date"): pa.date32(),
    ("int", "time-millis"): pa.time32("ms"),
    ("long", "time-micros"): pa.time64("us"),
    **{("long", f"timestamp-{name}"): pa.timestamp(unit, "UTC") for name, unit in _UNITS.items()},
    **{("long", f"local-timestamp-{name}"): pa.timestamp(unit) for name, unit in _UNITS.items()},
}


class AvroFile(TypedReader):
    name = "Avro"
    suffixes = (".avro",)
    damage = (ValueError, EOFError, OSError, LookupError, StopIteration, RuntimeError, zlib.error)

    def open(self, source: BinaryIO) -> tuple[Any, pa.Schema]:
        import fastavro

        blocks = fastavro.block_reader(source)
        record, self._plain = _SchemaTranslator().translated("", blocks.writer_schema)
        return blocks, pa.schema(record.type if pa.types.is_struct(record.type) else [])

    def batches(self, file: Any, paths: Sequence[Path]) -> Batches:
        import fastavro

        parsed, wanted = fastavro.parse_schema(self._plain), {path[0].name: path[0] for path in paths}
        records: Iterator[Any] = (
            fastavro.schemaless_reader(block.bytes_, parsed, None, handle_unicode_errors="surrogateescape")
            for block in file
            for _ in range(block.num_records)
        )
        rows = ([record[name] for name in wanted] for record in records)
        number = 1
        while some := list(itertools.islice(rows, _RECORDS_AT_ONCE)):
            columns = {
                name: _array([row[i] for row in some], wanted[name].type) for i, name in enumerate(wanted)
            }
            yield number, pa.table(columns or {"": pa.nulls(len(some))})
            number += len(some)

    def unreadable(self, error: Exception) -> str:
        if "codec" in str(error) and "install" in str(error):
            return "needs a library for its compression: pip install 'fastavro[codecs]'"
        return super().unreadable(error)


class _SchemaTranslator:
    """Translates an Avro schema to Arrow, and to a plain Avro schema that has no logical times.

    Records are decoded by the plain one. Otherwise fastavro would make Python dates, and one infinite date,
    even in an unused field, would stop the whole file.
    """

    def __init__(self) -> None:
        self._named: dict[str, pa.Field] = {}

    def translated(self, name: str, schema: Any) -> tuple[pa.Field, Any]:
        """(Arrow field called `name`, plain Avro schema)."""
        if isinstance(schema, list):
            members = [self.translated(name, member) for member in schema]
            kinds = [field for field, _ in members if field.type != pa.null() or field.metadata]
            field = _refused(name, "union") if len(kinds) > 1 else (kinds or [pa.field(name, pa.null())])[0]
            return field, [plain for _, plain in members]
        if isinstance(schema, str):
            known = pa.field(name, _PRIMITIVES[schema]) if schema in _PRIMITIVES else self._named.get(schema)
            return (_refused(name, "recursive record") if known is None else known.with_name(name)), schema
        field, plain = self._complex(name, schema)
        if "name" in schema:
            self._named[schema["name"]] = field
        return field, plain

    def _complex(self, name: str, schema: dict[str, Any]) -> tuple[pa.Field, Any]:
        kind, logical = schema["type"], schema.get("logicalType")
        plain = {key: value for key, value in schema.items() if key != "logicalType" and key[:2] != "__"}
        if kind in ("record", "error"):
            found = [self.translated(field["name"], field["type"]) for field in schema["fields"]]
            plain["fields"] = [{"name": field.name, "type": inner} for field, inner in found]
            return pa.field(name, pa.struct([field for field, _ in found])), plain
        if kind == "array":
            item, plain["items"] = self.translated("item", schema["items"])
            return pa.field(name, pa.list_(item)), plain
        if kind == "map":
            _, plain["values"] = self.translated(name, schema["values"])
            return _refused(name, "map"), plain
        if logical == "decimal" and schema["precision"] <= _DECIMAL256_DIGITS:
            wide = pa.decimal128 if schema["precision"] <= _DECIMAL128_DIGITS else pa.decimal256
            return pa.field(name, wide(schema["precision"], schema.get("scale", 0))), schema
        if (kind, logical) in _LOGICAL:
            return pa.field(name, _LOGICAL[kind, logical]), plain
        # BigQuery marks some strings as "datetime" or "json". They are text all the same.
        if logical is None or kind == "string":
            return pa.field(name, _PRIMITIVES[kind]), plain
        if (kind, logical) == ("fixed", "uuid"):
            return pa.field(name, pa.uuid() if hasattr(pa, "uuid") else pa.binary()), plain
        return _refused(name, logical), plain


def _refused(name: str, type_name: str) -> pa.Field:
    """A field of a type that nothing accepts, so that it is refused by name if it is asked for."""
    return pa.field(name, pa.null(), metadata={"ARROW:extension:name": f"Avro {type_name}"})


def _array(values: list[Any], kind: pa.DataType) -> pa.Array:
    """Decoded Avro values as an Arrow array of this type."""
    if pa.types.is_null(kind):
        return pa.nulls(len(values))
    if pa.types.is_nested(kind):
        nulls = pa.array([value is None for value in values], pa.bool_())
        if pa.types.is_struct(kind):
            children = [
                _array([value and value[field.name] for value in values], field.type) for field in kind
            ]
            return pa.StructArray.from_arrays(children, fields=list(kind), mask=nulls)
        offsets = pa.array(
            itertools.accumulate((len(value or ()) for value in values), initial=0), pa.int32()
        )
        items = _array([item for value in values for item in value or ()], kind.value_type)
        return pa.ListArray.from_arrays(offsets, items, kind, mask=nulls)
    try:
        return pa.array(values, kind)
    except UnicodeError:  # Invalid UTF-8 is passed on as it is, so that only its own row is bad.
        return pa.array([v and v.encode(errors="surrogateescape") for v in values], pa.binary()).view(kind)
