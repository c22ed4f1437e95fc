"""What Beam's type hints say of rows, and of the keys that come out."""

from __future__ import annotations

import collections.abc
import typing
from collections.abc import Iterable
from typing import Any

from apache_beam.typehints import row_type, schemas, typehints

from beam_partition.inputs import fields
from beam_partition.inputs.row_format import RowFormat

_KEPT_AS_THEY_ARE = (str, bytes, int, bool, float)
_LISTS = (list, set, frozenset, collections.abc.Sequence, collections.abc.Iterable)


def field_types(hint: Any) -> dict[str, Any]:
    """The type of each field, for rows that have a schema. Empty for other rows."""
    try:
        return dict(schemas.named_fields_from_element_type(hint))
    except (TypeError, ValueError, AttributeError, KeyError):
        return {}


def key_type(rows: Any, row_format: RowFormat) -> Any:
    """The hint of the released keys, given that of the rows. Only plain types come out as they went in."""
    kept = () if row_format.key.sets else _KEPT_AS_THEY_ARE  # Any part may be ALL.
    parts = tuple(hint if hint in kept else Any for hint in part_types(rows, row_format))
    return typehints.Tuple[parts] if row_format.key.is_tuple else parts[0]


def part_types(rows: Any, row_format: RowFormat) -> list[Any]:
    """The hint of each part of the key, given that of the rows. It is Any where nothing is known."""
    key, declared = row_format.key, row_format.key_type
    if row_format.takes_pairs and isinstance(rows, typehints.TupleConstraint) and len(rows.tuple_types) == 2:
        hints = [rows.tuple_types[1]]
    else:
        hints = [_type_at(rows, name) for name in key.names] or [Any]
    kinds = declared if key.is_tuple and isinstance(declared, tuple) else [declared] * len(hints)
    items = [_exploded(hint) if row_format.explode else hint for hint in hints]
    return [_with_key_type(kind, hint) for kind, hint in zip(kinds, items, strict=True)]


def without_none(hint: Any) -> Any:
    """T from Optional[T] or from T itself, and Any from any other union."""
    members: Iterable[Any] | None = hint.union_types if isinstance(hint, typehints.UnionConstraint) else None
    if typing.get_origin(hint) is typing.Union:
        members = typing.get_args(hint)
    others = [member for member in members or [hint] if member is not type(None)]
    return others[0] if len(others) == 1 else Any


def item_type(hint: Any) -> Any:
    """T, from any list of T, or None for another hint."""
    if typing.get_origin(hint) in _LISTS:
        return typing.get_args(hint)[0]
    return getattr(hint, "inner_type", None)


def record_fields(hint: Any) -> dict[str, Any]:
    """The type of each field of a nested record. Empty for any other hint."""
    return field_types(hint) if isinstance(hint, row_type.RowTypeConstraint) else {}


def _type_at(hint: Any, name: str) -> Any:
    """The hint of the field `name`, which may be a dotted path through records and lists."""
    if (item := item_type(without_none(hint))) is not None:
        return typing.Optional[collections.abc.Sequence[_type_at(item, name)]]  # type: ignore[misc]  # noqa: UP045
    by_name = field_types(without_none(hint))
    for outer, inner in fields.readings(name, by_name):
        found = by_name[outer] if inner is None else _type_at(by_name[outer], inner)
        # A field of a null record is null.
        return found if without_none(hint) is hint else typing.Optional[found]  # noqa: UP045
    return Any


def _exploded(hint: Any) -> Any:
    """The hint of the keys that `explode` takes from a value, through any nested lists."""
    item = item_type(without_none(hint))
    if item is None:
        return Any if isinstance(hint, typehints.TupleConstraint) else hint
    return _exploded(item)


def _with_key_type(kind: Any, hint: Any) -> Any:
    """The hint of a value after conversion to `kind`, a part of the argument `key_type`."""
    if isinstance(kind, tuple):
        return typehints.Tuple[tuple(_with_key_type(part, Any) for part in kind)]
    if kind is None:
        return hint
    has_parts = record_fields(without_none(hint)) or item_type(without_none(hint)) is not None
    return Any if has_parts or isinstance(hint, typehints.TupleConstraint) else typing.Optional[kind]  # noqa: UP045
