"""Rényi divergences between two coins, accurate however close the coins are to 0, to 1 or to each other.

A coin is the Bernoulli draw that releases a key or withholds it. Coins with chances q <= p are given as three
masses that need no subtraction from 1: `both` = q, where both release; `gap` = p - q, where only one does;
and `neither` = 1 - p. docs/proofs/snaps.md, "Closeness", defines the divergence and L.
"""

from __future__ import annotations

import math

import numpy as np

from beam_partition.privacy.array_types import Floats

Numbers = float | Floats

LARGEST_EXPONENT = 600.0  # Larger exponents stay as logarithms, since exp overflows above 709.
# The log of the largest rise in log-odds that a search tries. After a rise of 200, the chance that is
# withheld is below a coin's resolution.
LOG_LARGEST_SHIFT = math.log(200)
# A search bisects this often before it turns to false position, and stops at the most attempts. Both are
# round figures that affect only speed and waste: every result is within the budget.
_BISECTIONS = 7
_MAX_ATTEMPTS = 64


def divergence(both: Numbers, gap: Numbers, neither: Numbers, alpha: Numbers, delta: Numbers = 0.0) -> Floats:
    """The larger of the coins' two delta-approximate Rényi divergences, for finite alpha."""
    both, neither, order = np.asarray(both), np.asarray(neither), np.asarray(alpha) - 1.0
    gap = np.maximum(np.subtract(gap, delta), 0.0)
    total = both + gap + neither
    with np.errstate(all="ignore"):
        up, down = order * np.log1p(gap / both), order * np.log1p(gap / neither)
        excess = np.maximum(
            (both + gap) * np.expm1(up) + neither * np.expm1(-down),
            (neither + gap) * np.expm1(down) + both * np.expm1(-up),
        )
        result = np.log1p(excess / total)
        huge = np.maximum(up, down) > LARGEST_EXPONENT
        if huge.any():
            larger = np.maximum(
                np.logaddexp(np.log(both + gap) + up, np.log(neither) - down),
                np.logaddexp(np.log(neither + gap) + down, np.log(both) - up),
            )
            result = np.where(huge, larger - np.log(total), result)
    return np.where(gap == 0, 0.0, result / order)


def divergence_error(epsilon: Numbers) -> Floats:
    """A bound on the relative rounding error of a divergence that comes out near `epsilon`.

    It is derived in docs/proofs/snaps.md, "Floating point".
    """
    return 2.0**-39 + 2.0**-48 / np.sqrt(epsilon)


def largest_rise(
    released: Numbers,
    withheld: Numbers,
    alpha: Numbers,
    epsilon: Numbers,
    delta: Numbers,
    tolerance: float = 0.0,
) -> Floats:
    """L(q) - q: how far a coin may rise from q = `released` = 1 - `withheld` within the budget.

    It never overspends, and leaves unspent about the fraction `tolerance` of epsilon, or the rounding error.
    """
    both, rest = np.asarray(released), np.maximum(np.subtract(withheld, delta), 0.0)
    error = divergence_error(epsilon)
    limit = epsilon * (1 - error)
    if np.all(np.isinf(alpha)):
        gap = np.minimum(both * np.expm1(limit), -rest * np.expm1(-limit))
    else:
        gap = _largest_gap(both, rest, alpha, limit, np.maximum(tolerance, error))
    rise: Floats = np.minimum(gap + delta, withheld)
    return rise


def _largest_gap(both: Floats, rest: Floats, alpha: Numbers, limit: Floats, tolerance: Floats) -> Floats:
    """The largest part of `rest` that can become the gap, with a divergence of at most `limit`.

    It searches the log of the shift in log-odds: by bisection, then by false position (Illinois).
    """

    def split(log_shift: Floats) -> tuple[Floats, Floats]:
        """The masses `gap` and `neither` after this shift."""
        odds = both * np.expm1(np.exp(log_shift))
        scale = rest / (both + rest + odds)
        return odds * scale, (both + rest) * scale

    # A shift s costs at most s, and at most alpha s^2 / 8, so `low` starts within the limit.
    low = np.log(np.maximum(limit, np.sqrt(8 * limit / alpha)))
    high, low_miss, high_miss = np.array(LOG_LARGEST_SHIFT), np.array(np.nan), np.array(np.nan)
    done, was_within = (both == 0) | (rest == 0), np.array(False)
    with np.errstate(all="ignore"):
        for attempt in range(_MAX_ATTEMPTS):
            share = low_miss / (low_miss - high_miss) if attempt >= _BISECTIONS else np.array(0.5)
            guess = low + (high - low) * np.where((share > 0) & (share < 1), share, 0.5)
            spent = np.log(divergence(both, *split(guess), alpha) / limit)
            within, miss = spent <= 0, spent + tolerance / 2
            damping = np.where((within == was_within) & (attempt >= _BISECTIONS), 0.5, 1.0)
            low, low_miss = np.where(within, guess, low), np.where(within, miss, low_miss * damping)
            high, high_miss = np.where(within, high, guess), np.where(within, high_miss * damping, miss)
            done, was_within = done | (within & (spent >= -tolerance)) | (high - low < tolerance / 64), within
            if done.all():
                break
    return split(low)[0]
