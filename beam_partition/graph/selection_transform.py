"""The base of the transforms that select keys from rows, with or without counts."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import apache_beam as beam
from apache_beam.typehints import typehints

from beam_partition.arguments import as_flag
from beam_partition.engine.selection import checked_call
from beam_partition.graph import type_hints
from beam_partition.graph.explained import Explained
from beam_partition.graph.forms import ReleasedForm
from beam_partition.graph.known_batches import KnownKeys
from beam_partition.graph.named_inputs import Inputs, rows_and
from beam_partition.graph.publish import OutputForm
from beam_partition.graph.rounds import run_rounds
from beam_partition.graph.sizing import InputOptions
from beam_partition.graph.spending import spending_on
from beam_partition.graph.summary_output import attach_summary
from beam_partition.graph.windows import is_global
from beam_partition.strategies.reports.report import Report


class SelectionTransform(Explained):
    """What SelectPartitions and CountPartitions share, which is nearly everything."""

    def __init__(self, epsilon: float | None, delta: float | None, arguments: Mapping[str, Any]) -> None:
        super().__init__()
        row_format, self._select = checked_call(epsilon, delta, arguments)
        known_keys = arguments["known_keys"]
        self._selection = self._select(has_known_keys=known_keys is not None)
        self._options = InputOptions.of(row_format, arguments)
        self._known = None if known_keys is None else KnownKeys.of(known_keys, row_format)
        if self._options.per_window and self._known and not self._known.has_windows:
            self._selection = self._select(has_known_keys=True, is_gated=True)
        self._form = ReleasedForm(
            row_format.key,
            row_format.key_type,
            self._selection.is_counted,
            as_flag("as_rows", arguments["as_rows"]),
            row_format.explode,
            as_flag("intervals", arguments.get("intervals")),
        )

    def explain(self) -> Report:
        return self._selection.report(self._options.parameters(), type(self).__name__)

    def expand(self, inputs: Inputs) -> beam.PCollection[Any]:
        """Adds the selection to the pipeline, and spends any share of a budget.

        The input is the rows, or a dict with the PCollections "rows" and "known_keys".
        """
        options, form = self._options, self._form
        rows, named = rows_and("known_keys", inputs, is_given=self._known is not None)
        known = self._known if named is None else KnownKeys.of(named, options.row_format)
        options.check(rows)
        is_gated = known is not None and not known.has_windows and not is_global(rows)
        if (known is not None, is_gated) != (self._selection.plan.has_known_keys, bool(self._selection.gate)):
            self._selection = self._select(has_known_keys=known is not None, is_gated=is_gated)
        key_type = type_hints.key_type(rows.element_type, options.row_format)
        part_types = type_hints.part_types(rows.element_type, options.row_format)
        if known:
            rows, options = known.joined_to(rows, options, self._selection.gate)
            if options.row_format.key_type is None:
                key_type = Any  # A known key may be null, or of another type than the rows' hint has.
        # A share of a budget is spent unless building the graph fails.
        with spending_on(rows, self._selection.share):
            plan = self._selection.plan
            output_type = typehints.Tuple[(key_type, *form.number_types)] if form.is_counted else key_type
            fixed = self._selection.summary_of(0) if form.has_intervals and not plan.follow_up else None
            released, summary = run_rounds(
                rows, plan, options, OutputForm(output_type, form.has_intervals, fixed, form.is_counted)
            )
            if form.as_rows:
                released = form.to_rows(released, part_types, known.listed() if known else ())
        if summary is not None:
            attach_summary(released, summary)
        return form.attach_to(released)
