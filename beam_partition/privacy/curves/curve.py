"""The interface of a release curve, a curve made of steps, and the units that all curves share."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Protocol

import numpy as np
from numpy.typing import ArrayLike, NDArray

from beam_partition.arguments import as_number
from beam_partition.privacy.array_types import Floats

# Weights are whole numbers of 1/UNIT, so that their sums are exact. With 30 bits, a squared weight fits an
# int64, and so does the sum over 2^32 users.
UNIT = 1 << 30
COIN_RESOLUTION = 2.0**-128  # A coin compares its chance with a uniform number of 128 bits.


class ReleaseCurve(Protocol):
    """The chance that a key is released, as a non-decreasing function of its weight that is 0 at 0.

    A coin must honour `curve(weights)` where that is at most 1/2, and `curve.complement(weights)` elsewhere.
    """

    def __call__(self, weights: ArrayLike, /) -> Floats:
        """The chance of release at each weight."""

    def complement(self, weights: ArrayLike, /) -> Floats:
        """The chance of no release at each weight, to full relative accuracy."""

    def weight_at(self, probability: float, /) -> float:
        """The least weight at which the chance of release reaches `probability`."""


@dataclass(frozen=True)
class StepCurve:
    """A release curve that is constant on cells of equal width, and after the last of them.

    Attributes:
        step: The width of a cell, in weight. Cell n runs from n * step up to (n + 1) * step.
        released: The chance of release in each cell, as a read-only array.
        withheld: The chance of no release in each cell, which stays accurate where `released` rounds to 1.
    """

    step: float
    released: Floats = field(repr=False, compare=False)
    withheld: Floats = field(repr=False, compare=False)

    def __call__(self, weights: ArrayLike) -> Floats:
        """The chance of release at each weight."""
        return self.released[self._cells(weights)]

    def complement(self, weights: ArrayLike) -> Floats:
        """The chance of no release at each weight, to full relative accuracy."""
        return self.withheld[self._cells(weights)]

    def weight_at(self, probability: float) -> float:
        """The least weight at which the chance of release reaches `probability`, or else its highest."""
        probability = as_number("probability", probability, 0, 1)
        if probability <= 0.5:
            cell = int(np.searchsorted(self.released, probability))
        else:
            cell = int(np.searchsorted(-self.withheld, -max(1 - probability, self.withheld[-1])))
        weight = cell * self.step
        return weight if weight // self.step == cell else float(np.nextafter(weight, np.inf))

    def _cells(self, weights: ArrayLike) -> NDArray[np.intp]:
        last = len(self.released) - 1
        # Floor division is exact, where a rounded quotient could fall into the next cell.
        return (np.minimum(checked_weights(weights), (last + 0.5) * self.step) // self.step).astype(np.intp)


def on_coin_grid(chance: float) -> float:
    """Round down to a chance that a coin honours exactly."""
    return chance - chance % COIN_RESOLUTION


def read_only(values: ArrayLike) -> Floats:
    """A copy that is safe to share through a cache."""
    array = np.array(values, dtype=np.float64)
    array.flags.writeable = False
    return array


def checked_weights(weights: ArrayLike) -> Floats:
    """`weights` as a float array. Raises ValueError if one is negative or NaN."""
    values = np.asarray(weights, dtype=np.float64)
    if not np.all(values >= 0):
        raise ValueError("weights must be numbers of at least 0, but one is negative or NaN")
    return values
