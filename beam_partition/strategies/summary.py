"""What a run says of its own output. All of it is paid for by the budget, so it can be published."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any, Protocol

from beam_partition.plurals import several


class Noise(Protocol):
    """The noise on a published count, in users."""

    @property
    def standard_deviation(self) -> float: ...

    @property
    def max_error(self) -> int: ...

    def error_bound(self, confidence: float) -> int: ...


@dataclass(frozen=True)
class Summary:
    """What one run chose and estimated. It is part of the private output, and `str` gives it in words.

    Attributes:
        released: The number of keys, known keys included.
        count_cap: A user with at most this many keys counts in full. None without counts.
        count_share: The share of the budget that counts took. None if one noise served keys and counts.
        count_bias: Roughly the share by which the cap lowers counts, if the run chose the cap.
        coverage: With `estimate_coverage`, the share of distinct (user, key) pairs whose key is released.
        coverage_interval: Holds that share with a probability of 95%.
        coverage_cap: In that share, a user with more keys than this weighs as much as one with this many.
        noise: The law of the noise on each count, which `error_bound` reads. None without counts.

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

    def error_bound(self, confidence: float) -> int:
        """The noise on a count is at most this, with the given probability. The cap's bias comes on top."""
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


def in_sentences(numbers: dict[str, Any]) -> list[str]:
    """Sentences on the counts and the coverage, from the numbers of `Summary.to_dict`."""
    sentences = []
    if "count_cap" in numbers:
        cap = several(numbers["count_cap"], "key")
        bias = f", by roughly {numbers['count_bias']:.0%} in all" if "count_bias" in numbers else ""
        sentences += [
            f"Noise moves a count by at most {numbers['error_95']:,.0f}, with 95% confidence.",
            f"Apart from that, the count cap of {cap} a user biases counts low{bias}.",
        ]
    if "coverage" in numbers:
        limit = numbers.get("coverage_cap")
        counted = f", counting each user for at most {several(limit, 'pair')}" if limit else ""
        sentences.append(
            f"The keys cover about {numbers['coverage']:.1%} of the (user, key) pairs "
            f"({numbers['coverage_low']:.1%} to {numbers['coverage_high']:.1%}, with 95% confidence)"
            f"{counted}."
        )
    return sentences
