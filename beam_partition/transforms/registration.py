"""Before the rounds: blocks tell key shards which keys they hold, and the plan's branch is chosen."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import apache_beam as beam

from beam_partition.engine import histograms
from beam_partition.engine.layout import Layout
from beam_partition.engine.nodes import Inbox, KeyShard, Relay, UserShard
from beam_partition.strategies.plan import PlanFlags, Procedure
from beam_partition.strategies.survey import Survey
from beam_partition.transforms import shuffles
from beam_partition.transforms.relays import add_up, hand_down
from beam_partition.transforms.shuffle_chain import ShuffleChain
from beam_partition.transforms.shuffles import (
    KEPT,
    SENT,
    Addressed,
    NodeStep,
    StateByType,
    TaggedDoFn,
    addressed,
)

# The tags of outputs, besides those in shuffles.py.
_NAMES = "names"
_HISTOGRAMS = "histograms"
_LINKS = "links"


@dataclass(frozen=True)
class Nodes:
    """The outputs that hold the state of each kind of node."""

    users: Sequence[Any]
    relays: Sequence[Any]  # One for each level.
    keys: Sequence[Any]


@dataclass(frozen=True)
class Registered:
    """The outputs that the rounds and the follow-up start from.

    Attributes:
        nodes: The nodes for the first round.
        chosen_layouts: For each user shard, an element that carries the layout with its branch.
        names: Each key shard's names, which wait until its keys are published.
        for_follow_up: The nodes with all their keys, known ones too. Of a key shard it has only the links.
    """

    nodes: Nodes
    chosen_layouts: Any
    names: beam.PCollection[Any]
    for_follow_up: Nodes


def register_keys(
    blocks: beam.PCollection[Any], levels: int, plan: Procedure, chain: ShuffleChain
) -> Registered:
    """Builds the nodes from the blocks, tells them which keys are known, and chooses the branch."""
    flags, has_relays = plan.flags, levels > 1
    users = last = shuffles.applied("Announce keys", _AnnounceKeys(flags, has_relays), blocks)
    relays = []
    for level in range(1, levels):
        last = shuffles.shuffled(f"Relay keys {level}", _RelayKeys(level), [last[SENT]])
        relays.append(last[KEPT])
    keys = shuffles.shuffled(
        "Register keys", _RegisterKeys(flags, has_relays), shuffles.arriving(users, last)
    )
    names = keys[_NAMES]
    for_follow_up = Nodes([users[KEPT]], relays, [keys[_LINKS]] if plan.follow_up else [])

    # The survey must not see known keys, so with those it takes one more exchange.
    if flags.sets_known_keys_aside:
        relays, feedback = hand_down(chain, "known keys", keys, relays)
        users = chain.shuffled("Mark known keys", _MarkKnown(flags, has_relays), [users[KEPT], *feedback])
        popularity = add_up(chain, "popularity", users, relays)
        keys = chain.shuffled("Survey keys", _SurveyKeys(flags), [keys[KEPT], *popularity])

    chosen = chain.shuffled(
        "Choose branch", _ChooseBranch(plan.survey), [users[_HISTOGRAMS], keys[_HISTOGRAMS]]
    )
    return Registered(Nodes([users[KEPT]], relays, [keys[KEPT]]), chosen[SENT], names, for_follow_up)


class _AnnounceKeys(TaggedDoFn):
    """Each block becomes a user shard, and sends its keys' names."""

    def __init__(self, flags: PlanFlags, has_relays: bool) -> None:
        super().__init__(KEPT, *shuffles.message_tags(has_relays))
        if not flags.sets_known_keys_aside:
            self.tags += (_HISTOGRAMS,)
        self._flags, self._has_relays = flags, has_relays

    def process(self, block: Addressed) -> Iterator[Any]:
        node, (layout, named) = block
        users, outbox = UserShard.announce(node, named, layout, self._flags)
        yield from addressed(KEPT, layout, [(node, users)])
        if _HISTOGRAMS in self.tags:
            yield from _user_histograms(node, layout, users)
        yield from shuffles.send_messages(layout, outbox, self._has_relays)


class _RelayKeys(NodeStep):
    def __init__(self, level: int) -> None:
        super().__init__(KEPT, SENT)
        self._level = level

    def visit(self, node: int, layout: Layout, inbox: Inbox, state: StateByType) -> Iterator[Any]:
        relay, outbox = Relay.register(self._level, node, inbox, layout)
        yield from addressed(KEPT, layout, [(node, relay)])
        yield from addressed(SENT, layout, outbox)


class _RegisterKeys(NodeStep):
    """Makes the key shards. Each then says which of its keys are known, or else takes part in the survey."""

    def __init__(self, flags: PlanFlags, has_relays: bool) -> None:
        super().__init__(KEPT, _NAMES)
        self.tags += shuffles.message_tags(has_relays) if flags.sets_known_keys_aside else (_HISTOGRAMS,)
        if flags.has_follow_up:
            self.tags += (_LINKS,)
        self._flags, self._has_relays = flags, has_relays

    def visit(self, node: int, layout: Layout, inbox: Inbox, state: StateByType) -> Iterator[Any]:
        keys, names = KeyShard.register(node, inbox, layout.secret, self._flags.has_known_keys)
        yield from addressed(_NAMES, layout, [(node, names)])
        if self._flags.has_follow_up:
            yield from addressed(_LINKS, layout, [(node, keys.user_side)])
        if self._flags.sets_known_keys_aside:
            yield from shuffles.send_messages(layout, keys.tell_known(), self._has_relays)
        else:
            yield from _key_histograms(node, layout, keys, inbox, self._flags.is_surveyed)
        yield from addressed(KEPT, layout, [(node, keys)])


class _MarkKnown(NodeStep):
    """User shards learn which keys are known, and send the popularity of the others."""

    def __init__(self, flags: PlanFlags, has_relays: bool) -> None:
        super().__init__(KEPT, _HISTOGRAMS, *shuffles.message_tags(has_relays))
        self._flags, self._has_relays = flags, has_relays

    def visit(self, node: int, layout: Layout, inbox: Inbox, state: StateByType) -> Iterator[Any]:
        users = state[UserShard].marking_known(inbox)
        yield from addressed(KEPT, layout, [(node, users)])
        yield from _user_histograms(node, layout, users)
        outbox = users.key_side.send(users.popularity(self._flags))
        yield from shuffles.send_messages(layout, outbox, self._has_relays)


class _SurveyKeys(NodeStep):
    """Key shards take part in the survey, with the popularity that `_MarkKnown` has sent."""

    def __init__(self, flags: PlanFlags) -> None:
        super().__init__(KEPT, _HISTOGRAMS)
        self._is_surveyed = flags.is_surveyed

    def visit(self, node: int, layout: Layout, inbox: Inbox, state: StateByType) -> Iterator[Any]:
        yield from addressed(KEPT, layout, [(node, state[KeyShard])])
        yield from _key_histograms(node, layout, state[KeyShard], inbox, self._is_surveyed)


class _ChooseBranch(TaggedDoFn):
    """One node takes the survey, and sends the layout with its branch to every user shard.

    Key shards learn the branch with their first sums.
    """

    def __init__(self, survey: Survey | None) -> None:
        super().__init__(SENT)
        self._survey = survey

    def process(self, group: Addressed, side: None = None) -> Iterator[Any]:
        layout, by_shard = shuffles.parts_by_sender(group)
        layout = histograms.with_branch(layout, by_shard.values(), self._survey)
        yield from shuffles.send_layout(SENT, layout, (node for kind, node in by_shard if kind == "users"))


def _user_histograms(node: int, layout: Layout, users: UserShard) -> Iterator[Any]:
    return shuffles.to_one_node(_HISTOGRAMS, layout, ("users", node), histograms.user_histograms(users))


def _key_histograms(
    node: int, layout: Layout, keys: KeyShard, inbox: Inbox, is_surveyed: bool
) -> Iterator[Any]:
    part = histograms.key_histograms(keys, inbox, is_surveyed)
    return shuffles.to_one_node(_HISTOGRAMS, layout, ("keys", node), part)
