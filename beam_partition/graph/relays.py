"""The shuffles that carry messages through the relays, in either direction."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any

from beam_partition.engine.layout import Layout
from beam_partition.engine.nodes import Inbox, Relay
from beam_partition.graph.shuffle_chain import ShuffleChain
from beam_partition.graph.shuffles import KEPT, SENT, Mail, NodeStep, StateByType, addressed


def add_up(chain: ShuffleChain, name: object, sums: Any, relays: Sequence[Any]) -> Any:
    """Carries the user shards' `sums` through the relays, and returns what arrives at the key shards.

    `relays` has the relays' state for each level. `name` goes into the steps' labels.
    """
    for level, relay in enumerate(relays, 1):
        sums = chain.shuffled(f"Add up {name}.{level}", _AddUp(SENT), [relay, sums], reused=[relay])[SENT]
    return sums


def hand_down(
    chain: ShuffleChain, name: object, feedback: Any, relays: Sequence[Any]
) -> tuple[list[Any], Any]:
    """Carries the key shards' `feedback` through the relays.

    Returns the relays' next state for each level, and what arrives at the user shards.
    """
    next_relays = list(relays)
    for level, relay in reversed(list(enumerate(relays))):
        outputs = chain.shuffled(f"Hand down {name}.{level + 1}", _HandDown(SENT, KEPT), [relay, feedback])
        next_relays[level], feedback = outputs[KEPT], outputs[SENT]
    return next_relays, feedback


class _AddUp(NodeStep):
    def visit(self, node: int, layout: Layout, inbox: Inbox, state: StateByType) -> Iterator[Mail]:
        # With no inbox the branch has ended. If sums were lost instead, the key shard stops the job.
        if inbox:
            yield from addressed(SENT, layout, state[Relay].add_up(inbox))


class _HandDown(NodeStep):
    def visit(self, node: int, layout: Layout, inbox: Inbox, state: StateByType) -> Iterator[Mail]:
        if inbox:
            relay, outbox = state[Relay].hand_down(inbox)
            yield from addressed(KEPT, layout, [(node, relay)])
            yield from addressed(SENT, layout, outbox)
