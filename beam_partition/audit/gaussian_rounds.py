"""Checks of `auto`'s Gaussian rounds that have power at any delta, since they put their own noise into a run.

They test the two halves of Lemma 9 in docs/proofs/auto.md: the chance of a failure, and the sensitivity.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from beam_partition.audit.confidence import chance_at_least
from beam_partition.audit.neighbours import Neighbours, hard_neighbours
from beam_partition.engine.steps import steps_of
from beam_partition.kernels.arrays import Floats, Words
from beam_partition.kernels.randomness import Secret
from beam_partition.privacy.accounting import GaussianCost
from beam_partition.strategies.auto.accumulation import Accumulate
from beam_partition.strategies.plan import Branch
from beam_partition.strategies.releases import KeyState

_PAIRS_AT_ONCE = 1 << 20  # The most pairs in the block of importance sampling, which limits its trials.
_REPLAYED_PAIRS = 20_000  # The most pairs in a replayed block. Larger hard neighbours are left out.

_REPLAYED_COPIES = 20  # The most copies of a case in that block. Each gets other noise.


@dataclass(frozen=True)
class _FixedNoiseSecret(Secret):
    """A secret that gives key number i the noise `noise[i]`. `Neighbours.copies` puts i in the key's id."""

    noise: Floats

    def derive(self, *purpose: str | int) -> Secret:
        return self

    def gaussian(self, ids: Words) -> Floats:
        return self.noise.take(ids[:, 1].astype(np.intp))


def _rules(branch: Branch) -> list[Accumulate]:
    return [each.release for each in branch if isinstance(each.release, Accumulate)]


def is_gaussian(branch: Branch) -> bool:
    """Whether the branch accumulates Gaussian noise, and so can be checked by this module."""
    return bool(_rules(branch))


def novel_release_share(branch: Branch, trials: int, risk: float, rng: np.random.Generator) -> float:
    """A lower confidence bound on the chance of releasing a novel key, as a share of what is accounted.

    It uses importance sampling: one key's noise is shifted toward the threshold, and each run that releases
    that key alone is weighted by the likelihood ratio of its noise.
    """
    case, rules = Neighbours(branch[0].weighting.cap, branch[0].floor), _rules(branch)
    copies = max(1, min(trials, _PAIRS_AT_ONCE // case.pairs))
    block = case.copies(copies, True, rng)
    assert block.key_ids is not None
    state, log_ratio = KeyState.start(block.key_ids), np.zeros(copies)
    drift = rules[-1].threshold - rules[-1].score_per_weight / 2
    for step, rule in zip(steps_of(branch), rules, strict=True):
        noise, shift = rng.standard_normal(block.key_count), drift * math.sqrt(rule.share)
        noise[:: case.keys] += shift
        log_ratio += shift * (shift / 2 - noise[:: case.keys])
        secret = _FixedNoiseSecret(bytes(32), noise)
        block, sums = step.weigh(block, (state.levels,), secret)
        state, _ = step.decide(state, sums, secret)
    released = state.released.reshape(copies, -1)
    ratios = np.exp(log_ratio) * (released[:, 0] & (released.sum(axis=1) == 1))
    allowed = sum(each.cost.delta for each in branch) / case.keys
    # A coin for each run turns bounded ratios into a binomial count. Any bound gives a valid lower one.
    bounds = allowed * np.array([8.0, 64.0, 4096.0])
    heads = (rng.random(copies) < ratios / bounds[:, None]).sum(axis=1)
    lows = chance_at_least(heads, copies, risk / len(bounds))
    return float((lows * bounds).max() / allowed)


def replayed_share(branch: Branch, rng: np.random.Generator) -> tuple[float, Neighbours]:
    """The largest squared distance that a user moved the weights, as a share of what is accounted.

    Also returns the case. The run without the user is given the very noisy weights of the run with them. It
    must then steer and release alike, or something other than those values shows the user, and the share is
    infinite.
    """
    floor, cap = branch[0].floor, branch[0].weighting.cap
    cases = [case for case in hard_neighbours(branch) if case.pairs <= _REPLAYED_PAIRS]
    cases += [Neighbours(keys, floor) for keys in {1, (cap + 1) // 2, cap}]
    return max(((_replayed_share_of(branch, case, rng), case) for case in cases), key=lambda pair: pair[0])


def _replayed_share_of(branch: Branch, case: Neighbours, rng: np.random.Generator) -> float:
    copies, seed = max(1, min(_REPLAYED_COPIES, _REPLAYED_PAIRS // case.pairs)), int(rng.integers(1 << 62))
    blocks = [case.copies(copies, with_user, np.random.default_rng(seed)) for with_user in (False, True)]
    assert blocks[0].key_ids is not None
    states, spent = [KeyState.start(blocks[0].key_ids)] * 2, np.zeros(copies)
    for step, rule in zip(steps_of(branch), _rules(branch), strict=True):
        sampling = Secret(bytes(32))
        weighed = [step.weigh(block, (states[1].levels,), sampling) for block in blocks]
        blocks, sums = [block for block, _ in weighed], [totals for _, totals in weighed]
        moved = (step.totals(sums[1]).weights() - step.totals(sums[0]).weights()) / rule.sigma
        spent += (moved.reshape(copies, -1) ** 2).sum(axis=1)
        noise = rng.standard_normal(len(moved))
        states = [
            step.decide(state, totals, _FixedNoiseSecret(bytes(32), own))[0]
            for state, totals, own in zip(states, sums, (noise + moved, noise), strict=True)
        ]
        # Only the run with the user can release a novel key, which delta pays for.
        novel = states[1].released & ~states[0].released & ~states[0].memory["has_had_weight"]
        states[0] = states[0].releasing(novel)
        if (states[0].levels != states[1].levels).any() or (states[0].released != states[1].released).any():
            return math.inf
    # Users are accounted in tiers by their number of keys, so compare with the cost of this user's tier.
    weighting = branch[0].weighting
    tier = sum(keys < min(case.keys, weighting.cap) for keys, _ in getattr(weighting, "tiers", ()))
    costs = [each.costs[tier] for each in branch]
    return float(spent.max() / sum(cost.sigma**-2 for cost in costs if isinstance(cost, GaussianCost)))
