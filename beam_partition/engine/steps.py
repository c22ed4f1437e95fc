"""A branch as a list of steps. In each, blocks send sums, and key shards answer with feedback.

Every driver runs a round's weighting and release rule through `Step`. Sums are exact and not private: the
release rule adds the noise (docs/proofs/rounds.md, "Weightings" and "Thresholds"). All draws derive from the
run's secret and the round's number, so a step that runs twice gives the same result and spends nothing more
(docs/proofs/execution.md, "Randomness").
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from beam_partition.engine.layout import Layout
from beam_partition.kernels.bands import Edges
from beam_partition.kernels.block import Block
from beam_partition.kernels.randomness import Secret
from beam_partition.kernels.totals import Sums, Totals
from beam_partition.kernels.weights import TOP_LEVEL
from beam_partition.strategies.counts.follow_up import FollowUp
from beam_partition.strategies.plan import Branch, Procedure, Round
from beam_partition.strategies.releases import KeyState, Release
from beam_partition.strategies.weightings import Rerouted, Weighting

# What a block hears after a step: arrays with an entry for each of its keys. The first has the levels, and
# level 0 takes a key out of play. Between MAD's two exchanges, a second has each key's excess weight.
Feedback = tuple[np.ndarray, ...]

_COUNT_ROUND = -1  # Draws derive from the number of their round, and no other round has this one.


@dataclass(frozen=True)
class BlockStep:
    """The blocks' half of a step. It is small to ship, while a release rule may hold a large table.

    Attributes:
        weighting: What users give their keys.
        edges: The limits at which the release rule needs each user's weight clipped, if any.
        round_number: The round's place in its branch. Each round derives its own draws from it.
        is_second_exchange: Whether this is the second of a MAD round's two steps.
        counts_known_keys: Whether users weigh their known keys too, and do not set them aside.
    """

    weighting: Weighting
    edges: Edges
    round_number: int
    is_second_exchange: bool
    counts_known_keys: bool

    def weigh(self, block: Block, feedback: Feedback | None, secret: Secret) -> tuple[Block, Sums]:
        """The block for the next step, and its sum for each of its keys, in 1/UNIT.

        `feedback` is from the step before. With None, every key is at the top level.
        """
        levels, *excess = feedback or (np.full(block.key_count, TOP_LEVEL, np.uint16),)
        weighting = self.weighting
        if self.is_second_exchange:
            assert isinstance(weighting, Rerouted)
            return replace(block, in_sample=None), weighting.reweigh(block, levels, excess[0])
        sample_secret = secret.derive("sample", self.round_number)
        block = weighting.narrow(block, levels, sample_secret)
        if self.edges:
            return block, weighting.weigh_by_band(block, levels, sample_secret, self.edges)
        return block, weighting.weigh(block, levels, sample_secret)


@dataclass(frozen=True)
class Step(BlockStep):
    """One exchange: every block runs `weigh`, the sums are added up by key, and key shards run `decide`.

    Attributes:
        release: The rule that decides from the totals.
        floor: The round's `floor`, for `min_users`.
    """

    release: Release
    floor: int

    @classmethod
    def of(cls, its_round: Round, number: int, is_second_exchange: bool = False) -> Step:
        return cls(
            its_round.weighting,
            its_round.edges,
            number,
            is_second_exchange,
            its_round.release.counts_known_keys,
            its_round.release,
            its_round.floor,
        )

    def for_blocks(self) -> BlockStep:
        return BlockStep(
            self.weighting, self.edges, self.round_number, self.is_second_exchange, self.counts_known_keys
        )

    def totals(self, sums: Sums) -> Totals:
        """The sums of all blocks, in the form that the release rule reads."""
        return Totals(sums, self.edges, self.floor)

    def decide(self, state: KeyState, sums: Sums, secret: Secret) -> tuple[KeyState, Feedback]:
        """The keys' next state, and the feedback for the next step. `sums` are added up over all blocks."""
        weighting, release, totals = self.weighting, self.release, self.totals(sums)
        release_secret = secret.derive("release", self.round_number)
        if not isinstance(weighting, Rerouted):
            state = release.decide(state, totals, release_secret)
        elif self.is_second_exchange:
            weights = weighting.mad.total(state.memory["initial"], totals.exact)
            state = release.apply(replace(state, memory={}), weights, release_secret)
        else:
            # MAD's first exchange releases nothing. The exact excess goes only to blocks, to be rerouted.
            excess = weighting.mad.excess(totals.exact)
            return replace(state, memory={"initial": totals.exact}), (state.levels, excess)
        return state, (state.levels,)


def passes_of(plan: Procedure) -> int:
    """The most times that a run goes over the pairs, after they are grouped by user."""
    longest = max(len(steps_of(branch)) for branch in plan.branches)
    return longest + 1 if plan.follow_up else longest


def count_step(follow_up: FollowUp, layout: Layout) -> Step | None:
    """The step that counts the users of released keys, or None if the layout's branch needs none.

    See docs/proofs/follow-up.md, "Counting".
    """
    if not follow_up.costs(layout.chosen_branch):
        return None
    if layout.count_cap < 0:
        raise RuntimeError("the runner lost a message, so a shard does not know the cap for counts")
    counting = follow_up.count_round(layout.branch, layout.count_cap)
    return Step.of(Round(*counting), _COUNT_ROUND) if counting else None


def steps_of(branch: Branch) -> tuple[Step, ...]:
    """One step for each round, and two for a MAD round (docs/proofs/rounds.md, "MAD")."""
    steps = []
    for number, each in enumerate(branch):
        steps.append(Step.of(each, number))
        if isinstance(each.weighting, Rerouted):
            steps.append(Step.of(each, number, is_second_exchange=True))
    return tuple(steps)
