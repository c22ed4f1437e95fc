"""What optimal additive noise is compared with: truncated Gaussian and Laplace noise, and pi*.

Noise is given as a `pmf`: the probabilities of consecutive integers. pi* is the table of
`optimal_probabilities`, which selects keys but publishes no count. See docs/proofs/one-pass.md.
"""

from __future__ import annotations

import math

import numpy as np
from numpy.typing import ArrayLike

from beam_partition.privacy.array_types import Floats
from beam_partition.privacy.budgets.kinds import MAX_RENYI_EPSILON, MIN_RENYI_EPSILON, RenyiBudget
from beam_partition.privacy.curves.optimal import optimal_curve, optimal_probabilities
from beam_partition.privacy.noise.additive import checked_support, optimal_additive_noise, uniform_suffices
from beam_partition.privacy.noise.shape import find_root
from beam_partition.privacy.waterfilling import approximate_renyi_divergence

_BISECTIONS = 40  # They narrow a factor of 2 to one part in 10^12.


def noise_epsilon(pmf: ArrayLike, alpha: float, delta: float) -> float:
    """The approximate Rényi epsilon of adding noise to a count that one user changes by 1.

    Args:
        pmf: The probabilities of consecutive integers. They sum to 1.
        alpha: The Rényi order, from 1 to `math.inf`.
        delta: The chance that is set aside, from 0 to 1.

    Returns:
        The larger of the two divergences between the noise and its shift by one. It is infinite if an edge
        holds more than `delta`.

    Example:
        >>> round(noise_epsilon([0.1, 0.2, 0.4, 0.2, 0.1], alpha=float("inf"), delta=0.1), 3)  # log 2
        0.693
    """
    noise, shifted = np.append(pmf, 0), np.append(0, pmf)
    return max(
        approximate_renyi_divergence(noise, shifted, alpha, delta),
        approximate_renyi_divergence(shifted, noise, alpha, delta),
    )


def truncated_laplace(support_size: int, delta: float) -> Floats:
    """Discrete Laplace noise, as steep as puts exactly `delta` on each of its two outermost points.

    Args:
        support_size: The number of points, up to 1,000,001. Under 3 will do only if the noise is uniform.
        delta: The probability of each edge. The noise is uniform if that puts no more there.

    Returns:
        The probability of each point.

    Example:
        >>> truncated_laplace(support_size=5, delta=0.1).round(3).tolist()
        [0.1, 0.2, 0.4, 0.2, 0.1]
    """
    return optimal_additive_noise(support_size, math.inf, delta).pmf


def truncated_gaussian(support_size: int, delta: float) -> Floats:
    """Discrete Gaussian noise, as narrow as puts exactly `delta` on each of its two outermost points.

    Args:
        support_size: The number of points, up to 1,000,001. Under 3 will do only if the noise is uniform.
        delta: The probability of each edge. The noise is uniform if that puts no more there.

    Returns:
        The probability of each point.

    Example:
        >>> truncated_gaussian(support_size=5, delta=0.1).round(3).tolist()
        [0.1, 0.24, 0.321, 0.24, 0.1]
    """
    checked_support(support_size, delta)
    if uniform_suffices(support_size, delta):
        return truncated_laplace(support_size, delta)
    squares = np.linspace(-1, 1, support_size)[1:-1] ** 2

    def inner(log_steepness: float) -> Floats:
        return delta * np.exp(math.exp(log_steepness) * (1 - squares))

    guess = math.log(-math.log(delta * support_size))
    root = find_root(lambda x: math.log(inner(x).sum() / (1 - 2 * delta)), guess, 0.25, tolerance=1e-15)
    return np.concatenate([[delta], inner(root), [delta]])


def pi_star_noise(alpha: float, epsilon: float, delta: float) -> Floats:
    """The noise on 0, 1, ..., n - 1 for which count + noise >= n has exactly the chance pi*(count).

    Only that event keeps the budget of pi*. Publishing the noisy count costs `noise_epsilon`, which is more.

    Args:
        alpha: The Rényi order of pi*, above 1, or `math.inf`.
        epsilon: Its Rényi epsilon, from 1e-9 to 100.
        delta: The chance that it sets aside, from 1e-24 to 0.5.

    Returns:
        The probability of each of the n points, where n is the least count that pi* is sure to release.

    Example:
        >>> pmf = pi_star_noise(alpha=18.5, epsilon=0.5, delta=1e-5)
        >>> len(pmf), round(noise_epsilon(pmf, alpha=18.5, delta=1e-5), 2)
        (29, 0.59)
    """
    curve = optimal_curve(RenyiBudget(alpha, epsilon, delta), 1)
    # Next to 1, only the complement can tell steps as small as delta apart.
    return np.where(curve.released[1:] <= 0.5, np.diff(curve.released), -np.diff(curve.withheld))[::-1]


def pi_star_epsilon(users: int, alpha: float, delta: float) -> float:
    """The least Rényi epsilon at which pi* is sure to release a key with this many users.

    Args:
        users: The key's number of users. Additive noise needs as many points to be sure of it.
        alpha: The Rényi order, above 1, or `math.inf`.
        delta: The chance that is set aside, from 1e-24 to 0.5.

    Returns:
        An epsilon of at least 1e-9, rounded up.

    Example:
        >>> round(pi_star_epsilon(users=61, alpha=18.5, delta=1e-5), 3)
        0.103
    """
    checked_support(users, delta)

    def suffices(epsilon: float) -> bool:
        return len(optimal_probabilities(alpha, epsilon, delta)) <= users + 1

    # Thresholding additive noise is one way to select, so pi* needs no more than the best noise does.
    enough = optimal_additive_noise(users, alpha, delta).epsilon * (1 + 1e-6)
    enough = min(max(enough, MIN_RENYI_EPSILON), MAX_RENYI_EPSILON)
    while not suffices(enough):
        enough *= 2
    too_small = enough / 2
    while too_small > MIN_RENYI_EPSILON and suffices(too_small):
        enough, too_small = too_small, too_small / 2
    too_small = max(too_small, MIN_RENYI_EPSILON)
    for _ in range(_BISECTIONS):
        middle = (too_small + enough) / 2
        too_small, enough = (too_small, middle) if suffices(middle) else (middle, enough)
    return enough
