"""Rules that turn a round's weights into released keys. Each states its own cost."""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace
from typing import ClassVar

import numpy as np
from scipy.special import log_ndtr, ndtr

from beam_partition.kernels.arrays import Bools, Floats, Integers, Words
from beam_partition.kernels.bands import Edges
from beam_partition.kernels.randomness import Secret
from beam_partition.kernels.totals import Totals
from beam_partition.kernels.weights import TOP_LEVEL, UNIT
from beam_partition.privacy.accounting import Cost, GaussianCost, RenyiCost
from beam_partition.privacy.curves.optimal import OptimalCurve
from beam_partition.privacy.curves.snaps import SnapsCurve
from beam_partition.privacy.curves.staircase import Staircase
from beam_partition.privacy.noise.count_noise import CountNoise
from beam_partition.strategies.weightings import Weighting

# MAD2R's published confidence bounds on a key's first weight, in deviations of its noise.
_UPPER_BOUND = 3.0
_LOWER_BOUND = 1.0


@dataclass(frozen=True)
class KeyState:
    """What a key shard keeps between rounds, with an entry for each key in every array."""

    ids: Words  # Each key's random draws derive from its id.
    levels: Integers  # How much weight a key asks of its users. 0 takes it out of play, as release does.
    released: Bools
    memory: dict[str, np.ndarray] = field(default_factory=dict)  # What a rule keeps for its next round.
    known: Bools | None = None  # Which keys are known keys, if there are any.

    @classmethod
    def start(cls, ids: Words) -> KeyState:
        return cls(ids, np.full(len(ids), TOP_LEVEL, np.uint16), np.zeros(len(ids), bool))

    def take(self, keys: Integers) -> KeyState:
        memory = {name: values.take(keys) for name, values in self.memory.items()}
        known = None if self.known is None else self.known.take(keys)
        return KeyState(
            self.ids.take(keys, axis=0), self.levels.take(keys), self.released.take(keys), memory, known
        )

    def releasing(self, keys: Bools) -> KeyState:
        """The state with these keys released and out of play."""
        return replace(self, levels=self.levels * ~keys, released=self.released | keys)


class Release:
    """The base of release rules. A subclass is a frozen dataclass, and its fields appear in the report.

    Most write `cost`, `apply` and `chance`. Every draw must come from `secret` and the keys' ids, so that a
    retry repeats it.
    """

    summary: ClassVar[str]  # The rule in words, for the report.
    has_table: ClassVar[bool] = False  # Whether it is large, and so travels as a side input.
    # Whether it publishes counts, so that users must weigh their known keys too.
    counts_known_keys: ClassVar[bool] = False

    @property
    def edges(self) -> Edges:
        """The limits at which the rule needs each user's weight clipped. Most need only the plain sum."""
        return ()

    @property
    def pays_for_each_key(self) -> bool:
        """Whether `cost` covers a user who adds 1 to each of `cap` keys. Most cover only an L2 norm of 1."""
        return False

    def cost(self, cap: int) -> Cost:
        """What the rule spends on the weights of a weighting with this cap."""
        raise NotImplementedError

    def costs_under(self, weighting: Weighting) -> list[Cost]:
        """The cost for each tier of users that the weighting has, from the smallest."""
        return [self.cost(weighting.cap)]

    def decide(self, state: KeyState, totals: Totals, secret: Secret) -> KeyState:
        """The keys' next state. A rule that needs only one weight for each key writes `apply` instead."""
        return self.apply(state, totals.weights(), secret)

    def apply(self, state: KeyState, weights: Floats, secret: Secret) -> KeyState:
        """The keys' next state, from each key's total weight.

        A key of weight 0 must never be released. Numbers to publish go in `memory["value"]`.
        """
        raise NotImplementedError

    def chance(self, weight: float) -> float:
        """The chance of release at this total weight, for `beam-partition plan` and the audit."""
        raise NotImplementedError

    def chance_from_equal_users(self, users: float, weight: float, floor: int) -> float:
        """The chance of release if so many users each give a key this weight."""
        return self.chance(max(users * weight - floor, 0))


@dataclass(frozen=True)
class GaussianThreshold(Release):
    """For weights of L2 sensitivity 1 (docs/proofs/rounds.md, Lemma 8)."""

    summary = "Gaussian noise, then a threshold"

    sigma: float
    threshold: float
    novel_weight: float = 1.0  # Each of a user's t novel keys weighs at most this over sqrt(t).
    next_target: float | None = None  # In MAD2R's first round: the weight that the second round needs.

    def cost(self, cap: int) -> Cost:
        keys = np.arange(1, cap + 1)
        gap = self.threshold - np.minimum(1, self.novel_weight / np.sqrt(keys))
        return GaussianCost(self.sigma, float(-np.expm1(keys * log_ndtr(gap / self.sigma)).min()))

    def apply(self, state: KeyState, weights: Floats, secret: Secret) -> KeyState:
        # Keys of weight 0 get noise too: their level must not show whether anyone sampled them.
        noisy = weights + self.sigma * secret.gaussian(state.ids)
        if self.next_target is not None:
            bias = self.next_target / np.maximum(noisy - _LOWER_BOUND * self.sigma, self.next_target)
            can_pass = noisy + _UPPER_BOUND * self.sigma >= self.next_target
            state = replace(state, levels=(np.ceil(bias * TOP_LEVEL) * can_pass).astype(np.uint16))
        return state.releasing((weights > 0) & (noisy >= self.threshold))

    def chance(self, weight: float) -> float:
        return float(ndtr((weight - self.threshold) / self.sigma)) if weight > 0 else 0.0


@dataclass(frozen=True)
class LaplaceThreshold(Release):
    """For weightings in which a user changes at most `cap` weights, each by at most 1."""

    summary = "Laplace noise, then a threshold"
    pays_for_each_key = True

    scale: float
    threshold: float

    def cost(self, cap: int) -> Cost:
        return RenyiCost(math.inf, cap / self.scale, cap * self.chance(1))

    def apply(self, state: KeyState, weights: Floats, secret: Secret) -> KeyState:
        return state.releasing(
            (weights > 0) & (weights + self.scale * secret.laplace(state.ids) >= self.threshold)
        )

    def chance(self, weight: float) -> float:
        tail = math.exp(-abs(weight - self.threshold) / self.scale) / 2
        return (tail if weight < self.threshold else 1 - tail) if weight > 0 else 0.0


@dataclass(frozen=True)
class CoinFlip(Release):
    """Release by a SNAPS curve, the staircase or pi* (docs/proofs/snaps.md)."""

    summary = "a coin for each key, with a chance that grows with its weight"
    has_table = True

    curve: SnapsCurve | Staircase | OptimalCurve

    @property
    def pays_for_each_key(self) -> bool:
        return isinstance(self.curve, OptimalCurve)

    def cost(self, cap: int) -> Cost:
        curve = self.curve
        if isinstance(curve, OptimalCurve):
            return RenyiCost(curve.alpha, cap * curve.epsilon, cap * curve.delta, cap)
        spent = curve.guarantee(cap) if isinstance(curve, Staircase) else _snaps_cost(curve, cap)
        return RenyiCost(spent.alpha, spent.epsilon, spent.delta)

    def apply(self, state: KeyState, weights: Floats, secret: Secret) -> KeyState:
        return state.releasing(secret.coins(state.ids, self.curve(weights), self.curve.complement(weights)))

    def chance(self, weight: float) -> float:
        return float(self.curve(weight))


@dataclass(frozen=True)
class NoisyCount(Release):
    """One-pass counts (docs/proofs/one-pass.md)."""

    summary = "bounded noise on each count, then a threshold; the noisy count is published"
    has_table = True
    pays_for_each_key = True
    counts_known_keys = True

    noise: CountNoise

    def cost(self, cap: int) -> Cost:
        return RenyiCost(self.noise.alpha, cap * self.noise.epsilon, cap * self.noise.delta, cap)

    def decide(self, state: KeyState, totals: Totals, secret: Secret) -> KeyState:
        # A known key is released already. Its count must not be raised to the floor, as `weights()` would.
        counts = np.where(state.released, totals.exact // UNIT - totals.floor, totals.weights())
        noisy = counts.astype(np.int64) + self.noise.sample(secret.words(state.ids))
        return replace(state, memory={"value": noisy + totals.floor}).releasing(noisy >= self.noise.threshold)

    def chance(self, weight: float) -> float:
        return float(self.noise.release_probability(math.floor(weight)))


class ExactWeights(Release):
    """Gives no privacy. It serves the transform whose output is the weights."""

    summary = "every key with its exact weight, which is not private"

    def apply(self, state: KeyState, weights: Floats, secret: Secret) -> KeyState:
        return replace(state, memory={"value": weights}).releasing(weights > 0)


def _snaps_cost(curve: SnapsCurve, cap: int) -> RenyiCost:
    # The curve's slack allows for rounding, which may move the weights a little over 1 apart.
    distance = (1 + curve.slack) ** curve.r
    return RenyiCost(curve.alpha, curve.epsilon1 * distance, cap * curve.delta0 + curve.delta1 * distance)
