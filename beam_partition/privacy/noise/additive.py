"""The most private additive noise on a given number of points, with a lower bound that shows it optimal.

The proof is in docs/proofs/one-pass.md, "The optimal noise". shape.py defines slopes and prices.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from beam_partition.arguments import as_integer, as_number, as_order
from beam_partition.privacy.array_types import Floats
from beam_partition.privacy.noise.shape import (
    MAX_SUPPORT_SIZE,
    log_larger_price,
    log_smaller_price,
    optimal_shape,
    shift_epsilon,
)

# A round figure. The lower bound loosens in proportion to the order, and the optimum tends to the Laplace of
# alpha = inf.
MAX_FINITE_ALPHA = 1e9

# Allowed for the rounding of one logarithm of a price, relative to its size.
_LOG_ROUNDING = 1e-15


@dataclass(frozen=True, eq=False)
class AdditiveNoise:
    """Noise that makes a count delta-approximate (alpha, epsilon)-Rényi DP. See `optimal_additive_noise`.

    Attributes:
        pmf: The probabilities of consecutive integers, as a symmetric array.
        epsilon: The approximate Rényi divergence between the noise and its shift by one, either way round.
        duality_gap: No noise on as many points has an epsilon below `epsilon - duality_gap`.
    """

    pmf: Floats
    epsilon: float
    duality_gap: float


def optimal_additive_noise(support_size: int, alpha: float, delta: float) -> AdditiveNoise:
    """The noise on `support_size` consecutive integers with the least Rényi epsilon at (alpha, delta).

    Adding it to a count and keeping sums above its largest value releases no key with 0 users, and every key
    with `support_size` users.

    Args:
        support_size: The number of points, up to 1,000,001. Under 3 will do only if `delta` is at least 1 /
            `support_size`, where uniform noise has epsilon 0.
        alpha: The Rényi order, above 1 and at most 1e9. `math.inf` gives the truncated discrete Laplace.
        delta: The chance that is set aside, from 1e-30 to 1. Each outermost point holds at most this.

    Returns:
        An `AdditiveNoise`, with the probabilities as `pmf`, their `epsilon`, and the `duality_gap` by which
        other noise could at most do better.

    Raises:
        ValueError: If an argument is out of range.

    Example:
        >>> import beam_partition as bp
        >>> noise = bp.optimal_additive_noise(support_size=61, alpha=18.5, delta=1e-5)
        >>> len(noise.pmf), round(noise.epsilon, 3), noise.duality_gap < 1e-9
        (61, 0.166, True)
    """
    support_size, delta = checked_support(support_size, delta)
    alpha = as_order(alpha)
    if MAX_FINITE_ALPHA < alpha < math.inf:
        raise ValueError(f"alpha must be a number above 1 and at most 1e9, or math.inf, got {alpha!r}")
    if uniform_suffices(support_size, delta):
        return AdditiveNoise(np.full(support_size, min(1 / support_size, delta)), 0.0, 0.0)

    shape = optimal_shape(support_size, alpha, delta)
    pmf = shape.pmf(delta)
    side = pmf[support_size // 2 :]
    larger, smaller = np.maximum(side[:-1], side[1:]), np.minimum(side[:-1], side[1:])
    differ = larger > smaller
    slopes = np.log1p((larger - smaller) / smaller)
    epsilon = shift_epsilon(np.log(smaller[differ] / (1 - delta)), slopes[differ], alpha)
    if alpha == math.inf:
        # From edges of at most delta, anything flatter than every slope here cannot reach a total of 1.
        bound = float(slopes.min())
    else:
        bound = epsilon_lower_bound(shape.slopes, shape.centre_points, alpha, delta)
    return AdditiveNoise(pmf, epsilon, max(epsilon - bound, 0.0))


def checked_support(support_size: int, delta: float) -> tuple[int, float]:
    """Both arguments as plain numbers. Raises ValueError unless some noise on so many points is private."""
    support_size = as_integer("support_size", support_size, 1, MAX_SUPPORT_SIZE)
    delta = as_number("delta", delta, 1e-30, 1)
    if support_size < 3 and not uniform_suffices(support_size, delta):
        raise ValueError(
            f"no noise on {support_size} point(s) is private at delta={delta:g}, because each edge may hold "
            "at most delta: support_size must be at least 3"
        )
    return support_size, delta


def uniform_suffices(support_size: int, delta: float) -> bool:
    """Whether uniform noise has at most delta on each edge, up to rounding. Its epsilon is then 0."""
    return delta * support_size >= 1 - 1e-15


def epsilon_lower_bound(slopes: Floats, centre_points: int, alpha: float, delta: float) -> float:
    """An epsilon that no noise on 2 * len(slopes) + centre_points points can beat.

    This is the dual function of the convex program (docs/proofs/one-pass.md). It is a valid bound for any
    positive slopes, and tight for those of the optimum.
    """
    larger, smaller = log_larger_price(slopes, alpha), log_smaller_price(slopes, alpha)
    larger -= _LOG_ROUNDING * (np.abs(larger) + 4)
    smaller += _LOG_ROUNDING * (np.abs(smaller) + 4)
    if np.any(larger[1:] <= smaller[:-1]):
        return 0.0
    log_margins = larger[1:] + np.log(-np.expm1(smaller[:-1] - larger[1:]))
    log_constant = log_margins.min(initial=larger[0] + math.log(2 / centre_points))
    log_edge_cost = math.log(2 * delta) + np.logaddexp(log_constant, smaller[-1])
    if log_edge_cost >= log_constant:
        return 0.0
    log_excess = log_constant + math.log(-math.expm1(log_edge_cost - log_constant) / (2 * (1 - delta)))
    return float(np.logaddexp(0, log_excess)) / (alpha - 1)
