"""The shape of optimal additive noise, from the optimality conditions of its convex program.

The optimum is symmetric and has exactly delta on each edge. Call log(P(k - 1) / P(k)) the k-th slope, counted
from the centre. Each slope fixes the next (docs/proofs/one-pass.md), so the program has one unknown:
the first slope, which is chosen so that the edge lands on delta. A *price* is a dual variable of that
program: the rate at which the divergence changes with one probability.

Privacy does not rest on this search, only on `shift_epsilon`, which count_noise.py applies to the result.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from beam_partition.privacy.array_types import Floats

MAX_SUPPORT_SIZE = 1_000_001  # In points. A round figure that bounds time, as each point is a step in Python.
# A `coarseness` for `optimal_shape` that is exact up to 1,000 points, and good to about a millionth beyond.
FINE = 2e-3
COARSE = 0.08  # A `coarseness` that is good to about a hundredth, and takes a few hundred steps at most.

# Slopes that err upward stay feasible in the dual program, so that they certify themselves.
_ROUND_UP = 1 + 1e-13
# No solution is this steep. Trial slopes can grow without bound, and are held here.
_STEEPEST = 200.0
_LARGEST_EXPONENT = 500.0  # Larger exponents stay as logarithms, since exp overflows above 709.


@dataclass(frozen=True)
class Shape:
    """One side of symmetric noise, from the centre outward, as runs of points that share a slope.

    Attributes:
        slopes: The slope of each run.
        lengths: The number of points in each run, which need not be whole.
        centre_points: How many points share the highest probability: 1 for an odd support, 2 for an even one.
    """

    slopes: Floats
    lengths: Floats
    centre_points: int

    def epsilon(self, alpha: float) -> float:
        """The Rényi divergence between this noise and its shift by one, each without its unmatched edge."""
        if alpha == math.inf:
            return float(self.slopes.max(initial=0))
        falling = self.slopes > 0
        if not falling.any():
            return 0.0
        drops = self.slopes * self.lengths
        log_ends = -np.cumsum(drops)
        slopes = self.slopes[falling]
        points = self.lengths.astype(float)
        points[falling] = np.expm1(-drops[falling]) / -np.expm1(slopes)
        log_masses = log_ends + drops + np.log(points)
        kept = self.centre_points + 2 * np.exp(log_masses).sum() - math.exp(log_ends[-1])
        return shift_epsilon(log_masses[falling] - math.log(kept), slopes, alpha)

    def pmf(self, delta: float) -> Floats:
        """The probabilities of a shape whose runs have whole lengths, with exactly `delta` on each edge."""
        ends = np.cumsum(np.rint(self.lengths)).astype(np.int64)
        drops = np.cumsum(self.slopes * np.diff(ends, prepend=0))
        side = np.exp(-np.interp(np.arange(1, ends[-1]), np.append(0, ends), np.append(0, drops)))
        inner = np.concatenate([side[::-1], np.ones(self.centre_points), side])
        return np.concatenate([[delta], inner * ((1 - 2 * delta) / inner.sum()), [delta]])


def shift_epsilon(log_masses: Floats, slopes: Floats, alpha: float) -> float:
    """The divergence of symmetric noise from its shift, from the unequal neighbours on one side.

    Each pair is given by its slope and the log of its smaller probability, as a share of the mass that the
    two distributions have in common. Every term is positive, so rounding errors stay relative. The formula is
    step 1 of docs/proofs/one-pass.md, "The guarantee".
    """
    if alpha == math.inf or not len(slopes):
        return float(slopes.max(initial=0))
    terms = log_masses + alpha * slopes + np.log(np.expm1(-alpha * slopes) * np.expm1((1 - alpha) * slopes))
    largest = terms.max()
    return float(np.logaddexp(0, largest + np.log(np.exp(terms - largest).sum()))) / (alpha - 1)


def optimal_shape(support_size: int, alpha: float, delta: float, coarseness: float = 0.0) -> Shape:
    """The most private noise on `support_size` points, at least 3, with `delta` on each edge.

    Needs delta * support_size < 1. A `coarseness` above 0 joins points whose slopes differ by less than
    that fraction into runs, which takes time logarithmic in the support and errs by about its square.
    """
    steps, centre_points = (support_size - 1) // 2, 2 - support_size % 2

    def solve(coarseness: float, guess: float, first_step: float) -> tuple[float, Shape]:
        """The log of the first slope that puts delta on the last point, and the shape that it gives."""

        @functools.cache
        def shape_from(log_slope: float) -> Shape:
            return _follow_slopes(math.exp(log_slope), alpha, delta, steps, centre_points, coarseness)

        root = find_root(
            lambda log_slope: math.log(steps / shape_from(log_slope).lengths.sum()),
            guess,
            first_step,
            tolerance=max(coarseness**2 * 1e-3, 1e-15),
        )
        return root, shape_from(root)

    # The first slope of the two limits: cosine squared for a small order, and Laplace for a large one.
    laplace = -math.log(delta * support_size) / steps
    guess = math.log(min(laplace, laplace * laplace * alpha))
    first_step = 1.0
    for rougher in (COARSE, FINE):
        if rougher > coarseness:
            guess, first_step = solve(rougher, guess, first_step)[0], rougher**2
    return solve(coarseness, guess, first_step)[1]


def find_root(rising: Callable[[float], float], guess: float, first_step: float, tolerance: float) -> float:
    """Where a rising function crosses 0. Steps from `guess`, which double in length, first bracket it."""
    from scipy.optimize import brentq

    rising = functools.cache(rising)
    step = -first_step if rising(guess) > 0 else first_step
    while (rising(guess + step) > 0) == (rising(guess) > 0):
        guess, step = guess + step, 2 * step
    return float(brentq(rising, guess, guess + step, xtol=tolerance, maxiter=500))


def log_larger_price(slopes: Floats | float, alpha: float) -> Floats:
    """log G(t): how fast the divergence of a pair with slope t rises with its larger probability."""
    return _log_price(slopes, alpha - 1, alpha)


def log_smaller_price(slopes: Floats | float, alpha: float) -> Floats:
    """log K(t): how fast the divergence of a pair with slope t falls with its smaller probability."""
    return _log_price(slopes, alpha, alpha - 1)


def _log_price(slopes: Floats | float, a: float, b: float) -> Floats:
    """log(b * expm1(a*t) - a * expm1(-b*t))."""
    scaled = -b * np.expm1(-a * slopes) - a * np.expm1(-b * slopes) * np.exp(-a * slopes)
    log_price: Floats = a * slopes + np.log(scaled)
    return log_price


def _follow_slopes(
    slope: float, alpha: float, delta: float, steps: int, centre_points: int, coarseness: float
) -> Shape:
    """Follow the slopes outward until the edge has `delta`, which may be part of the way through a run.

    After `steps` points the slope stays as it is. Masses are relative to the centre's.
    """
    slope = min(slope, _STEEPEST)
    slopes, lengths = [], []
    edge, total = 1.0, float(centre_points)
    if alpha < math.inf:
        next_slope = _recurrence(slope, alpha, centre_points)
        length, walked, rise = 1.0, 1.0, slope
        while walked < steps:
            next_edge = edge * math.exp(-slope * length)
            next_total = total - 2 * edge * math.expm1(-slope * length) / math.expm1(slope)
            if next_edge <= delta * next_total:
                break
            slopes.append(slope)
            lengths.append(length)
            edge, total = next_edge, next_total
            if coarseness * walked <= 1:
                following = next_slope(slope, slope + rise)
                slope, rise = following, following - slope
            else:  # Take a run of several points, and extrapolate the slope over it by the midpoint rule.
                stride = coarseness * (walked if rise * walked < slope else slope / rise)
                last_length, length = length, min(max(stride, 1.0), steps - walked)
                distance = (last_length + length) / 2
                halfway = slope + rise * (distance - 1) / 2
                rise = next_slope(halfway, halfway + rise) - halfway
                slope = min(slope + rise * distance, _STEEPEST)
            walked += length
    endless_total = total + 2 * edge / math.expm1(slope)
    slopes.append(slope)
    lengths.append(math.log1p((edge - delta * total) / (delta * endless_total)) / slope)
    return Shape(np.array(slopes), np.array(lengths), centre_points)


def _recurrence(first_slope: float, alpha: float, centre_points: int) -> Callable[[float, float], float]:
    """The function (t, guess) -> s that solves G(s) = K(t) + c, where the first slope fixes c."""
    expm1, log1p, beta = math.expm1, math.log1p, alpha - 1
    log_constant = float(log_larger_price(first_slope, alpha)) + math.log(2 / centre_points)
    constant = math.exp(min(log_constant, 700))

    def next_slope(slope: float, guess: float) -> float:
        if alpha * slope > _LARGEST_EXPONENT:
            log_price = float(np.logaddexp(log_constant, math.log(beta) + alpha * slope))
            return min((log_price - math.log(alpha)) / beta * _ROUND_UP, _STEEPEST)
        price = constant + beta * expm1(alpha * slope) - alpha * expm1(-beta * slope)
        # Newton's method on a rising, concave form of the equation, so it converges from any guess.
        for _ in range(100):
            decay = expm1(-alpha * guess)
            growth = (price + beta * decay) / alpha
            step = (guess - log1p(growth) / beta) / (1 + (1 + decay) / (1 + growth))
            guess = max(guess - step, 0.0)
            if abs(step) <= 1e-8 * guess:
                break
        return min(guess * _ROUND_UP, _STEEPEST)

    return next_slope
