"""Carrying the engine's nodes and messages through Beam.

Steps keep nothing between elements, so a node's state is itself an item that the node sends to its own next
step. Items travel as elements (node, part), and a GroupByKey brings a node's state and its messages together.
"""

from __future__ import annotations

import pickle
from collections.abc import Hashable, Iterable, Iterator
from typing import Any, NamedTuple

import apache_beam as beam
from apache_beam.pvalue import TaggedOutput

from beam_partition.engine.layout import Layout, agreed
from beam_partition.engine.nodes import Inbox, Message
from beam_partition.graph import parts, runners
from beam_partition.strategies.plan import Procedure

Element = tuple[int, bytes]  # (node, part)
Group = tuple[int, Iterable[bytes]]  # (node, all of its parts)
Arrived = Iterator[tuple[Layout, Any]]  # A node's items, each with its layout.
Outputs = dict[str, Any]  # A step's outputs by tag: PCollections, or what a ShuffleChain gives for them.
StateByType = dict[type, Any]

# The tags of a step's outputs.
KEPT = "kept"  # A node's state, addressed to itself, for its next step.
SENT = "sent"  # Messages for the next level of nodes.


class Mail(NamedTuple):
    """An item for one node of the step that takes the output `tag`."""

    tag: str
    node: int
    layout: Layout
    item: Any


class Sender:
    """A step whose outputs all go to shuffles. It has one for each of its `tags`."""

    def __init__(self, *tags: str) -> None:
        self.tags = tags

    def run(self, element: Any, side: Any, second_side: Any, /) -> Iterator[Mail]:
        """The mail for one element. A side input that the step was not given is None."""
        raise NotImplementedError


class GroupStep(Sender):
    """A step that follows a shuffle. Its only side input, if it has one, is the plan."""

    def receive(self, node: int, arrived: Arrived, plan: Any) -> Iterator[Mail]:
        """What a node does with all that the shuffle has brought to it."""
        raise NotImplementedError

    def run(self, group: Group, plan: Any = None, _: None = None, /) -> Iterator[Mail]:
        return self.receive(group[0], parts.joined(group[1]), plan)


class NodeStep(GroupStep):
    """The step of a user shard, a relay or a key shard."""

    def visit(self, node: int, layout: Layout, inbox: Inbox, state: StateByType) -> Iterator[Mail]:
        """`inbox` has the node's messages, and `state` its other items by type, as in `state[KeyShard]`.

        So an item that arrives twice counts once. Any side input is `state[Procedure]`.
        """
        raise NotImplementedError

    def receive(self, node: int, arrived: Arrived, plan: Any) -> Iterator[Mail]:
        layouts, inbox = set(), {}
        state: StateByType = {Procedure: plan}
        for layout, item in arrived:
            layouts.add(layout)
            if type(item) is Message:
                inbox[item.sender] = item
            else:
                state[type(item)] = item
        return self.visit(node, agreed(layouts), inbox, state)


def grouped(label: str, inputs: Iterable[beam.PCollection[Element]]) -> beam.PCollection[Group]:
    """One shuffle, which groups the elements of all the inputs by node."""
    first, *others = inputs
    joined = (first, *others) | f"{label} join" >> beam.Flatten() if others else first
    groups: beam.PCollection[Group] = joined | f"{label} shuffle" >> beam.GroupByKey()
    return groups


def shuffled(label: str, step: GroupStep, inputs: Iterable[beam.PCollection[Element]], *side: Any) -> Outputs:
    """Groups the inputs by node, and applies the step to each group."""
    return applied(label, step, grouped(label, inputs), *side)


def applied(label: str, step: Sender, source: beam.PCollection[Any], *side: Any) -> Outputs:
    """Applies the step with no shuffle."""
    post = _Post(step, compress=not runners.is_in_process(source.pipeline))
    main, *others = step.tags
    outputs = source | label >> beam.ParDo(post, *side).with_outputs(*others, main=main)
    by_tag = {tag: outputs[tag] for tag in step.tags}
    for output in by_tag.values():
        output.element_type = beam.typehints.Tuple[int, bytes]
    return by_tag


class _Post(beam.DoFn):
    """Runs a step, and cuts its mail into elements. Its first tag stands for Beam's main output."""

    def __init__(self, step: Sender, compress: bool) -> None:
        self._step, self._compress = step, compress

    def process(self, element: Any, side: Any = None, second_side: Any = None) -> Iterator[Any]:
        """Each side input has a name, or Beam 2.65 would refuse its type."""
        for tag, node, layout, item in self._step.run(element, side, second_side):
            for part in parts.cut(layout, item, self._compress):
                yield (node, part) if tag == self._step.tags[0] else TaggedOutput(tag, (node, part))


def as_side_input(pipeline: beam.Pipeline, value: Any) -> beam.pvalue.AsSingleton:
    """One value as a side input. Probability tables go this way, so that the graph has them only once."""
    # beam.Create would put several copies in the graph, and each is slow to compress.
    start = pipeline | "Start tables" >> beam.Impulse()
    tables = start | "Tables" >> beam.Map(_loaded, pickle.dumps(value)).with_output_types(Any)
    return beam.pvalue.AsSingleton(tables)


def _loaded(_: bytes, pickled: bytes) -> Any:
    return pickle.loads(pickled)


def addressed(tag: str, layout: Layout, items: Iterable[tuple[int, Any]]) -> Iterator[Mail]:
    """Mail for each (node, item). None, a node with no live key, is dropped."""
    return (Mail(tag, node, layout, item) for node, item in items if item is not None)


def send_layout(tag: str, layout: Layout, nodes: Iterable[int]) -> Iterator[Mail]:
    """Tells these nodes of a choice in the layout. The item is only a filler."""
    return (Mail(tag, node, layout, True) for node in nodes)


def to_one_node(tag: str, layout: Layout, sender: Hashable, share: Any) -> Mail:
    """Addresses a shard's share of some total to node 0, which reads them all with `shares_by_sender`."""
    return Mail(tag, 0, layout, (sender, share))


def shares_by_sender(arrived: Arrived) -> tuple[Layout, dict[Any, Any]]:
    """The layout, and what each shard sent with `to_one_node`. A share that arrives twice counts once."""
    layouts, shares = zip(*arrived, strict=True)
    return agreed(layouts), dict(shares)


def streamed(arrived: Arrived) -> tuple[Layout, Iterator[Any]]:
    """The layout, and the items one at a time, as all may not fit in memory.

    An item with another run's layout stops the job.
    """
    layout, first = next(arrived)

    def items() -> Iterator[Any]:
        yield first
        for other, item in arrived:
            if other != layout:
                agreed([layout, other])
            yield item

    return layout, items()
