"""Gaussian noise as a computer makes it, and what that costs (docs/proofs/auto.md, "Floating point")."""

from __future__ import annotations

import numpy as np

from beam_partition.privacy.array_types import Floats

# The proof derives the last two constants from the first three, so none can change alone.
LEAST_SIGMA = 0.25  # In weight. A user then moves a key by at most 4 standard deviations.
GRID = 2.0**-9  # Noisy weights are rounded down to a multiple of this many standard deviations.
LARGEST_MEAN = 256.0  # Weights are clipped at this many standard deviations, which bounds rounding error.
# Gamma in the proof: for one draw, a bound on |log(the chance of a value / its chance in exact arithmetic)|.
DISTORTION = 2.0**-31
# Lambda in the proof: for one draw, a bound on the chance of a value so far out that DISTORTION may not hold.
OUTLIER_CHANCE = 2.0**-105


def observed(weights: Floats, sigma: float, noise: Floats) -> Floats:
    """weights / sigma + noise, where `noise` is standard Gaussian, rounded down to the grid.

    The grid hides the last bits of the sum, which could show what the noise was added to.
    """
    return np.floor((np.minimum(weights / sigma, LARGEST_MEAN) + noise) / GRID) * GRID
