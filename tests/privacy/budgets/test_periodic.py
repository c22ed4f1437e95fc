import math

import pytest

import beam_partition as bp


@pytest.mark.parametrize("periods", [1, 2, 12, 13, 365, 10_000])
def test_the_shares_rise_in_a_few_steps_and_add_up_to_the_whole(periods):
    year = bp.PeriodicBudget(1, 1e-5, periods=periods)
    shares = [year.period(number).fraction for number in range(1, periods + 1)]
    assert math.fsum(shares) == pytest.approx(1, abs=1e-13)
    assert shares == sorted(shares) and len(set(shares)) == min(periods, 12)


def test_the_shares_never_change():
    """A series with no ledger may span two releases."""
    assert bp.PeriodicBudget(1, 1e-5, periods=12).period(3).fraction == 3 / 78
    days = bp.PeriodicBudget(1, 1e-5, periods=365)
    assert [days.period(number).fraction * 2378 for number in (1, 30, 31, 365)] == pytest.approx(
        [1, 1, 2, 12]
    )


@pytest.mark.parametrize(
    ("epsilon", "delta", "alpha", "kept"),
    [
        (0.1, 1e-09, 210.0, 0.22),
        (1, 1e-05, 14.0, 0.22),
        (1, 1e-09, 25.5, 0.18),
        (3, 1e-07, 7.7, 0.27),
        (8, 1e-12, 5.55, 0.27),
    ],
)
def test_the_order_never_changes(epsilon, delta, alpha, kept):
    """Shares add up only at one order, and only a ledger remembers it."""
    renyi = bp.PeriodicBudget(epsilon, delta, periods=2).renyi
    assert (renyi.alpha, renyi.delta / delta) == (alpha, pytest.approx(kept))


def test_all_periods_can_be_spent_in_any_order_but_only_once():
    year = bp.PeriodicBudget(1, 1e-5, periods=5)
    for number in (2, 1, 5, 3, 4):
        year.period(number).spend()
        with pytest.raises(ValueError, match=f"period {number} of 5 is already spent"):
            year.period(number).spend()
    assert year.remaining == pytest.approx(0)


@pytest.mark.parametrize("number", [0, 13, 1.5, "3", True])
def test_a_bad_period_is_refused(number):
    with pytest.raises(ValueError, match="the period must be a whole number from 1 to 12"):
        bp.PeriodicBudget(1, 1e-5, periods=12).period(number)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"epsilon": 1, "delta": 1e-5}, "periods must be"),
        ({"epsilon": 1, "delta": 1e-5, "periods": 0}, "periods must be"),
        ({"budget": bp.ZcdpBudget(1, 1e-5), "periods": 2}, "Divide zCDP with a SharedBudget"),
        ({"budget": bp.SharedBudget(1, 1e-5).share(0.5), "periods": 2}, "cannot be shared again"),
    ],
)
def test_bad_arguments_are_refused(arguments, cause):
    with pytest.raises(ValueError, match=cause):
        bp.PeriodicBudget(**arguments)
