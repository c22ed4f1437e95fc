"""A plan's steps as a chain of shuffles: from user shards, through any relays, to key shards, and back.

The graph is fixed before the survey picks a branch, so it has as many steps as the longest branch. Each is
given that step of every branch, and looks the chosen one up in the layout.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import apache_beam as beam
import pyarrow as pa

from beam_partition.engine.layout import Layout
from beam_partition.engine.nodes import Inbox, KeyShard, Outbox, UserShard, UserSideLinks
from beam_partition.engine.steps import Step, steps_of
from beam_partition.strategies.plan import Procedure
from beam_partition.strategies.summary import Summary
from beam_partition.transforms import follow_up, publish, shuffles
from beam_partition.transforms.one_worker import run_on_one_worker
from beam_partition.transforms.registration import Registered, register_keys
from beam_partition.transforms.relays import add_up, hand_down
from beam_partition.transforms.sharding import InputOptions, shard_by_user
from beam_partition.transforms.shuffle_chain import ShuffleChain, max_paths
from beam_partition.transforms.shuffles import KEPT, SENT, NodeStep, Outputs, StateByType, addressed

ByBranch = Sequence[Step | None]  # The step at one position in each branch, or None where a branch has ended.


class _AllSteps(list[ByBranch]):
    """The steps at every position, as a side input. It is a class so that a NodeStep can find it by type."""


class Published(NamedTuple):
    """The outputs of a run."""

    keys: beam.PCollection[Any]
    summary: beam.PCollection[Any] | None  # For a plan with a follow-up.


def run_rounds(
    rows: beam.PCollection[Any],
    plan: Procedure,
    options: InputOptions,
    output_type: Any,
    intervals: Summary | bool = False,
) -> Published:
    """Runs a whole plan on rows. `output_type` is the type hint for the released keys.

    With `intervals`, counts get theirs. For a plan with no follow-up, it must be their Summary.
    """
    run = run_on_one_worker if options.fits_one_worker(rows) else _run_on_shards
    keys, summary = run(rows, plan, options)
    return Published(
        keys | "Publish" >> publish.Publish(output_type, summary if intervals is True else intervals or None),
        None if summary is None else publish.summaries(summary),
    )


def _run_on_shards(
    rows: beam.PCollection[Any], plan: Procedure, options: InputOptions
) -> tuple[beam.PCollection[Any], beam.PCollection[Any] | None]:
    """The addressed keys and any summary, for publish.py."""
    chain = ShuffleChain(max_paths(rows.pipeline))
    blocks = shard_by_user(rows, options, plan.retention, plan)
    registered = register_keys(blocks, options.levels(rows), plan, chain)
    decided = _run_steps(rows.pipeline, chain, registered, plan)
    if plan.follow_up is None:
        return chain.collection("keys", decided[SENT]), None
    keys, summary = follow_up.run_follow_up(chain, decided, registered, plan.follow_up)
    return chain.collection("keys", keys), chain.collection("summary", summary)


def _run_steps(
    pipeline: beam.Pipeline, chain: ShuffleChain, registered: Registered, plan: Procedure
) -> Outputs:
    """Adds the shuffles of every step to the graph, and returns the outputs of the key shards' last one."""
    all_steps = _AllSteps(map(list, itertools.zip_longest(*map(steps_of, plan.branches))))
    side_input = shuffles.as_side_input(pipeline, all_steps) if any(map(_has_table, all_steps)) else None
    users, relays, keys = registered.nodes.users, registered.nodes.relays, registered.nodes.keys
    feedback, has_relays = [registered.chosen_layouts], bool(relays)

    for position, steps in enumerate(all_steps):
        name = position + 1
        is_last = name == len(all_steps)
        goes_on = [
            not is_last and all_steps[position + 1][branch] is not None for branch in range(len(steps))
        ]
        rules, side = (position, [side_input]) if _has_table(steps) else (steps, [])

        weigh = _Weigh(steps, goes_on, has_relays, is_first=position == 0)
        weighed = chain.shuffled(f"Weigh {name}", weigh, [*users, *feedback])
        sums = add_up(chain, name, weighed, relays)
        if is_last:
            break
        decided = chain.shuffled(f"Decide {name}", _Decide(rules, goes_on, has_relays), [*keys, *sums], *side)
        relays, feedback = hand_down(chain, name, decided, relays)
        users, keys = [weighed[KEPT]], [decided[KEPT]]

    if plan.follow_up is None:
        return chain.shuffled(
            f"Decide {name}", _DecideAndFinish(rules), [*keys, registered.names, *sums], *side
        )
    inputs = [*keys, *registered.for_follow_up.keys, *sums]
    return chain.shuffled(f"Decide {name}", _DecideAndStartFollowUp(rules, has_relays), inputs, *side)


def _has_table(steps: ByBranch) -> bool:
    return any(step and step.release.has_table for step in steps)


class _Weigh(NodeStep):
    """User shards take in the last feedback, and send their sums.

    `goes_on` says, for each branch, whether another step follows. If none does, the shard is dropped.
    """

    def __init__(self, steps: ByBranch, goes_on: Sequence[bool], has_relays: bool, is_first: bool) -> None:
        super().__init__(*shuffles.message_tags(has_relays))
        if any(goes_on):
            self.tags += (KEPT,)
        self._steps = [step.for_blocks() if step else None for step in steps]
        self._goes_on, self._has_relays, self._is_first = goes_on, has_relays, is_first

    def visit(self, node: int, layout: Layout, inbox: Inbox, state: StateByType) -> Iterator[Any]:
        step = self._steps[layout.chosen_branch]
        users, outbox = state[UserShard].weigh(None if self._is_first else inbox, step, layout.secret)
        yield from shuffles.send_messages(layout, outbox, self._has_relays)
        if self._goes_on[layout.branch]:
            yield from addressed(KEPT, layout, [(node, users)])


class _ReleaseStep(NodeStep):
    """The base of the steps in which key shards apply a release rule.

    `steps` are the steps themselves or, if they hold probability tables, their position in the side input.
    """

    def __init__(self, steps: ByBranch | int, *tags: str) -> None:
        super().__init__(*tags)
        self._steps = steps

    def _decide(self, layout: Layout, inbox: Inbox, state: StateByType) -> tuple[KeyShard, Outbox]:
        """The shard's next state and its feedback. It passes through unchanged if its branch has ended."""
        steps = state[_AllSteps][self._steps] if isinstance(self._steps, int) else self._steps
        step = steps[layout.chosen_branch]
        keys: KeyShard = state[KeyShard]
        return keys.decide(inbox, step, layout.secret) if step else (keys, [])


class _Decide(_ReleaseStep):
    """Any step but the last. Key shards send feedback if their branch goes on."""

    def __init__(self, steps: ByBranch | int, goes_on: Sequence[bool], has_relays: bool) -> None:
        super().__init__(steps, KEPT, *shuffles.message_tags(has_relays))
        self._goes_on, self._has_relays = goes_on, has_relays

    def visit(self, node: int, layout: Layout, inbox: Inbox, state: StateByType) -> Iterator[Any]:
        keys, outbox = self._decide(layout, inbox, state)
        goes_on = self._goes_on[layout.branch]
        yield from addressed(KEPT, layout, [(node, keys if goes_on else keys.finished())])
        if goes_on:
            yield from shuffles.send_messages(layout, outbox, self._has_relays)


class _DecideAndFinish(_ReleaseStep):
    """The last step of a plan with no follow-up. Released keys are addressed to their output groups."""

    def __init__(self, steps: ByBranch | int) -> None:
        super().__init__(steps, SENT)

    def visit(self, node: int, layout: Layout, inbox: Inbox, state: StateByType) -> Iterator[Any]:
        keys, _ = self._decide(layout, inbox, state)
        yield from addressed(SENT, layout, publish.key_shard_by_group(keys, state[pa.LargeBinaryArray]))


class _DecideAndStartFollowUp(_ReleaseStep):
    """The last step of a plan with a follow-up."""

    def __init__(self, steps: ByBranch | int, has_relays: bool) -> None:
        super().__init__(steps, *follow_up.start_tags(has_relays))
        self._has_relays = has_relays

    def visit(self, node: int, layout: Layout, inbox: Inbox, state: StateByType) -> Iterator[Any]:
        keys, _ = self._decide(layout, inbox, state)
        return follow_up.start(node, layout, keys, state[UserSideLinks], self._has_relays)
