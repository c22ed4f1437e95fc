"""The approximate Rényi divergence of two discrete distributions, by water-filling.

The best way to set aside `delta` of each distribution is to clip their likelihood ratio from above and from
below, whatever the order (docs/proofs/one-pass.md, "Water-filling"). Ratios are kept as logarithms, so that
tiny probabilities cannot overflow them.
"""

from __future__ import annotations

import math

import numpy as np
from numpy.typing import ArrayLike

from beam_partition.arguments import as_number
from beam_partition.privacy.array_types import Floats

_SUM_TOLERANCE = 1e-9  # How far from 1 probabilities may sum. A round figure, well above rounding error.
_LARGEST_EXPONENT = 600.0  # Larger exponents stay as logarithms, since exp overflows above 709.


def approximate_renyi_divergence(p: ArrayLike, q: ArrayLike, alpha: float, delta: float) -> float:
    """The least order-`alpha` Rényi divergence of p from q once `delta` of each is set aside.

    It takes O(n log n) time for n outcomes.

    Args:
        p: The probability of each outcome. They sum to 1, and zeros are fine.
        q: The probabilities of the same outcomes, in the same order, under the other distribution.
        alpha: The order, from 1 (Kullback-Leibler) to `math.inf` (the epsilon of differential privacy).
        delta: From 0 (the ordinary Rényi divergence) to 1.

    Returns:
        The divergence in nats. It is 0 when the total variation distance is at most `delta`, and infinite
        when p puts more than `delta` on outcomes that q rules out.

    Raises:
        ValueError: If `p` and `q` are not distributions of one length, or a number is out of range.

    Example:
        >>> import beam_partition as bp
        >>> p, q = [0.75, 0.25], [0.25, 0.75]
        >>> [round(bp.approximate_renyi_divergence(p, q, alpha=2, delta=d), 3) for d in (0, 0.1, 0.6)]
        [0.847, 0.685, 0.0]
    """
    p, q = _distribution("p", p), _distribution("q", q)
    if len(p) != len(q):
        raise ValueError(f"p and q must have the same length, got {len(p):,} and {len(q):,}")
    alpha = as_number("alpha", alpha, 1, math.inf)
    delta = as_number("delta", delta, 0, 1)
    if delta == 1:
        return 0.0
    only_p, only_q = math.fsum(p[q == 0]), math.fsum(q[p == 0])
    if only_p > delta:
        return math.inf

    shared = (p > 0) & (q > 0)
    p, q = p[shared], q[shared]
    log_ratios = np.sign(p - q) * _log_growth(np.minimum(p, q), np.abs(p - q))
    order = np.argsort(log_ratios)
    p, q, log_ratios = p[order], q[order], log_ratios[order]
    ceiling = _log_cutoff(p[::-1], q[::-1], delta - only_p)
    if ceiling == 0 or alpha == math.inf:
        return ceiling
    floor = -_log_cutoff(q, p, delta - only_q) if only_q <= delta else -math.inf

    clipped = np.clip(log_ratios, floor, ceiling)
    log_kept_p = np.log(p) - np.maximum(log_ratios - clipped, 0)
    return _divergence(log_kept_p, clipped, max(only_q - delta, 0), float(alpha), 1 - delta)


def _distribution(name: str, values: ArrayLike) -> Floats:
    try:
        array = np.asarray(values)
    except ValueError:
        raise ValueError(f"{name} must be a flat list of numbers") from None
    if array.ndim != 1 or array.dtype.kind not in "iuf":
        raise ValueError(f"{name} must be a flat list of numbers")
    array = array.astype(np.float64)
    if not np.all(np.isfinite(array) & (array >= 0)):
        raise ValueError(f"{name} must hold probabilities, but has a negative, infinite or NaN entry")
    total = float(array.sum())
    if abs(total - 1) > _SUM_TOLERANCE:
        raise ValueError(f"{name} must sum to 1 within {_SUM_TOLERANCE:g}, but sums to {total!r}")
    return array


def _log_growth(base: Floats, increase: Floats) -> Floats:
    """log((base + increase) / base), accurate for both tiny and huge ratios."""
    with np.errstate(divide="ignore"):
        growth: Floats = np.logaddexp(0, np.log(increase) - np.log(base))
    return growth


def _log_cutoff(a: Floats, b: Floats, removed: float) -> float:
    """log of the least c >= 1 with sum(max(a - c*b, 0)) <= removed, for outcomes sorted by falling a/b.

    That sum is the largest a(S) - c*b(S) over prefixes S, so each prefix gives a lower bound on c.
    """
    surplus = np.maximum(np.cumsum(a - b) - removed, 0)
    return float(_log_growth(np.cumsum(b), surplus).max(initial=0))


def _divergence(log_p: Floats, log_ratios: Floats, unmatched_q: float, alpha: float, mass: float) -> float:
    """The divergence of two measures of total `mass`, where q has `unmatched_q` outside p's support."""
    power = alpha - 1
    largest = float(log_ratios.max())
    if power * largest > _LARGEST_EXPONENT:
        log_sum = np.logaddexp.reduce(log_p + power * (log_ratios - largest))
        return largest + (float(log_sum) - math.log(mass)) / power

    # Adding q - p, which sums to 0, makes every term non-negative, so close distributions do not cancel.
    larger = np.exp(log_p + np.maximum(-log_ratios, 0))
    q_minus_p = np.sign(log_ratios) * larger * np.expm1(-np.abs(log_ratios))
    growth = np.expm1(power * log_ratios) / power if power else log_ratios
    excess = max(float(np.sum(np.exp(log_p) * growth + q_minus_p)) + unmatched_q, 0) / mass
    return math.log1p(power * excess) / power if power else excess
