"""The Arrow types that an Avro schema means, and decoded Avro values as arrays of those types."""

from __future__ import annotations

import itertools
import json
from typing import Any

import numpy as np
import pyarrow as pa

from beam_partition.inputs.files.formats.base import FileError
from beam_partition.inputs.names import arrow_types, widening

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
# Logical types of the specification whose bytes mean nothing as they are. One that it lacks is ignored.
_REFUSED = {("fixed", "duration"), ("bytes", "big-decimal")}


def translated(text: bytes) -> tuple[pa.Schema, Any]:
    """The columns of a file with this schema, and the schema by which fastavro is to decode its records."""
    import fastavro
    from fastavro.schema import SchemaParseException

    try:
        parsed = fastavro.parse_schema(json.loads(text, object_hook=_without_what_may_be_invalid))
    except SchemaParseException:
        raise ValueError from None
    record, plain = _Translator().translated("", parsed)
    if not pa.types.is_struct(record.type):
        raise FileError("holds single values, and not records with fields")
    return pa.schema(record.type), fastavro.parse_schema(plain)


def _without_what_may_be_invalid(part: dict[str, Any]) -> dict[str, Any]:
    """Drops a field's default, which no record needs, and the logical type of an invalid decimal."""
    part.pop("default", None)
    if part.get("logicalType") == "decimal":
        digits, places, kind = part.get("precision", 0), part.get("scale", 0), part.get("type")
        is_valid = type(digits) is int and type(places) is int and digits > 0 and 0 <= places <= digits
        if not (is_valid and (kind == "bytes" or kind == "fixed" and 10**digits <= 256 ** part["size"] // 2)):
            del part["logicalType"]
    return part


class _Translator:
    """Translates an Avro schema to Arrow, and to a plain Avro schema that has no logical times.

    Records are decoded by the plain one. Otherwise fastavro would make Python dates, and one infinite date,
    even in an unused field, would stop the whole file.
    """

    def __init__(self) -> None:
        self._named: dict[str, pa.Field] = {}
        self._wrappers = itertools.count()

    def translated(self, name: str, schema: Any) -> tuple[pa.Field, Any]:
        """(Arrow field called `name`, plain Avro schema)."""
        if isinstance(schema, list):
            return self._union(name, [self.translated(name, member) for member in schema])
        if isinstance(schema, str):
            known = pa.field(name, _PRIMITIVES[schema]) if schema in _PRIMITIVES else self._named.get(schema)
            return (_refused(name, "recursive record") if known is None else known.with_name(name)), schema
        field, plain = self._complex(name, schema)
        if "name" in schema:
            self._named[schema["name"]] = field
        return field, plain

    def _union(self, name: str, members: list[tuple[pa.Field, Any]]) -> tuple[pa.Field, Any]:
        kinds = [field for field, _ in members if field.type != pa.null() or field.metadata]
        plains = [plain for _, plain in members]
        if len(kinds) < 2:
            return (kinds or [pa.field(name, pa.null())])[0], plains
        if any(field.metadata or pa.types.is_nested(field.type) for field in kinds):
            return _refused(name, "union with a record, an array or a map in it"), plains
        # fastavro does not say which member a value is of. A record of one field is stored as that field is,
        # so each member is decoded as a record whose field is named after its position.
        wrapped = [
            {
                "type": "record",
                "name": f"_{next(self._wrappers)}",
                "fields": [{"name": str(i), "type": plain}],
            }
            for i, plain in enumerate(plains)
        ]
        return pa.field(
            name, pa.sparse_union([f.with_name(str(i)) for i, (f, _) in enumerate(members)])
        ), wrapped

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
            item, plain["values"] = self.translated("value", schema["values"])
            return pa.field(name, pa.map_(pa.string(), item)), plain
        if logical == "decimal":
            if schema["precision"] > widening.DECIMAL256_DIGITS:
                return _refused(name, f"decimal of over {widening.DECIMAL256_DIGITS} digits"), plain
            return pa.field(name, widening.decimal_type(schema["precision"], schema.get("scale", 0))), schema
        if (kind, logical) in _REFUSED:
            return _refused(name, str(logical)), plain
        if (kind, logical, schema.get("size")) == ("fixed", "uuid", 16) and hasattr(pa, "uuid"):
            return pa.field(name, pa.uuid()), plain
        return pa.field(name, _LOGICAL.get((kind, logical), _PRIMITIVES[kind])), plain


def _refused(name: str, type_name: str) -> pa.Field:
    return arrow_types.refused(pa.field(name, pa.null()), f"Avro {type_name}")


def array_of(values: list[Any], kind: pa.DataType) -> pa.Array:
    """Values that the plain schema decoded, as an Arrow array of this type."""
    if pa.types.is_null(kind):
        return pa.nulls(len(values))
    if not pa.types.is_nested(kind):
        try:
            return pa.array(values, kind)
        except UnicodeError:  # Invalid UTF-8 is passed on as it is, so that only its own row is bad.
            return pa.array([v and v.encode(errors="surrogateescape") for v in values], pa.binary()).view(
                kind
            )
    nulls = pa.array([value is None for value in values], pa.bool_())
    if pa.types.is_struct(kind) or pa.types.is_union(kind):
        children = [
            array_of([value and value.get(field.name) for value in values], field.type) for field in kind
        ]
        if pa.types.is_struct(kind):
            return pa.StructArray.from_arrays(children, fields=list(kind), mask=nulls)
        members = pa.array([int(next(iter(value))) if value else 0 for value in values], pa.int8())
        return pa.UnionArray.from_sparse(members, children)
    offsets = np.cumsum([0, *(len(value or ()) for value in values)], dtype=np.int32)
    firsts = [item for value in values for item in value or ()]  # A list's items, or a map's names.
    if pa.types.is_map(kind):
        items = [item for value in values if value for item in value.values()]
        return pa.MapArray.from_arrays(
            offsets, array_of(firsts, pa.string()), array_of(items, kind.item_type)
        )
    return pa.ListArray.from_arrays(offsets, array_of(firsts, kind.value_type), kind, mask=nulls)
