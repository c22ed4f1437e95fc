"""The forms in which keys come out: bare, with a count, or as rows with a schema."""

from __future__ import annotations

import math
import numbers
import typing
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import apache_beam as beam
from apache_beam.typehints import native_type_compatibility, row_type, typehints
from apache_beam.utils.timestamp import Timestamp

from beam_partition.errors import InputError
from beam_partition.graph import type_hints
from beam_partition.inputs import fields
from beam_partition.inputs.key_sets import from_sql_form, in_sql_form
from beam_partition.inputs.names.key_types import KeyType
from beam_partition.inputs.names.values import qualified
from beam_partition.inputs.row_format import Field
from beam_partition.outputs.frames import COUNT_COLUMNS

_FORM_ATTRIBUTE = "_beam_partition_form"  # Set on the PCollection that a selection returns.
_IS_PRIVATE_ATTRIBUTE = "_beam_partition_is_private"  # Set on every output that has the guarantee.
# What the values of a field must be, for each family of hints. A bool is a number too, so it comes first.
_FAMILIES = (bool, str, bytes, numbers.Integral, numbers.Real)


@dataclass(frozen=True)
class ReleasedForm:
    """What a selection's elements look like, so that KeepSelected and `known_keys` can find the keys."""

    key: Field
    key_type: KeyType = None
    is_counted: bool = False
    as_rows: bool = False
    explode: bool = False
    has_intervals: bool = False

    def __post_init__(self) -> None:
        if self.as_rows and len(set(self.fields)) < len(self.fields):
            raise ValueError(f"as_rows needs distinct field names, got {', '.join(self.fields)}")

    @property
    def number_types(self) -> list[Any]:
        """The hints of what follows the key: any count, and the ends of its interval."""
        return [int] * self.is_counted + [int, int | float] * self.has_intervals

    @property
    def fields(self) -> list[str]:
        """The field names that `as_rows` gives."""
        return [*self.key_fields, *COUNT_COLUMNS[: len(self.number_types)]]

    @property
    def key_fields(self) -> list[str]:
        """Those of `fields` that hold the key. With several sets of keys, the last is the grouping."""
        names = [fields.identifier(name) for name in self.key.names or ["key"]]
        return [*names, self.key.sets.grouping_column] if self.key.sets else names

    def to_rows(
        self, released: beam.PCollection[Any], part_types: Sequence[Any], known_keys: Sequence[Any] = ()
    ) -> beam.PCollection[Any]:
        """Turns released keys into rows with a schema.

        `part_types` has the hint of each part of the key. Any `known_keys` are checked against them now, and
        those that are not yet at hand as the job runs.
        """
        kinds = [_schema_type(hint) for hint in part_types]
        if self.key.sets:
            kinds = [*(kind if kind is Any else typing.Optional[kind] for kind in kinds), int]  # noqa: UP045
        known_parts = [_parts_of(self, key, kinds) for key in known_keys]
        for i, kind in enumerate(kinds):
            if kind is not Any and any(parts[i] is None for parts in known_parts):
                kinds[i] = typing.Optional[kind]  # noqa: UP045
        kinds += [int, int, typing.Optional[int]][: len(self.number_types)]  # noqa: UP045
        names = self.fields
        schema = row_type.RowTypeConstraint.from_fields(list(zip(names, kinds, strict=True)))
        # A closure, since on Python 3.14 Beam fails to infer the type of an argument that holds hints.
        as_row = beam.Map(lambda element: _as_row(self, names, kinds, element)).with_output_types(schema)
        rows: beam.PCollection[Any] = released | "As rows" >> as_row
        return rows

    def key_of(self, element: Any) -> Any:
        """The key in an element of this form. Rows are known by their fields, wherever they came from."""
        if qualified(type(element)) == "apache_beam.Row" or hasattr(element, "_fields"):
            record, names = fields.fields_of(element) or {}, self.key_fields
            if all(name in record for name in names):
                parts = tuple(record[name] for name in names)
                return from_sql_form(parts) if self.key.sets else parts if self.key.is_tuple else parts[0]
        return element[0] if self.is_counted and not self.as_rows else element

    def attach_to(self, released: beam.PCollection[Any]) -> beam.PCollection[Any]:
        """Records this form on a selection's output, for `form_of`, and returns that output."""
        setattr(released, _FORM_ATTRIBUTE, self)
        return marked_private(released)


def marked_private(released: beam.PCollection[Any]) -> beam.PCollection[Any]:
    """Records, for `is_made_from`, that a PCollection has the guarantee."""
    setattr(released, _IS_PRIVATE_ATTRIBUTE, True)
    return released


def is_made_from(keys: beam.PCollection[Any], rows: beam.PCollection[Any]) -> bool:
    """Whether the main inputs of some steps lead from `rows` to `keys`, without passing a selection."""
    pending, seen = [keys], set()
    while pending:
        each = pending.pop()
        if id(each) in seen or hasattr(each, _IS_PRIVATE_ATTRIBUTE):
            continue
        if each is rows:
            return True
        seen.add(id(each))
        pending += getattr(getattr(each, "producer", None), "inputs", ())
    return False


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
    return replace(
        form, is_counted=False, has_intervals=False, key_type=str if form.key_type is str else None
    )


def _schema_type(hint: Any) -> Any:
    """The type of a key's part in a schema. Beam's writers take no tuples, so a tuple becomes a row.

    That row still equals the tuple.
    """
    if isinstance(hint, typehints.TupleConstraint) and hint.tuple_types:
        parts = [(f"part_{i}", _schema_type(part)) for i, part in enumerate(hint.tuple_types)]
        return row_type.RowTypeConstraint.from_fields(parts)
    if isinstance(hint, typehints.TypeConstraint) and not isinstance(hint, row_type.RowTypeConstraint):
        hint = native_type_compatibility.convert_to_python_type(hint)
    inner = type_hints.without_none(hint)
    if type_hints.item_type(inner) is not None or type_hints.record_fields(inner):
        return hint
    # A map comes out as a tuple of its values, and an enum as its value.
    is_plain = isinstance(inner, type) and not typing.get_origin(inner) and inner is not dict
    return hint if is_plain and type(inner) is type else Any


def _as_row(form: ReleasedForm, names: Sequence[str], kinds: Sequence[Any], released: Any) -> beam.Row:
    key, *count = released if form.is_counted else (released,)
    count = [None if number == math.inf else number for number in count]
    values = map(_restored, (*_parts_of(form, key, kinds[: len(kinds) - len(count)]), *count), kinds)
    return beam.Row(**dict(zip(names, values, strict=True)))


def _parts_of(form: ReleasedForm, key: Any, kinds: Sequence[Any]) -> Sequence[Any]:
    """A key's value for each field. Raises InputError for a known key that does not fit their types."""
    parts = in_sql_form(key) if form.key.sets else key if form.key.is_tuple else (key,)
    if not isinstance(parts, tuple) or len(parts) != len(kinds):
        raise InputError(f"with as_rows, each known key must be a tuple of {len(kinds)} parts")
    for name, value, hint in zip(form.fields, parts, map(type_hints.without_none, kinds), strict=False):
        wanted, found = _family(hint), _family(type(value))
        if (
            wanted
            and value is not None
            and found != wanted
            and not (wanted is numbers.Real and type(value) is int)
        ):
            raise InputError(
                f"the field {name!r} has the type {hint.__name__}, but a known or released key has "
                f"{type(value).__name__} there: give key_type, or in YAML put such a key in quotes"
            )
    return parts


def _family(hint: Any) -> type | None:
    is_class = type(hint) is type
    return next((family for family in _FAMILIES if is_class and issubclass(hint, family)), None)


def _restored(value: Any, hint: Any) -> Any:
    """A decoded value, in the type that the schema gives it."""
    if value is None or hint is Any:
        return value
    hint = type_hints.without_none(hint)
    if isinstance(hint, row_type.RowTypeConstraint):
        return hint.user_type(*map(_restored, value, (kind for _, kind in hint._fields)))
    if (item := type_hints.item_type(hint)) is not None:
        return [_restored(each, item) for each in value]
    return Timestamp.from_utc_datetime(value) if hint is Timestamp else value
