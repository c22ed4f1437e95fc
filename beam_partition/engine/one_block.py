"""Running a plan on a single block, with no shards, for the audit and for benchmarks.

It takes the same steps as the other drivers with none of their messages, so it is the one to read first.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from beam_partition.engine.layout import Layout
from beam_partition.engine.steps import Feedback, count_step, steps_of
from beam_partition.engine.tallies import tally_keys, tally_users, with_count_cap
from beam_partition.kernels.block import Block
from beam_partition.kernels.randomness import Secret
from beam_partition.kernels.weights import l1_weights
from beam_partition.strategies.auto.survey import Choice, ExactHistograms, count_by_size, slice_by_popularity
from beam_partition.strategies.counts.follow_up import FollowUp
from beam_partition.strategies.counts.summary import Summary
from beam_partition.strategies.plan import Branch, Plan
from beam_partition.strategies.releases import KeyState


def run_block(plan: Plan, block: Block, secret: Secret) -> KeyState:
    """The keys' state after the survey and the rounds. There is no follow-up, and no key is known."""
    return run_branch(plan.choose(histograms_of(block), secret), block, secret)


def run_with_follow_up(plan: Plan, block: Block, secret: Secret) -> tuple[KeyState, Summary]:
    """The keys' state, with any counts in `memory["value"]`, and the summary."""
    assert plan.follow_up
    choice = plan.survey.choose(histograms_of(block), secret) if plan.survey else Choice(0)
    state = run_branch(plan.branches[choice.branch], block, secret)
    tallies = [tally_users(block, state.released), tally_keys(state.released)]
    layout, summary = with_count_cap(Layout(secret).after(choice), tallies, plan.follow_up)
    return count_released(plan.follow_up, layout, block, state), summary


def histograms_of(block: Block) -> ExactHistograms:
    """The exact histograms that the survey would add noise to."""
    users = count_by_size(block.sizes)
    return ExactHistograms(users, slice_by_popularity(l1_weights(block)), users)


def run_branch(branch: Branch, block: Block, secret: Secret) -> KeyState:
    """The keys' state after all the rounds of one branch."""
    assert block.key_ids is not None
    state = KeyState.start(block.key_ids)
    feedback: Feedback | None = None
    for step in steps_of(branch):
        block, sums = step.weigh(block, feedback, secret)
        state, feedback = step.decide(state, sums, secret)
    return state


def count_released(follow_up: FollowUp, layout: Layout, block: Block, state: KeyState) -> KeyState:
    """The state with noisy counts, for the layout's branch and cap. Keys that are not released count 0."""
    if not (step := count_step(follow_up, layout)):
        return state
    keys, values = np.flatnonzero(state.released), np.zeros(block.key_count, np.int64)
    _, sums = step.weigh(block.with_keys(state.released), None, layout.secret)
    values[keys] = step.decide(KeyState.start(state.ids[keys]), sums, layout.secret)[0].memory["value"]
    return replace(state, memory={"value": values})
