"""The last shuffle, which puts released keys in a fixed number of sorted groups.

The number of key shards depends on the data, so the order and division of the output must not follow them.
If counts must agree with their parents', the groups first exchange those, in two more shuffles.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import apache_beam as beam
import numpy as np
import pyarrow as pa
from apache_beam.typehints import typehints

from beam_partition.engine import parents
from beam_partition.engine.layout import Layout, agreed
from beam_partition.engine.nodes import KeyShard
from beam_partition.engine.released import Released, published_form, released_of
from beam_partition.graph import parts, shuffles
from beam_partition.graph.shuffles import Arrived, Element, Group, GroupStep, Mail
from beam_partition.kernels.pairs import identify_keys, shard_of
from beam_partition.strategies.counts.summary import Summary
from beam_partition.strategies.plan import Procedure
from beam_partition.strategies.releases import KeyState

RELEASED = "released"  # The tag of the outputs that `published` takes.
_SUMMARY = "summary"
# Fixed, whatever the data. A round figure: more occupy more workers, and every key shard sends to each.
_OUTPUT_GROUPS = 64


@dataclass(frozen=True)
class OutputForm:
    """What a run gives out.

    Attributes:
        key_type: The type hint of the released elements.
        has_intervals: Whether each (key, count) also gets the two ends of its interval.
        fixed_summary: What gives the intervals, if the plan has no follow-up to send a summary.
        is_counted: Whether each key has a noisy count.
    """

    key_type: Any = Any
    has_intervals: bool = False
    fixed_summary: Summary | None = None
    is_counted: bool = False


class Published(NamedTuple):
    """The outputs of a run."""

    keys: beam.PCollection[Any]
    summary: beam.PCollection[Any] | None  # For a plan with a follow-up.


def send_keys(layout: Layout, state: KeyState, names: pa.LargeBinaryArray) -> Iterator[Mail]:
    """Addresses the released keys to their groups. `names` has the encoding of each key in `state`.

    Empty groups are sent too. A runner may order groups by first arrival, which would show where keys came
    from.
    """
    released = released_of(state, names)
    groups = shard_of(state.ids[state.released], _OUTPUT_GROUPS)
    for group in range(_OUTPUT_GROUPS):
        yield Mail(RELEASED, group, layout, [released[i] for i in np.flatnonzero(groups == group).tolist()])


def send_key_shard(layout: Layout, shard: KeyShard, names: pa.LargeBinaryArray) -> Iterator[Mail]:
    """`send_keys` for a key shard, given all the names that it registered with."""
    return send_keys(layout, shard.state, names.take(shard.name_numbers))


def send_summary(layout: Layout, summary: Summary) -> Iterator[Mail]:
    """Every group gets the summary, for its intervals. Not every runner gives a stream its side inputs."""
    return (Mail(RELEASED, group, layout, summary) for group in range(_OUTPUT_GROUPS))


def published(released: Iterable[beam.PCollection[Element]], form: OutputForm, plan: Procedure) -> Published:
    """Shuffles what `send_keys` and any `send_summary` have sent, and unpacks it."""
    groupings = plan.groupings if form.is_counted else ()
    if groupings:
        asked = shuffles.shuffled("Ask for parents' counts", _AskForCounts(groupings), released)
        released = shuffles.shuffled("Tell parents' counts", _TellCounts(RELEASED), asked.values()).values()
    groups, unpack = shuffles.grouped("Publish", released), beam.FlatMap(_unpack, form, groupings)
    if plan.follow_up is None:
        return Published(groups | "Publish" >> unpack.with_output_types(form.key_type), None)
    keys, summary = groups | "Publish" >> unpack.with_outputs(_SUMMARY, main="keys")
    keys.element_type, summary.element_type = typehints.normalize(form.key_type), Any
    return Published(keys, summary)


class _Question(NamedTuple):
    """One group asks another for the counts of some parents. The answer is a dict."""

    sender: int
    names: list[bytes]


class _AskForCounts(GroupStep):
    """A group asks only once for each parent, so one with very many children costs no more than others."""

    def __init__(self, groupings: Sequence[int]) -> None:
        super().__init__(RELEASED)
        self._groupings = groupings

    def receive(self, node: int, arrived: Arrived, plan: None) -> Iterator[Mail]:
        layout, items = _opened(arrived)
        yield from (Mail(RELEASED, node, layout, item) for item in _passed_on(items))
        if len(names := parents.wanted_by(_keys_among(items), self._groupings)):
            groups = shard_of(identify_keys(names, layout.secret), _OUTPUT_GROUPS)
            for group in np.unique(groups).tolist():
                asked = names.filter(pa.array(groups == group)).to_pylist()
                yield Mail(RELEASED, group, layout, _Question(node, asked))


class _TellCounts(GroupStep):
    def receive(self, node: int, arrived: Arrived, plan: None) -> Iterator[Mail]:
        layout, items = _opened(arrived)
        yield from (Mail(RELEASED, node, layout, item) for item in _passed_on(items))
        counts = dict(_keys_among(items))
        for sender, names in (item for item in items if isinstance(item, _Question)):
            yield Mail(RELEASED, sender, layout, {name: counts[name] for name in names})


def _opened(arrived: Arrived) -> tuple[Layout, Sequence[Any]]:
    layouts, items = zip(*arrived, strict=True)
    return agreed(layouts), items  # Every key shard sends to every group, so keys of two draws always meet.


def _keys_among(items: Sequence[Any]) -> list[Released]:
    """Sorted, and what has arrived twice counts once."""
    return sorted({released for item in items if isinstance(item, list) for released in item})


def _passed_on(items: Sequence[Any]) -> list[Any]:
    return [_keys_among(items), *(item for item in items if isinstance(item, Summary))]


def _unpack(group: Group, form: OutputForm, groupings: Sequence[int]) -> Iterator[Any]:
    layout, items = _opened(parts.joined(group[1]))
    summary = next((item for item in items if isinstance(item, Summary)), None)
    # A summary of a run that released no key would show that it had rows.
    if group[0] == 0 and summary and summary.released:
        yield beam.pvalue.TaggedOutput(_SUMMARY, summary)
    found = _keys_among(items)
    if groupings:
        counts = {name: count for item in items if isinstance(item, dict) for name, count in item.items()}
        found = parents.lowered(found, counts, groupings)
    keys = published_form(found, layout.known_types)
    if form.has_intervals and keys:
        if not (summary := summary or form.fixed_summary):
            raise RuntimeError("the runner lost a message, so the counts have no intervals")
        keys = summary.with_intervals(keys)
    yield from keys
