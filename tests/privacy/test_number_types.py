"""NumPy keeps float32 through arithmetic with Python floats, which would undo rounding toward privacy."""

import numpy as np
import pytest

from beam_partition.privacy.budgets.kinds import RenyiBudget
from beam_partition.privacy.conversion import dp_epsilon, renyi_epsilon
from beam_partition.privacy.curves.optimal import optimal_curve, optimal_probabilities
from beam_partition.privacy.curves.snaps import renyi_budget_for, renyi_snaps_curve, snaps_curve
from beam_partition.privacy.curves.staircase import snaps_staircase
from beam_partition.privacy.noise.gaussian import analytic_sigma, gaussian_threshold

CALLS = [
    lambda epsilon, delta: renyi_epsilon(epsilon, delta, 20),
    lambda epsilon, delta: dp_epsilon(RenyiBudget(20, epsilon, delta), 0.01),
    analytic_sigma,
    lambda sigma, delta: gaussian_threshold(sigma, delta, 10),
    lambda epsilon, delta: optimal_probabilities(20, epsilon, delta),
    lambda epsilon, delta: snaps_curve(epsilon, delta).epsilon1,
    lambda epsilon, delta: snaps_curve(epsilon, delta, r=1).epsilon1,
    lambda epsilon, delta: snaps_staircase(20, delta, delta, epsilon, delta, 0.5).released,
]


@pytest.mark.parametrize("call", CALLS)
def test_float32_arguments_are_computed_in_double_precision(call):
    arguments = np.float32([0.7, 1e-3])
    narrow = np.float64(call(*arguments))
    for cached in (renyi_budget_for, renyi_snaps_curve, optimal_curve):
        cached.cache_clear()
    np.testing.assert_array_equal(narrow, call(*arguments.tolist()))
