"""The public transform that gives each row its finest released key."""

from __future__ import annotations

from typing import Any

import apache_beam as beam

from beam_partition.arguments import as_flag
from beam_partition.graph.explained import Explained
from beam_partition.graph.generalized_rows import GeneralizedRows
from beam_partition.graph.named_inputs import Inputs, as_keys, rows_and_keys
from beam_partition.graph.row_join import Join, joined
from beam_partition.inputs.names.key_types import KeyTypeArgument, as_key_type
from beam_partition.inputs.row_format import Field, KeySelector
from beam_partition.strategies.reports.report import Report


@beam.typehints.with_input_types(Any)
@beam.typehints.with_output_types(Any)
class Generalize(Explained):
    """Pairs each row with its most specific released key, as (key, row). The output is not private.

    The rows are still raw. Use it before a private aggregation, so that a row whose city is too rare counts
    toward its region. The most specific key is the one with the most columns. In a tie, the set of columns
    that was named first wins. A row that has no released key, or whose key cannot be read, gets ALL in every
    part.

    Every row comes out once, and a table's rows come out as dicts. No budget is spent. A window's rows come
    out when it closes, whatever their trigger, and a row that arrives after that is dropped.

    Args:
        keys: A PCollection in the same windows as the rows: what `SelectPartitions` or `CountPartitions`
            gave, with or without `as_rows`, or any other keys, rows or tables of keys. Leave it out to apply
            the transform to a dict with the PCollections "rows" and "keys", as Beam YAML does.
        key: The `rollup` or `key_sets` that the selection was given. It may also be a field name, a list of
            names or a function of the row, and a row then gets its own key or ALL. Leave it out for
            (user, key) pairs, or for a field named `key`.
        key_type: A type such as `str` or `int` to convert both the rows' keys and `keys` to, or a tuple with
            one for each part of the key. By default it is that of the selection which gave `keys`.
        as_rows: For Beam YAML and SQL: take rows with a schema, and give them back with a null in each key
            field that the released key leaves out, and with an added field `grouping`, which says which those
            are.

    Raises:
        ValueError: If an argument is bad. Applying the transform raises it if the windows differ, or if the
            selection had other sets of keys.
        InputError: In a job on bounded input, if no row has the key's field, or if no row's key has the same
            type as those in `keys`.

    Example:
        >>> import apache_beam as beam
        >>> import beam_partition as bp
        >>> places = bp.rollup("country", "city")
        >>> with beam.Pipeline(bp.LOCAL_RUNNER) as pipeline:
        ...     rows = pipeline | "Rows" >> beam.Create([{"country": "fr", "city": "arles"}])
        ...     keys = pipeline | "Keys" >> beam.Create([("fr", "paris"), ("fr", bp.ALL)])
        ...     _ = rows | bp.Generalize(keys, key=places) | beam.Map(print)
        (('fr', ALL), {'country': 'fr', 'city': 'arles'})
    """

    def __init__(
        self,
        keys: beam.PCollection[Any] | None = None,
        key: KeySelector | None = None,
        *,
        key_type: KeyTypeArgument = None,
        as_rows: bool = False,
    ) -> None:
        super().__init__()
        field = Field.of("key", "key" if key is None else key)
        self._keys, self._as_rows = as_keys(keys), as_flag("as_rows", as_rows)
        self._join = Join(type(self).__name__, field, as_key_type(key_type), key is None, keeps_all=True)

    def explain(self) -> Report:
        guarantee = "The output is NOT PRIVATE: it is every raw row, with a released key. No budget is spent."
        return Report(type(self).__name__, False, guarantee, self._join.key.parameters())

    def expand(self, inputs: Inputs) -> beam.PCollection[Any]:
        """Adds the join to the pipeline, and returns the rows with their keys."""
        rows, keys = rows_and_keys(inputs, self._keys)
        if not self._as_rows:
            return joined(rows, keys, self._join)
        as_rows = GeneralizedRows(self._join.key, rows.element_type)
        generalized: beam.PCollection[Any] = joined(rows, keys, self._join) | "As rows" >> as_rows
        return generalized
