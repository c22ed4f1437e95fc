"""Accumulating rounds: each key's noisy weights add up to a score, and steer users between rounds.

A key is released when its score reaches a threshold. Scores are in standard deviations: a key that nobody
weighs ends with a standard Gaussian score. The proof is docs/proofs/auto.md, "Accumulating rounds".
"""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace

import numpy as np
from scipy.special import expit, ndtr

from beam_partition.kernels.arrays import Floats
from beam_partition.kernels.randomness import Secret
from beam_partition.kernels.weights import FULL_NORM, TOP_LEVEL
from beam_partition.privacy.accounting import MARGIN, Cost, GaussianCost
from beam_partition.privacy.bisection import least
from beam_partition.privacy.noise.rounded_gaussian import DISTORTION, LEAST_SIGMA, OUTLIER_CHANCE, observed
from beam_partition.strategies.releases import KeyState, Release
from beam_partition.strategies.weightings import Steered, Tier, Weighting

# A share of the budget. A check after it, other than the last, raises the threshold by more than it gains.
# It is a round figure, which `python -m benchmarks.search --constants` tests.
_EARLY_CHECKS_UNTIL = 0.8
_SCORE_ROUNDING = 2.0**-30  # In deviations. It is far above the error of adding up a score in floats.
_LEAST_TOP_SCORE = 0.05  # In deviations. It keeps an estimate that is 0 or less from being divided by.


@dataclass(frozen=True)
class Steering:
    """How a key's next level follows its noisy weights. Privacy holds for any values.

    A key's *top score* is the score that it would end with if it had the top level in every round. The values
    are from `python -m benchmarks.search --steering`. Each of the first nine gains at least 0.4% more keys.
    """

    first_share: float = 0.15  # The budget of the first round, which is not steered, over a later round's.
    forgetting: float = 2.4  # Old evidence fades by e^-this over all rounds, as users' other keys settle.
    prior_top_score: float = 0.62  # The top score that is assumed before any evidence, in thresholds.
    prior_precision: float = 0.017  # The precision of that prior, where all rounds together give 1.
    estimate_variance: float = 0.3  # The share of the top score's variance that counts in a key's prospects.
    # The next three give the log-odds that a key is worth more weight.
    odds_per_deviation: float = 2.4  # For each deviation by which the key is expected to pass the threshold.
    odds_at_threshold: float = 3.3  # For a key that is expected to just reach it.
    early_odds: float = 2.2  # Added in the first round, and fading to 0 by the last.
    margin: float = 1.15  # How far past the threshold a level aims, in deviations of the noise still to come.
    # The last two take keys out of the job early. They are set for speed, and barely change the result.
    finish_below: float = 0.3  # A key that can pass next round at this share of the top level is given that.
    give_up_below: float = 0.1  # A key is dropped when its chance of being worth more weight is under this.


@dataclass(frozen=True)
class AccumulationBudget:
    """What all accumulating rounds together may spend."""

    # For users who hold up to each share of the cap: the noise scale of one round that costs as much as all.
    sigmas: dict[float, float]
    delta: float  # The chance that is allowed for releasing a novel key of a user at the cap.
    epsilon: float = math.inf  # Under an (epsilon, delta) budget, the epsilon that goes with that delta.

    @property
    def sigma(self) -> float:
        """The scale that keys really get."""
        return min(self.sigmas.values())

    def split(self, share: float) -> tuple[AccumulationBudget, float]:
        """The budget that is left, and the scale of a Gaussian round that takes this share of it."""
        further = max(self.sigmas.values()) / math.sqrt(share)
        left = {tier: (sigma**-2 - further**-2) ** -0.5 / MARGIN for tier, sigma in self.sigmas.items()}
        return replace(self, sigmas=left), further

    def weighting(self, cap: int) -> Steered:
        """Larger users would need more noise than `sigma`, so they give less weight instead."""
        tiers = {int(share * cap): self.sigma / sigma for share, sigma in sorted(self.sigmas.items())[::-1]}
        return Steered(cap, tuple(Tier(keys, int(tiers[keys] * FULL_NORM)) for keys in sorted(tiers) if keys))

    def rules(self, cap: int, rounds: int, steering: Steering) -> list[Accumulate]:
        """The rounds, with the lowest threshold that the budget allows."""
        shares = np.append(steering.first_share, np.ones(rounds - 1))
        shares /= shares.sum()
        variances = np.cumsum(shares)
        checks = (variances <= _EARLY_CHECKS_UNTIL) | (np.arange(rounds) == rounds - 1)
        allowed, outliers, checked = self.delta * MARGIN / cap, rounds * OUTLIER_CHANCE, variances[checks]
        # Lemma 9 takes the lower of two bounds on a failure: with the user's weight, or without it.
        threshold = min(
            _least_threshold(checked / self.sigma, checked, allowed - outliers),
            _least_threshold(0 * checked, checked, allowed * math.exp(-self.epsilon) - outliers),
        )
        return [
            Accumulate(
                sigma=self.sigma / math.sqrt(shares[number]),
                threshold=threshold,
                releases=bool(checks[number]),
                share=float(shares[number]),
                variance=float(variances[number]),
                next_share=float(shares[number + 1 : number + 2].sum()),
                steering=steering,
            )
            for number in range(rounds)
        ]


@dataclass(frozen=True)
class Accumulate(Release):
    """One accumulating round."""

    summary = "Gaussian noise; a key is released once its noisy weights so far add up to a threshold"

    sigma: float
    threshold: float
    releases: bool  # Whether scores are checked against the threshold after this round.
    share: float  # This round's share of the budget.
    variance: float  # The variance of a score's noise after this round: the shares so far.
    next_share: float = field(repr=False)  # 0 in the last round.
    steering: Steering = field(repr=False)

    @property
    def score_per_weight(self) -> float:
        """What a weight of 1 in every round so far adds to the score."""
        return self.variance / (self.sigma * math.sqrt(self.share))

    def cost(self, cap: int, norm: float = 1.0) -> Cost:
        """For a user with `cap` keys, whose weights have this L2 norm."""
        assert self.sigma >= LEAST_SIGMA
        weighted, unweighted = (
            cap * (float(_passing(self.threshold, mean, self.variance)) * self.releases + OUTLIER_CHANCE)
            for mean in (self.score_per_weight * norm, 0.0)
        )
        return GaussianCost(self.sigma / norm, weighted, unweighted, cap * DISTORTION)

    def costs_under(self, weighting: Weighting) -> list[Cost]:
        assert isinstance(weighting, Steered)
        return [self.cost(keys, norm / FULL_NORM) for keys, norm in weighting.all_tiers]

    def apply(self, state: KeyState, weights: Floats, secret: Secret) -> KeyState:
        # Keys of weight 0 get noise too: their level must not show that they have too few users.
        live = np.flatnonzero(state.levels)
        score, evidence, precision = (
            state.memory[name].take(live) if state.memory else 0.0
            for name in ("score", "evidence", "precision")
        )
        seen = observed(weights.take(live), self.sigma, secret.gaussian(state.ids.take(live, axis=0)))
        score = score + math.sqrt(self.share) * seen

        # A running regression of the noisy weights on the levels. Its slope estimates the top score.
        effort = state.levels.take(live) * (math.sqrt(self.share) / TOP_LEVEL)
        kept = math.exp(-self.steering.forgetting * self.share)
        evidence, precision = kept * evidence + effort * seen, kept * precision + effort**2

        def spread(values: np.ndarray, kind: type) -> np.ndarray:
            """From the keys in play to all keys."""
            whole: np.ndarray = np.zeros(len(weights), kind)
            whole[live] = values
            return whole

        memory = {
            "score": spread(score, np.float64),
            "evidence": spread(evidence, np.float32),
            "precision": spread(precision, np.float32),
            "has_had_weight": (weights > 0) | state.memory.get("has_had_weight", False),
        }
        levels = spread(self._levels(score, evidence, precision), np.uint16)
        passed = spread((score >= self.threshold) & self.releases, bool) & memory["has_had_weight"]
        return replace(state, levels=levels, memory=memory).releasing(passed)

    def chance(self, weight: float) -> float:
        """For a key that has this weight in every round. The whole chance is put on the last round."""
        if weight <= 0 or self.next_share:
            return 0.0
        return float(_passing(self.threshold, weight * self.score_per_weight, self.variance))

    def chance_from_equal_users(self, users: float, weight: float, floor: int) -> float:
        return self.chance((users - floor) * weight)

    def _levels(self, score: Floats, evidence: Floats, precision: Floats) -> Floats:
        """The next levels: low for a key that will fall short, and just enough for one that can pass."""
        if not self.next_share:
            return np.zeros(len(score))
        tune, budget_left = self.steering, 1 - self.variance
        precision = precision + tune.prior_precision
        top_score = (evidence + tune.prior_precision * tune.prior_top_score * self.threshold) / precision
        top_score = np.maximum(top_score, _LEAST_TOP_SCORE)
        gain = budget_left * top_score  # What the top level, from now on, would add to the score.
        need = self.threshold - score
        deviation = np.sqrt(budget_left + tune.estimate_variance * budget_left**2 / precision)
        worthwhile = expit(
            tune.odds_per_deviation * (gain - need) / deviation
            + (tune.odds_at_threshold + tune.early_odds * budget_left)
        )
        wanted = (np.maximum(need + tune.margin * math.sqrt(budget_left), 0) / gain) ** 2
        level = worthwhile * wanted / np.sqrt(1 + wanted * wanted)  # A share of the top level, under 1.
        # The level that passes in the next round, by two deviations. For a very common key it is small, and
        # the key's pairs then need no more work.
        finish = (need + 2 * math.sqrt(self.next_share)) / (top_score * self.next_share)
        level = np.where(finish < tune.finish_below * budget_left**2, np.maximum(level, finish), level)
        # No key is dropped in the first rounds, when the estimates are still poor.
        is_dropped = (worthwhile < tune.give_up_below) & (self.variance > 1 - _EARLY_CHECKS_UNTIL)
        levels: Floats = np.clip(np.ceil(level * TOP_LEVEL), 1, TOP_LEVEL) * ~is_dropped
        return levels


def _passing(threshold: float, mean: Floats | float, variance: Floats | float) -> Floats:
    """The chance that a Gaussian score reaches the threshold, rounded up."""
    chance: Floats = ndtr((mean + _SCORE_ROUNDING - threshold) / np.sqrt(variance))
    return chance


def _least_threshold(means: Floats, variances: Floats, chance: float) -> float:
    """The lowest threshold at which a key passes any of these checks with at most this chance."""
    if chance <= 0:
        return math.inf
    return least(lambda at: float(np.sum(_passing(at, means, variances))) <= chance, 1e-3, 1e3, steps=24)
