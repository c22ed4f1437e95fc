"""User shards, relays and key shards: what each holds, and what it does with its messages.

    user shards  -- sums -->      relays, if any  -- sums -->      key shards
    user shards  <-- feedback --  relays, if any  <-- feedback --  key shards

Key names travel once, when keys are registered. After that two neighbours agree on the order of the keys that
they share, and a message is bare arrays. A key is live while its level is positive, and both neighbours
forget it when it is not.

Nodes and messages hold exact data and are not private. A round's weights and draws are in steps.py.
Nodes are immutable and every method is a pure function, so a driver may run it anywhere, and twice.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from beam_partition.engine.layout import Layout
from beam_partition.engine.steps import BlockStep, Feedback, Step
from beam_partition.kernels import name_columns, pairs
from beam_partition.kernels.arrays import Bools, Integers, Words, run_sums
from beam_partition.kernels.bands import Bands
from beam_partition.kernels.block import Block
from beam_partition.kernels.pairs import NamedBlock
from beam_partition.kernels.randomness import Secret
from beam_partition.kernels.totals import Sums
from beam_partition.kernels.weights import TOP_LEVEL, l1_weights
from beam_partition.known_keys.placeholders import is_placeholder
from beam_partition.strategies.plan import PlanFlags
from beam_partition.strategies.releases import KeyState

Arrays = tuple[Any, ...]  # Each is a NumPy array or Bands, with an entry for each key.


class Message(NamedTuple):
    """Arrays with an entry for each key that the sender and the receiver share."""

    sender: int
    arrays: Arrays
    names: pa.LargeBinaryArray | None = None  # The encoded keys, at registration only.


Inbox = Mapping[int, Message]  # By sender, so that what arrives twice counts once.
Outbox = list[tuple[int, Message]]  # (receiver, message)


@dataclass(frozen=True)
class Links:
    """A node's neighbours on one side, and which keys it shares with each.

    The arrays that pass have an entry for each shared key. Entries `bounds[i]` up to `bounds[i + 1]` belong
    to the neighbour `peers[i]`.
    """

    node: int
    peers: list[int]
    bounds: list[int]

    def send(self, arrays: Arrays, names: pa.LargeBinaryArray | None = None) -> Outbox:
        """Cuts the arrays into one message for each neighbour."""
        outbox = []
        for peer, start, end in zip(self.peers, self.bounds, self.bounds[1:], strict=False):
            # A slice of an Arrow array would be pickled with all of its parent.
            copied = None if names is None else pa.concat_arrays([names[start:end]])
            outbox.append((peer, Message(self.node, tuple(array[start:end] for array in arrays), copied)))
        return outbox

    def receive(self, inbox: Inbox) -> Arrays:
        """Joins the neighbours' messages. A missing one is a KeyError, so no partial sum is ever used."""
        parts = [inbox[peer].arrays for peer in self.peers]
        return parts[0] if len(parts) == 1 else tuple(map(_joined, zip(*parts, strict=True)))

    def keeping(self, entries: Bools) -> Links:
        """The links with only the marked entries, and only the neighbours that still share one."""
        sizes = run_sums(entries, np.diff(self.bounds))
        peers = np.array(self.peers)[sizes > 0].tolist()
        return Links(self.node, peers, [0, *np.cumsum(sizes[sizes > 0]).tolist()])


def _joined(parts: Arrays) -> Any:
    return Bands.joined(parts) if isinstance(parts[0], Bands) else np.concatenate(parts)


def _links_toward_keys(ids: Words, level: int, node: int, layout: Layout) -> Links:
    """The links to the next level. `ids` are sorted, so the keys for one neighbour lie together."""
    receivers = layout.key_routes.next_nodes(level, node, pairs.shard_of(ids, layout.key_shards))
    starts = np.flatnonzero(np.diff(receivers, prepend=-1))
    return Links(node, receivers[starts].tolist(), [*starts.tolist(), len(ids)])


@dataclass(frozen=True)
class UserSideLinks:
    """The links of a relay or key shard that face the users, where several neighbours may share one key.

    Entry i of `links` is the node's key number `positions[i]`, from 0 up to `key_count`.
    """

    links: Links
    positions: Integers
    key_count: int

    @classmethod
    def of(cls, node: int, inbox: Inbox, secret: Secret) -> tuple[UserSideLinks, pa.LargeBinaryArray, Words]:
        """From the registration messages: the links, and the names and ids of the node's keys, in id order.

        Keys are matched by name, so a collision of ids could not merge two.
        """
        peers = sorted(inbox)
        sent = [names for peer in peers if (names := inbox[peer].names) is not None]
        merged = name_columns.Column.of(pa.concat_arrays(sent))
        ids = pairs.identify_keys(merged.names, secret)
        order, rank = pairs.id_order(ids)
        links = Links(node, peers, np.cumsum([0, *map(len, sent)]).tolist())
        return (
            cls(links, rank.take(merged.index), len(ids)),
            merged.names.take(order),
            ids.take(order, axis=0),
        )

    def totals(self, inbox: Inbox) -> Arrays:
        """The inbox's arrays, added up by key. Sums are whole numbers, so the route does not change them."""
        return tuple(map(self._add_by_key, self.links.receive(inbox)))

    def _add_by_key(self, sums: Sums) -> Sums:
        if isinstance(sums, Bands):
            return sums.merged(self.positions, self.key_count)
        totals = np.zeros((self.key_count, *sums.shape[1:]), sums.dtype)
        for total, part in zip(np.atleast_2d(totals.T), np.atleast_2d(sums.T), strict=True):
            np.add.at(total, self.positions, part)
        return totals

    def send(self, feedback: Feedback) -> Outbox:
        """Copies each key's feedback to every neighbour that shares the key."""
        return self.links.send(tuple(array.take(self.positions) for array in feedback))

    def keeping(self, live: Bools, kept: Bools) -> UserSideLinks:
        """The links in which only the `live` keys are shared, and only the `kept` ones have a number."""
        if not self.links.peers:
            return replace(self, key_count=int(kept.sum()))
        shared = live.take(self.positions)
        numbers = np.cumsum(kept, dtype=np.int32) - 1
        return UserSideLinks(
            self.links.keeping(shared), numbers.take(self.positions[shared]), int(kept.sum())
        )


@dataclass(frozen=True)
class UserShard:
    """A block of users, and its links toward the shards of its keys."""

    block: Block
    key_side: Links
    # Which of the block's keys are known, from when key shards have said so until the first step. Only the
    # survey's choice of a branch decides whether they are set aside.
    known: Bools | None = None

    @classmethod
    def announce(
        cls, node: int, named: NamedBlock, layout: Layout, flags: PlanFlags
    ) -> tuple[UserShard, Outbox]:
        """The new shard, and the messages that register its keys' names.

        With each name goes whether the key is known, if the plan has known keys, or else its `popularity`.
        Known keys arrive as the rows of placeholder users, who leave the block here, before anything is
        weighed (docs/proofs/follow-up.md, "Known keys").
        """
        block = named.block
        assert block.key_ids is not None
        key_side = _links_toward_keys(block.key_ids, 0, node, layout)
        if not flags.has_known_keys:
            shard = cls(block, key_side)
            return shard, key_side.send(shard.popularity(flags), named.key_names)
        placeholders = block.spread(is_placeholder(named.user_names))
        known = np.bincount(block.keys[placeholders], minlength=block.key_count)
        return cls(block.keep(~placeholders), key_side), key_side.send((known,), named.key_names)

    def popularity(self, flags: PlanFlags) -> Arrays:
        """For the survey, each key's weight if every user spreads 1 over their keys. Empty with no survey."""
        return (l1_weights(self.without_known()),) if flags.is_surveyed else ()

    def marking_known(self, inbox: Inbox) -> UserShard:
        """The shard once it has heard `KeyShard.tell_known`."""
        return replace(self, known=self.key_side.receive(inbox)[1])

    def without_known(self) -> Block:
        """The block without the pairs of known keys. Keys keep their numbers."""
        return self.block if self.known is None else self.block.keep(~self.known.take(self.block.keys))

    def narrowed(self, inbox: Inbox) -> tuple[UserShard | None, Feedback]:
        """The shard with only its live keys, or None if it has none, and the feedback for those keys."""
        feedback = self.key_side.receive(inbox)
        if (live := feedback[0] > 0).all():
            return self, feedback
        shard = UserShard(self.block.with_keys(live), self.key_side.keeping(live)) if live.any() else None
        return shard, tuple(array[live] for array in feedback)

    def weigh(self, inbox: Inbox | None, step: BlockStep, secret: Secret) -> tuple[UserShard | None, Outbox]:
        """The shard's next state, and its sums. `inbox` has the last step's feedback, or is None at first."""
        shard, feedback = (self, None) if inbox is None else self.narrowed(inbox)
        if shard is None:
            return None, []
        block, sums = step.weigh(
            shard.block if step.counts_known_keys else shard.without_known(), feedback, secret
        )
        return UserShard(block, shard.key_side), shard.key_side.send((sums,))


@dataclass(frozen=True)
class Relay:
    """Adds up sums on their way to the key shards, and copies feedback on its way back."""

    user_side: UserSideLinks
    key_side: Links

    @classmethod
    def register(cls, level: int, node: int, inbox: Inbox, layout: Layout) -> tuple[Relay, Outbox]:
        """The new relay, and the messages that pass on each key's name once."""
        user_side, names, ids = UserSideLinks.of(node, inbox, layout.secret)
        key_side = _links_toward_keys(ids, level, node, layout)
        return cls(user_side, key_side), key_side.send(user_side.totals(inbox), names)

    def add_up(self, inbox: Inbox) -> Outbox:
        return self.key_side.send(self.user_side.totals(inbox))

    def hand_down(self, inbox: Inbox) -> tuple[Relay | None, Outbox]:
        """The relay's next state, or None if no key is live, and the feedback for its user side."""
        feedback = self.key_side.receive(inbox)
        outbox = self.user_side.send(feedback)
        live = feedback[0] > 0
        if live.all():
            return self, outbox
        if not live.any():
            return None, outbox
        return Relay(self.user_side.keeping(live, live), self.key_side.keeping(live)), outbox


@dataclass(frozen=True)
class KeyShard:
    """The keys in one range of ids. It sees their totals over all users, and applies the release rule."""

    state: KeyState
    user_side: UserSideLinks
    name_numbers: Integers  # For each key, its index in the names that `register` gave.

    @classmethod
    def register(
        cls, node: int, inbox: Inbox, secret: Secret, has_known_keys: bool = False
    ) -> tuple[KeyShard, pa.LargeBinaryArray]:
        """The new shard, and its keys' names. The driver keeps those apart, so no round has to move them.

        Known keys start out as released.
        """
        user_side, names, ids = UserSideLinks.of(node, inbox, secret)
        state = KeyState.start(ids)
        if has_known_keys:
            known = user_side.totals(inbox)[0] > 0
            state = replace(state, released=known, known=known)
        return cls(state, user_side, np.arange(len(ids), dtype=np.int32)), names

    def tell_known(self) -> Outbox:
        """Feedback that keeps every key in play, and says which are known."""
        return self.user_side.send((self.state.levels, self.state.released))

    def decide(self, inbox: Inbox, step: Step, secret: Secret) -> tuple[KeyShard, Outbox]:
        """The shard's next state after the step's release rule, and its feedback."""
        if not self.user_side.links.peers:
            if not (step.counts_known_keys and self.state.levels.any()):
                return self, []
            # Only parents that no block holds are in play, to be counted. They need noise like any key.
            sums = np.zeros(len(self.name_numbers), np.int64)
            return replace(self, state=step.decide(self.state, sums, secret)[0]), []
        state = self.state if step.counts_known_keys else self.state.releasing(self.state.released)
        return self._sending_feedback(*step.decide(state, self.user_side.totals(inbox)[0], secret))

    def _sending_feedback(self, state: KeyState, feedback: Feedback) -> tuple[KeyShard, Outbox]:
        """Sends the feedback, and forgets the keys that are out of play. Released ones stay, unshared."""
        outbox = self.user_side.send(feedback)
        live = state.levels > 0
        if live.all():
            return replace(self, state=state), outbox
        kept = live | state.released
        shard = KeyShard(
            state.take(np.flatnonzero(kept)), self.user_side.keeping(live, kept), self.name_numbers[kept]
        )
        return shard, outbox

    def for_follow_up(self, registered: UserSideLinks) -> tuple[KeyShard, Outbox]:
        """The shard with only its released keys, back in play, and the feedback that says which they are.

        `registered` are its links from before the rounds, which still reach every holder of each key.
        """
        shard = self.finished()
        # Parents that no block holds have numbers after those that registered.
        levels = np.zeros(max(registered.key_count, shard.name_numbers.max(initial=-1) + 1), np.uint16)
        levels[shard.name_numbers] = TOP_LEVEL
        state = replace(shard.state, levels=levels.take(shard.name_numbers))
        user_side = registered.keeping(levels > 0, levels > 0)
        return KeyShard(state, user_side, shard.name_numbers), registered.send((levels,))

    def finished(self) -> KeyShard:
        """The shard with only its released keys and no neighbours, for when its branch has ended."""
        kept, none_live = self.state.released, np.zeros(len(self.name_numbers), bool)
        user_side = self.user_side.keeping(none_live, kept)
        return KeyShard(self.state.take(np.flatnonzero(kept)), user_side, self.name_numbers[kept])
