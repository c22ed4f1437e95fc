"""The Beam transform that writes the released keys."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from typing import Any

import apache_beam as beam

from beam_partition.graph.read_files import InputListing
from beam_partition.outputs import keys
from beam_partition.outputs.destination import Destination
from beam_partition.outputs.drafts import Draft

# The job's metrics hold only what is released anyway.
RELEASED_KEYS = beam.metrics.Metrics.counter("beam_partition", "released_keys")
# Each number of a Summary is a distribution here: unlike a counter, its maximum survives a retry.
SUMMARY_NAMESPACE = "beam_partition.summary"
SUMMARY_SCALE = 10**6  # Metrics are whole numbers, so those of a Summary are in millionths.


class WriteFiles(beam.PTransform[Any, Any]):
    """Writes keys, each with `counted` numbers, and the JSON `report`, all on the workers.

    Each shard is written as a draft, and a last step commits them all. `listed` comes from ReadFiles.
    """

    def __init__(
        self,
        destination: Destination,
        listed: beam.PCollection[Any],
        report: str = "",
        counted: int = 0,
        has_sets: bool = False,
    ) -> None:
        super().__init__()
        self.destination = destination
        self.listed = listed
        self.report = report
        self.counted = counted
        self.has_sets = has_sets

    def expand(self, released: beam.PCollection[Any]) -> beam.PCollection[Any]:
        destination = self.destination
        checked = self.listed | "Check destination" >> beam.Map(_checked, destination)
        target = beam.pvalue.AsSingleton(checked)
        shards = checked | "List shards" >> beam.FlatMap(_empty_shards)
        rows = released | "Pick shard" >> beam.Map(
            _in_shard, destination.shards or 1, self.counted > 0, self.has_sets
        )
        drafts = (
            (shards, rows)
            | beam.Flatten()
            | beam.GroupByKey()
            | "Write drafts" >> beam.Map(_write_draft, self.counted, target)
        )
        # One file needs no second stage, and so leaves no draft behind if the job is stopped between the two.
        gathered = drafts | "Gather" >> (
            beam.combiners.ToList() if destination.shards else beam.Map(_as_list)
        )
        summaries = getattr(released, "summary", None)
        side = [] if summaries is None else [beam.pvalue.AsList(summaries)]
        done: beam.PCollection[Any] = gathered | "Commit" >> beam.Map(_commit, self.report, target, *side)
        return done

    def display_data(self) -> dict[str, str]:
        return {"output": self.destination.path}


def _checked(listed: InputListing, destination: Destination) -> Any:
    """The target of the later steps: (the checked destination, the key's schema, the time of the listing)."""
    destination = destination.sparing(listed.paths, listed.users, listed.key_schema.names)
    destination.check()
    return destination, listed.key_schema, listed.read_at


def _empty_shards(target: Any) -> Iterator[tuple[int, Any]]:
    """An empty list of keys for every shard, so that one with no keys gets a file too."""
    for shard in range(target[0].shards or 1):
        yield shard, []


def _in_shard(element: Any, shards: int, counted: bool, has_sets: bool) -> tuple[int, Any]:
    element = keys.with_grouping(element, counted) if has_sets else element
    return keys.shard_of_key(element, shards, counted), [element]


def _write_draft(group: tuple[int, Iterable[Any]], counted: int, target: Any) -> Draft:
    (shard, lists), (destination, key_schema, _) = group, target
    table = keys.released_table([element for some in lists for element in some], key_schema, counted)
    RELEASED_KEYS.inc(len(table))
    return keys.write_draft(destination, shard, table)


def _as_list(draft: Draft) -> list[Draft]:
    return [draft]


def _commit(drafts: list[Draft], report: str, target: Any, summaries: Any = ()) -> None:
    numbers = summaries[0].to_dict() if summaries else {}
    for name, number in numbers.items():
        beam.metrics.Metrics.distribution(SUMMARY_NAMESPACE, name).update(round(number * SUMMARY_SCALE))
    keys.commit(target[0], drafts, report, numbers, target[2])
