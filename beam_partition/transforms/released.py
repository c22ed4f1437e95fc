"""The forms in which keys come out: bare, with a count, or as rows with a schema."""

from __future__ import annotations

import keyword
import re
import typing
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import apache_beam as beam
from apache_beam.typehints import native_type_compatibility, row_type, typehints
from apache_beam.utils.timestamp import Timestamp

from beam_partition.inputs import fields
from beam_partition.inputs.names.key_types import KeyType
from beam_partition.inputs.names.values import qualified
from beam_partition.inputs.row_format import Field
from beam_partition.transforms import hints

_FORM_ATTRIBUTE = "_beam_partition_form"  # Set on the PCollection that a selection returns.


@dataclass(frozen=True)
class ReleasedForm:
    """What a selection's elements look like, so that KeepSelected and `known_keys` can find the keys."""

    key: Field
    key_type: KeyType = None
    is_counted: bool = False
    as_rows: bool = False
    explode: bool = False

    def __post_init__(self) -> None:
        if self.as_rows and len(set(self.fields)) < len(self.fields):
            raise ValueError(f"as_rows needs distinct field names, got {', '.join(self.fields)}")

    @property
    def fields(self) -> list[str]:
        """The field names that `as_rows` gives."""
        names = [_identifier(name) for name in self.key.names or ["key"]]
        return [*names, "count"] if self.is_counted else names

    def to_rows(self, released: beam.PCollection[Any], part_types: Sequence[Any]) -> beam.PCollection[Any]:
        """Turns released keys into rows with a schema. `part_types` has the hint of each part of the key."""
        kinds = [_schema_type(hint) for hint in part_types]
        if self.is_counted:
            kinds.append(int)
        names = self.fields
        schema = row_type.RowTypeConstraint.from_fields(list(zip(names, kinds, strict=True)))
        # A closure, since on Python 3.14 Beam fails to infer the type of an argument that holds hints.
        as_row = beam.Map(lambda element: _as_row(self, names, kinds, element)).with_output_types(schema)
        rows: beam.PCollection[Any] = released | "As rows" >> as_row
        return rows

    def key_of(self, element: Any) -> Any:
        """The key in an element of this form. Rows are known by their fields, wherever they came from."""
        if qualified(type(element)) == "apache_beam.Row" or hasattr(element, "_fields"):
            record, names = fields.fields_of(element) or {}, self.fields[: len(self.key.names) or 1]
            if all(name in record for name in names):
                return tuple(record[name] for name in names) if self.key.is_tuple else record[names[0]]
        return element[0] if self.is_counted and not self.as_rows else element

    def attach_to(self, released: beam.PCollection[Any]) -> beam.PCollection[Any]:
        """Records this form on a selection's output, for `form_of`, and returns that output."""
        setattr(released, _FORM_ATTRIBUTE, self)
        return released


def form_of(keys: beam.PCollection[Any]) -> ReleasedForm | None:
    """The form of any selection upstream of `keys`, as far as later steps have kept it."""
    source: Any = keys
    while not hasattr(source, _FORM_ATTRIBUTE):
        inputs = getattr(getattr(source, "producer", None), "inputs", ())
        if not inputs:
            return None
        source = inputs[0]
    form: ReleasedForm = getattr(source, _FORM_ATTRIBUTE)
    if source.element_type == keys.element_type:
        return form
    # Later steps have changed the elements, so only a conversion to text is kept.
    # Any value has a text, so reading both sides as text is safe whatever those steps did.
    return replace(form, is_counted=False, key_type=str if form.key_type is str else None)


def _identifier(name: str) -> str:
    """A valid field name for a schema, whose fields are those of a named tuple."""
    name = re.sub(r"\W", "_", name)
    return name if name.isidentifier() and not keyword.iskeyword(name) and name[0] != "_" else f"key_{name}"


def _schema_type(hint: Any) -> Any:
    """The type of a key's part in a schema. Beam's writers take no tuples, so a tuple becomes a row.

    That row still equals the tuple.
    """
    if isinstance(hint, typehints.TupleConstraint) and hint.tuple_types:
        parts = [(f"part_{i}", _schema_type(part)) for i, part in enumerate(hint.tuple_types)]
        return row_type.RowTypeConstraint.from_fields(parts)
    if isinstance(hint, typehints.TypeConstraint) and not isinstance(hint, row_type.RowTypeConstraint):
        hint = native_type_compatibility.convert_to_python_type(hint)
    inner = hints.without_none(hint)
    if hints.item_type(inner) is not None or hints.record_fields(inner):
        return hint
    # A map comes out as a tuple of its values, and an enum as its value.
    is_plain = isinstance(inner, type) and not typing.get_origin(inner) and inner is not dict
    return hint if is_plain and type(inner) is type else Any


def _as_row(form: ReleasedForm, names: Sequence[str], kinds: Sequence[Any], released: Any) -> beam.Row:
    key, *count = released if form.is_counted else (released,)
    values = map(_restored, (*(key if form.key.is_tuple else (key,)), *count), kinds)
    return beam.Row(**dict(zip(names, values, strict=True)))


def _restored(value: Any, hint: Any) -> Any:
    """A decoded value, in the type that the schema gives it."""
    if value is None or hint is Any:
        return value
    hint = hints.without_none(hint)
    if isinstance(hint, row_type.RowTypeConstraint):
        return hint.user_type(*map(_restored, value, (kind for _, kind in hint._fields)))
    if (item := hints.item_type(hint)) is not None:
        return [_restored(each, item) for each in value]
    return Timestamp.from_utc_datetime(value) if hint is Timestamp else value
