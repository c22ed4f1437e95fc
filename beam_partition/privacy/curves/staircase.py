"""The discretised SNAPS primitive of Harrison and Manurangsi (docs/proofs/snaps.md, Theorem 5)."""

from __future__ import annotations

import math
from dataclasses import dataclass
from fractions import Fraction
from functools import lru_cache

import numpy as np

from beam_partition.arguments import as_cap, as_number
from beam_partition.privacy.array_types import Floats
from beam_partition.privacy.budgets.kinds import DpBudget, OneOrderBudget, RenyiBudget
from beam_partition.privacy.conversion import renyi_epsilon
from beam_partition.privacy.curves.bernoulli import largest_rise
from beam_partition.privacy.curves.curve import StepCurve, on_coin_grid, read_only

# The paper's settings, for the arguments of `snaps_staircase` with the same names.
PAPER_ALPHA = 18.5
PAPER_EPSILON0 = 1e-5
PAPER_DELTA0 = 1e-9  # The paper prints 5e-5, which at its cap of 100 is 500 times its whole delta.
PAPER_STEP = 5e-4

# Round figures that bound the time to build a staircase, which grows as their product.
MAX_CELLS = 1_000_000
MAX_CELLS_PER_SENSITIVITY = 10_000
_ROUND_DOWN = 1 - 2.0**-47  # Covers the few roundings in a step's budget or in its rise.


@dataclass(frozen=True)
class Staircase(StepCurve):
    """The paper's release curve. Make one with `snaps_staircase`, and call it with keys' weights.

    Changing one weight by d <= sensitivity is (delta0 + delta1 d^r)-approximate (alpha, epsilon0 + epsilon1
    d^r)-Rényi DP (docs/proofs/snaps.md, Theorem 5).

    Attributes:
        step: The width of a cell, in weight. The curve is constant on each.
        released: The chance of release in each cell, as a read-only array.
        withheld: The chance of no release in each cell.
        alpha: The Rényi order.
        epsilon0: The Rényi epsilon of changing a weight at all.
        delta0: The delta of changing a weight at all.
        epsilon1: The further epsilon of changing a weight by 1.
        delta1: The further delta of changing a weight by 1.
        r: The norm in which sensitivity is measured.
        sensitivity: The most that one user may move the weights, in that norm.
    """

    alpha: float
    epsilon0: float
    delta0: float
    epsilon1: float
    delta1: float
    r: float
    sensitivity: float

    def guarantee(self, max_partitions_per_user: int) -> RenyiBudget:
        """What a release spends if one user changes at most `max_partitions_per_user` weights.

        They may move by `sensitivity` in Lr norm. Every weight that changes counts, so this does not cover
        weightings in which users affect each other.
        """
        cap = as_cap(max_partitions_per_user)
        scale = self.sensitivity**self.r
        return RenyiBudget(
            self.alpha, cap * self.epsilon0 + self.epsilon1 * scale, cap * self.delta0 + self.delta1 * scale
        )


def snaps_staircase(
    alpha: float,
    epsilon0: float,
    delta0: float,
    epsilon1: float,
    delta1: float,
    step: float,
    r: float = 2,
    sensitivity: float = 1,
) -> Staircase:
    """The SNAPS release curve as Harrison and Manurangsi give it: constant on cells of width `step`.

    Changing one weight by d costs epsilon0 + epsilon1 d^r and delta0 + delta1 d^r. So every weight that
    changes has a fixed cost, which `snaps_curve` avoids.

    Args:
        alpha: The Rényi order, above 1, or `math.inf`.
        epsilon0: The Rényi epsilon of changing a weight at all, from 1e-15 to 100.
        delta0: The delta of changing a weight at all, from 1e-30 to 0.5.
        epsilon1: The further epsilon of changing a weight by 1.
        delta1: The further delta of changing a weight by 1.
        step: The width of a cell, in weight. It is at least `sensitivity` / 10,000.
        r: The norm in which sensitivity is measured, above 0 and at most 100.
        sensitivity: The most that one user moves the weights in that norm, from 0.001 to 1,000.

    Returns:
        A `Staircase`. `curve(weights)` gives the chances of release, and `curve.guarantee(cap)` the
        `RenyiBudget` that a release spends. It also has `complement` and `weight_at`.

    Raises:
        ValueError: If an argument is out of range, the cost of a change by `sensitivity` is no valid
            `RenyiBudget`, or the curve would have over 1,000,000 cells.

    Example:
        >>> import beam_partition as bp
        >>> curve = bp.snaps_staircase(18.5, epsilon0=1e-3, delta0=1e-7, epsilon1=0.5, delta1=5e-6, step=0.25)
        >>> curve.weight_at(0.5)
        48.5
        >>> curve.guarantee(max_partitions_per_user=10)
        RenyiBudget(alpha=18.5, epsilon=0.51, delta=6e-06)
    """
    r = as_number("r", r, 1e-9, 100)
    sensitivity = as_number("sensitivity", sensitivity, 1e-3, 1e3)
    step = as_number("step", step, sensitivity / MAX_CELLS_PER_SENSITIVITY, 1e6)
    epsilon0 = as_number("epsilon0", epsilon0, 1e-15, 100)
    delta0 = as_number("delta0", delta0, 1e-30, 0.5)
    epsilon1 = as_number("epsilon1", epsilon1, 0, math.inf)
    delta1 = as_number("delta1", delta1, 0, math.inf)
    # Checks the order, and that the longest change has a cost in range.
    alpha = RenyiBudget(alpha, epsilon0 + epsilon1 * sensitivity**r, delta0 + delta1 * sensitivity**r).alpha
    return _staircase(alpha, epsilon0, delta0, epsilon1, delta1, step, r, sensitivity)


@lru_cache(maxsize=16)
def _staircase(
    alpha: float,
    epsilon0: float,
    delta0: float,
    epsilon1: float,
    delta1: float,
    step: float,
    r: float,
    sensitivity: float,
) -> Staircase:
    costs = (step * np.arange(math.ceil(Fraction(sensitivity) / Fraction(step)))) ** r
    rounding = _ROUND_DOWN ** max(1, r)
    released = _cell_chances(
        alpha, (epsilon0 + epsilon1 * costs) * rounding, (delta0 + delta1 * costs) * rounding
    )
    return Staircase(
        step,
        read_only(released),
        read_only(1 - released),
        alpha,
        epsilon0,
        delta0,
        epsilon1,
        delta1,
        r,
        sensitivity,
    )


def staircase_for(budget: OneOrderBudget, max_partitions_per_user: int, r: float = 2) -> Staircase:
    """The staircase with the paper's parameters whose guarantee at this cap is within `budget`."""
    max_partitions_per_user = as_cap(max_partitions_per_user)
    if isinstance(budget, DpBudget):
        alpha, delta = PAPER_ALPHA, float(budget.delta) / 2
        epsilon = renyi_epsilon(float(budget.epsilon) * _ROUND_DOWN, delta, alpha)
    else:
        alpha, epsilon, delta = budget.alpha, budget.epsilon, budget.delta
    left = {}
    for name, total, per_key in (("epsilon", epsilon, PAPER_EPSILON0), ("delta", delta, PAPER_DELTA0)):
        left[name] = float(total) * _ROUND_DOWN - max_partitions_per_user * per_key
        if left[name] <= 0:
            raise ValueError(
                f"the paper's staircase needs a Rényi {name} above {per_key:g} for each of "
                f"{max_partitions_per_user:,} keys, but at alpha = {alpha:g} this budget has "
                f"{max(total, 0):.3g}: raise {name}, lower max_partitions_per_user, or use the continuous "
                "SNAPS curve"
            )
    return snaps_staircase(alpha, PAPER_EPSILON0, PAPER_DELTA0, left["epsilon"], left["delta"], PAPER_STEP, r)


def _cell_chances(alpha: float, epsilons: Floats, deltas: Floats) -> Floats:
    """The chance in each cell, by the paper's recurrence, rounded down.

    psi(n) = min over i of L(psi(n - i), epsilons[i - 1], deltas[i - 1]), where L is that of bernoulli.py.
    """
    span, rises = len(epsilons), _InterpolatedRises(alpha, epsilons, deltas)
    values, ceilings = [0.0], np.full(MAX_CELLS + span + 1, np.inf)
    # The second test ends a table that is too close to 1 for floats to move it further.
    while values[-1] < 1 and (len(values) <= span or values[-1] > values[-1 - span]):
        cell, value = len(values), values[-1]
        if cell > MAX_CELLS:
            raise ValueError(f"this staircase has over {MAX_CELLS:,} cells: raise its step or its budget")
        # A step whose delta covers all that is left sets no limit.
        limited = int(deltas.searchsorted(1 - value))
        ahead = ceilings[cell : cell + limited]
        np.minimum(ahead, rises.at(value)[:limited] + value, out=ahead)
        ceiling = float(ceilings[cell])
        values.append(1.0 if ceiling == math.inf else max(value, on_coin_grid(ceiling * (1 - 2.0**-51))))
    return np.array(values)


class _InterpolatedRises:
    """L(q) - q for every step length, at chances q that never fall.

    It solves at a few chances and draws chords between them. L is concave, so chords err toward privacy.
    """

    def __init__(self, alpha: float, epsilons: Floats, deltas: Floats) -> None:
        self._budget = (alpha, epsilons, deltas)
        self._spacing = min(0.06, 3e-5 * len(epsilons))  # In log-odds: short rows can afford to be closer.
        self._low = self._high = 0.0
        self._at_low = self._at_high = self._solve(0.0)
        self._change = np.zeros_like(epsilons)

    def at(self, chance: float) -> Floats:
        """The rise that each step length allows from `chance`, which is at least that of the last call."""
        if chance > self._high:
            self._low, self._at_low = self._high, self._at_high
            self._high = max(chance, self._low + self._spacing * self._low * (1 - self._low))
            self._at_high = self._solve(self._high)
            self._change = self._at_high - self._at_low
        if chance == self._high:
            return self._at_high
        return self._at_low + (chance - self._low) / (self._high - self._low) * self._change

    def _solve(self, chance: float) -> Floats:
        return largest_rise(chance, 1 - chance, *self._budget, tolerance=self._spacing**2 / 100) * _ROUND_DOWN
