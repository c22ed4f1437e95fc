"""A plan's steps as a chain of shuffles: from user shards, through any relays, to key shards, and back.

The graph is fixed before the survey picks a branch, so it has as many steps as the longest branch. Each is
given that step of every branch, and looks the chosen one up in the layout.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import apache_beam as beam
import pyarrow as pa

from beam_partition.engine.layout import Layout
from beam_partition.engine.nodes import Inbox, KeyShard, Outbox, UserShard, UserSideLinks
from beam_partition.engine.steps import Step, steps_of
from beam_partition.graph import add_parents, after_rounds, publish, runners, shuffles
from beam_partition.graph.make_layout import with_layout
from beam_partition.graph.one_worker import InThisProcess, OnOneWorker
from beam_partition.graph.publish import RELEASED, OutputForm, Published
from beam_partition.graph.registration import NAMES, BuildBlocks, Registered, register_keys
from beam_partition.graph.relays import add_up, hand_down
from beam_partition.graph.sharding import pairs_and_layouts, pieces_by_user_shard
from beam_partition.graph.shuffle_chain import ShuffleChain, max_paths
from beam_partition.graph.shuffles import KEPT, SENT, Mail, NodeStep, Outputs, StateByType, addressed
from beam_partition.graph.sizing import InputOptions
from beam_partition.strategies.plan import Procedure

ByBranch = Sequence[Step | None]  # The step at one position in each branch, or None where a branch has ended.


def run_rounds(
    rows: beam.PCollection[Any], plan: Procedure, options: InputOptions, form: OutputForm
) -> Published:
    """Runs a whole plan on rows."""
    pipeline = rows.pipeline
    sharding = options.sharding(rows, plan)
    plan_at_side = shuffles.as_side_input(pipeline, plan)
    if not sharding.levels and runners.is_in_process(pipeline):
        inputs = pairs_and_layouts(rows, options, sharding)
        sent = with_layout("All rounds", InThisProcess(RELEASED), *inputs, plan_at_side, all_at_once=True)
        released = [sent[RELEASED]]
    elif not sharding.levels:
        pieces = pieces_by_user_shard(rows, options, sharding, plan.retention)
        released = [shuffles.shuffled("All rounds", OnOneWorker(RELEASED), pieces, plan_at_side)[RELEASED]]
    else:
        pieces = pieces_by_user_shard(rows, options, sharding, plan.retention)
        side = [] if sharding.num_shards else [plan_at_side]
        users = shuffles.shuffled("Build blocks", BuildBlocks(plan, may_do_all=bool(side)), pieces, *side)
        chain = ShuffleChain(max_paths(pipeline))
        registered = register_keys(users, sharding.levels, plan, chain)
        decided = _run_steps(chain, registered, plan, plan_at_side)
        if plan.follow_up is None:
            outputs = [decided[RELEASED]]
        else:
            registered = replace(registered, names=decided.get(NAMES, registered.names))
            outputs = after_rounds.run_follow_up(chain, decided, registered, plan.follow_up)
        released = chain.collections([*outputs, users[RELEASED]] if side else outputs)
    return publish.published(released, form, plan)


def _run_steps(chain: ShuffleChain, registered: Registered, plan: Procedure, plan_at_side: Any) -> Outputs:
    """Adds the shuffles of every step to the graph, and returns the outputs of the key shards' last one."""
    all_steps = list(itertools.zip_longest(*map(steps_of, plan.branches)))
    users, relays, keys = registered.nodes.users, registered.nodes.relays, registered.nodes.keys
    feedback = registered.chosen_layouts

    for position, steps in enumerate(all_steps):
        name = position + 1
        is_last = name == len(all_steps)
        goes_on = [
            not is_last and all_steps[position + 1][branch] is not None for branch in range(len(steps))
        ]
        rules, side = (position, [plan_at_side]) if _has_table(steps) else (steps, [])

        weighed = chain.shuffled(f"Weigh {name}", _Weigh(steps, goes_on, position == 0), [users, feedback])
        sums = add_up(chain, name, weighed[SENT], relays)
        if is_last:
            break
        decided = chain.shuffled(f"Decide {name}", _Decide(rules, goes_on), [keys, sums], *side)
        relays, feedback = hand_down(chain, name, decided[SENT], relays)
        users, keys = weighed[KEPT], decided[KEPT]

    if plan.groupings:
        announcing = _DecideAndAnnounceParents(rules, plan.groupings)
        decided = chain.shuffled(f"Decide {name}", announcing, [keys, registered.names, sums], *side)
        links = [registered.for_follow_up.keys] if plan.follow_up else []
        adding = add_parents.AddParents(has_follow_up=plan.follow_up is not None)
        return chain.shuffled("Add parents", adding, [*decided.values(), *links])
    if plan.follow_up is None:
        return chain.shuffled(
            f"Decide {name}", _DecideAndFinish(rules), [keys, registered.names, sums], *side
        )
    inputs = [keys, registered.for_follow_up.keys, sums]
    return chain.shuffled(f"Decide {name}", _DecideAndStartFollowUp(rules), inputs, *side)


def _has_table(steps: ByBranch) -> bool:
    return any(step and step.release.has_table for step in steps)


class _Weigh(NodeStep):
    """User shards take in the last feedback, and send their sums.

    `goes_on` says, for each branch, whether another step follows. If none does, the shard is dropped.
    """

    def __init__(self, steps: ByBranch, goes_on: Sequence[bool], is_first: bool) -> None:
        super().__init__(SENT)
        if any(goes_on):
            self.tags += (KEPT,)
        self._steps = [step.for_blocks() if step else None for step in steps]
        self._goes_on, self._is_first = goes_on, is_first

    def visit(self, node: int, layout: Layout, inbox: Inbox, state: StateByType) -> Iterator[Mail]:
        step = self._steps[layout.chosen_branch]
        users, outbox = state[UserShard].weigh(None if self._is_first else inbox, step, layout.secret)
        yield from addressed(SENT, layout, outbox)
        if self._goes_on[layout.branch]:
            yield from addressed(KEPT, layout, [(node, users)])


class _ReleaseStep(NodeStep):
    """The base of the steps in which key shards apply a release rule.

    `steps` are the steps themselves or, if they hold probability tables, their position in the plan,
    which is then a side input.
    """

    def __init__(self, steps: ByBranch | int, *tags: str) -> None:
        super().__init__(*tags)
        self._steps = steps

    def _decide(self, layout: Layout, inbox: Inbox, state: StateByType) -> tuple[KeyShard, Outbox]:
        """The shard's next state and its feedback. It passes through unchanged if its branch has ended."""
        if isinstance(self._steps, int):
            of_branch = steps_of(state[Procedure].branches[layout.chosen_branch])
            step = of_branch[self._steps] if self._steps < len(of_branch) else None
        else:
            step = self._steps[layout.chosen_branch]
        keys: KeyShard = state[KeyShard]
        return keys.decide(inbox, step, layout.secret) if step else (keys, [])


class _Decide(_ReleaseStep):
    """Any step but the last. Key shards send feedback if their branch goes on."""

    def __init__(self, steps: ByBranch | int, goes_on: Sequence[bool]) -> None:
        super().__init__(steps, SENT, KEPT)
        self._goes_on = goes_on

    def visit(self, node: int, layout: Layout, inbox: Inbox, state: StateByType) -> Iterator[Mail]:
        keys, outbox = self._decide(layout, inbox, state)
        goes_on = self._goes_on[layout.branch]
        yield Mail(KEPT, node, layout, keys if goes_on else keys.finished())
        if goes_on:
            yield from addressed(SENT, layout, outbox)


class _DecideAndFinish(_ReleaseStep):
    """The last step of a plan with no follow-up. Released keys are addressed to their output groups."""

    def __init__(self, steps: ByBranch | int) -> None:
        super().__init__(steps, RELEASED)

    def visit(self, node: int, layout: Layout, inbox: Inbox, state: StateByType) -> Iterator[Mail]:
        keys, _ = self._decide(layout, inbox, state)
        return publish.send_key_shard(layout, keys, state[pa.LargeBinaryArray])


class _DecideAndStartFollowUp(_ReleaseStep):
    """The last step of a plan with a follow-up."""

    def __init__(self, steps: ByBranch | int) -> None:
        super().__init__(steps, *after_rounds.START_TAGS)

    def visit(self, node: int, layout: Layout, inbox: Inbox, state: StateByType) -> Iterator[Mail]:
        keys, _ = self._decide(layout, inbox, state)
        return after_rounds.start(node, layout, keys, state[UserSideLinks])


class _DecideAndAnnounceParents(_ReleaseStep):
    """The last step of a plan in which released keys bring their parents."""

    def __init__(self, steps: ByBranch | int, groupings: Sequence[int]) -> None:
        super().__init__(steps, *add_parents.ANNOUNCE_TAGS)
        self._groupings = groupings

    def visit(self, node: int, layout: Layout, inbox: Inbox, state: StateByType) -> Iterator[Mail]:
        keys, _ = self._decide(layout, inbox, state)
        return add_parents.announce(node, layout, keys, state[pa.LargeBinaryArray], self._groupings)
