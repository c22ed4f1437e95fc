"""A run's estimates of its own accuracy. The budget pays for all of them, so they can be published."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any, Protocol

from beam_partition.arguments import as_number
from beam_partition.plurals import several


class Noise(Protocol):
    """The noise on a published count, in users."""

    @property
    def standard_deviation(self) -> float: ...

    @property
    def max_error(self) -> int: ...

    def error_bound(self, confidence: float) -> int: ...


@dataclass(frozen=True)
class LeastOfSeveral:
    """The noise on a count that may be lowered to the count of any of its `parents` coarser keys.

    Any of their noises can pull it down, so an error bound must hold for all of them at once
    (docs/proofs/key-sets.md, "Counts that agree").
    """

    each: Noise
    parents: int

    @property
    def standard_deviation(self) -> float:
        return self.each.standard_deviation

    @property
    def max_error(self) -> int:
        return self.each.max_error

    def error_bound(self, confidence: float) -> int:
        return self.each.error_bound(1 - (1 - as_number("confidence", confidence, 0, 1)) / (1 + self.parents))


def as_published(noise: Noise, parents: int) -> Noise:
    """The noise on the count of a key that implies at most `parents` coarser keys."""
    return LeastOfSeveral(noise, parents) if parents else noise


@dataclass(frozen=True)
class Summary:
    """What one run chose and estimated. It is as safe to publish as the keys. `str` gives it in words.

    Attributes:
        released: The number of released keys, known keys included.
        count_cap: A user with at most this many keys is counted in full, and one with more may be only partly
            counted. None if the run has no counts.
        count_share: The fraction of the budget that was spent on counts. None if the noisy counts themselves
            selected the keys, as with "one-pass".
        count_bias: Roughly the fraction by which the count cap lowers the sum of all counts. Only "auto"
            estimates it.
        coverage: With `estimate_coverage`, the share of distinct (user, key) pairs whose key is released.
        coverage_interval: A 95% confidence interval for `coverage`.
        coverage_cap: In `coverage`, no user counts for more than this many pairs.
        noise: The distribution of the noise on each count, which `error_bound` uses. None if the run has no
            counts.
        least_users: The fewest users that a released key can have. It is 0 if there are known keys.
        threshold: If the noisy counts themselves selected the keys, the lowest count at which a key is
            released.

    Example:
        >>> import beam_partition as bp
        >>> pairs = [(user, key) for user in range(2000) for key in ("news", f"address {user}")]
        >>> summary = bp.select_partitions(pairs, 1.0, 1e-9, estimate_coverage=True).summary
        >>> summary.released, 0 <= summary.coverage <= 1
        (1, True)
    """

    released: int = 0
    count_cap: int | None = None
    count_share: float | None = None
    count_bias: float | None = None
    coverage: float | None = None
    coverage_interval: tuple[float, float] | None = None
    coverage_cap: int | None = None
    noise: Noise | None = field(default=None, repr=False)
    least_users: int = field(default=0, repr=False)
    threshold: int | None = field(default=None, repr=False)

    def interval(self, count: int, confidence: float = 0.95) -> tuple[int, float]:
        """The lowest and the highest number of users that a key with this noisy count is likely to have.

        The low end is a bound, which holds with at least the given probability, since the cap only ever
        lowers a count. The high end is an estimate, since it rests on `count_bias`. It is infinite if the
        strategy was "one-pass", which does not estimate how much its cap lowers counts.
        """
        return self.intervals([count], confidence)[0]

    def intervals(self, counts: Iterable[int], confidence: float = 0.95) -> list[tuple[int, float]]:
        """The `interval` of each of these counts."""
        error = self.error_bound(confidence)
        # Just above the threshold, a key may have been released only because its noise was high.
        lucky_up_to, most = (
            (self.threshold + error, self.error_bound(1)) if self.threshold else (-math.inf, 0)
        )
        lows = ((c, max(c - (most if c <= lucky_up_to else error), self.least_users)) for c in counts)
        return [(low, max(low, high_end(count, error, self.count_bias))) for count, low in lows]

    def with_intervals(self, counted: Sequence[tuple[Any, int]]) -> list[tuple[Any, int, int, float]]:
        """(key, count, low, high) for each (key, count), at a confidence of 95%."""
        intervals = self.intervals(count for _, count in counted)
        return [(*pair, *interval) for pair, interval in zip(counted, intervals, strict=True)]

    def error_bound(self, confidence: float) -> int:
        """The most that noise moves a count, with this probability. The count cap may lower it further."""
        if self.noise is None:
            raise ValueError("this run published no counts")
        return self.noise.error_bound(confidence)

    def to_dict(self) -> dict[str, Any]:
        """The numbers that the run has, ready for JSON."""
        low, high = self.coverage_interval or (None, None)
        numbers = {
            "released": self.released,
            "count_cap": self.count_cap,
            "count_share": self.count_share,
            "count_bias": self.count_bias,
            "error_95": self.noise and self.noise.error_bound(0.95),
            "error_deviation": self.noise and self.noise.standard_deviation,
            "coverage": self.coverage,
            "coverage_low": low,
            "coverage_high": high,
            "coverage_cap": self.coverage_cap,
        }
        return {name: number for name, number in numbers.items() if number is not None}

    def __str__(self) -> str:
        return " ".join([f"Released keys: {self.released:,}.", *in_sentences(self.to_dict())])


def high_end(count: int, error: int, bias: float | None) -> float:
    """An estimate of the most users that a key with this count has. It is a whole number, or infinite."""
    # The bias is applied twice, as a margin: the cap lowers some counts more than others, and the noisy
    # estimate of the bias can miss the users with the most keys.
    return math.inf if bias is None else math.ceil((count + error) / (1 - bias) ** 2)


def in_sentences(numbers: dict[str, Any]) -> list[str]:
    """Sentences on the counts and the coverage, from the numbers of `Summary.to_dict`."""
    sentences = []
    if "count_cap" in numbers:
        cap = several(numbers["count_cap"], "key")
        sentences.append(
            "Random noise was added to each count. "
            f"It moves a count by at most {numbers['error_95']:,.0f}, with 95% confidence."
        )
        if "count_bias" in numbers:
            bias = numbers["count_bias"]
            amount = f"roughly {bias:.0%}" if bias >= 0.01 else "an estimated 1% or less"
            sentences.append(
                f"The count cap is {cap}: a user with more than that may be only partly counted. "
                f"This lowers the sum of all counts by {amount}."
            )
        else:
            sentences.append(
                f"Each user counts toward at most {cap}, so counts are too low if users hold more keys."
            )
    if "coverage" in numbers:
        limit = numbers.get("coverage_cap")
        counted = (
            f" In that estimate, no user counts for more than {several(limit, 'pair')}." if limit else ""
        )
        sentences.append(
            f"The released keys cover about {numbers['coverage']:.1%} of the input's distinct "
            "(user, key) pairs "
            f"({numbers['coverage_low']:.1%} to {numbers['coverage_high']:.1%}, with 95% confidence)."
            f"{counted}"
        )
    return sentences
