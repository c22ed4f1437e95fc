"""The public transform that keeps the rows of released keys."""

from __future__ import annotations

from typing import Any

import apache_beam as beam

from beam_partition.graph.explained import Explained
from beam_partition.graph.named_inputs import Inputs, rows_and
from beam_partition.graph.row_join import rows_with_keys
from beam_partition.inputs.names.key_types import KeyTypeArgument, as_key_type
from beam_partition.inputs.row_format import Field, Selector
from beam_partition.strategies.reports.report import Report


@beam.typehints.with_input_types(Any)
@beam.typehints.with_output_types(Any)
class KeepSelected(Explained):
    """Keeps the rows whose key is in `keys`. They are still raw rows: the output is not private.

    It needs one key a row. A row whose key cannot be read is not kept, and tables come out as tables. No
    budget is spent. A window's rows come out once, when it closes, whatever their trigger, and a row that
    arrives after that is dropped.

    Args:
        keys: A PCollection in the same windows as the rows: what `SelectPartitions` or `CountPartitions`
            gave, with or without `as_rows`, or any other keys, rows or tables of keys. Leave it out to apply
            the transform to a dict with the PCollections "rows" and "keys", as Beam YAML does.
        key: A row's key: a field name, a list of names or a function of the row. Leave it out for (user, key)
            pairs, or for a field named `key`.
        key_type: A type such as `str` or `int` to convert the keys of both sides to, or a tuple with one for
            each part of the key. By default it is that of the selection which gave `keys`.

    Raises:
        ValueError: If an argument is bad. Applying the transform raises it if the windows differ.
        InputError: In a job on bounded input, if no row has the key's field, or a key of the type of `keys`.

    Example:
        >>> import apache_beam as beam
        >>> import beam_partition as bp
        >>> with beam.Pipeline(bp.LOCAL_RUNNER) as pipeline:
        ...     rows = pipeline | "Rows" >> beam.Create([("ann", "weather"), ("bob", "my home address")])
        ...     keys = pipeline | "Keys" >> beam.Create(["weather"])
        ...     _ = rows | bp.KeepSelected(keys) | beam.Map(print)
        ('ann', 'weather')
    """

    def __init__(
        self,
        keys: beam.PCollection[Any] | None = None,
        key: Selector | None = None,
        *,
        key_type: KeyTypeArgument = None,
    ) -> None:
        super().__init__()
        if not isinstance(keys, beam.PCollection | None):
            raise ValueError(f"keys must be a PCollection of released keys, not a {type(keys).__name__}")
        self._keys, self._key_type = keys, as_key_type(key_type)
        self._field, self._takes_pairs = Field.of("key", "key" if key is None else key), key is None

    def explain(self) -> Report:
        guarantee = "The output is NOT PRIVATE: it is the raw rows of the released keys. No budget is spent."
        return Report(type(self).__name__, False, guarantee, {"key": list(self._field.names) or "a function"})

    def expand(self, inputs: Inputs) -> beam.PCollection[Any]:
        """Adds the join to the pipeline, and returns the rows that are kept."""
        rows, keys = rows_and("keys", inputs, is_given=self._keys is not None)
        if (keys := keys or self._keys) is None:
            raise ValueError("keys must be a PCollection of released keys, as an argument or as an input")
        if rows.windowing.windowfn != keys.windowing.windowfn:
            raise ValueError("the rows and the keys must be in the same windows")
        return rows_with_keys(rows, keys, self._field, self._key_type, self._takes_pairs)
