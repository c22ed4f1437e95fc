"""Parts of a total budget, how they are spent, and the checks on a caller's budget arguments."""

from __future__ import annotations

import contextlib
import datetime as dt
import os
import uuid
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import TypeVar

from beam_partition.arguments import as_number
from beam_partition.privacy.accounting import MARGIN
from beam_partition.privacy.budgets.kinds import Budget, DpBudget, RenyiBudget, ZcdpBudget
from beam_partition.privacy.budgets.ledger import InMemory, Ledger
from beam_partition.privacy.budgets.ledger_file import LedgerFile
from beam_partition.privacy.budgets.statement import Entry, Statement, Terms

LedgerArgument = str | os.PathLike[str] | None
_Total = TypeVar("_Total", bound="Total")


class Total:
    """The base of budgets that several runs draw on. A copy is the same object, so there is one record."""

    def __init__(self, terms: Terms, ledger: LedgerArgument) -> None:
        self.total = terms.total
        self._record = InMemory(terms) if ledger is None else Ledger(LedgerFile.at(ledger), terms)
        self._own_entries: list[Entry] = []  # Those that this object has made, and so may take back.

    @property
    def ledger(self) -> str | None:
        """The full path of the ledger, or None if the spending is kept only in this process."""
        return self._record.file.path if isinstance(self._record, Ledger) else None

    @cached_property
    def renyi(self) -> RenyiBudget | ZcdpBudget:
        """The Rényi or zCDP budget that shares are fractions of. It converts to `total`, or is `total`.

        A ledger keeps the one that it was created with, even if a later version of this package would choose
        another.
        """
        return self._record.read().terms.renyi

    @property
    def remaining(self) -> float:
        """The fraction of the total, from 0 to 1, that is not yet spent. Any ledger is read anew."""
        return self._record.read().remaining

    def _charged(self, statement: Statement, entry: Entry) -> Statement:
        if statement.terms.renyi != self.renyi:
            raise ValueError(
                f"another version of beam-partition has just created the ledger {self.ledger}: "
                "run this job again"
            )
        try:
            return statement.adding(entry)
        except ValueError as error:
            raise ValueError(f"{error} (ledger {self.ledger})" if self.ledger else str(error)) from None

    def __copy__(self: _Total) -> _Total:
        return self

    def __deepcopy__(self: _Total, memo: object) -> _Total:
        return self


@dataclass(frozen=True)
class Share:
    """A part of a total, to give to a selection as `budget=`.

    `SharedBudget.share` and `PeriodicBudget.period` make one.

    Attributes:
        source: The budget that it draws on.
        fraction: How much of that budget each use spends.
        period: Its period, counted from 1, if `source` is a `PeriodicBudget`.
        periods: How many periods that has.
    """

    source: Total
    fraction: float
    period: int | None = None
    periods: int | None = None

    def spend(self) -> None:
        """Records one use. A selection calls this itself when it is applied.

        Raises:
            ValueError: If too little is left, if the period is spent, if the ledger is damaged or is for
                another total, or if `source` is a pickled or forked copy with no ledger.
        """
        self.source._own_entries.append(record(self, uuid.uuid4().hex))


BudgetArgument = RenyiBudget | ZcdpBudget | Share | None


def record(share: Share, entry_id: str) -> Entry:
    """Spends the share, unless that has been done under this id."""
    entry = _entry(share, entry_id)
    share.source._record.update(lambda statement: share.source._charged(statement, entry))
    return entry


def check_unspent(first: Share, *others: Share) -> None:
    """Raises the error that spending any one of these shares of one total would, but spends nothing."""
    statement = first.source._record.read()
    for share in (first, *others):
        share.source._charged(statement, _entry(share, uuid.uuid4().hex))


def begin_ledger(total: Total) -> None:
    """Writes the total's ledger, with nothing spent, unless it exists."""
    total._record.update(lambda statement: statement)


def check_ledger_exists(total: Total) -> None:
    """For a worker, after `begin_ledger`. A worker that cannot see that file would start a second ledger."""
    if total.ledger and LedgerFile.at(total.ledger).read() is None:
        raise FileNotFoundError(
            f"a worker cannot find the ledger {total.ledger}: keep it in a bucket, or on a shared disk"
        )


def own_uses(share: Share) -> list[Entry]:
    """The uses of the share that this process has recorded and not taken back, from first to last."""
    own = share.source._own_entries
    return [each for each in own if (each.fraction, each.period) == (share.fraction, share.period)]


def refund(share: Share) -> None:
    """Takes back a use of the share that this process has recorded. No row may have been read under it."""
    entry = own_uses(share)[-1]
    share.source._own_entries.remove(entry)
    share.source._record.update(lambda statement: statement.without(entry))


@contextlib.contextmanager
def spending(share: Share | None) -> Iterator[None]:
    """Spends any share before the body runs.

    The share is refunded if the body fails, so the body must read no row. Building a Beam graph reads none.
    """
    if share:
        share.spend()
    try:
        yield
    except Exception:
        if share:
            refund(share)
        raise


def requested_budget(epsilon: float | None, delta: float | None, budget: BudgetArgument) -> Budget:
    """The budget that a caller's arguments state, checked against the ranges that a selection supports.

    A share becomes its fraction of the total. It is not spent here.
    """
    if budget is None:
        if epsilon is None or delta is None:
            raise ValueError("give both epsilon and delta, or a budget")
        return DpBudget(as_number("epsilon", epsilon, 0.01, 20), as_number("delta", delta, 1e-15, 1e-2))
    if epsilon is not None or delta is not None:
        raise ValueError("give epsilon and delta, or a budget, but not both")
    if isinstance(budget, Share):
        # A share of 1 is never added to another, so it need not be converted to a Rényi budget.
        whole = budget.fraction == 1
        return budget.source.total if whole else budget.source.renyi.share(budget.fraction * MARGIN)
    if not isinstance(budget, RenyiBudget | ZcdpBudget):
        raise ValueError(
            "budget must be a RenyiBudget, a ZcdpBudget, SharedBudget.share(...) or "
            f"PeriodicBudget.period(...), got {type(budget).__name__}"
        )
    if isinstance(budget, ZcdpBudget):
        as_number("rho", budget.rho, 1e-6, 100)
    kind = "Rényi" if isinstance(budget, RenyiBudget) else "zCDP"
    as_number(f"the {kind} delta", budget.delta, 1e-18, 1e-2)
    return budget


def requested_total(epsilon: float | None, delta: float | None, budget: BudgetArgument) -> Budget:
    """`requested_budget` for a budget that is itself to be divided."""
    if isinstance(budget, Share):
        raise ValueError("a share cannot be shared again: give this total a budget of its own")
    return requested_budget(epsilon, delta, budget)


def _entry(share: Share, entry_id: str) -> Entry:
    now = dt.datetime.now(dt.timezone.utc).strftime("%Y-%m-%dT%H:%MZ")
    return Entry(entry_id, now, share.fraction, share.period)
