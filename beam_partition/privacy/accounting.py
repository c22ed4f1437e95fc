"""The privacy cost of each round, and how costs compose (docs/proofs/rounds.md, "Accounting").

Lemmas 7, 8 and 11 are in docs/proofs/rounds.md, Lemma 9 in auto.md, and Theorem 1 in snaps.md. A *failure* is
the event that a novel key, one that has weight only because of the added user, passes a threshold.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass

from beam_partition.privacy.noise.gaussian import gaussian_delta

# The fraction of a budget that a plan is built to spend, so that rounding never takes the sum of its costs
# past the budget. A round figure: far above that rounding, and too near 1 to cost any keys.
MARGIN = 1 - 1e-8
_LARGEST_EXPONENT = 700  # math.exp overflows above 709.


@dataclass(frozen=True)
class GaussianCost:
    """The cost of a round that adds Gaussian noise to weights, and may compare them with a threshold.

    Attributes:
        sigma: The standard deviation of the noise, for weights of L2 sensitivity 1.
        delta: The chance of a failure: theta in Lemma 8, or theta_1 in Lemma 9.
        delta_unweighted: The same chance if the user gave their novel keys no weight: theta_0 in Lemma 9.
            None means that only `delta` is known.
        distortion: The most that floating point changes the log of any outcome's chance: kappa in
            docs/proofs/auto.md, "Floating point". None counts as 0.
    """

    sigma: float
    delta: float
    delta_unweighted: float | None = None
    distortion: float | None = None


@dataclass(frozen=True)
class RenyiCost:
    """delta-approximate (alpha, epsilon)-Rényi DP, which at alpha = inf is (epsilon, delta)-DP."""

    alpha: float
    epsilon: float
    delta: float
    parts: int | None = None  # Set if this is the sum of so many equal costs, one a key. That lowers its rho.


@dataclass(frozen=True)
class ZcdpCost:
    """delta-approximate rho-zCDP."""

    rho: float
    delta: float


Cost = GaussianCost | RenyiCost


def pure(epsilon: float) -> RenyiCost:
    """The cost of a step that is epsilon-DP with delta = 0."""
    return RenyiCost(math.inf, epsilon, 0.0)


def renyi_total(costs: Sequence[Cost], alpha: float) -> RenyiCost:
    """The joint cost of rounds at the order `alpha`: epsilons add up, and so do deltas.

    Gaussian rounds cost what Lemma 8 says, plus their distortion (docs/proofs/auto.md, "Floating point").
    """
    gaussian = [cost for cost in costs if isinstance(cost, GaussianCost)]
    epsilon = sum(_epsilon_at(cost, alpha) for cost in costs if isinstance(cost, RenyiCost))
    if gaussian:
        epsilon += alpha / 2 * sum(cost.sigma**-2 for cost in gaussian)
        epsilon += threshold_surcharge(alpha, sum(cost.delta for cost in gaussian))
        epsilon += sum(cost.distortion or 0 for cost in gaussian) * (2 * alpha - 1) / (alpha - 1)
    return RenyiCost(alpha, epsilon, sum(cost.delta for cost in costs))


def zcdp_total(costs: Sequence[Cost]) -> ZcdpCost:
    """The joint cost of rounds in zCDP, by Lemma 11 for the Gaussian ones.

    Rho is infinite if a round has a bound at one finite order only, since that bounds no higher order.
    """
    gaussian = [cost for cost in costs if isinstance(cost, GaussianCost)]
    failure, distortion = sum(c.delta for c in gaussian), sum(c.distortion or 0 for c in gaussian)
    noise, rescaling = sum(c.sigma**-2 for c in gaussian) / 2, -math.log1p(-failure)
    first = math.sqrt(noise) + zcdp_surcharge(failure, distortion)
    second = math.sqrt(max(noise * math.exp(2 * rescaling), noise + rescaling)) + zcdp_rounding(distortion)
    rho = min(first, second) ** 2
    for cost in costs:
        if isinstance(cost, RenyiCost):
            rho += cost.epsilon**2 / (2 * (cost.parts or 1)) if cost.alpha == math.inf else math.inf
    return ZcdpCost(rho, sum(cost.delta for cost in costs))


def zcdp_surcharge(failure: float, distortion: float = 0.0) -> float:
    """What failures and floating point add to the square root of rho, by Lemma 11's first bound."""
    return math.sqrt(-math.log1p(-failure) + 2 * distortion)


def zcdp_rounding(distortion: float) -> float:
    """What floating point adds to the square root of rho, by Lemma 11's second bound."""
    return 2 * math.sqrt(2) * distortion


def zcdp_sigma(rho: float, failure: float, distortion: float) -> float:
    """The least scale of Gaussian noise that keeps `rho`, by Lemma 11's second bound."""
    left, rescaling = (math.sqrt(rho) - zcdp_rounding(distortion)) ** 2, -math.log1p(-failure)
    return 1 / math.sqrt(2 * min(left * math.exp(-2 * rescaling), left - rescaling))


def delta_at(costs: Sequence[Cost], epsilon: float) -> float:
    """The delta at which rounds together are (epsilon, delta)-DP.

    They are composed first and converted once: by Lemma 9 if all are Gaussian, and otherwise by Theorem 1 at
    the lowest order that any of them states.
    """
    orders = [cost.alpha for cost in costs if isinstance(cost, RenyiCost)]
    if not orders:
        return _gaussian_delta_at([cost for cost in costs if isinstance(cost, GaussianCost)], epsilon)
    total = renyi_total(costs, min(orders))
    if total.alpha == math.inf:
        return total.delta if total.epsilon <= epsilon else 1.0
    exponent = (total.alpha - 1) * (total.epsilon - epsilon + math.log1p(-1 / total.alpha))
    return total.delta + math.exp(min(exponent, _LARGEST_EXPONENT)) / total.alpha


def delta_after_survey(
    delta_of: Callable[[float], float], questions: Sequence[float], epsilon: float
) -> float:
    """The delta at `epsilon` of some pure-DP questions, followed by a mechanism that their answers choose.

    `questions` holds the epsilon of each. `delta_of(x)` bounds the delta at epsilon x of every mechanism that
    they may choose. At worst a question is randomised response, whose privacy loss is plus or minus its
    epsilon (docs/proofs/auto.md, "The survey").
    """
    if not questions:
        return delta_of(epsilon)
    first, *rest = questions
    chance_of_loss = 1 / (1 + math.exp(-first))
    after_loss = delta_after_survey(delta_of, rest, epsilon - first)
    after_gain = delta_after_survey(delta_of, rest, epsilon + first)
    return chance_of_loss * after_loss + (1 - chance_of_loss) * after_gain


def worst_delta_after_survey(
    paths: Sequence[tuple[Sequence[float], Callable[[float], float]]],
) -> Callable[[float], float]:
    """A function from epsilon to the largest delta of any path that a survey may take.

    Each path is the `questions` and the `delta_of` of `delta_after_survey`.
    """
    return lambda epsilon: worst(
        delta_after_survey(delta_of, questions, epsilon) for questions, delta_of in paths
    )


def worst(costs: Iterable[float]) -> float:
    """The largest cost, with NaN as infinity. Python's `max` could skip a NaN, and accept an unknown cost."""
    return max(math.inf if math.isnan(cost) else cost for cost in costs)


def threshold_surcharge(alpha: float, delta: float) -> float:
    """The Rényi epsilon that is added by setting aside failures of chance `delta` (Lemma 8)."""
    return -math.log1p(-delta) * alpha / (alpha - 1)


def _gaussian_delta_at(costs: Sequence[GaussianCost], epsilon: float) -> float:
    """Gaussian rounds compose into one Gaussian mechanism (Lemma 7), which converts without loss.

    Failures add to its delta by Lemma 9, and distortion by docs/proofs/auto.md, "Floating point".
    """
    sigma, failure = sum(cost.sigma**-2 for cost in costs) ** -0.5, sum(cost.delta for cost in costs)
    distortion = sum(cost.distortion or 0 for cost in costs)
    unweighted = sum(cost.delta if cost.delta_unweighted is None else cost.delta_unweighted for cost in costs)
    failure = min(failure, math.exp(epsilon) * unweighted)
    if epsilon < 2 * distortion:
        return 1.0
    return math.exp(distortion) * (gaussian_delta(sigma, epsilon - 2 * distortion) + failure)


def _epsilon_at(cost: RenyiCost, alpha: float) -> float:
    """The Rényi epsilon of `cost` at the order `alpha`. For a pure step, see Bun and Steinke (2016)."""
    if cost.alpha == math.inf:
        return min(cost.epsilon, alpha * cost.epsilon**2 / 2)
    return cost.epsilon if alpha <= cost.alpha else math.inf
