import pytest

from beam_partition.audit.series import audit_series
from beam_partition.cli.main import main
from beam_partition.privacy.budgets.kinds import DpBudget
from beam_partition.privacy.budgets.statement import Statement

BUDGET = DpBudget(1, 1e-5)


@pytest.mark.slow
def test_a_series_and_a_stream_use_nearly_all_of_their_budget_and_no_more():
    assert [0.92 < check.share <= 1 for check in audit_series(BUDGET, 8)] == [True, True]


def forget(monkeypatch, period):
    adding = Statement.adding
    monkeypatch.setattr(
        Statement, "adding", lambda self, new: self if new.period == period else adding(self, new)
    )


@pytest.mark.slow
@pytest.mark.parametrize("period", [1, 4])
def test_a_period_that_is_spent_twice_is_caught(monkeypatch, period):
    forget(monkeypatch, period)
    assert [check.passes for check in audit_series(BUDGET, 8)] == [False, False]


@pytest.mark.slow
def test_the_command_fails_if_a_period_is_spent_twice(monkeypatch, capsys):
    assert main(["audit", "--strategy=series"]) == 0
    forget(monkeypatch, 2)
    assert main(["audit", "--strategy=series"]) == 1
    assert "LEAKS   5 runs on 4 periods" in capsys.readouterr().out
