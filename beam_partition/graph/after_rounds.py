"""After the rounds: user shards learn which keys are released, for the summary and for counts.

These are the Beam steps for engine/tallies.py.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any, NamedTuple

import pyarrow as pa

from beam_partition.engine import tallies
from beam_partition.engine.layout import Layout
from beam_partition.engine.nodes import Inbox, KeyShard, UserShard, UserSideLinks
from beam_partition.engine.steps import count_step
from beam_partition.graph import publish, shuffles
from beam_partition.graph.publish import RELEASED
from beam_partition.graph.registration import Registered
from beam_partition.graph.relays import add_up, hand_down
from beam_partition.graph.shuffle_chain import ShuffleChain
from beam_partition.graph.shuffles import (
    KEPT,
    SENT,
    Arrived,
    GroupStep,
    Mail,
    NodeStep,
    Outputs,
    StateByType,
    addressed,
)
from beam_partition.strategies.counts.follow_up import FollowUp

# The tags of outputs, besides those in shuffles.py.
_TALLY = "tally"
_TO_KEYS = "to keys"
START_TAGS = (SENT, KEPT, _TALLY)  # Of the outputs of `start`.


class _Sender(NamedTuple):
    """The shard that a tally comes from."""

    kind: str  # "users" or "keys"
    node: int
    needs_count_cap: bool


def start(node: int, layout: Layout, keys: KeyShard, registered: UserSideLinks) -> Iterator[Mail]:
    """The outputs of a key shard whose last round is over: its state, its tally, and which keys it released.

    It runs within the last step of the rounds, which saves a shuffle. `registered` are the shard's links from
    before the rounds.
    """
    keys, outbox = keys.for_follow_up(registered)
    yield Mail(KEPT, node, layout, keys)
    tally = tallies.tally_keys(keys.state.released)
    # A key shard hears the cap with its sums. One that has only parents which no block holds gets no sums.
    needs_count_cap = bool(tally.released) and not keys.user_side.links.peers
    yield shuffles.to_one_node(_TALLY, layout, _Sender("keys", node, needs_count_cap), tally)
    yield from addressed(SENT, layout, outbox)


def run_follow_up(chain: ShuffleChain, keys: Outputs, registered: Registered, plan: FollowUp) -> list[Any]:
    """From the key shards' outputs of `start`, the outputs with the keys and the summary, for publish.py."""
    nodes = registered.for_follow_up
    relays, released = hand_down(chain, "released keys", keys[SENT], nodes.relays)
    users = chain.shuffled("Tally users", _TallyUsers(plan), [nodes.users, released])
    summarised = chain.shuffled("Summarise", _Summarise(plan), [users[_TALLY], keys[_TALLY]])
    sums = []
    if plan.counts_after:
        counted = chain.shuffled("Count users", _CountUsers(plan), [users[KEPT], summarised[SENT]])
        sums = [add_up(chain, "counts", counted[SENT], relays)]
        sums += [summarised[_TO_KEYS]] if _TO_KEYS in summarised else []
    finished = chain.shuffled("Finish keys", _FinishKeys(plan), [keys[KEPT], registered.names, *sums])
    return [finished[RELEASED], summarised[RELEASED]]


class _TallyUsers(NodeStep):
    """User shards learn which keys are released, and tally their pairs with and without one."""

    def __init__(self, plan: FollowUp) -> None:
        super().__init__(_TALLY)
        if plan.counts_after:
            self.tags += (KEPT,)

    def visit(self, node: int, layout: Layout, inbox: Inbox, state: StateByType) -> Iterator[Mail]:
        users, tally = tallies.narrowed_to_released(state[UserShard], inbox)
        yield shuffles.to_one_node(_TALLY, layout, _Sender("users", node, users is not None), tally)
        if KEPT in self.tags:
            yield from addressed(KEPT, layout, [(node, users)])


class _Summarise(GroupStep):
    """One node makes the noisy summary from all tallies, and tells shards the cap for counts."""

    def __init__(self, plan: FollowUp) -> None:
        super().__init__(RELEASED)
        if plan.counts_after:
            self.tags += (SENT, _TO_KEYS) if plan.most_parents else (SENT,)
        self._plan = plan

    def receive(self, node: int, arrived: Arrived, plan: None) -> Iterator[Mail]:
        layout, by_sender = shuffles.shares_by_sender(arrived)
        layout, summary = tallies.with_count_cap(layout, by_sender.values(), self._plan)
        yield from publish.send_summary(layout, summary)
        for tag, kind in ((SENT, "users"), (_TO_KEYS, "keys")):
            if tag in self.tags:
                waiting = (
                    sender.node for sender in by_sender if sender.kind == kind and sender.needs_count_cap
                )
                yield from shuffles.send_layout(tag, layout, waiting)


class _CountUsers(NodeStep):
    """User shards send their capped count for each released key."""

    def __init__(self, plan: FollowUp) -> None:
        super().__init__(SENT)
        self._plan = plan

    def visit(self, node: int, layout: Layout, inbox: Inbox, state: StateByType) -> Iterator[Mail]:
        if step := count_step(self._plan, layout):
            _, outbox = state[UserShard].weigh(None, step, layout.secret)
            yield from addressed(SENT, layout, outbox)


class _FinishKeys(NodeStep):
    """Key shards add noise to any counts, and address their released keys to the output groups."""

    def __init__(self, plan: FollowUp) -> None:
        super().__init__(RELEASED)
        self._plan = plan

    def visit(self, node: int, layout: Layout, inbox: Inbox, state: StateByType) -> Iterator[Mail]:
        keys = state[KeyShard]
        if keys.state.released.any() and (step := count_step(self._plan, layout)):
            keys, _ = keys.decide(inbox, step, layout.secret)
        yield from publish.send_key_shard(layout, keys, state[pa.LargeBinaryArray])
