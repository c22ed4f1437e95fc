"""The attribute `summary` on the PCollection that a selection returns."""

from __future__ import annotations

from typing import Any, NoReturn

import apache_beam as beam

from beam_partition.graph.runners import is_notebook


def attach_summary(released: beam.PCollection[Any], summary: beam.PCollection[Any]) -> None:
    if is_notebook(released.pipeline):
        released.__class__ = _InNotebook
    else:
        setattr(released, "summary", summary)  # noqa: B010 (PCollection does not declare it)


class _InNotebook(beam.PCollection[Any]):
    """A selection's output under the InteractiveRunner, which runs a job for each PCollection it collects."""

    @property
    def summary(self) -> NoReturn:
        raise ValueError(
            "the InteractiveRunner would run the selection again for its summary, spending the budget twice: "
            "in a notebook, use count_partitions or select_partitions, or run the pipeline on another runner"
        )
