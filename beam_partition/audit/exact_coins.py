"""The exact delta, on hard neighbours, of a branch whose release rule only flips coins.

Nothing is sampled. The branch runs with a secret that records each key's chance of release, and delta is
summed over the outcomes.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np
from scipy.special import gammaln, xlogy

from beam_partition.audit.neighbours import Neighbours
from beam_partition.engine.steps import Step, steps_of
from beam_partition.kernels.arrays import Bools, Floats, Words
from beam_partition.kernels.block import Block
from beam_partition.kernels.randomness import Secret
from beam_partition.strategies.plan import Branch
from beam_partition.strategies.planning import users_needed_in
from beam_partition.strategies.releases import KeyState

# An outcome of an early round is not followed up if its chance is under this fraction of delta. Leaving it
# out can only lower the result.
_NEGLIGIBLE = 1e-3
_MOST_KEYS = 256  # The most keys of the added user, in a branch of one round.
_MOST_KEYS_OVER_ROUNDS = 8  # The same with several rounds, whose outcomes multiply.
_MOST_PAIRS = 100_000  # A case in which the other users have more pairs is left out.

_Run = tuple[Block, KeyState]  # One dataset, part of the way through a branch.


@dataclass(frozen=True)
class _RecordingSecret(Secret):
    """A secret that records the chance and complement of each coin, and releases nothing."""

    seen: list[tuple[Floats, Floats]] = field(default_factory=list)

    def derive(self, *purpose: str | int) -> Secret:
        return self

    def coins(self, ids: Words, chance: Floats, complement: Floats) -> Bools:
        self.seen.append((chance, complement))
        return np.zeros(len(ids), bool)


def worst_delta(branch: Branch, epsilon: float, delta: float) -> tuple[float, Neighbours]:
    """The largest delta at `epsilon` that any case shows in either direction, and that case.

    `delta` is the plan's own, and only sets which outcomes are too unlikely to matter.
    """
    found = []
    for case in _cases(branch):
        outcomes = outcomes_of(branch, case, delta)
        excess = np.maximum(outcomes - math.exp(epsilon) * outcomes[::-1], 0).sum(axis=1)
        found.append((float(excess.max()), case))
    return max(found, key=lambda pair: pair[0])


def outcomes_of(branch: Branch, case: Neighbours, delta: float) -> Floats:
    """The chances of the outcomes, in two rows: without the user and with them."""
    blocks = (case.copies(1, with_user, np.random.default_rng(0)) for with_user in (False, True))
    runs = [(block, KeyState.start(block.key_ids)) for block in blocks if block.key_ids is not None]
    return np.hstack(list(_outcome_chances(steps_of(branch), runs, case.keys, np.ones(2), delta)))


def _cases(branch: Branch) -> Iterator[Neighbours]:
    """Users with few keys and with many, added to keys at chances from near 0 to near 1."""
    cap, floor = branch[0].weighting.cap, branch[0].floor
    most = min(cap, _MOST_KEYS if len(branch) == 1 else _MOST_KEYS_OVER_ROUNDS)
    for keys in {1, min(2, most), min(8, most), most}:
        yield Neighbours(keys, floor)
        for size, chance in itertools.product({keys, max(keys, min(cap, 100))}, (1e-4, 0.02, 0.5, 0.99)):
            others = users_needed_in(branch, size, chance)
            if others * size <= _MOST_PAIRS:
                yield Neighbours(keys, others, together=True, own_keys=size - keys)


def _outcome_chances(
    steps: tuple[Step, ...], runs: list[_Run], left: int, so_far: Floats, delta: float
) -> Iterator[Floats]:
    """Yields the chances of each way in which `steps` release some of the first `left` keys.

    Each array has a column for each outcome, and two rows: without the user and with them. `runs` are in the
    same order, and `so_far` holds their chances of having come this far. Those keys are alike, so only the
    number that is released matters. Outcomes that release any other key are left out.
    """
    count, chances, after = np.arange(left + 1), [], []
    log_ways = gammaln(left + 1) - gammaln(count + 1) - gammaln(left - count + 1)
    for (block, state), before in zip(runs, so_far, strict=True):
        secret = _RecordingSecret(bytes(32))
        block, sums = steps[0].weigh(block, (state.levels,), secret)
        after.append((block, steps[0].decide(state, sums, secret)[0]))
        ((chance, complement),) = secret.seen
        binomial = np.exp(log_ways + xlogy(count, chance[0]) + xlogy(left - count, complement[0]))
        chances.append(before * binomial * complement[left:].prod())
    both = np.array(chances)
    if len(steps) == 1:
        yield both
        return
    yield both[:, left:]
    for released in np.flatnonzero(both[:, :left].max(axis=0) > delta * _NEGLIGIBLE).tolist():
        out = np.isin(np.arange(len(runs[0][1].ids)), count[left - released : left])
        following = [(block, state.releasing(out)) for block, state in after]
        yield from _outcome_chances(steps[1:], following, left - released, both[:, released], delta)
