"""The continuous SNAPS release curve (docs/proofs/snaps.md, Theorem 2).

snaps_search.py proposes a Rényi order and snaps_table.py a table. The table is used only if
snaps_certificate.py accepts it.
"""

from __future__ import annotations

import math
from dataclasses import astuple, dataclass, field, replace
from functools import lru_cache

import numpy as np
from numpy.typing import ArrayLike

from beam_partition.arguments import as_cap, as_number
from beam_partition.privacy.array_types import Floats
from beam_partition.privacy.budgets.kinds import DpBudget, RenyiBudget
from beam_partition.privacy.curves.curve import checked_weights
from beam_partition.privacy.curves.snaps_certificate import (
    LONGEST_STEP,
    Claim,
    Table,
    certifies,
    weight_error,
)
from beam_partition.privacy.curves.snaps_search import best_renyi_budget
from beam_partition.privacy.curves.snaps_table import Resolution, steepest_table

# The fraction of delta that pays for novel keys, as delta0. A round figure: the curve soon makes up for a low
# start, so little is enough.
NOVEL_SHARE = 2.0**-6
# The fraction by which a table first stays under each allowed rise. It doubles until the certificate passes,
# so this round figure trades wasted budget against attempts.
_FIRST_MARGIN = 2.0**-10
# The first guess at `slack`, which is known only once a table is built. A round figure, raised if too low.
_FIRST_RESERVE = 2.0**-14
_ROUND_DOWN = 1 - 2.0**-48  # Covers the few roundings in scaling a claim.


@dataclass(frozen=True)
class SnapsCurve(Claim):
    """The chance of releasing a key, by its weight. Make one with `snaps_curve`, and call it with weights.

    If one user moves the weights by at most c <= 1 in Lr norm, and n keys between zero and non-zero, the
    release is (n delta0 + delta1 (c + slack)^r)-approximate (alpha, epsilon1 (c + slack)^r)-Rényi DP
    (docs/proofs/snaps.md, Theorem 2).

    Attributes:
        alpha: The Rényi order.
        epsilon1: The Rényi epsilon of moving one weight by 1.
        delta0: The delta for each key that moves between zero and non-zero weight.
        delta1: The delta of moving one weight by 1.
        r: The norm in which sensitivity is measured, from 1 to 2.
        slack: What is added to the sensitivity to pay for floating point. It is enough if the user changes at
            most 2^40 weights (2^32 when r < 1.25).
        table: The curve's values at evenly spaced weights. It is linear between them.
    """

    slack: float
    table: Table = field(repr=False, compare=False)

    def __call__(self, weights: ArrayLike) -> Floats:
        """The chance of release at each weight."""
        return self._interpolate(weights, self.table.released, 0.0)

    def complement(self, weights: ArrayLike) -> Floats:
        """The chance of no release at each weight, to full relative accuracy."""
        return self._interpolate(weights, self.table.withheld, 1.0)

    def weight_at(self, probability: float) -> float:
        """The least weight at which the chance of release reaches `probability`, or else its highest."""
        probability = as_number("probability", probability, 0, 1)
        knots = np.arange(len(self.table.released)) * self.table.cell
        if probability <= 0.5:
            return float(np.interp(probability, self.table.released, knots))
        return float(np.interp(probability - 1, -self.table.withheld, knots))

    def _interpolate(self, weights: ArrayLike, values: Floats, at_zero: float) -> Floats:
        """Reads `values` at `weights`, adding only non-negative terms so that nothing cancels (Lemma 6)."""
        weights, last = checked_weights(weights), len(values) - 1
        position = np.minimum(weights, last * self.table.cell)
        position /= self.table.cell
        knot = np.minimum(position.astype(np.intp), last - 1)
        is_rising = values[0] < values[-1]
        lower = knot if is_rising else knot + 1
        chances = position - lower if is_rising else lower - position
        chances *= np.abs(np.diff(values)).take(knot)
        chances += values.take(lower)
        return np.where(weights > 0, chances, at_zero)


def snaps_curve(epsilon: float, delta: float, max_partitions_per_user: int = 100, r: float = 2) -> SnapsCurve:
    """The continuous SNAPS release curve that is (epsilon, delta)-DP for weights of Lr sensitivity 1.

    Release each key independently, with the chance that the curve gives its weight. One user may change any
    number of weights. The proof is in docs/proofs/snaps.md.

    Args:
        epsilon: From 0.0001 to 20.
        delta: From 1e-18 to 0.5.
        max_partitions_per_user: The most keys that one user may take between zero and non-zero weight, from 1
            to 100,000. When r <= 1 the curve allows any number.
        r: The norm in which one user moves the weights by at most 1. It is above 0 and at most 2.

    Returns:
        A `SnapsCurve`. `curve(weights)` gives the chances of release, `curve.complement(weights)` those of no
        release, and `curve.weight_at(probability)` is the inverse.

    Raises:
        ValueError: If an argument is out of range, or the budget is too small for double precision.

    Example:
        >>> import beam_partition as bp
        >>> curve = bp.snaps_curve(epsilon=1.0, delta=1e-5)
        >>> curve([0, 10, 17, 25]).round(2).tolist()
        [0.0, 0.02, 0.49, 0.99]
        >>> round(curve.weight_at(0.5), 1)
        17.1
    """
    budget, cap, r = DpBudget(epsilon, delta), as_cap(max_partitions_per_user), _checked_norm(r)
    return renyi_snaps_curve(renyi_budget_for(budget, r), cap, r)


@lru_cache(maxsize=256, typed=True)
def renyi_budget_for(budget: DpBudget, r: float = 2) -> RenyiBudget:
    """The Rényi budget that converts to `budget` and whose curve reaches 1/2 at about the lowest weight."""
    if _checked_norm(r) == 1:
        return RenyiBudget(math.inf, budget.epsilon, budget.delta)
    steps = np.array([1 / 16, 1 / 4, 1 / 2, 3 / 4, 1])
    return best_renyi_budget(budget, steps, steps**r)


@lru_cache(maxsize=64, typed=True)
def renyi_snaps_curve(budget: RenyiBudget, max_partitions_per_user: int, r: float = 2) -> SnapsCurve:
    """The SNAPS curve that spends at most `budget` on weights of Lr sensitivity 1."""
    max_partitions_per_user = as_cap(max_partitions_per_user)
    r = _checked_norm(r)
    if budget.alpha == math.inf and r > 1:
        raise ValueError(
            "no continuous curve has alpha = inf and r > 1: a step d would cost in proportion to d, but may "
            "spend only d^r. Use a finite alpha, or r = 1"
        )
    alpha, epsilon, delta = astuple(budget)
    novel = delta * NOVEL_SHARE if r > 1 else 0.0
    whole = Claim(alpha, epsilon, novel / max_partitions_per_user, delta - novel, r)
    if curve := certified_curve(whole, Resolution()):
        return curve
    raise ValueError(f"double precision cannot hold a curve for {budget} at r = {r:g}: loosen the budget")


def certified_curve(whole: Claim, resolution: Resolution) -> SnapsCurve | None:
    """The steepest curve found that spends at most `whole`, with its rounding paid for.

    Returns None if no table passes the certificate.
    """
    margin, reserve, r = _FIRST_MARGIN, _FIRST_RESERVE, whole.r
    while margin < 1 and reserve < 4:
        table = steepest_table(_paying_for(whole, reserve), margin, resolution)
        error = 2 * weight_error(table)
        slack = error * 2 ** min(40 / r, 32)  # The Lr norm of that error on each of Theorem 2's N weights.
        claim = _paying_for(whole, slack)
        if slack > reserve:
            reserve = 1.25 * slack
        elif 1 + error < LONGEST_STEP and certifies(table, claim, resolution.gap):
            return SnapsCurve(claim.alpha, claim.epsilon1, claim.delta0, claim.delta1, r, slack, table)
        else:
            margin *= 2
    return None


def _paying_for(claim: Claim, slack: float) -> Claim:
    """The claim that spends no more at sensitivity 1 + slack than `claim` does at 1."""
    share = _ROUND_DOWN / (1 + slack) ** claim.r
    return replace(claim, epsilon1=claim.epsilon1 * share, delta1=claim.delta1 * share)


def _checked_norm(r: float) -> float:
    """The norm to build for. Below 1 the L1 curve serves, as the Lr norm is then at least the L1 norm."""
    r = as_number("r", r, 1e-9, math.inf)
    if r > 2:
        raise ValueError(
            f"no continuous curve has r > 2, got {r!r}: a step d would cost in proportion to d^2, but may "
            "spend only d^r. Scale the weights to L2 sensitivity 1, or use snaps_staircase"
        )
    return max(1.0, r)
