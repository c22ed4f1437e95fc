"""The public transform that keeps the rows of released keys."""

from __future__ import annotations

from typing import Any

import apache_beam as beam

from beam_partition.graph.explained import Explained
from beam_partition.graph.named_inputs import Inputs, as_keys, rows_and_keys
from beam_partition.graph.row_join import Join, joined
from beam_partition.inputs.names.key_types import KeyTypeArgument, as_key_type
from beam_partition.inputs.row_format import Field, KeySelector
from beam_partition.strategies.reports.report import Report


@beam.typehints.with_input_types(Any)
@beam.typehints.with_output_types(Any)
class KeepSelected(Explained):
    """Keeps the rows whose key is in `keys`. They are still raw rows: the output is not private.

    It needs one key for each row. A row whose key cannot be read is not kept, and tables come out as tables.
    No budget is spent. A window's rows come out once, when it closes, whatever their trigger, and a row that
    arrives after that is dropped.

    Args:
        keys: A PCollection in the same windows as the rows: what `SelectPartitions` or `CountPartitions`
            gave, with or without `as_rows`, or any other keys, rows or tables of keys. Leave it out to apply
            the transform to a dict with the PCollections "rows" and "keys", as Beam YAML does.
        key: A row's key: a field name, a list of names or a function of the row. Leave it out for (user, key)
            pairs, or for a field named `key`. With `rollup` or `key_sets`, a row is kept if any of its keys
            is in `keys`.
        key_type: A type such as `str` or `int` to convert both the rows' keys and `keys` to, or a tuple with
            one for each part of the key. By default it is that of the selection which gave `keys`.

    Raises:
        ValueError: If an argument is bad. Applying the transform raises it if the windows differ.
        InputError: In a job on bounded input, if no row has the key's field, or if no row's key has the same
            type as those in `keys`.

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
        key: KeySelector | None = None,
        *,
        key_type: KeyTypeArgument = None,
    ) -> None:
        super().__init__()
        field = Field.of("key", "key" if key is None else key)
        self._keys = as_keys(keys)
        self._join = Join(type(self).__name__, field, as_key_type(key_type), takes_pairs=key is None)

    def explain(self) -> Report:
        guarantee = "The output is NOT PRIVATE: it is the raw rows of the released keys. No budget is spent."
        return Report(type(self).__name__, False, guarantee, self._join.key.parameters())

    def expand(self, inputs: Inputs) -> beam.PCollection[Any]:
        """Adds the join to the pipeline, and returns the rows that are kept."""
        return joined(*rows_and_keys(inputs, self._keys), self._join)
