"""What a plan does once its keys are released: counting their users, and estimating what they cover."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

from beam_partition.arguments import MAX_CAP
from beam_partition.kernels.arrays import Integers
from beam_partition.kernels.randomness import Secret
from beam_partition.kernels.weights import UNIT
from beam_partition.privacy.accounting import Cost
from beam_partition.privacy.budgets.kinds import Budget, DpBudget
from beam_partition.privacy.noise.count_noise import CountNoise
from beam_partition.strategies import calibration
from beam_partition.strategies.auto.survey import Choice, noisy
from beam_partition.strategies.auto.user_sizes import Sizes
from beam_partition.strategies.counts import counting, coverage
from beam_partition.strategies.counts.counting import CappedCounting, GaussianCount
from beam_partition.strategies.counts.summary import Noise, Summary, as_published


class _Price(NamedTuple):
    """What a question may cost."""

    of_epsilon: float  # Its epsilon, as a share of an (epsilon, delta) budget's.
    of_cost: float  # Its cost, as a share of a Rényi or zCDP budget.


# Round figures. Under (epsilon, delta), the first adds about 2% to `auto`'s noise and the second under 1%.
_COVERAGE_PRICE = _Price(0.05, 0.01)
_CAP_PRICE = _Price(0.025, 0.003)


class Tally(NamedTuple):
    """The exact sums that the questions read. The tallies of shards add up."""

    users: Integers  # For each of SIZE_CLASSES, the users who hold so many released keys.
    pairs: Integers  # From `coverage.tally`.
    released: int  # The number of released keys.


@dataclass(frozen=True)
class CountedAfter:
    """Counts from a further round. Its `share` of the budget buys noise of scale `sigma` at a cap of 1."""

    share: float
    sigma: float


@dataclass(frozen=True)
class CountedAlready:
    """Counts that the branch's own release rule publishes, at no further cost."""

    cap: int
    noise: CountNoise


@dataclass(frozen=True)
class FollowUp:
    """What follows a plan's rounds (docs/proofs/follow-up.md). An epsilon of 0 means no such question."""

    counts: tuple[CountedAfter | CountedAlready, ...] = ()  # For each branch, if there are counts.
    cap: int | None = None  # The caller's cap. A user over it counts toward a sample of their keys.
    cap_epsilon: float = 0.0  # For the question that estimates the cap's bias, and chooses it if need be.
    coverage_epsilon: float = 0.0
    min_users: int = 1
    has_known_keys: bool = False
    most_parents: int = 0  # That a key has, if there are several sets of keys.

    @classmethod
    def within(cls, budget: Budget, asks_sizes: bool, estimates_coverage: bool) -> FollowUp:
        """The questions for a plan with this budget, with no counts yet."""
        return cls(
            cap_epsilon=_question_within(budget, _CAP_PRICE) * asks_sizes,
            coverage_epsilon=_question_within(budget, _COVERAGE_PRICE) * estimates_coverage,
        )

    @property
    def questions(self) -> tuple[float, ...]:
        """The epsilon of each pure-DP question."""
        return tuple(epsilon for epsilon in (self.cap_epsilon, self.coverage_epsilon) if epsilon)

    def questions_with(self, counting_round: bool) -> tuple[float, ...]:
        """The questions that follow one branch. Only a branch with a round that counts asks about its cap."""
        return (self if counting_round else replace(self, cap_epsilon=0.0)).questions

    @property
    def counts_after(self) -> bool:
        """Whether any branch is followed by a round that counts."""
        return any(isinstance(each, CountedAfter) for each in self.counts)

    def costs(self, branch: int) -> list[Cost]:
        """The cost of this branch's counting round, if it has one. It is the same at every cap."""
        count = self.count_round(branch, 1)
        return [count[1].cost(1)] if count else []

    def count_round(self, branch: int, cap: int) -> tuple[CappedCounting, GaussianCount] | None:
        """The weighting and the rule that count after this branch, if it needs them."""
        if not self.counts or isinstance(counts := self.counts[branch], CountedAlready):
            return None
        return CappedCounting(self.cap or MAX_CAP, cap), GaussianCount(counts.sigma, cap, self.min_users)

    def noises(self) -> list[Noise]:
        """The widest noise that each branch may give."""
        cap = self.cap or counting.CAPS[-1]
        return [self._noise(each, cap) for each in self.counts]

    def _noise(self, counts: CountedAfter | CountedAlready, cap: int) -> Noise:
        noise = counts.noise if isinstance(counts, CountedAlready) else GaussianCount(counts.sigma, cap)
        return as_published(noise, self.most_parents)

    def summarise(self, tally: Tally, choice: Choice, secret: Secret) -> Summary:
        """Asks the questions, and gives the run's summary, which holds the cap for counts."""
        summary = Summary(tally.released)
        if not tally.released:
            return self.of_no_keys()
        if self.coverage_epsilon:
            share, low, high, limit = coverage.estimate(tally.pairs, self.coverage_epsilon, secret)
            summary = replace(summary, coverage=share, coverage_interval=(low, high), coverage_cap=limit)
        if not self.counts:
            return summary
        summary = replace(summary, least_users=0 if self.has_known_keys else self.min_users)
        if isinstance(counts := self.counts[choice.branch], CountedAlready):
            bias = choice.bias if self.cap_epsilon else None  # Only `auto` has a survey.
            threshold = counts.noise.threshold + self.min_users - 1
            noise = self._noise(counts, counts.cap)
            return replace(summary, count_cap=counts.cap, count_bias=bias, noise=noise, threshold=threshold)
        cap, bias = self.cap, None
        if cap is None or self.cap_epsilon:  # The audit fixes the cap, and leaves the question out.
            users = noisy((tally.users * UNIT).tolist(), self.cap_epsilon, secret.derive("count cap"))
            sizes = Sizes.from_histogram(users, 1 / self.cap_epsilon)
            cap = cap or counting.best_cap(sizes, counts.sigma, tally.released, self.has_known_keys)
            bias = counting.bias_at(cap, sizes, tally.released, is_sampled=self.cap is not None)
        noise = self._noise(counts, cap)
        return replace(summary, count_cap=cap, count_share=counts.share, count_bias=bias, noise=noise)

    def of_no_keys(self) -> Summary:
        """The summary of a run that released no key. It must not show whether there were any rows."""
        summary = Summary(noise=max(self.noises(), key=lambda noise: noise.standard_deviation, default=None))
        return (
            replace(summary, coverage=0.0, coverage_interval=(0.0, 0.0)) if self.coverage_epsilon else summary
        )


def _question_within(budget: Budget, price: _Price) -> float:
    if isinstance(budget, DpBudget):
        return budget.epsilon * price.of_epsilon
    return calibration.pure_epsilon(budget.share(price.of_cost))
