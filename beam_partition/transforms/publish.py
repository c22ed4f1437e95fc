"""The last shuffle, which puts released keys in a fixed number of sorted groups.

The number of key shards depends on the data, so the order and division of the output must not follow them.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import apache_beam as beam
import numpy as np
import pyarrow as pa

from beam_partition.engine.layout import agreed
from beam_partition.engine.nodes import KeyShard
from beam_partition.engine.released import Released, published_form, released_of
from beam_partition.kernels.pairs import shard_of
from beam_partition.strategies.releases import KeyState
from beam_partition.strategies.summary import Summary
from beam_partition.transforms.shuffles import Addressed

# Fixed, whatever the data. A round figure: more occupy more workers, and every key shard sends to each.
_OUTPUT_GROUPS = 64


def by_group(state: KeyState, names: pa.LargeBinaryArray) -> Iterator[tuple[int, list[Released]]]:
    """Yields (output group, its released keys). `names` has the encoding of each key in `state`.

    Empty groups are sent too. A runner may order groups by first arrival, which would show where keys came
    from.
    """
    released = released_of(state, names)
    groups = shard_of(state.ids[state.released], _OUTPUT_GROUPS)
    for group in range(_OUTPUT_GROUPS):
        yield group, [released[position] for position in np.flatnonzero(groups == group).tolist()]


def key_shard_by_group(shard: KeyShard, names: pa.LargeBinaryArray) -> Iterator[tuple[int, list[Released]]]:
    """`by_group` for a key shard, given all the names that it registered with."""
    return by_group(shard.state, names.take(shard.name_numbers))


class Publish(beam.PTransform[Any, Any]):
    """(group, (layout, released keys)) in, keys out, in a fixed number of sorted groups.

    With `intervals`, each (key, count) also gets the two ends of its interval. That is the run's Summary if
    the plan alone gives it, and otherwise the PCollection in which a step has addressed it.
    """

    def __init__(self, output_type: Any, intervals: Summary | beam.PCollection[Any] | None = None) -> None:
        self._output_type, self._intervals = output_type, intervals

    def expand(self, addressed: beam.PCollection[Any]) -> beam.PCollection[Any]:
        fixed = self._intervals if isinstance(self._intervals, Summary) else None
        if isinstance(self._intervals, beam.PCollection):
            # In the shuffle, since not every runner gives a stream its side inputs.
            copies = self._intervals | "Copy summary" >> beam.FlatMap(_to_all_groups).with_output_types(
                Addressed
            )
            addressed = (addressed, copies) | "Add summary" >> beam.Flatten()
        unpack = beam.FlatMap(_unpack, self._intervals is not None, fixed).with_output_types(
            self._output_type
        )
        keys: beam.PCollection[Any] = addressed | "Group" >> beam.GroupByKey() | "Unpack" >> unpack
        return keys


def summaries(addressed: beam.PCollection[Any]) -> beam.PCollection[Any]:
    """The summary of each run that released a key. One for a run with none would show that it had rows."""
    found: beam.PCollection[Any] = addressed | "Summary" >> beam.FlatMap(_if_released).with_output_types(Any)
    return found


def _if_released(element: Addressed) -> list[Summary]:
    _, (_, summary) = element
    return [summary] if summary.released else []


def _to_all_groups(element: Addressed) -> Iterator[Addressed]:
    yield from ((group, element[1]) for group in range(_OUTPUT_GROUPS))


def _unpack(group: Addressed, has_intervals: bool, summary: Summary | None) -> list[Any]:
    layouts, parts = zip(*group[1], strict=True)
    layout = agreed(layouts)  # Every key shard sends to every group, so keys of two draws always meet here.
    # In a set, what arrives twice counts once.
    found = {released for part in parts if isinstance(part, list) for released in part}
    keys = published_form(found, layout.known_types)
    if not (has_intervals and keys):
        return keys
    if not (summary := next((part for part in parts if isinstance(part, Summary)), summary)):
        raise RuntimeError("the runner lost a message, so the counts have no intervals")
    return summary.with_intervals(keys)
