"""The Beam steps for engine/parents.py, which a plan has if it releases keys of several sets."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any

import pyarrow as pa

from beam_partition.engine import parents
from beam_partition.engine.layout import Layout
from beam_partition.engine.nodes import Inbox, KeyShard, UserSideLinks
from beam_partition.graph import after_rounds, publish
from beam_partition.graph.publish import RELEASED
from beam_partition.graph.registration import NAMES
from beam_partition.graph.shuffles import KEPT, SENT, Mail, NodeStep, StateByType, addressed

ANNOUNCE_TAGS = (SENT, KEPT)  # Of the outputs of `announce`.


def announce(
    node: int, layout: Layout, keys: KeyShard, names: Any, groupings: Sequence[int]
) -> Iterator[Mail]:
    """The outputs of a key shard whose last round is over. It runs within that round's step."""
    keys = keys.finished()
    yield from addressed(KEPT, layout, [(node, keys), (node, names)])
    yield from addressed(SENT, layout, parents.announce(node, keys, names, groupings, layout))


class AddParents(NodeStep):
    """Key shards take in their parents, and then publish their keys or start the follow-up."""

    def __init__(self, has_follow_up: bool) -> None:
        super().__init__(*((*after_rounds.START_TAGS, NAMES) if has_follow_up else (RELEASED,)))

    def visit(self, node: int, layout: Layout, inbox: Inbox, state: StateByType) -> Iterator[Mail]:
        is_new = KeyShard not in state
        keys, names = parents.no_keys(node) if is_new else (state[KeyShard], state[pa.LargeBinaryArray])
        keys, names = parents.add(keys, names, inbox, layout.secret)
        if RELEASED in self.tags:
            yield from publish.send_key_shard(layout, keys, names)
            return
        yield Mail(NAMES, node, layout, names)
        registered = keys.user_side if is_new else state[UserSideLinks]
        yield from after_rounds.start(node, layout, keys, registered)
