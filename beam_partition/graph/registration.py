"""Before the rounds: blocks tell key shards which keys they hold, and the plan's branch is chosen."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

from beam_partition.engine import blocks, histograms
from beam_partition.engine.layout import Layout
from beam_partition.engine.nodes import Inbox, KeyShard, Relay, UserShard
from beam_partition.graph import one_worker, shuffles
from beam_partition.graph.publish import RELEASED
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
from beam_partition.strategies.auto.survey import Survey
from beam_partition.strategies.plan import PlanFlags, Procedure

# The tags of outputs, besides those in shuffles.py.
NAMES = "names"
_HISTOGRAMS = "histograms"
_LINKS = "links"


@dataclass(frozen=True)
class Nodes:
    """The outputs that hold the state of each kind of node."""

    users: Any
    relays: Sequence[Any]  # One for each level.
    keys: Any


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
    names: Any
    for_follow_up: Nodes


def register_keys(users: Outputs, levels: int, plan: Procedure, chain: ShuffleChain) -> Registered:
    """From the outputs of BuildBlocks, makes the other nodes, marks known keys, and chooses the branch."""
    flags, names = plan.flags, users[SENT]
    relays: list[Any] = []
    for level in range(1, levels):
        relayed = shuffles.shuffled(f"Relay keys {level}", _RelayKeys(level), [names])
        names, relays = relayed[SENT], [*relays, relayed[KEPT]]
    registered = keys = shuffles.shuffled("Register keys", _RegisterKeys(flags), [names])
    for_follow_up = Nodes(users[KEPT], relays, keys.get(_LINKS))

    # The survey must not see known keys, so with those it takes one more exchange.
    if flags.sets_known_keys_aside:
        relays, feedback = hand_down(chain, "known keys", keys[SENT], relays)
        users = chain.shuffled("Mark known keys", _MarkKnown(flags), [users[KEPT], feedback])
        popularity = add_up(chain, "popularity", users[SENT], relays)
        keys = chain.shuffled("Survey keys", _SurveyKeys(flags), [keys[KEPT], popularity])

    chosen = chain.shuffled(
        "Choose branch", _ChooseBranch(plan.survey), [users[_HISTOGRAMS], keys[_HISTOGRAMS]]
    )
    return Registered(Nodes(users[KEPT], relays, keys[KEPT]), chosen[SENT], registered[NAMES], for_follow_up)


class BuildBlocks(GroupStep):
    """Each user shard joins its rows into a block, and sends its keys' names.

    If the input has turned out small, all rows are here, and this step releases the keys by itself. It is
    given the plan as a side input only if that can happen.
    """

    def __init__(self, plan: Procedure, may_do_all: bool) -> None:
        super().__init__(SENT, KEPT)
        if not plan.flags.sets_known_keys_aside:
            self.tags += (_HISTOGRAMS,)
        if may_do_all:
            self.tags += (RELEASED,)
        self._flags, self._retention = plan.flags, plan.retention

    def receive(self, node: int, arrived: Arrived, plan: Any) -> Iterator[Mail]:
        layout, pieces = shuffles.streamed(arrived)
        if not layout.levels:
            yield from one_worker.all_rounds(layout, pieces, plan)
            return
        named = blocks.gather(pieces, self._retention, layout.secret)
        users, outbox = UserShard.announce(node, named, layout, self._flags)
        yield Mail(KEPT, node, layout, users)
        if _HISTOGRAMS in self.tags:
            yield _user_histograms(node, layout, users)
        yield from addressed(SENT, layout, outbox)


class _RelayKeys(NodeStep):
    def __init__(self, level: int) -> None:
        super().__init__(SENT, KEPT)
        self._level = level

    def visit(self, node: int, layout: Layout, inbox: Inbox, state: StateByType) -> Iterator[Mail]:
        relay, outbox = Relay.register(self._level, node, inbox, layout)
        yield Mail(KEPT, node, layout, relay)
        yield from addressed(SENT, layout, outbox)


class _RegisterKeys(NodeStep):
    """Makes the key shards. Each then says which of its keys are known, or else takes part in the survey."""

    def __init__(self, flags: PlanFlags) -> None:
        super().__init__(KEPT, NAMES)
        self.tags += (SENT if flags.sets_known_keys_aside else _HISTOGRAMS,)
        if flags.has_follow_up:
            self.tags += (_LINKS,)
        self._flags = flags

    def visit(self, node: int, layout: Layout, inbox: Inbox, state: StateByType) -> Iterator[Mail]:
        keys, names = KeyShard.register(node, inbox, layout.secret, self._flags.has_known_keys)
        yield Mail(NAMES, node, layout, names)
        if self._flags.has_follow_up:
            yield Mail(_LINKS, node, layout, keys.user_side)
        if self._flags.sets_known_keys_aside:
            yield from addressed(SENT, layout, keys.tell_known())
        else:
            yield _key_histograms(node, layout, keys, inbox, self._flags.is_surveyed)
        yield Mail(KEPT, node, layout, keys)


class _MarkKnown(NodeStep):
    """User shards learn which keys are known, and send the popularity of the others."""

    def __init__(self, flags: PlanFlags) -> None:
        super().__init__(KEPT, _HISTOGRAMS, SENT)
        self._flags = flags

    def visit(self, node: int, layout: Layout, inbox: Inbox, state: StateByType) -> Iterator[Mail]:
        users = state[UserShard].marking_known(inbox)
        yield Mail(KEPT, node, layout, users)
        yield _user_histograms(node, layout, users)
        outbox = users.key_side.send(users.popularity(self._flags))
        yield from addressed(SENT, layout, outbox)


class _SurveyKeys(NodeStep):
    """Key shards take part in the survey, with the popularity that `_MarkKnown` has sent."""

    def __init__(self, flags: PlanFlags) -> None:
        super().__init__(KEPT, _HISTOGRAMS)
        self._is_surveyed = flags.is_surveyed

    def visit(self, node: int, layout: Layout, inbox: Inbox, state: StateByType) -> Iterator[Mail]:
        yield Mail(KEPT, node, layout, state[KeyShard])
        yield _key_histograms(node, layout, state[KeyShard], inbox, self._is_surveyed)


class _ChooseBranch(GroupStep):
    """One node takes the survey, and sends the layout with its branch to every user shard.

    Key shards learn the branch with their first sums.
    """

    def __init__(self, survey: Survey | None) -> None:
        super().__init__(SENT)
        self._survey = survey

    def receive(self, node: int, arrived: Arrived, plan: None) -> Iterator[Mail]:
        layout, by_shard = shuffles.shares_by_sender(arrived)
        layout = histograms.with_branch(layout, by_shard.values(), self._survey)
        yield from shuffles.send_layout(SENT, layout, (shard for kind, shard in by_shard if kind == "users"))


def _user_histograms(node: int, layout: Layout, users: UserShard) -> Mail:
    return shuffles.to_one_node(_HISTOGRAMS, layout, ("users", node), histograms.user_histograms(users))


def _key_histograms(node: int, layout: Layout, keys: KeyShard, inbox: Inbox, is_surveyed: bool) -> Mail:
    share = histograms.key_histograms(keys, inbox, is_surveyed)
    return shuffles.to_one_node(_HISTOGRAMS, layout, ("keys", node), share)
