"""Running a plan in this process, on all cores. The nodes and their messages are those of a Beam job."""

from __future__ import annotations

import os
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, TypeAlias, TypeVar

import pyarrow as pa

from beam_partition.engine import blocks, histograms, parents, tallies
from beam_partition.engine.layout import Layout, Sharding, shards_for
from beam_partition.engine.memory import InputBuffer, TooLarge
from beam_partition.engine.nodes import Inbox, KeyShard, Message, Outbox, Relay, UserShard
from beam_partition.engine.released import published_form, released_of
from beam_partition.engine.routing import ANY_SHARD_FAN, FULL_SHARD_FAN, levels_for
from beam_partition.engine.steps import Step, count_step, passes_of, steps_of
from beam_partition.kernels.pairs import Pairs
from beam_partition.kernels.randomness import Secret
from beam_partition.known_keys.shapes import Shapes
from beam_partition.strategies.counts.follow_up import FollowUp
from beam_partition.strategies.counts.summary import Summary
from beam_partition.strategies.plan import Procedure
from beam_partition.strategies.releases import KeyState

T = TypeVar("T")
# Gives batches, and may report its progress to the InputBuffer. Several sources are read at the same time.
Source = Callable[[InputBuffer], Iterable[Pairs]]
Inboxes = dict[int, Inbox]  # By receiver.
Names: TypeAlias = pa.LargeBinaryArray  # Encoded keys.

# The fewest keys that are worth a key shard, and so a thread, of their own. A round figure.
_MIN_KEYS_PER_THREAD = 1 << 15
# The stages that `on_step` hears of. The plan's steps come after these.
_READING = 1
_SHARDING = 2


def cores() -> int:
    """The number of cores that this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@dataclass
class _Nodes:
    """The state of every node, by its number. A user shard or relay with no live key left becomes None."""

    users: dict[int, UserShard] = field(default_factory=dict)
    relays: list[dict[int, Relay]] = field(default_factory=list)  # By level.
    keys: dict[int, KeyShard] = field(default_factory=dict)

    def copy(self) -> _Nodes:
        return _Nodes(dict(self.users), list(map(dict, self.relays)), dict(self.keys))


class ThreadedDriver:
    """Runs a plan on data in this process. With one secret, it releases the same keys as a Beam job."""

    def __init__(
        self,
        plan: Procedure,
        secret: Secret,
        num_shards: int | None = None,
        on_step: Callable[[int, int], None] = lambda step, steps: None,
    ) -> None:
        """`on_step(step, steps)` is called as each step starts. `steps` depends on the plan alone."""
        self._plan, self._secret, self._on_step = plan, secret, on_step
        self._sharding = Sharding.of(plan, num_shards, levels_for(num_shards or 1, ANY_SHARD_FAN))
        self._step_count = _SHARDING + passes_of(plan)

    def run(
        self,
        sources: Sequence[Source],
        source_rows: int = 0,
        after_reading: Callable[[], None] = lambda: None,
        known_types: Shapes = frozenset(),
    ) -> tuple[list[Any], Summary | None]:
        """The released keys, in the order of their encodings, and the follow-up's summary if there is one.

        Args:
            sources: Functions that give the batches.
            source_rows: How many rows they will read, if that is known, to stop early if they will not fit.
            after_reading: Called once all rows are in, before any is used. It may raise to refuse them.
            known_types: The types of any known keys, which the released keys must match.
        """
        shards, summary = self.key_shards(sources, source_rows, after_reading)
        released = [key for state, names in shards for key in released_of(state, names)]
        if self._plan.groupings and released and released[0][1] is not None:
            released = parents.lowered(released, dict(released), self._plan.groupings)
        return published_form(released, known_types), summary

    def key_shards(
        self,
        sources: Sequence[Source],
        source_rows: int = 0,
        after_reading: Callable[[], None] = lambda: None,
    ) -> tuple[list[tuple[KeyState, Names]], Summary | None]:
        """Runs the plan like `run`, but gives each key shard's last state and its keys' names, undecoded."""
        self._pool, self._is_stopped = ThreadPoolExecutor(cores()), False
        try:
            self._on_step(_READING, self._step_count)
            input_buffer = InputBuffer(self._plan.retention, self._sharding, self._secret, source_rows)
            self._in_parallel(lambda source: self._read(source, input_buffer), sources)
            after_reading()
            if not input_buffer.size.rows:
                return [], self._plan.follow_up.of_no_keys() if self._plan.follow_up else None
            return self._select(input_buffer)
        except MemoryError:
            raise TooLarge from None
        finally:
            self._is_stopped = True
            self._pool.shutdown(cancel_futures=True)

    def _read(self, source: Source, input_buffer: InputBuffer) -> None:
        for batch in source(input_buffer):
            if self._is_stopped:
                return
            input_buffer.add(batch)

    def _select(self, input_buffer: InputBuffer) -> tuple[list[tuple[KeyState, Names]], Summary | None]:
        plan, layout = self._plan, self._layout(input_buffer)
        self._on_step(_SHARDING, self._step_count)
        nodes, names, popularity = self._register(self._shard_rows(input_buffer.take(), layout), layout)
        registered = nodes.copy() if plan.follow_up else None
        if plan.flags.sets_known_keys_aside:
            popularity = self._mark_known(nodes)
        layout = self._choose_branch(nodes, popularity, layout)
        del popularity  # Free it before the rounds.
        feedback = None
        for number, step in enumerate(steps_of(plan.branches[layout.branch]), _SHARDING + 1):
            self._on_step(number, self._step_count)
            feedback = self._exchange(step, feedback, nodes)
        if plan.groupings:
            self._add_parents(nodes.keys, names, layout)
        summary = None
        if plan.follow_up and registered:
            self._on_step(self._step_count, self._step_count)
            nodes, summary = self._follow_up(plan.follow_up, registered, nodes.keys, layout)
        return [(shard.state, names[n].take(shard.name_numbers)) for n, shard in nodes.keys.items()], summary

    def _layout(self, input_buffer: InputBuffer) -> Layout:
        sharding = self._sharding
        if sharding.num_shards:
            return sharding.layout(input_buffer.size, self._secret)
        levels = levels_for(shards_for(input_buffer.size.rows), FULL_SHARD_FAN)
        layout = replace(sharding, levels=levels).layout(input_buffer.size, self._secret)
        busy_threads = min(cores(), input_buffer.size.keys // _MIN_KEYS_PER_THREAD)
        return replace(layout, key_shards=max(layout.key_shards, busy_threads))

    def _shard_rows(self, batches: list[Pairs], layout: Layout) -> dict[int, list[Pairs]]:
        """The pieces of the batches, by user shard. It empties `batches`."""

        def split(held: list[Pairs]) -> list[tuple[int, Pairs]]:
            return list(blocks.split_by_user(_drained(held), layout.user_shards, layout.secret))

        pieces = defaultdict(list)
        for sent in self._in_parallel(split, [[batch] for batch in _drained(batches)]):
            for node, piece in _drained(sent):
                pieces[node].append(piece)
        return pieces

    def _register(
        self, pieces: dict[int, list[Pairs]], layout: Layout
    ) -> tuple[_Nodes, dict[int, Names], Inboxes]:
        """Builds blocks and registers their keys.

        Returns the nodes, each key shard's names, and the key shards' inboxes, which hold what
        `UserShard.announce` sent with the names.
        """
        plan, secret, nodes = self._plan, self._secret, _Nodes()
        names: dict[int, Names] = {}

        def build(node: int, batches: list[Pairs]) -> tuple[UserShard, Outbox]:
            return UserShard.announce(
                node, blocks.gather(_drained(batches), plan.retention, secret), layout, plan.flags
            )

        def register(node: int) -> None:
            nodes.keys[node], names[node] = KeyShard.register(
                node, inboxes[node], secret, plan.has_known_keys
            )

        inboxes = self._run_level(build, pieces, nodes.users)
        for level in range(1, layout.levels):
            nodes.relays.append({})
            inboxes = self._run_level(
                partial(Relay.register, level, layout=layout), inboxes, nodes.relays[-1]
            )
        self._in_parallel(register, list(inboxes))
        return nodes, names, inboxes

    def _mark_known(self, nodes: _Nodes) -> Inboxes:
        """Tells blocks which keys are known. Returns key shards' inboxes, with the others' popularity."""

        def mark(node: int, inbox: Inbox) -> tuple[UserShard, Outbox]:
            shard = nodes.users[node].marking_known(inbox)
            return shard, shard.key_side.send(shard.popularity(self._plan.flags))

        feedback = self._run_level(lambda _, shard: (shard, shard.tell_known()), dict(nodes.keys), nodes.keys)
        return self._add_up(self._run_level(mark, self._hand_down(feedback, nodes), nodes.users), nodes)

    def _choose_branch(self, nodes: _Nodes, popularity: Inboxes, layout: Layout) -> Layout:
        survey = self._plan.survey
        from_keys = self._in_parallel(
            lambda n: histograms.key_histograms(nodes.keys[n], popularity[n], bool(survey)), list(nodes.keys)
        )
        from_users = map(histograms.user_histograms, nodes.users.values())
        return histograms.with_branch(layout, [*from_users, *from_keys], survey)

    def _add_parents(self, keys: dict[int, KeyShard], names: dict[int, Names], layout: Layout) -> None:
        """Ends the rounds: in `keys` and `names`, each shard gets the parents that belong to it."""

        def announce(node: int, shard: KeyShard) -> tuple[KeyShard, Outbox]:
            shard = shard.finished()
            return shard, parents.announce(node, shard, names[node], self._plan.groupings, layout)

        for node, inbox in self._run_level(announce, dict(keys), keys).items():
            own = (keys[node], names[node]) if node in keys else parents.no_keys(node)
            keys[node], names[node] = parents.add(*own, inbox, layout.secret)

    def _follow_up(
        self, follow_up_plan: FollowUp, nodes: _Nodes, finished: dict[int, KeyShard], layout: Layout
    ) -> tuple[_Nodes, Summary]:
        """The nodes after any counting, and the summary.

        `nodes` are as they registered, and `finished` are the key shards after the rounds.
        """
        counted = [tallies.tally_keys(shard.state.released) for shard in finished.values()]

        def narrow(node: int, inbox: Inbox) -> tuple[UserShard | None, Outbox]:
            shard, tally = tallies.narrowed_to_released(nodes.users[node], inbox)
            counted.append(tally)
            return shard, []

        feedback = self._run_level(
            lambda node, shard: shard.for_follow_up(nodes.keys.get(node, shard).user_side),
            finished,
            nodes.keys,
        )
        self._run_level(narrow, self._hand_down(feedback, nodes), nodes.users)
        layout, summary = tallies.with_count_cap(layout, counted, follow_up_plan)
        if step := count_step(follow_up_plan, layout):
            self._exchange(step, None, nodes)
        return nodes, summary

    def _exchange(self, step: Step, feedback: Inboxes | None, nodes: _Nodes) -> Inboxes:
        """Runs one step, replaces the nodes by their next states, and returns the user shards' feedback."""
        users, keys, secret = nodes.users, nodes.keys, self._secret
        inboxes = {node: None for node, shard in users.items() if shard} if feedback is None else feedback
        weighed = self._run_level(lambda node, inbox: users[node].weigh(inbox, step, secret), inboxes, users)
        sums: Inboxes = {node: {} for node in keys} | self._add_up(weighed, nodes)
        decided = self._run_level(lambda node, inbox: keys[node].decide(inbox, step, secret), sums, keys)
        return self._hand_down(decided, nodes)

    def _add_up(self, inboxes: Inboxes, nodes: _Nodes) -> Inboxes:
        """Carries sums through the relays, and returns the key shards' inboxes."""

        def add_up(relays: dict[int, Relay], node: int, inbox: Inbox) -> tuple[Relay, Outbox]:
            return relays[node], relays[node].add_up(inbox)

        for relays in nodes.relays:
            inboxes = self._run_level(partial(add_up, relays), inboxes, relays)
        return inboxes

    def _hand_down(self, inboxes: Inboxes, nodes: _Nodes) -> Inboxes:
        """Carries feedback through the relays, and returns the user shards' inboxes."""

        def hand_down(relays: dict[int, Relay], node: int, inbox: Inbox) -> tuple[Relay | None, Outbox]:
            return relays[node].hand_down(inbox)

        for relays in reversed(nodes.relays):
            inboxes = self._run_level(partial(hand_down, relays), inboxes, relays)
        return inboxes

    def _run_level(
        self, visit: Callable[[int, Any], tuple[Any, Outbox]], inboxes: dict[int, Any], nodes: dict[int, Any]
    ) -> dict[int, Any]:
        """Calls `visit(node, inbox)` for each inbox, and returns the inboxes of the next level.

        `visit` gives the node's next state, which is stored in `nodes`, and its outbox. `inboxes` is emptied
        on the way, to free memory.
        """

        def visit_one(node: int) -> Outbox:
            nodes[node], outbox = visit(node, inboxes.pop(node))
            return outbox

        sent: dict[int, dict[int, Message]] = defaultdict(dict)
        for outbox in self._in_parallel(visit_one, list(inboxes)):
            for receiver, message in outbox:
                sent[receiver][message.sender] = message
        return sent

    def _in_parallel(self, function: Callable[[Any], T], items: Sequence[Any]) -> list[T]:
        # A lone item stays on the caller's thread, since a source's iterator or connection may be tied to it.
        if len(items) <= 1:
            return [function(item) for item in items]
        return list(self._pool.map(function, items))


def _drained(items: list[T]) -> Iterator[T]:
    """Empties the list as it goes, so that what has been used can be freed."""
    while items:
        yield items.pop()
