"""A ladder of SNAPS curves, of which each key gets the best (docs/proofs/ladder.md).

A curve that only ever meets short steps can rise much sooner. Rung j counts each user's weight up to its
own longest step, and all rungs together cost no more than one curve.
"""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import astuple, dataclass, field
from functools import lru_cache

import numpy as np
from numpy.typing import ArrayLike

from beam_partition.arguments import as_cap
from beam_partition.privacy.accounting import RenyiCost
from beam_partition.privacy.array_types import Floats, Integers
from beam_partition.privacy.budgets.kinds import DpBudget, RenyiBudget
from beam_partition.privacy.curves.curve import UNIT
from beam_partition.privacy.curves.snaps import NOVEL_SHARE, SnapsCurve, certified_curve
from beam_partition.privacy.curves.snaps_certificate import LONGEST_STEP, Claim, weight_error
from beam_partition.privacy.curves.snaps_search import best_renyi_budget
from beam_partition.privacy.curves.snaps_table import Resolution

# The longest step of each rung, in 1/UNIT: from 1 down to 1/32, by factors of sqrt(2). A round choice:
# privacy holds for any steps, and each further rung is one more curve to build and to evaluate.
STEPS = tuple(round(UNIT * 2 ** (-j / 2)) for j in range(11))
# The Rényi order is chosen for the rung with this step. The others then lose 3% at most.
_TYPICAL_STEP = 1 / 4
# Coarser than a single curve's table. With _LOWER_RUNGS, that loses about 1% of the keys and builds all rungs
# in the time of two curves (docs/proofs/ladder.md). Both are round figures, not from a benchmark.
_FIRST_RUNG = Resolution(knots=1024, finest_cell=1 / 16, gap=1 / 16, tolerance=1e-3, grid_stride=2)
# The other rungs stop short of 1, and so need fewer knots. The first takes a key the rest of the way.
_LOWER_RUNGS = _FIRST_RUNG._replace(knots=700, last_withheld=2.0**-12)
# `auto` takes that 1% back with tables of twice the knots, for a tenth of a second.
_FINER_FIRST_RUNG = _FIRST_RUNG._replace(knots=2048, finest_cell=1 / 32, gap=1 / 32)
_FINER_LOWER_RUNGS = _LOWER_RUNGS._replace(knots=1400, finest_cell=1 / 32, gap=1 / 32)
_LEAST_RUNG_EPSILON = 1e-9  # Double precision cannot certify a curve for much less.
_SPENT_ON_STEPS = 1 - 2.0**-16  # The fraction of the budget that rungs get. The rest pays for `slack`.
_ROUND_UP = 1 + 2.0**-48  # Covers the few roundings in scaling a rung's cost.


@dataclass(frozen=True)
class SnapsLadder:
    """The chance of releasing a key, by the weight that each of its users gives it. See `snaps_ladder`.

    A user who gives a key the weight w moves its chance by a step that is (delta1 w^2)-approximate
    (alpha, epsilon1 w^2)-Rényi DP, plus delta0 if the chance was 0 (docs/proofs/ladder.md, Theorem 6).

    Attributes:
        alpha: The Rényi order.
        epsilon1: The Rényi epsilon that a user spends for each unit of squared weight.
        delta0: The delta that a user spends for each key whose chance was 0 without them.
        delta1: The delta that a user spends for each unit of squared weight.
        slack: What is added to the L2 norm of a user's weights, to pay for floating point.
        steps: For each rung, the weight at which it clips each user, in units of 2^-30. They fall.
        curves: For each rung, its curve. That takes the sum of the clipped weights, divided by the step.
    """

    alpha: float
    epsilon1: float
    delta0: float
    delta1: float
    slack: float
    steps: tuple[int, ...] = field(repr=False)
    curves: tuple[SnapsCurve, ...] = field(repr=False, compare=False)

    def chance(self, weights: ArrayLike) -> float:
        """The chance of release for one key, from the weight, 0 to 1, that each of its users gives it."""
        return float(self.chances(self._clipped_sums(weights))[0][0])

    def complement(self, weights: ArrayLike) -> float:
        """The chance of no release, for the same `weights` as `chance`, to full relative accuracy."""
        return float(self.chances(self._clipped_sums(weights))[1][0])

    def chances(self, sums: Iterable[Integers]) -> tuple[Floats, Floats]:
        """For many keys at once, the chances of release and the chances of no release.

        Args:
            sums: One array for each rung, with an entry for each key: the sum over the key's users of
                min(weight, the rung's step), in units of 2^-30.
        """
        chance = complement = None
        for step, curve, clipped in zip(self.steps, self.curves, sums, strict=True):
            position = clipped / step
            rung_chance = curve(position)
            if chance is None or complement is None:
                chance, complement = np.zeros_like(rung_chance), np.ones_like(rung_chance)
            np.maximum(chance, rung_chance, out=chance)
            likely = np.flatnonzero(rung_chance > 0.5)
            complement[likely] = np.minimum(complement[likely], curve.complement(position[likely]))
        assert chance is not None and complement is not None
        return chance, np.where(chance > 0.5, complement, 1 - chance)

    def cost(self, cap: int, share: float = 1.0) -> RenyiCost:
        """The `alpha`, `epsilon` and `delta` of one release by this ladder (Theorem 6).

        Args:
            cap: The most keys that a user weighs. It must not be above the cap that the ladder was built for.
            share: The most that the squares of a user's weights sum to, up to 1.
        """
        squared_norm = share + self.slack * (2 + self.slack)
        return RenyiCost(
            self.alpha, self.epsilon1 * squared_norm, cap * self.delta0 + self.delta1 * squared_norm
        )

    def _clipped_sums(self, weights: ArrayLike) -> list[Integers]:
        values = np.asarray(weights)
        if values.ndim != 1 or values.dtype.kind not in "iuf" or not np.all((values >= 0) & (values <= 1)):
            raise ValueError("weights must be a list of numbers from 0 to 1, one for each user of the key")
        whole = (values.astype(np.float64) * UNIT).astype(np.int64)
        return [np.minimum(whole, step).sum(keepdims=True) for step in self.steps]


def snaps_ladder(epsilon: float, delta: float, max_partitions_per_user: int = 100) -> SnapsLadder:
    """The ladder of SNAPS curves that is (epsilon, delta)-DP if each user's weights have L2 norm at most 1.

    A key gets the best chance of up to eleven curves, and needs less weight if that comes from many users in
    small parts. A user's weights may depend on their own keys and on what is already public, but not on other
    users: the ladder does not cover MAD or Policy. The proof is in docs/proofs/ladder.md.

    Args:
        epsilon: From 0.0001 to 20.
        delta: From 1e-18 to 0.5.
        max_partitions_per_user: The most keys that one user may weigh, from 1 to 100,000.

    Returns:
        A `SnapsLadder`. Its `chance(weights)` and `complement(weights)` take the weight that each user gives
        one key.

    Raises:
        ValueError: If an argument is out of range, or the budget is too small for double precision.

    Example:
        >>> import beam_partition as bp
        >>> ladder = bp.snaps_ladder(epsilon=1.0, delta=1e-5)
        >>> round(ladder.chance([1.0] * 11), 2), round(ladder.chance([0.1] * 110), 2)
        (0.02, 0.6)
    """
    return renyi_ladder(ladder_budget_for(DpBudget(epsilon, delta)), as_cap(max_partitions_per_user))


@lru_cache(maxsize=256)
def ladder_budget_for(budget: DpBudget) -> RenyiBudget:
    """The Rényi budget that converts to `budget`, and whose ladder reaches 1/2 at about the least weight."""
    steps = _TYPICAL_STEP * np.array([1 / 16, 1 / 2, 1])
    return best_renyi_budget(budget, steps / _TYPICAL_STEP, steps**2)


@lru_cache(maxsize=32)
def renyi_ladder(budget: RenyiBudget, cap: int, is_fine: bool = False) -> SnapsLadder:
    """The ladder that spends at most `budget`. A very small budget gets fewer rungs."""
    alpha, epsilon, delta = astuple(budget)
    novel = delta * NOVEL_SHARE
    first, lower = (_FINER_FIRST_RUNG, _FINER_LOWER_RUNGS) if is_fine else (_FIRST_RUNG, _LOWER_RUNGS)
    curves: list[SnapsCurve] = []
    for step in STEPS:
        share = (step / UNIT) ** 2 * _SPENT_ON_STEPS
        if curves and epsilon * share < _LEAST_RUNG_EPSILON:
            break
        curve = certified_curve(
            Claim(alpha, epsilon * share, novel / cap, (delta - novel) * share, 2),
            lower if curves else first,
        )
        if curve is None or 1 + _step_error(curve) >= LONGEST_STEP:
            break
        curves.append(curve)
    if curves:
        ladder = _ladder_of(tuple(curves), cap)
        if ladder.cost(cap).epsilon <= epsilon and ladder.cost(cap).delta <= delta:
            return ladder
    raise ValueError(f"double precision cannot hold a ladder for {budget}: loosen the budget")


def _ladder_of(curves: tuple[SnapsCurve, ...], cap: int) -> SnapsLadder:
    """The ladder with these curves on its first rungs, and the costs that Theorem 6 gives it at this cap."""
    steps = STEPS[: len(curves)]
    rungs = list(zip(steps, curves, strict=True))
    (alpha,) = {curve.alpha for curve in curves}
    return SnapsLadder(
        alpha=alpha,
        epsilon1=max(curve.epsilon1 * (UNIT / step) ** 2 for step, curve in rungs) * _ROUND_UP,
        delta0=max(curve.delta0 for curve in curves),
        delta1=max(curve.delta1 * (UNIT / step) ** 2 for step, curve in rungs) * _ROUND_UP,
        slack=max(_step_error(curve) * step / UNIT for step, curve in rungs) * math.sqrt(cap),
        steps=steps,
        curves=curves,
    )


def _step_error(curve: SnapsCurve) -> float:
    """How much longer rounding can make a step: in dividing a sum by the rung's step, and in the curve.

    This is 2 e_j in the proof of Theorem 6.
    """
    return 2 * (2.0**-51 * curve.table.cell * len(curve.table.released) + weight_error(curve.table))
