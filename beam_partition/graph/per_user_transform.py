"""The base of the transforms that are the first two steps of a selection."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from beam_partition.arguments import as_cap
from beam_partition.engine.selection import row_format_of
from beam_partition.graph.explained import Explained
from beam_partition.graph.sizing import InputOptions
from beam_partition.strategies.reports.report import Report


class PerUserTransform(Explained):
    """The arguments and the report that BoundContributions and WeighContributions share."""

    _EFFECT: str  # For the report, with a place for the cap.

    def __init__(self, cap: int, arguments: Mapping[str, Any]) -> None:
        super().__init__()
        self._cap, self._options = as_cap(cap), InputOptions.of(row_format_of(arguments), arguments)

    def explain(self) -> Report:
        guarantee = f"The output is NOT PRIVATE. {self._EFFECT.format(cap=self._cap)}"
        parameters = {"max_partitions_per_user": self._cap, **self._options.parameters()}
        return Report(type(self).__name__, False, guarantee, parameters)
