"""What Generalize gives with `as_rows`: each row, with nulls in the fields that its key leaves out."""

from __future__ import annotations

import typing
from typing import Any

import apache_beam as beam
from apache_beam.typehints import row_type

from beam_partition.graph.type_hints import field_types
from beam_partition.inputs import fields
from beam_partition.inputs.key_sets import grouping_column, in_sql_form, left_out
from beam_partition.inputs.row_format import Field


class GeneralizedRows(beam.PTransform[Any, Any]):
    """(key, row) in, and rows out that have the schema `row_hint` and then a grouping."""

    def __init__(self, key: Field, row_hint: Any) -> None:
        kinds = field_types(row_hint)
        names = [fields.find(name, kinds) for name in key.names]
        if not (names and all(names)):
            raise ValueError("as_rows needs rows with a schema, and a key that names fields at its top level")
        self._key_fields, self._is_tuple = list(filter(None, names)), key.is_tuple
        nullable = {name: typing.Optional[kinds[name]] for name in self._key_fields}  # noqa: UP045
        self._kinds: dict[str, Any] = kinds | nullable | {grouping_column(list(kinds)): int}

    def expand(self, pairs: beam.PCollection[Any]) -> beam.PCollection[Any]:
        schema = row_type.RowTypeConstraint.from_fields(list(self._kinds.items()))
        as_row = beam.Map(_as_row, list(self._kinds), self._key_fields, self._is_tuple)
        rows: beam.PCollection[Any] = pairs | as_row.with_output_types(schema)
        return rows


def _as_row(pair: Any, names: list[str], key_fields: list[str], is_tuple: bool) -> beam.Row:
    key, row = pair
    grouping = in_sql_form(key if is_tuple else (key,))[-1]
    values = {name: getattr(row, name) for name in names[:-1]}
    nulls = {
        name: None for name, flag in zip(key_fields, left_out(grouping, len(key_fields)), strict=True) if flag
    }
    return beam.Row(**(values | nulls | {names[-1]: grouping}))
