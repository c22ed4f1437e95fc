"""The check that proves a piecewise-linear curve private (docs/proofs/snaps.md, "The certificate").

Nothing else about how a table was made is trusted. For every weight y and every step d up to LONGEST_STEP,
Theorem 3 gives a curve f that passes:

(A) Coins with the chances f(y) and f(y + d) are (delta1 d^r)-approximate (alpha, epsilon1 d^r)-Rényi close.
(B) f(d) <= delta0 + delta1 d^r.

Checks 1 to 3 and the lemmas are numbered as on that page, and its "Floating point" derives the error bounds.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from beam_partition.privacy.array_types import Floats, Integers
from beam_partition.privacy.curves.bernoulli import divergence
from beam_partition.privacy.curves.curve import COIN_RESOLUTION, read_only

LONGEST_STEP = 1 + 2.0**-24  # In weight. A little over 1, to cover the rounding of evaluation.
# The most weight between two checked step lengths. Any power of two is sound: a wider gap is quicker to
# check, and wastes a little budget.
FINE_GAP = 1 / 64
# The fraction of a claim that is checked. The rest pays for the check's rounding.
_CHECK_MARGIN = 1 - 2.0**-20
_PAIRS_AT_ONCE = 1 << 13  # Pairs of coins in one NumPy call. A round figure that fits a processor's cache.
_GAP_ERROR = 2.0**-49  # Bounds the error in the gap between two coins, relative to min(p, 1 - q).
_EVALUATION_ERROR = 2.0**-50  # Bounds the relative error of reading a chance from a table (Lemma 6).
_LEAST_EPSILON = 2.0**-52  # Below this, the margin would not cover the rounding of a divergence.


@dataclass(frozen=True, eq=False)
class Table:
    """A curve's values at its *knots*, the weights 0+, cell, 2 cell, ...

    The curve is linear between knots and constant after the last. At each knot the smaller of `released` and
    `withheld` is exact, and the other is 1 minus it, rounded.
    """

    cell: float
    released: Floats
    withheld: Floats

    def rises(self) -> Floats:
        """How much the chance rises over each cell, taken from whichever side is exact."""
        return np.diff(np.minimum(self.released, 0.5)) - np.diff(np.minimum(self.withheld, 0.5))

    def __reduce__(self) -> tuple[Any, ...]:
        # Beam is slow to compress a job's graph, so only the exact value of each knot goes into it.
        middle = np.count_nonzero(self.released <= self.withheld)
        return _table_of_exact, (self.cell, self.released[:middle], self.withheld[middle:])


def _table_of_exact(cell: float, low_released: Floats, high_withheld: Floats) -> Table:
    released, withheld = (
        np.append(low_released, 1 - high_withheld),
        np.append(1 - low_released, high_withheld),
    )
    return Table(cell, read_only(released), read_only(withheld))


@dataclass(frozen=True)
class Claim:
    """The privacy that is claimed for a curve: the parameters of conditions (A) and (B)."""

    alpha: float
    epsilon1: float
    delta0: float
    delta1: float
    r: float


def weight_error(table: Table) -> float:
    """How far a weight must move, at most, for the exact curve to equal the chance that the coin honours.

    This is tau in Lemma 6.
    """
    smaller = np.minimum(table.released[1:], table.withheld[:-1])
    return table.cell * float(np.max((_EVALUATION_ERROR * smaller + 2 * COIN_RESOLUTION) / table.rises()))


def checked_steps(claim: Claim, cell: float, gap: float = FINE_GAP) -> Floats:
    """The step lengths to check: every multiple of the cell up to 1, at most `gap` or 1/8 of a step apart."""
    # Any first step within a cell is sound. Lemma 4 covers shorter ones, and is tight only if they are short.
    shortest = min(cell, gap, 0.03 / math.sqrt(claim.alpha * claim.epsilon1))
    steps = [2.0 ** math.floor(math.log2(shortest))]
    while steps[-1] < 1:
        steps.append(steps[-1] + min(cell, gap, 2.0 ** math.floor(math.log2(steps[-1] / 8))))
    return np.array([*steps, LONGEST_STEP])


def step_budgets(claim: Claim, steps: Floats) -> tuple[Floats, Floats]:
    """The epsilons and deltas of the checked steps, lowered so that mixing two neighbours stays within (A).

    These are e_j and g_j in the proof, and Lemma 2 does the mixing.
    """
    left, right, r = steps[:-1], steps[1:], claim.r
    rate = (claim.alpha - 1) * claim.epsilon1
    touch = left + np.minimum((right - left) / 2, 0.5 / (rate * r * right ** (r - 1)))
    # The tangents at `touch` to d^r and to exp(rate d^r), read at both ends of each interval.
    offsets = r * touch ** (r - 1) * (np.stack([left, right]) - touch)
    epsilons = claim.epsilon1 * (touch**r + np.log1p(rate * offsets) / rate)
    deltas = claim.delta1 * (touch**r + offsets)
    return _lower_end(epsilons), _lower_end(deltas)


def short_step_cost(both: Floats, gap: Floats, neither: Floats, alpha: float) -> Floats:
    """C of Lemma 4: coins within this pair, a fraction t of its gap apart, diverge by at most C t^2."""
    with np.errstate(all="ignore"):
        low, high = np.log(both / (neither + gap)), np.log((both + gap) / neither)
        reach = (alpha - 1) * (np.log1p(gap / both) + np.log1p(gap / neither))
        nearest_even = np.maximum(0, np.maximum(low - reach, -high - reach))
        shift = gap / np.minimum(both * (neither + gap), (both + gap) * neither)
        cost: Floats = alpha / 8 * (shift / np.cosh(nearest_even / 2)) ** 2
    return cost


def certifies(table: Table, claim: Claim, gap: float = FINE_GAP) -> bool:
    """Whether the table passes; if so (A) and (B) hold for all weights and all steps up to LONGEST_STEP."""
    strict = Claim(
        claim.alpha,
        claim.epsilon1 * _CHECK_MARGIN,
        claim.delta0 * _CHECK_MARGIN,
        claim.delta1 * _CHECK_MARGIN,
        claim.r,
    )
    if not _well_formed(table):
        return False
    if claim.alpha == math.inf:
        return _slopes_pass(table, strict)
    steps = checked_steps(claim, table.cell, gap)
    epsilons, deltas = step_budgets(strict, steps)
    return (
        bool(epsilons[0] >= _LEAST_EPSILON)
        and _first_steps_pass(table, strict, steps, deltas)
        and _short_steps_pass(table, strict, steps[0])
        and _steps_pass(table, claim.alpha, steps, epsilons, deltas)
    )


def _lower_end(ends: Floats) -> Floats:
    """Give each step the lower value from the intervals on its two sides, and no more than later steps."""
    lower = np.minimum(np.append(ends[0], np.inf), np.append(np.inf, ends[1]))
    return np.minimum.accumulate(lower[::-1])[::-1]


def _well_formed(table: Table) -> bool:
    """Whether the table is as the proofs assume: exact knots that rise strictly through 1/2."""
    smaller = np.minimum(table.released, table.withheld)
    return bool(
        math.frexp(table.cell)[0] == 0.5
        and table.cell >= 2.0**-23
        and max(table.released[0], table.withheld[-1]) < 0.5
        and np.array_equal(np.maximum(table.released, table.withheld), 1 - smaller)
        and np.all(smaller >= 0)
        and np.all(smaller[[0, -1]] % COIN_RESOLUTION == 0)
        and np.all(table.rises() > 0)
    )


def _slopes_pass(table: Table, claim: Claim) -> bool:
    """The whole check at alpha = infinity (Lemma 5)."""
    floor = claim.delta1 * claim.epsilon1 / math.expm1(claim.epsilon1 * LONGEST_STEP)
    allowed = claim.epsilon1 * np.minimum(table.released[:-1], table.withheld[1:]) + floor
    return bool(claim.r == 1 and table.released[0] == 0 and np.all(table.rises() <= allowed * table.cell))


def _first_steps_pass(table: Table, claim: Claim, steps: Floats, deltas: Floats) -> bool:
    """Check 3, which gives condition (B)."""
    values = np.interp(steps / table.cell, np.arange(len(table.released)), table.released)
    starts_well = values[0] <= claim.delta0 or (claim.r == 1 and table.released[0] == 0)
    return bool(starts_well and np.all(values <= claim.delta0 + deltas))


def _short_steps_pass(table: Table, claim: Claim, step: float) -> bool:
    """Check 2: condition (A) for every step up to the shortest checked one, from or to a knot."""
    rises, share = table.rises(), step / table.cell
    gap, rest = rises * share, rises * (1 - share)
    cost = np.maximum(
        short_step_cost(table.released[:-1], gap, table.withheld[1:] + rest, claim.alpha),
        short_step_cost(table.released[:-1] + rest, gap, table.withheld[1:], claim.alpha),
    )
    within_delta = (claim.r == 1) & (gap <= claim.delta1 * step)
    return bool(np.all((cost <= claim.epsilon1 * step**claim.r) | within_delta))


def _steps_pass(table: Table, alpha: float, steps: Floats, epsilons: Floats, deltas: Floats) -> bool:
    """Check 1: each checked step length keeps its budget, from every knot and to every knot."""
    cells, shares = np.divmod(steps / table.cell, 1)
    # A row for each step from a knot, and one for the step to a knot if that is another pair.
    rows = np.concatenate([np.arange(len(steps)), np.flatnonzero(shares)])
    is_from = np.arange(len(rows)) < len(steps)
    start_parts, end_parts = np.where(is_from, 0, 1 - shares[rows]), np.where(is_from, shares[rows], 0)
    end_cells, pad = cells[rows].astype(np.intp) + ~is_from, int(cells[-1]) + 1
    length = len(table.released) + pad
    padded = (np.pad(values, (pad, pad + 1), mode="edge") for values in (table.released, table.withheld))
    released, withheld = (sliding_window_view(values, length) for values in padded)

    def at(offsets: Integers, parts: Floats) -> list[Floats]:
        """`released` and `withheld` at `offsets + parts` cells past each knot, with a row for each offset."""
        if not parts.any():
            return [released[offsets], withheld[offsets]]
        return [(1 - parts) * each[offsets] + parts * each[offsets + 1] for each in (released, withheld)]

    for some in np.array_split(np.arange(len(rows)), -(-len(rows) * length // _PAIRS_AT_ONCE)):
        both, lower_withheld = at(np.zeros_like(some), start_parts[some, None])
        upper, neither = at(end_cells[some], end_parts[some, None])
        gap = np.where(upper <= lower_withheld, upper - both, lower_withheld - neither)
        gap += _GAP_ERROR * np.minimum(upper, lower_withheld)
        spent = divergence(both, gap, neither, alpha, deltas[rows[some], None])
        if not np.all(spent <= epsilons[rows[some], None]):
            return False
    return True
