"""Conversion from Rényi DP is tight and rounds toward privacy (docs/proofs/snaps.md, Theorem 1)."""

import itertools
import math

import pytest
from dp_accounting.rdp import rdp_privacy_accountant

from beam_partition.privacy.budgets.kinds import RenyiBudget
from beam_partition.privacy.conversion import dp_epsilon, renyi_epsilon
from tests.privacy.curves.exact_coins import mp


def exact_delta(alpha, renyi, epsilon):
    alpha = mp.mpf(alpha)
    return mp.exp((alpha - 1) * (mp.mpf(renyi) - epsilon)) / alpha * (1 - 1 / alpha) ** (alpha - 1)


@pytest.mark.parametrize(
    ("epsilon", "delta"), list(itertools.product([1e-4, 0.1, 1, 20], [1e-18, 1e-5, 0.3]))
)
def test_both_directions_are_tight_and_round_toward_privacy(epsilon, delta):
    for alpha in (1 + 50 / epsilon, 1 + 333 / epsilon):
        renyi = renyi_epsilon(epsilon, delta, alpha)
        assert delta * (1 - 1e-9) < exact_delta(alpha, renyi, epsilon) <= delta
        back = dp_epsilon(RenyiBudget(alpha, renyi, delta), 2 * delta)
        assert delta * (1 - 1e-9) < exact_delta(alpha, renyi, back) <= delta


def test_agrees_with_dp_accounting():
    renyi = renyi_epsilon(1, 5e-6, 18.5)
    assert renyi == pytest.approx(0.52481, abs=1e-5)
    assert rdp_privacy_accountant.compute_epsilon([18.5], [renyi], 5e-6)[0] == pytest.approx(1, abs=1e-12)


def test_infinite_order_is_ordinary_dp():
    assert renyi_epsilon(0.7, 1e-5, math.inf) == 0.7
    assert dp_epsilon(RenyiBudget(math.inf, 0.7, 1e-5), 1e-5) == 0.7


def test_epsilon_is_never_negative():
    assert dp_epsilon(RenyiBudget(2, 1e-6, 1e-9), 0.5) == 0


def test_refusals():
    with pytest.raises(ValueError, match="above the budget's own"):
        dp_epsilon(RenyiBudget(10, 1, 1e-5), 1e-5)
    with pytest.raises(ValueError, match="alpha"):
        renyi_epsilon(1, 1e-5, 1)
    with pytest.raises(ValueError, match="delta"):
        renyi_epsilon(1, 0, 2)
