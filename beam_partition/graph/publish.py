"""The last shuffle, which puts released keys in a fixed number of sorted groups.

The number of key shards depends on the data, so the order and division of the output must not follow them.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import apache_beam as beam
import numpy as np
import pyarrow as pa
from apache_beam.typehints import typehints

from beam_partition.engine.layout import Layout, agreed
from beam_partition.engine.nodes import KeyShard
from beam_partition.engine.released import published_form, released_of
from beam_partition.graph import parts, shuffles
from beam_partition.graph.shuffles import Element, Group, Mail
from beam_partition.kernels.pairs import shard_of
from beam_partition.strategies.releases import KeyState
from beam_partition.strategies.summary import Summary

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
    """

    key_type: Any = Any
    has_intervals: bool = False
    fixed_summary: Summary | None = None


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


def published(
    released: Iterable[beam.PCollection[Element]], form: OutputForm, has_summary: bool = False
) -> Published:
    """Shuffles what `send_keys` and any `send_summary` have sent, and unpacks it."""
    groups, unpack = shuffles.grouped("Publish", released), beam.FlatMap(_unpack, form)
    if not has_summary:
        return Published(groups | "Publish" >> unpack.with_output_types(form.key_type), None)
    keys, summary = groups | "Publish" >> unpack.with_outputs(_SUMMARY, main="keys")
    keys.element_type, summary.element_type = typehints.normalize(form.key_type), Any
    return Published(keys, summary)


def _unpack(group: Group, form: OutputForm) -> Iterator[Any]:
    layouts, items = zip(*parts.joined(group[1]), strict=True)
    layout = agreed(layouts)  # Every key shard sends to every group, so keys of two draws always meet here.
    summary = next((item for item in items if isinstance(item, Summary)), None)
    # A summary of a run that released no key would show that it had rows.
    if group[0] == 0 and summary and summary.released:
        yield beam.pvalue.TaggedOutput(_SUMMARY, summary)
    # In a set, what arrives twice counts once.
    found = {released for item in items if isinstance(item, list) for released in item}
    keys = published_form(found, layout.known_types)
    if form.has_intervals and keys:
        if not (summary := summary or form.fixed_summary):
            raise RuntimeError("the runner lost a message, so the counts have no intervals")
        keys = summary.with_intervals(keys)
    yield from keys
