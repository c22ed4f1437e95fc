"""The base of the public transforms."""

from __future__ import annotations

from typing import Any

import apache_beam as beam

from beam_partition.strategies.reports.report import Report


class Explained(beam.PTransform[Any, Any]):
    """A transform that can report what it does, and shows that report's parameters in a runner's UI."""

    def explain(self) -> Report:
        """A `Report` of what the transform does and guarantees. It holds nothing from the data."""
        raise NotImplementedError

    def default_label(self) -> str:
        """The step's name in the job's graph, if the caller gives none."""
        return type(self).__name__

    def display_data(self) -> dict[str, Any]:
        """The budget and the parameters, for a runner's UI."""
        report = self.explain()
        shown = {**(report.budget or {}), **report.parameters, "private": report.private}
        return {
            name: value if isinstance(value, int | float) else str(value) for name, value in shown.items()
        }
